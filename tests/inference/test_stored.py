"""Pickles of every release load and resume. The scripts in pickles/ wrote the files."""

import copy
import gzip
import io
import pickle
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from pickles import make, make_beliefs, make_sums

import jaxfilter as jf
from jaxfilter.core.pytree import Pytree
from jaxfilter.engine import contract
from jaxfilter.stored import aliases
from jaxfilter.stored import format as stored

FOLDER = Path(make.__file__).parent
NAMES = list(make.cases())
slow = pytest.mark.slow


def load(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pkl.gz").read_bytes()))


@pytest.fixture(scope="module")
def release():
    return load("release-0.1.0")


def assert_identical(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert type(a) is type(b)
        np.testing.assert_array_equal(a, b, strict=True)


def through_pickle(value, protocol=None):
    """The value after a round trip, and the modules that the pickle names."""
    modules = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    return Reader(io.BytesIO(pickle.dumps(value, protocol))).load(), modules


@pytest.mark.parametrize("name", NAMES)
def test_a_released_result_loads_and_is_stored_again_without_a_private_module(release, name):
    run = release["runs"][name]
    result = run["result"]
    assert result.ok and np.isnan(result.error).all() and (result.regimes == 1).all()
    assert_identical(make.numbers(result), run["numbers"])
    for protocol in (2, pickle.HIGHEST_PROTOCOL):
        again, modules = through_pickle(result, protocol)
        assert_identical(again, result)
        assert {module for module in modules if module.startswith("jax")} == {"jaxfilter"}


def test_format_1_holds_the_same_results(release):
    for name, result in load("format-1").items():
        assert_identical(result, release["runs"][name]["result"])


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "Direct" else slow) for name in NAMES]
)
def test_a_released_state_resumes_and_its_posteriors_work(release, name):
    run = release["runs"][name]
    cosines = jax.jit(lambda posteriors: posteriors.expect(jnp.cos))(run["result"].posteriors)
    np.testing.assert_allclose(cosines, run["cosines"], atol=1e-5)
    tail = jf.filter(run["model"], *run["rest"], state=run["result"].state, keep_posteriors=True)
    assert_identical(through_pickle(tail)[0], tail)
    assert tail.ok and tail.state.steps == 6
    for field, value in (make.numbers(tail) | {"total": tail.state.log_likelihood}).items():
        np.testing.assert_allclose(value, run["resumed"][field], atol=1e-4, err_msg=field)


@slow
def test_a_released_batch_goes_on_inside_a_scan(release):
    model, ys, states = release["batch"]

    def go_on(state, ys):
        step = lambda state, row: (jf.step(model, state, *row), None)  # noqa: E731
        return jax.lax.scan(step, state, (ys, np.arange(6.0, 12.0)))[0]

    assert_identical(through_pickle(states)[0], states)
    found = jax.vmap(go_on)(states, ys)
    for mean, row in zip(found.mean, ys, strict=True):
        steps = [(np.eye(1), 0.0, 0.1 * (k > 0)) for k in range(12)]
        expected = oracles.kalman(0.0, 1.0, steps, 1.0, 1.0, np.tile(row, 2))
        np.testing.assert_allclose(mean, expected.mean[-1], atol=1e-5)


@slow
@pytest.mark.parametrize("name", make_sums.cases())
def test_a_released_sum_of_gaussians_resumes(name):
    run = load("sums-1")[name]
    model, state, (ys, times), wanted = (
        run["model"],
        run["result"].state,
        run["rest"],
        run["resumed"],
    )
    sd = np.einsum("tii->ti", wanted["cov"]) ** 0.5
    tail = jf.filter(model, ys, times, state=state)
    assert tail.ok and np.abs((tail.mean - wanted["mean"]) / sd).max() < 0.03
    np.testing.assert_allclose(np.einsum("tii->ti", tail.cov) ** 0.5, sd, rtol=0.03)
    assert tail.log_likelihood == pytest.approx(wanted["log_likelihood"], abs=0.03)
    assert_identical(through_pickle(tail)[0], tail)
    if name == "named axes":  # it has more slots than are carried
        step = lambda state, row: (jf.step(model, state, *row), None)  # noqa: E731
        last = jax.lax.scan(step, state, (ys, times))[0]
        assert np.abs((last.mean - wanted["mean"][-1]) / sd[-1]).max() < 0.03


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name == "Direct" else slow) for name in make_beliefs.cases()],
)
def test_the_last_release_opens_resumes_and_is_reproduced(name):
    run, ys, times = load("beliefs-1")[name], make_beliefs.YS, make_beliefs.TIMES
    model, result = run["model"], run["result"]
    np.testing.assert_allclose(result.posteriors.expect(jnp.cos), run["cosines"], atol=1e-5)
    found = {
        "resumed": jf.filter(model, ys[3:], times[3:], state=result.state),
        "smoothed": jf.smooth(model, ys, times, t0=0.0, method=run["method"]),
    }
    # Rounding can change which Gaussians merge, or which particles are drawn.
    tolerance = 0.03 if name.startswith(("GaussianSum", "Particles")) else 1e-4
    for part, result in found.items():
        for field, value in make_beliefs.numbers(result).items():
            np.testing.assert_allclose(value, run[part][field], atol=tolerance, err_msg=field)


def test_a_released_prediction_opens():
    prediction = load("beliefs-1")["prediction"]
    np.testing.assert_allclose(prediction.quantile(0.5), prediction.mean, atol=1e-4)


def test_a_released_fit_and_report(release):
    (fit, fit_text), (report, report_text) = release["fit"], release["report"]
    assert isinstance(fit, jf.Fit) and fit.converged and repr(fit) == fit_text
    assert isinstance(report["EKF"], jf.Score) and repr(report) == report_text


@slow
@pytest.mark.parametrize("name", make.models())
def test_a_released_model_is_the_program_of_a_new_one(release, name):
    def program(model):
        draw = lambda key: jf.simulate(key, model, [1.0, 2.0], t0=0.0, inputs=[0.5, 0.2])  # noqa: E731
        return jax.jit(draw).lower(jax.random.key(0)).as_text()

    assert program(release["models"][name]) == program(make.models()[name])


@slow
def test_an_old_path_may_be_the_first_import_of_a_process():
    script = r"import pickle; pickle.loads(b'cjaxfilter.methods.gaussian.bank\nBank\n.')"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(jf.__file__).parents[1])


def test_no_two_classes_are_stored_alike():
    owners = stored.registry()
    for name, group in owners.items():
        for owner in group:
            assert stored.find(name, owners, getattr(owner, "_fields", None)) is owner


@pytest.mark.parametrize(
    "path",
    [
        "enkf.EnKF",
        "methods.ekf.EKF",
        "methods.ukf.UKF",
        "methods.grid.method.Grid",
        "methods.moving.method.MovingGrid",
        "operators.periodic.Torus",
        "posteriors.periodic.PeriodicPosterior",
        *(f"inference.fit.{name}" for name in aliases.RENAMED),
    ],
)
def test_an_old_path_leads_to_a_class(path):
    module, _, name = path.rpartition(".")
    assert isinstance(pickle.loads(f"cjaxfilter.{module}\n{name}\n.".encode()), type)


def test_a_new_class_is_stored_and_may_move_and_gain_a_field(release, monkeypatch):
    def define(module, *classes):
        for kind in classes:
            kind.__module__, kind.__qualname__ = module.__name__, kind.__name__
            monkeypatch.setattr(module, kind.__name__, kind, raising=False)

    class Novel(NamedTuple):
        parts: dict

    class NovelPart(Pytree):
        def __init__(self, key):
            self.key = key

    define(contract, Novel, NovelPart)
    belief = Novel({"a": [NovelPart(jax.random.key(7))]})
    state = release["runs"]["EKF"]["result"].state._replace(_belief=belief)
    define(jf.core.linalg, NamedTuple("Novel", [("unrelated", int)]))
    data = pickle.dumps(state)

    class Novel(NamedTuple):
        added: int = 3
        parts: dict | None = None

    define(jf.core.pytree, Novel)
    with pytest.raises(pickle.PickleError, match="both define Novel"):
        pickle.dumps(state)
    monkeypatch.delattr(contract, "Novel")
    found = pickle.loads(data)._belief
    assert type(found) is Novel and found.added == 3
    assert found.parts["a"][0].key == jax.random.key(7)
    monkeypatch.delattr(contract, "NovelPart")
    with pytest.raises(pickle.UnpicklingError, match=r"NovelPart.*Upgrade"):
        pickle.loads(data)


def test_a_format_from_the_future_is_refused(release, monkeypatch):
    result = release["runs"]["Grid"]["result"]
    with monkeypatch.context() as patch:
        patch.setattr(stored, "VERSION", stored.VERSION + 1)
        pickles = pickle.dumps(result), pickle.dumps(result.state)
    for data in pickles:
        with pytest.raises(pickle.UnpicklingError, match=r"version 3.*version 2\. Upgrade"):
            pickle.loads(data)


def test_copies(release):
    result = release["runs"]["Direct, potential"]["result"]
    assert copy.copy(result).state is result.state
    assert copy.deepcopy(result).state is not result.state
    assert_identical(copy.deepcopy(result), result)
    assert_identical(jax.jit(copy.deepcopy)(result.state), result.state)


@slow
def test_a_float64_state_keeps_its_clock_without_x64():
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(0.0, 1.0), jf.Sensor(1.0, 1.0))
    with jax.enable_x64():
        data = pickle.dumps(jf.init(model, method=jf.Direct(), t0=1.7e9 + 20))
    state = jf.step(model, pickle.loads(data), np.nan, 1.7e9 + 23)
    np.testing.assert_allclose(state.cov, [[4.0]], rtol=1e-6)


@slow
def test_a_float64_state_keeps_its_epoch_in_every_verb():
    model = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(0.0, 1.0), jf.Sensor(1.0, 1.0))
    t0 = np.datetime64("2026-01-31T12:00:37")
    with jax.enable_x64():
        data = pickle.dumps(jf.init(model, t0=t0, time_unit="s"))
    state = pickle.loads(data)
    later = [t0 + np.timedelta64(2, "s")]
    assert jf.filter(model, [1.0], later, state=state).state.time == 2
    assert jf.forecast(model, state, later).state.time == 2

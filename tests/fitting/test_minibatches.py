"""`fit(batch_size=)`, and lists of records of different lengths."""

import jax
import numpy as np
import optax
import oracles
import pytest
from scipy.optimize import minimize_scalar

import jaxfilter as jf

RNG = np.random.default_rng(0)
LENGTHS = RNG.integers(3, 12, 23)
TIMES = [np.cumsum(RNG.uniform(0.5, 1.5, length)) for length in LENGTHS]
INPUTS = [RNG.normal(size=length) for length in LENGTHS]
YS = [2 * u + RNG.normal(size=len(u)) for u in INPUTS]


def build(gain):
    sensor = jf.Sensor(lambda x, t, u: x + gain * u, 0.5)
    return jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(-1.0, 1.0), sensor)


def exact(gain):
    return sum(
        oracles.kalman(
            0, 1, oracles.affine_steps(-1, 1, times), 1, 0.5, ys - gain * u
        ).log_likelihood
        for ys, times, u in zip(YS, TIMES, INPUTS, strict=True)
    )


def fit(ys=YS, times=TIMES, **options):
    options = {"inputs": INPUTS, "batched": True, "batch_size": 5, "progress": False} | options
    return jf.fit(build, 1.0, ys, times, method=jf.EKF(), **options)


@pytest.mark.slow
def test_minibatches_of_ragged_records_reach_the_maximum():
    best = minimize_scalar(lambda gain: -exact(gain)).x
    stderr = (2 * exact(best) - exact(best + 1) - exact(best - 1)) ** -0.5
    found = fit(steps=460, stderr=True, tolerance=0.01)
    assert abs(found.params - best) < 0.1 * stderr and found.converged and found.ok
    assert found.stderr == pytest.approx(stderr, rel=0.01)
    assert found.log_likelihood == pytest.approx(exact(float(found.params)), abs=1e-3)
    assert found.status.shape == (23, 11) and len(found.history) == 461


@pytest.mark.slow
def test_the_order_is_seeded_and_a_pass_takes_each_record_once():
    still = optax.sgd(0.0)
    first, again, other = (
        fit(steps=23, optimizer=still, key=key).history for key in (None, None, jax.random.key(1))
    )
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()
    # 23 batches of five are five whole passes.
    assert [first[:23].mean(), other[:23].mean()] == pytest.approx([-exact(1.0)] * 2, rel=1e-5)


@pytest.mark.scheduled
def test_a_line_search_sees_its_own_batch():
    search = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(30))
    assert fit(steps=10, optimizer=search).log_likelihood > exact(1.0) + 30


@pytest.mark.scheduled
def test_a_list_of_several_sensors_needs_no_batch_size():
    def model(noise):
        sensors = {"a": jf.Sensor(1.0, noise), "b": jf.Sensor(1.0, noise)}
        return jf.Model(jf.Gaussian(0.0, 0.0), jf.Discrete(1.0, 0.0), sensors)

    records = [{"a": ys, "b": u} for ys, u in zip(YS, INPUTS, strict=True)]
    found = jf.fit(model, 1.0, records, batched=True, progress=False)
    assert found.params == pytest.approx(np.mean(np.concatenate(YS + INPUTS) ** 2), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batched": None}, "`batch_size` needs several records. Pass `batched=True`"),
        ({"batch_size": 0}, "`batch_size` must be at least 1"),
        ({"times": TIMES[::-1]}, r"`times\[0\]` has \d+ rows, but `ys\[0\]`"),
        ({"inputs": INPUTS[::-1]}, r"`inputs\[0\]` has shape"),
        ({"ys": [*YS[1:], np.zeros(0)]}, r"`ys\[22\]` has no rows"),
    ],
)
def test_misuse(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)

"""`evaluate` against the user's own truth, with scores for each named part."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import oracles
import pandas as pd
import pytest
from watching import compilations

import jaxfilter as jf

KEY, RUNS, TIMES = jax.random.key(0), 40, np.arange(1.0, 9)
A, H = np.eye(4) + np.eye(4, k=2), np.eye(2, 4)
FOUR = jf.Model(jf.Gaussian(np.zeros(4), 1.0), jf.Discrete(A, 0.1), jf.Sensor(H, 0.5))
FIVE = jf.Model(  # the fifth state is a bias of both channels
    jf.Gaussian(np.zeros(5), 1.0),
    jf.Discrete(np.pad(A, (0, 1)) + np.diag([0, 0, 0, 0, 1]), 0.1),
    jf.Sensor(np.c_[H, np.ones(2)], 0.5),
)


def evaluate(model, truth, methods=None, **options):
    methods = methods or {"EKF": jf.EKF()}
    return jf.evaluate(
        KEY, model, TIMES, methods, runs=RUNS, truth=truth, t0=0.0, progress=False, **options
    )


def drawn(truth):
    runs = jax.jit(jax.vmap(lambda i: truth(jax.random.fold_in(KEY, i))))(jnp.arange(RUNS))
    return jax.device_get(runs)


def assert_scores(score, errors, covs):
    nees = np.einsum("rti,rtij,rtj->rt", errors, np.linalg.inv(covs), errors)
    inside = errors**2 < 3.841459 * np.einsum("rtii->rti", covs)
    squares = (errors**2).sum(2)
    found = score.mse, score.mse_stderr, score.nees, *score.rmse, *score.step_nees
    stderr = squares.mean(1).std(ddof=1) / RUNS**0.5
    wanted = squares.mean(), stderr, nees.mean(), *squares.mean(0) ** 0.5, *nees.mean(0)
    np.testing.assert_allclose(found, wanted, rtol=1e-4)
    assert score.coverage == pytest.approx(inside.mean(), abs=1e-6)


def biased(key):
    xs, ys = jf.simulate(key, FIVE, TIMES, t0=0.0)
    return xs[:, :4], ys


@pytest.mark.slow
def test_a_richer_truth_matches_a_loop_by_hand():
    xs, ys = drawn(biased)
    exact = [
        oracles.kalman(np.zeros(4), np.eye(4), [(A, 0, 0.1 * np.eye(4))] * 8, H, 0.5 * np.eye(2), y)
        for y in ys
    ]
    report = evaluate(FOUR, biased, chunk=16)
    assert_scores(report["EKF"], xs - [e.mean for e in exact], np.array([e.cov for e in exact]))
    table = pd.DataFrame(report.records()).set_index("method")
    assert table.loc["EKF", "rmse"] == pytest.approx(report["EKF"].mse ** 0.5)
    assert "part" not in table and table.loc["EKF", "runs"] == RUNS


PATH = {"position": np.c_[np.sin(TIMES), TIMES], "speed": np.cos(TIMES), "unused": TIMES}
GAIN = np.ones(1)
CRAFT = jf.Model(
    jf.Gaussian({"position": np.zeros(2), "speed": 0.0}, 1.0),
    jf.Discrete(
        lambda x, t, u: {"position": x["position"] + x["speed"], "speed": x["speed"] + u}, 0.2
    ),
    {"fix": jf.Sensor(lambda x: GAIN * x["position"], 0.5)},
)


def noisy_imu(key):
    imu, fix = jax.random.split(key)
    ys = {"fix": PATH["position"] + jax.random.normal(fix, (8, 2))}
    return PATH, ys, np.diff(PATH["speed"], prepend=0) + 0.3 * jax.random.normal(imu, (8,))


@pytest.fixture(scope="module")
def named():
    def reckoning(ys, inputs):
        return {"position": ys["fix"], "speed": jnp.cumsum(inputs)}

    return evaluate(CRAFT, noisy_imu, {"EKF": jf.EKF(), "reckoning": reckoning}, reference="EKF")


@pytest.mark.slow
def test_a_fixed_path_with_fresh_inputs_is_scored_by_parts(named):
    _, ys, inputs = drawn(noisy_imu)
    F, xs = np.array([[1, 0, 1], [0, 1, 1], [0, 0, 1]]), np.c_[PATH["position"], PATH["speed"]]
    exact, squares = [], []
    for y, us in zip(ys["fix"], inputs, strict=True):
        steps = [(F, np.array([0, 0, u]), 0.2 * np.eye(3)) for u in us]
        exact.append(
            e := oracles.kalman(np.zeros(3), np.eye(3), steps, np.eye(2, 3), np.eye(2) / 2, y)
        )
        S, r = (F @ e.cov[-2] @ F.T)[:2, :2] + 0.7 * np.eye(2), y[-1] - (F @ e.mean[-2])[:2]
        squares.append(r @ np.linalg.solve(S, r))
    errors, covs, score = (
        xs - [e.mean for e in exact],
        np.array([e.cov for e in exact]),
        named["EKF"],
    )
    for name, at in [("position", slice(2)), ("speed", slice(2, 3))]:
        assert_scores(score.parts[name], errors[..., at], covs[..., at, at])
        assert score.mse[name] == score.parts[name].mse
    nees = np.einsum("rti,rtij,rtj->rt", errors, np.linalg.inv(covs), errors)
    assert score.nees == pytest.approx(nees.mean(), rel=1e-4)
    assert score.state_rmse["position"].shape == (8, 2) and score.state_rmse["speed"].shape == (8,)
    drift = np.cumsum(inputs, 1) - PATH["speed"][None]
    assert named["reckoning"].mse["speed"] == pytest.approx((drift**2).mean(), rel=1e-4)
    # The NIS is found only now, and is still that of the model as it was.
    GAIN[:] = 3
    with compilations() as seen:
        assert score.step_nis[-1] == pytest.approx(np.mean(squares), rel=1e-4)
        assert seen
    GAIN[:] = 1


@pytest.mark.slow
def test_tables_pictures_and_pickles_name_the_parts(named):
    report = pickle.loads(pickle.dumps(named))
    table = pd.DataFrame(report.records()).set_index(["method", "part"])
    assert len(table) == 4 and table.loc[("EKF", "speed"), "mse"] == named["EKF"].mse["speed"]
    assert "\n  position" in repr(report) and "speed" in report._repr_html_()
    axes = jf.plot.report(report, bound=np.tile(np.diag([1.0, 3.0, 9.0]), (8, 1, 1))).figure.axes
    parts = ["RMSE of position", "RMSE of speed", "NEES", "NIS"]
    assert [ax.get_ylabel() for ax in axes] == [
        *parts,
        "RMSE of position[0]",
        "RMSE of position[1]",
    ]
    assert [ax.lines[-1].get_ydata()[0] for ax in axes[:2]] == [2, 3]
    assert all(ax.get_xlabel() == "time" for ax in axes)
    plt.close("all")


def test_a_truth_in_numpy_and_a_picture_of_every_state():
    def truth(key):
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return np.zeros((8, 11)), rng.normal(size=(8, 11))

    model = jf.Model(jf.Gaussian(np.zeros(11), 1.0), jf.Discrete(1.0, 1.0), jf.Sensor(1.0, 1.0))
    report = evaluate(model, truth, {"raw": lambda ys: ys}, chunk=16)
    ys = np.array([truth(jax.random.fold_in(KEY, i))[1] for i in range(RUNS)])
    assert report["raw"].mse == pytest.approx((ys**2).sum(2).mean(), rel=1e-5)
    assert jf.plot.report(report).figure.axes[-1].get_ylabel() == "RMSE of state[10]"
    plt.close("all")


@pytest.mark.scheduled
def test_rotations_are_scored_by_their_angle_under_a_richer_model():
    def model(**more):
        prior = jf.Gaussian({"q": jf.Rotation.from_rotvec([0, 0, 3.1]), **more}, 0.01)
        return jf.Model(prior, jf.Discrete(1.0, 0.001), jf.Sensor(lambda x: x["q"], 0.01))

    score = evaluate(model(), model(bias=0.0))["EKF"]
    exact = oracles.kalman(0, 0.01, [(np.eye(1), 0, 0.001)] * 8, 1, 0.01, np.zeros(8))
    assert abs(score.mse["q"] - 3 * exact.cov.mean()) < 3 * score.mse_stderr["q"]
    assert [score.nees, score.step_nis.mean()] == pytest.approx([3, 3], abs=0.5)


@pytest.mark.scheduled
def test_the_bound_of_a_named_state_with_several_sensors():
    def drift(x, t, u, dt):
        return x | {"position": x["position"] + dt * x["speed"]}

    sensors = {name: jf.Sensor(lambda x, name=name: x[name], 0.5) for name in ("position", "speed")}
    model = jf.Model(CRAFT.prior, jf.Discrete(drift, 0.2), sensors)
    F = np.array([[1, 0, 2], [0, 1, 2], [0, 0, 1]])
    steps, ys = [(F, 0, 0.2 * np.eye(3))] * 8, np.zeros((8, 3))
    exact = oracles.kalman(np.zeros(3), np.eye(3), steps, np.eye(3), np.eye(3) / 2, ys)
    bound = jf.cramer_rao(KEY, model, 2 * TIMES, runs=4, t0=0.0)
    np.testing.assert_allclose(bound, exact.cov, atol=1e-3)
    prior = jf.Gaussian(jf.Rotation.identity(), 0.1)
    turning = jf.Model(prior, jf.Discrete(1.0, 0.1), jf.Sensor(lambda q: q, 0.1))
    with pytest.raises(ValueError, match="state that holds a Rotation"):
        jf.cramer_rao(KEY, turning, TIMES, runs=4)


ZEROS = np.zeros((8, 2))


@pytest.mark.parametrize(
    ("model", "truth", "message"),
    [
        (FOUR, lambda key: (np.zeros((8, 5)), ZEROS), r"`xs` of shape \(8, 5\). Make it \(8, 4\)"),
        (
            FOUR,
            lambda key: (np.zeros((8, 4)), ZEROS[1:]),
            r"`truth` returns `ys` of shape \(7, 2\)",
        ),
        (FOUR, lambda key: (np.zeros((8, 4)), ZEROS, 1.0), "`truth` returns `inputs` of shape"),
        (FOUR, lambda key: (np.zeros((8, 4)), np.zeros((8, 3))), "`h` gives 2 channel"),
        (FOUR, lambda key: (PATH, ZEROS), "like the filter's state, which is a vector"),
        (FOUR, lambda key: ZEROS, r"`truth` must be .*`\(xs, ys\)`"),
        (FOUR, (ZEROS, ZEROS), "`truth` must be a Model, or a function"),
        (FOUR, FIVE, "`truth` must be a Model with a state of dimension 4"),
        (CRAFT, lambda key: ({"speed": TIMES}, ZEROS), "`truth` lacks the part 'position'"),
    ],
)
def test_a_truth_of_the_wrong_shape(model, truth, message):
    with pytest.raises((TypeError, ValueError), match=message):
        evaluate(model, truth)

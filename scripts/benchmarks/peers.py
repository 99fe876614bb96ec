"""Against dynamax, cuthbert and Stone Soup, each on its own ground."""

import datetime
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import jaxfilter as jf
from benchmarks import field_problems, gaussian_peers, problems
from benchmarks.timing import compiled, distance_from, essentials, has, interpreted, race, report

A = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]])
Q = np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1.0]])
H = np.eye(4)[::2]


def gradient() -> None:
    """The value and gradient of a volatility model's log-likelihood."""
    record, x = problems.volatility(), jnp.linspace(-5, 5, 256)

    def ours(parameters: Array, ys: Array) -> Array:
        return jf.log_likelihood(
            problems.volatility_model(parameters), ys, method=jf.Grid(-5, 5, 256)
        )

    def theirs(parameters: Array, ys: Array) -> Array:
        from dynamax.hidden_markov_model import hmm_filter

        phi, sigma, beta = parameters
        first = jax.nn.softmax(-0.5 * x**2 * (1 - phi**2) / sigma**2)
        matrix = jax.nn.softmax(-0.5 * ((x[None] - phi * x[:, None]) / sigma) ** 2)
        return hmm_filter(
            first, matrix, norm.logpdf(ys[:, None], 0, beta * jnp.exp(x / 2))
        ).marginal_loglik

    contenders = {"jaxfilter": ours}
    if has("dynamax.hidden_markov_model"):
        contenders["dynamax `hmm_filter`"] = theirs
    args = jnp.asarray(problems.VOLATILITY), jnp.asarray(record.ys)
    entries = [compiled(name, jax.value_and_grad(f), *args) for name, f in contenders.items()]
    exact = problems.converged(record, jf.Grid(-6, 6, 512)).log_likelihood
    race(entries, lambda output: abs(float(output[0]) - exact), 25)
    report(
        "Volatility, value and gradient: 945 steps, 256 points (error in log-likelihood)", entries
    )


def _stone_soup(ys: np.ndarray, points: int) -> tuple[np.ndarray]:
    from stonesoup.functions import grid_creation
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition import linear
    from stonesoup.predictor.pointmass import PointMassPredictor
    from stonesoup.types.array import StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import PointMassState
    from stonesoup.updater.pointmass import PointMassUpdater

    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(1.0)] * 2)
    sensor = LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=np.eye(2))
    predictor, updater = PointMassPredictor(motion), PointMassUpdater(sensor)
    counts, start = np.full(4, points), datetime.datetime(2000, 1, 1)
    grid, cell, axes, centre, basis = grid_creation(np.zeros((4, 1)), np.eye(4), 4, 4, counts)
    weights = np.exp(-0.5 * (grid**2).sum(0))
    state = PointMassState(
        state_vector=StateVectors(grid),
        weight=weights / weights.sum() / np.prod(cell),
        grid_delta=cell,
        grid_dim=axes,
        center=centre,
        eigVec=basis,
        Npa=counts,
        timestamp=start,
    )
    means = []
    for k, y in enumerate(ys, 1):
        now = start + datetime.timedelta(seconds=k)
        detection = Detection(y.astype(float), timestamp=now, measurement_model=sensor)
        state = updater.update(SingleHypothesis(predictor.predict(state, timestamp=now), detection))
        means.append(np.ravel(state.mean))
    return (np.array(means, float),)


def point_mass() -> None:
    """A moving grid in four dimensions, against Stone Soup's point-mass filter."""
    record = problems.constant_velocity(30)
    entries = [
        compiled(
            "jaxfilter, 16⁴", lambda ys: essentials(record.filter(ys, jf.MovingGrid(16))), record.ys
        )
    ]
    if has("stonesoup"):
        entries.append(interpreted("Stone Soup, 17⁴", lambda: _stone_soup(record.ys, 17)))
    race(entries, distance_from(problems.converged(record, jf.Direct())), 10)
    report("Constant velocity in 4-D: 30 steps", entries)


def dynamax_kalman(ys: Array) -> Any:
    """dynamax's Kalman filter for `constant_velocity`."""
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    parts = (np.zeros(4), A @ A.T + Q, A, Q, H, np.eye(2))
    found = lgssm_filter(make_lgssm_params(*map(jnp.asarray, parts)), ys)
    return found.filtered_means, found.filtered_covariances, found.marginal_loglik


def _cuthbert_kalman(ys: Array) -> Any:
    import cuthbert
    from cuthbert.gaussian.kalman import build_filter

    motion = tuple(map(jnp.asarray, (A, np.zeros(4), np.linalg.cholesky(Q))))
    sensor = jnp.asarray(H), jnp.zeros(2), jnp.eye(2)
    kalman = build_filter(jnp.zeros(4), jnp.eye(4), lambda _: motion, lambda y: (*sensor, y))
    found = cuthbert.filter(kalman, ys, kalman.init_prepare())
    return found.mean[1:], found.chol_cov[1:], found.log_normalizing_constant[-1]


def kalman() -> None:
    """The direct method as a Kalman filter, alone and in a batch."""
    record = problems.constant_velocity(10_000, 256)
    contenders = {"jaxfilter `Direct`": lambda ys: essentials(record.filter(ys, jf.Direct()))}
    if has("dynamax.linear_gaussian_ssm"):
        contenders["dynamax"] = dynamax_kalman
    if has("cuthbert.gaussian.kalman"):
        contenders["cuthbert"] = _cuthbert_kalman
    error = distance_from(problems.converged(record, jf.Direct(), 1))
    for title, wrap, ys in (
        ("alone", lambda f: f, record.ys[0]),
        ("256 runs", jax.vmap, record.ys),
    ):
        entries = [compiled(name, wrap(run), ys) for name, run in contenders.items()]
        race(entries, error)
        report(f"Kalman filter in 4-D, 10,000 steps: {title}", entries)


def unscented() -> None:
    """What the default's accuracy on `turn` costs, against an unscented filter."""
    problem = field_problems.turn()
    model, ys = field_problems.model(problem), field_problems.record(problem, 0)[1]

    def ours(ys: Array, method: Any) -> Any:
        return essentials(jf.filter(model, ys, problem.times, t0=0.0, method=method))

    contenders = {"default": partial(ours, method=None), "`UKF`": partial(ours, method=jf.UKF())}
    if has("dynamax.nonlinear_gaussian_ssm"):
        contenders["dynamax's unscented filter"] = partial(gaussian_peers.dynamax_ukf, problem)
    entries = []
    for name, run in contenders.items():
        jax.clear_caches()
        entries.append(compiled(name, run, ys))
    race(entries, None, 15)
    report("A coordinated turn: 50 steps", entries)

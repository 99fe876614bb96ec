"""The test that every method passes, for a new one's own suite."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import real
from jaxfilter.engine.contract import Method, Smoothing
from jaxfilter.inference import streaming, verbs
from jaxfilter.inference.problem import bind
from jaxfilter.inference.results import Result
from jaxfilter.inference.state import State
from jaxfilter.methods.direct import Direct
from jaxfilter.model.dynamics import Discrete
from jaxfilter.model.model import Model
from jaxfilter.model.priors import Gaussian
from jaxfilter.model.sensors import Sensor


def check_method(
    method: Method,
    model: Model | None = None,
    ys: Any = None,
    *,
    reference: Method | None = None,
    tolerance: float = 0.05,
) -> None:
    """Raise an `AssertionError` unless a method keeps the contract on one record.

    It checks shapes and types, `vmap`, finite gradients, that a compiled `step` is traced once and
    its state goes on as `filter` does, and that posteriors have the reported means.
    The filter, and the smoother if there is one, must be unflagged and agree with a reference.

    Args:
        method: The method to check.
        model: By default a linear model of two states. Give another to check that model's parts.
        ys: Its record, of at least three rows at the times 0, 1, 2, …. By default six rows, one of
            them missing.
        reference: A method that is right for the model. By default `Direct`.
        tolerance: On the means and the deviations, in posterior deviations, and on each row's
            log-likelihood.
    """
    if (model is None) != (ys is None):
        raise TypeError("Give both `model` and `ys`, or neither.")
    if model is None:
        dynamics = Discrete([[0.9, 0.3], [-0.2, 0.8]], [0.2, 0.3])
        model = Model(Gaussian([0.5, -0.2], [1.0, 0.5]), dynamics, Sensor([1.0, 0.5], 0.7))
        ys = [0.9, 0.1, np.nan, -0.6, 0.4, 1.2]
    ys, reference = np.asarray(ys, real()), reference or Direct()

    result = _transformed(method, model, ys)
    _assert_near(result, verbs.filter(model, ys, method=reference), tolerance, "filter")
    _check_streaming(method, model, ys, result)
    kept = verbs.filter(model, ys, method=method, keep_posteriors=True)
    assert kept.posteriors is not None
    if not model.angles:
        means = kept.posteriors.expect(lambda x: x)
        _assert_near(kept._replace(mean=means), kept, tolerance, "mean of the posteriors")
    if isinstance(bind(model, method, None), Smoothing):
        smoothed = verbs.smooth(model, ys, method=method)
        _assert_near(smoothed, verbs.smooth(model, ys, method=reference), tolerance, "smoother")
        paths = verbs.sample_paths(jax.random.key(0), model, ys, count=3, method=method)
        chex.assert_shape(paths, (3, len(ys), model.dim))
        chex.assert_tree_all_finite(paths)


def _transformed(method: Method, model: Model, ys: np.ndarray) -> Result:
    """The result, by way of `jit`, `vmap` and `grad`."""

    def run(model: Model, ys: Array) -> tuple[Array, Result]:
        result = verbs.filter(model, ys, method=method)
        return result.log_likelihood, result

    batched = jax.vmap(jax.grad(run, has_aux=True, allow_int=True), (None, 0))
    slopes, results = jax.jit(batched)(model, np.stack([ys, ys[::-1]]))
    steps, n = len(ys), model.dim
    chex.assert_shape([results.status, results.log_likelihoods], (2, steps))
    chex.assert_shape([results.mean, results.cov], [(2, steps, n), (2, steps, n, n)])
    chex.assert_type([results.mean, results.cov, results.log_likelihood], real())
    chex.assert_type(results.status, jnp.int32)
    chex.assert_tree_all_finite([a for a in jax.tree.leaves(slopes) if a.dtype == real()])
    return jax.tree.map(lambda a: a[0], results)


def _check_streaming(method: Method, model: Model, ys: np.ndarray, whole: Result) -> None:
    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(state: State, y: Array, t: Array) -> State:
        return streaming.step(model, state, y, t)

    chex.clear_trace_counter()
    first = streaming.init(model, method=method)
    state = step(step(first, ys[0], 0.0), ys[1], 1.0)
    rest = verbs.filter(model, ys[2:], state=state)
    later = whole._replace(mean=whole.mean[2:], cov=whole.cov[2:])
    # Rounding can change which particles are drawn, or which Gaussians merge.
    _assert_near(rest, later._replace(log_likelihoods=whole.log_likelihoods[2:]), 0.1, "stream")


def _assert_near(found: Result, wanted: Result, tolerance: float, what: str) -> None:
    deviation, own = (np.sqrt(np.einsum("tii->ti", r.cov)) for r in (wanted, found))
    scale = np.where(deviation > 0, deviation, 1)
    errors = {
        "mean": (np.asarray(found.mean) - wanted.mean) / scale,
        "deviation": (own - deviation) / scale,
        "log-likelihood": np.asarray(found.log_likelihoods) - wanted.log_likelihoods,
    }
    if not found.ok:
        raise AssertionError(f"The {what} is flagged. {found.explain()}")
    for name, error in errors.items():
        if not (worst := np.abs(error).max()) <= tolerance:
            raise AssertionError(f"The {what} is off by {worst:.3g} in a {name}, over {tolerance}.")

"""The beliefs of formats before 2, and their upgrade. Engines know only today's."""

from collections import namedtuple
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilter.core.xla import enable_x64
from jaxfilter.gaussian.factored import factor, triangular
from jaxfilter.gaussian.kalman import Normal
from jaxfilter.gaussian.space import VECTORS
from jaxfilter.methods.direct.bank import KalmanBank
from jaxfilter.methods.direct.engine import DirectBelief
from jaxfilter.methods.gaussian_sum import belief as sums
from jaxfilter.methods.gaussian_sum.batched import cholesky
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.merge import resized
from jaxfilter.methods.grids.moving import dropped, tails
from jaxfilter.methods.grids.moving.belief import MovingBelief
from jaxfilter.methods.kalman.engine import RegimeGaussians
from jaxfilter.methods.particles import shifts
from jaxfilter.methods.particles.cloud import Cloud

_FIELDS = {
    "Bank": "log_weights means L W",
    "Belief": "bank log_mass fresh rests",
    "Diagnostics": "error was_cut escapes far",
    "Gaussians": "log_weights means covs",
    "KalmanBelief": "log_weights normals evidence bias",
    "Normal": "mean rest L W",
    "SumBelief": "gaussians origin diagnostics untilted watch settled",
    "Watch": "fresh evidence drift variances",
}
# Records whose layout has changed since. A field that an earlier release lacked is None.
CLASSES: dict[str, Any] = {
    name: namedtuple(name, fields, defaults=[None] * len(fields.split()))  # type: ignore[misc]
    for name, fields in _FIELDS.items()
}


def _covs(old: Any) -> Any:
    """Stacked L W Lᵀ, in which W was any covariance, with a diagonal W."""
    return jax.vmap(lambda L, W: triangular(factor(W).mapped(L)))(old.L, old.W)


def _direct(old: Any) -> DirectBelief:
    log_weights, means, *_ = old.bank
    compensation = jnp.zeros_like(means) if old.rests is None else old.rests
    bank = KalmanBank(log_weights, means, compensation, _covs(old.bank))
    return DirectBelief(bank, old.log_mass, old.fresh)


def _first_ekf(old: Any) -> RegimeGaussians:
    means = old.means[:, :, 0]
    normals = Normal(means, jnp.zeros_like(means), _covs(old))
    return RegimeGaussians(old.log_weights[0], normals, jnp.zeros(()))


def _kalman(old: Any) -> RegimeGaussians:
    normals = Normal(old.normals.mean, old.normals.rest, _covs(old.normals))
    return RegimeGaussians(old.log_weights, normals, old.evidence)


def _sum(old: Any, method: Any) -> sums.SumBelief:
    (regimes, _), n = old.gaussians.log_weights.shape, len(old.origin)
    size = method._size(n, regimes)

    def mixture(old: Any) -> Gaussians:
        # Angles are already within half a turn of the origin, so they can be merged as numbers.
        return resized(Gaussians(old.log_weights, old.means, cholesky(old.covs)), size, VECTORS)

    gaussians, untilted = jax.vmap(mixture)(old.gaussians), old.untilted and mixture(old.untilted)
    watch = old.watch[:2] if old.watch else (jnp.array(False), jnp.zeros(()))
    later: Any = *watch, jnp.zeros(n), jnp.ones(n)
    return sums.SumBelief(
        gaussians,
        old.origin,
        sums.Diagnostics(*old.diagnostics, *later),
        untilted,
    )


def _belief(old: Any, method: Any) -> Any:
    match old:
        case MovingBelief():
            n = len(old.lattice.shape)
            return old._replace(tails=old.tails or tails.unknown(n), dropped=dropped.none(n))
        case Cloud(errors=None):
            errors = jnp.zeros(len(old.points))
            return _belief(old._replace(errors=errors, informed=jnp.zeros(())), method)
        case Cloud():
            return old._replace(shift=shifts.unknown(len(old.points)))
    if isinstance(old, CLASSES["SumBelief"]):
        return _sum(old, method)
    ways = {
        CLASSES["Belief"]: _direct,
        CLASSES["Bank"]: _first_ekf,
        CLASSES["KalmanBelief"]: _kalman,
    }
    return ways[type(old)](old) if type(old) in ways else old


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `State`, or of a batch of them, as they are today."""
    old, status = state["_belief"], state["status"]
    upgrade: Any = lambda old: _belief(old, state["method"])  # noqa: E731
    for _ in np.shape(status):
        upgrade = jax.vmap(upgrade)
    # The state keeps the precision that it was stored in.
    dtype = state["mean"].dtype
    with enable_x64(dtype == np.float64):
        belief = upgrade(jax.tree.map(jnp.asarray, old))
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        belief = jax.device_get(belief)
    if isinstance(old, Cloud) and state.get("_error") is None:
        state = state | {"_error": jnp.zeros_like(state["log_likelihood"])}
    return state | {"_belief": belief}

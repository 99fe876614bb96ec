"""The steps of the posterior Cramér–Rao bound, over a set of true paths.

Van Trees's inequality holds for any way of varying the paths in which each step's variation depends
on the past alone. Here a path varies as δx = S α, where α has unit Fisher information, and the
bound is E[S] E[S]ᵀ. Each step adds parameters that vary its noise, and these are chosen to make S
the same on every path. Where the noise allows that, this is the recursion of Tichavský, Muravchik
and Nehorai (1998) in square-root form. Where it does not, S stays random and the bound stays valid.
Nothing is inverted that may be singular.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfilter.core.linalg import (
    cholesky,
    diagonal,
    inverse_lower,
    safe_divide,
    safe_sqrt,
    solve_lower,
)
from jaxfilter.model.paths import normals

RIDGE = 1e-4  # of the usual noise: less than this, in variance, is not used to steer a path
NEGLIGIBLE = 1e-5  # of a state's variance: a smaller part of its noise may be only rounding
FLOOR = 1e-3  # the root of an information given to every new parameter, as some may move nothing


class Paths(NamedTuple):
    """The states (R, n) of R paths, and the variation S of each, (R, n, n)."""

    states: Array
    variations: Array

    @property
    def bound(self) -> Array:
        """E[S] E[S]ᵀ."""
        mean = _mean(self.variations)
        return mean @ mean.T


def _mean(values: Array) -> Array:
    """The mean over paths, exact to the last digit where they all agree."""
    return values[0] + (values - values[:1]).mean(0)


def _add_information(states: Array, variations: Array, scores: Array) -> Paths:
    """Take in new information, and keep the n parameters that move the mean state.

    Args:
        states: Of shape (R, n).
        variations: In p parameters, of which the first n are the old α, (R, n, p).
        scores: Z of shape (R, q, p), where the new information is E[ZᵀZ].
    """
    runs, n, p = variations.shape
    known = jnp.diag(jnp.where(jnp.arange(p) < n, 1, FLOOR))
    root = jnp.linalg.qr(jnp.concatenate([scores.reshape(-1, p) / runs**0.5, known]), "r")
    unit = solve_triangular(root, jnp.eye(p))
    if p > n:
        unit @= jnp.linalg.qr(lax.stop_gradient(_mean(variations) @ unit).T)[0]
    return Paths(states, (variations[..., None] * unit[None, None]).sum(2))


def _along(function: Callable[[Array], Array], x: Array, S: Array) -> Array:
    """The derivative of a function at x along each column of S, on a last axis."""
    return jax.vmap(lambda column: jax.jvp(function, (x,), (column,))[1], 1, -1)(S)


def _covariance_scores(A: Array) -> Array:
    """The scores (k², p) of a Gaussian whose root varies as L A, for A of shape (k, k, p)."""
    return (A + A.swapaxes(0, 1)).reshape(-1, A.shape[2]) / 2**0.5


def _steering(gains: Array, wanted: Array) -> tuple[Array, Array]:
    """For each path, the δw (k, n) that best gives a δx, and the δw of the new parameters.

    Noise of full rank gives any δx. Other noise gives the nearest, in units of the bound's own
    deviations: in those of the noise, a position would be steered at any cost through its velocity.

    Args:
        gains: ∂x⁺/∂w, of shape (R, n, k).
        wanted: The mean variation after the step, of shape (n, n).
    """
    (_, n, k), covs = gains.shape, gains @ gains.mT
    cov, pivots = _mean(covs), diagonal(jax.vmap(cholesky)(covs)) ** 2
    full = (pivots > NEGLIGIBLE * diagonal(covs)).all(1).mean(dtype=float) > 0.5
    root, deviations = cholesky(cov), safe_sqrt(diagonal(cov) + (wanted**2).sum(1))
    white = jnp.where(full, inverse_lower(root), jnp.diag(safe_divide(1.0, deviations)))
    used = (_mean(gains**2) > NEGLIGIBLE * diagonal(cov)[:, None]).any(0)
    units = white[None] @ (gains * used[None, None])
    scale = lax.stop_gradient(safe_divide(1.0, safe_sqrt(_mean(units**2).sum(0))))
    units *= scale[None, None]
    solved = jnp.linalg.solve(units.mT @ units + RIDGE * jnp.eye(k)[None], units.mT)
    steering = scale[None, :, None] * solved @ white[None]
    # The new parameters move every path alike, as far as the noise allows.
    choices = steering @ root[None], jnp.eye(k)[None] + steering @ (_mean(gains)[None] - gains)
    padded = [jnp.pad(a, ((0, 0), (0, 0), (0, max(n, k) - a.shape[2]))) for a in choices]
    return steering, jnp.where(full, padded[0], padded[1])


def predict_by_noise(
    key: Array, paths: Paths, step: Callable[[Array, Array], Array], k: int, scaled: bool = False
) -> Paths:
    """Move by x⁺ = step(x, w) with w ~ N(0, I) of shape (k,).

    `scaled` says that the step is m(x) + L(x) w, so that a variation of w can undo that of L.
    """
    runs, no_noise = len(paths.states), jnp.zeros(k)

    def gain(x: Array, w: Array = no_noise) -> Array:
        return jax.jacfwd(step, 1)(x, w)

    def drift(x: Array, S: Array, w: Array = no_noise) -> Array:
        return _along(lambda x: step(x, w), x, S)

    gains, wanted = jax.vmap(gain)(paths.states), _mean(jax.vmap(drift)(*paths))
    steering, fresh = _steering(gains, wanted)

    def one(x: Array, S: Array, steer: Array, fresh: Array, w: Array) -> tuple[Array, Array, Array]:
        scores = jnp.concatenate([steer @ (wanted - drift(x, S)), fresh], 1)
        new = (0, fresh.shape[1])
        varied = jnp.pad(drift(x, S, w), ((0, 0), new)) + gain(x, w) @ scores
        if scaled:
            A = jnp.pad(jnp.einsum("kn,njp->kjp", steer, _along(gain, x, S)), ((0, 0), (0, 0), new))
            varied -= gain(x) @ jnp.einsum("kjp,j->kp", A, w)
            scores = jnp.concatenate([scores, _covariance_scores(A)])
        return step(x, w), varied, scores

    return _add_information(*jax.vmap(one)(*paths, steering, fresh, normals(key, (k, runs)).T))


def predict_by_density(
    paths: Paths, after: Array, log_prob: Callable[[Array, Array], Array]
) -> Paths:
    """Move to the states `after`, whose log density given those before is `log_prob`."""
    runs, n = after.shape
    later, earlier = jax.vmap(jax.grad(log_prob, (0, 1)))(after, paths.states)
    sizes = lax.stop_gradient((later**2).mean(0) ** -0.5)
    scores = jnp.concatenate([(earlier[:, None] @ paths.variations)[:, 0], later * sizes[None]], 1)
    varied = jnp.broadcast_to(jnp.pad(jnp.diag(sizes), ((0, 0), (n, 0))), (runs, n, 2 * n))
    return _add_information(after, varied, scores[:, None])


def update_by_sensor(
    paths: Paths, mean: Callable[[Array], Array], cov: Callable[[Array], Array], scaled: bool
) -> Paths:
    """Measure y ~ N(mean(x), cov(x)). `scaled` says that `cov` depends on x."""

    def scores(x: Array, S: Array) -> Array:
        root = cholesky(cov(x))
        shifts = solve_lower(root, _along(mean, x, S))
        if not scaled:
            return shifts
        A = solve_lower(root, _along(lambda x: cholesky(cov(x)), x, S))
        return jnp.concatenate([shifts, _covariance_scores(A)])

    return _add_information(*paths, jax.vmap(scores)(*paths))


def update_by_density(paths: Paths, ys: Array, log_prob: Callable[[Array, Array], Array]) -> Paths:
    """Measure by any density, from D draws (R, D, ...) of the row at each state."""
    slopes = jax.vmap(jax.vmap(jax.grad(log_prob, 1), (0, None)))(ys, paths.states)
    return _add_information(*paths, slopes @ paths.variations / ys.shape[1] ** 0.5)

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

from jaxfilter.core.linalg import cholesky, inverse_lower, solve_lower
from jaxfilter.model.paths import normals

RIDGE = 1e-4  # of the usual noise: less than this, in variance, is not used to steer a path
IDLE = 1e-3  # the root of an information given to every new parameter, as some may move nothing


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


def informed(states: Array, variations: Array, scores: Array) -> Paths:
    """Take in new information, and keep the n parameters that move the mean state.

    Args:
        states: Of shape (R, n).
        variations: In p parameters, of which the first n are the old α, (R, n, p).
        scores: Z of shape (R, q, p), where the new information is E[ZᵀZ].
    """
    runs, n, p = variations.shape
    known = jnp.diag(jnp.where(jnp.arange(p) < n, 1, IDLE))
    root = jnp.linalg.qr(jnp.concatenate([scores.reshape(-1, p) / runs**0.5, known]), "r")
    unit = solve_triangular(root, jnp.eye(p))
    if p > n:
        unit @= jnp.linalg.qr(lax.stop_gradient(_mean(variations) @ unit).T)[0]
    return Paths(states, (variations[..., None] * unit[None, None]).sum(2))


def _along(function: Callable[[Array], Array], x: Array, S: Array) -> Array:
    """The derivative of a function at x along each column of S, on a last axis."""
    return jax.vmap(lambda column: jax.jvp(function, (x,), (column,))[1], 1, -1)(S)


def _spread_scores(A: Array) -> Array:
    """The scores (k², p) of a Gaussian whose root varies as L A, for A of shape (k, k, p)."""
    return (A + A.swapaxes(0, 1)).reshape(-1, A.shape[2]) / 2**0.5


def shocked(
    key: Array, paths: Paths, step: Callable[[Array, Array], Array], k: int, scaled: bool = False
) -> Paths:
    """Move by x⁺ = step(x, w) with w ~ N(0, I) of shape (k,).

    `scaled` says that the step is m(x) + L(x) w, so that a variation of w can undo that of L.
    """
    (runs, n), calm = paths.states.shape, jnp.zeros(k)

    def gain(x: Array, w: Array = calm) -> Array:
        return jax.jacfwd(step, 1)(x, w)

    def drift(x: Array, S: Array, w: Array = calm) -> Array:
        return _along(lambda x: step(x, w), x, S)

    gains = jax.vmap(gain)(paths.states)
    root = cholesky(_mean(gains @ gains.mT))
    white, wanted = inverse_lower(root), _mean(jax.vmap(drift)(*paths))

    def one(x: Array, S: Array, w: Array) -> tuple[Array, Array, Array]:
        unit = white @ gain(x)
        steer = jnp.linalg.solve(unit.T @ unit + RIDGE * jnp.eye(k), unit.T)
        scores = steer @ white @ jnp.concatenate([wanted - drift(x, S), root], 1)
        varied = jnp.pad(drift(x, S, w), ((0, 0), (0, n))) + gain(x, w) @ scores
        if scaled:
            A = jnp.einsum("kn,njp->kjp", steer @ white, _along(gain, x, S))
            A = jnp.pad(A, ((0, 0), (0, 0), (0, n)))
            varied -= gain(x) @ jnp.einsum("kjp,j->kp", A, w)
            scores = jnp.concatenate([scores, _spread_scores(A)])
        return step(x, w), varied, scores

    return informed(*jax.vmap(one)(*paths, normals(key, (k, runs)).T))


def jumped(paths: Paths, after: Array, log_prob: Callable[[Array, Array], Array]) -> Paths:
    """Move to the states `after`, whose log density given those before is `log_prob`."""
    runs, n = after.shape
    later, earlier = jax.vmap(jax.grad(log_prob, (0, 1)))(after, paths.states)
    sizes = lax.stop_gradient((later**2).mean(0) ** -0.5)
    scores = jnp.concatenate([(earlier[:, None] @ paths.variations)[:, 0], later * sizes[None]], 1)
    varied = jnp.broadcast_to(jnp.pad(jnp.diag(sizes), ((0, 0), (n, 0))), (runs, n, 2 * n))
    return informed(after, varied, scores[:, None])


def sensed(
    paths: Paths, mean: Callable[[Array], Array], cov: Callable[[Array], Array], scaled: bool
) -> Paths:
    """Measure y ~ N(mean(x), cov(x)). `scaled` says that `cov` depends on x."""

    def scores(x: Array, S: Array) -> Array:
        root = cholesky(cov(x))
        shifts = solve_lower(root, _along(mean, x, S))
        if not scaled:
            return shifts
        A = solve_lower(root, _along(lambda x: cholesky(cov(x)), x, S))
        return jnp.concatenate([shifts, _spread_scores(A)])

    return informed(*paths, jax.vmap(scores)(*paths))


def scored(paths: Paths, ys: Array, log_prob: Callable[[Array, Array], Array]) -> Paths:
    """Measure by any density, from D draws (R, D, ...) of the row at each state."""
    slopes = jax.vmap(jax.vmap(jax.grad(log_prob, 1), (0, None)))(ys, paths.states)
    return informed(*paths, slopes @ paths.variations / ys.shape[1] ** 0.5)

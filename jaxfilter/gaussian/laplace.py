"""A Gaussian times any likelihood, by Laplace's approximation at the mode.

The mode is found by Newton's method with backtracking, so that a burst of counts can't throw it.
That search has no derivative, and reverse mode does not repeat it. The mode has the derivative of
an implicit function.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.tree_util import Partial

from jaxfilter.core.derivatives import with_derivative
from jaxfilter.core.linalg import (
    SMALL,
    cholesky,
    diagonal,
    eps,
    inverse_and_log_det,
    inverse_lower,
    mm,
    symmetrize,
)
from jaxfilter.core.pytree import select
from jaxfilter.gaussian.factored import Factored
from jaxfilter.gaussian.kalman import add_information
from jaxfilter.gaussian.linearisation import Linearisation, Variable, taylor

MAX_TRIALS = 150
TOLERANCE = 1e-2  # deviations: a Newton step that is shorter leaves an error of about its square
TRUSTED = 0.2  # deviations, under which a step is taken whole, as rounding may hide its gain

LogFunction = Callable[[Array], Array]  # of the state's deviation (n,) from its mean


class Laplace(NamedTuple):
    """The product, as N(correction, cov) times exp(log_likelihood).

    Attributes:
        squares: The correction's square, in units of the covariance before it.
        degrees: The mean of that under a right model.
        converged: Whether the search found a peak.
    """

    correction: Array
    cov: Factored
    log_likelihood: Array
    squares: Array
    degrees: Array
    converged: Array


class _Search(NamedTuple):
    """The best point z so far, its objective, its Newton step, and that step's size in deviations.

    The next trial takes this `share` of the step.
    """

    z: Array
    value: Array
    step: Array
    size: Array
    share: Array


def _quadratic(function: LogFunction, x: Array) -> tuple[Array, Array, Array]:
    """The Hessian, the gradient and the value at x."""

    def slope_at(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(function)(x)
        return slope, (slope, value)

    hessian, rest = jax.jacfwd(slope_at, has_aux=True)(x)
    return hessian, *rest


def _mode(function: LogFunction, root: Array) -> tuple[Array, Array]:
    """The root z that maximises function(root z) − ½ |z|², and whether the search settled."""
    eye, origin = jnp.eye(len(root)), jnp.zeros(len(root))

    def try_next(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        best, count = carry
        z = best.z + best.share * best.step
        hessian, slope, value = _quadratic(lambda z: function(mm(root, z)), z)
        factor = (cholesky if len(z) <= SMALL else lax.linalg.cholesky)(eye - hessian)
        # Where the objective is not concave, the step follows its gradient.
        white = inverse_lower(jnp.where((diagonal(factor) > 0).all(), factor, eye))
        pull, value = mm(white, slope - z), value - 0.5 * (z**2).sum()
        trial = _Search(z, value, mm(pull, white), jnp.sqrt((pull**2).sum()), eye[0, 0])
        better = value > jnp.where(best.size < TRUSTED, -jnp.inf, best.value)
        return select(better, trial, best._replace(share=best.share / 4)), count + 1

    def goes_on(carry: tuple[_Search, Array]) -> Array:
        best, count = carry
        return (count == 0) | (best.size > TOLERANCE) & (best.share > eps()) & (count < MAX_TRIALS)

    start = _Search(origin, origin[0], origin, origin[0], eye[0, 0])
    best = lax.while_loop(goes_on, try_next, (start, jnp.int32(0)))[0]
    converged = best.size < TRUSTED
    return mm(root, jnp.where(converged, best.z + best.step, best.z)), converged


def _newton(cov: Factored, hessian: Array, slope: Array, at: Array) -> tuple[Any, ...]:
    """N(0, cov) times the exponential of a quadratic, as `add_information` gives it."""
    J = -symmetrize(hessian)
    means, squares, after, log_det = add_information(cov, J, (slope + mm(J, at))[:, None])
    return means[:, 0], squares[0], after, log_det


def _stepped(function: Partial, cov: Factored, mode: Array) -> Array:
    return _newton(cov, *_quadratic(function, mode)[:2], mode)[0]


@jax.custom_jvp
def _implicit(function: Partial, cov: Factored, mode: Array) -> Array:
    """The mode, with the derivatives of the solution of x = P g(x), for the gradient g.

    Under a second derivative JAX drops the rule from a scan's forward pass. A Newton step then
    gives the first derivative, which is all that is needed there.
    """
    return with_derivative(mode, _stepped, function, cov, mode)


@_implicit.defjvp
def _implicit_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (function, cov, _), mode = primals, _implicit(*primals)

    def pushed(function: Partial, cov: Factored) -> Array:
        return mm(cov.L, mm(cov.W, mm(jax.grad(function)(mode), cov.L)))

    slope = mm(cov.L, cov.W, cov.L.T, _quadratic(function, mode)[0])
    inverse = inverse_and_log_det(jnp.eye(len(mode)) - slope)[0]
    return mode, mm(inverse, jax.jvp(pushed, primals[:2], tangents[:2])[1])


def update(linearise: Linearisation, function: Partial, cov: Factored) -> Laplace:
    """N(0, cov) times exp(function), for a `triangular` covariance and a `LogFunction`.

    A rule other than `taylor` then fits the function's gradient again over that product. This moves
    the result from the mode towards the mean.
    """
    fixed, still = lax.stop_gradient((function, cov))
    found = _mode(fixed, still.L * jnp.sqrt(still.variances)[None])
    mode, converged = (checkpoint_name(part, "keep") for part in found)
    mode = _implicit(function, cov, mode)
    hessian, slope, value = _quadratic(function, mode)
    mean, squares, after, log_det = _newton(cov, hessian, slope, mode)
    # At a kink there is no peak for a Newton step to confirm, and it would leave the best point.
    mean = jnp.where(converged, mean, mode)
    value += mm(mean - mode, slope + 0.5 * mm(hessian, mean - mode))
    log_likelihood = value - 0.5 * (squares + log_det)
    if linearise is not taylor:
        g = linearise(jax.grad(function), Variable(mean, after))
        refitted, _, wider, refitted_log_det = _newton(cov, g.slope, g.value + g.shift, mean)
        usable = jnp.isfinite(refitted.sum() + refitted_log_det)
        mean, after = select(usable, (refitted, wider), (mean, after))
    degrees = -(hessian * after.matrix).sum()
    return Laplace(mean, after, log_likelihood, squares, degrees, converged)

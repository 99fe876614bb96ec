"""A Gaussian times any likelihood, by Laplace's approximation at the mode.

The mode is found by Newton's method with a line search, so that a burst of counts can't throw it.
That search has no derivative. One more step from its end gives the mode the derivative of an
implicit function.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxfilter.core.linalg import cholesky, diagonal, inverse_lower, mm, symmetrize
from jaxfilter.core.pytree import select
from jaxfilter.gaussian.factored import Factored
from jaxfilter.gaussian.kalman import add_information
from jaxfilter.gaussian.linearisation import Linearisation, Variable, tangent, taylor

MAX_STEPS = 50
TOLERANCE = 1e-2  # deviations: a Newton step that is shorter leaves an error of about its square
TRUSTED = 0.2  # deviations, under which a step is taken whole, as rounding may hide its gain
LENGTHS = np.r_[2.0, 1.0, 0.5, 4.0 ** -np.arange(1, 10)]  # of a step, among which the best is taken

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


def _mode(function: LogFunction, root: Array) -> tuple[Array, Array]:
    """The root z that maximises function(root z) − ½ |z|², and whether the search settled."""
    eye = jnp.eye(len(root))

    def objective(z: Array) -> Array:
        value = function(mm(root, z)) - 0.5 * (z**2).sum()
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, count = carry
        hessian, slope = tangent(jax.grad(lambda z: function(mm(root, z))), z)
        factor = cholesky(eye - hessian)
        # Where the objective is not concave, the step follows its gradient.
        white = inverse_lower(jnp.where((diagonal(factor) > 0).all(), factor, eye))
        pull = mm(white, slope - z)
        size, step = jnp.sqrt((pull**2).sum()), mm(white.T, pull)
        trials = z[None] + LENGTHS.astype(z.dtype)[:, None] * step[None]
        best = trials[jnp.argmax(jax.vmap(objective)(trials))]
        return jnp.where(size < TRUSTED, z + step, best), size, count + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > TOLERANCE) & (carry[2] < MAX_STEPS)

    z, size, _ = lax.while_loop(
        goes_on, improve, (jnp.zeros(len(root)), jnp.inf * eye[0, 0], jnp.int32(0))
    )
    return mm(root, z), size < TRUSTED


def update(linearise: Linearisation, function: Partial, cov: Factored) -> Laplace:
    """N(0, cov) times exp(function), for a `triangular` covariance and a `LogFunction`.

    A rule other than `taylor` then fits the function's gradient again over that product. This moves
    the result from the mode towards the mean.
    """
    gradient = jax.grad(function)
    fixed, still = lax.stop_gradient((function, cov))
    mode, converged = _mode(fixed, still.L * jnp.sqrt(still.variances)[None])

    def product(hessian: Array, slope: Array, at: Array) -> tuple[Array, Array, Factored, Array]:
        J = -symmetrize(hessian)
        means, squares, after, log_det = add_information(cov, J, (slope + mm(J, at))[:, None])
        return means[:, 0], squares[0], after, log_det

    step = product(jax.hessian(fixed)(mode), gradient(mode), mode)[0]
    mode += step - lax.stop_gradient(step)
    hessian, slope = tangent(gradient, mode)
    mean, squares, after, log_det = product(hessian, slope, mode)
    # At a kink there is no peak for a Newton step to confirm, and it would leave the best point.
    mean = jnp.where(converged, mean, mode)
    log_likelihood = function(mean) - 0.5 * (squares + log_det)
    if linearise is not taylor:
        g = linearise(gradient, Variable(mean, after))
        refitted, _, wider, refitted_log_det = product(g.slope, g.value + g.shift, mean)
        usable = jnp.isfinite(refitted.sum() + refitted_log_det)
        mean, after = select(usable, (refitted, wider), (mean, after))
    degrees = -(hessian * after.matrix).sum()
    return Laplace(mean, after, log_likelihood, squares, degrees, converged)

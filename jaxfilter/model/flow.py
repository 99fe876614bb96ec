"""From dynamics to their kernel: the killing rate by autodiff, and the test that it is quadratic.

Writing the density as exp(ψ)·v leaves v with the affine Fokker–Planck equation and the rate

    V = ∂ψ/∂t + ½ tr(G ∇²ψ) + ½ ∇ψᵀG ∇ψ + (F x + l)·∇ψ     (+ ½ hᵀS⁻¹h in the Yau–Yau scheme).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter import kernels
from jaxfilter.core.control import evaluate_now, full_precision
from jaxfilter.core.linalg import by_precision, cholesky, diagonal, eps, mm, safe_sqrt, symmetrize
from jaxfilter.core.pytree import Pytree, select
from jaxfilter.core.status import Status, flag
from jaxfilter.core.xla import jit, once
from jaxfilter.gaussian.linearisation import tangent
from jaxfilter.kernels.kernel import Coefficients, Kernel, gaussian
from jaxfilter.model.dynamics import Discrete, YauType
from jaxfilter.model.functions import is_constant, over_points
from jaxfilter.model.motion import Dynamics
from jaxfilter.model.recorded import recorded
from jaxfilter.model.sensors import Increments

PROBES = 40
DIFFERENCE = 0.1  # the step of a finite difference, in deviations of a unit of time's noise


class Flow(Pytree):
    """Dynamics in n dimensions, with the Increments whose energy the kernel absorbs, if any."""

    _static = ("n",)

    def __init__(self, dynamics: Dynamics, n: int, absorbed: Increments | None = None) -> None:
        self.dynamics = dynamics
        self.n = n
        self.absorbed = absorbed

    @property
    def gauged(self) -> bool:
        """Whether there is a potential ψ."""
        return self.dynamics.has_potential

    @property
    def killed(self) -> bool:
        """Whether J, η and c can differ from zero."""
        return self.gauged or self.absorbed is not None

    @property
    def _yau(self) -> YauType:
        assert isinstance(self.dynamics, YauType)
        return self.dynamics

    def gauge(self, points: Array, t: Array, u: Any) -> Array:
        """ψ at points of shape (n, N)."""
        if not self.gauged:
            return jnp.zeros(points.shape[1])
        return over_points(lambda x: self._yau.potential_at(x, t, u), points)

    def rate_terms(self, x: Array, t: Array, u: Any) -> Array:
        """The terms whose sum is V. Their sizes say how much rounding the sum holds."""
        terms = []
        if self.gauged:
            psi = self._yau.potential_at
            F, l, G = self._yau.affine_at(self.n, t, u)
            slope, along = jax.linearize(lambda x: jax.grad(psi)(x, t, u), x)
            terms += [
                0.5 * diagonal(jax.vmap(along)(G)).sum(),
                0.5 * mm(slope, G, slope),
                mm(mm(F, x) + l, slope),
            ]
            if not is_constant(self._yau.potential):
                terms.append(jax.jacfwd(psi, 1)(x, jnp.asarray(t, float), u))
        if self.absorbed is not None:
            terms.append(self.absorbed.energy(self.absorbed.signal_at(x, t, u), t, u))
        return jnp.stack(terms)

    @jax.jit  # so that the kernels and the audit share one trace
    def coefficients(self, t: Array, u: Any) -> Coefficients:
        """F, l and G, with the Taylor coefficients of V where anything is killed."""
        F, l, G = self._yau.affine_at(self.n, t, u)
        if not self.killed:
            return Coefficients(F, l, G)
        # Just off the origin, where stable forms such as max(x, 0) + ... have a tie.
        x = 0.01 * safe_sqrt(lax.stop_gradient(diagonal(G))) * np.linspace(1, 0.6, self.n)

        def first_order(x: Array) -> tuple[Array, tuple[Array, Array]]:
            slopes, terms = tangent(lambda x: self.rate_terms(x, t, u), x)
            return slopes, (slopes, terms)

        curvatures, (slopes, terms) = jax.jacfwd(first_order, has_aux=True)(x)
        reach = jnp.sqrt(diagonal(lax.stop_gradient(jnp.abs(curvatures).sum(0))))
        size = jnp.sqrt(lax.stop_gradient(jnp.abs(terms).sum()))
        W = symmetrize(_cancel(curvatures, reach[:, None] * reach[None, :]))
        slope = _cancel(slopes, reach * size)
        w0 = terms.sum() - mm(slope, x) + 0.5 * mm(x, W, x)
        return Coefficients(F, l, G, once(W), once(slope - mm(W, x)), once(w0))

    def kernel(self, start: Array, gap: Array, u: Any) -> tuple[Kernel, Array]:
        """The kernel from `start` over `gap`, and a status. It is the identity for a gap of 0."""
        fine = jnp.zeros((), jnp.int32)
        if isinstance(self.dynamics, Discrete):
            step, t, origin = self.dynamics, start + gap, jnp.zeros(self.n)
            A, b = tangent(lambda x: step.mean_at(x, t, u), origin)
            moved = gaussian(A, b, step.cov_at(origin, t, u))
            return select(gap > 0, moved, kernels.identity(self.n)), fine
        if is_constant(self):
            return kernels.solve(self.coefficients(start, u), gap), fine
        kernel, converged = kernels.solve_varying(lambda t: self.coefficients(t, u), start, gap)
        return kernel, flag(~converged & (gap > 0), Status.LONG_STEP)

    def breaks_class(self, points: Array, t: Array, u: Any) -> Array:
        """Whether V differs from its quadratic at any of the points, of shape (n, N)."""
        if not self.killed:
            return jnp.array(False)
        _, _, G, W, w, w0 = self.coefficients(t, u)
        assert W is not None and w0 is not None
        terms = over_points(lambda x: self.rate_terms(x, t, u), points)
        fit = jnp.stack([0.5 * (points * mm(W, points)).sum(0), mm(w, points), w0 + 0 * points[0]])
        psi = jnp.abs(self.gauge(points, t, u))
        tolerance = by_precision(1e-3, 1e-6) + 30 * eps() * psi
        size = jnp.abs(terms).sum(0) + jnp.abs(fit).sum(0)
        # Where every term vanishes only rounding is left, so it is measured against the whole.
        floor = 1e-3 * (jnp.abs(w0) + jnp.sqrt(jnp.abs(G * W).sum()))
        excess = terms.sum(0) - fit.sum(0)
        wrong = jnp.abs(excess) > tolerance * (size + floor)
        if self.gauged:
            # Where cosh² x overflows, the second derivative of log cosh x is finite and wrong.
            differenced = over_points(lambda x: self._curvature_term(x, t, u), points)
            wrong &= jnp.abs(excess - terms[0] + differenced) > tolerance * (size + floor)
        return wrong.any() | ~jnp.isfinite(w0)

    def _curvature_term(self, x: Array, t: Array, u: Any) -> Array:
        """½ tr(G ∇²ψ), by central differences of the gradient."""
        root = cholesky(self._yau.affine_at(self.n, t, u)[2])
        steps = DIFFERENCE * jnp.concatenate([root, -root], 1)
        slopes = over_points(
            lambda x: jax.grad(self._yau.potential_at)(x, t, u), x[:, None] + steps
        )
        return (steps * slopes).sum() / (4 * DIFFERENCE**2)

    def probes(self, t: Array, u: Any, which: Array | slice = slice(None)) -> Array:
        """Points around the origin, over five decades of the diffusion's scale."""
        scale = safe_sqrt(diagonal(self._yau.affine_at(self.n, t, u)[2]))
        directions = np.random.default_rng(0).normal(size=(self.n, PROBES))
        points = jnp.asarray(directions * np.logspace(-2.5, 2.5, PROBES), float)
        return jnp.where(scale > 0, scale, 1)[:, None] * points[:, which]


def _cancel(terms: Array, size: Array) -> Array:
    """The sum of the terms, with a value of exactly zero where it is only their rounding.

    A curvature of 1e-7 left over from log cosh would be a large killing rate at x = 500.
    """
    total = terms.sum(0)
    rounding = 16 * eps() * (jnp.abs(terms).sum(0) + size)
    return total - lax.stop_gradient(jnp.where(jnp.abs(total) < rounding, total, 0))


@jit()
@full_precision
def breaks_class_anywhere(flow: Flow, t: Array, u: Any) -> Array:
    """Whether V is not quadratic at the probes."""
    return flow.breaks_class(flow.probes(t, u), t, u) if flow.killed else jnp.array(False)


def check_class(flow: Flow, t: Any, u: Any) -> None:
    """Raise if the values are concrete and the exact kernel does not apply."""
    if flow.absorbed is not None and not isinstance(flow.dynamics, YauType):
        raise ValueError(
            "`scheme='yau-yau'` needs Affine, Benes or Yau dynamics. Use scheme='split'."
        )
    exact = flow.killed and flow.dynamics.has_kernel
    broken = evaluate_now(breaks_class_anywhere, recorded(flow, flow.n, u), t, u) if exact else None
    if not broken:
        return
    if flow.absorbed is not None:
        raise ValueError(
            "`scheme='yau-yau'` needs ½ hᵀS⁻¹h plus the Beneš rate of the `potential` to be "
            "quadratic in x, and with this `h` it is not. Use scheme='split'."
        )
    raise ValueError(
        "`potential` is not of Beneš type: ½ tr(G ∇²ψ) + ½ ∇ψᵀG ∇ψ + (F x + l)·∇ψ + ∂ψ/∂t is not "
        "quadratic in x. Use Yau(potential, diffusion, substeps=k), or SDE."
    )

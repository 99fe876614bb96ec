"""p̂⁺(k) = p̂(Mᵀk) · exp(−i k·shift − ½ kᵀcov k): any M, and noise that is singular or narrow.

M = U L is split between the two transforms, which meet in the coordinates w = U⁻¹v. Errors are
absolute, a few units of rounding of the peak.
"""

import itertools
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import evaluate_now, when
from jaxfilter.core.linalg import (
    by_precision,
    cholesky,
    diagonal,
    eps,
    inverse_lower,
    mm,
    safe_divide,
    safe_sqrt,
)
from jaxfilter.methods.grids.operators import transform
from jaxfilter.methods.grids.operators.base import LatticeKernel, Operator
from jaxfilter.methods.grids.operators.lattice import Shape, half_widths


class Layout(NamedTuple):
    """The static choices: orders of the target's axes to pivot among, and modes on each axis."""

    orders: tuple[Shape, ...]
    modes: Shape


class Split(NamedTuple):
    """w = L u + shift + N(0, cov) = T v, with periods in w long enough to avoid aliasing."""

    L: Array
    T: Array
    shift: Array
    cov: Array
    periods: Array
    modes: Array  # how many it takes to cover the frequencies that are not negligible


def _split(kernel: LatticeKernel, shape: Shape, order: Shape) -> Split:
    n, rows = len(shape), np.array(order)
    L, T = kernel.M[rows], jnp.eye(n)
    for a in range(n - 1, 0, -1):
        multiples = safe_divide(L[:, a], L[a, a]) * (np.arange(n) < a)
        L, T = L - multiples[:, None] * L[a][None], T - multiples[:, None] * T[a][None]
    shift, cov = mm(T, kernel.shift[rows]), mm(T, kernel.cov[rows][:, rows], T.T)
    half = jnp.asarray(half_widths(shape), float)
    depth = by_precision(5.8, 8.0)  # standard deviations at which a Gaussian is lost in rounding
    extent = mm(jnp.abs(T), half[rows]) + mm(jnp.abs(L), half) + jnp.abs(shift)
    periods = extent + depth * safe_sqrt(diagonal(cov)) + 1
    # Past the target's Nyquist frequency, or where the noise has damped it, nothing is needed.
    target_band = np.pi * jnp.abs(inverse_lower(T.T)).sum(1)
    damped = inverse_lower(cholesky(cov + 1e-3 * jnp.eye(n)))
    band = jnp.minimum(target_band, depth * jnp.sqrt((damped**2).sum(0)))
    failed = jnp.abs(jnp.triu(L, 1)).max() > 1e-4
    modes = jnp.where(failed, jnp.inf, periods * band / np.pi)
    return Split(jnp.tril(L), T, shift, cov, *lax.stop_gradient((periods, modes)))


def _modes_needed(kernels: LatticeKernel, shape: Shape, orders: tuple[Shape, ...]) -> Array:
    return jnp.stack([jax.vmap(lambda m, o=o: _split(m, shape, o).modes)(kernels) for o in orders])


_modes_needed_compiled = jax.jit(_modes_needed, static_argnums=(1, 2))


def choose_layout(shape: Shape, kernels: LatticeKernel | None) -> Layout:
    """A layout that serves a stack of concrete kernels, or a generous one if they are unknown."""
    n = len(shape)
    plain = tuple(range(n))
    orders: tuple[Shape, ...]
    if kernels is None:
        orders = (plain, plain[::-1]) if n == 2 else (plain,)
        growth = {1: 1.5, 2: 2.0}.get(n, 1.4)
        return Layout(orders, tuple(_even(growth * size + 8) for size in shape))
    orders = (plain,)
    needed = _evaluate(kernels, shape, orders)
    if needed[0].max(0).prod() > 2**n * math.prod(shape):
        orders = tuple(itertools.permutations(plain)) if n < 4 else _swaps(n)
        needed = _evaluate(kernels, shape, orders)
    best = needed.prod(2).argmin(0)
    modes = np.minimum(needed[best, np.arange(len(best))].max(0), 4 * max(shape))
    return Layout(tuple(orders[i] for i in np.unique(best)), tuple(map(_even, modes)))


def _swaps(n: int) -> tuple[Shape, ...]:
    """The orders that are their own inverse, which is what rotations in planes call for."""
    orders = itertools.permutations(range(n))
    return tuple(order for order in orders if all(order[order[a]] == a for a in range(n)))


def _evaluate(kernels: LatticeKernel, shape: Shape, orders: tuple[Shape, ...]) -> np.ndarray:
    needed: Any = evaluate_now(lambda m: _modes_needed_compiled(m, shape, orders), kernels)
    return np.nan_to_num(needed.astype(float), nan=1e9, posinf=1e9)


def _even(count: float) -> int:
    return 2 * max(math.ceil(count / 2), 2)


class Fourier(Operator):
    """The split of a kernel for each order of a layout, and which of them is best."""

    _static = ("shape", "layout")

    def __init__(self, kernel: LatticeKernel, shape: Shape, layout: Layout) -> None:
        self.shape, self.layout = shape, layout
        self.splits = [_split(kernel, shape, order) for order in layout.orders]
        wanted = jnp.stack([split.modes / np.array(layout.modes) for split in self.splits]).max(1)
        self.best = jnp.argmin(jnp.nan_to_num(wanted, nan=jnp.inf))
        factors = None
        if kernel.source is not None and kernel.target is not None:
            middle = lax.stop_gradient(kernel.target.max() + kernel.target.min()) / 2
            factors = jnp.exp(kernel.source + middle), jnp.exp(kernel.target - middle)
        self.factors = factors

    def _convolve(self, which: int, values: Array) -> Array:
        split, order = self.splits[which], self.layout.orders[which]
        k = transform.frequencies(self.layout.modes, split.periods)
        noise = jnp.exp(-0.5 * transform.quadratic_form(split.cov, k)) / split.periods.prod()
        spectrum = transform.forward(values, split.L, k) * noise
        spectrum *= transform.cis(-transform.combination(split.shift, k))
        moved = transform.inverse(spectrum, split.T, k, tuple(self.shape[a] for a in order), False)
        return moved.transpose(np.argsort(order))

    def apply(self, masses: Array) -> tuple[Array, Array]:
        values = masses.reshape(self.shape)
        values = values if self.factors is None else values * self.factors[0]
        if len(self.splits) == 1:
            moved = self._convolve(0, values)
        else:
            moved = jnp.zeros(self.shape)
            for i in range(len(self.splits)):
                moved = when(self.best == i, partial(self._convolve, i, values), moved)
        fixed = lax.stop_gradient(moved)
        # Phases of up to π·size radians are rounded, so the noise grows with the lattice.
        rounding = eps() * (4 + math.sqrt(max(self.shape))) * fixed.max()
        floor = 0.25 * jnp.maximum(rounding, -fixed.min())  # a typical error, from two bounds
        # Rounding noise is set to zero, or it would grow under every likelihood that favours it.
        moved = jnp.where(jnp.abs(fixed) > rounding, moved, 0)
        if self.factors is None:
            return moved.reshape(-1), floor
        after = self.factors[1]
        moved *= after
        # The factor magnifies the floor, but far from the mass the truth is well below it too.
        level = floor * jnp.minimum(after, 100 * moved.max() / fixed.max())
        return moved.reshape(-1), lax.stop_gradient(level).reshape(-1)

"""A posterior as users see it, whichever method carried it."""

import abc
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import full_precision
from jaxfilter.core.pytree import Pytree, is_traced, take
from jaxfilter.core.xla import jit
from jaxfilter.gaussian.space import Space
from jaxfilter.posteriors.gaussians import WeightedGaussians, of_points


def as_levels(q: Any) -> Array:
    """The probabilities at which quantiles are wanted."""
    if not is_traced(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
        raise ValueError(f"`q` must lie between 0 and 1, got {q}.")
    return jnp.asarray(q, float)


class Posterior(Pytree, abc.ABC):
    """A distribution of the state, or a stack of them along leading axes.

    `result.posteriors` is a stack over time: `posteriors[k]` picks a step. Every method also works
    on a stack, and then keeps its leading axes.

    Attributes:
        angles: The components that wrap at 2π. Their points, draws and modes lie in (−π, π].
    """

    angles: tuple[int, ...] = ()
    _wide: ClassVar[bool] = False  # whether one of `_gaussians` may be as wide as the whole

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes: () for one posterior, (T,) for a record."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The dimension n of the state."""

    @property
    def _space(self) -> Space:
        return Space(self.angles)

    @abc.abstractmethod
    def _rule(self) -> tuple[Array, Array]:
        """The quadrature rule of one posterior: points (N, n) and weights (N,)."""

    @abc.abstractmethod
    def _log_prob(self, x: Array) -> Array:
        """The log density of one posterior at x of shape (M, n)."""

    @abc.abstractmethod
    def _marginal(self, axes: tuple[int, ...]) -> "Posterior":
        """The marginal of one posterior."""

    @abc.abstractmethod
    def _quantile(self, q: Array) -> Array:
        """The quantiles q, of shape (M,), of one posterior in one dimension."""

    @abc.abstractmethod
    def _mode(self) -> Array:
        """The highest point of one posterior."""

    @abc.abstractmethod
    def _sample(self, key: Array, count: int) -> Array:
        """Draws of shape (count, n) from one posterior."""

    def _gaussians(self) -> WeightedGaussians:
        """One posterior as weighted Gaussians."""
        return of_points(*self._rule())

    def _each(self, function: Callable[..., Any], *args: Any) -> Any:
        """Apply a function of one posterior, a step at a time so that memory stays small."""
        if not self.batch_shape:
            return full_precision(function)(self, *args)
        return lax.map(lambda one: one[0]._each(function, *one[1:]), (self, *args))

    @property
    def points(self) -> Array:
        """The points of a quadrature rule for the distribution, of shape (N, n)."""
        return _part_of_rule(self, 0)

    @property
    def weights(self) -> Array:
        """The probability of each point, of shape (N,). They sum to one."""
        return _part_of_rule(self, 1)

    def log_prob(self, x: Any) -> Array:
        """The log density at x of shape (..., n). In one dimension the last axis is optional.

        The leading axes of x broadcast against `batch_shape`. So on a stack of T posteriors, states
        of shape (T, n) give each step's density at its own state, and M states of shape (M, 1, n)
        give every step's density at each, of shape (M, T).
        """
        x = jnp.asarray(x, float)
        if self.dim == 1 and x.shape[-1:] != (1,):
            x = x[..., None]
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"`x` has shape {x.shape}. Make its last axis {self.dim} long.")
        try:
            shape = np.broadcast_shapes(x.shape[:-1], self.batch_shape)
        except ValueError:
            raise ValueError(
                f"`x` holds {x.shape[:-1]} states, which do not broadcast against "
                f"{self.batch_shape} posteriors. For every posterior at each of M states, give "
                f"shape (M, {'1, ' * len(self.batch_shape)}{self.dim})."
            ) from None
        return _log_prob(self, x, shape)

    def expect(self, function: Callable[[Array], Any]) -> Any:
        """The expectation of a function of x, which may return any pytree of arrays."""

        def average(one: Posterior) -> Any:
            points, weights = _rule(one)

            def weigh(values: Array) -> Array:
                column = weights.reshape((-1,) + (1,) * (values.ndim - 1))
                # The function need not be finite where there is no mass.
                return (column * jnp.where(column != 0, values, 0)).sum(0)

            return jax.tree.map(weigh, jax.vmap(function)(points))

        return self._each(average)

    def marginal(self, axis: int | Sequence[int] = 0) -> "Posterior":
        """The posterior of one component of the state, or of several."""
        axes = [int(a) for a in np.atleast_1d(axis)]
        inside = all(-self.dim <= a < self.dim for a in axes)
        if not axes or not inside or len({a % self.dim for a in axes}) < len(axes):
            raise ValueError(f"`axis` must name distinct components below {self.dim}, got {axis}.")
        return _marginal(self, tuple(a % self.dim for a in axes))

    def quantile(self, q: Any) -> Array:
        """The quantiles of each component, of shape q.shape + (n,).

        Those of an angle lie within π of its circular mean, so they stay in order across ±π.
        """
        return _quantile(self, as_levels(q))

    def mode(self) -> Array:
        """The state of highest density, of shape (n,)."""
        return _mode(self)

    def sample(self, key: Array, count: int | Sequence[int] = ()) -> Array:
        """Independent draws, of shape (count, n), or one of shape (n,) with no count."""
        return _sample(self, key, tuple(int(size) for size in np.atleast_1d(count)))

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("This is one posterior, not a stack of them.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        size = len(self)
        if isinstance(index, int | np.integer) and not -size <= index < size:
            raise IndexError(f"Step {index} is out of range for {size} posteriors.")
        return take(self, index)

    def __iter__(self) -> Iterator[Self]:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        stack = f", stack={self.batch_shape}" if self.batch_shape else ""
        return f"Posterior(dim={self.dim}{stack})"


# Each query is one program. Without `jit`, it would compile about a hundred operations one by one.


@jit()
def _rule(posterior: Posterior) -> tuple[Array, Array]:
    return posterior._rule()


@jit("part")
def _part_of_rule(posterior: Posterior, part: int) -> Array:
    return posterior._each(lambda one: one._rule()[part])


@jit("shape")
def _log_prob(posterior: Posterior, x: Array, shape: tuple[int, ...]) -> Array:
    stack, n = posterior.batch_shape, posterior.dim
    # The axes along which the posterior changes go first, and each posterior takes all the rest.
    own = [a for a, size in enumerate(stack, len(shape) - len(stack)) if size != 1]
    x = jnp.moveaxis(jnp.broadcast_to(x, (*shape, n)), own, range(len(own)))
    rows = x.reshape(*stack, math.prod(x.shape[len(own) : -1]), n)
    found = posterior._each(lambda one, rows: one._log_prob(rows), rows)
    return jnp.moveaxis(found.reshape(x.shape[:-1]), range(len(own)), own)


@jit("axes")
def _marginal(posterior: Posterior, axes: tuple[int, ...]) -> Posterior:
    return posterior._each(lambda one: one._marginal(axes))


@jit()
def _quantile(posterior: Posterior, levels: Array) -> Array:
    def find(one: Posterior) -> Array:
        each = [one._marginal((a,))._quantile(levels.reshape(-1)) for a in range(one.dim)]
        return jnp.stack(each, -1).reshape(*levels.shape, one.dim)

    return posterior._each(find)


@jit()
def _mode(posterior: Posterior) -> Array:
    return posterior._each(lambda one: one._mode())


@jit("shape")
def _sample(posterior: Posterior, key: Array, shape: tuple[int, ...]) -> Array:
    def draw(one: Posterior, index: Array) -> Array:
        flat = one._sample(jax.random.fold_in(key, index), math.prod(shape))
        return flat.reshape(*shape, one.dim)

    stack = posterior.batch_shape
    return posterior._each(draw, jnp.arange(math.prod(stack)).reshape(stack))

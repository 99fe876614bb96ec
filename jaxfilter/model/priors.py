"""The distribution of the state at t0."""

import abc
import warnings
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxfilter.core.linalg import (
    cholesky,
    is_covariance,
    mm,
    normal_log_prob,
    safe_log,
)
from jaxfilter.core.pytree import Pytree, is_traced, namespace
from jaxfilter.core.quadrature import midpoint_rule, normal_rule, per_axis, pick
from jaxfilter.gaussian.mixtures import mixture_moments
from jaxfilter.model import arguments
from jaxfilter.model.functions import Function, over_points
from jaxfilter.model.layout import FLAT, Layout, is_named
from jaxfilter.model.wide import draw_around

DENSITY_POINTS = 2**16  # what normalises and samples a Density


class Prior(Pytree, abc.ABC):
    """What every prior offers. Points have shape (n, N), whatever the `layout` of the state."""

    layout: Layout = FLAT

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The dimension n of the state."""

    @abc.abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """The mean (n,) and the covariance (n, n)."""

    @abc.abstractmethod
    def log_density(self, points: Array) -> Array:
        """The normalised log density at points, where the prior has a density."""

    @abc.abstractmethod
    def cloud(self, budget: int) -> tuple[Array, Array]:
        """About `budget` points and their log weights: a quadrature rule for the prior."""

    @abc.abstractmethod
    def draw(self, key: Array) -> Array:
        """One sample, of shape (n,)."""

    @abc.abstractmethod
    def is_valid(self) -> Array:
        """Whether values that were traced, and so not checked, are valid."""

    def is_known_valid(self) -> bool:
        """Whether concrete constants show that `is_valid` holds, so that it is not traced."""
        return False


# The keys of each prior's dict as they were typed, where that is not JAX's order. As a field they
# would make equal models differ in structure.
_typed: WeakKeyDictionary[Prior, list[str]] = WeakKeyDictionary()


def _read_state(prior: Prior, value: Any, name: str, leading: int = 0) -> Any:
    """The numbers of a state or of a stack of them, whose parts set the prior's layout."""
    if not is_named(value):
        return arguments.numbers(value, name)
    tree = arguments.each_part(arguments.numbers, value, name)
    prior.layout = Layout.of(tree, leading)
    if not prior.layout.size:
        raise ValueError(f"`{name}` has no components. Give it a part.")
    if type(value) is dict and list(value) != sorted(value):
        _typed[prior] = list(map(str, value))
    return arguments.numbers(prior.layout.flatten(tree, name, leading), name)


def warn_of_order(prior: Prior, value: Any, name: str, stacklevel: int = 3) -> None:
    """Warn if an array spans the whole state, whose parts were typed in another order."""
    if prior in _typed and not (callable(value) or is_named(value)) and np.ndim(value):
        warnings.warn(
            f"`{name}` is read in the order {', '.join(sorted(_typed[prior]))}, as JAX sorts the "
            f"keys of a dict, but the prior has them as {', '.join(_typed[prior])}. Type them in "
            "sorted order, or use a NamedTuple.",
            stacklevel=stacklevel,
        )


class Components(Prior):
    """A prior that is a sum of K Gaussians."""

    _atomic: bool

    @property
    def atomic(self) -> bool:
        """Whether every covariance is known to be zero, so that the means are samples."""
        return self._atomic

    @abc.abstractmethod
    def components(self) -> tuple[Array, Array, Array]:
        """Log weights (K,), means (K, n), and covariances (K, n, n) or one for all, (1, n, n)."""

    def moments(self) -> tuple[Array, Array]:
        log_weights, means, covs = self.components()
        return self.layout.space.moments(jnp.exp(log_weights), means.T, jnp.moveaxis(covs, 0, -1))

    def log_density(self, points: Array) -> Array:
        log_weights, means, covs = self.components()
        roots = jnp.broadcast_to(jax.vmap(cholesky)(covs), (len(means), *covs.shape[1:]))

        def term(part: tuple[Array, Array, Array]) -> Array:
            return jnp.maximum(part[0], -1e30) + normal_log_prob(points - part[1][:, None], part[2])

        parts = (log_weights, means, roots)
        if len(means) * points.shape[1] <= 2**22:
            return logsumexp(jax.vmap(term)(parts), axis=0)
        empty = jnp.full(points.shape[1], -1e30)
        return jax.lax.scan(lambda s, part: (jnp.logaddexp(s, term(part)), None), empty, parts)[0]

    def cloud(self, budget: int) -> tuple[Array, Array]:
        log_weights, means, covs = self.components()
        if self.atomic:
            return means.T, log_weights
        nodes, log_rule = normal_rule(max(per_axis(budget // len(means), self.dim), 3), self.dim)
        points = means[:, :, None] + jax.vmap(lambda cov: mm(cholesky(cov), nodes))(covs)
        log_weights = log_weights[:, None] + log_rule[None, :]
        return jnp.moveaxis(points, 1, 0).reshape(self.dim, -1), log_weights.reshape(-1)

    def draw(self, key: Array) -> Array:
        log_weights, means, covs = self.components()
        which, noise = jax.random.split(key)
        k = pick(which, log_weights)
        if self.layout.points:
            return draw_around(noise, means[k], covs, k if len(covs) > 1 else 0, self.layout.space)
        # Factored before the choice, so that a batch of draws shares the work.
        root = jax.vmap(cholesky)(covs)[k if len(covs) > 1 else 0]
        return means[k] + mm(root, jax.random.normal(noise, (self.dim,)))

    def is_valid(self) -> Array:
        log_weights, means, covs = self.components()
        finite = jnp.isfinite(means).all() & jnp.isfinite(logsumexp(log_weights))
        return finite & jax.vmap(is_covariance)(covs).all()


class Gaussian(Components):
    """A normal prior.

    Args:
        mean: A scalar or shape (n,), which sets the dimension of the state. For a named state, a
            dict or another pytree of arrays and rotations.
        cov: A scalar, a diagonal or an (n, n) matrix, or a pytree like `mean` with one of those
            for each part. It may be singular, or zero for a start that is known exactly. A
            rotation is uniform about each axis whose deviation is π or more.
    """

    _static = ("_atomic",)

    def __init__(self, mean: Any, cov: Any) -> None:
        stated, mean = mean, _read_state(self, mean, "mean")
        if mean.ndim > 1 or mean.size == 0:
            raise ValueError(
                f"`mean` has shape {mean.shape}. Make it a scalar or a vector; batch with jax.vmap."
            )
        warn_of_order(self, cov, "cov")
        if self.layout:
            cov = self.layout.covariance(arguments.covariance(cov, "cov"), "cov")
            stated = arguments.each_part(arguments.numbers, stated, "mean")
        elif isinstance(cov, dict):
            raise TypeError("`cov` has named parts, but `mean` has none. Give it the same names.")
        cov = arguments.covariance(arguments.numbers(cov, "cov"), "cov")
        self.mean = stated if self.layout else mean.reshape(-1)
        self.cov = arguments.as_covariance(cov, mean.size, "cov")
        self._atomic = not is_traced(cov) and not cov.any()

    @property
    def dim(self) -> int:
        return self.layout.size or self.mean.shape[-1]

    def components(self) -> tuple[Array, Array, Array]:
        mean, cov = self.moments()
        return jnp.zeros(1), mean[None], cov[None]

    def moments(self) -> tuple[Array, Array]:
        mean = self.layout.flatten(self.mean, "mean")
        return jnp.asarray(mean, float), jnp.asarray(self.cov, float)

    def is_known_valid(self) -> bool:
        return arguments.are_valid_constants(self.cov, *jax.tree.leaves(self.mean))


class Mixture(Components):
    """A weighted sum of K Gaussians, or a set of samples.

    Args:
        weights: Shape (K,), not negative, normalised for you. A scalar means equal weights.
        means: Shape (K, n), or (K,) for a scalar state. For a named state, a list of K states, or
            one pytree whose parts have a leading axis of length K.
        covs: One covariance for all (a scalar, a diagonal or a matrix), or one for each along a
            leading axis of length K. Zero makes the means samples. For a named state it may be
            one pytree as in `Gaussian`, or a list of K of them.
    """

    _static = ("_atomic",)

    def __init__(self, weights: Any, means: Any, covs: Any) -> None:
        if type(means) in (list, tuple) and not any(map(is_named, means)):
            means = list(means)
        elif type(means) is list:
            states = [arguments.each_part(arguments.numbers, mean, "means") for mean in means]
            layout = Layout.of(states[0])
            rows = [layout.flatten(state, "means", 0) for state in states]
            means = layout.unflatten(namespace(*rows).stack(rows))
        means = _read_state(self, means, "means", 1)
        if means.ndim not in (1, 2) or means.size == 0:
            raise ValueError(f"`means` has shape {means.shape}. Make it (K, n), or (K,) for n = 1.")
        means = means.reshape(len(means), -1)
        weights = arguments.numbers(weights, "weights")
        if weights.shape not in ((), (len(means),)):
            raise ValueError(
                f"`weights` has shape {weights.shape}. Make it ({len(means)},), like `means`."
            )
        if not is_traced(weights) and (weights.min() < 0 or weights.max() == 0):
            raise ValueError("`weights` must not be negative, and at least one must be positive.")
        weights = weights * np.ones(len(means))
        self.weights = weights / weights.sum()
        self.means = means
        if self.layout and is_named(covs):
            covs = self._stacked(covs if type(covs) is list else [covs])
        self.covs = arguments.symmetrised(
            _component_covariances(arguments.numbers(covs, "covs"), *means.shape)
        )
        arguments.check_covariance(self.covs, "covs")
        self._atomic = not is_traced(self.covs) and not self.covs.any()

    def _stacked(self, trees: list[Any]) -> Any:
        flat = (self.layout.covariance(arguments.covariance(c, "covs"), "covs") for c in trees)
        matrices = [arguments.as_covariance(cov, self.dim, "covs") for cov in flat]
        return namespace(*matrices).stack(matrices)

    @property
    def dim(self) -> int:
        return self.means.shape[-1]

    def components(self) -> tuple[Array, Array, Array]:
        weights = jnp.asarray(self.weights, float)
        log_weights = jnp.where(weights < 0, jnp.nan, safe_log(weights / weights.sum()))
        return log_weights, jnp.asarray(self.means, float), jnp.asarray(self.covs, float)


def _component_covariances(covs: Any, size: int, n: int) -> Any:
    shared = covs.shape in ((), (n,), (n, n))
    separate = covs.shape in ((size,), (size, n), (size, n, n), (1, n, n))
    same_either_way = n == 1 or (covs.ndim == 1 and not is_traced(covs) and np.ptp(covs) == 0)
    if shared and separate and not same_either_way:
        raise ValueError(
            f"`covs` of shape {covs.shape} could be one covariance or one for each component. "
            f"Give shape ({size}, {n}, {n}), or (1, {n}, {n}) for one that is shared."
        )
    if shared:
        return arguments.as_covariance(covs, n, "covs")[None]
    if not separate:
        raise ValueError(
            f"`covs` has shape {covs.shape}. Make it a scalar, ({n}, {n}) or ({size}, {n}, {n})."
        )
    return covs if covs.ndim == 3 else covs.reshape(size, -1, 1) * np.eye(n)[None]


class Density(Prior):
    """Any density on a box, normalised for you by quadrature.

    Args:
        log_prob: The log density of x, up to a constant. It may be −inf.
        lower: The lower corner of the box, outside which the density is zero. With `upper`, it
            sets the dimension of the state, or its named parts.
        upper: The upper corner.
    """

    def __init__(self, log_prob: Callable[..., Any], lower: Any, upper: Any) -> None:
        lower = _read_state(self, lower, "lower")
        if self.layout.points:
            raise TypeError(
                "`lower` holds a Rotation or another Manifold, which no box covers. Use a "
                "Gaussian, or a Mixture of samples."
            )
        self.log_prob = Function(log_prob, "log_prob", ("x",)).of_named(self.layout, "")
        self.lower, self.upper = arguments.box(lower, self.layout.flatten(upper, "upper", 0))

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    def unnormalised(self, points: Array) -> Array:
        """The user's log density, at the points of the box that are nearest to `points`."""
        lower, upper = (jnp.asarray(end, float)[:, None] for end in (self.lower, self.upper))
        inside = jnp.clip(points, lower, upper)
        return over_points(lambda x: arguments.as_scalar(self.log_prob(x), "log_prob"), inside)

    def log_cell_density(self, points: Array, cell: Array) -> Array:
        """`unnormalised`, times the share of a cell around each point that lies in the box.

        Counting a cut cell in part keeps the jump at the edge of the box to second order.
        """
        half = cell[:, None] / 2
        overlap = jnp.minimum(points + half, self.upper[:, None])
        overlap -= jnp.maximum(points - half, self.lower[:, None])
        share = jnp.maximum(overlap / (2 * half), 0).prod(0)
        return jnp.where(share > 1e-4, self.unnormalised(points) + safe_log(share), -jnp.inf)

    def _rule(self, budget: int) -> tuple[Array, Array, Array]:
        size = per_axis(budget, self.dim)
        width = jnp.asarray(self.upper - self.lower, float)
        points = self.lower[:, None] + width[:, None] * midpoint_rule(size, self.dim)
        return points, self.unnormalised(points), width / size

    def log_normaliser(self) -> Array:
        """The log of the integral of the user's density over the box."""
        _, values, cell = self._rule(DENSITY_POINTS)
        return logsumexp(values) + jnp.log(cell).sum()

    def moments(self) -> tuple[Array, Array]:
        points, log_weights = self.cloud(DENSITY_POINTS)
        return mixture_moments(jnp.exp(log_weights), points)

    def log_density(self, points: Array) -> Array:
        inside = ((points >= self.lower[:, None]) & (points <= self.upper[:, None])).all(0)
        return jnp.where(inside, self.unnormalised(points) - self.log_normaliser(), -jnp.inf)

    def cloud(self, budget: int) -> tuple[Array, Array]:
        points, values, _ = self._rule(budget)
        return points, values - logsumexp(values)

    def draw(self, key: Array) -> Array:
        points, values, cell = self._rule(DENSITY_POINTS)
        which, within = jax.random.split(key)
        return points[:, pick(which, values)] + cell * (
            jax.random.uniform(within, (self.dim,)) - 0.5
        )

    def is_valid(self) -> Array:
        return jnp.isfinite(self.log_normaliser())

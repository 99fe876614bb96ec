"""A sum of Gaussians as a posterior."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtr

from jaxfilter.core.linalg import (
    by_precision,
    cholesky,
    log_diagonal,
    mm,
    safe_divide,
    safe_sqrt,
)
from jaxfilter.core.quadrature import normal_rule, per_axis, pick
from jaxfilter.posteriors.base import Posterior
from jaxfilter.posteriors.gaussians import WeightedGaussians
from jaxfilter.posteriors.normal import log_gaussians

RULE_POINTS = 2**14
MOST_POINTS = 2**21
EMPTY = -1e29  # a log weight below this marks a component that is padding
STARTS = 32  # of the tallest components, and as many by weight, in the search for the mode


def standard_rule(budget: int, n: int) -> tuple[Array, Array]:
    """Nodes (n, N) and log weights for N(0, I), exact up to the third moments at least."""
    size = min(per_axis(budget, n), 1024)
    if size >= 5 or n == 1:
        return normal_rule(max(size, 4), n)
    # No product rule is affordable: fixed draws, mirrored and then whitened.
    half = np.random.default_rng(0).normal(size=(n, max(min(budget, 4096) // 2, n)))
    left, _, right = np.linalg.svd(half, full_matrices=False)
    half = left @ right * np.sqrt(half.shape[1])
    nodes = jnp.asarray(np.concatenate([half, -half], 1), float)
    return nodes, jnp.full(nodes.shape[1], -np.log(nodes.shape[1]), float)


def in_batches(function: Callable[[Array], Array], rows: Array, most: int) -> Array:
    """Map over rows in equal batches of at most `most`, which compile once."""
    count = -(-len(rows) // most)
    if count <= 1:
        return jax.vmap(function)(rows)
    padded = jnp.pad(rows, ((0, -len(rows) % count), (0, 0)), "edge")
    batches = padded.reshape(count, -1, rows.shape[1])
    return lax.map(jax.vmap(function), batches).ravel()[: len(rows)]


def climb(log_prob: Callable[[Array], Array], starts: Array, covs: Array) -> Array:
    """The mode by gradient ascent from the best few starts (M, n), preconditioned by their covs."""
    best = jnp.argsort(-log_prob(starts))[:4]
    lengths = jnp.array([1.0, 0.0, 0.1, 0.4, 2.0, 5.0, 20.0, 100.0])

    def ascend(x: Array, cov: Array) -> Array:
        def improve(_: Array, x: Array) -> Array:
            slope = jnp.nan_to_num(jax.grad(lambda x: log_prob(x[None])[0])(x))
            trials = x[None] + lengths[:, None] * mm(cov, slope)[None]
            return trials[jnp.nanargmax(log_prob(trials))]

        return lax.fori_loop(0, 24, improve, x)

    peaks = jax.vmap(ascend)(starts[best], covs[best])
    return peaks[jnp.argmax(log_prob(peaks))]


def invert(tail: Callable[[Array, Array], Array], ends: Array, q: Array) -> Array:
    """The quantiles q between two ends. `tail(x, 1)` is the mass below x, `tail(x, -1)` above."""

    def find(level: Array) -> Array:
        # The nearer tail is used, so that a small probability is not lost in 1 − p.
        side, wanted = jnp.where(level > 0.5, -1.0, 1.0), jnp.minimum(level, 1 - level)

        def mass(x: Array) -> Array:
            return side * (tail(x, side) - wanted)

        def bisect(_: Array, ends: Array) -> Array:
            middle = ends.mean()
            return jnp.where((mass(middle) >= 0) == jnp.array([False, True]), middle, ends)

        x = lax.fori_loop(0, by_precision(36, 64), bisect, lax.stop_gradient(ends))[1]
        x = lax.stop_gradient(x)
        # This adds nothing to the value, and gives it the derivative of an implicit function.
        excess, density = jax.jvp(mass, (x,), (jnp.ones_like(x),))
        return x - safe_divide(excess - lax.stop_gradient(excess), lax.stop_gradient(density))

    return lax.map(find, q)


class MixturePosterior(Posterior):
    """G groups of K Gaussians, each group with one covariance.

    The shapes are (G, K) for the normalised log weights, (G, n, K) and (G, n, n).

    Where the components sit on the nodes of a lattice, `blur` is a covariance that fills the gaps
    between them. Expectations leave it out. A singular component has its density on its support.
    """

    _wide = True

    def __init__(
        self, log_weights: Array, means: Array, covs: Array, blur: Array | None = None
    ) -> None:
        self._log_weights = log_weights
        self._means = means
        self._covs = covs
        self._blur = jnp.zeros(covs.shape[1:]) if blur is None else blur

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._log_weights.shape[:-2]

    @property
    def dim(self) -> int:
        return self._covs.shape[-1]

    @property
    def _blurred_covs(self) -> Array:
        return self._covs + self._blur[None]

    def _rule(self) -> tuple[Array, Array]:
        return self.rule_by(lambda cov, nodes: mm(cholesky(cov), nodes))

    def _gaussians(self) -> WeightedGaussians:
        roots = jnp.repeat(jax.vmap(cholesky, out_axes=-1)(self._covs), self._means.shape[2], -1)
        means = jnp.moveaxis(self._means, 1, 0).reshape(self.dim, -1)
        return WeightedGaussians(jax.nn.log_softmax(self._log_weights.ravel()), means, roots)

    def rule_by(self, place: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """Points and weights, where `place(cov, nodes)` turns standard nodes into offsets."""
        count = self._log_weights.size
        # However many components there are, they may coincide, so each needs a rule of its own.
        budget = max(RULE_POINTS // count, min(32, MOST_POINTS // count))
        nodes, log_rule = standard_rule(budget, self.dim)
        offsets = jax.vmap(place, (0, None))(self._covs, nodes)
        points = self._means[:, :, :, None] + offsets[:, :, None, :]
        weights = jax.nn.softmax((self._log_weights[:, :, None] + log_rule[None, None]).ravel())
        return jnp.moveaxis(points, 1, -1).reshape(-1, self.dim), weights

    def density(self, angles: int = 0) -> Callable[[Array], Array]:
        """The log density as a function of x (M, n), with the last `angles` components wrapped."""
        roots = jnp.moveaxis(jax.vmap(cholesky)(self._blurred_covs), 0, -1)[..., None]
        means = jnp.unstack(self._means, axis=1)

        def at(x: Array) -> Array:
            offsets = [value - mean for value, mean in zip(x, means, strict=True)]
            sizes = [jnp.abs(value) + jnp.abs(mean) for value, mean in zip(x, means, strict=True)]
            terms = self._log_weights + log_gaussians(offsets, sizes, roots, angles)
            return logsumexp(jnp.where(self._log_weights > EMPTY, terms, -jnp.inf))

        most = max(2**20 // (self._log_weights.size * (27 if angles > 1 else 1)), 1)
        return lambda x: in_batches(at, x, most)

    def _log_prob(self, x: Array) -> Array:
        return self.density()(x)

    def _marginal(self, axes: tuple[int, ...]) -> "MixturePosterior":
        kept = np.array(axes)
        covs, blur = self._covs[:, kept][:, :, kept], self._blur[kept][:, kept]
        return MixturePosterior(self._log_weights, self._means[:, kept], covs, blur)

    def _quantile(self, q: Array) -> Array:
        weights, means = jax.nn.softmax(self._log_weights, axis=None), self._means[:, 0]
        spreads = safe_sqrt(self._blurred_covs[:, 0])
        low = jnp.where(weights > 0, means - 9 * spreads, jnp.inf).min()
        high = jnp.where(weights > 0, means + 9 * spreads, -jnp.inf).max()

        def tail(x: Array, side: Array) -> Array:
            gaps = side * (x - means)
            shares = jnp.where(
                spreads > 0, ndtr(safe_divide(gaps, spreads)), (gaps >= 0).astype(float)
            )
            return (weights * shares).sum()

        return invert(tail, jnp.stack([low, high]), q)

    def starts(self) -> tuple[Array, Array]:
        """The means and covariances of the tallest components, and of some chosen by weight."""
        heights = self._log_weights - log_diagonal(jax.vmap(cholesky)(self._blurred_covs))[:, None]
        flat = lax.top_k(heights.ravel(), min(STARTS, heights.size))[1]
        if heights.size > STARTS:
            cdf = jnp.cumsum(jax.nn.softmax(self._log_weights.ravel()))
            flat = jnp.append(flat, jnp.searchsorted(cdf, (jnp.arange(STARTS) + 0.5) / STARTS))
        group, member = jnp.divmod(flat, heights.shape[1])
        return self._means[group, :, member], self._blurred_covs[group]

    def _mode(self) -> Array:
        return climb(self.density(), *self.starts())

    def draw(self, key: Array, count: int) -> tuple[tuple[Array, Array], Array]:
        """The group and member of each draw, and its deviation from that component's mean."""
        choice, noise = jax.random.split(key)
        log_weights = self._log_weights.ravel()
        flat = pick(choice, log_weights, (count,))
        # The rounding of a cumulative sum can make a padding component possible.
        flat = jnp.where(
            log_weights[flat] > EMPTY, flat, jnp.argmax(log_weights).astype(flat.dtype)
        )
        group, member = jnp.divmod(flat, self._log_weights.shape[1])
        roots = jax.vmap(cholesky)(self._blurred_covs)
        normal = jax.random.normal(noise, (count, self.dim))
        if len(roots) == 1:
            return (group, member), mm(normal, roots[0].T)
        return (group, member), jax.vmap(mm)(roots[group], normal)

    def _sample(self, key: Array, count: int) -> Array:
        (group, member), deviations = self.draw(key, count)
        return self._means[group, :, member] + deviations

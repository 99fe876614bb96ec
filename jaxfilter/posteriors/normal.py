"""The density of Gaussians that may be singular, and may be wrapped in their last components."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxfilter.core.angles import wrapped
from jaxfilter.core.linalg import LOG_2PI, eps, safe_divide
from jaxfilter.gaussian.mixtures import WIDE

IMAGES = 4  # copies 2π apart on each side, which cover a standard deviation of `WIDEST`
WIDEST = 5.0  # wider than this, a wrapped normal is uniform to 1e-5


def angles_last(n: int, angles: tuple[int, ...]) -> np.ndarray:
    """An order of n components that ends with the angles."""
    return np.array([a for a in range(n) if a not in angles] + list(angles))


def _log_normal(offset: Array, deviation: Array, slack: Array) -> Array:
    """log N(offset; 0, deviation²), or at zero deviation the log indicator of |offset| ≤ slack."""
    scale = jnp.where(deviation > 0, deviation, 1)
    smooth = -0.5 * (offset / scale) ** 2 - jnp.log(scale) - 0.5 * LOG_2PI
    return jnp.where(deviation > 0, smooth, jnp.where(jnp.abs(offset) > slack, -jnp.inf, 0))


def _log_wrapped_normal(offset: Array, deviation: Array, slack: Array) -> Array:
    """The wrapped normal for |offset| ≤ π: by images if narrow, else by its Fourier series."""
    variance = jnp.where(deviation > 0, deviation, 1) ** 2
    exponents = (-2 * np.pi * (np.pi + side * offset) / variance for side in (-1, 1))
    images = jnp.where(deviation > 0, sum(jnp.exp(jnp.maximum(e, -60)) for e in exponents), 0)
    wide = jnp.clip(variance, WIDE**2, 40)
    cosines = [jnp.ones_like(offset), jnp.cos(offset)]
    for _ in range(3):
        cosines.append(2 * cosines[1] * cosines[-1] - cosines[-2])
    harmonics = sum(jnp.exp(jnp.maximum(-0.5 * k**2 * wide, -60)) * cosines[k] for k in range(1, 5))
    narrow = deviation < WIDE
    bulk = jnp.where(narrow, _log_normal(offset, deviation, slack), -LOG_2PI)
    return bulk + jnp.log(1 + jnp.where(narrow, images, 2 * harmonics))


def log_gaussians(
    offsets: Sequence[Array], sizes: Sequence[Array], root: Array, count: int
) -> Array:
    """The log density of Gaussians whose last `count` components are wrapped.

    The n offsets from their means have one shape, with which each entry of the Cholesky factor
    `root` (n, n, ...) broadcasts. `sizes` are the magnitudes that set the rounding of the offsets.
    A singular Gaussian has its density on its support.

    Each component is conditioned on those before it. For each angle but the last, that is a sum
    over its nearest images, along a new first axis.
    """
    shape, n = offsets[0].shape, len(offsets)
    reach = {2: IMAGES, 3: 2, 4: 1}.get(count, 0)
    turns = jnp.asarray(2 * np.pi * np.arange(-reach, reach + 1), float)
    total, rest = jnp.zeros((1, *shape)), [offset[None] for offset in offsets]
    for j in range(n):
        offset, deviation = rest[j], root[j, j][None]
        slack = 16 * eps() * sizes[j][None] + eps() ** 0.5 * jnp.abs(offsets[j][None] - offset)
        if j < n - count:
            total += _log_normal(offset, deviation, slack)
        else:
            offset = wrapped(offset)
            total += _log_wrapped_normal(offset, deviation, slack)
        if n - count <= j < n - 1:
            images = offset[None] + turns.reshape((-1,) + (1,) * offset.ndim)
            scores = jnp.maximum(_log_normal(images, deviation[None], slack[None]), -1e30)
            total = (total[None] + jax.nn.log_softmax(scores, 0)).reshape(-1, *shape)
            offset = images.reshape(total.shape)
            rest = [jnp.concatenate([row] * len(turns)) for row in rest]
        white = safe_divide(offset, deviation)
        rest = [row - root[i, j][None] * white if i > j else row for i, row in enumerate(rest)]
    return total[0] if len(total) == 1 else logsumexp(total, 0)

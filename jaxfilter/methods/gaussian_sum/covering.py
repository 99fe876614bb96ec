"""A wide prior over rotations, as Gaussians that are narrow enough for one chart to hold."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import cholesky, diagonal, mm, safe_divide
from jaxfilter.core.quadrature import even_normals
from jaxfilter.gaussian.linearisation import STEP
from jaxfilter.gaussian.space import Space
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.merge import merge_nearest
from jaxfilter.model.wide import WALK, split_wide, walked

DRAWS = 8192
OVERLAP = 0.5  # a kernel's deviation over the spacing of the components, which evens out their sum
NARROWEST = 0.15  # radians, for a kernel


def _normals(space: Space, n: int, count: int) -> np.ndarray:
    """The steps (count, WALK, n) of walks. Their sums are spread evenly, as a heading needs."""
    curved, steps = space.is_curved(n), np.zeros((count, WALK, n))
    noise = np.random.default_rng(0).normal(size=(count, WALK, curved.sum()))
    sums = even_normals(curved.sum(), count).T[:, None] / WALK**0.5
    steps[:, :, curved] = noise - noise.mean(1, keepdims=True) + sums
    return steps


def covering(
    log_weights: Array, means: Array, covs: Array, space: Space, origin: Array, size: int
) -> Gaussians:
    """`size` Gaussians in the chart of the origin, for K of shapes (K,), (K, n) and (K, n, n).

    The walk of `model.wide` is drawn many times, each draw keeps a share of its variance as a
    kernel, and those are clustered.
    """
    n, count = len(origin), max(DRAWS // len(means), 1)
    normals, flat = jnp.asarray(_normals(space, n, count), float), space.centred(origin)

    def draws(mean: Array, cov: Array) -> tuple[Array, Array]:
        last, root = split_wide(cov, space)
        excess = (root**2).sum(0)
        is_circle = jnp.minimum(excess, 1).sum() < 1.5
        spacing = jnp.where(is_circle, 2 * np.pi / size, (8 * np.pi**2 / size) ** (1 / 3))
        share = jnp.minimum(safe_divide(jnp.maximum(OVERLAP * spacing, NARROWEST) ** 2, excess), 1)
        kernel = STEP * cholesky(last + mm(root * share[None], root.T))

        def one(normals: Array) -> tuple[Array, Array]:
            """The moments of a draw's kernel in the chart, by sigma points."""
            point = walked(mean - flat, root * jnp.sqrt(1 - share)[None], normals, space)
            centre = space.local(point, origin)[:, None]
            ends = space.plus(point[:, None], jnp.concatenate([kernel, -kernel], 1))
            ends = space.charted.nearest(space.local(ends, origin[:, None]), centre)
            up, down = jnp.split(ends - centre, 2, 1)
            return centre[:, 0] + (up + down).sum(1) / (2 * STEP**2), (up - down) / (2 * STEP)

        return jax.vmap(one)(normals)

    centres, roots = (a.reshape(-1, *a.shape[2:]) for a in jax.vmap(draws)(means, covs))
    mixture = Gaussians(jnp.repeat(log_weights, count), centres.T, jnp.moveaxis(roots, 0, -1))
    mixture = mixture.scaled(0.0).normalised()
    scales = jnp.where(space.is_curved(n), 1, jnp.sqrt(diagonal(mixture.moments()[1])))
    return merge_nearest(mixture, jax.lax.stop_gradient(jnp.diag(safe_divide(1.0, scales))), size)

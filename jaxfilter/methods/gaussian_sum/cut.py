"""Split every Gaussian by a window around each node, and merge what falls to one node.

In cells, u = B z. A window is a measurement ν = u + N(0, w² I), so under one Gaussian

    ν ~ N(B m, S),   S = B P Bᵀ + w² I,   z | ν ~ N(m + K W (ν − B m), P − K Kᵀ),

with W = S^(−1/2) and K = P Bᵀ Wᵀ. Restricting ν to the nodes splits that Gaussian into pieces whose
means are affine in the node. So the moments of all that falls to each node are one matmul.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfilter.core.control import batch_max
from jaxfilter.core.linalg import LOG_2PI, eps, mm
from jaxfilter.core.xla import once
from jaxfilter.engine.gaussian.bank import NEVER
from jaxfilter.methods.gaussian_sum import batched
from jaxfilter.methods.gaussian_sum.batched import mapped, sandwiched, times, total, transposed
from jaxfilter.methods.gaussian_sum.blocks import block_size, from_blocks, in_blocks, scan_blocks
from jaxfilter.methods.gaussian_sum.gaussians import Gaussians
from jaxfilter.methods.gaussian_sum.lattice import Lattice

STRETCH = 1.085  # the most that a source's pieces are spread out before they are widened
REACH, ZOOMED_REACH = 3.5, 12.0  # of a source, in its deviations
LEAST = 1e-18  # the smallest mass that is divided by: its derivative squares it


def _pairs(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of a lower triangle, and each matrix entry's place among them."""
    rows, columns = np.tril_indices(size)
    places = np.zeros((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows, columns, places


def _shares(target: tuple[Array, Array], u: Array, W: Array) -> Array:
    """exp(−½ |W (ν − u)|²) for each Gaussian and node, of shape (M, N)."""
    nodes, alive = target
    gaps = [node[None] - centre[:, None] for node, centre in zip(nodes, u, strict=True)]
    squares = sum(sum(W[a, b][:, None] * gaps[b] for b in range(a + 1)) ** 2 for a in range(len(u)))
    return jnp.exp(-0.5 * jnp.minimum(squares, 150)) * alive[None]


def _monomials(nodes: Array) -> Array:
    """1, ν and the products of two entries of ν, for each node."""
    affine = jnp.concatenate([jnp.ones((1, nodes.shape[1])), nodes])
    first, second, _ = _pairs(len(affine))
    return affine[first] * affine[second]


def _cells(lattice: Lattice, n: int) -> Array:
    """The matrix (n, k) from a node to its own place in the frame."""
    is_cut = lattice.fineness > 0
    cell = jnp.where(is_cut, 1 / jnp.where(is_cut, lattice.fineness, 1), 0)
    return jnp.eye(n, len(cell)) * cell[None]


def _pieces(lattice: Lattice, z: Array, Z: Array, W: Array, law: Array) -> tuple[Array, Array]:
    """The means A (1, ν) of each source's pieces, less the node's place, and their covariance.

    `law` holds the moments of ν on the nodes. The pieces are shifted, stretched and then widened
    until together they have the source's mean and covariance.
    """
    n, k, fineness = len(z), len(W), lattice.fineness
    eye, cells = batched.identity(k), _cells(lattice, n)
    K = once(transposed(times(W, fineness[:, None, None] * Z[:k])))
    places = _pairs(k + 1)[2]
    centre = law[places[1:, 0]]
    C = law[places[1:, 1:]] - centre[:, None] * centre[None]
    C = once(jnp.where(lattice.zoomed, eye, times(W, once(batched.times_transposed(C, W)))))
    centre = jnp.where(lattice.zoomed, fineness[:, None] * z[:k], centre)
    T = batched.solve(batched.cholesky(C, STRETCH**-2), eye)
    missed = once(eye - times(T, once(batched.times_transposed(C, T))))
    G = once(times(K, once(times(T, W))))

    # P − K Kᵀ cancels along a cut axis, where it is also w² K W / fineness.
    along = lattice.window**2 * cells.sum(0)[None, :, None] * times(K, W)
    along, exact = jnp.pad(along, ((0, 0), (0, n - k), (0, 0))), jnp.pad(fineness > 0, (0, n - k))
    rest = jnp.where(exact[:, None, None], transposed(along), Z - batched.square(K))
    rest = jnp.where(exact[None, :, None], along, rest)
    rest += batched.times_transposed(once(times(K, missed)), K)
    A = jnp.concatenate([(z - times(G, centre))[:, None], G - cells[:, :, None]], 1)
    return once(A), once(rest)


def _features(A: Array, rest: Array, weights: Array) -> tuple[Array, Array]:
    """The coefficients of a piece's mass, mean and second moments as polynomials in its node.

    Those of the terms in the last axis come apart, as that axis is often not cut.
    """
    (rows, columns, _), k, size = _pairs(len(A)), A.shape[1] - 1, A.shape[-1]
    first, second, _ = _pairs(k + 1)
    left, right = A[rows].swapaxes(0, 1), A[columns].swapaxes(0, 1)
    halves = jnp.asarray(np.where(first == second, 0.5, 1)[:, None, None], float)
    squares = halves * (left[first] * right[second] + left[second] * right[first])
    squares += jnp.where((first == 0)[:, None, None], rest[rows, columns][None], 0)
    parts = (
        [jnp.ones(size), transposed(A[:, :k]), squares[: -k - 1]],
        [A[:, k], squares[-k - 1 :]],
    )
    most, last = (jnp.concatenate([a.reshape(-1, size) for a in part]) for part in parts)
    return most * weights[None], last * weights[None]


def _merged(lattice: Lattice, most: Array, last: Array, nodes: Array) -> Gaussians:
    """The Gaussians that have the summed features at their nodes."""
    mean, _, colour = lattice.frame
    n, (k, size) = len(mean), nodes.shape
    used = most[0] > LEAST
    mass, monomials = jnp.where(used, most[0], 1), _monomials(nodes)

    def evaluated(coefficients: Array, terms: Array) -> Array:
        return total(coefficients.reshape(len(terms), -1, size) * terms[:, None]) / mass[None]

    affine = jnp.concatenate([monomials[:1], nodes])
    shifts = evaluated(most[1 : 1 + n * k], affine[:k]) + evaluated(last[:n], affine[k:])
    raw = evaluated(most[1 + n * k :], monomials[: -k - 1]) + evaluated(
        last[n:], monomials[-k - 1 :]
    )
    # Twice the rounding of the raw moments keeps a thin piece's covariance positive.
    raw = raw[_pairs(n)[2]] * (1 + 2 * eps() * batched.identity(n))
    covs = jnp.where(used[None, None], raw - shifts[:, None] * shifts[None], 0)
    means = jnp.where(used[None], shifts + mapped(_cells(lattice, n), nodes), 0)
    log_weights = jnp.where(used, jnp.log(mass), NEVER)
    return Gaussians(log_weights, mapped(colour, means), sandwiched(colour, covs))


def _in_order(source: Gaussians, axis: Array) -> Gaussians:
    """The sources by their places along an axis, and those with no mass last."""
    used, slots = source.log_weights > np.log(LEAST), jnp.arange(source.size, dtype=jnp.int32)
    places = lax.stop_gradient(mm(axis, source.means))
    # XLA sorts one array of integers 15 times sooner than keys with values.
    top = 2**30 // source.size
    levels = jnp.nan_to_num(top * (0.5 + 0.49 * places / (3 + jnp.abs(places))))
    keys = jnp.where(used, levels, top).astype(jnp.int32) * source.size + slots
    order = lax.sort(keys, is_stable=False) % source.size
    return jax.tree.map(lambda a: jnp.take(a, order, -1, mode="clip", unique_indices=True), source)


def _split(lattice: Lattice, targets: tuple[Array, ...], block: Gaussians) -> tuple[Any, Array]:
    """A block of sources as (u, W) and features, and which blocks of nodes it reaches."""
    (_, white, _), fineness, _, _, zoomed, _, window = lattice
    k, eye = len(fineness), batched.identity(len(fineness))
    z, Z = mapped(white, block.means), sandwiched(white, block.covs)
    u = once(fineness[:, None] * z[:k])
    S = fineness[:, None, None] * Z[:k, :k] * fineness[None, :, None] + window**2 * eye
    root = batched.cholesky(S, window**2 / 2)
    W = batched.solve(root, eye)

    starts, ends, alive = targets[0][:, 0, 0], targets[0][:, 0, -1], targets[1][:, 0] > 0
    counted = block.log_weights > np.log(LEAST)
    reach = jnp.where(zoomed, ZOOMED_REACH, REACH) * root[0, 0]
    low = jnp.where(counted, u[0] - reach, jnp.inf).min().clip(max=ends[-1])
    high = jnp.where(counted, u[0] + reach, -jnp.inf).max().clip(min=starts[0])
    near = alive & (ends >= low) & (starts <= high)

    def add_law(law: Array, target: Any) -> tuple[Array, None]:
        return law + mm(_shares(target[:2], u, W), target[2]), None

    law = jnp.zeros((block.size, (k + 1) * (k + 2) // 2))
    law = scan_blocks(add_law, law, targets, near & ~zoomed)[0].T
    met = law[0] > LEAST
    mass = jnp.where(met, law[0], 1)
    whole = batched.log_determinant(root)
    whole += jnp.where(fineness > 0, LOG_2PI / 2, -jnp.log(window)).sum()
    weights = jnp.exp(block.log_weights - jnp.where(zoomed, whole, jnp.log(mass)))
    weights = jnp.where(counted & (met | zoomed), weights, 0)
    return (u, W, _features(*_pieces(lattice, z, Z, W, law / mass[None]), weights)), near


def cut(source: Gaussians, lattice: Lattice) -> Gaussians:
    """One Gaussian for each node.

    Unless the lattice is zoomed, each source keeps its mass, mean and covariance exactly, however
    few nodes it meets. Nodes and sources go in order along the first axis, and a block of one is
    left out for a block of the other that it cannot reach.
    """
    return _cut(source, lattice, block_size(source.size), block_size(len(lattice.expected)))


@partial(jax.jit, static_argnames=("block", "node_block"))
def _cut(source: Gaussians, lattice: Lattice, block: int, node_block: int) -> Gaussians:
    (mean, white, _), expected = lattice.frame, lattice.expected
    peak = lax.stop_gradient(source.log_weights.max())
    source = source._replace(means=source.means - mean[:, None]).scaled(-peak)
    source = _in_order(source, white[0]) if block < source.size else source
    used = (source.log_weights > np.log(LEAST)).reshape(-1, block).any(1)
    nodes, alive, monomials = in_blocks(
        (lattice.nodes, (expected > 0).astype(float), _monomials(lattice.nodes)),
        node_block,
    )
    targets = nodes, alive, monomials.swapaxes(1, 2)
    split = lambda _, block: (None, _split(lattice, targets, block))  # noqa: E731
    (us, Ws, (most, last)), near = scan_blocks(split, None, in_blocks(source, block), used)[1]
    deep = batch_max(lattice.fineness[-1] > 0)

    def merge(_: None, row: Any) -> tuple[None, Gaussians]:
        target, wanted = row

        def deposit(sums: tuple[Array, Array], part: Any) -> tuple[tuple[Array, Array], None]:
            shares = _shares(target, *part[:2])
            add = lambda: sums[1] + mm(part[3], shares)  # noqa: E731
            more = lax.cond(deep, add, lambda: sums[1]) if len(used) > 1 else add()
            return (sums[0] + mm(part[2], shares), more), None

        sums = (
            jnp.zeros((most.shape[1], alive.shape[1])),
            jnp.zeros((last.shape[1], alive.shape[1])),
        )
        sums = scan_blocks(deposit, sums, (us, Ws, most, last), wanted)[0]
        return None, _merged(lattice, *sums, target[0])

    merged = from_blocks(scan_blocks(merge, None, ((nodes, alive), near.T), alive[:, 0] > 0)[1])
    log_weights = jnp.where(expected > 0, jnp.maximum(merged.log_weights + peak, NEVER), NEVER)
    return Gaussians(log_weights, merged.means + mean[:, None], merged.covs)


def feature_count(n: int, k: int) -> int:
    """The numbers that are summed for each node."""
    return 1 + n * (k + 1) + n * (n + 1) * (k + 1) * (k + 2) // 4

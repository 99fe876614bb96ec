"""Quasi-Monte Carlo point sets for the standard normal, computed once in NumPy."""

import itertools
from functools import cache
from statistics import NormalDist

import numpy as np

# A lattice rule is importance sampling from a normal with these standard deviations along its
# first three axes. A wider one reaches further into the tails, and has fewer central points.
WIDTHS = (1.45, 1.35, 1.3)
# Further factors for `joint_rule`, which has points to spare: on every axis, or by its dimension
# for a rule with one long axis.
JOINT_WIDTH = 1.2
LONG_WIDTHS = (1.5,), (1.7, 0.9), (1.5, 1.0, 1.0)

Rule = tuple[np.ndarray, np.ndarray]  # N sets of K nodes (k, N, K), and their log weights (N, K)

_quantile = np.vectorize(NormalDist().inv_cdf)


def _spacing(generator: np.ndarray, count: int) -> float:
    """Σ_j log(least squared distance between a rank-1 lattice's points on its first j axes)."""
    squares = ((np.arange(1, count)[:, None] * generator[None] / count + 0.5) % 1 - 0.5) ** 2
    return float(np.log(squares.cumsum(1).min(0)).sum())


@cache
def _generator(k: int, count: int) -> np.ndarray:
    """That of a rank-1 lattice of `count` points which are well spaced in k dimensions."""
    candidates = np.random.default_rng(0).permutation(np.arange(1, count // 2 + 1, 2))[:16]
    generators = (np.array([1, *rest]) for rest in itertools.product(candidates, repeat=k - 1))
    return max(generators, key=lambda generator: _spacing(generator, count))


def _standardised(levels: np.ndarray, width: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights from points (k, count) in the unit cube, with a covariance of I exactly."""
    points, k = _quantile(levels), len(levels)
    widths = np.multiply(width, WIDTHS[:k] if k > 1 else [WIDTHS[0] * WIDTHS[1]])[:, None]
    weights = np.exp(-0.5 * (points**2 * (widths**2 - 1)).sum(0))
    weights /= weights.sum()
    return np.linalg.solve(np.linalg.cholesky(points * weights @ points.T), points), weights


@cache
def separate_rule(k: int, sets: int, count: int) -> Rule:
    """Sets that each approximate N(0, I): half of a lattice, and its reflection in the origin.

    Each set shifts the lattice differently. So their errors differ, and some reach far out.
    """
    rng = np.random.default_rng(0)
    half = _generator(k, count)[:, None] * np.arange(count // 2)[None] / count
    found = []
    for j in range(sets):
        shift = np.r_[((j + 0.5) * 0.6180339887 % 1) / count, rng.random(k - 1)]
        levels = (half + shift[:, None]) % 1
        found.append(_standardised(np.c_[levels, 1 - levels], (1.0,)))
    points, weights = map(np.array, zip(*found, strict=True))
    return rng.choice([-1, 1], (k, sets, 1)) * points.swapaxes(0, 1), np.log(weights)


@cache
def joint_rule(k: int, sets: int, count: int, long: bool = False) -> Rule:
    """One fine rule for N(0, I), shared out among the sets. Only their union approximates it."""
    total = sets * count
    levels = _generator(k, total)[:, None] * (np.arange(total)[None] + 0.5) / total % 1
    points, weights = _standardised(
        levels, LONG_WIDTHS[k - 1] if long or k == 1 else (JOINT_WIDTH,)
    )
    return points.reshape(k, count, sets).mT, np.log(sets * weights).reshape(count, sets).T

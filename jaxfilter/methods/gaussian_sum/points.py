"""Quasi-Monte Carlo point sets for the standard normal, computed once in NumPy."""

import itertools
from functools import cache
from statistics import NormalDist

import numpy as np

# A lattice rule is importance sampling from a normal with these standard deviations along its
# first three axes. A wider one reaches further into the tails, and has fewer central points.
WIDTHS = (1.45, 1.35, 1.3)
JOINT_WIDTH = 1.2  # a further factor for `joint_rule`, which has points to spare

Rule = tuple[np.ndarray, np.ndarray]  # N sets of K nodes (k, N, K), and their log weights (N, K)

_quantile = np.vectorize(NormalDist().inv_cdf)


def _spacing(generator: np.ndarray, count: int) -> float:
    """Σ_j log(least squared distance between a rank-1 lattice's points on its first j axes)."""
    squares = ((np.arange(1, count)[:, None] * generator[None] / count + 0.5) % 1 - 0.5) ** 2
    return float(np.log(squares.cumsum(1).min(0)).sum())


def _lattice(k: int, count: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """A rank-1 lattice (k, count) and weights, with mean 0, covariance I and no skew exactly."""
    odd = np.arange(1, count // 2 + 1, 2)
    candidates = np.random.default_rng(0).permutation(odd)[:16]
    generators = (np.array([1, *rest]) for rest in itertools.product(candidates, repeat=k - 1))
    generator = max(generators, key=lambda generator: _spacing(generator, count))
    points = _quantile(generator[:, None] * (np.arange(count)[None] + 0.5) / count % 1)
    widths = width * np.array(WIDTHS[:k] if k > 1 else [WIDTHS[0] * WIDTHS[1]])[:, None]
    weights = np.exp(-0.5 * (points**2 * (widths**2 - 1)).sum(0))
    weights /= weights.sum()
    return np.linalg.solve(np.linalg.cholesky(points * weights @ points.T), points), weights


@cache
def separate_rule(k: int, sets: int, count: int) -> Rule:
    """Sets that each approximate N(0, I). They are reflected at random, so their errors differ."""
    points, weights = _lattice(k, count, 1.0)
    signs = np.random.default_rng(0).choice([-1, 1], (k, sets, 1))
    return signs * points[:, None], np.tile(np.log(weights), (sets, 1))


@cache
def joint_rule(k: int, sets: int, count: int) -> Rule:
    """One fine rule for N(0, I), shared out among the sets. Only their union approximates it."""
    points, weights = _lattice(k, sets * count, JOINT_WIDTH)
    return points.reshape(k, count, sets).mT, np.log(sets * weights).reshape(count, sets).T

"""Fixed sets of points that stand for a standard normal."""

import itertools
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

# How much wider than the normal a rule is laid out, along its first, second and third direction.
# A wider one reaches further into the tails, and leaves fewer points for the middle.
WIDTHS = (1.45, 1.35, 1.3)
JOINT_WIDTH = 1.2  # times those, for a rule with points to spare

_quantile = np.vectorize(NormalDist().inv_cdf)


class Rule(NamedTuple):
    """N sets of K weighted points in k dimensions: places (k, N, K) and log weights (N, K)."""

    places: np.ndarray
    log_weights: np.ndarray


@cache
def even_normals(n: int, count: int) -> np.ndarray:
    """Normals (n, count) that are even over any run: a scrambled Halton sequence."""
    primes = [p for p in range(2, 20 * n) if all(p % q for q in range(2, int(p**0.5) + 1))][:n]
    rng, rows = np.random.default_rng(0), []
    for base in primes:
        index, level, unit = np.arange(count), np.zeros(count), 1.0
        while unit * count > 0.5:
            unit /= base
            index, digit = np.divmod(index, base)
            level += unit * rng.permutation(base)[digit]
        rows.append(_quantile(level + unit / 2))
    return np.array(rows)


def _spacing(generator: np.ndarray, count: int) -> float:
    """How far apart a rank-1 lattice's points lie, in its first two dimensions and in all."""
    squares = ((np.arange(1, count)[:, None] * generator[None] / count + 0.5) % 1 - 0.5) ** 2
    return float(np.log(squares.cumsum(1).min(0)).sum())


def _lattice(k: int, count: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Points (k, count) and weights with mean 0 and covariance I exactly, and no skew."""
    odd = np.arange(1, count // 2 + 1, 2)
    tried = np.random.default_rng(0).permutation(odd)[:16]
    generators = (np.array([1, *rest]) for rest in itertools.product(tried, repeat=k - 1))
    generator = max(generators, key=lambda generator: _spacing(generator, count))
    points = _quantile(generator[:, None] * (np.arange(count)[None] + 0.5) / count % 1)
    widths = width * np.array(WIDTHS[:k] if k > 1 else [WIDTHS[0] * WIDTHS[1]])[:, None]
    weights = np.exp(-0.5 * (points**2 * (widths**2 - 1)).sum(0))
    weights /= weights.sum()
    return np.linalg.solve(np.linalg.cholesky(points * weights @ points.T), points), weights


@cache
def separate_rule(k: int, sets: int, count: int) -> Rule:
    """Sets that each stand for the normal. They are mirrored at random, so their errors differ."""
    points, weights = _lattice(k, count, 1.0)
    signs = np.random.default_rng(0).choice([-1, 1], (k, sets, 1))
    return Rule(signs * points[:, None], np.tile(np.log(weights), (sets, 1)))


@cache
def joint_rule(k: int, sets: int, count: int) -> Rule:
    """Sets that stand for the normal only together, and then far more finely."""
    points, weights = _lattice(k, sets * count, JOINT_WIDTH)
    return Rule(points.reshape(k, count, sets).mT, np.log(sets * weights).reshape(count, sets).T)

"""Coordinates without edges, for parameters that the model needs positive or between 0 and 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MARGIN = 1e-3  # the distance on each side of an edge at which the model is tried


class Ranges(NamedTuple):
    """Masks of the parameters that are searched by their logarithm, and by their log odds."""

    positive: np.ndarray
    probability: np.ndarray

    def free(self, x: np.ndarray) -> np.ndarray:
        """The coordinates of parameters."""
        odds = x / np.where(self.probability, 1 - x, 1)
        return np.where(self.positive, np.log(np.where(self.positive, odds, 1)), x)

    def bound(self, free: np.ndarray) -> np.ndarray:
        """The inverse of `free`."""
        odds = np.exp(np.clip(free, -700, 700))
        return np.where(self.probability, odds / (1 + odds), np.where(self.positive, odds, free))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each parameter by its coordinate."""
        return np.where(self.positive, x, 1) * np.where(self.probability, 1 - x, 1)


def find_ranges(loss: Callable[[np.ndarray], float], x: np.ndarray) -> Ranges:
    """Look for edges at 0 and 1, past which the loss is NaN."""

    def is_edge(k: int, inside: float, outside: float) -> bool:
        undefined = lambda a: np.isnan(loss(np.where(np.arange(len(x)) == k, a, x)))  # noqa: E731
        return bool(undefined(outside) and not undefined(inside))

    positive = [a > 0 and is_edge(k, MARGIN * a, -MARGIN * a) for k, a in enumerate(x)]
    probability = [
        positive[k] and a < 1 and is_edge(k, 1 - MARGIN, 1 + MARGIN) for k, a in enumerate(x)
    ]
    return Ranges(np.array(positive, bool), np.array(probability, bool))

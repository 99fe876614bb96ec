"""The profile of a noisy loss along a narrow ridge of the likelihood.

A straight line soon leaves a ridge that curves. So the loss rises in every direction, and a
quadratic shows a minimum while the ridge still descends. The profile does not: at each step along
the ridge, it minimises across it.
"""

from collections.abc import Callable

import numpy as np

NARROW = 2.5  # the length of a ridge, in units of the parameters' widths with the others fixed
GROWTH = 1.5  # of each step over the last
STEPS = 24  # the most in one direction
RISES = 3  # that end a profile, as a step that is too long also rises
SWEEPS = 12  # the most passes over the other axes at one step

Loss = Callable[[np.ndarray], float]


def _minimise_across(
    loss: Loss, x: np.ndarray, axes: np.ndarray, margin: float
) -> tuple[np.ndarray, float]:
    """A parabola's step along each of the conjugate axes (K, d), until little is gained."""
    value = loss(x)
    for _ in range(SWEEPS):
        before = value
        for axis in axes:
            ahead, behind = loss(x + axis), loss(x - axis)
            curvature = ahead + behind - 2 * value
            if 0 < curvature < np.inf:
                trial = x + axis * (behind - ahead) / (2 * curvature)
                if (found := loss(trial)) < value:
                    x, value = trial, found
        if not value < before - margin:
            break
    return x, value


def lowest_along_ridges(
    loss: Loss, x: np.ndarray, value: float, basis: np.ndarray, margin: float
) -> np.ndarray | None:
    """The lowest point of the profiles through x, or None if it is on no ridge.

    Args:
        loss: Infinite where the parameters are invalid.
        x: The supposed minimum.
        value: Its loss.
        basis: The axes (d, K) of an ellipsoid across which the loss rises by more than its noise.
        margin: The rise above its lowest value at which a profile ends.
    """
    # Rows are scaled first, as parameters may differ by more orders than `pinv` resolves.
    scaled = basis / np.maximum(np.linalg.norm(basis, axis=1), np.finfo(float).tiny)[:, None]
    scaled *= np.linalg.norm(np.linalg.pinv(scaled), axis=0)[:, None]
    _, lengths, turn = np.linalg.svd(scaled, full_matrices=False)
    axes, seen = 2 * turn @ basis.T, []
    for k in np.flatnonzero(lengths > NARROW):
        for step in (axes[k], -axes[k]):
            at, lowest, rises = x, value, 0
            for count in range(STEPS):
                # Wider probes keep their parabola above the noise, far from the ridge too.
                across = np.delete(axes, k, 0) * (1 + count / 2)
                new, found = _minimise_across(loss, at + step, across, margin)
                if found < lowest + margin:
                    at, step, lowest = new, GROWTH * (new - at), min(lowest, found)
                    seen.append((found, at))
                elif (rises := rises + 1) < RISES:
                    step = step / 3
                else:
                    break
    return min(seen, key=lambda pair: pair[0])[1] if seen else None

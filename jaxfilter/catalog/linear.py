"""Linear models of motion, under their names in tracking.

`diffusion` is the covariance rate of the white noise that drives a model, the σ² of the papers.
Every parameter may be traced, and none has a special value: a turn rate of zero is a straight line.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxfilter.core.pytree import is_traced
from jaxfilter.model import arguments
from jaxfilter.model.dynamics import Affine
from jaxfilter.model.functions import Function, functions_in


def _stack(which: int, parts: list[tuple[Any, Any, Any]]) -> Any:
    """The joint matrix, diffusion or offset, from those three of each part."""
    xp: Any = jnp if is_traced(parts) else np
    sizes = [max(max(np.shape(value), default=1) for value in part) for part in parts]
    blocks, start = [], 0
    for part, n in zip(parts, sizes, strict=True):
        value = xp.asarray(part[which])
        if which == 2:
            blocks.append(xp.broadcast_to(value, (n,)))
        else:
            square = value if value.ndim == 2 else xp.diag(xp.broadcast_to(value, (n,)))
            blocks.append(xp.pad(square, ((0, 0), (start, sum(sizes) - start - n))))
        start += n
    return xp.concatenate(blocks)


def _stack_with_input(which: int, parts: Any, t: Array, u: Any) -> Any:
    return _stack(which, [tuple(arguments.value_at(a, t, u) for a in part) for part in parts])


def _stack_in_time(which: int, parts: Any, t: Array) -> Any:
    return _stack_with_input(which, parts, t, None)


def join(*parts: Affine) -> Affine:
    """Independent affine dynamics as one, with their states one after another.

    `join(constant_velocity(), constant_velocity())` has the state (x, vx, y, vy). A part whose
    coefficients are all scalars has one dimension.
    """
    if not parts or not all(isinstance(part, Affine) for part in parts):
        raise TypeError("`parts` must be one or more Affine dynamics, as separate arguments.")
    triples = [(part.matrix, part.diffusion, part.offset) for part in parts]
    functions = functions_in(triples)
    if not functions:
        return Affine(*(_stack(which, triples) for which in range(3)))
    stack = _stack_with_input if any(f.takes("u") for f in functions) else _stack_in_time
    return Affine(*(Partial(stack, which, triples) for which in range(3)))


def _times_with_input(direction: Any, scale: Function, t: Array, u: Any) -> Array:
    return direction * scale(t, u)


def _times_in_time(direction: Any, scale: Function, t: Array) -> Array:
    return direction * scale(t, None)


def _times(direction: Any, scale: Any, name: str) -> Any:
    """An array times a scalar, which may be a function of `(t, u)`."""
    direction, scale = arguments.numbers(direction, name), arguments.coefficient(scale, name)
    if isinstance(scale, Function):
        return Partial(_times_with_input if scale.takes("u") else _times_in_time, direction, scale)
    if scale.ndim:
        raise ValueError(f"`{name}` has shape {scale.shape}. Make it a scalar; `join` unlike axes.")
    return direction * scale


def _chain(last_row: list[Any], diffusion: Any, axes: int, offset: Any = 0.0) -> Affine:
    """Integrators in a row, where the last has this drift and all the noise."""
    n = len(last_row)
    matrix = [*np.eye(n, k=1)[:-1].tolist(), last_row]
    axis = Affine(matrix, _times(np.eye(n)[-1], diffusion, "diffusion"), offset)
    return _repeated(axis, axes)


def _repeated(axis: Affine, axes: int) -> Affine:
    """The same dynamics on several axes."""
    return axis if arguments.count(axes, "axes") == 1 else join(*[axis] * axes)


def random_walk(diffusion: Any = 1.0, axes: int = 1) -> Affine:
    """Brownian motion: dx = dW on each axis."""
    return _chain([0.0], diffusion, axes)


def ornstein_uhlenbeck(rate: Any, diffusion: Any = 1.0, mean: Any = 0.0, axes: int = 1) -> Affine:
    """dx = −rate (x − mean) dt + dW on each axis, of stationary variance diffusion / (2 rate)."""
    return _chain([-rate], diffusion, axes, _times(rate, mean, "mean"))


def constant_velocity(diffusion: Any = 1.0, axes: int = 1) -> Affine:
    """White-noise acceleration (B.1), with the state (position, velocity) on each axis."""
    return _chain([0.0, 0.0], diffusion, axes)


def constant_acceleration(diffusion: Any = 1.0, axes: int = 1) -> Affine:
    """Wiener-process acceleration (B.3), with the state (position, velocity, acceleration)."""
    return _chain([0.0, 0.0, 0.0], diffusion, axes)


def singer(alpha: Any, diffusion: Any = 1.0, axes: int = 1) -> Affine:
    """Singer's model (B.22): the acceleration obeys da = −α a dt + dW."""
    return _chain([0.0, 0.0, -alpha], diffusion, axes)


def mean_adaptive_acceleration(
    alpha: Any, mean: Any, diffusion: Any = 1.0, axes: int = 1
) -> Affine:
    """Singer's model about a mean (B.25): da = −α (a − mean) dt + dW.

    `mean` is a scalar or a function of `(t, u)`.
    """
    return _chain([0.0, 0.0, -alpha], diffusion, axes, _times([0.0, 0.0, alpha], mean, "mean"))


def planar_constant_turn(omega: Any, diffusion: Any = 1.0, axes: int = 1) -> Affine:
    """One axis of a turn at the rate ω (B.26): da = −ω² v dt + dW."""
    return _chain([0.0, -(omega**2), 0.0], diffusion, axes)


def planar_variable_turn(alpha: Any, beta: Any, diffusion: Any = 1.0, axes: int = 1) -> Affine:
    """A damped turn (B.31): da = −(β v + α a) dt + dW."""
    return _chain([0.0, -beta, -alpha], diffusion, axes)


def oscillatory_target(
    alpha: Any, beta: Any, gamma: Any, diffusion: Any = 1.0, axes: int = 1
) -> Affine:
    """A weaving target (B.34): da = −(γ x + β v + α a) dt + dW."""
    return _chain([-gamma, -beta, -alpha], diffusion, axes)


def jump_mean_acceleration(
    alpha: Any, beta: Any, mean: Any = 0.0, diffusion: Any = 1.0, axes: int = 1
) -> Affine:
    """Markovian jump-mean acceleration (B.28): dv = (mean + a − β v) dt, da = −α a dt + dW.

    `mean` is the commanded acceleration, a scalar or a function of `(t, u)`.
    """
    matrix = [[0.0, 1.0, 0.0], [0.0, -beta, 1.0], [0.0, 0.0, -alpha]]
    noise = _times([0.0, 0.0, 1.0], diffusion, "diffusion")
    return _repeated(Affine(matrix, noise, _times([0.0, 1.0, 0.0], mean, "mean")), axes)


def markov_acceleration(
    alpha1: Any, alpha2: Any, beta1: Any, beta2: Any, diffusion: Any = 1.0, axes: int = 1
) -> Affine:
    """Second-order Markov acceleration for constant turns (B.35), with four states on each axis.

    The last row of the matrix is (0, 0, −α₂, −α₁), and one noise enters by (0, 0, −β₁, β₂ − α₁β₁).
    """
    gains = [0.0, 0.0, -beta1, beta2 - alpha1 * beta1]
    noise = _times([[a * b for a in gains] for b in gains], diffusion, "diffusion")
    return _repeated(Affine([*np.eye(4, k=1)[:3].tolist(), [0, 0, -alpha2, -alpha1]], noise), axes)


def rotation(omega: Any, diffusion: Any = 1.0) -> Affine:
    """A point that circles the origin: in the plane (B.7), or in space (B.10).

    Args:
        omega: The anticlockwise rate, or an angular velocity of shape (3,).
        diffusion: The covariance rate: a scalar, a diagonal or a matrix.
    """
    omega = arguments.numbers(omega, "omega")
    if omega.shape == ():
        return Affine([[0.0, -omega], [omega, 0.0]], diffusion)
    if omega.shape != (3,):
        raise ValueError(f"`omega` has shape {omega.shape}. Make it a scalar or of shape (3,).")
    a, b, c = omega
    return Affine([[0.0, -c, b], [c, 0.0, -a], [-b, a, 0.0]], diffusion)


def coordinated_turn(omega: Any, diffusion: Any = 1.0, positions_first: bool = False) -> Affine:
    """A turn at a known anticlockwise rate, with the state (x, vx, y, vy) (B.18).

    Args:
        omega: The turn rate.
        diffusion: The covariance rate of both velocities, or a pair of them.
        positions_first: Order the state as (x, y, vx, vy) (B.21).
    """
    rows = [[0, 1, 0, 0], [0, 0, 0, -omega], [0, 0, 0, 1], [0, omega, 0, 0]]
    order = np.array([0, 2, 1, 3] if positions_first else [0, 1, 2, 3])
    if not callable(diffusion) and arguments.numbers(diffusion, "diffusion").shape == (2,):
        noise = arguments.numbers([0.0, diffusion[0], 0.0, diffusion[1]], "diffusion")[order]
    else:
        noise = _times(order % 2, diffusion, "diffusion")
    return Affine(arguments.numbers(rows, "omega")[order][:, order], noise)

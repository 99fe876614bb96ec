"""A rotation in three dimensions, as a part of a state or as a measurement."""

from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core import quaternions
from jaxfilter.core.manifold import Manifold
from jaxfilter.core.pytree import describe, is_traced, namespace

SLACK = 0.01  # by which an entry of R Rᵀ may be off, as after printing R to a few digits


def _floats(values: Any, name: str, shape: tuple[int, ...]) -> Any:
    """A stack of arrays of one shape. What is not JAX's stays in NumPy."""
    array: Any = namespace(*jax.tree.leaves(values)).asarray(values)
    array = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    if array.shape[array.ndim - len(shape) :] != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"`{name}` has shape {array.shape}. Make it {shape} or (..., {wanted}).")
    return array


def _axes(seq: str) -> list[int]:
    axes = ["xyz".find(letter) for letter in str(seq).lower()]
    is_pure = isinstance(seq, str) and seq in (seq.lower(), seq.upper())
    if not (is_pure and 1 <= len(axes) <= 3 and min(axes) >= 0 and np.diff(axes).all()):
        raise ValueError(
            "`seq` must be up to three of 'xyz' for fixed axes, or of 'XYZ' for axes that turn "
            f"with the body, with no letter twice in a row, got {seq!r}."
        )
    return axes


def _where(bad: Any) -> str:
    return f" at index {', '.join(map(str, np.argwhere(bad)[0]))}" if bad.ndim else ""


class Rotation(Manifold):
    """A rotation in three dimensions or a stack of them, with the names that SciPy uses.

    In a state it has three components, and is uncertain as `mean * Rotation.from_rotvec(delta)`.
    So its covariance is in radians², about the axes of the rotated frame. Derivatives are finite at
    the identity and at a half turn. A rotation of NaN is a missing measurement.

    Args:
        quat: As in `from_quat`.
        scalar_first: As in `from_quat`.
    """

    dim = 3

    def __init__(self, quat: Any, *, scalar_first: bool = False) -> None:
        quat = _floats(quat, "quat", (4,))
        if not is_traced(quat) and (zero := ~np.asarray(quat).any(-1)).any():
            raise ValueError(
                f"`quat` is a zero quaternion{_where(zero)}, which is no rotation. Use "
                "Rotation.identity() for no turn, or NaN for a missing measurement."
            )
        self._quat = quaternions.normalised(
            quat[..., np.array([1, 2, 3, 0])] if scalar_first else quat
        )

    @classmethod
    def _of(cls, quat: Any) -> Self:
        rotation = object.__new__(cls)
        rotation._quat = quat
        return rotation

    @classmethod
    def identity(cls, num: int | None = None) -> Self:
        """No rotation, or a stack of `num` of them."""
        return cls._of(np.tile([0.0, 0.0, 0.0, 1.0], () if num is None else (num, 1)))

    @classmethod
    def from_quat(cls, quat: Any, *, scalar_first: bool = False) -> Self:
        """From quaternions (x, y, z, w), or (w, x, y, z) if `scalar_first`, of any norm."""
        return cls(quat, scalar_first=scalar_first)

    @classmethod
    def from_rotvec(cls, rotvec: Any, degrees: bool = False) -> Self:
        """From vectors whose direction is the axis, and whose length is the angle."""
        rotvec = _floats(rotvec, "rotvec", (3,))
        return cls._of(quaternions.exp(rotvec * (np.pi / 180) if degrees else rotvec))

    @classmethod
    def from_matrix(cls, matrix: Any) -> Self:
        """From orthogonal matrices of shape (..., 3, 3), whose determinant is one."""
        matrix = _floats(matrix, "matrix", (3, 3))
        if not is_traced(matrix):
            R = np.asarray(matrix, float)
            skewed = np.abs(R @ np.swapaxes(R, -1, -2) - np.eye(3)).max((-2, -1)) > SLACK
            mirrored = (np.cross(R[..., 0], R[..., 1]) * R[..., 2]).sum(-1) < 0
            if (bad := skewed | mirrored).any():
                fault = "is not orthogonal" if skewed[bad][0] else "is a reflection"
                raise ValueError(
                    f"`matrix`{_where(bad)} is no rotation: it {fault}. Its columns must be "
                    "perpendicular unit vectors in right-handed order."
                )
        return cls._of(quaternions.from_matrix(matrix))

    @classmethod
    def from_euler(cls, seq: str, angles: Any, degrees: bool = False) -> Self:
        """From angles about fixed axes such as "xyz", or about the body's axes such as "ZYX"."""
        axes, angles = _axes(seq), _floats(angles, "angles", ())
        if len(axes) == 1 and angles.shape[-1:] != (1,):
            angles = angles[..., None]
        angles = _floats(angles, "angles", (len(axes),))
        xp = namespace(angles)
        turns = [
            cls.from_rotvec(xp.stack([angles[..., k] * (a == axis) for a in range(3)], -1), degrees)
            for k, axis in enumerate(axes)
        ]
        return reduce(cls.__mul__, turns if seq.isupper() else turns[::-1])

    def as_quat(self, canonical: bool = False, *, scalar_first: bool = False) -> Array:
        """Unit quaternions (x, y, z, w), or (w, x, y, z). A `canonical` one has w ≥ 0."""
        quat = quaternions.positive(self._quat) if canonical else self._quat
        return quat[..., np.array([3, 0, 1, 2])] if scalar_first else quat

    def as_rotvec(self, degrees: bool = False) -> Array:
        """Rotation vectors, of length at most π."""
        rotvec = quaternions.log(self._quat)
        return rotvec * (180 / np.pi) if degrees else rotvec

    def as_matrix(self) -> Array:
        """Matrices of shape (..., 3, 3)."""
        return quaternions.to_matrix(self._quat)

    def as_euler(self, seq: str, degrees: bool = False) -> Array:
        """Three angles, as in `from_euler`. In gimbal lock the third is zero."""
        axes, order = _axes(seq), -1 if seq.isupper() else 1
        if len(axes) != 3:
            raise ValueError(f"`seq` must name three axes, such as 'ZYX', got {seq!r}.")
        angles = quaternions.to_euler(self._quat, axes[::order], seq.isupper())[..., ::order]
        return angles * (180 / np.pi) if degrees else angles

    def magnitude(self) -> Array:
        """The angle in radians, from 0 to π."""
        xp, square = namespace(self._quat), (self.as_rotvec() ** 2).sum(-1)
        return xp.where(square == 0, 0, xp.sqrt(xp.where(square == 0, 1, square)))

    def apply(self, vectors: Any, inverse: bool = False) -> Array:
        """The rotated vectors, of shape (..., 3). Stacks broadcast."""
        quat = quaternions.conjugate(self._quat) if inverse else self._quat
        return quaternions.rotate(quat, _floats(vectors, "vectors", (3,)))

    def inv(self) -> Self:
        """The inverse rotation."""
        return self._of(quaternions.conjugate(self._quat))

    def __mul__(self, other: Any) -> Self:
        """The rotation by `other` and then by this one."""
        if not is_rotation(other):
            raise TypeError(
                f"A Rotation multiplies only a Rotation, got {type(other).__name__}. To rotate a "
                "vector, use `apply`."
            )
        return self._of(quaternions.product(self._quat, as_rotation(other)._quat))

    def plus(self, delta: Array) -> Self:
        """`self * Rotation.from_rotvec(delta)`."""
        return self * self.from_rotvec(delta)

    def minus(self, origin: Self) -> Array:
        """`(origin.inv() * self).as_rotvec()`, which is the error that a covariance describes."""
        return (origin.inv() * self).as_rotvec()

    def transport(self, delta: Array) -> Array:
        return quaternions.right_jacobian(delta)

    @staticmethod
    def continued(delta: Array, reference: Array) -> Array:
        angle = jnp.sqrt(jnp.maximum((delta**2).sum(0, keepdims=True), 1e-6))
        along = (delta * reference).sum(0, keepdims=True) / angle
        return jnp.where(along < angle - np.pi, delta * (1 - 2 * np.pi / angle), delta)

    def coordinates(self) -> Array:
        return quaternions.to_rodrigues(self._quat)

    @classmethod
    def from_coordinates(cls, coordinates: Array) -> Self:
        return cls._of(quaternions.from_rodrigues(coordinates))

    @classmethod
    def coordinate_slopes(cls, coordinates: Array) -> Array:
        return quaternions.rodrigues_jacobian(coordinates)

    _stacked_coordinates = coordinates
    _from_stacked_coordinates = from_coordinates

    @property
    def shape(self) -> tuple[int, ...]:
        return self._quat.shape[:-1]

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("This is one Rotation, not a stack of them.")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        size = len(self)
        if isinstance(index, int | np.integer) and not -size <= index < size:
            raise IndexError(f"Index {index} is out of range for {size} rotations.")
        return self._of(self._quat[(*np.index_exp[index], slice(None))])

    def __repr__(self) -> str:
        return f"Rotation(quat={describe(self._quat)})"


def is_rotation(value: Any) -> bool:
    """Whether it is a `Rotation`, or one of SciPy or of JAX."""
    return hasattr(value, "as_quat")


def as_rotation(value: Any) -> Rotation:
    """A `Rotation`, from anything that `is_rotation`. JAX's has no derivative at the identity."""
    return value if isinstance(value, Rotation) else Rotation(value.as_quat())

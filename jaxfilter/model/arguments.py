"""Numbers as users give them, turned into arrays of the right shape or into a clear error."""

import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfilter.core.linalg import ASYMMETRY, is_symmetric, real
from jaxfilter.core.manifold import Manifold
from jaxfilter.core.pytree import is_traced
from jaxfilter.model.functions import Function
from jaxfilter.model.layout import is_named, parts_of


def numbers(value: Any, name: str) -> Any:
    """A finite floating array. Concrete values stay in NumPy, readable even inside a trace."""
    try:
        if is_traced(value):
            return jnp.asarray(value, float)
        if value is None or np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, float)
        if isinstance(value, np.ma.MaskedArray):
            array[np.ma.getmaskarray(value)] = np.nan
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must be a real number or a rectangular array of them, got {value!r:.60}."
        ) from None
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or infinity. Give finite numbers.")
    limits = np.finfo(real())
    size = np.abs(array).max(initial=0)
    if size > limits.max or 0 < size < limits.tiny:
        raise ValueError(
            f"`{name}` is of size {size:.1e}, which {real()} cannot hold. Change the units, or "
            "enable float64."
        )
    return array


def _shared(value: Any, name: str) -> Any:
    """`numbers`, but a NumPy array of floats is not copied, so that an update in place is seen."""
    checked = numbers(value, name)
    return value if type(value) is np.ndarray and value.dtype in (float, real()) else checked


def each_part(read: Callable[[Any, str], Any], tree: Any, name: str) -> Any:
    """A pytree with each array read under its own name. Points of manifolds stay as they are."""
    parts, structure = parts_of(tree)
    return structure.unflatten(
        part if isinstance(part, Manifold) else read(part, f"{name}[{key!r}]")
        for key, part in parts.items()
    )


def count(value: Any, name: str, least: int = 1) -> int:
    """A concrete integer of at least `least`."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"`{name}` must be a Python integer, got {value!r:.60}. It sets a shape, so it cannot "
            "be a float or traced."
        ) from None
    if number < least:
        raise ValueError(f"`{name}` must be at least {least}, got {number}.")
    return number


def indices(value: Any, name: str) -> tuple[int, ...]:
    """One index or several, as a tuple."""
    return tuple(count(index, name, 0) for index in (value if np.iterable(value) else [value]))


def _correlations(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matrices with a unit diagonal, and the products of deviations by which they were divided."""
    variances = np.diagonal(matrix, axis1=-2, axis2=-1)
    scale = np.sqrt(np.where(variances > 0, variances, 1e-200))
    scales = scale[..., :, None] * scale[..., None, :]
    return matrix / scales, scales


def symmetrised(matrix: Any) -> Any:
    """The nearest covariances to concrete matrices (..., n, n) that are invalid only by rounding.

    An accelerator rounds the factors of a product to TF32 or bfloat16. That shows as asymmetry,
    and may also move an eigenvalue a little below zero.
    """
    if is_traced(matrix) or matrix.ndim < 2 or not matrix.size:
        return matrix
    unit, scales = _correlations(np.asarray(matrix, float))
    mirrored = np.swapaxes(unit, -1, -2)
    if np.abs(unit - mirrored).max() <= 1e-5 or not is_symmetric(unit).all():
        return matrix
    unit = (unit + mirrored) / 2
    values, vectors = np.linalg.eigh(unit)
    if values.min() > -ASYMMETRY:
        unit -= (vectors * np.minimum(values, 0)[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    return np.where((matrix == 0) & (scales < 1e-80), 0, unit * scales)


def check_covariance(matrix: Any, name: str) -> None:
    """Raise unless concrete matrices of shape (..., n, n) are covariances."""
    if is_traced(matrix):
        return
    matrix = np.asarray(matrix, float)
    variances = np.diagonal(matrix, axis1=-2, axis2=-1)
    if (variances < 0).any():
        raise ValueError(
            f"`{name}` is not a covariance: it has the negative variance {variances.min():.3g}. "
            "Variances must be zero or positive."
        )
    unit = _correlations(matrix)[0]
    if np.abs(unit - np.swapaxes(unit, -1, -2)).max(initial=0) > 1e-4:
        raise ValueError(
            f"`{name}` is not a covariance: it is not symmetric. If this is a square root S, "
            "pass S @ S.T."
        )
    if np.linalg.eigvalsh(unit).min(initial=0) < -1e-4:
        raise ValueError(
            f"`{name}` is not a covariance: it is not positive semi-definite. Make its "
            "off-diagonal entries smaller against its variances."
        )


def is_definite(cov: Any) -> bool | None:
    """Whether what `covariance` gave is positive definite, or None if that is not known yet."""
    if callable(cov) or is_traced(cov):
        return None
    cov = np.asarray(cov, float)
    return bool(np.linalg.slogdet(cov)[0] > 0 if cov.ndim == 2 else (cov > 0).all())


def are_valid_constants(cov: Any, *others: Any, definite: bool = False) -> bool:
    """Whether these are concrete finite arrays, of which the first is a covariance.

    Constructors check the same, but an optimiser's update or a change in place bypasses them.
    """
    if any(map(callable, (cov, *others))) or is_traced((cov, others)):
        return False
    cov = np.asarray(cov, float)
    if not all(np.isfinite(np.asarray(array)).all() for array in (cov, *others)):
        return False
    if cov.ndim < 2:
        return bool((cov > 0 if definite else cov >= 0).all())
    try:
        check_covariance(cov, "cov")
    except ValueError:
        return False
    # Whether a matrix is definite to the working precision is left to the traced test.
    return not definite or (np.count_nonzero(cov) == len(cov) and bool(np.diagonal(cov).all()))


def _part_covariance(value: Any, name: str) -> Any:
    """A covariance, or variances in the shape of a part that is not a vector."""
    array = numbers(value, name)
    if array.ndim == 2 and array.shape[0] == array.shape[1]:
        return covariance(array, name)
    return covariance(array.reshape(-1), name).reshape(array.shape)


def covariance(value: Any, name: str, parameters: tuple[str, ...] = ("t", "u")) -> Any:
    """A scalar, a diagonal, a matrix or a function, checked as far as it can be without n."""
    if callable(value):
        return Function(value, name, parameters)
    if isinstance(getattr(value, "function", None), Function):
        raise TypeError(
            f"`{name}` cannot be StateDependent here. Only Discrete, SDE and Sensor take noise "
            "that depends on the state."
        )
    if is_named(value):
        return each_part(_part_covariance, value, name)
    array = _shared(value, name)
    if array.ndim > 2 or (array.ndim == 2 and array.shape[0] != array.shape[1]):
        raise ValueError(
            f"`{name}` must be a scalar, a vector of variances or a square matrix, got shape "
            f"{array.shape}."
        )
    array = symmetrised(array)
    check_covariance(array if array.ndim == 2 else array.reshape(-1, 1, 1), name)
    return array


def coefficient(value: Any, name: str, parameters: tuple[str, ...] = ("t", "u")) -> Any:
    """An array, or a function of the given parameters."""
    if callable(value):
        return Function(value, name, parameters)
    if name == "offset" and is_named(value):
        return each_part(numbers, value, name)
    return _shared(value, name)


def value_at(value: Any, *args: Any) -> Array:
    """The value of a coefficient that may be a function."""
    return jnp.asarray(value(*args) if isinstance(value, Function) else value, float)


def _wrong_shape(name: str, got: Any, wanted: str) -> ValueError:
    return ValueError(f"`{name}` has shape {got}. Make it {wanted}.")


def as_vector(value: Any, n: int, name: str) -> Array:
    """Shape (n,), from a scalar or a vector."""
    if jnp.shape(value) not in ((), (n,)):
        raise _wrong_shape(name, jnp.shape(value), f"a scalar or of shape ({n},), like the state")
    return jnp.broadcast_to(jnp.asarray(value, float), (n,))


def as_state(value: Array, n: int, name: str) -> Array:
    """Shape (n,), from what a function returned for a state: a scalar only where n is 1."""
    if value.shape != (n,) and not (n == 1 and value.size == 1):
        raise ValueError(f"`{name}` returns shape {value.shape}. Return ({n},), like the state.")
    return value.reshape(n).astype(float)


def as_scalar(value: Array, name: str) -> Array:
    """Shape (), from what a function returned."""
    if value.size != 1:
        raise ValueError(f"`{name}` returns shape {value.shape}. Return a scalar: sum the terms.")
    return value.reshape(()).astype(float)


def as_matrix(value: Array, n: int, name: str) -> Array:
    """Shape (n, n), from a scalar or a matrix."""
    if value.ndim == 0 or (n == 1 and value.shape == (1,)):
        return value.reshape(()) * jnp.eye(n)
    if value.shape != (n, n):
        raise _wrong_shape(name, value.shape, f"a scalar or of shape ({n}, {n}), to fit the prior")
    return value


def as_covariance(value: Any, n: int, name: str) -> Any:
    """Shape (n, n), from a scalar, a diagonal or a matrix. NumPy stays NumPy."""
    if value.shape == (n, n):
        return value
    if value.shape not in ((), (n,)):
        raise _wrong_shape(name, value.shape, f"a scalar, or of shape ({n},) or ({n}, {n})")
    xp = value.__array_namespace__()
    return xp.where(np.eye(n, dtype=bool), xp.reshape(value, (-1, 1)), 0)


def box(lower: Any, upper: Any) -> tuple[Any, Any]:
    """The corners of a box as vectors of one length."""
    lower, upper = numbers(lower, "lower").reshape(-1), numbers(upper, "upper").reshape(-1)
    if len(lower) != len(upper) and 1 not in (len(lower), len(upper)):
        raise ValueError(
            f"`lower` has {len(lower)} entries and `upper` has {len(upper)}. Make them agree."
        )
    if not is_traced((lower, upper)) and not (lower < upper).all():
        raise ValueError(f"`lower` must be below `upper` on every axis, got {lower} and {upper}.")
    return lower + 0 * upper, upper + 0 * lower

"""Numbers, dates and durations, read as times without losing digits."""

import datetime
import re
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfilter.core.pytree import is_traced
from jaxfilter.records.masks import has_mask

UNITS = ("W", "D", "h", "m", "s", "ms", "us", "ns")
UNIT_NAMES = dict(week="W", day="D", d="D", hour="h", minute="m", min="m", second="s")
FIRST_MONTH = 100_001  # January of the year 1000, as a number
_ISO_DATE = re.compile(r"\d{4}-\d\d")  # without the dash, NumPy reads "20240101" as a year


class Stamps(NamedTuple):
    """Times as numbers, the relative rounding they came with, and whether they were dates.

    A concrete time is `values + low`, since float64 alone holds a date only to 240 ns.
    """

    values: Any
    rounding: float
    dated: bool
    low: Any = 0.0

    def at(self, index: int) -> "Stamps":
        """One of the times."""
        low = self.low[index] if np.ndim(self.low) else self.low
        return self._replace(values=self.values[index], low=low)


def _seconds_and_nanoseconds(array: Any) -> tuple[Any, Any]:
    """Whole seconds apart from the nanoseconds, which alone overflow outside 1678 to 2262."""
    seconds = array.astype(f"{array.dtype.kind}8[s]")
    if array.dtype in ("m8[Y]", "m8[M]"):  # of the calendar's mean length, and not to be subtracted
        array = seconds
    return seconds.astype(np.int64), (array - seconds).astype("m8[ns]").astype(np.int64)


def nanoseconds(time_unit: Any) -> int | None:
    """The length of a `time_unit`."""
    if time_unit is None:
        return None
    length = time_unit
    if isinstance(time_unit, str):
        code = time_unit if time_unit in UNITS else UNIT_NAMES.get(time_unit.removesuffix("s"))
        length = None if code is None else np.timedelta64(1, code)  # type: ignore[call-overload]
    length = _as_scalar(length)
    if isinstance(length, np.timedelta64) and not np.isnat(length):
        code = np.datetime_data(length.dtype)[0]
        seconds, fraction = _seconds_and_nanoseconds(length)
        count = int(seconds) * 10**9 + int(fraction)
        if count > 0 and (code not in ("ps", "fs", "as") or length.astype("m8[ns]") == length):
            return count
    raise ValueError(
        f"`time_unit` must be one of {UNITS} or a positive timedelta of whole nanoseconds, got "
        f"{time_unit!r}."
    )


def _as_scalar(stamp: Any) -> Any:
    """A date or a duration as NumPy's scalar, in UTC. A period counts by its start."""
    stamp = getattr(stamp, "start_time", stamp)
    if hasattr(stamp, "to_numpy"):  # a pandas scalar, whose nanoseconds NumPy would drop
        return stamp.to_numpy()
    if isinstance(stamp, datetime.timedelta):
        return np.timedelta64(stamp)
    if isinstance(stamp, str) and not _ISO_DATE.match(stamp):
        raise ValueError(f"got {stamp!r}")
    return np.datetime64(stamp) if isinstance(stamp, str | datetime.date) else stamp


def as_numpy(times: Any, name: str) -> np.ndarray:
    array = np.asarray(times)
    if array.dtype.kind not in "OUST":
        return array
    items = (array.astype(str) if array.dtype.kind == "S" else array).ravel().tolist()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*timezone")  # NumPy warns as it converts to UTC
            return np.array([_as_scalar(item) for item in items]).reshape(array.shape)
    except ValueError as error:
        raise ValueError(
            f"`{name}` holds a string that is not a date such as '2026-01-31' or "
            f"'2026-01-31T12:00:00Z' ({error}). Convert other spellings with `pandas.to_datetime`."
        ) from None


def _two_floats(whole: Any) -> tuple[Any, Any]:
    """Integers, exactly."""
    low = np.where(np.abs(whole) < 2**53, 0, whole % 2**16)
    return np.asarray(whole - low, float), np.asarray(low, float)


def _in_units(dates: np.ndarray, unit: int) -> tuple[Any, Any]:
    seconds, fraction = (np.atleast_1d(part) for part in _seconds_and_nanoseconds(dates))
    if max(np.abs(seconds).max(initial=0), unit // 10**9) >= 9 * 10**9:
        seconds, fraction = seconds.astype(object), fraction.astype(object)
    total = seconds * 10**9 + fraction
    high, low = _two_floats(total // unit)
    low = low + (total % unit / unit).astype(float)
    return high.reshape(dates.shape), low.reshape(dates.shape)


def read_stamps(times: Any, unit: int | None, name: str) -> Stamps:
    """Numbers, datetimes, periods, ISO strings or timedeltas, in any container."""
    if is_traced(times):
        traced = jnp.asarray(times)
        exact = jnp.issubdtype(traced.dtype, jnp.integer)
        return Stamps(traced, 0.0 if exact else float(jnp.finfo(traced.dtype).eps), False)
    missing = ValueError(f"`{name}` has missing or infinite entries. Drop those rows.")
    if has_mask(times):
        raise missing
    array = as_numpy(times, name)
    if array.dtype.kind in "Mm":
        if unit is None:
            raise ValueError(
                f"`{name}` holds dates, so say what one unit of the model's time is: pass "
                "`time_unit`, such as 's' or 'D'."
            )
        if np.isnat(array).any():
            raise missing
        high, low = _in_units(array, unit)
        return Stamps(high, 0.0, True, low)
    if array.dtype.kind in "iu":
        high, low = _two_floats(array.astype(f"{array.dtype.kind}8"))
        return Stamps(high, 0.0, False, low)
    try:
        high = array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must hold numbers, datetimes or ISO 8601 strings with none missing, got "
            f"{array.dtype}."
        ) from None
    if not np.isfinite(high).all():
        raise missing
    if array.dtype.kind != "f":
        return Stamps(high, 0.0, False)
    return Stamps(high, float(np.finfo(array.dtype).eps), False, (array - high).astype(float))


def times_or_index(ys: Any, times: Any, time_unit: Any) -> Any:
    """`times`, or with a `time_unit` and no times, the dates by which `ys` is indexed, if it is."""
    if times is not None or time_unit is None:
        return times
    index: Any = getattr(ys, "index", None)
    if hasattr(ys, "coords") and np.ndim(ys):  # xarray
        along = [c for c in ys.coords.values() if c.dims == ys.dims[:1]]
        candidates = sorted(along, key=lambda c: c.name != ys.dims[0])
    elif hasattr(index, "nlevels"):  # pandas
        candidates = [index.get_level_values(k) for k in range(index.nlevels)]
    else:
        return None
    labels = [np.asarray(c) for c in candidates if np.asarray(c).dtype.kind in "MmOUST"]
    if not labels:
        return _refuse_numbered_dates(candidates)
    # Beside dates, a level of strings is a name. Alone, it must be read as dates or refused.
    dates = as_numpy(min(labels, key=lambda a: any(isinstance(i, str) for i in a[:1])), "ys.index")
    return _refuse_numbered_dates([dates]) if dates.dtype.kind in "iuf" else dates


def _refuse_numbered_dates(indices: list[Any]) -> None:
    """Raise for an index such as 20260131, 202601 or a Unix time, unless it counts the rows."""
    for index in map(np.asarray, indices):
        if len(index) and index.min() >= FIRST_MONTH and (np.diff(index) != 1).any():
            raise ValueError(
                f"`ys.index` holds numbers such as {index[0]}, but `time_unit` needs dates. "
                "Convert the index with `pandas.to_datetime`, or pass `times`."
            )

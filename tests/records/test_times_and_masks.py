"""Dates in every container give the gaps that they mean, and a mask is never lost."""

import datetime
import decimal
from collections import deque

import numpy as np
import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter.inference.problem import build_problem
from jaxfilter.records.measurements import as_array, as_inputs

MODEL = jf.Model(jf.Gaussian(0.0, 1.0), jf.Affine(0.0, 0.1), jf.Sensor(1.0, 1.0))
YS = [1.0, 2.0, 8.0]
DAYS = ["2026-01-01", "2026-02-01", "2026-03-01"]
DATES = pd.to_datetime(DAYS)
GAPS = [0, 31, 28]


def gaps(times, unit="D", ys=YS, t0=None):
    problem, _ = build_problem(MODEL, ys, times, jf.Direct(), None, t0, None, unit)
    return problem.timing.schedule.intervals.gap


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        np.array(DAYS, "S"),
        pd.Series(DAYS),
        ["2026-01", "2026-02", "2026-03"],
        ["2026-01-01T00:00Z", "2026-02-01 01:30:00+01:30", "2026-02-28T19:00:00.000-0500"],
        pd.period_range("2026-01", periods=3, freq="M"),
        pd.Series(DATES.to_period("D")),
        list(DATES.date),
        np.array(["1026-01-01", "1026-02-01", "1026-03-01"], "M8[D]"),
    ],
    ids=lambda times: type(times).__name__,
)
def test_spellings_of_dates(times):
    np.testing.assert_array_equal(gaps(times), GAPS)


def test_a_start_as_a_string_or_a_period():
    for t0 in ("2025-12-30", pd.Period("2025-12-30")):
        np.testing.assert_array_equal(gaps(DAYS, t0=t0), [2, 31, 28])


@pytest.mark.parametrize("index", [DATES, DATES.to_period("M"), DAYS, DATES.tz_localize("UTC")])
def test_a_dated_index_stands_for_times(index):
    series = pd.Series(YS, index)
    np.testing.assert_array_equal(gaps(None, ys=series), GAPS)
    np.testing.assert_array_equal(gaps(None, ys=series.to_frame()), GAPS)
    np.testing.assert_array_equal(gaps(None, None, series), [0, 1, 1])


def test_a_level_of_names_beside_the_dates_is_ignored():
    series = pd.Series(YS, pd.MultiIndex.from_product([["north"], DATES]))
    np.testing.assert_array_equal(gaps(None, ys=series), GAPS)


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y/%m/%d", "%m/%d/%Y", "%d-%m-%Y", "%G-W%V", "%j"])
def test_other_spellings_are_refused(form):
    strings = list(DATES.strftime(form))
    with pytest.raises(ValueError, match=r"`times` .*pandas\.to_datetime"):
        gaps(strings)
    with pytest.raises(ValueError, match=r"`t0` .*pandas\.to_datetime"):
        gaps(DAYS, t0=strings[0])
    with pytest.raises(ValueError, match=r"`ys\.index` .*pandas\.to_datetime"):
        gaps(None, ys=pd.Series(YS, strings))


def test_polars_columns():
    polars = pytest.importorskip("polars")
    table = polars.DataFrame({"day": list(DATES.date), "text": DAYS, "y": [1, None, 8]})
    zoned = table["day"].cast(polars.Datetime).dt.replace_time_zone("Europe/Berlin")
    for times in (table["day"], table["text"], zoned):
        np.testing.assert_array_equal(gaps(times, ys=table["y"]), GAPS)
    np.testing.assert_array_equal(as_array(table.select("y"), "ys"), [[1], [np.nan], [8]])


def test_xarray_columns():
    xarray = pytest.importorskip("xarray")
    ys = xarray.DataArray(YS, {"time": DATES})
    np.testing.assert_array_equal(gaps(ys.time, ys=ys), GAPS)
    np.testing.assert_array_equal(gaps(None, ys=ys), GAPS)


@pytest.mark.parametrize("unit", [pd.Timedelta(1500, "ns"), np.timedelta64(1500, "ns")])
def test_a_unit_finer_than_a_microsecond(unit):
    times = np.datetime64("2026-01-01", "ns") + 1500 * np.array([0, 2, 10], "m8[ns]")
    np.testing.assert_array_equal(gaps(times, unit), [0, 2, 8])


def test_single_nanoseconds_survive(precision):
    ticks = 1_767_225_600_123_456_789 + np.array([1, 2, 5])
    np.testing.assert_array_equal(gaps(ticks, None, t0=ticks[0] - 1), [1, 1, 3])
    dates = ticks.astype("M8[ns]")
    np.testing.assert_array_equal(
        gaps(dates, "ns", t0=dates[0] - np.timedelta64(1, "ns")), [1, 1, 3]
    )
    np.testing.assert_allclose(gaps(dates, "s"), [0, 1e-9, 3e-9], rtol=1e-6)
    np.testing.assert_allclose(gaps(dates.astype(str), "us"), [0, 1e-3, 3e-3], rtol=1e-6)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2026-01-01", "soon", "2026-01-03"], "`times` holds a string that is not a date"),
        (["2026-01-01", None, "2026-01-03"], "`times` .*missing"),
        (pd.PeriodIndex(["2026-01-01", None, "2026-01-03"], freq="D"), "`times` has missing"),
        ([0.0, np.ma.masked, 2.0], "`times` has missing"),
        ([1j, None, 2], "`times` must hold numbers, datetimes or ISO"),
    ],
)
def test_bad_times(times, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gaps(times)


@pytest.mark.parametrize("unit", [np.timedelta64(1500, "ps"), datetime.timedelta(0), pd.NaT])
def test_bad_units(unit):
    with pytest.raises(ValueError, match="`time_unit` must be"):
        gaps(DAYS, unit)


MASKED = np.ma.masked_equal([[1, -9999], [-9999, -9999], [3, 4]], -9999)


@pytest.mark.parametrize(
    "rows",
    [
        list(MASKED),
        deque(MASKED),
        [list(row) for row in MASKED],
        [MASKED[0], [None, None], np.array([3.0, 4.0])],
        [[decimal.Decimal(1), None], [None, None], [3, 4]],
    ],
)
def test_masks_at_any_depth(rows):
    expected = [[1, np.nan], [np.nan, np.nan], [3, 4]]
    np.testing.assert_array_equal(as_array(rows, "ys"), expected)
    np.testing.assert_array_equal(as_inputs({"u": rows}, 3)["u"], expected)


def test_a_stream_of_strings_and_masked_values():
    state = jf.init(MODEL, t0=DAYS[0], time_unit="D")
    for day, y in zip(DAYS, np.ma.masked_equal([-9.0, -9.0, 8.0], -9), strict=True):
        state = jf.step(MODEL, state, y, day)
    assert state.time == 59
    assert state.mean[0] == pytest.approx(8 * 6.9 / 7.9)

"""Times in any form, as numbers, dates, periods or elapsed times."""

import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import FloatArray
from marstab._findings import Finding
from marstab.files import dates
from marstab.files.columns import Where, first, is_temporal, with_numpy_types

FIRST_YEAR, LAST_YEAR = 1000, 2200  # the numbers that may be years


def is_elapsed(values: Any) -> bool:
    return types.is_timedelta64_dtype(getattr(values, "dtype", None))


def kind_of(values: Any) -> str:
    """Times of one kind can be compared with each other."""
    return "dates" if is_temporal(values) else "elapsed times" if is_elapsed(values) else "numbers"


def holds_times(values: pd.Series) -> bool:
    """Whether `values` can be nothing but times, whatever they are called."""
    if values.dtype.kind in "biuf":
        return False
    values = with_numpy_types(values.iloc[:50].dropna())
    if kind_of(values) != "numbers":
        return True
    if types.is_numeric_dtype(values) or values.empty:
        return False
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in values]
    return all(dates.is_date(cell) or isinstance(cell, datetime.timedelta) for cell in cells)


def _year_and_rest(numbers: FloatArray, digits: int) -> tuple[Any, Any] | None:
    """Whole `numbers` split before their last `digits`, if what comes first is a year."""
    whole = np.round(numbers)
    year, rest = np.divmod(whole, 10**digits)
    fits = (np.abs(numbers - whole) < 0.02) & (year >= FIRST_YEAR) & (year <= LAST_YEAR)
    return (year.astype(np.int64), rest.astype(np.int64)) if fits.all() else None


def spelt_calendar(values: pd.Series) -> pd.Series | None:
    """Numbers like 199306, 1993.06 or 19930602, as the months or dates that they spell."""
    numbers = values.to_numpy(float)
    for scaled in (numbers, 100 * numbers):
        parts = _year_and_rest(scaled, 2)
        if parts and parts[0].min() >= 1500 and np.isin(parts[1], range(1, 13)).all():
            months = pd.PeriodIndex.from_ordinals(12 * (parts[0] - 1970) + parts[1] - 1, freq="M")
            return pd.Series(months, values.index, name=values.name)
    if numbers.min() > 1e7 and (found := dates.from_numbers(numbers, False)):
        return pd.Series(found[0], values.index, name=values.name)
    return None


def _doubt(numbers: FloatArray) -> str | None:
    """What else than a plain number these may be: a year, and a count within it."""
    for scale, digits, most, what in (
        (1, 1, 4, "a quarter"),
        (10, 1, 4, "a quarter"),
        (1, 2, 53, "a week"),
        (100, 2, 53, "a week"),
        (1, 3, 366, "a day of the year"),
        (1000, 3, 366, "a day of the year"),
    ):
        parts = _year_and_rest(scale * numbers, digits)
        if not (parts and np.ptp(parts[0]) and parts[0].min() >= 1800):
            continue
        # It matters only if the count runs through a new year.
        if 1 <= parts[1].min() <= 1 + 0.1 * most and 0.9 * most <= parts[1].max() <= most:
            return what
    parts = _year_and_rest(100 * numbers, 2)
    months = [11, 12, *range(10, 100, 10)]  # written with no zero, 1993.1 is also October
    if parts and np.isin(parts[1], months).all() and np.isin(parts[1], [11, 12]).any():
        return "a month"
    return None


def about_plain_numbers(times: pd.Series) -> Iterator[Finding]:
    """Times that `as_times` took as plain numbers, and that may spell a calendar."""
    if kind_of(times) == "numbers" and (what := _doubt(times.to_numpy(float))):
        yield Finding(
            "times_may_spell_calendar",
            f"The times {times.name!r}, such as {times.iloc[-1]}, may spell a year and {what}. "
            "They were taken as plain numbers, which puts a long gap at each new year. If that "
            "is wrong, convert them to dates.",
        )


def _from_numbers(values: pd.Series) -> pd.Series:
    if (calendar := spelt_calendar(values)) is not None:
        return calendar
    return values.astype(np.int64 if types.is_integer_dtype(values) else float)


def _from_cells(values: pd.Series, where: Where, dayfirst: bool | None) -> pd.Series:
    """Times from date objects or text."""
    codes, distinct = pd.factorize(values.astype(object))
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in distinct]
    if all(isinstance(cell, str) and cell.isdecimal() for cell in cells):
        return _from_numbers(values.astype(object).map(int))
    found = dates.read([x if dates.is_date(x) else None for x in cells], values.name, dayfirst)
    for at in (at for at, moment in enumerate(found) if moment is pd.NaT):
        raise ValueError(
            f"The time {values.name!r} is not a number or a date {where(first(codes == at))}: "
            f"{cells[at]!r}. Write dates as 1993-06-02, or convert them with pandas.to_datetime."
        )
    has_one_zone = found[0].tz and len({repr(moment.tzinfo) for moment in found}) == 1
    times = pd.DatetimeIndex(found) if has_one_zone else dates.on_one_clock(found, values.name)
    return pd.Series(times[codes], values.index, name=values.name)


def as_times(values: pd.Series, where: Where, dayfirst: bool | None = None) -> pd.Series:
    """`values` as numbers, dates, periods or elapsed times, with none missing.

    Text that could be read in two ways is refused, unless `dayfirst` says how.
    """
    values = with_numpy_types(values)
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype == object:
        values = values.astype(object).infer_objects()
    missing = values.isna().to_numpy()
    if types.is_numeric_dtype(values) and not missing.any():
        missing = np.isinf(values.to_numpy(float))
    if missing.any():
        raise ValueError(
            f"The time {values.name!r} is missing {where(first(missing))}. Fill it in or drop "
            "the row."
        )
    if kind_of(values) != "numbers":
        return values
    if types.is_integer_dtype(values) or types.is_float_dtype(values):
        return _from_numbers(values)
    return _from_cells(values, where, dayfirst)


def as_dates(times: Any) -> pd.DatetimeIndex:
    """Dates or periods as dates on the local clock."""
    index = pd.Index(times)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index.tz_localize(None)


def days(times: Any) -> FloatArray:
    """Elapsed days; for dates, since 1970 began."""
    if is_elapsed(times):
        return np.asarray(times) / np.timedelta64(1, "D")
    return (as_dates(times).to_numpy() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def months(times: Any) -> FloatArray:
    """Calendar months, with their fractions, since year 0 began."""
    moments = as_dates(times)
    fraction = (moments.day - 1) / moments.days_in_month
    return np.asarray(moments.year * 12 + moments.month - 1 + fraction, dtype=float)

"""Times, and the length of one step between them."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import FloatArray, is_number
from marstab.files.columns import Where, first, is_temporal

_DAY = pd.Timedelta(days=1)
_MONTHS = {"M": 1, "Q": 3, "Y": 12, "A": 12, "month": 1, "quarter": 3, "year": 12}
_CALENDAR = re.compile(r"(\d*)\s*(?:([MQYA])[SE]?(?:-\w+)?|(month|quarter|year)s?)")
_WEEKS = re.compile(r"(\d*)\s*(?:W(?:-\w+)?|weeks?)")


def as_times(values: pd.Series, where: Where) -> pd.Series:
    """`values` as numbers, dates or periods, with none missing."""
    name = values.name
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object).infer_objects()
    missing = values.isna().to_numpy()
    if types.is_numeric_dtype(values) and not missing.any():
        missing = np.isinf(values.to_numpy(float))
    if missing.any():
        raise ValueError(
            f"The time {name!r} is missing {where(first(missing))}. Fill it in or drop the row."
        )
    if types.is_integer_dtype(values):
        return values.astype(np.int64)
    if types.is_float_dtype(values):
        return values.astype(float)
    if is_temporal(values):
        return values
    iso = values.astype(str).str.match(r"\s*\d{4}-\d\d(-\d\d|\s*$)")
    dates = pd.to_datetime(values.where(iso), format="ISO8601", errors="coerce")
    bad = dates.isna().to_numpy()
    if bad.any():
        raise ValueError(
            f"The time {name!r} is not a number or a date {where(first(bad))}: "
            f"{values.iloc[first(bad)]!r}. Write dates as 1993-06-02, convert them "
            "with pandas.to_datetime, or read the file with marstab.read_table."
        )
    return dates


def as_dates(times: Any) -> pd.DatetimeIndex:
    """Dates or periods as dates on the local clock."""
    index = pd.Index(times)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index.tz_localize(None)


def days(times: Any) -> FloatArray:
    """Days since 1970 began."""
    return np.asarray((as_dates(times) - pd.Timestamp(0)) / _DAY, dtype=float)


def months(times: Any) -> FloatArray:
    """Calendar months, with their fractions, since year 0 began."""
    dates = as_dates(times)
    fraction = (dates.day - 1) / dates.days_in_month
    return np.asarray(dates.year * 12 + dates.month - 1 + fraction, dtype=float)


@dataclass(frozen=True)
class Step:
    """`size` units, a unit being a "number", "day", "month" or "period"."""

    size: float
    unit: str

    def __str__(self) -> str:
        size, unit = self.size, self.unit
        if unit == "month" and size % 12 == 0:
            size, unit = size / 12, "year"
        if unit == "number":
            return f"{size:g}"
        return f"{size:g} {unit}{'' if size == 1 else 's'}"

    @property
    def slack(self) -> float:
        """The share of a step by which a punctual visit may seem to be off."""
        return 0.11 / self.size if self.unit == "month" else 1e-3

    def count(self, times: Any) -> FloatArray:
        """`times` in steps from an arbitrary origin."""
        index = pd.Index(times)
        if self.unit == "month":
            return months(index) / self.size
        if self.unit == "day":
            # Hours run evenly through a change of clocks; days follow the clock.
            hourly = self.size < 1 and getattr(index, "tz", None) is not None
            return days(index.tz_convert("UTC") if hourly else index) / self.size
        values = index.asi8 if self.unit == "period" else index.to_numpy(float)
        return values / self.size

    def after(self, times: pd.Index, steps: Any) -> pd.Index:
        """Each of `times`, so many `steps` later."""
        shift = np.asarray(steps) * self.size
        if self.unit == "month":
            ends = bool(times.is_month_end.all())
            moved = [
                time + (pd.offsets.MonthEnd(n) if ends else pd.DateOffset(months=n))
                for time, n in zip(times, shift.astype(int).tolist(), strict=True)
            ]
            return pd.DatetimeIndex(moved, dtype=times.dtype)
        if self.unit == "day":
            delta = pd.to_timedelta(np.round(shift * 86_400_000), unit="ms")
            if times.tz is None or self.size < 1:
                return (times + delta).astype(times.dtype)
            local = times.tz_localize(None) + delta
            return local.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward").astype(
                times.dtype
            )
        return times + (shift.astype(np.int64) if self.size % 1 == 0 else shift)


def duration(value: Any, keyword: str = "step") -> Step:
    """A length of calendar time, from "7D", "MS", "year", a Timedelta or the like."""
    if isinstance(value, pd.DateOffset):
        value = value.freqstr
    if isinstance(value, str):
        if match := _CALENDAR.fullmatch(value.strip()):
            size = float(match[1] or 1) * _MONTHS[match[2] or match[3]]
            if size:
                return Step(size, "month")
        elif match := _WEEKS.fullmatch(value.strip()):
            value = f"{7 * int(match[1] or 1)}D"
        elif value.isalpha():
            value = f"1{value}"
    size = np.nan
    if isinstance(value, datetime.timedelta | np.timedelta64) or (
        isinstance(value, str) and re.search("[a-zA-Z]", value)
    ):
        try:
            size = pd.Timedelta(value) / _DAY
        except ValueError:
            size = np.nan
    if not size > 0:
        raise ValueError(
            f"With dates, {keyword} must be a length of time such as '7D', 'MS' or "
            f"'YS', not {value!r}."
        )
    return Step(size, "day")


def parse_step(step: Any, times: pd.Index) -> Step:
    """The user's `step`, checked against the kind of `times`."""
    if isinstance(step, Step):
        return step
    if isinstance(times, pd.DatetimeIndex):
        return duration(step)
    periods = isinstance(times, pd.PeriodIndex)
    if periods and not is_number(step):
        wanted, own = duration(step), duration(times.freqstr)
        step = wanted.size / own.size if wanted.unit == own.unit else np.nan
    if not is_number(step) or not 0 < step < np.inf or (periods and step % 1):
        kind = "periods" if periods else "numbers"
        raise ValueError(
            f"The times are {kind}, so step must be a positive "
            f"{'whole number of them' if periods else 'number'}, not {step!r}."
        )
    return Step(float(step), "period" if periods else "number")


def infer_step(times: pd.Index, follows: Any) -> Step:
    """The step, if the commonest interval divides all the others.

    `times` are sorted within segments; `follows` marks all but each one's first.
    """
    unit = "period" if isinstance(times, pd.PeriodIndex) else "number"
    if isinstance(times, pd.DatetimeIndex):
        aligned = times.day.nunique() == 1 or times.is_month_end.all()
        unit = "month" if aligned and len(np.unique(months(times) // 1)) > 1 else "day"
    coordinate = Step(1, unit).count(times)
    gaps = np.diff(coordinate // 1 if unit == "month" else coordinate)[follows[1:]]
    gaps = gaps[gaps > 0]
    if not gaps.size:
        return Step(1, unit)
    ratio = gaps / gaps.min()
    sizes, counts = np.unique(ratio.round(), return_counts=True)
    if np.abs(ratio - ratio.round()).max() < 1e-3 and sizes[counts.argmax()] == 1:
        return Step(float(f"{gaps[ratio < 1.5].mean():.12g}"), unit)
    usual = f"{np.median(gaps):g}"
    hint = {"day": f'"{usual}D"', "month": f'"{usual}MS"'}.get(unit, usual)
    raise ValueError(
        f"The times {times.name!r} are unevenly spaced (intervals of {gaps.min():g} to "
        f"{gaps.max():g}{'' if unit == 'number' else f' {unit}s'}), so the step is not "
        f"plain. Pass it, as in step={hint}; each interval is rounded to whole steps."
    )

"""The length of one step between times."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from marstab._base import BoolArray, FloatArray, is_number
from marstab._findings import Finding, Keyword, Refused, passing
from marstab.data.time.parse import FIRST_YEAR, LAST_YEAR, as_dates, days, is_elapsed, months

_DAYS_IN_YEAR = 365.25
_MONTHS = {"M": 1, "Q": 3, "Y": 12, "A": 12, "month": 1, "quarter": 3, "year": 12}
_CALENDAR = re.compile(r"(\d*)\s*(?:([MQYA])[SE]?(?:-\w+)?|(month|quarter|year)s?)")
_WEEKS = re.compile(r"(\d*)\s*(?:W(?:-\w+)?|weeks?)")
_LENGTHS = ("number", "day", "month", "year", "period")
_SPAN_NAMES = {"SMS-15": "half month", "SMS-16": "half month", "W-MON": "ISO week"}


def _offset(name: Any) -> pd.DateOffset:
    if isinstance(name, str) and name.startswith("LWOM-"):  # pandas 2 cannot read this name.
        return pd.offsets.LastWeekOfMonth(weekday=_offset(f"W-{name[5:]}").weekday)
    return to_offset(name)


@lru_cache(maxsize=256)
def _marks_since_origin(offset: str, mark: pd.Timestamp) -> int:
    origin = _offset(offset).rollback(pd.Timestamp("2000-01-03 12:00"))
    origin = origin if offset.endswith("h") else origin.normalize()
    between = len(pd.date_range(*sorted([origin, mark]), freq=_offset(offset))) - 1
    return between if mark >= origin else -between


@dataclass(frozen=True)
class Step:
    """`size` units.

    A unit is a length: a "number", "day", "month", "period", or "year" of decimal years.
    Or it is the name of a pandas offset that cuts the calendar into *spans*, such as half
    months. A visit then counts for the span that it falls in, however early or late.
    """

    size: float
    unit: str

    def __str__(self) -> str:
        size, unit = self.size, self.unit
        if unit == "month" and size % 12 == 0:
            size, unit = size / 12, "year"
        if unit == "number":
            return f"{size:g}"
        if self.has_spans:
            unit = _SPAN_NAMES.get(unit, f"{unit} span")
        return f"{size:g} {unit}{'' if size == 1 else 's'}"

    @property
    def has_spans(self) -> bool:
        return self.unit not in _LENGTHS

    @property
    def slack(self) -> float:
        """The share of a step by which a punctual visit may seem to be off."""
        if self.unit == "year":
            return 0.15
        return 0.11 / self.size if self.unit == "month" else 1e-3

    def _spans(self, times: pd.Index, beyond: int = 0) -> tuple[pd.DatetimeIndex, Any]:
        """The dates that mark the spans, and the position among them of each time's."""
        offset, clock = _offset(self.unit), as_dates(times)
        if not isinstance(offset, pd.offsets.BusinessHour):
            clock = clock.normalize()
        marks = pd.date_range(
            clock.min() - offset, clock.max() + (beyond + 1) * offset, freq=offset
        )
        if self.unit.partition("-")[0].endswith("E"):  # these mark the end of a span
            return marks, marks.searchsorted(clock)
        return marks, marks.searchsorted(clock, side="right") - 1

    def count(self, times: Any) -> FloatArray:
        """`times` in steps from an arbitrary origin."""
        index = pd.Index(times)
        if self.has_spans:
            marks, position = self._spans(index)
            return (_marks_since_origin(self.unit, marks[0]) + position) / self.size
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
        if self.has_spans:
            marks, position = self._spans(times, int(shift.max()))
            return _in_zone_of(times, marks[position + shift.astype(int)])
        if self.unit == "month":
            ends = bool(times.is_month_end.all())
            moved = [
                time + (pd.offsets.MonthEnd(n) if ends else pd.DateOffset(months=n))
                for time, n in zip(as_dates(times), shift.astype(int).tolist(), strict=True)
            ]
            return _in_zone_of(times, pd.DatetimeIndex(moved, dtype="M8[us]"))
        if self.unit == "day":
            delta = np.round(shift * 86_400_000).astype("m8[ms]")
            if is_elapsed(times) or self.size < 1:
                return (times + delta).astype(times.dtype)
            return _in_zone_of(times, as_dates(times) + delta)
        if self.unit == "period":
            return pd.PeriodIndex.from_ordinals(times.asi8 + shift.astype(int), freq=times.freq)
        return times + (shift.astype(np.int64) if self.size % 1 == 0 else shift)


def _in_zone_of(times: pd.DatetimeIndex, clock: pd.DatetimeIndex) -> pd.DatetimeIndex:
    summer = np.ones(len(clock), dtype=bool)
    return clock.tz_localize(times.tz, summer, "shift_forward").astype(times.dtype)


def _length(value: Any) -> Step | None:
    if type(value) is pd.DateOffset:
        parts = dict(value.kwds or {"days": 1})
        if count := 12 * parts.pop("years", 0) + parts.pop("months", 0):
            return None if parts or count * value.n < 0 else Step(float(count * value.n), "month")
        value = value.n * datetime.timedelta(**parts)
    elif isinstance(value, pd.offsets.BaseOffset):
        value = value.freqstr
    if isinstance(value, str):
        if match := _CALENDAR.fullmatch(value.strip()):
            size = float(match[1] or 1) * _MONTHS[match[2] or match[3]]
            return Step(size, "month") if size else None
        if match := _WEEKS.fullmatch(value.strip()):
            value = f"{7 * int(match[1] or 1)}D"
        elif value.isalpha():
            value = f"1{value}"
        elif not re.search("[a-zA-Z]", value):
            return None
    elif not isinstance(value, datetime.timedelta | np.timedelta64):
        return None
    try:
        size = pd.Timedelta(value) / pd.Timedelta(days=1)
    except ValueError:
        return None
    return Step(size, "day") if size > 0 else None


def duration(value: Any, keyword: str = "step") -> Step:
    """A length of calendar time, from "7D", "MS", "year", a Timedelta or the like."""
    if (length := _length(value)) is None:
        raise ValueError(
            f"With dates, {keyword} must be a length of time such as '7D', 'MS' or "
            f"'YS', not {value!r}."
        )
    return length


def _span(value: Any) -> Step | None:
    if isinstance(value, str) and re.sub(r"[-_ ]", "", value).casefold() == "isoweek":
        return Step(1, "W-MON")
    try:
        offset = _offset(value)
        same = _offset(offset.freqstr) == offset
    except (ValueError, TypeError, AttributeError):
        return None
    if not same:
        raise ValueError(
            "A step with working days or hours of its own is not supported. Number the visits, "
            f"and pass those numbers as {Keyword('time')}."
        )
    return Step(float(offset.n), offset.base.freqstr) if offset.n > 0 else None


def _are_years(times: pd.Index) -> bool:
    return times.dtype.kind in "if" and times.min() >= FIRST_YEAR and times.max() <= LAST_YEAR


def _in_periods(step: Any, times: pd.PeriodIndex) -> Step:
    """Periods are counted in their base unit: months, if each is two months long."""
    size = step
    if not is_number(step):
        wanted, own = duration(step), duration(times.freq.base.freqstr)
        size = round(wanted.size / own.size, 9) if wanted.unit == own.unit else np.nan
    if not 0 < size < np.inf or size % 1:
        raise ValueError(
            f"The times are periods, so step must be a positive whole number of them, not {step!r}."
        )
    return Step(float(max(size, times.freq.n)), "period")


def parse_step(step: Any, times: pd.Index) -> Step:
    """The user's `step`, checked against the kind of `times`."""
    if isinstance(step, Step):
        return step
    if isinstance(times, pd.DatetimeIndex):
        return _length(step) or _span(step) or duration(step)
    if isinstance(times, pd.PeriodIndex):
        return _in_periods(step, times)
    length = _length(step)
    if is_elapsed(times):
        if length is None or length.unit != "day":
            raise ValueError(f"With elapsed times, step must be like '7D' or '6h', not {step!r}.")
        return length
    if length and _are_years(times):
        return Step(length.size / (12 if length.unit == "month" else _DAYS_IN_YEAR), "year")
    if not is_number(step) or not 0 < step < np.inf:
        raise ValueError(f"The times are numbers, so step must be a positive number, not {step!r}.")
    return Step(float(step), "number")


def _is_plain(intervals: FloatArray, slack: float) -> bool:
    """Whether `intervals` are whole numbers, of which the commonest is 1."""
    sizes, counts = np.unique(intervals.round(), return_counts=True)
    whole = np.abs(intervals - intervals.round()).max() < slack
    return bool(whole and sizes[0] == 1 and counts.argmax() == 0)


def are_one_step(intervals: FloatArray) -> bool:
    """Whether every interval rounds to one step of the median length."""
    usual = np.median(intervals) if intervals.size else 1
    return bool(usual > 0 and (np.floor(intervals / usual + 0.5) == 1).all())


def _uneven_steps(times: pd.Index) -> Iterator[Step]:
    """Steps of unequal lengths that `times` may be keeping to exactly."""
    if times.dtype.kind == "f" and _are_years(times):
        yield from (Step(n / 24, "year") for n in (24, 12, 8, 6, 4, 2, 1))
        yield from (Step(n / _DAYS_IN_YEAR, "year") for n in (28, 14, 7, 1))
    if not isinstance(times, pd.DatetimeIndex):
        return
    clock = as_dates(times).normalize().unique().sort_values()
    weekday = clock[0].day_name()[:3].upper()
    nth = f"WOM-{min((clock[0].day + 6) // 7, 4)}{weekday}"
    for name in ("SMS-15", "SMS-16", "SME-15", "BMS", "BME", nth, f"LWOM-{weekday}"):
        if all(map(_offset(name).is_on_offset, clock)):
            yield Step(1, name)


def _intervals(step: Step, times: pd.Index, follows: BoolArray) -> FloatArray:
    """The steps from each time to the next different one in its segment."""
    return np.diff(step.count(times))[follows[1:] & (times[1:] != times[:-1])]


def calendar_advice(times: pd.Index, follows: BoolArray) -> str:
    """A sentence on the spans that these visits keep to, if there are any."""
    if not isinstance(times, pd.DatetimeIndex):
        return ""
    for keyword in ("ISO week", "SMS", "SMS-16"):
        step = parse_step(keyword, times)
        intervals = _intervals(step, times, follows)
        if intervals.size >= 10 and intervals.min() == 1 and (intervals == 1).mean() > 0.8:
            span = _SPAN_NAMES[step.unit]
            return f" No {span} has two visits, so {Keyword('step', keyword)} may suit them best."
    return ""


def infer_step(
    times: pd.Index, follows: BoolArray, lenient: bool = False, rounded: bool = True
) -> Step:
    """The step, if the commonest interval divides all the others.

    `times` are sorted within segments; `follows` marks all but each one's first.
    If `lenient`, it is enough that every interval rounds to one step.
    """
    unit = "period" if isinstance(times, pd.PeriodIndex) else "number"
    if isinstance(times, pd.DatetimeIndex):
        aligned = times.day.nunique() == 1 or times.is_month_end.all()
        unit = "month" if aligned and len(np.unique(months(times) // 1)) > 1 else "day"
    elif is_elapsed(times):
        unit = "day"
    coordinate = Step(1, unit).count(
        times.tz_convert("UTC") if _is_hourly(times, follows) else times
    )
    gaps = np.diff(coordinate // 1 if unit == "month" else coordinate)[follows[1:]]
    gaps = gaps[gaps > 0]
    if not gaps.size:
        return Step(times.freq.n if unit == "period" else 1, unit)
    ratio, usual = gaps / gaps.min(), float(np.median(gaps))
    if _is_plain(ratio, 1e-3):
        return Step(float(f"{gaps[ratio < 1.5].mean():.12g}"), unit)
    for step in _uneven_steps(times):
        if _is_plain(_intervals(step, times, follows), step.slack):
            return step
    if lenient and are_one_step(gaps):
        return Step(usual, unit)
    hint = {"day": f"{usual:g}D", "month": f"{usual:g}MS"}.get(unit, float(f"{usual:g}"))
    meaning = "Without continuous time, each interval is rounded to whole steps."
    remedies = [passing(step=hint), passing(continuous=True, step=hint)]
    raise Refused(
        Finding(
            "uneven_times",
            f"The times {times.name!r} are unevenly spaced (intervals of {gaps.min():g} to "
            f"{gaps.max():g}{'' if unit == 'number' else f' {unit}s'}), so the step is not plain.",
            remedies,
            (meaning if rounded else "It is only the unit of time.")
            + calendar_advice(times, follows),
            choices=remedies,  # The command goes on to settle any two rows in one step.
        )
    )


def _is_hourly(times: pd.Index, follows: BoolArray) -> bool:
    """Whether times in a zone are evenly spaced, and under a day apart, by universal time."""
    if getattr(times, "tz", None) is None:
        return False
    gaps = _intervals(Step(1, "day"), times.tz_convert("UTC"), follows)
    return bool(gaps.size and gaps.min() < 0.9 and _is_plain(gaps / gaps.min(), 1e-3))

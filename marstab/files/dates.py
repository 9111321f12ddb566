"""Dates as people write them."""

import datetime
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, listing
from marstab._findings import Finding, Keyword, Refused, passing, refusal
from marstab.files import columns, headers

_ZONE = r"(?:[AaPp][Mm]|Z|UTC|[-+]\d\d(?::?\d\d)?)?"
_CLOCK = rf"(?:[T ,]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)?\s*{_ZONE}|T\d\d)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}(?:([-/.]) ?\d\d?\1 ?\d\d?{_CLOCK}|[-/]\d\d)")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d)\.?({_CLOCK})")
_ISO_WEEK = re.compile(r"(\d{4})-?W(\d\d?)(?:-?([1-7]))?")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])")
_MONTH_YEAR = re.compile(r"\d\d?/\d{4}")
_NAMED = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:\d{1,4}(?:st|nd|rd|th)?[-/. ]*)?"
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
    rf"(?:[-/., ]*\d\d?(?:st|nd|rd|th)?[-/., ]+|[-/., ]*)(?:\d{{4}}|\d\d){_CLOCK}",
    re.IGNORECASE,
)
_PARTS = re.compile(rf"(?i)(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(.*?)({_CLOCK})")
# The format of each shape of date, where Y stands for four digits, n for fewer and b for a word.
_FORMATS = {
    "Ynn": "%Y %m %d",
    "Yn": "%Y %m",
    "nY": "%m %Y",
    "Ybn": "%Y %b %d",
    "nbY": "%d %b %Y",
    "nbn": "%d %b %y",
    "bnY": "%b %d %Y",
    "bnn": "%b %d %y",
    "bY": "%b %Y",
    "bn": "%b %y",
}
_DAY_FIRST = _FORMATS | {"nnY": "%d %m %Y", "nnn": "%d %m %y"}
_MONTH_FIRST = _FORMATS | {"nnY": "%m %d %Y", "nnn": "%m %d %y"}
_YEAR_FIRST_SHORT = _DAY_FIRST | {"nnn": "%y %m %d", "nbn": "%y %b %d"}
# The units that place a row within its year, with the most that a year has of each.
_WITHIN_YEAR = {"month": 12, "week": 53, "day of year": 366, "quarter": 4}
_DAY_ZERO = {1900: "1899-12-30", 1904: "1904-01-01"}


def is_date(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date)
    forms = (_YEAR_FIRST, _YEAR_LAST, _MONTH_YEAR, _NAMED, _ISO_WEEK, _QUARTER)
    return any(form.fullmatch(cell) for form in forms)


def maybe_swapped(cells: list[Any]) -> list[int]:
    """Where a spreadsheet may have taken the day for the month, or the month for the day.

    It converts the dates that it can read in its own order, and leaves the others as text.
    """
    text = [m for cell in cells if isinstance(cell, str) and (m := _YEAR_LAST.fullmatch(cell))]
    if not text or any(max(int(m[1]), int(m[3])) <= 12 for m in text):
        return []
    typed = {
        at: _parse(cell, _FORMATS)
        for at, cell in enumerate(cells)
        if is_date(cell) and not (has_short_year(cell) or _YEAR_LAST.fullmatch(str(cell)))
    }
    if any(date.day > 12 for date in typed.values()):
        return []
    return [at for at, date in typed.items() if date.day != date.month]


def on_one_clock(moments: list[pd.Timestamp], name: Any) -> pd.DatetimeIndex:
    """Times without their zones.

    They keep their clock, so that days stay whole through a change of clocks. If some are
    under a day apart they take the first one's offset, so that hours stay whole instead.
    """
    given = [moment for moment in moments if moment is not pd.NaT]
    offsets = {moment.utcoffset() for moment in given}
    if len(offsets) > 1:
        if None in offsets:
            raise ValueError(f"{name} has times with and without a time zone. Write them one way.")
        if np.diff(np.unique([moment.timestamp() for moment in given])).min(initial=1e6) < 72_000:
            zone = datetime.timezone(min(given).utcoffset())
            moments = [
                moment if moment is pd.NaT else moment.tz_convert(zone) for moment in moments
            ]
    # In its own unit, nanoseconds, pandas 2 has no date before 1677.
    return pd.DatetimeIndex([x.tz_localize(None) for x in moments], dtype="M8[us]")


def _day_is_first(cells: list[Any], name: str, dayfirst: bool | None) -> bool:
    """Whether dates like 01/02/2003 begin with the day, if the column shows it."""
    parts = [m for cell in cells if isinstance(cell, str) and (m := _YEAR_LAST.fullmatch(cell))]
    day = next((m[0] for m in parts if int(m[1]) > 12), None)
    month = next((m[0] for m in parts if int(m[3]) > 12), None)
    if day and month:
        raise ValueError(
            f"{name} has dates with the day first ({day}) and with the month first ({month}). "
            "Write them all one way."
        )
    if (day and dayfirst is False) or (month and dayfirst):
        raise ValueError(
            f"{name} has the date {day or month}, which contradicts "
            f"{Keyword('dayfirst', dayfirst)}."
        )
    doubt = next((m[0] for m in parts if int(m[1]) != int(m[3]) and m[2] != "."), None)
    if dayfirst is None and doubt and not (day or month):
        # With no day over 12, the samples were probably taken on one day of each month.
        is_likelier = len({m[1] for m in parts}) <= len({m[3] for m in parts})
        raise refusal(
            "ambiguous_dates",
            f"{name} has dates such as {doubt}, which could begin with the day or the month. Write "
            f"them as 1993-06-02, or read the file with {Keyword('dayfirst', True)} or "
            f"{Keyword('dayfirst', False)}.",
            passing(dayfirst=is_likelier),
        )
    return not month if dayfirst is None else dayfirst


def has_short_year(cell: Any) -> bool:
    return isinstance(cell, str) and not re.search(r"\d{4}", cell)


def _parse(cell: Any, formats: Mapping[str, str]) -> pd.Timestamp:
    """One date, or NaT. A year of two digits is the latest one that is not in the future."""
    if not isinstance(cell, str):
        return pd.Timestamp(cell)
    try:
        if week := _ISO_WEEK.fullmatch(cell):
            return pd.Timestamp(datetime.date.fromisocalendar(*map(int, week.groups("1"))))
        if quarter := _QUARTER.fullmatch(cell):
            return pd.Timestamp(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)
        day, clock = _PARTS.fullmatch(cell).groups()  # type: ignore[union-attr]
        fields = [x or y for x, y in re.findall(r"(?i)(\d+)(?:st|nd|rd|th)?|([a-z]{3})[a-z]*", day)]
        shape = "".join("b" if x.isalpha() else "Y" if len(x) == 4 else "n" for x in fields)
        date = datetime.datetime.strptime(" ".join(fields), formats[shape])
        if "Y" not in shape:
            now = datetime.date.today().year
            date = date.replace(year=now - (now - date.year) % 100)
        return pd.Timestamp(f"{date:%Y-%m-%d} {clock.lstrip('T, ')}" if clock else date)
    except (ValueError, KeyError):
        return pd.NaT


def read(cells: list[Any], name: str, dayfirst: bool | None) -> list[pd.Timestamp]:
    """The dates of one column, all with their fields in one order; NaT for any that is none."""
    formats = _DAY_FIRST if _day_is_first(cells, name, dayfirst) else _MONTH_FIRST
    found = [_parse(cell, formats) for cell in cells]
    short = [at for at, cell in enumerate(cells) if has_short_year(cell)]
    if dayfirst is None and short:
        # The fields in the wrong order scatter a series over the years.
        usual = pd.Series([found[at].tz_localize(None) for at in short])
        other = pd.Series([_parse(cells[at], _YEAR_FIRST_SHORT).tz_localize(None) for at in short])
        if other.notna().all() and (usual.hasnans or other.std() < usual.std()):
            raise ValueError(
                f"{name} has dates such as {cells[short[0]]}, which may begin with the year. Write "
                f"the years with four digits; or, if they come last, read the file with "
                f"{Keyword('dayfirst', True)} or {Keyword('dayfirst', False)}."
            )
    return found


def typed(moment: Any, name: str) -> pd.Timestamp:
    """A date that a user typed, by the rule for a file's. A year alone is its first day."""
    cell = moment.strip() if isinstance(moment, str) else moment
    found = read([cell], name, None)[0] if is_date(cell) else pd.NaT
    if re.fullmatch(r"\d{4}(?:\d{4})?|\d{4}-\d\d.*", str(cell)) and found is pd.NaT:
        with suppress(ValueError):
            found = pd.Timestamp(str(cell))
    if found is pd.NaT:
        raise ValueError(f'{name} has {moment!r}, which is no date. Write it as "1993-06-02".')
    return found


def from_numbers(
    values: FloatArray, sure: bool, epoch: int = 1900
) -> tuple[pd.DatetimeIndex, str] | None:
    """Numbers like 19930602, or a spreadsheet's day numbers, and which they were.

    Unless it is `sure` that they are dates, day numbers must fall in 1954 to 2064.
    """
    seen = values[np.isfinite(values)]
    if not seen.size:
        return None
    if ((seen > 15e6) & (seen < 22e6) & (seen % 1 == 0)).all():
        text = pd.Series(values).astype("Int64").astype("string")
        dates = pd.DatetimeIndex(pd.to_datetime(text, format="%Y%m%d", errors="coerce"))
        return (dates, "yyyymmdd") if dates.notna().sum() == seen.size else None
    low, high = (61, 100_000) if sure else (20_000, 60_000)
    if not ((seen >= low) & (seen <= high)).all():
        return None
    dates = pd.to_datetime(values, unit="D", origin=_DAY_ZERO[epoch]).round("s")
    return dates, f"a spreadsheet's day numbers, counted from {epoch}"


def calendar_columns(table: pd.DataFrame, taken: Collection[Any]) -> list[str]:
    """The columns that together spell a date, as a year and a month do; or none."""
    letters = {str(name).casefold(): name for name in table}
    if {"y", "m"} <= letters.keys() and table[letters["m"]].isin(range(1, 13)).all(axis=None):
        return [letters[letter] for letter in "ymd" if letter in letters]
    named = {headers.time_unit(name): name for name in reversed(table.columns)}
    if "year" not in named or "date" in named:
        return []
    within = [
        unit
        for unit, most in _WITHIN_YEAR.items()
        if unit in named and not pd.to_numeric(table[named[unit]], errors="coerce").max() > most
    ]
    if "month" in within:
        return [named[unit] for unit in ("year", "month", "day") if unit in named]
    return [named["year"], named[within[0]]] if within and named["year"] not in taken else []


def _day(year: float, second: float, third: float, unit: str | None) -> datetime.date:
    if year % 1 or second % 1 or third % 1 or not year >= 1000:
        raise ValueError
    if unit == "week":
        return datetime.date.fromisocalendar(int(year), int(second), int(third))
    if unit == "day of year" and 1 <= second <= 366:
        return datetime.date(int(year), 1, 1) + datetime.timedelta(second - 1)
    month = 3 * second - 2 if unit == "quarter" else second
    return datetime.date(int(year), int(month), int(third))


def _check_within_year(parts: list[str]) -> None:
    """Refuse a second column whose name shows that it holds no part of the calendar."""
    unit = headers.time_unit(parts[1])
    if len(parts) > 3 or (len(parts) == 3 and unit == "quarter"):
        raise ValueError("time must be one column, or those of year, month and perhaps day.")
    if unit not in (None, "day", *_WITHIN_YEAR):
        year, second = parts[:2]
        problem = (
            f"{second} does not say when in the {year} a sample fell, so the two make no date."
        )
        way = "Or add a column of dates."
        raise Refused(Finding("no_calendar", problem, [passing(time=second, segments=year)], way))


def calendar(data: pd.DataFrame, parts: list[str]) -> pd.Series:
    """Dates from columns of years, months and perhaps days.

    The second column may instead be named like a quarter, an ISO week or a day of the year.
    """
    where, unit = columns.by_label(data.index), headers.time_unit(parts[1])
    _check_within_year(parts)
    fields = [np.ones(len(data))] * 3
    for at, name in enumerate(parts):
        values = columns.column(data, name, " for time")
        if at == 1 and not pd.api.types.is_numeric_dtype(values):
            text = values.astype(str)
            number = pd.to_datetime(text.str[:3], format="%b", errors="coerce").dt.month
            if unit == "quarter":
                number = text.str.extract(r"(?i)^q ?([1-4])$")[0].astype(float)
            values = number.astype(object).where(number.notna(), values)
        fields[at] = columns.numeric(values, name, where)
    days = []
    for row, (year, second, third) in enumerate(zip(*fields, strict=True)):
        try:
            days.append(_day(year, second, third, "day of year" if unit == "day" else unit))
        except (ValueError, OverflowError):
            raise ValueError(
                f"{listing(parts)} make no date {where(row)}: {listing(data[parts].iloc[row])}. "
                "Years need four digits."
            ) from None
    return pd.Series(np.array(days, "M8[D]").astype("M8[us]"), data.index, name="date")

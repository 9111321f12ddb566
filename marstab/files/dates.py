"""Dates as people write them."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from marstab._base import FloatArray, listing
from marstab.files import columns

_CLOCK = r"(?:[T ,]+\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[AaPp][Mm]|Z|UTC|[-+]\d\d:?\d\d)?)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}(?:([-/.]) ?\d\d?\1 ?\d\d?{_CLOCK}|[-/]\d\d)")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d){_CLOCK}")
_ISO = re.compile(r"\d{4}-(?:0\d|1[012])-\d\d")
_MONTH_YEAR = re.compile(r"\d\d?/\d{4}")
_NAMED = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:\d{1,4}(?:st|nd|rd|th)?[-/. ]*)?"
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
    rf"(?:[-/., ]*\d\d?(?:st|nd|rd|th)?[-/., ]+|[-/., ]*)(?:\d{{4}}|\d\d){_CLOCK}",
    re.IGNORECASE,
)
_SHORT_MONTH = re.compile(r"([a-zA-Z]+)[-/ ](\d\d)")
DATE_NAME = re.compile(
    r"(?<![a-z])(date|datum|dato|fecha|datetime|timestamp)(?![a-z])|^sampledate$"
)


def is_date(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date)
    return any(form.fullmatch(cell) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_YEAR, _NAMED))


def day_is_first(cells: list[Any], name: str, dayfirst: bool | None) -> bool:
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
            f"{name} has the date {day or month}, which contradicts dayfirst={dayfirst}."
        )
    doubt = next((m[0] for m in parts if int(m[1]) != int(m[3]) and m[2] != "."), None)
    if dayfirst is None and doubt and not (day or month):
        raise ValueError(
            f"{name} has dates such as {doubt}, which could begin with the day or the month. "
            "Pass dayfirst=True or dayfirst=False."
        )
    return not month if dayfirst is None else dayfirst


def has_short_year(cell: Any) -> bool:
    return isinstance(cell, str) and not re.search(r"\d{4}", cell)


def parse(cell: Any, dayfirst: bool) -> pd.Timestamp:
    """One date. A year of two digits is the latest one that is not in the future."""
    if not isinstance(cell, str) or _ISO.fullmatch(cell):
        return pd.Timestamp(cell)
    short = _SHORT_MONTH.fullmatch(cell)
    text = f"1 {short[1]} {short[2]}" if short else cell
    dayfirst = dayfirst and bool(_YEAR_LAST.fullmatch(cell))
    if (
        (lead := re.match(r"\d{4}\D+(\d\d?)", text))
        and int(lead[1]) > 12
        and not _NAMED.match(text)
    ):
        raise ValueError("no such month")
    date = parser.parse(text, dayfirst=dayfirst, default=datetime.datetime(2000, 1, 1))
    if has_short_year(cell):
        now = datetime.date.today().year
        date = date.replace(year=now - (now - date.year) % 100)
    return pd.Timestamp(date)


def from_numbers(values: FloatArray, sure: bool) -> tuple[pd.DatetimeIndex, str] | None:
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
    dates = pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
    return dates, "a spreadsheet's day numbers, counted from 1900"


def calendar(data: pd.DataFrame, parts: list[str]) -> pd.Series:
    """Dates from columns of years, months and perhaps days."""
    where = columns.by_label(data.index)
    if len(parts) > 3:
        raise ValueError("time must be one column, or those of year, month and perhaps day.")
    fields = [np.ones(len(data))] * 3
    for at, name in enumerate(parts):
        values = columns.column(data, name, " for time")
        if at == 1 and not pd.api.types.is_numeric_dtype(values):
            named = pd.to_datetime(values.astype(str).str[:3], format="%b", errors="coerce")
            values = named.dt.month.astype(object).where(named.notna(), values)
        fields[at] = columns.numeric(values, name, where)
    text = [f"{year:g}-{month:g}-{day:g}" for year, month, day in zip(*fields, strict=True)]
    dates = pd.to_datetime(pd.Series(text, data.index), format="%Y-%m-%d", errors="coerce")
    for row in np.flatnonzero(dates.isna())[:1]:
        raise ValueError(
            f"{listing(parts)} make no date {where(row)}: {listing(data[parts].iloc[row])}. "
            "Years need four digits."
        )
    return dates.rename("date")

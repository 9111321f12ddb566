"""A table with times across the top, as a long one."""

import re
from typing import Any

import pandas as pd

from marstab._base import is_number, listing
from marstab.files import dates, numerals


def time_in(header: Any) -> Any:
    """The time that a column's name spells, or None. R puts an X before a number."""
    if not isinstance(header, str):
        return header if is_number(header) or dates.is_date(header) else None
    text = re.sub(r"^X(?=\d)", "", header)
    if (number := numerals.readings(text).get(".")) is not None:
        return int(number) if number % 1 == 0 else number
    return text if dates.is_date(text) else None


def _repeated(headers: list[Any]) -> list[Any]:
    """The times that head several columns. A reader will have called a second 3 "3.1"."""
    numbers = pd.Series([x for x in map(time_in, headers) if is_number(x)])
    found = list(pd.Index(headers)[pd.Index(headers).duplicated()])
    for header in headers:
        stem = re.sub(r"\.\d+$", "", str(header))
        in_order = is_number(time_in(header)) and numbers.is_monotonic_increasing
        found += [stem] if stem != header and stem in headers and not in_order else []
    return [header for header in found if time_in(header) is not None]


def stacked(table: pd.DataFrame, time: str, values: str, dayfirst: bool | None) -> pd.DataFrame:
    """`table` with the columns that times head as one of `values`, and their times in `time`."""
    if repeated := _repeated(list(table)):
        raise ValueError(
            f"The times across the top repeat ({listing(repeated, 3)}), as if several series lay "
            "side by side. Put each under the last, with a column that tells them apart."
        )
    times = {name: time_in(name) for name in table if time_in(name) is not None}
    if not times:
        raise ValueError(f"No column is named by a time: they are {listing(table)}.")
    if any(isinstance(x, str) for x in times.values()):
        found = dates.read(list(map(str, times.values())), "The header", dayfirst)
        if unread := [name for name, date in zip(times, found, strict=True) if date is pd.NaT]:
            raise ValueError(f"The header holds dates, but {unread[0]!r} is not one. Mend it.")
        times = dict(zip(times, dates.on_one_clock(found, "The header"), strict=True))
    labels = [name for name in table if name not in times]
    if taken := {time, values} & set(labels):
        raise ValueError(f"The table has a column {listing(taken)} already. Choose another name.")
    long = table.melt(labels, list(times), time, values)
    long.attrs = table.attrs
    return long.assign(**{time: long[time].map(times)})

"""`read_table`: a file as people save it, to a DataFrame."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import as_list, check_choice, check_count, counted, unknown, warn
from marstab.files import dates as date_forms
from marstab.files import headers, numerals
from marstab.files.cells import read_cells
from marstab.files.layout import find_table

_CENSORED = {"missing": np.nan, "zero": 0.0, "half": 0.5, "limit": 1.0}


class _Column:
    """One column's distinct cells, and what each could mean."""

    def __init__(self, name: str, cells: list[Any], lines: list[int], missing: set[str]) -> None:
        self.name, self._lines = name, lines
        self.codes, distinct = pd.factorize(np.array(cells, dtype=object))
        self.cells = distinct.tolist()
        self.limits = [isinstance(x, str) and numerals.CENSORED.fullmatch(x) for x in self.cells]
        pairs = zip(self.cells, self.limits, strict=True)
        self.readings = [numerals.readings(limit[2] if limit else x) for x, limit in pairs]
        self.marks = numerals.marks_shown(self.cells, self.readings)
        codes = {value for word in missing for value in numerals.readings(word).values()}
        self.missing = np.array(
            [
                str(cell).casefold() in missing or not codes.isdisjoint(found.values())
                for cell, found in zip(self.cells, self.readings, strict=True)
            ]
        )
        self.number = np.array([bool(found) for found in self.readings]) & ~self.missing
        read = zip(self.cells, self.readings, strict=True)
        self.date = np.array([not found and date_forms.is_date(x) for x, found in read])

    def count(self, distinct: Any) -> int:
        return int(np.asarray(distinct)[self.codes].sum())

    def cite(self, at: Any) -> str:
        return f"{self.cells[at]!r} on line {self._lines[int(np.argmax(self.codes == at))]}"

    def as_text(self) -> pd.Series:
        words = [numerals.as_label(x) or None for x in self.cells]
        return pd.Series(words).iloc[self.codes].reset_index(drop=True)


@dataclass
class _Reader:
    """The user's choices, and what the whole file shows."""

    decimal: str | None
    dayfirst: bool | None
    censored: str | None
    sep: str | None
    marks: set[str]
    notes: list[str]

    def _number(self, column: _Column, at: int, own: set[str]) -> float:
        options, cell = column.readings[at], str(column.cells[at])
        if self.decimal and self.decimal not in options:
            raise ValueError(
                f"{column.name} has {column.cite(at)}, which is no number with "
                f"decimal={self.decimal!r}."
            )
        if len(set(options.values())) == 1:
            return next(iter(options.values()))
        mark = self.decimal or numerals.settle(own, self.marks, cell, self.sep)
        if mark is None:
            raise ValueError(
                f"{column.name} has {column.cite(at)}, which could be {options['.']:g} or "
                f'{options[","]:g}. Pass decimal="." or decimal=",".'
            )
        return options[mark]

    def numbers(self, column: _Column) -> Any:
        own, values = column.marks, np.full(len(column.cells), np.nan)
        for at in np.flatnonzero(column.number).tolist():
            values[at] = self._number(column, at, own)
        if own >= {".", ","}:
            self.notes.append(
                f"{column.name} mixes decimal points and decimal commas; both were read."
            )
        for at, limit in enumerate(column.limits):
            if limit and not column.missing[at]:
                below = limit[1][0] in "<\u2264"
                if self.censored is None or not (below or self.censored in ("missing", "limit")):
                    raise ValueError(
                        f"{column.name} has {column.cite(at)}, a limit and not a value. Pass "
                        'censored="missing" or "limit"; or, below a limit, "half" or "zero".'
                    )
                values[at] *= _CENSORED[self.censored]
        if count := column.count([bool(limit) for limit in column.limits]):
            self.notes.append(
                f"{column.name}: {counted(count, 'censored value')} read as {self.censored}."
            )
        return values[column.codes]

    def dates(self, column: _Column) -> Any:
        given = [cell for cell, date in zip(column.cells, column.date, strict=True) if date]
        dayfirst, values = (date_forms.day_is_first(given, column.name, self.dayfirst), [])
        for at, cell in enumerate(column.cells):
            try:
                serial = date_forms.from_numbers(np.array([*column.readings[at].values()]), False)
                if not (column.missing[at] or column.date[at] or serial):
                    raise ValueError
                found = serial[0][0] if serial else pd.NaT
                values.append(date_forms.parse(cell, dayfirst) if column.date[at] else found)
            except (ValueError, OverflowError):
                raise ValueError(
                    f"{column.name} holds dates, but {column.cite(at)} is not one. Mend it, or "
                    f"pass text={column.name!r}."
                ) from None
        result = date_forms.on_one_clock(values, column.name)
        if any(map(date_forms.has_short_year, given)):
            years = f"{result.year.min():.0f} to {result.year.max():.0f}"
            self.notes.append(f"{column.name}: two-digit years were read as {years}.")
        return result[column.codes]

    def read(self, column: _Column, dated: bool | None) -> Any:
        """`dated` is whether the user said that these are dates, or None if nothing."""
        given = column.count(~column.missing)
        if column.count(column.date) > given / 2 and dated is not False:
            return self.dates(column)
        words = ~column.missing & ~column.number
        if words.any():
            if dated or column.count(column.number) >= given / 2:
                problem = (
                    f"{column.name} is left as text because of {column.cite(np.argmax(words))}. "
                    "If that means missing, pass it in na_values=."
                )
                self.notes.append(problem)
                warn(problem)
            return column.as_text()
        values = self.numbers(column)
        if dated or (dated is None and headers.names_a_date(column.name)):
            if found := date_forms.from_numbers(values, bool(dated)):
                self.notes.append(f"{column.name} was read as {found[1]}.")
                return found[0]
            if dated:
                raise ValueError(f"{column.name} holds numbers that are not dates.")
        whole = np.isfinite(values).all() and ((values % 1 == 0) & (np.abs(values) < 2**53)).all()
        return values.astype(np.int64) if whole else values


def read_table(
    path: Any,
    *,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    dates: str | Sequence[str] | None = None,
    text: str | Sequence[str] | None = None,
    na_values: Any = None,
    censored: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, text or Excel file as people save them.

    It finds the separator, the encoding, the header among titles and units, and
    how numbers and dates are written. Where a file could be read two ways, it
    raises an error that names the column and the keyword that settles it.

    Parameters
    ----------
    path : str, Path or file
        At most 100 MB, a million rows, 5,000 columns and 20 million cells.
    sep, encoding : str, optional
        The separator, which may be ``"tab"`` or ``"space"``, and the encoding.
    sheet : str or int, optional
        A workbook's sheet, by name or from 0.
    header : int, optional
        The line of the column names, from 1.
    decimal : {".", ","}, optional
        The decimal mark. The other one then marks thousands.
    dayfirst : bool, optional
        Whether 01/02/2003 is in February.
    dates : str or list, optional
        The columns that are dates, even if they are a spreadsheet's day numbers.
        By default, numbers are dates only under a name like ``date``.
    text : str or list, optional
        Columns to leave as text.
    na_values : str, number or list, optional
        More ways of writing a missing value, such as -999. ``NA`` and the like
        are missing among numbers and dates, and stay names among text.
    censored : {"missing", "limit", "half", "zero"}, optional
        What to put for a value like ``<0.5``. By default it is an error.

    Returns
    -------
    DataFrame
        ``attrs["notes"]`` lists what was left out or interpreted. A model's
        summary repeats it.

    Examples
    --------
    >>> import io
    >>> read_table(io.StringIO("Pond survey\\n\\nyear;frogs\\n1990;1,5\\n1991;n/a"))
       year  frogs
    0  1990    1.5
    1  1991    NaN
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if censored is not None:
        check_choice("censored", censored, list(_CENSORED))
    cells = read_cells(path, sep, encoding, sheet)
    layout = find_table(cells, None if header is None else check_count("header", header))
    for name in as_list(dates) + as_list(text):
        if name not in layout.columns:
            raise ValueError(unknown("column", name, layout.columns))
    missing = {*numerals.MISSING, *(str(word).strip().casefold() for word in as_list(na_values))}
    columns = [_Column(name, own, layout.lines, missing) for name, own in layout.columns.items()]
    marks = set[str]().union(*(column.marks for column in columns))
    reader = _Reader(decimal, dayfirst, censored, cells.sep, marks, cells.notes)
    table = pd.DataFrame(
        {
            column.name: column.as_text()
            if column.name in as_list(text)
            else reader.read(column, None if dates is None else column.name in as_list(dates))
            for column in columns
        }
    )
    table.attrs["notes"] = cells.notes
    return table

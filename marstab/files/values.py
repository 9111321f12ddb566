"""What the cells of a column mean: numbers, dates or text."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, counted, listing
from marstab._findings import Finding, Keyword, passing, refusal
from marstab.files import dates as date_forms
from marstab.files import headers, numerals, quality

CENSORED = {"missing": np.nan, "zero": 0.0, "half": 0.5, "limit": 1.0, "column": 0.0}
LIMIT_SUFFIX = "_limit"  # of the column that censored="column" adds


class Column:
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
        text = numerals.as_label(self.cells[at]).removesuffix(" 00:00:00")
        return f"{text!r} on line {self._lines[int(np.argmax(self.codes == at))]}"

    def as_text(self) -> pd.Series:
        words = [numerals.as_label(x) or None for x in self.cells]
        return pd.Series(words).iloc[self.codes].reset_index(drop=True)


@dataclass
class Reader:
    """The user's choices, and what the whole file shows."""

    decimal: str | None
    dayfirst: bool | None
    censored: str | None
    sep: str | None
    marks: set[str]
    epoch: int
    lines: list[int]
    notes: list[str]
    limits: dict[str, FloatArray] = field(default_factory=dict)  # by column, if they are kept

    def accepts(self, plain: numerals.Plain) -> bool:
        """Whether the mark in a plain column is surely a decimal mark."""
        if plain.mark is None:
            return True
        mark = self.decimal or numerals.settle(plain.shown, self.marks, plain.example, self.sep)
        return mark == plain.mark

    def _number(self, column: Column, at: int, own: set[str]) -> float:
        options, cell = column.readings[at], str(column.cells[at])
        if self.decimal and self.decimal not in options:
            raise ValueError(
                f"{column.name} has {column.cite(at)}, which is no number with "
                f"{Keyword('decimal', self.decimal)}."
            )
        if len(set(options.values())) == 1:
            return next(iter(options.values()))
        mark = self.decimal or numerals.settle(own, self.marks, cell, self.sep)
        if mark is None:
            raise refusal(
                "ambiguous_mark",
                f"{column.name} has {column.cite(at)}, which could be {options['.']:g} or "
                f"{options[',']:g}. Pass {Keyword('decimal', '.')} or {Keyword('decimal', ',')}.",
                *(passing(decimal=mark) for mark in (",." if self.sep == ";" else ".,")),
            )
        return options[mark]

    def numbers(self, column: Column) -> Any:
        own, values = column.marks, np.full(len(column.cells), np.nan)
        for at in np.flatnonzero(column.number).tolist():
            values[at] = self._number(column, at, own)
        if own >= {".", ","}:
            self.notes.append(
                f"{column.name} mixes decimal points and decimal commas; both were read."
            )
        if self.censored == "column" and any(column.limits):
            limited = np.array([bool(limit) for limit in column.limits])
            self.limits[column.name] = np.where(limited, values, np.nan)[column.codes]
        for at, limit in enumerate(column.limits):
            if limit and not column.missing[at]:
                below = limit[1][0] in "<\u2264"
                if self.censored is None or not (below or self.censored in ("missing", "limit")):
                    offered = ["column", "half"] if below else ["limit"]
                    raise refusal(
                        "censored_cell",
                        f"{column.name} has {column.cite(at)}, a limit and not a value. Pass "
                        f'{Keyword("censored", "missing")} or "limit"; or, below a limit, '
                        '"half", "zero", or "column" to keep the limits for '
                        f"{Keyword('zeros', 'censored')}.",
                        *(passing(censored=how) for how in offered),
                    )
                values[at] *= CENSORED[self.censored]
        if count := column.count([bool(limit) for limit in column.limits]):
            kept = f"0, with the limits in {column.name}{LIMIT_SUFFIX}"
            how = kept if self.censored == "column" else self.censored
            self.notes.append(f"{column.name}: {counted(count, 'censored value')} read as {how}.")
        return values[column.codes]

    def dates(self, column: Column) -> Any:
        given = [cell for cell, date in zip(column.cells, column.date, strict=True) if date]
        read = dict(zip(given, date_forms.read(given, column.name, self.dayfirst), strict=True))
        values = []
        for at, cell in enumerate(column.cells):
            numbers = np.array([*column.readings[at].values()])
            serial = date_forms.from_numbers(numbers, False, self.epoch)
            values.append(serial[0][0] if serial else read.get(cell, pd.NaT))
            if values[-1] is pd.NaT and not column.missing[at]:
                raise ValueError(
                    f"{column.name} holds dates, but {column.cite(at)} is not one. Mend it, or "
                    f"pass text={column.name!r}."
                )
        if swapped := date_forms.maybe_swapped(column.cells):
            message = (
                f"{column.name} mixes text with dates that a spreadsheet converted, and may have "
                f"read with day and month swapped: {listing(map(column.cite, swapped), 4)}. Check "
                "them against the original, and import that with its dates as text."
            )
            self.notes.append(Finding("swapped_dates", message, column=column.name))
        result = date_forms.on_one_clock(values, column.name)
        if any(map(date_forms.has_short_year, given)):
            years = f"{result.year.min():.0f} to {result.year.max():.0f}"
            self.notes.append(f"{column.name}: two-digit years were read as {years}.")
        return result[column.codes]

    def read(self, column: Column, dated: bool | None) -> Any:
        """`dated` is whether the user said that these are dates, or None if nothing."""
        given = column.count(~column.missing)
        named = dated or headers.names_a_date(column.name)
        if column.count(column.date) > (0 if named else given / 2) and dated is not False:
            return self.dates(column)
        words = ~column.missing & ~column.number
        if words.any():
            if dated or column.count(column.number) >= given / 2:
                problem = (
                    f"{column.name} is left as text because of {column.cite(np.argmax(words))}. "
                    f"If that means missing, pass it in {Keyword('na_values')}."
                )
                self.notes.append(Finding("left_as_text", problem, column=column.name))
            return column.as_text()
        return self.typed(self.numbers(column), column.name, dated)

    def typed(self, values: FloatArray, name: str, dated: bool | None) -> Any:
        """Numbers as dates, as whole numbers, or as they are."""
        if dated or (dated is None and headers.names_a_date(name)):
            if found := date_forms.from_numbers(values, bool(dated), self.epoch):
                self.notes.append(f"{name} was read as {found[1]}.")
                return found[0]
            if dated:
                raise ValueError(f"{name} holds numbers that are not dates.")
        self.notes += quality.about_codes(values, name, lambda row: f"on line {self.lines[row]}")
        whole = np.isfinite(values).all() and ((values % 1 == 0) & (np.abs(values) < 2**53)).all()
        return values.astype(np.int64) if whole else values

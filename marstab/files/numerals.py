"""Numbers as people write them."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from marstab._base import FloatArray

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "null", "none", "missing"]
    + ["no data", "nodata", "-", "--", "---", "\u2013", "\u2014", ".", "?", "\\n"]
)
CENSORED = re.compile(r"([<>]=?|[\u2264\u2265])\s*([-+]?[\d.,]+(?:[eE][-+]?\d+)?)")

_UNDOUBTED = re.compile(r"-?\d+(?:\.(?:\d\d?|\d{4,}))?", re.ASCII)
_DATE = re.compile(r"\d+[-/.]\d\d?[-/.](?:\d\d?|\d{4})")
_SPACED = re.compile(r"[-+]?\d{1,3}(?:[ '\u2019\u00a0\u2009\u202f]\d{3})+(?:[.,]\d+)?")
_UNUSUAL = re.compile(r"[^-+\d.,eE\n]|^[-.]+$", re.ASCII | re.MULTILINE)
_NO_THOUSANDS = re.compile(r"[.,](?!\d{3}(?!\d))|^[-+]?(?:0\d*|\d{4,})?[.,]", re.MULTILINE)
_PLAIN = {0x2212: "-"} | {0xFF00 + n: chr(0x20 + n) for n in range(11, 26)}  # full-width


def as_label(cell: Any) -> str:
    """A cell as text. A number keeps the 15 digits that spreadsheets hold."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), re.escape(thousands)
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def readings(cell: Any) -> dict[str, float]:
    """A cell's value under each decimal mark that it allows; empty if it is no number."""
    if not isinstance(cell, str):
        number = isinstance(cell, int | float) and not isinstance(cell, bool)
        return dict.fromkeys(".,", float(cell)) if number else {}
    if _UNDOUBTED.fullmatch(cell):  # most cells, so spare them the rest
        return dict.fromkeys("." if "." in cell else ".,", float(cell))
    if _DATE.fullmatch(cell):
        return {}
    text = cell.translate(_PLAIN).removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^-+\d.,]", "", text)
    return {
        mark: float(text.replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def marks_shown(cells: list[Any], found: list[dict[str, float]]) -> set[str]:
    """The decimal marks that some cell leaves no doubt about.

    A cell like 1,234.5 also shows "grouped": that commas mark thousands.
    """
    sure = [
        (cell, *options) for cell, options in zip(cells, found, strict=True) if len(options) == 1
    ]
    grouped = any(mark == "." and "," in cell for cell, mark in sure)
    return {mark for _, mark in sure} | ({"grouped"} if grouped else set())


def settle(own: set[str], whole_file: set[str], cell: str, sep: str | None) -> str | None:
    """The decimal mark of a cell like 1,234 or 1.234, or None if it is in doubt.

    `own` and `whole_file` are the marks shown by its column and by all columns.
    """
    if "," in cell:
        # Among decimal points, a stray decimal comma is as likely as thousands.
        if "grouped" in whole_file and "," not in whole_file:
            return "."
        return "," if (own or whole_file) == {","} else None
    if "." in own or ("," not in whole_file and (whole_file or sep != ";")):
        return "."
    return None


class Plain(NamedTuple):
    """A column of digits, signs and at most one kind of mark, read with that as the decimal."""

    values: FloatArray
    mark: str | None
    shown: set[str]  # as `marks_shown` would give
    example: str  # a cell with the mark


def read_plain(cells: list[Any], missing: Collection[str]) -> Plain | None:
    """The whole column at once, if it needs no reading cell by cell."""
    try:
        text = "\n".join(cells)
    except TypeError:
        return None
    absent = np.zeros(len(cells), dtype=bool)
    if "" in cells or _UNUSUAL.search(text):
        absent = np.array([cell.casefold() in missing for cell in cells])
        text = "\n".join(np.array(cells, dtype=object)[~absent])
    marks = [mark for mark in ".," if mark in text]
    if len(marks) > 1 or _UNUSUAL.search(text):
        return None
    values = np.full(len(cells), np.nan)
    try:
        values[~absent] = text.replace(",", ".").split("\n")
    except ValueError:
        return None
    if not marks:
        return Plain(values, None, set(), "")
    example = next(
        cell for cell, gone in zip(cells, absent, strict=True) if marks[0] in cell and not gone
    )
    return Plain(values, marks[0], set(marks) if _NO_THOUSANDS.search(text) else set(), example)


def is_amount(cell: Any) -> bool:
    """Whether a cell holds a number, or a limit such as <0.5."""
    return bool(readings(cell) or (isinstance(cell, str) and CENSORED.fullmatch(cell)))

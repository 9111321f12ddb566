"""Rows of cells, and how a text file is cut into them."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import ftfy

from marstab._base import MAX_ROWS
from marstab._findings import Keyword

MAX_BYTES = 100_000_000
MAX_COLUMNS = 5000
MAX_CELLS = 20_000_000
_SEPARATORS = "\t;|,"
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")


class Cells(NamedTuple):
    """The rows that are not empty. Text is stripped; a spreadsheet's values keep their type."""

    rows: list[list[Any]]
    lines: list[int]  # where each is in the file, from 1
    sep: str | None
    notes: list[str]
    blank_lines: list[int]  # which have separators or a place in a sheet, and no value
    epoch: int = 1900  # of a spreadsheet's day numbers


class TooLarge(ValueError):
    """A file is past a limit."""


def _check_size(rows: int, columns: int, cells: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or cells > MAX_CELLS:
        raise TooLarge(
            f"The table is too large. The limits are {MAX_ROWS:,} rows, {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. Split it, or delete its empty rows and columns."
        )


def collect(rows: Iterable[tuple[int, Iterable[Any]]], sep: str | None, notes: list[str]) -> Cells:
    """The cells of numbered rows: text if there is a `sep`, and else a sheet's values."""
    found, width = Cells([], [], sep, notes, []), 0
    for line, raw in rows:
        if sep:
            row = list(map(str.strip, raw))
        else:
            row = [x.strip() if isinstance(x, str) else "" if x is None else x for x in raw]
            # A formatted sheet can claim thousands of empty columns.
            while row and row[-1] == "":
                row.pop()
        width = max(width, len(row))
        _check_size(len(found.rows), width, width * len(found.rows))
        if row.count("") < len(row):
            found.rows.append(row)
            found.lines.append(line)
        elif sep is None or len(row) > 1 or raw == [""]:
            found.blank_lines.append(line)
    return found


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        text, found = (data.decode(encoding), encoding) if encoding else ftfy.guess_bytes(data)
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"The file cannot be decoded: {error}. Pass another {Keyword('encoding')}."
        ) from None
    if not encoding and not found.startswith("utf"):
        name = found.removeprefix("sloppy-")
        notes.append(f"Read as {name}; if names look wrong, pass {Keyword('encoding')}.")
    if "\0" in text.rstrip("\0"):
        raise ValueError(
            "The file holds NUL bytes: it is damaged, or not text, or needs its "
            f"{Keyword('encoding')}, such as utf-16-le. Save it again as CSV."
        )
    if text.lstrip().lower().startswith(("<!doc", "<html", "<?xml", "<table", "%pdf", "{", "[{")):
        raise ValueError("The file is not a table. Save it as CSV or as an Excel workbook.")
    return re.sub(r"\r+\n|\r", "\n", _INVISIBLE.sub("", text.rstrip("\0")))


def _split(text: str, sep: str, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    if sep == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    line, width = 1, 0
    try:
        for row in reader:
            # A cell of several lines that holds a whole row's separators has swallowed it.
            if strict and reader.line_num > line:
                inside = max(part.count(sep) for cell in row for part in cell.split("\n"))
                if inside >= width - 1 > 0 and (sep != " " or len(row) != width):
                    raise csv.Error
            yield line, row
            line, width = reader.line_num + 1, len(row) or width
    except csv.Error:
        if strict:
            raise ValueError(f"Line {line} opens a quotation mark that is never closed.") from None


def _separator(text: str) -> str:
    """The separator that splits most lines into the same number of cells."""
    sample = re.sub(r"(?m)^#.*\n", "", text[:200_000])

    def agreement(sep: str) -> float:
        rows = [
            row for _, row in itertools.islice(_split(sample, sep), 300) if "".join(row).strip()
        ]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if widths.total() < len(rows) / 3:
            return 0
        return (widths.total() + max(widths.values(), default=0)) / max(len(rows), 1)

    scores = {sep: agreement(sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    score = scores[best]
    if agreement(" ") > max(score, 1) and not (score > 1 and best != ","):
        # Spaces in a title, or after each comma, do not make a file space-separated.
        return " " if not score or not re.search(r"[a-zA-Z\"],|, ", sample) else best
    return best if score else ","


def read_text(data: bytes, encoding: str | None, sep: str | None) -> Cells:
    notes: list[str] = []
    text = _decode(data, encoding, notes)
    if hint := re.match(r'"?sep=(.)"?.*\n', text):
        sep, text = sep or hint[1], "\n" + text[hint.end() :]
    sep = {"tab": "\t", "\\t": "\t", "space": " "}.get(sep or "", sep) or _separator(text)
    if len(sep) != 1:
        raise ValueError(f'sep must be one character, "tab" or "space", not {sep!r}.')
    # Counting is instant. A whole sheet of empty rows, which spreadsheets write, is let by.
    _check_size(text.count("\n") - 50_000, 0, text.count(sep) * (sep != " "))
    return collect(_split(text, sep, strict=True), sep, notes)

"""A text file or a spreadsheet as rows of cells."""

import codecs
import csv
import io
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from marstab._base import MAX_ROWS, listing, require, unknown

MAX_BYTES = 100_000_000
MAX_COLUMNS = 5000
MAX_CELLS = 20_000_000
_SEPARATORS = "\t;|,"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


class Cells(NamedTuple):
    """The rows that are not empty. Text is stripped; a spreadsheet's values keep their type."""

    rows: list[list[Any]]
    lines: list[int]  # where each is in the file, from 1
    sep: str | None
    notes: list[str]


def _check_size(rows: int, columns: int, cells: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or cells > MAX_CELLS:
        raise ValueError(
            f"The table is too large. The limits are {MAX_ROWS:,} rows, {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. Split it, or delete its empty rows and columns."
        )


def _collect(rows: Iterable[tuple[int, Iterable[Any]]], sep: str | None, notes: list[str]) -> Cells:
    found, width = Cells([], [], sep, notes), 0
    for line, raw in rows:
        row = [x.strip() if isinstance(x, str) else "" if x is None else x for x in raw]
        if sep is None:  # a formatted sheet can claim thousands of empty columns
            while row and row[-1] == "":
                row.pop()
        width = max(width, len(row))
        _check_size(len(found.rows), width, width * len(found.rows))
        if any(cell != "" for cell in row):
            found.rows.append(row)
            found.lines.append(line)
    return found


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding = "utf-32"
        elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif data[:400].count(0) > len(data[:400]) / 3:
            encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise ValueError(
                f"The file is not in {encoding}: {error}. Pass another encoding=."
            ) from None
        # Statistical sniffers guess badly from the few accents in a table of numbers.
        mac = b"\n" not in data or re.search(rb"[\x81\x8d\x8f\x90\x9d]|[a-z][\x87-\x89\x8e]", data)
        encoding = "mac_roman" if mac else "cp1252"
        text = data.decode(encoding)
        notes.append(f"Read as {encoding}; if names look wrong, pass encoding=.")
    if "\0" in text.rstrip("\0"):
        raise ValueError(
            "The file holds NUL bytes: it is damaged, or not text. Save it again as CSV."
        )
    if text.lstrip().lower().startswith(("<!doc", "<html", "<?xml", "<table", "%pdf", "{", "[{")):
        raise ValueError("The file is not a table. Save it as CSV or as an Excel workbook.")
    return re.sub(r"\r+\n|\r", "\n", text.rstrip("\0").translate(_INVISIBLE))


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


def _text(data: bytes, encoding: str | None, sep: str | None) -> Cells:
    notes: list[str] = []
    text = _decode(data, encoding, notes)
    if hint := re.match(r'"?sep=(.)"?.*\n', text):
        sep, text = sep or hint[1], "\n" + text[hint.end() :]
    sep = {"tab": "\t", "\\t": "\t", "space": " "}.get(sep or "", sep) or _separator(text)
    if len(sep) != 1:
        raise ValueError(f'sep must be one character, "tab" or "space", not {sep!r}.')
    # Counting is instant. A whole sheet of empty rows, which spreadsheets write, is let by.
    _check_size(text.count("\n") - 50_000, 0, text.count(sep) * (sep != " "))
    return _collect(_split(text, sep, strict=True), sep, notes)


def _sheets(data: bytes) -> dict[str, Any]:
    """For each visible sheet, its rows, to be read when needed."""
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(item.file_size for item in archive.infolist()) > 4 * MAX_BYTES:
                raise OverflowError
        load = require("openpyxl", "io").load_workbook
        book = load(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
        shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        return {sheet.title: sheet.iter_rows(values_only=True) for sheet in shown}
    xlrd = require("xlrd", "io")
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return (
            xlrd.error_text_from_code[cell.value]
            if cell.ctype == xlrd.XL_CELL_ERROR
            else cell.value
        )

    shown = [sheet for sheet in book.sheets() if not sheet.visibility]
    return {sheet.name: (map(value, row) for row in sheet.get_rows()) for sheet in shown}


def _workbook(data: bytes, sheet: str | int | None) -> Cells:
    try:
        sheets = _sheets(data)
    except ImportError:
        raise
    except OverflowError:
        raise ValueError(
            f"The workbook unpacks to over {4 * MAX_BYTES // 10**6} MB, the limit."
        ) from None
    except Exception as error:  # each library has its own errors for a broken file
        raise ValueError(
            "The file is not a workbook that can be read: it may be damaged, locked with a "
            "password, or of another kind. Save it as .xlsx or CSV."
        ) from error
    if sheet is not None:
        name = dict(enumerate(sheets)).get(sheet, sheet)  # type: ignore[arg-type]
        if name not in sheets:
            raise ValueError(unknown("sheet", sheet, sheets))
        sheets = {name: sheets[name]}
    found = {name: _collect(enumerate(rows, 1), None, []) for name, rows in sheets.items()}
    tables = [
        name
        for name, cells in found.items()
        if sum(any(not isinstance(x, str) for x in row) or len(row) > 2 for row in cells.rows) > 2
    ]
    if len(tables) > 1:
        raise ValueError(f"The workbook has tables on the sheets {listing(tables)}. Pass sheet=.")
    name = tables[0] if tables else max(found, key=lambda name: len(found[name].rows))
    found[name].notes.extend([f"Read the sheet {name!r}."] * (len(found) > 1))
    return found[name]


def read_cells(path: Any, sep: str | None, encoding: str | None, sheet: Any) -> Cells:
    """The cells of a file, whose kind is told from its content."""
    if hasattr(path, "read"):
        data = path.read(MAX_BYTES + 1)
        data = data.encode() if isinstance(data, str) else data
    else:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"The file is over {MAX_BYTES // 10**6} MB, the limit. Split it.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(data, sheet)
    if sheet is not None:
        raise ValueError("sheet is for workbooks, and this is a text file.")
    return _text(data, encoding, sep)

"""The cells of an Excel workbook."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from marstab._base import counted, listing, require, unknown
from marstab._findings import Finding, Keyword, passing, refusal
from marstab.files import headers, numerals
from marstab.files.cells import MAX_BYTES, Cells, TooLarge, collect

# Some writers put a prefix before each tag, as in <x:c>.
_MERGE = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c ([^>]*)>\s*<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</(?:\w+:)?f>)"
    rb"\s*(<(?:\w+:)?v[^>]*>[^<]*)?"
)
_ADDRESS = re.compile(rb'\br="([A-Z]+\d+)"')
_TO_BE_COMPUTED = re.compile(rb'<(?:\w+:)?calcPr[^>]*fullCalcOnLoad="(?:1|true)"')
# Titles seldom push a header further down than this.
_LAST_HEADER_LINE = 30
_LAST_DAY = 2_957_003  # of the year 9999, by the later of the two origins
_DAMAGED = (
    "The file is not a workbook that can be read: it may be damaged, locked with a password, in "
    "the Strict Open XML format, or of another kind. Save it as an ordinary .xlsx, or as CSV."
)


class _Merge(NamedTuple):
    """A column of merged cells. Lines count from 1, and columns from 0."""

    column: int
    first_line: int
    last_line: int


class _Content(NamedTuple):
    rows: Iterable[Iterable[Any]]
    merges: list[_Merge]
    uncomputed: list[str]  # the addresses of formulas with no stored value


class _Sheet(NamedTuple):
    visible: bool
    read: Callable[[], _Content]


def _uncomputed(xml: bytes, awaits_computing: bool) -> Iterator[str]:
    """The addresses of formulas that no spreadsheet program has given a value.

    XlsxWriter stores 0 for each, and asks that the workbook be computed when it is opened. Other
    writers ask for that too, but their zeros are real, as any other stored value shows.
    """
    formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >]", xml) else []
    values = [stored.partition(b">")[2] for _, stored in formulas]
    are_placeholders = awaits_computing and set(values) <= {b"", b"0"}
    for (attributes, stored), value in zip(formulas, values, strict=True):
        is_empty_text = stored and b't="str"' in attributes
        lacks_value = not (value or is_empty_text) or (value == b"0" and are_placeholders)
        if lacks_value and (address := _ADDRESS.search(attributes)):
            yield address[1].decode()


def _xlsx_content(
    archive: zipfile.ZipFile, path: str, sheet: Any, awaits_computing: bool
) -> _Content:
    # In its fast mode openpyxl shows neither merges nor which cells hold formulas.
    xml, utils = archive.read(path), require("openpyxl", "io").utils
    ranges = [utils.range_boundaries(text.decode()) for text in _MERGE.findall(xml)]
    merges = [_Merge(left - 1, top, bottom) for left, top, _, bottom in ranges]
    uncomputed = [*_uncomputed(xml, awaits_computing)]
    blank = set(map(utils.coordinate_to_tuple, uncomputed))
    sheet.reset_dimensions()
    rows = (
        [None if (line, j) in blank else x for j, x in enumerate(row, 1)] if blank else row
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1)
    )
    return _Content(rows, merges, uncomputed)


def _xlsx(data: bytes) -> tuple[dict[str, _Sheet], int]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(item.file_size for item in archive.infolist()) > 4 * MAX_BYTES:
        raise TooLarge(f"The workbook unpacks to over {4 * MAX_BYTES // 10**6} MB, the limit.")
    excel = require("openpyxl.reader.excel", "io")
    reader, sheets = excel.ExcelReader(io.BytesIO(data), read_only=True, data_only=True), {}
    reader.read()
    paths = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    awaits_computing = bool(_TO_BE_COMPUTED.search(archive.read(reader.parser.workbook_part_name)))
    for sheet in reader.wb.worksheets:
        read = partial(_xlsx_content, archive, paths[sheet.title], sheet, awaits_computing)
        sheets[sheet.title] = _Sheet(sheet.sheet_state == "visible", read)
    return sheets, 1904 if reader.wb.epoch.year == 1904 else 1900


def _xls(data: bytes) -> tuple[dict[str, _Sheet], int]:
    xlrd = require("xlrd", "io")
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), formatting_info=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value <= _LAST_DAY:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return cell.value

    def content(sheet: Any) -> _Content:
        merges = [_Merge(left, top + 1, bottom) for top, bottom, left, _ in sheet.merged_cells]
        return _Content((map(value, row) for row in sheet.get_rows()), merges, [])

    sheets = {x.name: _Sheet(not x.visibility, partial(content, x)) for x in book.sheets()}
    return sheets, 1904 if book.datemode else 1900


class _Unmerger:
    """Gives a merged label to every row that it covers.

    A merged count is of all its rows together, so it is never copied. A number is a label only
    in a column that is named like a time or a plot.
    """

    def __init__(self) -> None:
        self.copied: list[tuple[int, Any]] = []  # with the line of each copy
        self.not_copied: list[tuple[int, Any]] = []
        self._of_labels = set[int]()

    def _is_label(self, value: Any, column: int) -> bool:
        return column in self._of_labels or not numerals.is_amount(value)

    def rows(self, content: _Content) -> Iterator[tuple[int, list[Any]]]:
        waiting = sorted(content.merges, key=lambda merge: merge.first_line, reverse=True)
        open_merges: dict[_Merge, Any] = {}
        for line, cells in enumerate(content.rows, 1):
            row = list(cells)
            for column, cell in enumerate(row) if waiting and line <= _LAST_HEADER_LINE else ():
                if isinstance(cell, str) and (
                    headers.time_unit(cell) or headers.names_a_label(cell)
                ):
                    self._of_labels.add(column)
            open_merges = {merge: x for merge, x in open_merges.items() if merge.last_line >= line}
            for merge, value in (
                open_merges.items() if any(x not in (None, "") for x in row) else ()
            ):
                if self._is_label(value, merge.column):
                    row += [None] * (merge.column + 1 - len(row))
                    row[merge.column] = value
                    self.copied.append((line, value))
                else:
                    self.not_copied.append((line, value))
            while waiting and waiting[-1].first_line <= line:
                merge = waiting.pop()
                if merge.column < len(row) and row[merge.column] not in (None, ""):
                    open_merges[merge] = row[merge.column]
            yield line, row


def _cells(sheet: _Sheet, epoch: int) -> tuple[Cells, list[str]]:
    """A sheet's cells, and the addresses of its formulas with no value."""
    content, unmerger = sheet.read(), _Unmerger()
    cells = collect(unmerger.rows(content), None, [])._replace(epoch=epoch)
    if copied := unmerger.copied:
        line, value = copied[-1]
        cells.notes.append(
            f"Merged cells gave their label to each row that they cover "
            f"({counted(len(copied), 'cell')}; the last is {value!r} on line {line})."
        )
    if left := unmerger.not_copied:
        line, value = left[0]
        message = (
            f"A merged number was read once, in its first row, and {counted(len(left), 'cell')} "
            f"under such numbers as missing (the first is on line {line}, under {value!r}). If it "
            "holds for each row, unmerge the cells and fill them in."
        )
        cells.notes.append(Finding("merged_numbers", message))
    return cells, content.uncomputed


def _chosen(sheets: dict[str, _Sheet], sheet: str | int | None) -> list[str]:
    """The sheets that may hold the table. A number counts those that are not hidden."""
    visible = [name for name in sheets if sheets[name].visible]
    if sheet is None:
        return visible or list(sheets)
    name = dict(enumerate(visible)).get(sheet, sheet)  # type: ignore[arg-type]
    if name not in sheets:
        raise ValueError(unknown("sheet", sheet, sheets))
    return [str(name)]


@contextmanager
def _as_damage() -> Iterator[None]:
    """Each library has its own errors for a broken file."""
    try:
        yield
    except (ImportError, TooLarge):
        raise
    except Exception as error:
        raise ValueError(_DAMAGED) from error


def read_workbook(data: bytes, sheet: str | int | None) -> Cells:
    """The cells of the one sheet that holds a table, or of the one that is named."""
    with _as_damage():
        sheets, epoch = _xlsx(data) if data.startswith(b"PK") else _xls(data)
    if not sheets:
        raise ValueError(_DAMAGED)
    chosen = _chosen(sheets, sheet)
    with _as_damage():  # Sheets are read only now.
        found = {name: _cells(sheets[name], epoch) for name in chosen}
    tables = [
        name
        for name, (cells, _) in found.items()
        if sum(any(not isinstance(x, str) for x in row) or len(row) > 2 for row in cells.rows) > 2
    ]
    if len(tables) > 1:
        raise refusal(
            "several_sheets",
            f"The workbook has tables on the sheets {listing(tables)}. Pass {Keyword('sheet')}.",
            *(passing(sheet=name) for name in tables),
        )
    name = tables[0] if tables else max(found, key=lambda name: len(found[name][0].rows))
    cells, uncomputed = found[name]
    if len(sheets) > 1:
        hidden = listing(other for other in sheets if not sheets[other].visible and other != name)
        cells.notes.append(f"Read the sheet {name!r}." + (f" Hidden: {hidden}." if hidden else ""))
    if sheet not in (None, name, list(sheets).index(name)):
        message = (
            f"Hidden sheets are not counted, so sheet {sheet} is {name!r}. To be sure, name it."
        )
        cells.notes.append(Finding("hidden_sheets", message))
    if uncomputed:
        message = (
            f"The cells {listing(uncomputed, 6)} hold formulas with no stored value, and were "
            "read as missing. Open the workbook in a spreadsheet program and save it again."
        )
        cells.notes.append(Finding("uncomputed_cells", message))
    return cells

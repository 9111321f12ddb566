"""`read_table`: a file as people save it, to a DataFrame."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import as_list, check_choice, check_count, listing, unknown
from marstab._findings import Finding, Keyword, to_be_warned_of, warned
from marstab.files import headers, numerals
from marstab.files.cells import MAX_BYTES, Cells, read_text
from marstab.files.layout import Layout, find_table
from marstab.files.values import CENSORED, LIMIT_SUFFIX, Column, Reader
from marstab.files.workbooks import read_workbook

# How files begin under gzip, bzip2 and xz, which R uses too, and as R saves them uncompressed.
_OF_R_OR_COMPRESSED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"RDX2\n", b"RDX3\n", b"X\n\0")


@dataclass(frozen=True)
class Choices:
    """The keywords of `read_table`."""

    sep: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    dates: str | Sequence[str] | None = None
    text: str | Sequence[str] | None = None
    na_values: Any = None
    censored: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.censored is not None:
            check_choice("censored", self.censored, list(CENSORED))
        if self.header is not None:
            check_count("header", self.header)


class File(NamedTuple):
    """A table, and by column what is wrong with it. A faulty column is left as text."""

    table: pd.DataFrame
    faults: dict[str, ValueError]
    repeated: list[str]  # the names that several columns had


def _cells(path: Any, choices: Choices) -> Cells:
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
        return read_workbook(data, choices.sheet)
    if data.startswith(_OF_R_OR_COMPRESSED):
        raise ValueError(
            "The file is one of R's own (.RData or .rds), or is compressed. In R, load it and save "
            'the table with write.csv(table, "counts.csv", row.names = FALSE). Unpack any other.'
        )
    if choices.sheet is not None:
        raise ValueError("sheet is for workbooks, and this is a text file.")
    return read_text(data, choices.encoding, choices.sep)


def _read_columns(cells: Cells, layout: Layout, choices: Choices) -> File:
    extra = {str(word).strip().casefold() for word in as_list(choices.na_values)}
    missing, text = numerals.MISSING | extra, as_list(choices.text)
    codes = [value for word in extra for value in numerals.readings(word).values()]

    def cell_by_cell(name: str) -> Column:
        return Column(name, layout.columns[name], layout.lines, {*missing})

    plain = {
        name: found
        for name, own in layout.columns.items()
        if name not in text and (found := numerals.read_plain(own, missing))
    }
    others = {name: cell_by_cell(name) for name in layout.columns if name not in plain}
    marks = set[str]().union(
        *(x.shown for x in plain.values()), *(x.marks for x in others.values())
    )
    settings = choices.decimal, choices.dayfirst, choices.censored
    reader = Reader(*settings, cells.sep, marks, cells.epoch, layout.lines, cells.notes)

    def read(name: str) -> Any:
        dated = None if choices.dates is None else name in as_list(choices.dates)
        if name in plain and reader.accepts(plain[name]):
            values = plain[name].values
            return reader.typed(np.where(np.isin(values, codes), np.nan, values), name, dated)
        column = others.get(name) or cell_by_cell(name)
        return column.as_text() if name in text else reader.read(column, dated)

    columns, faults = {}, {}
    for name in layout.columns:
        try:
            columns[name] = read(name)
        except ValueError as error:
            columns[name], faults[name] = cell_by_cell(name).as_text(), error
        if name in reader.limits and name not in faults:
            if name + LIMIT_SUFFIX in layout.columns:
                raise ValueError(
                    f"{Keyword('censored', 'column')} would put the limits of {name} in {name}"
                    f"{LIMIT_SUFFIX}, and the file has such a column. Rename it, or pass "
                    f"{Keyword('censored', 'zero')}."
                )
            columns[name + LIMIT_SUFFIX] = reader.limits[name]
    return File(pd.DataFrame(columns), faults, layout.repeated)


def _with_empty_samples(table: pd.DataFrame, lines: list[int], cells: Cells) -> pd.DataFrame:
    """`table` with its rows of empty cells, unless the other rows have times or labels.

    Where they have, such a row only sets blocks apart, and the times show any gap.
    """
    blank = [line for line in cells.blank_lines if lines[0] < line < lines[-1]]
    keyed = any(map(headers.time_unit, table)) or not all(map(types.is_numeric_dtype, table.dtypes))
    if keyed or not blank:
        return table
    cells.notes.append(f"Empty lines are samples with no values: {listing(blank, 5)}.")
    return table.set_axis(lines).reindex(sorted(lines + blank)).reset_index(drop=True)


def read_file(path: Any, choices: Choices) -> File:
    """As `read_table`, but a fault in one column does not stop it, and it gives no warning."""
    cells = _cells(path, choices)
    layout = find_table(cells, choices.header)
    for name in as_list(choices.dates) + as_list(choices.text):
        if name not in layout.columns:
            raise ValueError(unknown("column", name, layout.columns))
    file = _read_columns(cells, layout, choices)
    table = _with_empty_samples(file.table, layout.lines, cells)
    table.attrs["notes"] = cells.notes
    return file._replace(table=table)


def check_columns(file: File, names: Sequence[str]) -> None:
    """Raise the first fault of these columns."""
    for name in names:
        if name in file.faults:
            raise file.faults[name]


def findings_about(file: File, names: Collection[str]) -> list[Finding]:
    """What to warn of in a file as a whole, and in these of its columns."""
    findings = to_be_warned_of(file.table.attrs.get("notes", []))
    return [x for x in findings if "column" not in x.facts or x.facts["column"] in names]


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
        A workbook's sheet, by name, or counted from 0 among those that are not hidden.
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
    censored : {"missing", "limit", "half", "zero", "column"}, optional
        What to put for a value like ``<0.5``. By default it is an error. ``"column"`` puts 0,
        and keeps the limit in a new column such as ``algae_limit``, which a model with
        ``zeros="censored"`` reads.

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
    choices = Choices(
        sep, encoding, sheet, header, decimal, dayfirst, dates, text, na_values, censored
    )
    file = read_file(path, choices)
    check_columns(file, list(file.table))
    return warned(file.table)

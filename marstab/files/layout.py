"""Where the table is among a file's rows: its header, its body, and what is neither."""

import re
from collections.abc import Iterable
from itertools import accumulate, count, dropwhile, zip_longest
from typing import Any, NamedTuple

import numpy as np

from marstab._base import counted, listing
from marstab._findings import Finding, Keyword, MarstabWarning, left_out
from marstab.files import dates, numerals
from marstab.files.cells import Cells

_LOOK = 200  # rows
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|median|sd|std)\b.{0,12}", re.IGNORECASE)


class Layout(NamedTuple):
    """The cells under each name, and the line of each row."""

    columns: dict[str, list[Any]]
    lines: list[int]
    repeated: list[str]  # the names that several columns had


def _is_value(cell: Any) -> bool:
    return numerals.is_amount(cell) or dates.is_date(cell)


def _is_word(cell: Any) -> bool:
    return not _is_value(cell) and str(cell).casefold() not in numerals.MISSING


def _name(cell: Any) -> str:
    return " ".join(numerals.as_label(cell).split())


def _two_row_names(upper: list[Any], lower: list[Any]) -> list[Any] | None:
    """The names in a header whose upper row has titles that span several columns."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    while pairs and pairs[-1] == ("", ""):
        pairs.pop()
    tops, own = [top for top, _ in pairs], [name for _, name in pairs]
    is_title = tops.count("") == len(tops) - 1 and tops[0] != ""
    if is_title or "" not in tops or any(map(_is_value, tops + own)) or ("", "") in pairs[1:]:
        return None
    repeated = {name for name in own if name != "" and own.count(name) > 1}
    if not repeated and all(name != "" for top, name in pairs if top != ""):
        return None  # The lower row is a header by itself.
    spans: Iterable[Any] = accumulate(tops, lambda before, top: top or before)
    names = [
        f"{span} {name}".strip() if name in repeated else name or span
        for span, name in zip(spans, own, strict=True)
    ]
    return names if len(set(names)) == len(names) else None


def _with_one_header_row(cells: Cells) -> Cells:
    """`cells`, with a header of two rows made one."""
    rows, lines = cells.rows, cells.lines
    first_data = next((at for at, row in enumerate(rows[:20]) if any(map(_is_value, row))), 0)
    for at in (first_data - 1, first_data - 2):  # a row of units may lie between
        adjacent = at > 0 and lines[at] == lines[at - 1] + 1
        names = _two_row_names(rows[at - 1], rows[at]) if adjacent else None
        if names and len(names) >= len(rows[first_data]) - rows[first_data].count(""):
            cells.notes.append(f"Lines {lines[at - 1]} and {lines[at]} make one header.")
            return cells._replace(
                rows=[*rows[: at - 1], names, *rows[at + 1 :]], lines=lines[: at - 1] + lines[at:]
            )
    return cells


def _has_times_across(row: list[Any]) -> bool:
    """Whether a row is a few labels, and then dates, years or evenly rising numbers."""
    times = list(dropwhile(lambda cell: not _is_value(cell), row))
    times = times[: len(times) - times.count("")]
    if len(times) < 3 or len(times) == len(row):
        return False
    if all(map(dates.is_date, times)):
        return True
    numbers = np.array([numerals.readings(cell).get(".", np.nan) for cell in times])
    rises = np.diff(numbers)
    are_years = numbers.min() > 1500 and numbers.max() < 2200 and (numbers % 1 == 0).all()
    return bool((rises > 0).all() and (are_years or (len(times) > 4 and np.ptp(rises) == 0)))


def _find_header(rows: list[list[Any]], filled: Any, valued: Any) -> int:
    """The first row that names every busy column, but perhaps one of row labels."""
    body = filled[valued.any(axis=1)] if valued.any() else filled
    busy = np.flatnonzero(body[len(body) // 4 :].mean(axis=0) > 0.5)
    numeric = valued[len(valued) // 4 :].any(axis=0)
    first_data = next(
        (i for i, row in enumerate(valued) if row[busy].sum() > len(busy) / 2), len(rows)
    )
    named = [
        (
            filled[i, busy].sum() + (len(busy) > 2 and not filled[i, busy[0]]),
            len(set(row) - {""}),
            -i,
        )
        for i, row in enumerate(rows[: first_data + 1])
        if (not numeric.any() or any(_is_word(x) for x, n in zip(row, numeric, strict=False) if n))
        and (i < first_data or sum(map(_is_word, row)) >= (~numeric[busy]).sum() + 1)
    ]
    complete = [score for score in named if score[0] >= len(busy) - (len(busy) > 3)]
    if not complete and first_data < len(rows) and _has_times_across(rows[first_data]):
        return first_data
    if not complete:
        raise ValueError(
            "No row names all the columns. Add a row of names, or if they are numbers or some "
            f"are blank, pass {Keyword('header')} with its line number."
        )
    # Of the full rows, a row of group labels repeats itself, and units come after names.
    distinct = [
        -i for _, different, i in complete if different == filled[-i].sum() and not valued[-i].all()
    ]
    plain = [i for i in distinct if not valued[i].any() and filled[i, busy[1:]].all()]
    return (plain or distinct or [-max(complete)[2]])[0]


def _body(cells: Cells, header: int, numeric: Any) -> list[int]:
    """The rows of data, without units, repeated headers, totals and footnotes."""
    rows, names = cells.rows, cells.rows[header]

    def note(what: str, at: int, category: type[Warning] | None = None) -> None:
        text = " ".join(str(cell) for cell in rows[at] if cell != "")
        message = f"Line {cells.lines[at]} is {what}, not data: {text[:60]!r}."
        cells.notes.append(Finding("not_data", message, category=category))

    def wordy(at: int) -> bool:
        own = [x for x, n in zip(rows[at], numeric, strict=False) if n]
        lone = sum(cell != "" for cell in rows[at]) == 1 < len(names) and _is_word(rows[at][0])
        blank = not any(_is_word(cell) or _is_value(cell) for cell in rows[at])
        dashes = blank and "-" in rows[at] and at == header + 1  # "no unit"
        return not any(map(_is_value, own)) and (lone or dashes or any(map(_is_word, own)))

    body = list(range(header + 1, len(rows)))
    while numeric.any() and body and body[0] <= header + 3 and wordy(body[0]):
        note("units or a remark", body.pop(0))
    while numeric.any() and body:
        label = next(str(cell) for cell in rows[body[-1]] if cell != "")
        usual = sum(label in map(str, rows[at]) for at in body[-_LOOK:]) > 1
        if _TOTAL.fullmatch(label) and not usual:
            note("a total or the like", body.pop(), MarstabWarning)
        elif wordy(body[-1]):
            note("a footnote", body.pop())
        else:
            break
    repeats = {at for at in body if rows[at] == names}
    for at in sorted(repeats):
        note("the header again", at)
    return [at for at in body if at not in repeats]


def _without_comments(cells: Cells) -> Cells:
    """`cells` without lines that begin with #, unless one is data or heads the data."""
    rows = cells.rows
    usual = np.median([sum(cell != "" for cell in row) for row in rows[:_LOOK]])

    def marked(row: list[Any]) -> bool:
        return isinstance(row[0], str) and row[0].startswith("#") and row[0] != "#N/A"

    def comment(at: int) -> bool:
        if cells.sep == " " or sum(cell != "" for cell in rows[at]) < max(usual, 2):
            return True
        after = [row for row in rows[at + 1 : at + 2] if not marked(row)]
        near = after if rows[at][0].startswith("# ") else [rows[at], *after]
        return not any(_is_value(cell) for row in near for cell in row)

    kept = [at for at, row in enumerate(rows) if not (marked(row) and comment(at))]
    return cells._replace(rows=[rows[at] for at in kept], lines=[cells.lines[at] for at in kept])


def _without_preamble(cells: Cells) -> Cells:
    """`cells` without lines such as "Year:, 2001", which in a narrow table look like data."""
    labelled = [at for at, row in enumerate(cells.rows[:20]) if str(row[0]).endswith(":")]
    start = labelled[-1] + 1 if labelled else 0
    after = cells.rows[start : start + 1]
    if not (start and after) or any(map(_is_value, after[0])) or after[0][0] == "":
        return cells
    cells.notes.append(f"Lines up to {cells.lines[start - 1]} are a preamble, not data.")
    return cells._replace(rows=cells.rows[start:], lines=cells.lines[start:])


def _check_widths(cells: Cells, header: int, body: list[int]) -> list[Any]:
    """The header's cells, once it is sure that each row's cells stand under them."""
    names, widths = cells.rows[header], {len(cells.rows[at]) for at in body}
    labels = [cells.rows[at][0] for at in body]
    unnamed = widths == {len(names) + 1} and len(set(labels)) == len(body)
    trailing = all(cells.rows[at][-1] == "" for at in body)
    if cells.sep in ("\t", " ") and unnamed and not trailing:
        return ["", *names]  # R leaves its row names unnamed
    for at in body if cells.sep else []:
        row = cells.rows[at]
        spills = any(map(_is_value, row[len(names) :]))
        if spills or (cells.sep == " " and len(row) != len(names)):
            raise ValueError(
                f"Line {cells.lines[at]} has {len(row)} cells under {len(names)} names. A value "
                f"may hold the separator {cells.sep!r} without quotes; mend it, or pass "
                f"{Keyword('sep')}."
            )
    full = max((j + 1 for j, name in enumerate(names) if name != ""), default=0)
    if cells.sep and (short := [cells.lines[at] for at in body if len(cells.rows[at]) < full]):
        message = f"Lines {listing(short, 5)} end early; their last cells are missing."
        cells.notes.append(Finding("short_lines", message))
    return names


def find_table(cells: Cells, header_line: int | None) -> Layout:
    """The table in `cells`. What is left out goes in their notes."""
    if cells.rows and header_line is None:
        cells = _with_one_header_row(_without_preamble(_without_comments(cells)))
    if len(cells.rows) < 2:
        raise ValueError("The file has no table: it needs a row of names and rows of data.")
    top, width = cells.rows[:_LOOK], max(map(len, cells.rows))
    filled, valued = (
        np.array([[*map(test, row), *[False] * (width - len(row))] for row in top])
        for test in (lambda cell: cell != "", _is_value)
    )
    if header_line is not None and header_line not in cells.lines:
        raise ValueError(
            f"{Keyword('header', header_line)}, but that line is empty. The first line is 1."
        )
    header = cells.lines.index(header_line) if header_line else _find_header(top, filled, valued)
    if header:
        cells.notes.append(
            f"The header is on line {cells.lines[header]}; what is above is not data."
        )
    below = slice(header + 1, None)
    body = _body(cells, header, valued[below].sum(axis=0) > filled[below].sum(axis=0) / 3)
    if not body:
        raise ValueError(f"The file has no data under its header, on line {cells.lines[header]}.")
    names = [_name(cell) for cell in _check_widths(cells, header, body)]
    names[0] = re.sub(r"^#\s+", "", names[0])
    columns: dict[str, list[Any]] = {}
    names += [""] * (width - len(names))
    repeated = []
    padded = zip_longest(names, *(cells.rows[at] for at in body), fillvalue="")
    for j, (name, *column) in enumerate(padded):
        if not name:
            given, name = [cell for cell in column if cell != ""], f"column {j + 1}"
            numbered = [_name(x) for x in given] in (
                [str(i + k) for i in range(len(body))] for k in (0, 1)
            )
            if numbered or (len(given) < len(body) / 2 and not any(map(_is_value, given))):
                what = "row numbers" if numbered else counted(len(given), "remark")
                if given:
                    message = f"Column {j + 1} has no name and holds {what}: left out."
                    cells.notes.append(left_out(message))
                continue
        if name in columns:
            repeated.append(name)
            numbered_names = (f"{name}.{number}" for number in count(1))
            name = next(new for new in numbered_names if new not in columns and new not in names)
            cells.notes.append(
                f"Column {j + 1} is also called {repeated[-1]!r}: it is now {name!r}."
            )
        columns[name] = column
    rows = zip(*columns.values(), strict=True)
    used = [i for i, row in enumerate(rows) if row.count("") < len(row)]
    if len(used) < len(body):
        columns = {name: [column[i] for i in used] for name, column in columns.items()}
    return Layout(columns, [cells.lines[body[i]] for i in used], repeated)

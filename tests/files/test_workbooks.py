"""Workbooks and headers as people make them."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal
from support import warns

from marstab import read_table


def book(rows, merged=()):
    made = openpyxl.Workbook()
    for row in rows:
        made.active.append(row)
    for cells in merged:
        made.active.merge_cells(cells)
    return made


def read(made, **keywords):
    file = io.BytesIO()
    made.save(file)
    return read_table(io.BytesIO(file.getvalue()), **keywords)


def text(content, **keywords):
    return read_table(io.StringIO(content), **keywords)


def test_a_merged_label_holds_for_every_row_that_it_covers():
    rows = [["site", "year", "n"], ["N", 1, 4], [None, 2, 5], ["S", 1, 6], [None, 2, 7]]
    old = xlwt.Workbook()
    sheet = old.add_sheet("data")
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if value is not None:
                sheet.write_merge(i, i + (i > 0 and j == 0), j, j, value)
    for table in (read(book(rows, ["A2:A3", "A4:A5"])), read(old)):
        assert list(table["site"]) == list("NNSS") and "Merged" in table.attrs["notes"][0]


@pytest.mark.parametrize(
    ("upper", "lower", "names"),
    [
        (["year", "Fish", None, "temp"], [None, "perch", "roach", None], "year,perch,roach,temp"),
        ([None, "Fish", None, None], ["year", "perch", "roach", "temp"], "year,perch,roach,temp"),
        (["year", "a", None, "b"], [None, "n", "SE", "n"], "year,a n,SE,b n"),
    ],
)
def test_a_header_of_two_rows_reads_the_same_merged_unmerged_and_as_csv(upper, lower, names):
    rows = [upper, lower, *([1990 + i, i + 2, i * i, 9.5] for i in range(4))]
    csv = pd.DataFrame(rows).to_csv(index=False, header=False)
    merged = ["B1:C1", *["A1:A2"] * (upper[0] is not None)]
    for table in (read(book(rows, merged)), read(book(rows)), text(csv)):
        assert list(table) == names.split(",") and table.iloc[3].tolist() == [1993, 5, 9, 9.5]


def test_a_formula_with_no_stored_value_is_named():
    with warns("B3 hold formulas with no stored value"):
        assert_allclose(
            read(book([["year", "a"], [1, 3], [2, "=2+5"], [3, 4]]))["a"], [3, np.nan, 4]
        )


@pytest.mark.parametrize("first", [35064, datetime.date(2000, 1, 1)])
def test_day_numbers_count_from_the_workbooks_own_epoch(first):
    made = book([["a", "date"], [1, first], [2, 35066]])
    made.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    assert list(read(made)["date"].astype(str)) == ["2000-01-01", "2000-01-03"]


def test_hidden_sheets_are_read_only_by_name():
    made = book([["year", "a"], *([i, 0] for i in range(3))])
    for row in [["year", "a"], *([i, 10] for i in range(3))]:
        (made["shown"] if "shown" in made else made.create_sheet("shown")).append(row)
    made["Sheet"].sheet_state, made.active = "hidden", 1
    assert read(made)["a"][0] == 10 and "Hidden: Sheet" in read(made).attrs["notes"][0]
    assert read(made, sheet="Sheet")["a"][0] == 0
    with warns("sheet 0 is 'shown'"):
        read(made, sheet=0)


def test_dates_that_a_spreadsheet_half_swapped_are_named():
    days = pd.date_range("2020-03-02", periods=6, freq="7D")
    cells = [datetime.date(2020, x.day, x.month) if x.day <= 12 else f"{x:%d/%m/%Y}" for x in days]
    rows = [["date", "a"], *([cell, 5] for cell in cells)]
    for job in (lambda: read(book(rows)), lambda: text("".join(f"{a},{b}\n" for a, b in rows))):
        with warns("day and month swapped: '2020-02-03' on line 2, '2020-09-03' on line 3"):
            job()
    sound = [[x.date() if x.day > 20 else f"{x:%d/%m/%Y}", 5] for x in days]
    assert_array_equal(read(book([rows[0], *sound]))["date"], days)


def test_a_repeated_name_reads_with_a_note():
    table = text("year,perch,SE,roach,SE\n1990,4,1,5,2\n1991,6,1,7,3\n")
    assert (
        list(table["SE.1"]) == [2, 3] and "Column 5 is also called 'SE'" in table.attrs["notes"][0]
    )


@pytest.mark.parametrize("names", [["a", "b"], ["a"]])
def test_a_row_of_missing_values_is_a_sample(names):
    data = pd.DataFrame({"a": [1, None, 3, 5], "b": [2, None, 4, 6]})[names]
    file = io.BytesIO()
    data.to_excel(file, index=False)
    assert_allclose(text(data.to_csv(index=False)), data)
    assert_allclose(text(data.to_csv(index=False, na_rep="NA")), data)
    assert_allclose(read_table(io.BytesIO(file.getvalue())), data)
    assert len(text("year,a\n1990,1\n,\n1991,2\n")) == 2


def test_a_code_for_missing_is_named_once_with_its_lines():
    content = "year,a\n" + "".join(f"{i},{999.99 if i == 3 else i % 4 + 1}\n" for i in range(9))
    with warns("a has 999.99.*on line 5.*na_values=999.99"):
        text(content)
    assert text(content, na_values=999.99)["a"].isna().sum() == 1


def edited(edit):
    """A small workbook, with its XML changed."""
    book, saved, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in [["year", "a", "b"], *([1990 + i, i + 1, 2 * i + 1] for i in range(5))]:
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            new.writestr(edit(name.encode()).decode(), edit(old.read(name)))
    return io.BytesIO(changed.getvalue())


@pytest.mark.parametrize(
    ("cell", "was_computed", "value"),
    [
        (b'<c r="C3"><f>B3+1</f><v>0</v></c>', False, np.nan),  # as XlsxWriter leaves it
        (b'<c r="C3" t="str"><f>B3+1</f></c>', True, np.nan),
        (b'<c r="C3"><f>B3-2</f><v>0</v></c>', True, 0),
        (b'<c r="C3"><f>B3+1</f><v>3</v></c>', False, 3),
    ],
)
def test_only_a_formula_that_was_computed_has_a_value(cell, was_computed, value):
    def edit(xml):
        xml = xml.replace(b' fullCalcOnLoad="1"', b"") if was_computed else xml
        return re.sub(rb'<c r="C3"[^>]*><v>3</v></c>', cell, xml)

    with warns(*["C3 hold formulas"] * bool(np.isnan(value))):
        np.testing.assert_equal(read_table(edited(edit))["b"].tolist(), [1, value, 5, 7, 9])


@pytest.mark.parametrize(
    "edit",
    [
        lambda xml: xml.split(b'<row r="4"')[0],
        lambda xml: re.sub(
            rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006",
            rb"purl.oclc.org/ooxml/\1",
            xml,
        ),
    ],
)
def test_a_cut_off_or_strict_workbook_is_refused_with_a_remedy(edit):
    with pytest.raises(ValueError, match="damaged.*Strict.*Save it as"):
        read_table(edited(edit))


def with_prefixes(xml):
    if b"<worksheet" not in xml and b"<workbook" not in xml:
        return xml
    return re.sub(rb"<(/?)(?=[a-z])", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x=")


@pytest.mark.parametrize(
    "saved", [bytes, with_prefixes, lambda xml: xml.replace(b"workbook.xml", b"workbook2.xml")]
)
def test_formulas_are_read_alike_however_the_workbook_is_written(saved):
    def with_formulas(second):
        def edit(xml):
            xml = re.sub(rb'<c r="C3".*?</c>', b'<c r="C3"><f>B3-2</f><v>0</v></c>', xml)
            cell = b'<c t="n" r="C4"><f>B4+2</f><v>%d</v></c>' % second
            return saved(re.sub(rb'<c r="C4".*?</c>', cell, xml))

        return read_table(edited(edit))["b"].tolist()

    assert with_formulas(5) == [1, 0, 5, 7, 9]  # The 5 shows that the workbook was computed.
    with warns("C3, C4 hold formulas"):
        assert_allclose(with_formulas(0), [1, np.nan, np.nan, 7, 9])


@pytest.mark.parametrize("count", [10, "10"])
def test_a_merged_count_is_never_copied_and_a_merged_year_is(count):
    rows = [["year", "haul", "vole"], [2000, 1, count], [None, 2, None], [2001, 1, 4], [None, 2, 5]]
    with warns("A merged number was read once.*line 3"):
        table = read(book(rows, ["A2:A3", "A4:A5", "C2:C3"]))
    assert table.groupby("year")["vole"].sum().to_dict() == {2000: 10, 2001: 9}

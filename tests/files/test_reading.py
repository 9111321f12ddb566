import bz2
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import shared

import marstab
from marstab import MAR1, read_table


def test_beninca_species():
    table = read_table(shared("raw/beninca_species_abundances_original.csv"))
    assert table.shape == (803, 12) and "Harpacticoids" in table
    assert list(table["Date"].iloc[[0, -1]]) == list(pd.to_datetime(["1990-07-12", "1997-10-20"]))
    protozoa = table.set_index("Date")["Protozoa"]
    assert (protozoa["1995-05-08"], protozoa["1995-05-11"], protozoa.isna().sum()) == (
        0.047,
        1e-6,
        77,
    )
    assert table["Rotifers"][0] == 7.69947
    assert table.iloc[-1][["Day number", "Bacteria"]].tolist() == [2658, 0.152754]


def test_beninca_nutrients():
    table = read_table(shared("raw/beninca_nutrients_original.csv"))
    assert table.shape == (348, 7) and table.isna().sum().sum() == 11
    assert table.iloc[0, 1:4].tolist() == [69, 25.27, 0] and table["NH4"].iloc[-1] == 8.5


def test_teychan():
    table = read_table(shared("raw/Teychan_base.csv"))
    assert table.shape == (709, 85) and table.select_dtypes("number").shape[1] == 84
    assert table[["AST", "SAL"]].iloc[[0, -1]].to_numpy().tolist() == [
        [10300, 31.6],
        [12800, 33.21],
    ]
    assert table["AST"].isna().sum() == 145 and table["Date"].iloc[-1] == pd.Timestamp("2015-12-18")


def test_icelandic_weather():
    table = read_table(shared("raw/Stod_502_Raufarhofn.ManMedal.txt"))
    assert table.shape == (39, 18) and table.isna().all().sum() == 12
    assert table[["ár", "mán", "r"]].iloc[[0, -1]].to_numpy().tolist() == [
        [2010, 11, 61.1],
        [2014, 5, 17.6],
    ]


def test_hudson_bay():
    table = read_table(shared("raw/hudson-bay-lynx-hare.csv"))
    assert list(table) == ["Year", "Lynx", "Hare"] and len(table) == 21
    assert table.iloc[[0, -1]].to_numpy().tolist() == [[1900, 4, 30], [1920, 8.6, 24.7]]


def test_the_species_code_na_stays_a_name():
    assert (read_table(shared("portal_rodents_long.csv"))["species"] == "NA").sum() == 536
    assert "NA" in read_table(shared("gyrfalcon_ptarmigan.csv"))


def clean():
    values = np.exp(np.random.default_rng(0).normal(6, 1.5, (30, 2))).round(2)
    values[4, 1] = np.nan
    dates = pd.date_range("1993-06-02", periods=30, freq="7D")
    return pd.DataFrame(
        {"date": dates, "site": "Lac Léman", "Daphnia": values[:, 0], "algae": values[:, 1]}
    )


def text(**keywords):
    return clean().to_csv(**{"index": False} | keywords)


def grouped(marks):
    table = clean()
    for name in ("Daphnia", "algae"):
        table[name] = table[name].map(lambda x: f"{x:,.2f}".translate(str.maketrans(",.", marks)))
    return table.to_csv(index=False, sep=";")


def workbook(kind):
    out = io.BytesIO()
    if kind == "xlsx":
        with pd.ExcelWriter(out) as writer:
            pd.DataFrame({"About": ["Simulated counts"]}).to_excel(
                writer, sheet_name="notes", index=False
            )
            clean().to_excel(writer, sheet_name="data", index=False, startrow=2, startcol=1)
        return out.getvalue()
    xlwt = pytest.importorskip("xlwt")
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YY")
    sheet = book.add_sheet("data")
    for (i, j), value in np.ndenumerate(np.vstack([clean().columns, clean().to_numpy()])):
        if pd.notna(value):
            sheet.write(i, j, value, *[dated] * (j == 0))
    book.save(out)
    return out.getvalue()


SAVINGS = {
    "semicolons and decimal commas": lambda: text(
        sep=";", decimal=",", lineterminator="\r\n"
    ).encode("cp1252"),
    "quoted decimal commas": lambda: text(decimal=","),
    "unicode text": lambda: text(sep="\t").encode("utf-16"),
    "bom": lambda: text().encode("utf-8-sig"),
    "old mac": lambda: text(lineterminator="\r").encode("mac_roman"),
    "pipes": lambda: text(sep="|"),
    "spaces": lambda: text(sep=" ", na_rep="NA"),
    "separator hint": lambda: "sep=;\n" + text(sep=";"),
    "row numbers": lambda: text(index=True),
    "R row names": lambda: text(index=True, index_label=False, sep="\t"),
    "titles": lambda: "Lake survey, 1993\nCounted by:,the lab\n\n" + text(),
    "comments": lambda: "# one, two, three, four\n# five\n" + text() + "# the end\n",
    "units": lambda: text().replace("algae\n", "algae\n,,ind/L,µg/L\n"),
    "no units": lambda: text().replace("algae\n", "algae\n,,-,-\n"),
    "group labels": lambda: ",,plankton,plankton\n" + text(),
    "empty rows and columns": lambda: text().replace("\n", ",,\n,,,,,\n"),
    "stray spaces": lambda: text().replace(",", " , "),
    "footnote": lambda: text() + "\nCounted in the lab\n",
    "words for missing": lambda: text(na_rep="#N/A"),
    "thousands commas": lambda: grouped(",."),
    "thousands points": lambda: grouped(".,"),
    "thousands spaces": lambda: grouped("\u00a0,"),
    "serials": lambda: clean().assign(date=34122 + 7 * np.arange(30)).to_csv(index=False),
    "xlsx": lambda: workbook("xlsx"),
    "xls": lambda: workbook("xls"),
    **{
        form: lambda form=form: text(date_format=form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%d-%b-%y",
            "%B %d, %Y",
            "%Y%m%d",
            "%Y/%m/%d 00:00",
        )
    },
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_everyday_savings_give_the_same_table_and_fit(saving, tmp_path):
    content = SAVINGS[saving]()
    (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    # One accent is too few to tell Mac Roman from Windows-1252.
    table = read_table(tmp_path / "file")
    pd.testing.assert_frame_equal(table, clean(), check_dtype=False)
    fits = (
        MAR1.from_formula("log(Daphnia) + log(algae)", t, time="date").fit(starts=1)
        for t in (table, clean())
    )
    assert_allclose(*(fit.llf for fit in fits))


@pytest.mark.parametrize(
    ("content", "message", "keywords", "value"),
    [
        (
            "day,n\n01/02/2003,1\n01/03/2003,2",
            "day has .*01/02/2003.*dayfirst=",
            {"dayfirst": True},
            pd.Timestamp("2003-02-01"),
        ),
        ('n,t\n"1,234",1\n17,2', "n has '1,234' on line 2.*decimal=", {"decimal": "."}, 1234),
        ("n;t\n1.234;1\n17;2", "n has '1.234' on line 2.*decimal=", {"decimal": ","}, 1234),
        ("n,t\n<0.5,1\n2,2\n3,3", "n has '<0.5' on line 2.*censored=", {"censored": "half"}, 0.25),
        ("1,2\n3,4\n5,6", "header=", {"header": 1}, 3),
    ],
)
def test_an_ambiguous_file_names_the_column_and_the_keyword(content, message, keywords, value):
    with pytest.raises(ValueError, match=message):
        read_table(io.StringIO(content))
    assert read_table(io.StringIO(content), **keywords).iloc[0, 0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no table"),
        (b"a,b\n", "no table"),
        (b"t,n\n1,2\n2,3,5\n3,4", "Line 3 has 3 cells"),
        (b't,s,n\n1,x,2\n2,"x,3\n3,x,4\n4,x,5\n', "Line 3 opens a quotation"),
        (b"d,n\n13/01/2003,1\n01/14/2003,2", "day first .* month first"),
        (b"d,n\n2003-01-30,1\n2003-02-30,2", "'2003-02-30' on line 3"),
        (b"PK\x03\x04broken", "not a workbook"),
        (b"<html><table>", "not a table"),
        (b"," * 6000 + b"x\n1", "limits are"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read_table(io.BytesIO(content))


def test_a_file_over_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("marstab.files.reading.MAX_BYTES", 100)
    with pytest.raises(ValueError, match="the limit"):
        read_table(io.StringIO(text()))


def test_stray_text_and_totals_are_reported():
    content = "t,n\n1,2\n2,lost\n3,-999\n4,6\nTotal,8"
    with pytest.warns(marstab.MarstabWarning) as caught:
        assert read_table(io.StringIO(content))["n"].tolist() == ["2", "lost", "-999", "6"]
    assert "a total" in str(caught[0].message) and "'lost' on line 3" in str(caught[1].message)
    with pytest.warns(marstab.MarstabWarning, match="total"):
        assert read_table(io.StringIO(content), na_values=["lost", -999])["n"].sum() == 8


def test_several_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "two.xlsx") as writer:
        for rows, name in ((10, "north"), (20, "south")):
            clean()[:rows].to_excel(writer, sheet_name=name, index=False)
    with pytest.raises(ValueError, match="north, south. Pass sheet="):
        read_table(tmp_path / "two.xlsx")
    assert len(read_table(tmp_path / "two.xlsx", sheet="south")) == 20


def test_a_preamble_above_a_narrow_table():
    table = read_table(io.StringIO("Site:,Lake A\nYear:,2001\n\nweek,n\n1,2\n2,3\n3,4\n"))
    assert table.to_dict("list") == {"week": [1, 2, 3], "n": [2, 3, 4]}


def test_numbers_used_as_labels_keep_their_digits():
    # An .xls file stores every number as a float.
    book, out = pytest.importorskip("xlwt").Workbook(), io.BytesIO()
    sheet = book.add_sheet("data")
    sites = ["north", 1234567, 1234568, 1234567.25, "south", "east", "west", "inlet"]
    rows = [["site", "week", "n", 7654321], *([x, i, 1.5 + i, 2] for i, x in enumerate(sites))]
    for (i, j), value in np.ndenumerate(np.array(rows, dtype=object)):
        sheet.write(i, j, value)
    book.save(out)
    table = read_table(io.BytesIO(out.getvalue()))
    assert table["site"].tolist() == [str(x) for x in sites]
    assert list(table) == ["site", "week", "n", "7654321"]


def test_a_windows_file_keeps_its_signs_and_says_how_it_was_read():
    names = ["year", "salinity‰", "temp°C", "Süßwasser"]
    table = read_table(
        io.BytesIO(f"{','.join(names)}\r\n1990,1,2,3\r\n1991,2,3,4".encode("cp1252"))
    )
    assert list(table) == names and "Read as windows-1252" in table.attrs["notes"][0]


def test_a_small_file_of_valid_utf8_is_read_as_utf8():
    content = "year,temp\n1990,4.5\n1991,\u22121.2\n1992,6.1\n"
    table = read_table(io.BytesIO(content.encode()))
    assert table["temp"].tolist() == [4.5, -1.2, 6.1] and not table.attrs["notes"]


@pytest.mark.parametrize("packed", [gzip.compress, bz2.compress, lzma.compress, bytes])
def test_a_file_of_r_is_named_for_what_it_is(packed):
    with pytest.raises(ValueError, match="RData.*write.csv"):
        read_table(io.BytesIO(packed(b"RDX3\nX\n\0\0\0\3")))

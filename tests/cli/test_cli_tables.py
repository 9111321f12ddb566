"""The command on tables of every shape, and its guesses."""

import numpy as np
import pandas as pd
import pytest
from support import series, shared

import marstab
from marstab import MAR1
from marstab.cli import main

WIDE = np.exp(0.3 * series(rows=40) + 3).round(2).set_axis(["perch", "roach"], axis=1)
WIDE = WIDE.assign(year=range(1980, 2020)).drop(index=[7, 8])
LONG = WIDE.melt("year", var_name="species", value_name="count")
SPREAD = ["--names", "species", "--values", "count"]
NOISE = np.random.default_rng(0).uniform(1, 2, len(WIDE)).round(2)


@pytest.fixture(scope="module")
def llf():
    return f"{MAR1.from_formula('log(perch) + log(roach)', WIDE, time='year').fit().llf:.2f}"


@pytest.fixture
def command(capsys, tmp_path):
    def run(table, *flags, suffix="csv", **options):
        path = tmp_path / f"counts.{suffix}"
        (table.to_csv if suffix == "csv" else table.to_excel)(path, index=False, **options)
        status = main([str(path), *flags])
        return status, *(" ".join(text.split()) for text in capsys.readouterr())

    return run


def across(label=lambda year: year):
    return WIDE.set_index("year").rename(label).T.rename_axis("species").reset_index()


@pytest.mark.parametrize(
    "saving",
    [
        {},
        {"sep": ";", "decimal": ",", "encoding": "cp1252"},
        {"sep": "\t", "encoding": "utf-16"},
        {"quoting": 1, "lineterminator": "\r\n", "encoding": "utf-8-sig"},
        {"suffix": "xlsx"},
        {"suffix": "xlsx", "startrow": 2, "startcol": 1},
    ],
    ids=str,
)
def test_every_shape_in_every_saving_gives_one_fit(command, llf, saving):
    for table, flags in [
        (WIDE, []),
        (LONG.sample(frac=1, random_state=0), SPREAD),
        (LONG, ["log(Perch) + log(roach)", *SPREAD]),
        (across(), ["--across", "--names", "species"]),
        (across("X{}".format), ["--across", "--names", "species"]),
        (across("{}-07-01".format), ["--across", "--names", "species"]),
    ]:
        status, out, err = command(table, *flags, **saving)
        assert (status, err) == (0, "") and llf in out


def test_a_name_with_a_separate_accent_is_a_species(command, llf):
    assert llf in command(WIDE.rename(columns={"roach": "ro\u0308ach"}))[1]


def test_hauls_are_summed_with_their_effort(command, llf):
    hauls = pd.concat(
        LONG.assign(haul=haul, metres=metres, count=LONG["count"] * share)
        for haul, metres, share in ((1, 1, 3), (2, 3, 1))
    )
    formula = "log(perch / metres) + log(roach / metres)"
    flags = ["--duplicates", "sum", "--samples", "haul", "--summed", "metres"]
    assert llf in command(hauls, formula, *SPREAD, *flags)[1]
    wide = hauls.pivot(index=["year", "haul", "metres"], columns="species", values="count")
    assert llf in command(wide.reset_index(), formula, *flags)[1]
    assert "--duplicates sum" in command(hauls, *SPREAD)[2]


def test_sites_in_a_long_table_are_groups_or_segments(command):
    both = pd.concat([LONG.assign(site="N"), LONG.assign(site="S")])
    for flag in ("--groups", "--segments"):
        status, out, _ = command(both, *SPREAD, flag, "site")
        assert status == 0 and "76 samples" in out


@pytest.mark.parametrize(
    ("table", "flags", "words"),
    [
        (LONG, [], '--names "species" --values "count"'),
        (LONG, ["log(perch)"], '--names "species" --values "count"'),
        (LONG.rename(columns={"species": "Art"}), [], '--names "Art"'),
        (across(), [], '--across --names "species"'),
        (WIDE.assign(perch=WIDE["perch"].mask(WIDE.index == 5, -999)), [], "--na-values -999"),
        (WIDE.assign(perch=["nd"] * 30 + [*range(8)]), [], "--na-values nd"),
        (WIDE.assign(perch=["Inf", *NOISE[1:]]), [], "text such as 'Inf'"),
        (WIDE.assign(perch=["<1", *NOISE[1:]]), [], "--censored"),
        (WIDE.assign(level=[1] * 19 + [2] * 19), [], "Is level a species"),
        (WIDE.assign(serial=NOISE.cumsum()), [], "Is serial a species"),
        (WIDE.assign(x=NOISE).rename(columns={"x": "perch"}), [], "each column called 'perch'"),
        (WIDE.drop(columns="year").assign(date="14-Dec"), [], "date is named like a time"),
        (WIDE.drop(columns="year").assign(when="01/02/2003"), [], "--dayfirst"),
        (WIDE, ["--bootstrap", "1000000000"], "the limit"),
        (WIDE, ["--names", "species"], "--values"),
    ],
)
def test_where_a_guess_would_change_the_answer_it_asks(command, table, flags, words):
    status, out, err = command(table, *flags)
    assert (status, out) == (2, "") and words in err


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("cv", NOISE, "is named like an error"),
        ("perch_SE", NOISE, "is named like an error"),
        ("decimalLatitude", NOISE, "is named like a coordinate"),
        ("surf.t", NOISE, "is named like a temperature"),
        ("Treatment", NOISE.round(), "is named like a treatment"),
        ("depth", ["<1", *NOISE[1:]], "is named like a measurement"),
        ("mesh", 0.5, "is constant"),
        ("k", range(38), "counts up evenly"),
        ("nao", NOISE - 1.5, "has negative values"),
        ("all", WIDE["perch"] + WIDE["roach"], "is the sum of the others"),
        ("remark", "windy", "holds text"),
    ],
)
def test_each_column_that_is_left_out_has_its_reason(command, llf, name, values, reason):
    status, out, err = command(WIDE.assign(**{name: values}))
    assert (status, err) == (0, "") and llf in out and f"{name} {reason}" in out


def test_a_setting_of_each_cage_is_no_species(command):
    cages = pd.concat([WIDE.assign(cage=1, food=2.5), WIDE.assign(cage=2, food=4)])
    assert "food is constant in each cage" in command(cages, "--segments", "cage")[1]


def test_the_time_is_found_under_other_names(command, llf):
    days = pd.to_datetime(7 * (WIDE["year"] - 1980), unit="D", origin="2019-11-04")
    iso, months = days.dt.isocalendar(), WIDE["year"] - 1980
    for columns in [
        {"time (days)": 7 * WIDE["year"]},
        {"SamplingDate": (days - pd.Timestamp("1899-12-30")).dt.days},
        {"date": days.dt.strftime("%d.%m.%Y.")},
        {"Y": days.dt.year, "M": days.dt.month, "D": days.dt.day},
        {"Year": iso["year"], "Week": iso["week"]},
        {"yearmonth": 200001 + months // 12 * 100 + months % 12},
    ]:
        status, out, err = command(WIDE.drop(columns="year").assign(**columns)[::-1])
        assert (status, err) == (0, "") and llf in out


def test_the_user_can_settle_a_guess(command, llf):
    assert llf in command(WIDE.assign(level=[1] * 19 + [2] * 19), "--species", "perch,roach")[1]
    closed_up = MAR1(np.log(WIDE[["perch", "roach"]].to_numpy())).fit().llf
    assert f"{closed_up:.2f}" in command(WIDE.assign(date="14-Dec"), "--time", "rows")[1]


def test_a_fault_in_a_column_that_is_not_used_stops_nothing(command, llf):
    faults = {"x": ["<1", *NOISE[1:]], "y": "1,234", "z": ["?!", *NOISE[1:]], "w": "01/02/2003"}
    status, out, err = command(WIDE.assign(**faults), "log(perch) + log(roach)", "--time", "year")
    assert (status, err) == (0, "") and llf in out


def test_the_reports_path_is_checked_before_the_analysis(command, tmp_path):
    (tmp_path / "out.html").mkdir()
    status, out, err = command(WIDE, "--report", str(tmp_path / "out.html"))
    assert (status, out) == (2, "") and "is a folder" in err


def test_portal_goes_from_file_to_report(capsys, tmp_path):
    file, report = shared("portal_rodents_long.csv"), tmp_path / "portal.html"
    flags = [*SPREAD, "--time", "newmoon", "--groups", "treatment", "--zeros", "half_min"]
    formula = "log(DM / plots_trapped) + log(PP / plots_trapped) + log(OT / plots_trapped)"
    assert main([str(file), formula, *flags, "--starts", "1", "--report", str(report)]) == 0
    keys = ["treatment", "newmoon", "plots_trapped"]
    wide = pd.read_csv(file, keep_default_na=False).pivot(
        index=keys, columns="species", values="count"
    )
    with marstab._findings.withheld_warnings():
        model = MAR1.from_formula(
            formula, wide.reset_index(), time="newmoon", groups="treatment", zeros="half_min"
        )
        assert f"{model.fit(starts=1).llf:.2f}" in report.read_text("utf-8")

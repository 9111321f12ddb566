"""The command on tables of every shape, and its guesses."""

import shlex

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


@pytest.fixture
def offered(capsys, tmp_path):
    """The refusal of a table, and the flags and the output of the command that it offers."""

    def run(table, *flags):
        table.to_csv(path := tmp_path / "my counts.csv", index=False)
        assert main([str(path), *flags]) == 2
        out, err = capsys.readouterr()
        name, file, *arguments = shlex.split(err.splitlines()[-1])
        assert (out, name, file) == ("", "marstab", str(path))
        assert main([file, *arguments]) == 0
        return (
            " ".join(err.split()),
            shlex.join(arguments),
            " ".join(capsys.readouterr()[0].split()),
        )

    return run


SPECIES = "--species perch,roach"
IN_YEARS = WIDE.rename(columns={"year": "Jahr"})


@pytest.mark.parametrize(
    ("table", "words", "flags"),
    [
        (LONG, "long table", "--names species --values count"),
        (LONG.assign(notes=np.nan, nao=-1 - np.tile(NOISE, 2)), "long", " ".join(SPREAD)),
        (LONG.rename(columns={"species": "Art"}), "long table", "--names Art --values count"),
        (across(), "look like times", "--names species --across"),
        (IN_YEARS, "No column is named like a time", "--time Jahr"),
        (WIDE.assign(level=[1] * 19 + [2] * 19), "level seldom changes", SPECIES),
        (WIDE.assign(serial=NOISE.cumsum()), "serial rises in every row", SPECIES),
        (WIDE.assign(x=NOISE).rename(columns={"x": "perch"}), "a second 'perch'", SPECIES),
        (WIDE.assign(nao=NOISE - 1.5), "nao has negative values", SPECIES),
        (WIDE.assign(cv=NOISE), "cv is named like an error", SPECIES),
        (WIDE.assign(decimalLatitude=NOISE), "like a coordinate", SPECIES),
        (WIDE.assign(**{"surf.t": NOISE}), "like a temperature", SPECIES),
        (WIDE.assign(**{"rain frog": NOISE}), "rain frog is named like a measurement", SPECIES),
        (WIDE.assign(PH=NOISE, ID=NOISE[::-1]), "PH is named like a measurement; ID is", SPECIES),
        (WIDE.assign(pike=[1.5, *[0] * 36, 2.5]), "pike was found in only 2 of 38", SPECIES),
    ],
)
def test_a_refusal_offers_a_command_that_gives_the_clean_fit(offered, llf, table, words, flags):
    refusal, arguments, out = offered(table)
    assert words in refusal and arguments == flags and llf in out


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        (WIDE.assign(perch=WIDE["perch"].mask(WIDE.index == 5, -999)), "--na-values -999"),
        (WIDE.assign(perch=["nd"] * 8 + [*NOISE[8:]]), "--na-values nd"),
        (WIDE.assign(perch=["Inf", *NOISE[1:]]), "--na-values Inf"),
        (WIDE.assign(perch=["<1", *NOISE[1:]]), "--censored column"),
        (WIDE.drop(columns="year").assign(date="14-Dec"), "--time rows"),
        (WIDE.drop(columns="year"), "--time rows"),
        (WIDE.assign(year=[f"{k % 12 + 1}/1/{2000 + k // 12}" for k in range(38)]), "--monthfirst"),
        (
            WIDE.assign(year=np.arange(38) // 5, visit=np.arange(38) % 5),
            "--time visit --segments year",
        ),
        (pd.concat([WIDE.assign(lake="N"), WIDE.assign(lake="S")]), "--segments lake"),
        (pd.concat([WIDE.assign(treatment=x) for x in "ab"]), "--groups treatment"),
        (np.log(WIDE / 20).assign(year=WIDE["year"]), "'perch + roach'"),
        (np.log(WIDE.round()).assign(year=WIDE["year"]), "'perch + roach'"),
        (WIDE.round().assign(stage=NOISE), SPECIES),
        (LONG.drop(index=3), "--names species --values count --absent zero --zeros censored"),
    ],
)
def test_where_a_guess_would_change_the_answer_it_asks(offered, table, flags):
    assert offered(table)[1] == flags


def test_one_refusal_gathers_all_that_stands_in_the_way_and_says_what_it_assumes(offered):
    days = pd.to_datetime(np.cumsum([7, 6, 9, 1, 7, 8] * 7)[:38], unit="D", origin="2020")
    wide = WIDE.drop(columns="year").assign(date=days, perch=[0, *WIDE["perch"][1:]])
    long = wide.melt("date", var_name="taxon", value_name="density")
    refusal, flags, _ = offered(pd.concat([long.assign(site="N"), long.assign(site="S")]))
    assert flags == (
        "--names taxon --values density --segments site --step 7D --zeros censored "
        "--duplicates mean"
    )
    assert "5 things stand" in refusal and "--zeros censored takes a zero as present" in refusal


def test_an_offer_of_many_species_has_the_commonest_and_says_so(capsys, tmp_path):
    rng = np.random.default_rng(0)
    counts = pd.DataFrame(rng.poisson([1, 20, 1, 20, 20, 20], (60, 6)), columns=list("abcdef"))
    counts.assign(year=range(60), wind=rng.random(60)).to_csv(tmp_path / "x.csv", index=False)
    assert main([str(tmp_path / "x.csv")]) == 2
    err = " ".join(capsys.readouterr()[1].split())
    assert "only the 4 that were found most often" in err and err.endswith("--species b,d,e,f")


def test_an_offered_flag_takes_the_place_of_one_that_cannot_work(offered):
    table = WIDE.assign(year=1990 + np.arange(38) // 4, season=np.arange(38) % 4 + 1)
    assert offered(table, "--time", "year,season")[1] == "--time season --segments year"


def test_sites_that_were_visited_on_different_days_are_not_mixed(offered):
    assert offered(WIDE.assign(site=list("NS") * 19, year=range(38)))[1] == "--segments site"


@pytest.mark.parametrize(
    ("table", "flags", "words"),
    [
        (WIDE, ["--bootstrap", "1000000000"], "the limit"),
        (WIDE, ["--names", "species"], "--values"),
        (LONG.assign(species=["Perch", *LONG["species"][1:]]), [], "only in case"),
        (LONG.drop(columns="year"), [], "table of occurrences"),
        (across("gut-{}".format), [], "taxa by samples"),
    ],
)
def test_what_no_flag_can_mend_is_refused_with_no_command(command, table, flags, words):
    status, out, err = command(table, *flags)
    assert (status, out) == (2, "") and words in err and "run this" not in err


def test_whole_counts_get_a_family_unless_their_logs_are_asked_for(command):
    counts = WIDE.round()

    def llf(formula, **keywords):
        return f"{MAR1.from_formula(formula, counts, time='year', **keywords).fit().llf:.2f}"

    as_counts, as_logs = llf("perch + roach", family="negbin"), llf("log(perch) + log(roach)")
    assert as_counts in command(counts, "--full")[1]
    assert as_counts in command(LONG.round(), *SPREAD, "--full")[1]
    for flags in (["--family", "normal"], ["--zeros", "half_min"]):
        assert as_logs in command(counts, *flags, "--full")[1]


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("perch_SE", NOISE, "is the error of another column"),
        ("Treatment", NOISE.round(), "is named like a label"),
        ("census", range(38), "is named like a time"),
        ("depth", ["<1", *NOISE[1:]], "holds text"),
        ("mesh", 0.5, "is constant"),
        ("k", range(38), "counts up evenly"),
        ("all", WIDE["perch"] + WIDE["roach"], "is the sum of the others"),
        ("remark", "windy", "holds text"),
    ],
)
def test_each_column_that_is_left_out_has_its_reason(command, llf, name, values, reason):
    status, out, err = command(WIDE.assign(**{name: values}), "--full")
    assert (status, err) == (0, "") and llf in out and f"{name} {reason}" in out


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("redstart.csv", None),
        ("raw/hudson-bay-lynx-hare.csv", None),
        ("isle_royale.csv", "--species Wolf,Moose"),
        ("tribolium_desharnais1980.csv", "--segments culture"),
        ("harbor_seal_wa.csv", "'SJF + SJI + EBays + PSnd + HC' --shrink ridge"),
        ("raw/Stod_502_Raufarhofn.ManMedal.txt", "--time 'ár,mán' --species rxD1"),
    ],
)
def test_a_real_file_gives_an_answer_or_a_command_that_gives_one(capsys, name, flags):
    status = main([str(shared(name))])
    if flags is not None:
        line = capsys.readouterr()[1].splitlines()[-1]
        assert status == 2 and line.endswith(flags)
        status = main(shlex.split(line)[1:])
    assert status == 0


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

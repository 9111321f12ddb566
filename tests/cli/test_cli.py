import html
import json
import os
import re
import shlex
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from support import ROOT, measured, series, sites, warns

import marstab
from marstab import MAR1
from marstab.analysis.methods import methods
from marstab.cli import main
from marstab.cli.command import analysis_of


@pytest.fixture
def file(tmp_path):
    data = np.exp(series(effect=[1, 0])).set_axis([" Large  Phyto ", "<b>", "Temp"], axis=1)
    data.assign(Year=range(1900, 2000), Temp=np.log(data["Temp"]), pH=7.1).to_csv(
        tmp_path / "lake.csv", index=False
    )
    return str(tmp_path / "lake.csv")


def run(capsys, *arguments):
    status = main(arguments)
    return status, *capsys.readouterr()


def test_with_no_file_it_analyses_the_hares_and_lynx(capsys):
    status, out, err = run(capsys)
    assert (status, err) == (0, "") and len(out.splitlines()) <= 60
    opening = re.search(
        r"```text\n(Snowshoe hares.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S
    )
    assert out.startswith(opening[1])


def test_any_analysis_prints_one_screen_and_says_what_it_cut(capsys, tmp_path):
    names = [f"a species with a very long name of a genus and an author, {k}" for k in range(100)]
    data = np.exp(np.random.default_rng(0).normal(size=(40, 100)))
    pd.DataFrame(data, columns=names).to_csv(tmp_path / "x.csv", index=False)
    out = run(capsys, str(tmp_path / "x.csv"), "--time", "rows", "--shrink", "ridge")[1]
    assert len(out.splitlines()) <= 60 and "--full has" in out and "No link" in out


def test_three_groups_get_three_contrasts(capsys, tmp_path):
    marstab.datasets.simulated_lakes().to_csv(path := tmp_path / "lakes.csv", index=False)
    flags = [
        "--time",
        "date",
        "--segments",
        "year",
        "--groups",
        "lake",
        "--bootstrap",
        "100",
        "--full",
    ]
    assert run(capsys, str(path), "log(small)", *flags)[1].count("Contrast:") == 3


def test_a_managers_questions_have_their_flags(capsys, tmp_path):
    data = np.exp(series([[0.5, 0.3], [-0.3, 0.6]], 150) / 3).assign(t=range(150))
    data.to_csv(path := tmp_path / "x.csv", index=False)
    flags = f"--hold A=0.8 --harvest b=0.1 --risk b=0.4 --ahead 5 --report {tmp_path}/x.html"
    status, out, err = run(capsys, str(path), *flags.split())
    fit = MAR1.from_formula("log(a) + log(b)", data, time="t").fit()
    scenario = fit.scenario({"a": 0.8}, {"b": 0.1}, steps=5).loc["b", "estimate"]
    risk = fit.risk({"b": 0.4}, 5, harvest={"b": 0.1}, rng=0)["b"].iloc[-1]
    assert (status, err) == (0, "") and f"{scenario:.3f}" in out and f"{risk:.3f}" in out
    assert out.index("takes the links to be causal") < out.index(f"{scenario:.3f}")
    page = (tmp_path / "x.html").read_text("utf-8")
    assert all(x in page for x in ("Risk of b under 0.4", "open arrow", "other_species"))
    assert "share under 1" in run(capsys, str(path), "--harvest", "b=1")[2]


def test_noise_drivers_and_breaks_have_their_flags(capsys, tmp_path):
    data = series().assign(t=range(100), wild=np.linspace(1, 2, 100))
    data.to_csv(path := tmp_path / "x.csv", index=False)
    flags = f"--noise-scale wild --factors 1 --breaks 50=AQ --starts 1 --report {tmp_path}/x.html"
    out = run(capsys, str(path), "a + b", *flags.split(), "--full")[1]
    options = {"noise_scale": "wild", "factors": 1, "breaks": {50: "AQ"}}
    with warns("hidden drivers"):
        assert f"{MAR1(data, time='t', **options).fit(starts=1).llf:.2f}" in out
    assert "could change at 50" in (tmp_path / "x.html").read_text("utf-8")


@pytest.mark.parametrize(("is_terminal", "patience"), [(True, 0), (True, 600), (False, 0)])
def test_a_long_fit_shows_a_bar_in_a_terminal(capsys, file, monkeypatch, is_terminal, patience):
    monkeypatch.setattr("marstab._progress._PATIENCE", patience)
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    err = run(capsys, file, "log(large phyto)", "--obs-error", "0.1", "--starts", "1")[2]
    assert ("fitting" in err) == (is_terminal and not patience)


def test_with_no_formula_it_logs_the_abundances_and_says_which(capsys, file):
    pd.read_csv(file).drop(columns="Temp").to_csv(file, index=False)
    status, out, err = run(capsys, file)
    assert (status, err) == (0, "")
    assert "the logs of Large Phyto, <b>." in out and "Left out: pH." in out
    assert f"{MAR1(series(effect=[1, 0])[['a', 'b']]).fit().llf:.2f}" in out


def test_names_match_in_spite_of_case_and_spaces(capsys, file):
    formula, rule = "log(large phyto) + log(`<B>`) ~ TEMP", "temp -> LARGE  phyto = 1"
    flags = [
        "--time",
        " year",
        "--constraint",
        rule,
        "--obs-error",
        "large phyto=0.1",
        "--obs-error",
        "<b>=0",
    ]
    status, out, _ = run(capsys, file, formula, *flags)
    options = {"constraints": "u -> a = 1", "obs_error": {"a": 0.1, "b": 0}}
    assert status == 0
    assert (
        f"{MAR1.from_formula('a + b ~ u', series(effect=[1, 0]), **options).fit().llf:.2f}" in out
    )


def test_the_seed_repeats_a_selection_and_a_bootstrap(capsys, tmp_path):
    sites().assign(a=np.exp(sites()["a"]), b=np.exp(sites()["b"])).drop(columns="part").to_csv(
        tmp_path / "x.csv"
    )
    arguments = [
        str(tmp_path / "x.csv"),
        "--groups",
        "Site",
        "--select",
        "--full",
        "--bootstrap",
        "50",
        "--seed",
    ]
    first, again, other = (run(capsys, *arguments, seed)[1] for seed in "112")
    assert first == again != other and "Inclusion weights" in first and "whichever model" in first


def test_a_header_is_never_run_as_code(capsys, tmp_path):
    trap = tmp_path / "trap"
    names = [f"a')+open('{trap}','w').write('", "`b`) + \\"]
    np.exp(series()).set_axis(names, axis=1).to_csv(tmp_path / "x.csv", index=False)
    assert run(capsys, str(tmp_path / "x.csv"), "--time", "rows")[0] == 0 and not trap.exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["log(larg_phyto)"], "Did you mean 'Large Phyto'"),
        (["log(Temp)"], "negative"),
        (["log(large phyto"], "Cannot read"),
        (["large phyto ~ Temp[1000]"], "Cannot evaluate"),
        (["--bootstrap", "many"], "invalid int"),
        (["--bootsrap"], "unrecognized"),
        (["--seed", "-1"], "seed"),
        (["--time", "when"], "Unknown column 'when'"),
        (["--report", "nowhere/out.html"], "folder that exists"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(capsys, file, arguments, words):
    status, out, err = run(capsys, file, *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1) and words in err


def test_a_missing_file(capsys, tmp_path):
    status, _, err = run(capsys, str(tmp_path / "absent.csv"))
    assert status == 2 and "absent.csv" in err


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Of counts at two sites."""
    folder, data = tmp_path_factory.mktemp("a folder"), sites([[0.6, 0.3], [-0.3, 0.6]], (70, 70))
    table = measured(data[["a", "b"]] / 2, "poisson")[1].rename(columns={"b": "<b>"})
    table.assign(pond=data["site"], t=data["t"]).to_csv(folder / "x.csv", index=False)
    flags = "--family poisson --exposure effort --groups pond --time t --starts 2 --bootstrap 12"
    assert main([str(folder / "x.csv"), *flags.split(), "--report", str(folder / "out.html")]) == 0
    return folder / "out.html"


def test_the_report_opens_with_the_answer_and_its_command_gives_the_same_page(report, capsys):
    page = report.read_text("utf-8")
    text = html.unescape(re.sub("<[^>]*>", " ", page.partition("<body>")[2]))
    order = [
        "doubling a",
        "Figure 1",
        "Groups of pond",
        "We fitted",
        "Minka, T.",
        "leaves out",
        "Seed",
    ]
    assert sorted(order, key=text.index) == order
    assert not re.findall(r"\w+\(\)|\w+=[\"'T\d]", text)  # no advice is Python
    command = html.unescape(re.search(r">Command</th><th[^>]*>(.*?)</th>", page)[1])
    report.unlink()
    assert run(capsys, *shlex.split(command)[1:])[0] == 0
    assert report.read_text("utf-8") == page


def test_the_report_opens_in_a_browser_with_every_figure_and_no_request(report, tmp_path):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if browser is None:
        pytest.skip("Chromium is not installed")
    page, report = report.read_text("utf-8"), tmp_path / "probed.html"
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    probe = """<script>
    let failed = 0;
    addEventListener("error", () => failed++, true);
    addEventListener("load", () => document.title = JSON.stringify([
        failed, performance.getEntriesByType("resource").length,
        document.querySelectorAll("b").length, [...document.images].map(i => i.naturalWidth),
        document.documentElement.scrollWidth - innerWidth]));
    </script>"""
    report.write_text(page.replace("<head>", f"<head>{probe}"), "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=400,800 --dump-dom"
    flags += " --no-sandbox" * (getattr(os, "geteuid", lambda: 1)() == 0)  # root has no sandbox
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", report.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    failed, requests, bold, widths, overflow = json.loads(
        re.search("<title>(.*?)</title>", shown)[1]
    )
    assert (failed, requests, bold) == (0, 0, 0) and overflow <= 0
    assert len(widths) == page.count("<figcaption>") >= 8 and min(widths) > 300


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--lags", "2"], {"lags": 2}),
        (["--lags", "A=3"], {"lags": {"a": 3}}),
        (["--moderators", "~ U"], {"moderators": "~ u"}),
        (["--present", "b=Has_B"], {"present": {"b": "has_b"}}),
        (["--continuous", "--step", "2"], {"continuous": True, "step": 2}),
    ],
)
def test_each_kind_of_dynamics_has_its_flag(capsys, tmp_path, flags, options):
    data = series(effect=[1, 0]).assign(t=range(100), has_b=np.arange(100) > 30)
    data["b"] = data["b"].where(data["has_b"] | ("present" not in options))
    data.to_csv(tmp_path / "lake.csv", index=False)
    arguments = [
        str(tmp_path / "lake.csv"),
        "a + b ~ 1",
        "--time",
        "t",
        *flags,
        "--bootstrap",
        "40",
        "--full",
    ]
    status, out, err = run(capsys, *arguments, "--report", str(tmp_path / "out.html"))
    assert status == 0, err
    assert f"{MAR1.from_formula('a + b ~ 1', data, time='t', **options).fit().llf:.2f}, with" in out


def test_a_report_in_continuous_time_speaks_of_rates_and_cites_its_model(capsys, tmp_path):
    daily = marstab.Community([[0.9, -0.12], [0.1, 0.88]], Q=0.03).simulate(700, rng=0)
    visits = np.exp(daily).assign(day=range(700)).sample(130, random_state=0)
    visits.to_csv(path := tmp_path / "x.csv", index=False)
    flags = f"--continuous --step 7 --starts 1 --report {tmp_path}/x.html"
    out = " ".join(run(capsys, str(path), *flags.split())[1].split())
    page = " ".join((tmp_path / "x.html").read_text("utf-8").split())
    assert "0 means no density dependence" in page and "1 means no" not in page
    assert "Dennis, B. and Ponciano" in page and "in steps of" not in page
    fit = MAR1(
        daily.loc[visits.index].assign(day=visits["day"]), time="day", step=7, continuous=True
    ).fit()
    assert f"is {-np.log(2) * fit.rates.iloc[0, 1]:.2f} lower per 7 days" in out
    (ax, _) = fit.plot_fit().axes
    assert len(ax.collections[0].get_segments()) > 100  # a bar for each visit
    assert not (ax.get_xticks() % 50).any()


def test_the_methods_of_a_short_panel_name_only_models_that_exist(capsys, tmp_path):
    data = pd.concat(
        np.exp(series(rows=5, seed=k)).assign(plot=k, year=range(5)) for k in range(16)
    )
    data.to_csv(path := tmp_path / "x.csv", index=False)
    analysis = analysis_of([str(path), "--segments", "plot"])
    assert "fitted" in analysis.evidence.envelope.members  # Its own means were only a precaution.
    assert "each plot's own mean" in methods(analysis)[0].notes[0]

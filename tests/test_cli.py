import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from support import series, sites

from marstab import MAR1
from marstab.cli import main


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


def test_with_no_file_it_analyses_the_simulated_lakes(capsys):
    status, out, _ = run(capsys, "--bootstrap", "100")
    assert status == 0 and "Simulated" in out and "calibrated" in out
    assert out.count("Contrast:") == 3


def test_with_no_formula_it_logs_the_abundances_and_says_which(capsys, file):
    status, out, err = run(capsys, file)
    assert (status, err) == (0, "")
    assert "abundance column: Large Phyto, <b>." in out and "Left out: Temp, pH." in out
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
    assert run(capsys, str(tmp_path / "x.csv"))[0] == 0 and not trap.exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["log(larg_phyto)"], "Did you mean 'Large Phyto'"),
        (["log(Temp)"], "negative"),
        (["log(Year - 1900)"], "--zeros missing"),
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


def test_the_report_opens_in_a_browser_with_every_figure_and_no_request(capsys, file, tmp_path):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if browser is None:
        pytest.skip("Chromium is not installed")
    report = tmp_path / "report.html"
    assert run(capsys, file, "--bootstrap", "60", "--report", str(report))[0] == 0
    page = report.read_text("utf-8")
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    probe = """<script>
    let failed = 0;
    addEventListener("error", () => failed++, true);
    addEventListener("load", () => document.title = JSON.stringify([
        failed, performance.getEntriesByType("resource").length,
        document.querySelectorAll("b").length, [...document.images].map(i => i.naturalWidth)]));
    </script>"""
    report.write_text(page.replace("<head>", f"<head>{probe}"), "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    flags += " --no-sandbox" * (getattr(os, "geteuid", lambda: 1)() == 0)  # root has no sandbox
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", report.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    failed, requests, bold, widths = json.loads(re.search("<title>(.*?)</title>", shown)[1])
    assert (failed, requests, bold) == (0, 0, 0) and len(widths) == 6 and min(widths) > 300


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
    ]
    status, out, err = run(capsys, *arguments, "--report", str(tmp_path / "out.html"))
    assert status == 0, err
    assert f"{MAR1.from_formula('a + b ~ 1', data, time='t', **options).fit().llf:.2f}, with" in out

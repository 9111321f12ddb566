"""No two outputs of a fit disagree. The data are simulated, with a season that the model lacks."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import plots, series

import marstab
from marstab import MAR1, MAR1Results
from marstab.cli import main

B = np.array([[0.5, 0, 0], [0.7, 0.3, 0], [0, 0, 0.6]])
SPECIES = ["ant", "bee", "cow"]
FORMULA = "log(ant) + log(bee) + log(cow)"


def words(text):
    return " ".join(html.unescape(re.sub(r"<[^<>]+>", " ", text)).split())


@pytest.fixture(scope="module")
def data():
    x = series(B, 180, seed=1) + 1.5 * np.cos(
        2 * np.pi * (np.arange(180)[:, None] - [0, 2, 5]) / 12
    )
    dates = pd.date_range("1990-01", periods=180, freq="MS")
    return np.exp(x / 3 + 5).set_axis(SPECIES, axis=1).assign(date=dates)


@pytest.fixture(scope="module")
def results(data):
    return MAR1.from_formula(FORMULA, data, time="date").fit()


def test_the_model_as_written_supports_false_links_and_the_claim_does_not(results):
    assert results.links(check=False)["supported"].sum() >= 3
    assert list(results.links().query("supported").index) == [("bee", "ant")]
    table = results.robustness().links.drop(columns="amended")
    pd.testing.assert_frame_equal(table, results.links(), check_like=True)


def test_every_text_opens_with_the_same_findings(results, data, tmp_path, capsys):
    findings = " ".join(results.answer()._blocks[0].notes)
    data.to_csv(tmp_path / "pond.csv", index=False)
    results.save(tmp_path / "fit.pickle")
    main(
        [
            str(tmp_path / "pond.csv"),
            FORMULA,
            "--time",
            "date",
            "--report",
            str(tmp_path / "r.html"),
        ]
    )
    texts = {
        "summary": str(results.summary()),
        "notebook": results._repr_html_(),
        "saved": str(MAR1Results.load(tmp_path / "fit.pickle").summary()),
        "command": capsys.readouterr().out,
        "report": (tmp_path / "r.html").read_text("utf-8"),
    }
    assert findings.startswith("Allowing for a season, doubling ant predicts that bee")
    for name, text in texts.items():
        assert findings in words(text), name
    assert "Allowing for" not in str(results.summary(check=False))


def test_the_half_life_in_words_is_the_overall_one(results):
    said = re.search(
        r"fades in (\S+) months .95% interval (\S+) to (\S+)\)", words(str(results.answer()))
    )
    overall = results.robustness().stability.loc["overall", ["max_eigenvalue", "lower", "upper"]]
    assert_allclose(overall.to_numpy(float) ** np.array(said.groups(), float), 0.5, atol=0.02)


def test_only_the_supported_link_has_a_star(results):
    boot = results.bootstrap(100, rng=0)
    for table in (results.coefficient_table(), boot.coefficient_table()):
        stars = table.tables[0][SPECIES].map(lambda cell: "*" in cell)
        assert np.argwhere(stars).tolist() == [[1, 0]]
        assert "but not under other models" in str(table)
    assert len(re.findall(r"\* -?\d", str(results.summary()))) == 1
    assert len(re.findall(r"\* -?\d", str(results.summary(check=False)))) >= 3


def test_the_network_has_an_arrow_for_each_supported_link_and_dashes_those_not_robust(data):
    pytest.importorskip("matplotlib")
    for relative, is_solid in ((False, True), (True, False)):
        results = MAR1.from_formula(FORMULA, data, time="date", relative=relative).fit()
        arrows = [
            x.arrow_patch for x in results.plot_network().texts if getattr(x, "arrow_patch", None)
        ]
        assert [x.get_linestyle() in ("solid", "-") for x in arrows] == [is_solid]


def test_other_arguments_to_robustness_change_no_claim(data):
    results = MAR1.from_formula(FORMULA, data, time="date").fit()
    assert (
        "season" not in results.robustness(period="5 months", rng=1).checks.query("flagged").index
    )
    assert list(results.links().query("supported").index) == [("bee", "ant")]


def test_no_claim_depends_on_the_order_of_plots_or_of_species():
    data = plots(6, 25, 0.4, B)
    renamed = data.assign(plot=data["plot"] * 5 % 6, a=data["a"] + 9).sample(frac=1, random_state=0)
    one, other = (
        MAR1.from_formula(formula, x, time="year", segments="plot").fit().robustness()
        for formula, x in (("a + b + c", data), ("c + a + b", renamed))
    )
    pd.testing.assert_frame_equal(one.links, other.links, check_like=True, atol=1e-4)
    pd.testing.assert_frame_equal(one.stability, other.stability, atol=5e-3)


def test_the_answer_says_that_it_allows_only_for_the_models_in_its_interval():
    pelts = marstab.datasets.hare_lynx()
    results = MAR1.from_formula("log(hare) + log(lynx)", pelts, time="year").fit()
    assert not results.robustness().stability.loc["obs_error", "in_overall"]
    answer = " ".join(str(results.answer()).split())
    assert "allowed for: outliers and a longer memory." in answer
    assert "fits far better: sampling error and" in answer

"""Tables for a paper, and what statsmodels' users expect of ours."""

import pickle
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.formula.api import ols
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tsa.api import VAR
from support import B3, BIOLOGY, lakes_model, series, sites

from marstab import MAR1, Community


def numbers(cell):
    return [float(x) for x in re.findall(r"-?[\d.]+", cell)]


def regression(formula, data):
    """statsmodels' least squares, on a table with `before`, the value of a one step earlier."""
    return ols(formula, data.assign(before=data.groupby("site")["a"].shift())).fit()


def test_a_difference_between_groups_is_the_interaction_of_a_regression():
    data = sites([[0.5]], effect=[1])
    results = MAR1.from_formula("a ~ u", data, groups="site", varying=("A", "B")).fit()
    theirs, term = regression("a ~ site * before + u", data), "site[T.south]:before"
    (ours,) = results.group_differences().itertuples()
    assert ours.Index == ("south", "a", "a")
    expected = (
        theirs.params[term],
        theirs.bse[term],
        theirs.pvalues[term],
        *theirs.conf_int().loc[term],
    )
    assert_allclose(
        [ours.difference, ours.std_error, ours.pvalue, ours.lower, ours.upper], expected
    )
    assert f"{theirs.bse[term]:.3f}" in str(results.summary())


def test_with_a_moderator_groups_differ_at_its_mean():
    data = sites([[0.5]], effect=[1]).eval("u = u + 5")
    results = MAR1.from_formula(
        "a", data, groups="site", moderators="~ u", varying=("A", "B")
    ).fit()
    theirs = regression("a ~ site * before * u", data.eval("u = u - u.mean()"))
    ours, term = results.group_differences().loc["south", "a", "a"], "site[T.south]:before"
    assert_allclose(
        ours[["difference", "std_error"]].astype(float), [theirs.params[term], theirs.bse[term]]
    )


def test_pooled_and_adjusted_r_squared_are_those_of_a_regression():
    data = sites([[0.5]]).eval("a = a + 3 * (site == 'south')")
    results = MAR1.from_formula("a", data, groups="site").fit()
    assert_allclose(
        results.rsquared_pooled["total"], regression("a ~ site * before", data).rsquared
    )
    one = data.query("site == 'north'")
    assert_allclose(MAR1(one[["a"]]).fit().rsquared_adj, regression("a ~ before", one).rsquared_adj)


def test_summary_col_sets_two_fits_side_by_side():
    fits = [MAR1(series()).fit(), MAR1(series(), B="diagonal").fit()]
    table = summary_col(fits, model_names=["free", "none"]).tables[0]
    assert table.loc["B[a,b]"].tolist() == [f"{fits[0].B.loc['a', 'b']:.4f}", ""]
    assert table.loc["R-squared", "none"] == f"{fits[1].rsquared['total'].mean():.4f}"
    assert type(pickle.loads(pickle.dumps(fits[0].rsquared))) is pd.DataFrame


@pytest.mark.parametrize("kind", ["f", "wald"])
@pytest.mark.parametrize(("lags", "caused", "causing"), [(1, "a", None), (2, ["a", "c"], "b")])
def test_the_test_of_causality_is_vars(kind, lags, caused, causing):
    ours = MAR1(series(B3), lags=lags).fit().test_causality(caused, causing, kind)
    theirs = VAR(series(B3)).fit(lags).test_causality(caused, causing or ["b", "c"], kind)
    for name in ("test_statistic", "pvalue", "crit_value", "df"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)
    assert ours.h0 == theirs.h0


def test_causality_by_group_and_what_it_refuses():
    results = MAR1.from_formula("a + b", sites(), groups="site", constraints="a -> b = 0").fit()
    north = results.test_causality("a", "b", "wald", group="north")
    link = results.links().loc["north", "a", "b"]
    assert north.df == 1 and results.test_causality("a", kind="wald").df == 2
    assert_allclose(north.pvalue, link["pvalue"], atol=0.01)
    with pytest.raises(ValueError, match="decided by the model"):
        results.test_causality("b", "a")
    with pytest.raises(ValueError, match="shrunk"):
        MAR1(series(), shrink="ridge").fit().test_causality("a")


def test_the_summary_has_the_correlations_and_marks_what_is_shared():
    data = Community([[0.6, 0.2], [-0.1, 0.7]], Q=[[2, 0.9], [0.9, 1]]).simulate(100, rng=0)
    results = MAR1(data, constraints="y1 -> y1 = y2 -> y2").fit()
    text, Q = str(results.summary()), results.Q.to_numpy()
    assert f"{Q[0, 1] / np.sqrt(Q[0, 0] * Q[1, 1]):.3f}" in text.partition("Correlations")[2]
    assert f"{Q[0, 1]:.3f}" in text.partition("Correlations")[2]
    assert text.count(f"s {results.B.iloc[0, 0]:.2f} [") == 2


def test_a_model_shows_its_formula_and_constraints():
    model = lakes_model(constraints=BIOLOGY, obs_error=0.1)
    for shown in (repr(model), model._repr_html_().replace("&gt;", ">")):
        assert all(part in shown for part in ("log(large) +", BIOLOGY[0], "of lake", "obs_error"))


@pytest.fixture(scope="module")
def lakes():
    results = lakes_model(constraints=[*BIOLOGY, "large -> large same"]).fit()
    return results, results.bootstrap(100, rng=0)


def test_table_1_has_each_estimate_with_its_interval(lakes):
    for source in lakes:
        paul, peter, _, covariates, fit = source.coefficient_table(digits=3).tables
        peter, name = peter.set_index("Affected"), "Peter.B[daphnia,daphnia]"
        expected = [lakes[0].params[name], *source.conf_int().loc[name, ["lower", "upper"]]]
        assert_allclose(numbers(peter.loc["daphnia", "daphnia"]), expected, atol=5e-4)
        link = lakes[0].links().loc[("Peter", "daphnia", "small"), ["estimate", "lower", "upper"]]
        assert_allclose(numbers(peter.loc["daphnia", "small"]), link.astype(float), atol=5e-4)
        assert peter.loc["daphnia", "non_daphnia"] == "0" and paul["large"][0].endswith("†")
        assert list(covariates) == ["Affected", "nutrient", "fish"]
        assert_allclose(fit["Total R²"].astype(float), lakes[0].rsquared_pooled["total"], atol=5e-4)


def test_a_tied_cell_gets_its_own_interval():
    results = MAR1(series(), constraints="a -> b = -2 * b -> a").fit()
    table = results.coefficient_table(digits=4).tables[0]
    expected = results.to_frame().query("matrix == 'B'")[["estimate", "lower", "upper"]]
    expected.iloc[1:3] = results.links()[["estimate", "lower", "upper"]].to_numpy()
    assert_allclose([numbers(x) for x in table[["a", "b"]].to_numpy().ravel()], expected, atol=5e-5)


def test_table_3_has_the_measures_by_group(lakes):
    results, boot = lakes
    (table,) = boot.stability_table(measures=["eigenvalues", "reactivity_mean"]).tables
    assert list(table) == ["Measure", "Paul", "Peter", "West Long"] and len(table) == 5
    expected = boot.conf_int(of="stability").loc["Peter", "reactivity_mean"]
    assert_allclose(numbers(table["Peter"][4]), expected, atol=5e-3)
    second = boot.conf_int(of="eigenvalues").loc["Paul", 2]
    assert_allclose(numbers(table["Paul"][1]), second, atol=5e-3)
    alone = results.stability_table().tables[0].set_index("Measure")
    assert (
        alone.loc["Largest eigenvalue", "Paul"]
        == f"{results.stability()['Paul', 'max_eigenvalue']:.2f}"
    )


def test_sensitivities_can_be_means_for_each_entry():
    community = Community(np.random.default_rng(0).uniform(-0.3, 0.3, (7, 7)) + 0.7 * np.eye(7))
    sizes, own = community.sensitivity().abs().to_numpy(), np.eye(7, dtype=bool)
    assert_allclose(community.sensitivity_sums(mean=True), [sizes[own].mean(), sizes[~own].mean()])
    assert np.isnan(MAR1(series([[0.5]])).fit().sensitivity_sums(mean=True)["between_species"])


def test_latex_compiles_with_any_name_and_fits_the_page(lakes, tmp_path):
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is not installed")
    names = ["α-proteobacteria", "Ω µg m⁻³ ≥ 5°", "Müller's ø ñ ð 中文", r"\end{x} $&%#_^~<>|--`[*"]
    names += ["Ceriodaphnia_quadrangula_ADULT_FEMALES_WITH_EGGS", "WMWM" * 20]
    data = sites(0.5 * np.eye(6))
    odd = MAR1(
        data[list("abcdef")].set_axis(names, axis=1), groups=data["site"].str.upper() * 9
    ).fit()
    many = MAR1(Community(0.5 * np.eye(15), Q=1).simulate(150, rng=0)).fit()
    summaries = [x.summary() for x in (*lakes, odd, many, odd.diagnostics())]
    summaries += [x.coefficient_table() for x in (lakes[1], odd, many)]
    summaries += [lakes[1].stability_table(), odd.stability_table(), many.summary(full=True)]
    body = "".join(summary.as_latex() for summary in summaries)
    text = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "t.tex").write_text(text, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "t"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace", timeout=120)
    log = (tmp_path / "t.log").read_text("latin-1")
    assert not re.findall(r"^(?:Overfull|!|Missing character).*", log, re.MULTILINE)
    assert done.returncode == 0 and r"\ensuremath{\alpha}" in body

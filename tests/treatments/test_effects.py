"""The effects of treatments and of the environment. All data are simulated."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from support import may_warn, measured, plots, series, sites

from marstab import MAR1, Community
from marstab.cli import main

pytestmark = may_warn("no variance left")
B, C = np.array([[0.6, -0.3], [0.25, 0.5]]), np.array([[-0.5, 0.1], [0, 0.2]])
LONG_RUN = ["long_run", "long_run_lower", "long_run_upper"]


def words(summary):
    return " ".join(str(summary).split())


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    u = pd.DataFrame({"drug": (np.arange(240) % 40 < 6) * 1.0, "temp": rng.normal(10, 2, 240)})
    x = Community(B, 0.04, C=C, species=["a", "b"]).simulate(240, covariates=u.to_numpy(), rng=1)
    return np.exp(x).join(u).assign(day=range(240), feed=rng.choice(list("xyz"), 240))


def fitted(data, right="drug + temp", left="log(a) + log(b)", **options):
    return MAR1.from_formula(f"{left} ~ {right}", data, time="day", **options).fit(starts=1)


def test_as_written_the_direct_effects_are_those_of_least_squares(data):
    results = fitted(data, "drug + temp + feed + harmonic(day, 30)")
    table, angle = results.effects(0.1, check=False), 2 * np.pi * data["day"] / 30
    X = pd.get_dummies(data[["drug", "temp", "feed"]], drop_first=True, dtype=float)
    X = X.assign(cos=np.cos(angle), sin=np.sin(angle)).join(np.log(data[["a", "b"]]).shift())
    peer, spread = (
        sm.OLS(np.log(data["b"])[1:], sm.add_constant(X)[1:]).fit(),
        data["temp"][1:].std(ddof=0),
    )
    for term, name, per in (
        ("drug", "drug", 1),
        ("temp", "temp", spread),
        ("feed[T.z]", "feed_z", 1),
    ):
        row = table.loc[(term, "b"), ["per", "estimate", "lower", "upper", "pvalue"]].astype(float)
        values = per * np.array([1, peer.params[name], *peer.conf_int(0.1).loc[name]])
        assert_allclose(row, [*values, peer.pvalues[name]])
    season = table.loc["harmonic(day, 30)", "b"]
    assert np.isnan(season["estimate"]) and np.isnan(season["long_run"])
    assert_allclose(season["pvalue"], peer.f_test("cos = 0, sin = 0").pvalue)


@pytest.mark.parametrize("lags", [1, 2])
def test_the_long_run_is_where_plain_steps_lead_whatever_the_logs(data, lags):
    natural, other = fitted(data, lags=lags), fitted(data, left="log2(b) + log10(a)", lags=lags)
    matrix, past = natural.B[["a", "b", "a[t-2]", "b[t-2]"][: 2 * lags]], np.zeros(2 * lags)
    for _ in range(300):
        past = np.append(matrix @ past + natural.C["drug"], past[:-2])
    table = natural.effects().loc["drug"]
    assert_allclose(table["long_run"], np.exp(past[:2]))
    truth = np.exp(np.linalg.solve(np.eye(2) - B, C[:, 0]))
    assert ((table["long_run_lower"] < truth) & (truth < table["long_run_upper"])).all()
    assert_allclose(
        other.effects().loc["drug"].loc[["a", "b"], LONG_RUN], table[LONG_RUN], rtol=0.05
    )


@pytest.mark.parametrize("kind", ["counts", "continuous", "observation", "groups"])
def test_other_models_have_the_true_long_run_too(data, kind):
    left, options, truth = "log(a) + log(b)", {}, np.linalg.solve(np.eye(2) - B, C[:, 0])
    if kind == "counts":
        logs = np.log(data[["a", "b"]])
        left, table, options = measured(logs - logs.mean() + 3, "poisson")
        data = table.join(data[["drug", "temp", "day"]])
    options |= {
        "continuous": {"continuous": True, "step": 1},
        "observation": {"covariates_in": "observation"},
        "groups": {"groups": np.arange(240) // 120},
    }.get(kind, {})
    results = fitted(data, left=left, **options)
    table = results.effects().xs("drug", level="term")
    if kind == "observation":
        assert_allclose(np.log(table["long_run"]), table["estimate"])
    else:
        assert_allclose(np.log(table["long_run"]), np.tile(truth, len(table) // 2), atol=0.25)
        assert table["supported"].iloc[0] and "With drug, a is" in words(results.answer())


def test_the_joint_test_of_a_term_is_walds(data):
    results = fitted(data, "drug + feed")
    table = results.wald_test_terms(check=False).table
    names = [name for name in results.params.index if "feed" in name]
    peer = results.wald_test(
        (results.params.index.to_numpy() == np.array(names)[:, None]) * 1.0, use_f=True
    )
    assert list(table.index) == ["drug", "feed"] and table.loc["feed", "df_constraint"] == 4
    assert_allclose(table.loc["feed", ["statistic", "pvalue"]], [peer.statistic, peer.pvalue])
    assert (
        results.wald_test_terms().table.loc["drug", "pvalue"] < 1e-9 < table.loc["feed", "pvalue"]
    )


def uneven_plots(seed=0, count=8):
    data = plots(count, 25, 0, seed=seed).assign(warm=lambda x: 1.0 * (x["kind"] == "warm"))
    data[["a", "b"]] += np.random.default_rng(seed).normal(0, 0.5, (count, 2))[data["plot"]]
    return data


def test_a_treatment_of_whole_plots_has_the_t_test_of_their_mean_growth():
    data = uneven_plots()
    options = {"time": "year", "segments": "plot", "B": [[0.5, 0.2], [0, 0.4]]}
    results = MAR1.from_formula("a + b ~ warm", data, **options).fit()
    before = data.groupby("plot")[["a", "b"]].shift()
    growth = (data["a"] - 0.5 * before["a"] - 0.2 * before["b"]).groupby(data["plot"]).mean()
    peer, row = stats.ttest_ind(growth[1::2], growth[::2]), results.effects().loc["warm", "a"]
    assert_allclose(
        row[["lower", "upper", "pvalue"]].astype(float),
        [*peer.confidence_interval(), peer.pvalue],
        atol=1e-6,
    )
    assert "Whole plots are the replicates of warm" in words(results.answer())


@pytest.mark.parametrize(
    "options", [{"segments": "plot"}, {"random": "plot", "time_effects": True}]
)
def test_plots_that_differ_by_chance_show_no_treatment(options):
    fits = [
        MAR1.from_formula("a + b ~ warm", uneven_plots(seed, 6), time="year", **options).fit(
            starts=1
        )
        for seed in range(6)
    ]
    assert sum(x.effects()["supported"].any() for x in fits) <= 1
    assert sum(x.wald_test_terms().table["pvalue"].iloc[0] < 0.05 for x in fits) <= 1
    assert sum(x.effects(check=False)["supported"].any() for x in fits) >= 2 * (
        "segments" in options
    )


def test_a_treatment_with_one_plot_is_not_tested():
    results = MAR1.from_formula(
        "a + b ~ warm", uneven_plots(1, 2), time="year", segments="plot"
    ).fit()
    assert results.effects()["pvalue"].isna().all() and "cannot be tested" in words(
        results.answer()
    )


@may_warn("not stationary")
def test_a_step_in_a_series_that_wanders_is_not_an_effect():
    walks = np.random.default_rng(0).normal(size=(14, 80)).cumsum(axis=1)
    fits = [fitted(pd.DataFrame({"a": x, "day": range(80)}), "press(day, 40)", "a") for x in walks]
    written, checked = (
        sum(x.effects(check=k)["supported"].any() for x in fits) for k in (False, True)
    )
    assert written >= 3 and checked <= 1
    real = series([[0.3]], 80).assign(day=range(80)).eval("a = a + 6 * (day >= 40)")
    assert fitted(real, "press(day, 40)", "a").effects()["supported"].all()


def test_the_answer_leads_with_the_effects_and_the_time_to_recover(data):
    results = fitted(data)
    text, row = words(results.answer()), results.effects().loc["drug", "a"]
    pattern = r"With drug, a is (\S+)% lower after one day .95% interval (\S+)% to (\S+)%.,"
    pattern += r" and (\S+)% lower"
    values = np.exp(row[["estimate", "upper", "lower"]].astype(float)).tolist() + [row["long_run"]]
    assert_allclose(
        np.array(re.search(pattern, text).groups(), float), 100 * (1 - np.array(values)), atol=0.5
    )
    assert (
        text.index("With drug") < text.index("oubling") and "temp higher by 2, its standard" in text
    )
    x, sizes = np.zeros(2), []
    for step in range(60):
        x = results.B.to_numpy() @ x + results.C["drug"].to_numpy() * (step < 6)
        sizes += [np.abs(x).max()] * (step >= 5)
    last = np.flatnonzero(np.array(sizes) > max(sizes) / 10)[-1]
    said = re.search(
        r"After 6 days of drug, .* gone in (\S+) days .95% interval (\S+) to (\S+)\)", text
    )
    estimate, low, high = map(float, said.groups())
    assert last <= estimate <= last + 1 and low < estimate < high


def test_the_calendar_is_no_result_and_sets_no_colour(data):
    wave = np.exp(2 * np.cos(2 * np.pi * data["day"] / 12))
    results = fitted(data.assign(a=data["a"] * wave), "harmonic(day, 12) + day")
    assert "effect" not in words(results.answer()).partition("What was checked")[0]
    shades = results.plot_coefficients().images[0].get_array()
    assert shades.mask[:, 2:].all() and not shades.mask[:, :2].any()
    with pytest.raises(ValueError, match="no covariate"):
        MAR1(series()).fit().effects()


def test_no_effect_depends_on_units_origins_or_order():
    data = sites(effect=[0.5, -0.2], rows=(80, 70))
    other = data.eval("u = 3 * u + 273").eval("a = a + 5")[::-1]
    one, twin = (
        MAR1.from_formula(formula, x, time="t", groups="site").fit().effects().drop(columns="per")
        for formula, x in (("a + b ~ u", data), ("b + a ~ u", other))
    )
    pd.testing.assert_frame_equal(one, twin, check_like=True, rtol=0.03, atol=1e-6)


def test_the_command_prints_them_and_the_report_draws_them(data, capsys, tmp_path):
    data.to_csv(path := tmp_path / "x.csv", index=False)
    assert main([str(path), "log(a) + log(b) ~ drug", "--report", str(tmp_path / "r.html")]) == 0
    out, page = capsys.readouterr().out, (tmp_path / "r.html").read_text("utf-8")
    assert out.splitlines()[2].startswith("With drug, a is") and len(out.splitlines()) <= 60
    assert "Each row is a term and a species" in page and "long_run_lower" in page

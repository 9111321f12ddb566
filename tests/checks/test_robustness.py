"""What a model leaves out is named, amended as a user would, and loses its false links."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.multivariate.manova import MANOVA
from support import B3, cages, may_warn, measured, plots, series, sites, warns

from marstab import MAR1
from marstab.checks import rivals
from marstab.checks.sensitivity import kept_analysis
from marstab.checks.subject import Subject
from marstab.checks.verdicts import alternatives
from marstab.hypothesis.links import links, statistics

SPECIES, APART = ["a", "b", "c"], np.diag([0.5, 0.3, 0.6])


def words(summary):
    return " ".join(str(summary).split())


def faulty(fault, B=APART, rows=180, seed=0):
    """Monthly series with one thing added that their model lacks."""
    data, t = series(B, rows, seed), np.arange(rows)[:, None]
    added = {
        "nothing": 0,
        "season": 1.5 * np.cos(2 * np.pi * (t - [0, 2, 5]) / 12),
        "trend": t * [4, -3, 3] / rows,
        "shift": (t >= 100) * np.array([5, -4, 4.5]),
        "outliers": (t == 70) * np.array([-14, -12, -15]),
        "changing_variance": ((t > 60) & (t < 105)) * 2.5 * data,
    }
    return (data + added[fault]).assign(date=pd.date_range("1990-01", periods=rows, freq="MS"))


def checked(data, formula="a + b + c", rivals=False, **options):
    return (
        MAR1.from_formula(formula, data, time="date", **options)
        .fit(starts=1)
        .robustness(rivals=rivals)
    )


def flagged(found):
    return list(found.checks.query("flagged").index)


@pytest.mark.parametrize(
    ("fault", "terms"),
    [
        ("season", 'harmonic(date, "year", 2)'),
        ("trend", "standardize(date)"),
        ("shift", 'press(date, "1998-05-01") + pulse(date, "1998-05-01")'),
    ],
)
def test_a_fault_is_named_and_its_model_is_the_one_that_a_user_would_type(fault, terms):
    data = faulty(fault, rows=600 if fault == "trend" else 180)
    found, typed = checked(data), MAR1.from_formula(f"a + b + c ~ {terms}", data, time="date").fit()
    assert flagged(found) == [fault] and found.checks.loc[fault, "remedy"] == f"+ {terms}"
    amended = pickle.loads(pickle.dumps(found.model.fit()))
    pd.testing.assert_series_equal(amended.params, typed.params)
    assert_allclose(amended.forecast(2), typed.forecast(2))
    assert terms in words(found.summary()) and not found.links["robust"].any()
    assert_allclose(found.stability.loc["amended", "max_eigenvalue"], 0.6, atol=0.1)
    assert not found.links["supported"].any() and set(found.links["lost_to"]) - {""} == {fault}
    assert_allclose(found.links["estimate"], typed.links(check=False)["estimate"])


def test_an_outlier_makes_an_alternative_and_leaves_the_model_as_written():
    data, terms = faulty("outliers"), 'pulse(date, "1995-11-01") + pulse(date, "1995-12-01")'
    found, typed = checked(data), MAR1.from_formula(f"a + b + c ~ {terms}", data, time="date").fit()
    assert flagged(found) == ["outliers"] and found.checks.loc["outliers", "remedy"] == f"+ {terms}"
    assert_allclose(found.links["estimate"], found.links["as_written"])
    radius = found.stability["max_eigenvalue"]
    assert_allclose(radius["outliers"], typed.stability()["max_eigenvalue"])
    assert radius["overall"] == radius["fitted"] and found.stability.loc["outliers", "in_overall"]


def test_a_trend_that_a_slow_return_could_make_is_only_an_alternative():
    data = faulty("nothing")
    data[SPECIES] += np.arange(180)[:, None] * [4, -3, 3] / 180
    found = checked(data)
    table, rows = found.stability, ["fitted", "trend", "shift"]
    assert (
        not flagged(found) and found.links["amended"].any() and not found.links["supported"].any()
    )
    assert table.loc["fitted", "lower"] > 0.6 > table.loc["overall", "lower"]
    assert table.loc["overall", "lower"] == table.loc[rows, "lower"].min()
    assert table.loc["overall", "upper"] == table.loc[rows, "upper"].max()


def test_a_wild_spell_gets_a_scale_of_noise():
    data = faulty("changing_variance").sample(frac=1, random_state=0)
    found = checked(data)
    assert "changing_variance" in flagged(found)
    scale = found.noise_scale.set_axis(data.index).sort_index()
    assert 2.5 < scale[70:95].mean() / scale[115:].mean() < 4.5
    typed = MAR1.from_formula("a + b + c", data, time="date", noise_scale=found.noise_scale.array)
    radius = found.stability.loc["changing_variance", "max_eigenvalue"]
    assert_allclose(typed.fit(starts=1).stability()["max_eigenvalue"], radius, atol=1e-3)


def test_an_alternative_has_the_errors_of_the_same_model_typed_by_hand():
    data = faulty("changing_variance", B3, 120)
    data[SPECIES] += 20  # The links are then far from orthogonal to the intercepts.
    results = MAR1(data, time="date").fit()
    alternative = alternatives(kept_analysis(results._fitted))["changing_variance"]
    typed = MAR1(data, time="date", noise_scale=results.robustness().noise_scale.array).fit()
    assert_allclose(
        links(alternative, 0.05, None)["upper"], typed.links(check=False)["upper"], atol=1e-3
    )


def test_a_check_is_the_manova_of_its_terms():
    data = faulty("nothing", B3)
    angle = 2 * np.pi * np.outer(data["date"].dt.month - 1, [1, 2]) / 12
    x = np.column_stack([np.cos(angle), np.sin(angle), np.ones(180), data[SPECIES].shift()])[1:]
    peer = MANOVA(data[SPECIES].to_numpy()[1:], x).mv_test([("season", np.eye(4, 8))])
    expected = peer.results["season"]["stat"].loc["Wilks' lambda", "Pr > F"]
    assert_allclose(checked(data).checks.loc["season", "pvalue"], expected, rtol=0.01)


def test_the_sandwich_is_the_score_test_with_whites_variance():
    data = faulty("changing_variance", B3)
    past, y = sm.add_constant(data[SPECIES].shift()[1:]), data["b"][1:]
    others = past.drop(columns="c")
    r, e = (sm.OLS(values, others).fit().resid for values in (past["c"], y))
    expected = (r @ e) / np.sqrt(r**2 @ e**2)
    fitted = MAR1(data[SPECIES]).fit()._fitted
    found = statistics(fitted) * rivals.sandwich(Subject(fitted)).kept
    assert_allclose(found["b", "c"], expected, rtol=0.02)


def test_true_links_survive_and_clean_data_are_left_alone():
    found = checked(faulty("nothing", B3, 400), rivals=True)
    assert not flagged(found)
    assert list(found.links.query("robust").index) == [("a", "b"), ("b", "a"), ("c", "b")]
    tried = {"fitted", "amended", "obs_error", "hidden_driver", "further_lags", "curvature"}
    assert set(found.stability.index[:-1]) == tried and found.stability.index[-1] == "overall"
    assert_allclose(found.stability["max_eigenvalue"] ** found.stability["half_life"], 0.5)
    assert len(found.plot().get_legend().get_texts()) == 3


def test_links_that_a_driver_made_are_lost_to_it():
    x = np.random.default_rng(0).normal(size=(200, 3)) + series([[0.85]], 200, 1).to_numpy() * [
        1,
        1,
        -1,
    ]
    fit = MAR1(x).fit()
    table = fit.robustness().links.query("amended")
    assert len(table) > 2 and table["lost_to"].str.contains("hidden_driver").all()
    assert "hidden driver" in words(fit.answer(intervals=False)).partition("Not robust")[2]


def test_no_result_depends_on_units_or_on_the_order_of_species():
    data = faulty("shift", B3)
    one, other = checked(data), checked(data.assign(a=3 * data["a"] - 7), "c + a + b")
    assert_allclose(one.checks["pvalue"], other.checks["pvalue"], rtol=1e-6)
    assert one.links["robust"].sort_index().equals(other.links["robust"].sort_index())


@pytest.mark.parametrize(("time", "period"), [("month", None), ("t", None), ("t", 12)])
def test_the_season_of_numbered_times_is_named_sought_or_given(time, period):
    data = faulty("season")[SPECIES].assign(**{time: range(180)})
    found = MAR1(data, time=time).fit().robustness(rivals=False, period=period)
    assert found.checks.loc["season", "remedy"].startswith(f"+ harmonic({time}, 12")
    assert len(found.model.fit().forecast(3)) == 3 and not found.links["supported"].any()


def test_yearly_data_are_offered_no_season():
    data = faulty("season")[SPECIES].assign(year=range(1800, 1980))
    assert "season" not in MAR1(data, time="year").fit().robustness(rivals=False).checks.index


def test_a_season_that_the_model_has_is_not_added_twice():
    data = faulty("season")
    data["a"] += np.cos(4 * np.pi * np.arange(180) / 12)
    data["month"] = data["date"].dt.month
    found = checked(data, "a + b + c ~ harmonic(month, 12)")
    assert found.checks.loc["season", "remedy"] == '+ harmonic(date, "6 months", 1)'
    assert "season" not in checked(data, "a + b + c ~ C(month)").checks.index


@pytest.mark.parametrize("design", ["gaps", "counts", "summers", "table of C", "periods"])
@pytest.mark.parametrize("fault", ["season", "outliers"])
def test_other_designs_are_amended_too(design, fault):
    data, formula, options = faulty(fault, rows=240), "a + b + c", {}
    if design == "gaps":
        data.loc[[5, 40, 41, 71, 90], "a"] = data.loc[[9, 41, 70, 150], "b"] = np.nan
    if design == "counts":
        formula, table, options = measured(data[SPECIES] / 3 + 3, "poisson")
        data = table.assign(date=data["date"])
    if design == "summers":
        data = data[data["date"].dt.month > 5].assign(year=data["date"].dt.year)
        options = {"segments": "year"}
    if design == "table of C":
        data["u"] = np.random.default_rng(3).normal(size=len(data))
        formula, options = "a + b + c ~ u", {"C": [["same"], [0.01], ["same"]]}
    if design == "periods":
        data["date"] = data["date"].dt.to_period("M")
    found = checked(data, formula, **options)
    criteria = found.stability["aic_difference"]
    assert fault in flagged(found) and criteria["fitted"] - criteria.get(fault, 0) > 10
    if design == "table of C" and fault == "season":
        C = found.model.fit().C["u"]
        assert C["a"] == C["c"] != C["b"] == 0.01


def test_an_outlier_in_one_group_gets_pulses_there_alone():
    data = sites(rows=(90, 90))
    data.loc[120, ["a", "b"]] -= 14
    fit = MAR1.from_formula("a + b", data, time="t", groups="site", varying=[*"ABCQ"]).fit()
    found = fit.robustness(rivals=False)
    assert 'I(pulse(t, 30) * (site == "south"))' in found.checks.loc["outliers", "remedy"].replace(
        "'", '"'
    )
    radius = found.stability["max_eigenvalue"].unstack()
    assert_allclose(radius.loc["north", "outliers"], radius.loc["north", "fitted"], atol=1e-4)
    assert abs(radius.loc["south", "outliers"] - radius.loc["south", "fitted"]) > 0.05


def test_shared_years_get_time_effects_beside_a_shared_covariate():
    data = plots(12, 20, 0.6, np.diag([0.5, 0.4]))
    data["rain"] = np.cos(data["year"] ** 2)
    fit = MAR1.from_formula("a + b ~ rain", data, time="year", segments="plot").fit()
    found = fit.robustness()
    assert (
        found.checks.loc["shared_times", "remedy"] == "time_effects=True"
        and "rain" in found.model.fit().C
    )
    assert "trend" not in found.checks.index and not found.links["robust"].any()
    typed = MAR1.from_formula("a + b", data, time="year", segments="plot", time_effects=True)
    assert_allclose(found.model.fit().B, typed.fit().B)


@may_warn("overstates", "segments")
def test_cages_with_their_own_means_get_random_intercepts():
    fit = MAR1.from_formula("a", cages(30, 12), time="t", segments="cage").fit()
    found = fit.robustness(rivals=False)
    assert found.checks.loc["segment_means", "remedy"] == 'random="cage"'
    radius, overall = found.stability["max_eigenvalue"], found.stability.loc["overall"]
    assert_allclose(radius[["fitted", "amended"]], [0.9, 0.6], atol=0.1)
    assert overall["lower"] < 0.6 < overall["upper"] < radius["fitted"]


@may_warn("no variance left")
def test_a_short_panel_gets_them_unasked_and_its_own_model_still_counts():
    found = (
        MAR1.from_formula("a", cages(30, 4, spread=0), time="t", segments="cage").fit().robustness()
    )
    assert not flagged(found) and found.checks.loc["segment_means", "remedy"] == 'random="cage"'
    assert found.stability.loc[["fitted", "amended"], "in_overall"].all()


def test_no_link_is_robust_if_a_remedy_cannot_be_applied():
    data = plots(12, 20, 0.6, B3[:2, :2])
    options = {"time": "year", "segments": "plot", "initialization": "stationary"}
    fit = MAR1.from_formula("a + b", data, **options).fit(starts=1)
    table = fit.robustness(rivals=False).links
    assert table["amended"].any() and not table["robust"].any()
    text = words(fit.answer(intervals=False))
    assert "Not checked: times that the plots share, a trend and a shift" in text
    assert fit.robustness().model.param_names == fit.model.param_names


def test_the_answer_leads_with_what_survives():
    B = np.array([[0.5, 0, 0], [0.4, 0.3, 0], [0, 0, 0.6]])
    text = words(MAR1(faulty("shift", B, 240, seed=2), time="date").fit().answer())
    order = ["Allowing for a shift on 1998-05-01, a rise of 1 in a predicts that b", "is robust"]
    order += ["Not supported, since a shift could explain it", "fades in", "95% interval"]
    assert "press(" not in text and text.count("fades in") == 1
    for part in [*order, "Sought and not found: a season"]:
        _, found, text = text.partition(part)
        assert found, part


def test_a_season_is_never_called_a_cycle():
    data = faulty("season")
    data[SPECIES] += 3 * np.cos(2 * np.pi * (np.arange(180)[:, None] - [0, 2, 5]) / 12)
    dated, numbered = MAR1(data, time="date").fit(), MAR1(data[SPECIES]).fit()
    assert "cycle" not in words(dated.answer(intervals=False))
    for summary in (dated.summary(), numbered.answer(intervals=False)):
        assert "Allowing for a season" in words(summary) and "cycle" not in words(summary)


def test_a_chosen_model_has_the_analysis_of_its_full_model():
    model = MAR1(faulty("season", B3), time="date")
    chosen, full = model.select().best.fit().robustness(), model.fit().robustness()
    pd.testing.assert_frame_equal(chosen.links, full.links)


def test_rolling_warns_of_a_step():
    with warns("The mean seems to step on 1998-05-01.*critical slowing"):
        MAR1(faulty("shift"), time="date").rolling(60, stride=40)


def test_the_sandwich_rejects_a_link_that_one_wild_pair_of_rows_makes():
    data = series(np.eye(2) / 5, 150, seed=1)
    data.loc[70, "a"], data.loc[71, "b"] = 40, 40
    fitted = MAR1(data).fit()._fitted
    usual = statistics(fitted)
    assert usual["b", "a"] > 10 and (usual * rivals.sandwich(Subject(fitted)).kept)["b", "a"] < 1.5
    assert not MAR1(data).fit().links().loc[("b", "a"), "robust"]

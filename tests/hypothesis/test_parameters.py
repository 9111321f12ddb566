"""The one default interval and p-value of each parameter."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.adfvalues import mackinnonp
from support import B3, cages, changing, may_warn, series, sites, web

from marstab import MAR1
from marstab.hypothesis import self_effects

FITS = {
    "plain": lambda: MAR1(series(B3, 30)).fit(),
    "covariate": lambda: MAR1.from_formula("a + b ~ u", series(effect=[1, 0], rows=30)).fit(),
    "ridge": lambda: MAR1(web(4, 40)[0], shrink="ridge").fit(),
    "error": lambda: MAR1(series(rows=50, error=0.5), obs_error="diagonal").fit(),
    "shared": lambda: MAR1(sites(), time="t", groups="site", segments="part", varying="A").fit(),
    "lags": lambda: MAR1(series(rows=40), lags=2).fit(),
    "moderators": lambda: MAR1.from_formula("a + b", changing(60), moderators="~ u").fit(),
    "continuous": lambda: MAR1(series(rows=50), continuous=True).fit(),
    "opposed": lambda: MAR1(series(rows=40), constraints="a -> b = -2 * a -> a").fit(),
    "selected": lambda: MAR1(series(B3, 60)).select().best.fit(),
}


@pytest.mark.parametrize("name", FITS)
@may_warn("lies on a bound", "With lags")
def test_every_table_and_test_has_the_same_interval_and_it_agrees_with_the_pvalue(name):
    fit = FITS[name]()
    ends, frame = fit.conf_int(0.1), fit.to_frame(0.1)
    first = frame.dropna(subset="parameter").drop_duplicates("parameter").set_index("parameter")
    same = first["estimate"] == fit.params[first.index]
    assert_allclose(first.loc[same, ["lower", "upper"]], ends.loc[first.index[same]])
    assert ((fit.pvalues < 0.1) == ((ends["lower"] > 0) | (ends["upper"] < 0))).all()
    for k, (lower, upper) in enumerate(ends.to_numpy()):
        row = np.eye(len(ends))[k]
        test = fit.t_test((np.array([row, -2 * row]), np.array([upper, -2 * upper])))
        assert_allclose(test.conf_int(0.1)[0], [lower, upper])
        assert_allclose([test.pvalue[0], fit.wald_test((row[None], [upper])).pvalue], 0.1)
        assert_allclose(fit.t_test(row).pvalue, fit.pvalues.iloc[k])
    own = ends.filter(regex=r"^[BM]\[", axis=0).iloc[0]
    for shown in (fit.summary(0.1), fit.coefficient_table(0.1)):
        assert f"[{own['lower']:.2f}, {own['upper']:.2f}]" in str(shown)
    if name not in ("moderators", "opposed", "shared"):
        links = frame.set_index(["affected", "cause"]).query("matrix in ('B', 'M')")
        tested = fit.links(0.1, check=False)[["lower", "upper"]]
        if name == "selected":  # Its links are all those of the full model.
            tested = tested[tested.index.isin(links.dropna(subset="parameter").index)]
        assert_allclose(links.loc[tested.index, ["lower", "upper"]], tested)


def test_effects_and_their_joint_tests_are_those_of_ordinary_regression():
    data = series(effect=[1, 0.2], rows=25)
    fit = MAR1.from_formula("a + b ~ u", data).fit()
    past = sm.add_constant(data[["a", "b"]].shift().assign(u=data["u"]))
    peer = sm.OLS(data["a"][1:], past[1:]).fit()
    names = ["A[a]", "B[a,b]", "C[a,u]"]
    assert_allclose(fit.conf_int().loc[names], peer.conf_int().loc[["const", "b", "u"]])
    assert_allclose(fit.f_test("B[a,b] = 0, C[a,u] = 1").pvalue, peer.f_test("b = 0, u = 1").pvalue)
    assert_allclose(fit.t_test("B[a,b] = C[a,u]").pvalue, peer.t_test("b = u").pvalue)
    assert_allclose(np.sqrt(fit.conf_int().loc["Q[a,a]"]).mean(), np.sqrt(peer.scale))


@pytest.mark.parametrize("root", [-0.6, 0.5, 1.0])
def test_the_traces_are_those_of_dense_matrices(root, monkeypatch):
    monkeypatch.setattr(self_effects, "_ROOTS", np.array([root]))
    rng, has_step = np.random.default_rng(0), ~np.isin(np.arange(20), [0, 8])
    used = has_step & (np.arange(20) != 13)
    design = rng.normal(size=(20, 3)) * used[:, None]
    run, distance = np.cumsum(~has_step), np.subtract.outer(*[np.arange(20)] * 2)
    L = (distance > 0) * (run[:, None] == run) * has_step * root ** (distance - 1).clip(0)
    H, others = (x @ np.linalg.pinv(x) for x in (design, design[:, 1:]))
    found = self_effects._traces(design, used, has_step)
    assert_allclose(found.mean, np.trace(H @ L))
    assert_allclose(found.variance[0, 0], np.trace(L.T @ (np.diag(used * 1.0) - others) @ L))


@pytest.mark.parametrize(("formula", "kind"), [("a", "c"), ("a ~ t", "ct")])
def test_the_critical_value_against_one_is_near_dickey_and_fullers(formula, kind):
    """Of slow series, those that the test nearly rejects have about 2.5% in one tail of theirs."""
    found = []
    for seed in range(60):
        fit = MAR1.from_formula(formula, series([[0.88]], 150, seed).assign(t=range(150))).fit()
        if 0.03 < fit.t_test("B[a,a] = 1").pvalue < 0.08:
            found.append(mackinnonp((fit.params["B[a,a]"] - 1) / fit.bse["B[a,a]"], kind))
    assert len(found) > 4 and 0.008 < np.median(found) < 0.035


@may_warn("not stationary")
def test_self_effects_are_covered_from_twenty_rows_and_random_walks_are_seldom_rejected():
    covered, rejected = [], []
    for seed in range(80):
        ends = MAR1(series(0.8 * np.eye(3), 20, seed)).fit().conf_int()
        covered += [ends.loc[f"B[{x},{x}]"].sub(0.8).prod() < 0 for x in "abc"]
        walks = MAR1(series(np.zeros((2, 2)), 40, seed).cumsum()).fit()
        rejected += list(walks.t_test("B[a,a] = 1, B[b,b] = 1").pvalue < 0.05)
    assert np.mean(covered) > 0.9 and np.mean(rejected) < 0.08


@may_warn("intercept for each")
def test_the_interval_undoes_the_bias_of_many_short_series():
    fit = MAR1.from_formula("a", cages(60, 10), time="t", groups="cage", varying="A").fit()
    lower, upper = fit.conf_int().loc["B[a,a]"]
    assert fit.params["B[a,a]"] < lower < 0.6 < upper < 0.8


def test_a_shared_effect_of_a_chosen_model_is_the_mean_of_the_full_models():
    model = MAR1(sites(), time="t", groups="site", segments="part")
    full, chosen = model.fit(), model.select("bic").best.fit()
    peer = full.t_test("0.5 * north.B[b,b] + 0.5 * south.B[b,b]")
    assert_allclose(chosen.conf_int().loc["B[b,b]"], peer.conf_int()[0])
    differences = chosen.group_differences()
    pd.testing.assert_frame_equal(differences, full.group_differences().loc[differences.index])

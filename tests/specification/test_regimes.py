"""Matrices that change at given dates."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime
from support import may_warn, measured, plots, series, sites, with_options

from marstab import MAR1


def shifted(rows=120):
    data = series(rows=rows, effect=[0.5, 0])
    data.loc[rows // 2 :, "a"] += 3
    return data.assign(date=pd.date_range("1971-01", periods=rows, freq="MS"))


def test_a_break_in_all_matrices_is_two_regressions_that_share_a_row():
    data = shifted()
    fit = MAR1.from_formula("a + b ~ u", data, time="date", breaks={"1976": "BCQ"}).fit()
    parts = [MAR1.from_formula("a + b ~ u", x, time="date").fit() for x in (data[:60], data[59:])]
    assert fit.B.index.names == ["regime", "affected"]
    assert_allclose(fit.llf, parts[0].llf + parts[1].llf)
    for regime, part in zip(["before 1976", "from 1976"], parts, strict=True):
        assert_allclose(fit.B.loc[regime], part.B)
        assert_allclose(fit.links(adjust=None).loc[regime]["pvalue"], part.links()["pvalue"])
        assert_allclose(fit.stability()[regime], part.stability())


def test_a_break_in_the_intercepts_is_a_press():
    data = shifted()
    fit = MAR1.from_formula("a + b ~ u", data, time="date", breaks={"1976": ("A",)}).fit()
    causes = data[["a", "b"]].shift().assign(u=data["u"], later=(data.index >= 60) * 1.0)
    peer = sm.OLS(data["a"], sm.add_constant(causes), missing="drop").fit()
    assert_allclose(
        fit.params["from 1976.A[a]"] - fit.params["before 1976.A[a]"], peer.params["later"]
    )
    assert_allclose(fit.params["B[a,b]"], peer.params["b"])


def test_the_state_is_carried_across_a_break_in_a_gap():
    data = series([[0.6]], 30).assign(t=range(30))
    data.loc[14:16, "a"] = np.nan
    model = MAR1(data, time="t", breaks={15: "ABQ", 22: "Q"})
    given = {"before 15": (0.1, 0.6, 1.0), "from 15": (0.9, 0.3, 2.0)}
    names = ["A[a]", "B[a,a]", "Q[a,a]"]
    params = {f"{k}.{n}": x for k, v in given.items() for n, x in zip(names, v, strict=True)}
    mean, variance, total = data["a"][0], 0, 0
    for t, y in data["a"][1:].items():
        A, B, Q = given["before 15" if t < 15 else "from 15"]
        mean, variance = A + B * mean, B**2 * variance + (0.5 if t >= 22 else Q)
        if np.isfinite(y):
            total += stats.norm.logpdf(y, mean, np.sqrt(variance))
            mean, variance = y, 0
    assert_allclose(model.smooth(params | {"from 22.Q[a,a]": 0.5}).llf, total)


@pytest.mark.parametrize(
    "names", [("lags", "latent"), ("random", "moderators"), ("continuous", "factors"), ("present",)]
)
def test_the_score_equals_differences_where_regimes_interleave(names):
    data, options = with_options(names, rows=14)
    model = MAR1.from_formula(
        "a + b ~ u + v", data, obs_error="diagonal", breaks={7: "BCQR"}, **options
    )
    params = np.asarray(model.start_params) * 0.9 + 0.01
    expected = approx_fprime(params, model.loglike, 1e-6, centered=True)
    assert_allclose(model.score(params), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ["plain", "groups", "counts", "plots"])
def test_a_model_with_breaks_serves_all_that_follows_a_fit(kind):
    data, formula, options = sites(rows=(80, 70)), "a + b", {"time": "t", "groups": "site"}
    if kind in ("plain", "counts"):
        data, options = data[:80], {"time": "t"}
    if kind == "counts":
        formula, table, keywords = measured(data[["a", "b"]] / 2 + 2, "poisson")
        data, options = table.assign(t=data["t"]), options | keywords
    if kind == "plots":
        data = plots(8, 14).assign(t=lambda x: x["year"] - 1967)
        options = {"time": "t", "segments": "plot", "time_effects": True}
    make = lambda **more: MAR1.from_formula(formula, data, **options, **more)  # noqa: E731
    fit = make(breaks={40: "B"}).fit(starts=1)
    levels = ["group", "regime"] if kind == "groups" else ["regime"]
    assert fit.stability().index.names == [*levels, "measure"]
    assert fit.group_differences(pairs="all").index.names[: len(levels)] == levels
    assert set(fit.to_frame()["regime"]) == {"before 40", "from 40"}
    assert fit.compare_lr_test(make().fit(starts=1)).pvalue > 0.01
    assert "from 40" in str(fit.summary()) and fit.diagnostics().summary()

    first, second = [("north", x) if kind == "groups" else x for x in ("before 40", "from 40")]
    boot = fit.bootstrap(60, rng=0)
    measures = fit.stability().xs("max_eigenvalue", level="measure")
    found = boot.contrast(second, first).loc["max_eigenvalue", "estimate"]
    assert_allclose(found, measures[second] - measures[first])
    assert boot.contrast(second, first, of="params")["pvalue"].notna().all()
    assert boot.plot() and fit.plot_links() and fit.plot_fit()
    if kind in ("plain", "groups"):
        last = data[data["site"] == "north"][["a", "b"]].iloc[-1]
        expected = fit.A.loc[second] + fit.B.loc[second] @ last
        assert_allclose(fit.forecast(1).iloc[0], expected)
    assert_allclose(pickle.loads(pickle.dumps(fit)).llf, fit.llf)


@may_warn("not stationary")
def test_new_rows_may_lie_in_one_regime():
    data = shifted()
    fit = MAR1.from_formula("a + b ~ u", data, time="date", breaks={"1976": "AB"}).fit()
    assert_allclose(fit.apply(data[70:]).resid[1:], fit.resid[71:])


@pytest.mark.parametrize(
    ("breaks", "message"),
    [
        ({"1990": "A"}, "no step in the regime 'from 1990'"),
        ({"soon": "A"}, "'soon' is no time like"),
        ({"1976": "AX"}, "must name some of A, B"),
        ({"1976": "R"}, "changes nothing"),
        (["1976"], "must map each date"),
    ],
)
def test_a_wrong_break_is_named(breaks, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MAR1.from_formula("a + b", shifted(), time="date", breaks=breaks)

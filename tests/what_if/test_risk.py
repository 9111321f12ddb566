"""Risks for every plot, in the data's units and in continuous time. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import may_warn, plots, series

from marstab import MAR1
from marstab.cli import main

pytestmark = may_warn("never seen as low", "not robust", "beyond all abundances", "The ranking")
KNOWN = {"bootstrap": 0, "rng": 0}


def field(count=4, years=30):
    """Plots that differ in their temperatures, and so in their abundances."""
    rng, data = np.random.default_rng(1), plots(count, years, 0).drop(columns="kind")
    temp = data["plot"] + rng.normal(0, 0.3, len(data))
    data[["a", "b"]] = np.exp(data[["a", "b"]].add(temp / 2 + 3, axis=0))
    effort, scale = rng.uniform(1, 2, (2, len(data)))
    return data.assign(temp=temp, effort=effort, scale=scale)


def test_each_plot_that_reaches_the_last_time_has_the_risk_that_it_has_alone():
    data = field().query("not (plot == 2 and year > 2025)")
    fit = MAR1.from_formula("log(a) + log(b) ~ temp", data, time="year", segments="plot").fit()
    every = fit.risk({"a": 12}, 6, exog="resample", **KNOWN)["a"].unstack()
    assert list(every.index) == [0, 1, 3] and every.loc[0, 2035] > 0.2 > every.loc[3, 2035]
    for plot in every.index:
        alone = fit.risk({"a": 12}, 6, exog="resample", segment=plot, **KNOWN)["a"]
        assert_allclose(every.loc[plot], alone, atol=0.02)
    future = pd.DataFrame(
        {"plot": [3, 1, 0], "temp": data.groupby("plot")["temp"].mean()[[3, 1, 0]]}
    )
    given, means = (fit.risk({"a": 12}, 1, exog=x, **KNOWN) for x in (future, "mean"))
    assert_allclose(given, means)
    assert len(fit.plot_risk(fit.risk({"a": 12}, 2, exog="mean", **KNOWN)).lines) == 3


def test_a_plot_that_is_under_already_or_has_lost_the_species_has_a_risk_of_one():
    data = field()
    data.loc[data.eval("plot == 3 and year > 2020"), "a"] = 0
    data.loc[data.eval("plot == 0 and year == 2029"), "a"] = 7
    keys = {"time": "year", "segments": "plot", "present": "span"}
    fit = MAR1.from_formula("log(a) + log(b) ~ temp", data, **keys).fit(starts=1)
    risk = fit.risk({"a": 8}, 3, exog="mean", check=False, **KNOWN)
    assert (risk.loc[[0, 3]] == 1).all(axis=None) and (risk.loc[2] < 0.5).all(axis=None)


def test_a_threshold_is_in_the_units_of_the_data_whatever_the_effort():
    data = 2000 * np.exp(series(rows=80) / 3)
    plain = MAR1.from_formula("log(a) + log(b)", data).fit().risk({"a": 900}, 5, **KNOWN)
    for effort in (0.01, 100):
        fit = MAR1.from_formula("log(a) + log(b)", data.assign(e=effort), exposure="e").fit()
        assert_allclose(fit.risk({"a": 900}, 5, exog="mean", **KNOWN), plain, atol=1e-6)
    doubled = fit.risk({"a": 1800}, 5, exog={"e": [200] * 5}, **KNOWN)
    assert_allclose(doubled, plain, atol=1e-6)
    with pytest.raises(ValueError, match="needs the future effort"):
        fit.risk({"a": 900}, 5)


@pytest.mark.parametrize("step", [1, 12])
def test_in_continuous_time_dips_between_the_steps_count(step):
    data = np.exp(series([[0.7, -0.3], [0.3, 0.6]], 300) / 3).assign(t=range(300)).drop([4, 9])
    keys = {"time": "t", "continuous": True}
    unit, fit = (
        MAR1.from_formula("log(a) + log(b)", data, step=x, **keys).fit(starts=1) for x in (1, step)
    )
    M, mean = unit.rates.to_numpy(), unit.stationary_mean().to_numpy()
    V = unit.stationary_cov().to_numpy()
    root, rng = np.linalg.cholesky(-(M @ V + V @ M.T) / 400), np.random.default_rng(0)
    x = np.tile(np.log(data[["a", "b"]].iloc[-1]) - mean, (4000, 1))
    lowest = x[:, 0]
    for _ in range(12 * 400):
        x = x + x @ M.T / 400 + rng.standard_normal(x.shape) @ root.T
        lowest = np.minimum(lowest, x[:, 0])
    expected = (lowest + mean[0] < np.log(0.35)).mean()
    found = fit.risk({"a": 0.35}, 12 // step, check=False, **KNOWN)["a"].iloc[-1]
    assert 0.2 < expected < 0.8 and found == pytest.approx(expected, abs=0.035)


def test_a_trend_that_the_checks_added_stays_at_its_last_value():
    trend = np.arange(600)[:, None] * [-4, 3, -3] / 600
    data = np.exp((series(0.5 * np.eye(3), 600) + trend) / 3).assign(year=range(600))
    fit = MAR1.from_formula("log(a) + log(b) + log(c)", data, time="year").fit()
    assert fit.robustness().checks.loc["trend", "flagged"]
    typed = MAR1.from_formula(
        "log(a) + log(b) + log(c) ~ t", data.eval("t = year"), time="year"
    ).fit()
    held, going_on = (
        typed.risk({"a": 0.08}, 200, exog={"t": t}, check=False, **KNOWN)
        for t in (np.full(200, 599), np.arange(600, 800))
    )
    assert_allclose(fit.risk({"a": 0.08}, 200, **KNOWN), held, atol=0.01)
    assert going_on["a"].iloc[-1] > held["a"].iloc[-1] + 0.2


def test_the_command_answers_from_the_amended_model_for_every_plot(capsys, tmp_path):
    data = plots(8, 25, 0.6, np.diag([0.5, 0.4]), seed=1).drop(columns="kind")
    data[["a", "b"]] = np.exp(data[["a", "b"]] + 3)
    data.to_csv(path := tmp_path / "x.csv", index=False)
    flags = "--time year --segments plot --hold a=0.5 --risk b=5 --ahead 8"
    assert main([str(path), *flags.split()]) == 0
    out = " ".join(capsys.readouterr().out.split())
    fit = MAR1.from_formula("log(a) + log(b)", data, time="year", segments="plot").fit()
    assert "Allowing for times that the plots share, no link" in out
    assert out.count("These figures allow for times that the plots share") == 2
    amended = fit.robustness().model.fit()
    assert f"b {amended.scenario({'a': 0.5}, steps=8).loc['b', 'estimate']:.3f}" in out
    risks = fit.risk({"b": 5}, 8, rng=0)["b"].xs(2032, level="year")
    assert len(risks) == 8 and all(f"{plot} 2032 {x:.3f}" in out for plot, x in risks.items())


CASES = {
    "plots": {},
    "effort": {"exposure": "effort"},
    "lags": {"lags": 2},
    "continuous": {"continuous": True, "step": 1},
    "noise scale": {"noise_scale": "scale"},
}


@may_warn("lag.. counts visits")
@pytest.mark.parametrize("case", CASES)
def test_no_what_if_depends_on_units_origins_or_order(case):
    """The twin has other units of abundance, effort, time and noise, and all else reversed."""
    data, options = field(), {"time": "year", "segments": "plot"} | CASES[case]
    other = data.eval("a = a * 1000").eval("b = b / 7").eval("temp = temp + 273")
    other = (
        other.eval("effort = effort * 50").eval("scale = scale * 9").eval("year = year * 12")[::-1]
    )
    one = MAR1.from_formula("log(a) + log(b) ~ temp + lag(temp)", data, **options).fit(starts=1)
    options["step"] = 12
    twin = MAR1.from_formula("log(b) + log(a) ~ temp + lag(temp)", other, **options).fit(starts=1)

    def same(found, expected, tolerance=2e-3):
        numbers = [
            x.select_dtypes("number").sort_index().sort_index(axis=1) for x in (found, expected)
        ]
        assert_allclose(*numbers, atol=tolerance, rtol=tolerance)

    for ask in (
        lambda x: x.scenario({"a": 0.3}, covariates={"temp": 1}),
        lambda x: x.scenario(None, {"b": 0.2}, {"temp": 1}, steps=4, duration=2),
        lambda x: x.keystones(),
        lambda x: x.variance_partition(),
    ):
        same(ask(twin), ask(one))
    same(twin.portfolio({"a": 1 / 1000, "b": 7}), one.portfolio())
    risk = one.risk({"a": 9, "b": 9}, 5, exog="resample", **KNOWN)
    same(twin.risk({"a": 9000, "b": 9 / 7}, 5, exog="resample", **KNOWN), risk, 0.025)
    assert risk["any"].max() > 0.1 and risk["any"].min() < 0.01

"""Links that something else would make are not robust. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import B3, may_warn, plots, series, warns

import marstab
from marstab import MAR1
from marstab.checks import rivals
from marstab.checks.sensitivity import kept_analysis
from marstab.checks.subject import Subject


def words(summary):
    return " ".join(str(summary).split())


def ricker(growth, rows=150, seed=0):
    """The logs of unlinked populations, whose slope at rest is 1 - growth."""
    x = np.random.default_rng(seed).normal(0, 0.1, (rows + 50, len(growth)))
    for t in range(1, len(x)):
        x[t] += x[t - 1] - growth * np.expm1(x[t - 1])
    return pd.DataFrame(x[50:], columns=list("abc"[: len(growth)]))


def test_species_that_cycle_by_themselves_lose_their_links_to_their_own_past():
    noise = np.random.default_rng(3).normal(size=(6, 200, 3))
    for t in range(2, 200):
        noise[:, t] += 1.5 * noise[:, t - 1] - 0.9 * noise[:, t - 2]
    tables = [MAR1(x[50:], time=np.arange(1800, 1950)).fit().links() for x in noise]
    lost = pd.concat(tables).query("supported")
    assert len(lost) >= 6 and lost["lost_to"].str.contains("own_past").mean() > 0.8


def test_the_test_of_a_longer_memory_is_the_t_test_of_the_second_lag():
    data = series([[0.5]], 120, seed=4, error=0.4)
    past = sm.add_constant(pd.concat([data.shift(1), data.shift(2)], axis=1))
    peer = sm.OLS(data["a"][2:], past[2:].to_numpy()).fit()
    outcome = rivals.further_lags(Subject(MAR1(data).fit()._fitted))
    assert_allclose(outcome.test.pvalue, peer.pvalues.iloc[2], rtol=0.02)


def test_overcompensation_is_not_taken_for_a_return():
    results = MAR1(ricker(np.array([2.6, 2.3]))).fit()
    overall = results.robustness().stability.loc["overall"]
    assert results.stability()["max_eigenvalue"] < 1 < overall["lower"] < 1.6 < overall["upper"]
    assert "no return can be claimed" in words(results.answer())


def test_no_return_is_claimed_of_a_curve_that_cannot_be_fitted():
    x = np.random.default_rng(0).normal(0, 0.7, 900)
    for t in range(1, 900):
        x[t] += x[t - 1] - 0.3 * np.expm1(x[t - 1])
    results = MAR1(x, time=np.arange(900), step=1, continuous=True).fit(starts=1)
    assert "clearly curved" in words(results.answer()) and "fades in" not in words(results.answer())


def reads():
    abundances = np.exp(series(B3, 300) / 2)
    shares = abundances.div(abundances.sum(axis=1), axis=0)
    return abundances, shares


@may_warn("add up to the same total")
@pytest.mark.parametrize("whole", [1, 100, 37_000])
def test_shares_give_no_robust_link_in_any_units(whole):
    abundances, shares = reads()
    results = MAR1.from_formula("log(a) + log(b) + log(c)", whole * shares).fit()
    lost = results.links().query("supported")["lost_to"]
    assert len(lost) and lost.str.contains("fixed_total").all()
    assert "A measured total would settle it" in words(results.answer())
    assert (
        MAR1.from_formula("log(a) + log(b) + log(c)", whole * abundances)
        .fit()
        .links()["robust"]
        .any()
    )


@may_warn("add up to the same total")
def test_the_user_may_say_whether_the_data_are_shares(tmp_path):
    abundances, shares = reads()
    said = MAR1(np.log(abundances), relative=True).fit()
    said.save(tmp_path / "fit.pickle")
    for results in (said, type(said).load(tmp_path / "fit.pickle")):
        assert results.links()["supported"].any() and not results.links()["robust"].any()
    denied = MAR1(np.log(shares), relative=False).fit()
    assert not denied.links()["lost_to"].str.contains("fixed_total").any()


def test_plots_that_are_copies_count_once():
    """Four copies of each plot have four times the rows, and no more information."""
    data = plots(10, 30, 0)
    copies = pd.concat([data.assign(plot=4 * data["plot"] + k) for k in range(4)])
    one, four = (
        MAR1.from_formula("a + b", x, time="year", segments="plot", time_effects=True).fit()
        for x in (data, copies)
    )
    assert kept_analysis(one._fitted).inflation == 1
    width, of_copies = (x.links().eval("upper - lower") for x in (one, four))
    assert_allclose(of_copies, width, rtol=0.2)
    assert_allclose(four.links(check=False).eval("upper - lower"), width / 2, rtol=0.1)


def test_species_that_were_never_seen_at_neighbouring_times_have_no_link():
    data = series(B3, 200)
    data.loc[:104, "a"] = data.loc[95:, "b"] = np.nan
    with warns("hardly ever seen at neighbouring times"):
        table = MAR1(data).fit(starts=1).links()
    assert table.loc[[("a", "b"), ("b", "a")], "pvalue"].isna().all()
    assert not table.loc[[("a", "b"), ("b", "a")], "supported"].any()


def test_clear_links_are_robust_in_continuous_time_too():
    daily = marstab.Community([[0.9, -0.12], [0.1, 0.88]], Q=0.03).simulate(700, rng=0)
    visits = daily.assign(day=range(700)).sample(130, random_state=0)
    assert MAR1(visits, time="day", step=7, continuous=True).fit(starts=1).links()["robust"].all()

"""Doubts about plots that move together, sites that differ and cages that die out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import may_warn, plots, series

from marstab import MAR1

pytestmark = may_warn("no variance left")
KEYS = {"time": "year", "segments": "plot"}
B = np.array([[0.5, 0.3], [-0.2, 0.4]])


def fit(data, **options):
    return MAR1.from_formula("a + b", data, **KEYS, **options).fit(starts=1)


def words(summary):
    return " ".join(str(summary).split())


def test_the_tests_are_analyses_of_variance_of_the_residuals():
    data = plots(7, 12, 0.2, B).query("year - 2000 >= plot // 2")
    checks = fit(data).diagnostics()
    before = data.groupby("plot")[["a", "b"]].shift().add_suffix("0")
    table = data.join(before).join(checks.residuals["b"].rename("z"), on=["plot", "year"]).dropna()
    models = {
        "shared_times": ("1", "C(year)"),
        "segment_B": ("C(plot) + a0 + b0", "C(plot) * (a0 + b0)"),
    }
    for name, rights in models.items():
        theirs = sm.stats.anova_lm(*(smf.ols(f"z ~ {x}", table).fit() for x in rights)).iloc[1]
        assert_allclose(
            getattr(checks, name).loc["b"].iloc[:2].astype(float), theirs[["F", "Pr(>F)"]]
        )


@pytest.mark.parametrize(
    ("data", "clause", "remedy"),
    [
        (plots(12, 25, 0.5, B), "times that the plots share", {"time_effects": True}),
        (plots(12, 40, 0, B, spread=0.2), "each plot's own interactions", {"random_B": "plot"}),
    ],
)
def test_the_claim_is_that_of_the_model_with_the_remedy(data, clause, remedy):
    results, typed = fit(data), fit(data, **remedy)
    assert f"Allowing for {clause}, a rise" in words(results.summary())
    assert f"with {next(iter(remedy))}=" in words(results.robustness())
    assert "Allowing for" not in words(typed.summary())
    columns = ["estimate", "lower", "upper"]
    assert_allclose(results.links()[columns], typed.links(check=False)[columns], atol=1e-3)


def test_differences_between_treatments_allow_for_shared_times_too():
    data = pd.concat(
        [plots(8, 40, 0.5, B).assign(kind="cold"), plots(8, 40, 0.5, -B).assign(kind="warm")]
    )
    results = fit(data, groups="kind")
    assert "shared_times" in results.robustness().checks.query("flagged").index
    amended = results.robustness().model.fit(starts=1).group_differences(check=False)
    claimed, written = results.group_differences(), results.group_differences(check=False)
    assert_allclose(claimed["difference"], amended.loc[claimed.index, "difference"], atol=1e-3)
    assert claimed.index.equals(written.index)
    assert not np.allclose(claimed["difference"], written["difference"], atol=0.01)


def test_stands_that_differ_within_a_block_are_flagged():
    data = plots(24, 24, 0, B).assign(block=lambda x: x["plot"] // 4)
    data["a"] += np.random.default_rng(0).normal(0, 0.8, 24)[data["plot"]]
    results = fit(data, random="block")
    assert "differ in their means within each block" in words(results.diagnostics())
    assert results.robustness().checks.loc["segment_means", "remedy"] == 'random=["block", "plot"]'
    assert fit(data, random=["block", "plot"]).diagnostics().segment_means["pvalue"].isna().all()


def dying():
    """Cages that die out under an abundance of 1, and the steps for which each has been dead."""
    data = plots(20, 12, 0, np.array([[0.8]])).assign(n=lambda x: np.exp(x["a"] + 1))
    data = data[data.groupby("plot")["n"].transform("first") > 1]
    dead = (data["n"] < 1).groupby(data["plot"]).cummax().groupby(data["plot"]).cumsum()
    return data.assign(n=data["n"] * (dead == 0), count=lambda x: x["n"].round()), dead


@may_warn("A long run of zeros")
@pytest.mark.parametrize(
    ("left", "options"),
    [("log(n)", {"zeros": "censored", "detection_limit": 1}), ("count", {"family": "poisson"})],
)
def test_the_first_zero_counts_where_the_family_can_see_it(left, options):
    data, dead = dying()
    results = MAR1.from_formula(left, data, present="span", **KEYS, **options).fit(starts=1)
    cut = MAR1.from_formula(left, data[dead <= 1], **KEYS, **options).fit(starts=1)
    assert_allclose(results.params, cut.params, atol=2e-3)
    assert "extinction" not in words(results.summary())


def test_with_plain_logs_the_crash_is_censored_and_with_blanks_it_is_missed_aloud():
    data, dead = dying()
    plain, censored = (
        MAR1.from_formula("log(n)", data, present="span", zeros=zeros, **KEYS).fit(starts=1)
        for zeros in ("raise", "censored")
    )
    assert_allclose(plain.params, censored.params)
    assert f"{(dead == 1).sum()} zeros at the end of a span" in words(plain.summary())
    in_tens = MAR1.from_formula("log10(n)", data, present="span", **KEYS).fit(starts=1)
    assert_allclose(in_tens.B, plain.B, atol=1e-3)
    twice = pd.concat([data, data])
    averaged = MAR1.from_formula("log(n)", twice, present="span", duplicates="mean", **KEYS)
    assert_allclose(averaged.loglike(plain.params), plain.llf)
    # Another species shows that the cage was still sampled.
    data = data.replace({"n": {0: np.nan}}).assign(m=series(rows=len(data))["a"].to_numpy())
    blanks = MAR1.from_formula("log(n) + m", data, present={"n": "span"}, **KEYS)
    shown = words(blanks.fit(starts=1).summary())
    assert f"extinction is left out for n ({(dead == 1).sum()} in all)" in shown


def test_no_shift_for_an_absence_rests_on_zeros_alone():
    data = np.exp(plots(1, 60, 0, B)[["a", "b"]] + 2).round().assign(t=range(60))
    data.loc[57:, "b"] = data.loc[59, "a"] = 0
    options = {"time": "t", "family": "poisson", "present": {"b": "span"}}
    assert "C[a,b absent]" not in MAR1(data, **options).param_names
    assert "C[a,b absent]" in MAR1(data.assign(a=data["a"] + 1), **options).param_names

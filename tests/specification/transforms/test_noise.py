"""Noise of a known scale, and hidden drivers. test_dynamics.py has their likelihoods."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import series, warns

from marstab import MAR1


def test_a_scale_of_noise_gives_weighted_least_squares():
    data = series(rows=80).assign(scale=np.linspace(0.5, 3, 80))
    fit = MAR1.from_formula("a + b", data, noise_scale="scale").fit(starts=1)
    past = sm.add_constant(data[["a", "b"]].shift())
    peer = sm.WLS(data["b"][1:], past[1:], data["scale"][1:] ** -2).fit()
    assert_allclose(fit.B.loc["b"], peer.params[1:], atol=1e-4)
    assert_allclose(fit.links().loc[("b", "a"), "pvalue"], peer.pvalues["a"], rtol=1e-2)
    usual, wild = (
        fit.get_forecast(1, exog=x, bootstrap=0).se_mean for x in (None, {"scale": [3.0]})
    )
    assert_allclose(wild, 3 * usual / np.sqrt((data["scale"][1:] ** 2).mean()))


@pytest.mark.parametrize("wrong", [0, -1, np.nan])
def test_a_scale_must_be_positive_at_each_sample(wrong):
    data = series(rows=30).assign(scale=1.0, t=range(30))
    data.loc[7, "scale"] = wrong
    with pytest.raises(ValueError, match=r"scale is .* at t 7"):
        MAR1(data, time="t", noise_scale="scale")


@pytest.mark.parametrize("order", [["a", "b", "c"], ["c", "a", "b"]])
def test_a_hidden_driver_is_recovered_and_takes_the_false_links_away(order):
    driver = 0.6 * series([[0.8]], 600, seed=5)["a"].to_numpy()
    x = np.random.default_rng(1).normal(0, 0.7, (600, 3)) + np.outer(driver, [1, 0.8, -0.6])
    for t in range(1, len(x)):
        x[t] += [0.5, 0.2, 0.4] * x[t - 1]
    data = pd.DataFrame(x, columns=list("abc"))[order]
    fit = MAR1(data, factors=1, process_cov="diagonal", B="diagonal").fit(starts=1)
    with warns("Links and hidden drivers can stand in for each other"):
        with_links = MAR1(data, factors=1, process_cov="diagonal").fit(starts=1)
    assert MAR1(data).fit().links()["supported"].sum() > 3
    assert with_links.compare_lr_test(fit).pvalue > 0.05
    assert_allclose(fit.loadings.loc[list("abc"), "factor1"], [1, 0.8, -0.6], atol=0.2)
    assert np.corrcoef(fit.factors["factor1"][1:], driver[1:])[0, 1] > 0.88


def test_no_more_drivers_than_species():
    with pytest.raises(ValueError, match="more drivers than the 2 species"):
        MAR1(series(), factors=3)

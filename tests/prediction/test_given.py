"""Forecasts given some species' future, and future values that a call cannot use."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import B3, measured, plots, series, sites

from marstab import MAR1

PATH = [2.0, np.nan, 0.5]


@pytest.fixture(scope="module")
def fit():
    data = series(B3, 80, effect=[0.5, 0, 0])
    data[["a", "b", "c"]] = np.exp(data[["a", "b", "c"]])
    return MAR1.from_formula("log(a) + log10(b) + log(c) ~ u", data).fit()


def test_it_is_the_conditional_normal(fit):
    B, Q, exog = fit.B.to_numpy(), fit.Q.to_numpy(), {"u": [1, 0, -1]}
    mean, power = fit.forecast(3, exog=exog).to_numpy().ravel(), np.linalg.matrix_power
    loads = np.block([[power(B, t - s) if s <= t else 0 * B for s in range(3)] for t in range(3)])
    cov, seen = loads @ np.kron(np.eye(3), Q) @ loads.T, [1, 7]
    gain = cov[:, seen] @ np.linalg.inv(cov[np.ix_(seen, seen)])
    known = fit.get_forecast(3, exog=exog, given={"b": PATH}, bootstrap=0)
    expected = mean + gain @ (np.log10([2, 0.5]) - mean[seen])
    assert_allclose(known.predicted_mean.to_numpy().ravel(), expected)
    variance = np.diagonal(cov - gain @ cov[seen])
    assert_allclose(known.se_mean.to_numpy().ravel() ** 2, variance, atol=1e-10)
    default = fit.get_forecast(3, exog=exog, given={"b": PATH})
    assert_allclose(default.predicted_mean, known.predicted_mean)
    assert 1.01 < (default.se_mean / known.se_mean)[["a", "c"]].mean(axis=None) < 1.3


@pytest.mark.parametrize("kind", ["poisson", "error", "lags", "span"])
def test_it_is_what_the_smoother_makes_of_those_rows_once_they_are_added(kind):
    left, data, options = "a + b", series(rows=60), {"obs_error": 0.3}
    exog, given = None, {"b": PATH}
    if kind == "poisson":
        left, data, options = measured(data / 2 + 2, kind)
        exog, given = {"effort": [1, 2, 1]}, {"b": [30, np.nan, 2]}
    options = {"lags": {"lags": 2}, "span": {"present": "span"}}.get(kind, options)
    results = MAR1.from_formula(left, data, **options).fit(starts=1)
    forecast = results.get_forecast(3, exog=exog, given=given, bootstrap=0).predicted_mean
    if kind == "span":  # A species that is not given is still there.
        results = MAR1.from_formula(left, data).fit()
    longer = results.append(pd.DataFrame({"a": np.nan} | given | (exog or {}), range(60, 63)))
    assert_allclose(forecast, longer.predict(60, 62, information_set="smoothed"), rtol=1e-3)


def test_each_group_can_have_its_own_and_time_effects_stay_uncertain():
    results = MAR1.from_formula("a + b", sites(), time="t", groups="site").fit()
    given = pd.DataFrame({"site": ["south", "north"], "a": [3.0, -3.0]})
    assert_allclose(results.get_forecast(1, given=given).predicted_mean["a"], [-3, 3])
    results = MAR1.from_formula(
        "a + b", plots(8, 20, 0.8), time="year", segments="plot", time_effects=True
    ).fit()
    alone, given = (results.get_forecast(1, given=x, bootstrap=0) for x in (None, {"a": [0.0]}))
    assert given.se_mean["b"].iloc[0] > 0.8 * alone.se_mean["b"].iloc[0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"exog": {"u": [0], "a": [3]}}, "exog has values of a, which is a species.*given="),
        ({"exog": {"u": [0], "efort": [3]}}, "efort"),
        (
            {"exog": {"u": [0]}, "given": {"u": [3]}},
            "given has values of u, which the model cannot use",
        ),
        ({"exog": {"u": [0]}, "given": {"a": [3, 4]}}, "given has 2 rows"),
    ],
)
def test_values_that_cannot_be_used_are_refused(fit, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit.get_forecast(1, **keywords)


def test_rows_of_another_group_are_refused():
    results = MAR1.from_formula("a + b ~ u", sites(effect=[1, 0]), time="t", groups="site").fit()
    with pytest.raises(ValueError, match="exog has rows for south"):
        results.forecast(1, exog=pd.DataFrame({"site": ["north", "south"], "u": 0}), group="north")

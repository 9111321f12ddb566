"""Future covariates at their means, or drawn from the past."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import series, sites

from marstab import MAR1


def monthly():
    data = series(rows=120, effect=[2, 0]).assign(
        date=pd.date_range("1990-01", periods=120, freq="MS")
    )
    return data.assign(month=data["date"].dt.month, rain=np.exp(data["u"]))


def test_means_are_held_and_the_calendar_carries_on():
    data = monthly()
    fit = MAR1.from_formula("a + b ~ log(rain) + C(month)", data, time="date").fit()
    table = pd.DataFrame({"rain": data["rain"].mean(), "month": [1, 2, 3]})
    assert_allclose(fit.forecast(3, exog="mean"), fit.forecast(3, exog=table))
    assert_allclose(fit.predict(end=122, exog="mean")[-3:], fit.forecast(3, exog=table))


def test_each_group_has_its_own_means():
    data = sites(effect=[1, 0])
    fit = MAR1.from_formula("a + b ~ u", data, time="t", groups="site").fit()
    table = data.groupby("site", as_index=False)["u"].mean()
    assert_allclose(fit.forecast(1, exog="mean"), fit.forecast(1, exog=table))


def test_resampling_draws_the_same_month_of_past_years():
    data = monthly()
    fit = MAR1.from_formula("a + b ~ u", data, time="date").fit()
    januaries = data.loc[data["month"] == 1, "u"]
    found, effect = fit.get_forecast(1, exog="resample", bootstrap=0), fit.C.loc["a", "u"]
    assert_allclose(found.predicted_mean, fit.forecast(1, exog={"u": [januaries.mean()]}))
    variance = fit.Q.loc["a", "a"] + effect**2 * januaries.var(ddof=0)
    assert_allclose(found.se_mean["a"] ** 2, variance)
    paths = fit.simulate(1, anchor="end", exog="resample", repetitions=4000, rng=0)["a"]
    assert_allclose(paths.var(axis=1), variance, rtol=0.07)


def test_blocks_keep_a_covariates_memory():
    data = series([[0.5]], 200).assign(u=np.sin(np.arange(200) / 9))
    model = MAR1.from_formula("a ~ u", data)
    fit = model.smooth({"A[a]": 0, "B[a,a]": 0, "C[a,u]": 1, "Q[a,a]": 1e-8})
    paths = fit.simulate(2, anchor="end", exog="resample", repetitions=500, rng=0)["a"]
    assert np.corrcoef(paths)[0, 1] > 0.9 and 0.55 < paths.iloc[0].std() < 0.85


def test_a_factor_has_no_mean():
    data = series().assign(gear=np.random.default_rng(0).choice(["net", "trap"], 100))
    fit = MAR1.from_formula("a + b ~ gear", data).fit()
    with pytest.raises(ValueError, match="gear is a factor, and has no mean"):
        fit.forecast(2, exog="mean")
    assert fit.forecast(2, exog="resample").notna().all(axis=None)

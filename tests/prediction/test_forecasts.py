"""Forecasts that include the error of the parameters."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import B3, fitting, may_warn, measured, series, sites, with_options

from marstab import MAR1
from marstab.prediction import forecasts, futures, rows
from marstab.prediction.distribution import Predictive


@pytest.mark.parametrize("names", [(), *fitting(1)], ids="+".join)
@pytest.mark.parametrize("error", [None, 0.1])
@may_warn("no variance left", "hidden drivers")
def test_all_draws_at_once_give_what_the_filter_gives_for_each(names, error):
    data, options = with_options(names, n_cages=6, rows=12)
    fitted = (
        MAR1.from_formula("a + b ~ v", data[:-2], obs_error=error, **options).fit(starts=1)._fitted
    )
    source = fitted.definition.source
    unused = [x for x in data if x not in source.table and x not in source.key_columns.values()]
    future = data[-2:].drop(columns=["t", "a", "b", *options.get("latent", []), *unused])
    chosen, params = rows.ahead(fitted, 2, rows.Scope(future)), futures.quick_parameters(fitted)[:4]
    each = [
        Predictive.of(x, chosen.at, "predicted", False) for x in futures.smoothers(chosen, params)
    ]
    expected = Predictive.mixture(each)
    found = forecasts._with_uncertain_parameters(chosen, expected, params)
    assert_allclose(found.mean, expected.mean, atol=1e-8)
    assert_allclose(found.cov, expected.cov, atol=1e-8)


@may_warn("not stationary")
def test_five_steps_from_twenty_rows_are_covered():
    covered = {None: [], 0: []}
    for seed in range(60):
        data = series(0.8 * np.eye(2), 25, seed)
        fit = MAR1(data[:20]).fit()
        for bootstrap, found in covered.items():
            lower, upper = (
                fit.get_forecast(5, bootstrap=bootstrap).conf_int().to_numpy()[-1].reshape(2, 2)
            )
            found += list((lower < data.iloc[-1]) & (data.iloc[-1] < upper))
    assert np.mean(covered[0]) < 0.85 and np.mean(covered[None]) >= 0.9


def test_the_mean_stays_and_rows_beyond_the_data_are_as_forecast_even_after_appending():
    data = series(rows=30)
    fit = MAR1(data[:25]).fit()
    forecast, known = fit.get_forecast(3), fit.get_forecast(3, bootstrap=0)
    assert_allclose(forecast.predicted_mean, fit.forecast(3))
    assert (forecast.se_mean > 1.02 * known.se_mean).all(axis=None)
    across = fit.get_prediction(23, 27).conf_int()
    assert_allclose(across[2:], forecast.conf_int())
    assert_allclose(across[:2], fit.get_prediction(23, 24).conf_int())
    assert_allclose(fit.get_prediction(27, 27).se_mean, forecast.se_mean[2:])
    assert_allclose(fit.model.smooth(fit.params).get_forecast(3).se_mean, known.se_mean)
    longer = pickle.loads(pickle.dumps(fit.append(data[25:])))
    assert (longer.get_forecast(3).se_mean.to_numpy() > 1.02 * known.se_mean).all(axis=None)


@pytest.mark.parametrize("kind", ["logs", "error", "poisson"])
def test_the_default_draws_do_not_depend_on_the_order_of_species_rows_or_groups(kind):
    data, options = sites(B3), {"obs_error": 0.2} if kind == "error" else {}
    if kind == "poisson":
        data[list("abc")] = measured(data[list("abc")] / 2 + 1, kind)[1][list("abc")]
        options = {"family": kind}
    options |= {"time": "t", "groups": "site", "varying": ("A", "Q")}
    one, other = (
        MAR1.from_formula(formula, table, **options).fit(starts=1).get_forecast(2).se_mean
        for formula, table in (("a + b + c", data), ("c + a + b", data[::-1]))
    )
    assert_allclose(one, other.loc[one.index, one.columns], rtol=2e-3 if options else 1e-8)

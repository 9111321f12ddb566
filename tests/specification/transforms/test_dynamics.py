"""Each kind of dynamics against a dense normal, differences, and a plain loop."""

import numpy as np
import pytest
from dense import dense_dynamics
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from support import changing, may_warn

from marstab import MAR1

KINDS = [{"lags": 3}, {"moderators": "~ u"}, {"lags": 2, "moderators": "~ u"}]
KINDS += [{"continuous": True, "step": 1}, {"present": {"b": "has_b"}}]


def case(options, error, **more):
    rng, data = np.random.default_rng(0), changing(40)
    data.loc[[12, 13, 25], "a"] = data.loc[[13, 30], "b"] = np.nan
    if "continuous" in options:
        data["t"] = np.cumsum(rng.choice([0.3, 1, 1.7, 9], 40))
    if "present" in options:
        data["has_b"] = data["t"].between(6, 17) | data["t"].between(22, 35)
        data["b"] = data["b"].where(data["has_b"])
    model = MAR1.from_formula("a + b ~ u", data, time="t", obs_error=error, **options, **more)
    return data, model, model.start_params * rng.uniform(0.8, 1, len(model.start_params))


@pytest.mark.parametrize("error", [None, {"a": 0.2, "b": "estimated_b"}])
@pytest.mark.parametrize("options", KINDS)
def test_the_likelihood_is_the_dense_normals(options, error):
    data, model, params = case(options, error)
    results = model.smooth(params, cov_type="none")
    assert_allclose(results.llf, dense_dynamics(results, data, ["a", "b"], options))
    assert_allclose([model.loglike(params), model.loglikeobs(params).sum()], results.llf)


@pytest.mark.parametrize("start", ["conditional", "stationary"])
@pytest.mark.parametrize("options", KINDS)
def test_the_score_equals_differences(options, start):
    _, model, params = case(options, "diagonal", initialization=start)
    expected = approx_fprime(np.asarray(params), model.loglike, 1e-6, centered=True)
    assert_allclose(model.score(params), expected, rtol=1e-4, atol=1e-5)
    assert_allclose(np.sum(model.score_obs(params), axis=0), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("options", KINDS[:4])
@may_warn("not stationary")
def test_validation_scores_the_forecasts_of_a_plain_loop(options):
    data, errors = changing(80), []
    whole, first = (
        MAR1.from_formula("a + b ~ u", x, time="t", **options) for x in (data, data[:72])
    )
    results = first.fit()
    for end in range(72, 79):
        ahead = results.apply(data[:end]).forecast(2, exog=data[["u"]][end : end + 2])
        errors += list(ahead.iloc[-1] - data.loc[end + 1, ["a", "b"]])
    found = whole.cross_validate(2, initial=72, folds=1).table.loc["model", "rmse"]
    assert_allclose(found, np.sqrt(np.mean(np.square(errors))), rtol=1e-3)

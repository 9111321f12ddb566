import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from support import B3, may_warn, series, sites

from marstab import MAR1
from marstab.estimation import hessian


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"obs_error": 0.5, "constraints": ["a -> b = -2 * b -> a", "c -> c same"]},
        {"obs_error": "diagonal", "covariates_in": "observation", "process_cov": "equal"},
        {"obs_ratio": 2, "initialization": "estimated", "varying": "A"},
        {"obs_error": 3, "initialization": (0, 1), "segments": None},
    ],
)
def test_the_closed_form_is_the_derivative_of_the_score(options):
    data = sites(B3, effect=[1, 0, 0], error=0.3)
    data[["b", "c"]] = data[["b", "c"]].mask(np.random.default_rng(0).random((105, 2)) < 0.2)
    data.loc[[20, 21, 22], ["a", "b", "c"]] = np.nan
    keys = {"time": "t", "groups": "site", "segments": "part"}
    model = MAR1.from_formula("a + b + c ~ u", data, **keys | options)
    spec, params = model._definition.spec, 1.1 * model.start_params
    assert hessian.in_closed_form(spec).sum() > 10
    expected = approx_fprime(params, model.score, centered=True)
    assert_allclose(hessian.hessian(spec, params, np.full(len(params), 1e-6)), expected, 1e-5, 1e-4)


@may_warn("variance has gone to zero")
@pytest.mark.parametrize(
    "options", [{"obs_error": 0.3}, {"obs_error": "scalar", "constraints": "a -> b >= 1"}]
)
def test_standard_errors_are_the_same_by_either_way(options, monkeypatch):
    model = MAR1(series(0.6 * np.eye(6), 150, error=0.3), **options)
    closed = model.fit(starts=1).bse
    monkeypatch.setattr("marstab.estimation.covariance._WORTH_CLOSED_FORM", 1000)
    assert closed.notna().sum() > 40
    assert_allclose(closed, model.fit(starts=1).bse, rtol=1e-4)

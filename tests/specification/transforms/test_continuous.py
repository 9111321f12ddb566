"""Dynamics in continuous time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from support import changing, may_warn, plots, real, reference, warns, with_options

from marstab import MAR1

DATA = changing()


def fit(data=DATA, formula="a + b ~ u", **options):
    return MAR1.from_formula(formula, data, **{"time": "t", "continuous": True} | options).fit()


def test_on_an_even_grid_it_is_the_discrete_fit():
    ours, discrete = fit(), fit(continuous=False)
    assert_allclose(ours.llf, discrete.llf, atol=1e-6)
    for name in "ABCQ":
        assert_allclose(getattr(ours, name), getattr(discrete, name), atol=1e-3)
    assert_allclose(ours.rates, linalg.logm(discrete.B), atol=1e-3)
    assert_allclose(ours.stability(), discrete.stability(), atol=1e-3)
    assert_allclose(ours.impulse_responses(3), discrete.impulse_responses(3), atol=1e-3)
    assert set(ours.to_frame()["matrix"]) == set("aMcS") and "Rates M" in str(ours.summary())
    assert discrete.rates.empty


def test_left_out_visits_are_the_discrete_fits_gaps_and_step_is_the_unit():
    data = DATA.sample(frac=0.7, random_state=0)
    ours, discrete = (fit(data, "a + b ~ 1", step=1, continuous=x) for x in (True, False))
    assert_allclose(ours.llf, discrete.llf, atol=1e-5)
    assert_allclose(fit(data, "a + b ~ 1", step=2).rates, 2 * ours.rates, atol=2e-3)


def test_constraints_hold_the_rates():
    results = fit(constraints=["a -> b = 0"])
    assert results.rates.loc["b", "a"] == 0 and list(results.links().index) == [("a", "b")]


@may_warn("variance has gone to zero", "Not identified", "start")
def test_the_bobcats_of_idaho():
    case, data = reference("peers")["bobcat_idaho"]["published"]["ML"], real("bobcat_idaho.csv")
    options = {"obs_error": "diagonal", "initialization": "stationary", "continuous": True}
    model = MAR1.from_formula("log(count) ~ 1", data, time="year", step=1, **options)
    published = [case["theta"] * case["mu"], -case["theta"], case["beta2"], case["tau2"]]
    assert_allclose(model.loglike(published), case["logLik"], atol=1e-6)
    assert model.fit(boundary="allow").llf >= case["logLik"]


def test_the_drift_of_anomia_and_authoritarianism():
    data = real("anomauth.csv")
    results = fit(data, "anomia + authoritarianism ~ 1", time="time", segments="id", step=1)
    assert_allclose(results.rates, reference("peers")["anomauth"]["our_check"]["drift"], atol=0.01)


@may_warn("Not identified", "start", "converge")
def test_sampling_too_sparse_for_a_rate_is_said():
    noise = pd.DataFrame({"a": np.diff(np.random.default_rng(0).normal(size=101)), "t": range(100)})
    with pytest.warns(Warning, match="too sparse to tell a rate"):
        fit(noise, "a ~ 1")


def test_rounding_many_visits_to_a_grid_is_said():
    data = DATA.assign(t=np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 200)))
    with warns("Rounding to steps of 1 merges .* continuous=True"):
        MAR1.from_formula("a + b ~ 1", data, time="t", step=1, duplicates="mean")


def test_a_lagged_covariate_is_said_to_count_visits():
    data, options = with_options(["continuous"])
    with warns(r"lag\(\) counts visits"):
        MAR1.from_formula("a + b ~ lag(u, 1)", data, **options)


@pytest.mark.parametrize("error", [None, 0.05])
def test_with_time_effects_an_even_grid_gives_the_discrete_fit(error):
    options = {"time": "year", "segments": "plot", "time_effects": True, "obs_error": error}
    discrete, continuous = (
        MAR1.from_formula("a + b", plots(), continuous=x, **options).fit(starts=1) for x in (0, 1)
    )
    assert_allclose(continuous.llf, discrete.llf, atol=1e-5)
    assert_allclose(continuous.B, discrete.B, atol=1e-3)
    assert_allclose(continuous.Q, discrete.Q, atol=1e-3)

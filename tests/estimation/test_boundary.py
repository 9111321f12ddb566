"""A maximum with a variance of zero, and the penalised one that replaces it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime
from support import B3, may_warn, measured, series, warns, with_options

import marstab
from marstab import MAR1
from marstab.estimation import covariance
from marstab.statespace.loglike import Likelihood

SMOOTH = series(rows=120)[["a"]].rolling(3).mean().dropna().reset_index(drop=True)


def allowed(model, **keywords):
    with warns("gone to zero"):
        return model.fit(boundary="allow", **keywords)


def test_the_estimate_maximises_a_dense_likelihood_plus_the_logs_of_the_variances():
    y = SMOOTH["a"].to_numpy()
    fit = MAR1(SMOOTH, obs_error="diagonal", trend="n", initialization="stationary").fit()

    def loglike(b, q, r):
        distance = np.abs(np.subtract.outer(*[np.arange(len(y))] * 2))
        cov = q / (1 - b**2) * b**distance + r * np.eye(len(y))
        return stats.multivariate_normal(cov=cov).logpdf(y)

    def loss(x):
        return -loglike(np.tanh(x[0]), *np.exp(x[1:])) - x[1:].sum()

    best = optimize.minimize(loss, [1, -1, -4], method="Nelder-Mead", tol=1e-7).x
    assert_allclose(fit.params, [np.tanh(best[0]), *np.exp(best[1:])], rtol=1e-3)
    assert_allclose(fit.llf, loglike(*fit.params))
    assert not fit.at_bound.any() and fit.bse.notna().all()
    assert "The plain maximum has R[a] at zero" in " ".join(str(fit.summary()).split())


def test_criteria_ratios_and_profiles_use_the_plain_maximum_also_after_saving():
    model = MAR1(SMOOTH, obs_error="diagonal")
    plain, small = allowed(model), MAR1(SMOOTH, obs_error="diagonal", constraints="a -> a = 0.8")
    fit = pickle.loads(pickle.dumps(model.fit()))
    assert fit.llf < plain.llf - 0.3
    assert_allclose([fit.aic, fit.aicc, fit.bic], [plain.aic, plain.aicc, plain.bic])
    assert_allclose(fit.compare_lr_test(small.fit()), plain.compare_lr_test(allowed(small)))
    assert_allclose(*(x.profile("B[a,a]").conf_int() for x in (fit, plain)), atol=1e-5)
    assert_allclose(marstab.compare({"auto": fit, "allow": plain})["delta"], 0, atol=1e-6)


def test_a_maximum_with_every_variance_is_left_alone():
    model = MAR1(series([[0.8]], 300, error=1), obs_error="diagonal")
    pd.testing.assert_series_equal(model.fit().params, model.fit(boundary="allow").params)
    with pytest.raises(ValueError, match="boundary"):
        model.fit(boundary="never")


def test_only_the_group_that_lost_a_variance_is_fitted_again():
    parts = {"smooth": SMOOTH, "noisy": series([[0.8]], 300, error=1)}
    data = pd.concat(parts, names=["site"]).reset_index(level=0)
    fit = MAR1(data, groups="site", obs_error="diagonal", varying=("A", "B", "Q", "R")).fit()
    for name, part in parts.items():
        alone = MAR1(part, obs_error="diagonal").fit()
        assert_allclose(fit.params.filter(like=name), alone.params, atol=1e-4)
        assert_allclose(fit.bse.filter(like=name), alone.bse, rtol=1e-2)


def biomass(scale):
    rng, mean = np.random.default_rng(3), 2 * np.exp(series(B3, 50, 3) / 2)
    catches = rng.gamma(rng.poisson(np.sqrt(mean) / 0.4) * 1.0) * 0.4 * np.sqrt(mean)
    return MAR1(catches * scale, family="tweedie").fit(starts=1)


def test_the_penalty_is_blind_to_the_units_of_biomass():
    grams, kilograms = biomass(1000), biomass(1)
    assert grams._fitted.estimate.replaced is not None
    assert_allclose(grams.B, kilograms.B, atol=0.01)
    assert_allclose(*(x.params.filter(like="power") for x in (grams, kilograms)), atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_overdispersed_counts_keep_a_regular_q_and_quick_replicates(seed):
    left, table, options = measured(series(B3, 50, seed) / 2 + 1, "negbin", seed)
    fit = MAR1.from_formula(left, table, **options).fit(starts=1)
    assert np.linalg.eigvalsh(fit.Q).min() > 0.01 and fit.conf_int().notna().all(axis=None)
    assert fit.bootstrap(20, rng=0).refit == "states"


@pytest.mark.parametrize(
    "more", [{}, {"time_effects": True}, {"random_B": "cage"}, {"breaks": {5: "Q"}}], ids=str
)
@pytest.mark.parametrize("name", ["lags", "continuous", "shrink", "present", "latent"])
@may_warn("no variance left", "intercept for each", "too sparse")
def test_the_penalty_has_the_right_gradient_with_each_option(name, more):
    if name == "shrink" and "random_B" in more:
        more = {"random": "cage"}
    data, options = with_options(() if name == "continuous" else (name,), rows=12)
    options |= more | {"continuous": name == "continuous", "obs_error": "diagonal"}
    model = MAR1.from_formula("a + b ~ v", data, **options)
    spec = model._definition.spec.unshrunk()
    likelihood = Likelihood(spec.kept_off_zero(np.ones(spec.panel.n_strata, dtype=bool)))
    params = np.asarray(model.start_params)
    by_differences = approx_fprime(params, lambda x: likelihood(x)[0], centered=True)
    assert_allclose(likelihood(params)[1], by_differences, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("more", [{"shrink": "ridge"}, {"random_B": "cage"}], ids=str)
@may_warn("no variance left")
def test_estimators_that_learn_a_prior_keep_their_variances_off_zero_too(more):
    data, options = with_options((), rows=14)
    data[["a", "b"]] = data.groupby("cage")[["a", "b"]].transform(lambda x: x.ewm(1).mean())
    fit = MAR1.from_formula("a + b", data, obs_error="diagonal", **options | more).fit(starts=1)
    assert fit._fitted.estimate.replaced is not None and (np.diag(fit.R) > 1e-4).all()
    assert_allclose(pickle.loads(pickle.dumps(fit)).bse, fit.bse)


def test_the_closed_form_of_the_curvature_has_the_penalty(monkeypatch):
    model = MAR1(series(B3, 60), obs_error="diagonal")
    by_differences = model.fit(starts=1).bse
    monkeypatch.setattr(covariance, "_WORTH_CLOSED_FORM", 0)
    fit = model.fit(starts=1)
    assert fit._fitted.estimate.replaced is not None
    assert_allclose(fit.bse, by_differences, rtol=1e-3)


def test_a_tweedie_dispersion_at_which_a_search_would_stall_counts_as_zero():
    model = MAR1(np.exp(series(rows=40)), family="tweedie")
    spec, is_phi = model._definition.spec, np.char.startswith(model.param_names, "phi")
    for phi, is_zero in ((2e-5, True), (0.05, False)):
        params = np.where(is_phi, phi, model.start_params)
        assert list(covariance.on_boundary(spec, params)[is_phi]) == [is_zero] * 2


def test_a_q_of_counts_that_is_all_but_singular_counts_as_singular():
    model = MAR1(np.exp(series(rows=40) + 2).round(), family="poisson")
    for correlation, is_singular in ((0.9997, True), (0.99, False)):
        params = pd.Series(model.start_params, model.param_names)
        params[["Q[a,a]", "Q[a,b]", "Q[b,b]"]] = 1, 2 * correlation, 4
        assert (
            covariance.on_boundary(model._definition.spec, params.to_numpy()).any() == is_singular
        )

"""Effects from more than one step back."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR
from support import changing, may_warn, warns

import marstab
from marstab import MAR1

DATA = changing(second=[[-0.4, 0], [0.1, 0.2]])
NO_MEANING = "With lags, det_squared"


@pytest.fixture(scope="module")
def fits():
    return MAR1(DATA[["a", "b"]], lags=2).fit(), VAR(DATA[["a", "b"]]).fit(2)


def test_two_lags_are_the_var_of_statsmodels(fits):
    ours, var = fits
    assert list(ours.B) == ["a", "b", "a[t-2]", "b[t-2]"] and ours.C.empty
    assert_allclose(ours.B, np.hstack(var.coefs))
    assert_allclose(ours.A, var.intercept)
    assert_allclose(ours.Q, var.sigma_u_mle)
    assert_allclose(ours.llf, var.llf)
    assert_allclose(ours.eigenvalues(), np.sort(1 / np.abs(var.roots))[::-1])
    assert_allclose(ours.forecast(6), var.forecast(var.endog[-2:], 6))
    assert_allclose(ours.pulse_response(8), np.vstack(var.irf(8).irfs), atol=1e-12)
    assert_allclose(ours.impulse_responses(8, "b"), var.irf(8).irfs[:, :, 1], atol=1e-12)
    assert_allclose(ours.fevd(4), np.vstack(var.fevd(4).decomp.swapaxes(0, 1)), atol=1e-12)
    assert_allclose(ours.stationary_mean(), var.mean())
    scale = var.sigma_u_mle.iloc[0, 0] / var.sigma_u.iloc[0, 0]
    assert_allclose(ours.stationary_cov(), scale * var.acf(2)[0])
    assert_allclose(ours.variance_sources().sum(axis=1), np.diag(ours.stationary_cov()))


def test_a_delay_gives_one_species_a_cycle_of_the_known_period():
    model = MAR1(DATA[["a"]], lags=2)
    results = model.smooth({"A[a]": 0, "B[a,a]": 0.8, "B[a,a[t-2]]": -0.64, "Q[a,a]": 1})
    assert_allclose(results.modes()[["modulus", "period"]], [[0.8, 6]])
    assert_allclose(results.transition([1], 2).mean["a"], [1, 0.16, 0.128 - 0.64])
    assert_allclose(results.amplification(2), [1, 0.8, 0], atol=1e-12)
    path = results.community().simulate(20_000, rng=0)
    assert_allclose(path.var(), results.stationary_cov().iloc[0], rtol=0.05)


def test_measures_of_one_step_are_nan_and_say_why(fits):
    results = fits[0]
    with warns(NO_MEANING):
        found = results.stability()
        table = results.bootstrap(100, rng=0).conf_int(of="stability")
        assert results.sensitivity("det_squared").isna().all().all()
    lacking = ["det_squared", "det_per_species", "reactivity_worst", "reactivity_log"]
    assert list(found.index[found.isna()]) == list(table.index[table["lower"].isna()]) == lacking
    assert_allclose(
        found["reactivity_mean"], -np.trace(results.Q) / np.trace(results.stationary_cov())
    )
    assert NO_MEANING in " ".join(str(results.summary()).split())
    with pytest.raises(ValueError, match="cannot be combined with lags"):
        results.test_reactivity(10)


@pytest.mark.parametrize("name", ["max_eigenvalue", "reactivity_mean"])
@may_warn(NO_MEANING)
def test_sensitivities_to_a_second_lag_equal_differences(fits, name):
    results, moved = fits[0], fits[0].params.copy()
    moved["B[b,a[t-2]]"] += 1e-7
    slope = (results.model.smooth(moved).stability() - results.stability())[name] / 1e-7
    assert_allclose(results.sensitivity(name).loc["b", "a[t-2]"], slope, rtol=1e-4)
    assert_allclose(
        results.sensitivity_sums(name).sum(), results.sensitivity(name).abs().sum().sum()
    )


def test_some_species_can_have_a_lag_and_constraints_name_it():
    model = MAR1.from_formula("a + b ~ u", DATA, lags={"a": 2}, constraints=["a[t-2] -> b = 0"])
    results = model.fit()
    assert list(results.B) == ["a", "b", "a[t-2]"] and results.B.loc["b", "a[t-2]"] == 0
    assert_allclose(results.B.loc["a", "a[t-2]"], -0.4, atol=0.12)
    total = results.B[["a", "b"]].assign(a=results.B["a"] + results.B["a[t-2]"])
    assert_allclose(results.long_term_change(), np.linalg.solve(np.eye(2) - total, results.C))
    assert ("b", "a[t-2]") in MAR1(DATA[["a", "b"]], lags=2).fit().links().index


def test_selection_finds_the_lags_that_are_there():
    found = MAR1(DATA[["a", "b"]], lags=2).select("bic")
    assert list(found.B) == ["a", "b", "a[t-2]", "b[t-2]"] and found.C.empty
    assert found.best.fit().B.loc["a", ["a[t-2]", "b[t-2]"]].ne(0).tolist() == [True, False]


def test_diagnostics_advise_a_lag_and_compare_uses_the_same_rows(fits):
    one, (two, var) = MAR1(DATA[["a", "b"]]).fit(), fits
    assert any("Pass lags=2" in text for text in one.diagnostics().findings)
    assert not two.diagnostics().second_lag["flagged"].any()
    assert two.diagnostics().projection.notna().all()
    table = marstab.compare({"one": one, "two": two})
    assert_allclose(table["llf"][["one", "two"]], [VAR(DATA[["a", "b"]][1:]).fit(1).llf, var.llf])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": 0}, "lags"),
        ({"lags": {"c": 2}}, "species 'c' in lags"),
        ({"lags": 12, "segments": DATA["t"] // 10}, "No segment is long enough for lags=12"),
        ({"lags": 2, "continuous": True}, "continuous cannot be combined with lags"),
        ({"lags": 2, "present": "span"}, "present cannot be combined with lags"),
    ],
)
def test_bad_lags_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        MAR1(DATA[["a", "b"]], **options).fit()


def test_more_lags_than_the_rows_can_bear_are_refused():
    with pytest.raises(ValueError, match="lags"):
        MAR1(DATA[["a", "b"]][:14], lags=6).fit()

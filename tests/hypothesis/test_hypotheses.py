import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.api import OLS, add_constant
from support import B3, real, series, sites

import marstab
from marstab import MAR1


def with_reactivity(v, seed):
    """A random stationary B whose largest singular value is exp(v)."""
    rng, B = np.random.default_rng(seed), np.eye(3)
    while np.abs(np.linalg.eigvals(B)).max() > 0.9:
        B = rng.normal(size=(3, 3))
        B *= np.exp(v) / np.linalg.norm(B, 2)
    return B


def pvalues(v, count, **options):
    fits = (MAR1(series(with_reactivity(v, i), 101, i), **options).fit() for i in range(count))
    return np.array([fit.test_reactivity(199, rng=i).pvalue for i, fit in enumerate(fits)])


@pytest.mark.thorough
def test_the_reactivity_test_holds_its_size_and_has_the_papers_power():
    assert 0.05 <= (pvalues(0, 300) < 0.1).mean() <= 0.14
    assert (pvalues(0.5, 40) < 0.1).all() and not (pvalues(-0.5, 40) < 0.1).any()


def test_the_statistic_of_the_tribolium_cultures():
    beetles = real("tribolium_desharnais1980.csv")
    formula = "log(larvae) + log(pupae) + log(adults)"
    test = (
        MAR1.from_formula(formula, beetles, time="week", groups="culture")
        .fit()
        .test_reactivity(200, rng=0)
    )
    for culture, rows in beetles.groupby("culture"):
        x = np.log(rows[["larvae", "pupae", "adults"]].to_numpy())
        left, values, right = np.linalg.svd(np.linalg.lstsq(add_constant(x[:-1]), x[1:])[0][1:].T)
        assert_allclose(test.statistic[culture], np.log(values[0]))
        assert_allclose(
            test.null_B.loc[culture], left * [1, *values[1:].clip(0, 1)] @ right, atol=1e-9
        )
        beyond = (test.draws[culture] >= test.statistic[culture]).sum()
        assert test.pvalue[culture] == (beyond + 1) / 201


@pytest.mark.parametrize("error", [None, 0.1])
def test_the_null_keeps_the_constraints(error):
    data, B = (sites([[0.4, 1.6], [0, 0.4]], effect=[1, 0], error=0.1), [[None, None], [0, None]])
    model = MAR1.from_formula(
        "a + b ~ u", data, time="t", groups="site", segments="part", B=B, obs_error=error
    )
    test = model.fit(starts=1).test_reactivity(50, rng=0)
    null = test.null_B.loc["south"]
    assert null.loc["b", "a"] == 0 and (test.pvalue < 0.05).all()
    assert_allclose(np.linalg.norm(null, 2), 1)


def test_a_profile_interval_is_the_exact_one_in_a_regression():
    data = series([[0.6]], 40, effect=[1])
    ols = OLS(data["a"], add_constant(data.assign(a=data["a"].shift())), missing="drop").fit()
    results, level = MAR1(data["a"], data["u"]).fit(), stats.chi2.isf(0.05, 1)
    half = ols.bse["u"] * np.sqrt(ols.df_resid * np.expm1(level / 39))
    profile = results.profile("C[a,u]")
    assert_allclose(profile.conf_int(), ols.params["u"] + np.array([-half, half]))
    assert profile.table["llf"].idxmax() == profile.estimate
    ends = [
        optimize.brentq(lambda r: 39 * (np.log(r) + 1 / r - 1) - level, *span)
        for span in ((0.1, 1), (1, 9))
    ]
    assert_allclose(results.profile("Q[a,a]").conf_int(), ols.ssr / 39 * np.array(ends), rtol=1e-6)


def test_a_profile_by_the_filter_stops_at_a_variance_of_zero():
    model = MAR1(series([[0.7]], 60, error=0.1), obs_error="scalar")
    results = model.fit()
    lower, upper = results.profile("R[all]").conf_int()
    assert lower == 0
    assert_allclose(
        2 * (results.llf - model.fit_constrained({"R[all]": upper}).llf), 3.8415, atol=1e-3
    )


def fit(formula="a + b + c ~ u", rows=slice(None), **options):
    data = sites(B3, effect=[1, 0, 0])[rows]
    return MAR1.from_formula(formula, data, time="t", **{"groups": "site"} | options).fit(starts=1)


@pytest.mark.parametrize(
    ("options", "df"),
    [
        ({"constraints": "c -> a, b = 0"}, 4),
        ({"formula": "a + b + c"}, 3),
        ({"process_cov": "diagonal"}, 6),
        ({"groups": None, "segments": "site"}, 18),
    ],
)
def test_likelihood_ratio_of_nested_models(options, df):
    full, small = fit(), fit(**options)
    statistic = 2 * (full.llf - small.llf)
    assert_allclose(full.compare_lr_test(small), [statistic, stats.chi2.sf(statistic, df), df])
    with pytest.raises(ValueError, match="not nested"):
        small.compare_lr_test(full)


@pytest.mark.parametrize(("error", "n"), [(None, 1999), (0.1, 99)])
def test_the_simulated_pvalue_counts_n_draws_and_is_near_the_chi_squared_one(error, n):
    full, small = (fit(obs_error=error), fit(constraints="c -> a, b = 0", obs_error=error))
    simulated = full.compare_lr_test(small, n, rng=0).pvalue
    assert_allclose(simulated * (n + 1), round(simulated * (n + 1)), atol=1e-9)
    assert 0 < abs(simulated - full.compare_lr_test(small).pvalue) < 0.12
    assert full.compare_lr_test(fit("a + b + c", obs_error=error), 19, rng=0).pvalue == 1 / 20


def test_models_that_cannot_be_compared_are_refused():
    with pytest.raises(ValueError, match="same data"):
        fit().compare_lr_test(fit(rows=slice(1, None), B="diagonal"))
    with pytest.raises(ValueError, match="not nested"):
        fit(constraints="a -> b = 0").compare_lr_test(fit(constraints="c -> a, b = 0"))
    with pytest.raises(ValueError, match="not nested"):
        fit(constraints="a -> b >= 0").compare_lr_test(fit(constraints="c -> a, b = 0"))
    with pytest.warns(marstab.MarstabWarning, match="on a bound"):
        fit(obs_error="scalar").compare_lr_test(fit())

"""Replicates by least squares on the states, against closed forms and against full refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import B3, fitting, may_warn, measured, series, sites, warns, with_options

from marstab import MAR1
from marstab.estimation.complete_data import CompleteData, missing_information
from marstab.statespace.simulator import simulate_states

PAIR = np.array([[0.6, 0.3], [-0.2, 0.4]])


def with_gaps(data, share=0.2, seed=0):
    return data.mask(np.random.default_rng(seed).random(data.shape) < share)


def missing(results):
    estimator, params = results._fitted.estimator, results.params.to_numpy()
    return missing_information(estimator, params, estimator.curvature(params).root)


def share_missing(results):
    """Of the variance of each effect."""
    shares = (missing(results).root ** 2).sum(axis=1) / results.bse**2
    return shares.filter(like="B[").sort_index()


def test_the_missing_variance_of_a_mean_is_that_of_the_samples_that_were_not_taken():
    # With B = 0 the estimate of A is the mean of the values seen.
    data = with_gaps(series([[0.0]], 400), 0.4)
    data.iloc[[0, -1]] = 0.1
    results = MAR1(data, constraints=["a -> a = 0"]).fit()
    root, Q, seen = missing(results).root, results.params.iloc[1], data["a"][1:].count()
    assert_allclose((root @ root.T)[0, 0], Q / seen - Q / 399, rtol=1e-3)


def test_with_next_to_no_error_next_to_nothing_is_missing():
    little, much = (share_missing(MAR1(series(B3), obs_error=x).fit()) for x in (1e-6, 0.05))
    assert little.max() < 1e-3 < 0.03 < much.min()


def test_the_share_that_is_missing_depends_on_no_unit_and_no_order():
    data = with_gaps(series(B3, 150))
    other = (data * [1, 100, 0.01] + [5, -40, 2]).iloc[:, ::-1]
    assert_allclose(*(share_missing(MAR1(x).fit()) for x in (data, other)), atol=0.01)


@pytest.mark.parametrize("names", [*fitting(1), *fitting(2)], ids="+".join)
@may_warn("")
def test_the_regression_on_the_states_has_the_steps_of_the_model(names):
    data, keywords = with_options(names)
    model = MAR1.from_formula("a + b ~ u + v", data, obs_error=0.02, **keywords)
    spec, params = model._definition.spec, np.asarray(model.start_params)
    panel, system = spec.panel, spec.state_space(params)
    states, noise = simulate_states(spec, system, 3000, np.random.default_rng(0))
    kind, steps = spec.dynamics.kinds.of_row, np.flatnonzero(panel.has_step)
    left = states[steps] - system.c[steps, None] - states[steps - 1] @ system.T[kind[steps]].mT
    scale = np.abs(system.W).max()
    assert_allclose(left.mT @ left / 3000, system.W[kind[steps]], atol=0.15 * scale)

    # The step that the regressors give, plus the noise, is the step that the states took.
    if not {"continuous", "present", "random", "factors"} & set(names):
        complete, coef = CompleteData(spec), system.matrices.coef[0]
        products = complete._products(states[:, :1], noise[:, :1])[0, 0]
        to_steps = np.hstack([coef, np.eye(2)])
        scale = data[["u"]].to_numpy()[steps] if "noise_scale" in names else 1
        taken = states[steps, 0, :2] / scale
        assert_allclose(to_steps @ products @ to_steps.T, taken.T @ taken)


def uneven():
    data = series(PAIR + 0.2 * np.eye(2), 360)
    kept = np.sort(np.random.default_rng(0).choice(360, 180, replace=False))
    return MAR1(data.iloc[kept], time=kept / 4, step=1, continuous=True)


def counts():
    left, table, keywords = measured(series(PAIR, 150) + 1.5, "poisson")
    return MAR1.from_formula(left, table, **keywords)


MODELS = {
    "gaps": lambda: MAR1(with_gaps(series(PAIR, 150) + np.array([3, -1]), 0.3)),
    "the ridge": lambda: MAR1(with_gaps(series(B3, 150), 0.3), shrink=0.07),
    "continuous time": uneven,
    "counts": counts,
}


@pytest.mark.parametrize("name", MODELS)
@may_warn("")
def test_replicates_have_the_mean_and_the_spread_of_full_refits(name):
    results = MODELS[name]().fit(starts=1)
    full, states = (
        results.bootstrap(n, refit=refit, rng=0).draws()
        for n, refit in ((150, "full"), (2000, "states"))
    )
    assert (full.attrs["refit"], states.attrs["refit"]) == ("full", "states")
    assert (abs(states.mean() - full.mean()) < 0.45 * full.std()).all()
    assert_allclose(states.std(), full.std(), rtol=0.25)


def test_groups_that_share_nothing_miss_what_each_would_alone():
    data = sites(rows=(150, 120))
    data["a"] = with_gaps(data["a"], 0.4).where(data["site"] == data["site"][0], data["a"])
    results = MAR1.from_formula("a + b", data, time="t", groups="site").fit()
    assert_allclose(results.bootstrap(2000, rng=0).draws().std(), results.bse, rtol=0.2)


def test_auto_takes_the_states_unless_the_fit_speaks_against_them():
    def chosen(data, kind="auto", **options):
        return MAR1(data, **options).fit().bootstrap(3, kind=kind, rng=0).refit

    data = with_gaps(series(PAIR, 150), 0.1)
    assert chosen(data) == "states"
    assert chosen(series(PAIR, 150)) == "full"
    assert chosen(data, kind="residual") == "full"
    assert chosen(data, constraints=["b -> a <= 0"]) == "full"
    assert chosen(series(PAIR, 150), obs_error="diagonal") == "states"
    with warns("variance has gone to zero"):
        on_zero = MAR1(series(PAIR, 150), obs_error="diagonal").fit(boundary="allow")
    assert on_zero.bootstrap(3, rng=0).refit == "full"


@may_warn("overdispersion has gone to zero")
def test_a_dispersion_of_zero_gets_the_states_and_the_poissons_spread():
    left, table, options = measured(series(PAIR, 150, 1)[["a"]] / 2 + 1, "poisson")
    fits = [
        MAR1.from_formula(left, table, **options | {"family": family}).fit(
            starts=1, boundary="allow"
        )
        for family in ("negbin", "poisson")
    ]
    boots = [fit.bootstrap(1000, rng=0) for fit in fits]
    assert fits[0].at_bound.filter(like="alpha").any() and boots[0].refit == "states"
    assert_allclose(*(boot.draws().filter(like="B[").std() for boot in boots), rtol=0.12)


@may_warn("")
def test_states_is_refused_where_it_has_no_meaning():
    results = MAR1(with_gaps(series(PAIR, 60), 0.1)).fit()
    with pytest.raises(ValueError, match='normal noise.*refit="full"'):
        results.bootstrap(5, kind="residual", refit="states")
    with pytest.raises(ValueError, match="refit"):
        results.bootstrap(5, refit="state")
    no_noise = MAR1(series(PAIR, 60), obs_error=5.0).fit(boundary="allow")
    with pytest.raises(ValueError, match="Q is singular"):
        no_noise.bootstrap(5, refit="states")
    assert no_noise.bootstrap(5, rng=0).refit == "full"


def test_tables_say_how_they_were_refitted_and_jobs_change_nothing():
    results = MAR1(with_gaps(series(PAIR, 400))).fit()
    one, two = (results.bootstrap(300, rng=0, n_jobs=jobs) for jobs in (1, 2))
    assert one.draws().equals(two.draws())
    assert one.conf_int(of="stability").attrs["refit"] == "states"
    assert "least squares on the states" in str(one.summary())
    assert "least squares on the states" in str(one.stability_table())


def test_four_times_the_rows_halve_the_error_of_a_study():
    results = MAR1(with_gaps(series(PAIR, 150))).fit()
    own, longer = (results.recovery(2000, nobs, rng=0) for nobs in (None, 600))
    assert own.attrs["refit"] == longer.attrs["refit"] == "states"
    assert_allclose((longer["sd"] / own["sd"]).filter(like="B["), 0.5, atol=0.05)
    assert results.recovery(5, 100, rng=0).attrs["refit"] == "full"

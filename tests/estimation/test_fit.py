import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.api import OLS, WLS, add_constant
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tsa.api import VAR
from support import B2, B3, TABLE_1, TABLE_1_C, TABLE_1_RULES, lakes_model, may_warn, series, sites

import marstab
from marstab import MAR1, LatentCovariate
from marstab.numerics.solve import solve_bounded


def test_unconstrained_fits_equal_statsmodels_var():
    data = series(B3, effect=[1, 0, -1])
    model = MAR1.from_formula("a + b + c ~ u", data)
    var = VAR(data[["a", "b", "c"]], data[["u"]]).fit(1)
    shrink = np.sqrt(var.df_resid / var.nobs)
    for results in (model.fit(), model.fit_cls()):
        assert_allclose(results.B, var.coefs[0])
        assert_allclose(results.A, var.params.loc["const"])
        assert_allclose(results.C["u"], var.params.loc["u"])
        assert_allclose(results.Q, var.sigma_u_mle)
        assert_allclose(results.llf, var.llf)
        assert_allclose(results.resid.iloc[1:], var.resid)
        assert_allclose(results.bse["B[a,b]"], var.stderr.loc["L1.b", "a"] * shrink)
        assert_allclose(results.bse, np.sqrt(np.diag(results.cov_params())))


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": ["a -> b = 0", "c -> a = 0"]},
        {"constraints": ["a -> b = b -> c", "c -> c = 0.3"], "process_cov": "diagonal"},
        {"constraints": ["b -> a >= 0", "a -> b <= 0.1"], "process_cov": [["a", "b"]]},
        {"varying": "Q", "process_cov": "scalar"},
        {"varying": "B", "process_cov": {"a": "w", "b": "w", "c": 2.0}},
    ],
)
def test_iterated_least_squares_reaches_the_likelihoods_maximum(options):
    data, keys = sites(B3), {"time": "t", "groups": "site", "segments": "part"}
    exact = MAR1.from_formula("a + b + c", data, **keys, **options).fit()
    climbed = MAR1.from_formula("a + b + c", data, obs_error=1e-12, **keys, **options).fit(starts=1)
    assert exact.converged
    assert_allclose(exact.llf, climbed.llf, atol=1e-7)
    assert_allclose(exact.params, climbed.params, atol=1e-4)


def test_least_squares_honours_shared_and_bounded_coefficients():
    x = series().to_numpy()
    before = np.column_stack([np.ones(99), x[:-1]])
    results = MAR1(series(), constraints=["b -> a <= 0.05", "a -> b <= 0"]).fit_cls()
    bounded = optimize.lsq_linear(before, x[1:, 0], (-np.inf, [np.inf, np.inf, 0.05]), "bvls")
    assert_allclose(results.B.loc["a"], bounded.x[1:])
    assert results.at_bound["B[a,b]"] and np.isnan(results.bse["B[a,b]"])
    assert "0.050 (bound)" in str(results.summary())
    tied = MAR1(series(), B=[["s", 0], [0, "s"]], trend="n").fit_cls()
    assert_allclose(np.diag(tied.B), (x[1:] * x[:-1]).sum() / (x[:-1] ** 2).sum())


def test_bounded_solutions_are_exact_for_a_whole_stack():
    rng = np.random.default_rng(0)
    X, y = (
        rng.normal(size=(100, 12, 7)) + rng.normal(size=(100, 12, 1)),
        rng.normal(size=(100, 12)),
    )
    lower, upper = (
        np.array([0, 0, -0.1, -np.inf, 0, -np.inf, 0.1]),
        np.array([np.inf, 0.2, 0.1, 0, 1, np.inf, 2]),
    )
    found = solve_bounded(X.mT @ X, np.einsum("sij,si->sj", X, y), lower, upper)
    expected = [
        optimize.lsq_linear(*one, (lower, upper), "bvls").x for one in zip(X, y, strict=True)
    ]
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("error", [None, 0.2])
def test_units_and_origins_do_not_matter(error):
    data = series(effect=[0.5, 0], error=0.2)
    small = MAR1.from_formula("a + b ~ u", data, obs_error=error).fit()
    grams = data.assign(u=30_000 * data["u"] + 200_000, a=data["a"] + 12)
    large = MAR1.from_formula("a + b ~ u", grams, obs_error=error).fit()
    assert_allclose(large.llf, small.llf, atol=1e-6)
    assert_allclose(large.C * 30_000, small.C, atol=1e-4)
    assert_allclose(large.bse["C[a,u]"] * 30_000, small.bse["C[a,u]"], rtol=1e-3)


@pytest.mark.parametrize("error", [None, 0.2])
def test_groups_are_separate_fits_or_segments(error):
    data = sites(effect=[0.5, 0], error=0.2)

    def fit(rows, **options):
        return MAR1.from_formula("a + b ~ u", rows, time="t", obs_error=error, **options).fit()

    apart = {site: fit(rows) for site, rows in data.groupby("site")}
    together = fit(data, groups="site", varying=list("ABCQR"))
    assert_allclose(together.llf, sum(one.llf for one in apart.values()), atol=1e-6)
    for site, one in apart.items():
        pd.testing.assert_frame_equal(together.B.loc[site], one.B, atol=1e-4, rtol=0)
        assert_allclose(together.stability()[site], one.stability(), atol=2e-3)
    pooled, cut = fit(data, groups="site", varying=()), fit(data, segments="site")
    pd.testing.assert_series_equal(pooled.params, cut.params, atol=1e-4, rtol=0)
    assert_allclose(pooled.bse, cut.bse, rtol=1e-3)


@pytest.mark.parametrize("error", [None, 0.2])
def test_reordering_and_renaming_species_and_rows_changes_no_measure(error):
    data = series(B3, error=0.2).assign(t=range(100))
    expected = MAR1(data, time="t", obs_error=error).fit().stability()
    for order in list(itertools.permutations("abc"))[1::2]:
        other = (
            data[[*order, "t"]]
            .set_axis(["x y", "z", "0", "t"], axis=1)
            .sample(frac=1, random_state=1)
        )
        assert_allclose(
            MAR1(other, time="t", obs_error=error).fit().stability(), expected, rtol=1e-3
        )


@pytest.mark.parametrize("how", ["cls", "ml", "observation error"])
def test_long_series_from_table_1_give_it_back(how):
    lakes, error = marstab.datasets.simulated_lakes(years=200), None
    if how == "observation error":
        noise = np.random.default_rng(1).normal(size=(len(lakes), 4)) * [0.2, 0.2, 0.4, 0.4]
        lakes[["large", "small", "daphnia", "non_daphnia"]] *= np.exp(noise)
        error = {"phyto": 0.04, "zoo": 0.16}
    model = lakes_model(lakes, constraints=TABLE_1_RULES, varying=("A", "Q"), obs_error=error)
    results = model.fit_cls() if how == "cls" else model.fit(starts=1)
    assert sum("B[" in name for name in model.param_names) == 12
    for lake, B in TABLE_1.items():
        assert ((results.B.loc[lake] == 0) == (np.array(B) == 0)).all(axis=None)
        assert_allclose(results.B.loc[lake], B, atol=0.07)
        assert_allclose(results.C.loc[lake], TABLE_1_C, atol=0.025)


def test_figure_4_ignoring_observation_error_biases_the_estimates():
    rng, found = np.random.default_rng(0), {"cls": [], "species only": [], "full": []}
    truth = marstab.Community(
        [[0.5, 0.5 * 0.8], [0, 0.8]], [[1.25, 0.5], [0.5, 1]], species=["x", "u"]
    )
    for _ in range(60):
        data = truth.simulate(200, obs_error=1.0, rng=rng)
        latent = {"u": LatentCovariate((1, 0, 0), 1.0)}
        fits = {
            "cls": MAR1.from_formula("x ~ u", data).fit_cls(),
            "species only": MAR1.from_formula("x ~ u", data, obs_error=1.0).fit(starts=1),
            "full": MAR1.from_formula("x ~ u", data, obs_error=1.0, latent=latent).fit(starts=1),
        }
        for name, fit in fits.items():
            found[name].append(fit.params[["B[x,x]", "C[x,u]"]])
    cls, partial, full = (np.mean(values, axis=0) for values in found.values())
    assert (cls < 0.46).all()
    assert partial[0] > 0.55 and partial[1] < 0.4
    assert_allclose(full, 0.5, atol=0.04)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: d.assign(w=2 * d["u"] + 1), "a + b ~ u + w", "intercept, u, w are collinear"),
        (lambda d: d.assign(w=0.0), "a + b ~ w", "w is zero throughout"),
        (lambda d: d.assign(c=d["a"] - d["b"]), "a + b + c", "a, b, c are collinear"),
        (lambda d: d.assign(b=3 * d["u"]), "a + b ~ u", "no noise in b"),
        (lambda d: d.head(5), "a + b ~ u", "Too few transitions: a has 4"),
    ],
)
@may_warn("collinear but for rounding")
def test_models_that_the_data_cannot_determine_are_refused(change, formula, message):
    with pytest.raises(ValueError, match=message):
        MAR1.from_formula(formula, change(series(effect=[1, 0]))).fit()


def test_a_covariate_constant_within_a_group_is_named_with_the_group():
    with pytest.raises(ValueError, match="nutrient are collinear in group Paul"):
        lakes_model(varying=list("ABC"), obs_error=0.1).fit()


def test_non_convergence_is_said_aloud():
    with pytest.warns(marstab.ConvergenceWarning, match="did not converge"):
        results = MAR1(series(), obs_error=0.3).fit(maxiter=2)
    assert not results.converged and not results.peaks["converged"].any()
    assert "did not converge" in str(results.summary())


def test_an_unidentified_pair_is_named_and_has_no_standard_error():
    model = MAR1(series()[["a"]], constraints="a -> a = 0", obs_error="diagonal")
    with pytest.warns(marstab.IdentificationWarning, match=r"flat along .*Q\[a,a\], R\[a\]"):
        results = model.fit()
    assert results.bse[["Q[a,a]", "R[a]"]].isna().all() and results.bse["A[a]"] > 0
    for kind in ("oim", "opg", "robust"):
        assert np.isnan(getattr(results, f"cov_params_{kind}").loc["R[a]", "R[a]"])
    with pytest.raises(ValueError, match="no standard error"):
        results.t_test("R[a] = 0")


def test_a_variance_at_zero_is_said_aloud():
    smooth = series(rows=300)[["a"]].rolling(3).mean().dropna()
    with pytest.warns(marstab.IdentificationWarning, match=r"gone to zero.*R\[a\]"):
        results = MAR1(smooth, obs_error="diagonal").fit(boundary="allow")
    assert results.at_bound["R[a]"] and np.isnan(results.bse["R[a]"])


def test_an_explosive_fit_is_reported():
    with pytest.warns(marstab.StationarityWarning, match="not stationary"):
        results = MAR1(series(np.diag([1.08, 0.5]), 60)).fit()
    assert results.B.loc["a", "a"] > 1 and "not stationary" in str(results.summary())
    with pytest.warns(marstab.StationarityWarning):
        assert np.isnan(results.stability()["reactivity_mean"])


def test_the_unbounded_likelihood_is_warned_of():
    with pytest.warns(marstab.IdentificationWarning, match="unbounded"):
        MAR1(series(error=1), obs_error="scalar", initialization="estimated").fit(starts=1)


def test_a_stationary_start_never_ends_explosive():
    results = MAR1(series(np.diag([0.99, 0.9]), 50), initialization="stationary").fit(starts=10)
    assert results.stability()["max_eigenvalue"] < 1 and (results.peaks["llf"] < -100).all()


def test_statsmodels_keywords_work_and_others_do_not():
    model, seen = MAR1(series(B2, error=0.3)[["a"]], obs_error=0.3), []
    best = model.fit()
    again = model.fit(best.params * 1.1, method="lbfgs", maxiter=200, disp=0, callback=seen.append)
    assert len(again.peaks) == 1 and len(seen) == again.mle_retvals["iterations"] > 0
    assert_allclose(model.fit(method="nm", starts=1).llf, best.llf, atol=1e-3)
    assert_allclose(model.fit(return_params=True, low_memory=True), best.params)
    with pytest.raises(TypeError, match="Did you mean 'starts'"):
        model.fit(strats=3)


def test_least_squares_says_what_it_left_out():
    data = series(effect=[1, 0])
    data.loc[10, "a"] = np.nan
    model = MAR1.from_formula("a + b ~ u", data, obs_error=0.2, latent={"u": LatentCovariate()})
    text = str(model.fit_cls().summary())
    assert "left out 2 transitions" in text and "were not used" in text
    with pytest.raises(ValueError, match="Use fit"):
        MAR1.from_formula("a + b ~ u", data, covariates_in="observation").fit_cls()


def test_a_step_shorter_than_every_interval_is_refused():
    with pytest.raises(ValueError, match="No two samples are one step apart"):
        MAR1(series(), time=2 * np.arange(100), step=1).fit()


def test_a_quadratic_in_raw_years_is_as_accurate_as_a_centred_one():
    data = series().assign(year=1900 + np.arange(100))
    raw = MAR1.from_formula("a + b ~ year + I(year**2)", data).fit()
    centred = MAR1.from_formula("a + b ~ center(year) + I(center(year)**2)", data).fit()
    assert_allclose(raw.B, centred.B, atol=1e-7)
    assert_allclose(raw.Q, centred.Q, atol=1e-6)


def test_groups_with_different_fixed_variances_are_weighted_by_them():
    calm, noisy = 0.1 * series([[0.8]], 60, 1), series([[0.2]], 60, 2)
    model = MAR1(pd.concat([calm, noisy]), groups=np.repeat(["calm", "noisy"], 60), varying="Q")
    results = model.fit_constrained({"calm.Q[a,a]": 0.01, "noisy.Q[a,a]": 1.0})
    before, after = (
        np.append(calm["a"][cut], noisy["a"][cut]) for cut in (slice(-1), slice(1, None))
    )
    expected = WLS(after, add_constant(before), np.repeat([100, 1], 59)).fit(cov_type="fixed scale")
    assert_allclose(results.params[:2], expected.params)
    assert_allclose(results.bse[:2], expected.bse)


@pytest.mark.parametrize("error", [None, 1e-12])
def test_a_linear_relation_is_a_regression_on_combined_columns(error):
    x, options = series().to_numpy(), {"trend": "n", "process_cov": 1.0, "obs_error": error}
    results = MAR1(series(), constraints="a -> b = -2 * b -> a + 0.1", **options).fit()
    (a, b), zero = x[:-1].T, np.zeros(99)
    design = np.vstack([np.column_stack([a, b, zero]), np.column_stack([zero, -2 * a, b])])
    expected = OLS(np.append(x[1:, 0], x[1:, 1] - 0.1 * a), design).fit(cov_type="fixed scale")
    assert_allclose(results.params, expected.params, atol=1e-5)
    assert_allclose(results.bse, expected.bse, rtol=1e-4)
    cell = results.to_frame().query("matrix == 'B' and affected == 'b' and cause == 'a'").iloc[0]
    assert_allclose(cell["estimate"], 0.1 - 2 * results.params["B[a,b]"])
    assert_allclose(cell["std_error"], 2 * results.bse["B[a,b]"])


@pytest.mark.parametrize("error", [None, 1e-12])
def test_equal_noise_is_the_mean_of_the_variances_and_of_the_covariances(error):
    data = series(B3) @ (np.eye(3) + 0.3)
    free, results = MAR1(data).fit(), MAR1(data, process_cov="equal", obs_error=error).fit()
    Q = free.Q.to_numpy()
    expected = [np.diag(Q).mean(), Q[np.triu_indices(3, 1)].mean()]
    assert_allclose(results.params[["Q[all]", "Q[between]"]], expected, atol=1e-5)
    hessian = approx_hess(results.params.to_numpy(), results.model.loglike)
    assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)


@pytest.mark.parametrize("term", ["I(sin(pi * t))", "residue", "I((u + 0.1) - u - 0.1)"])
@pytest.mark.parametrize("error", [None, 0.2])
def test_a_covariate_that_is_rounding_residue_is_never_fitted(term, error):
    data = series(effect=[1, 0]).assign(
        t=range(100), residue=np.sin(2 * np.pi * np.arange(1900, 2000))
    )
    with pytest.raises(ValueError, match="zero throughout but for rounding"):
        MAR1.from_formula(f"a + b ~ {term}", data, obs_error=error).fit()
    molar = MAR1.from_formula("a + b ~ I(1e-13 * (u + 9))", data).fit()
    assert_allclose(molar.B, MAR1.from_formula("a + b ~ u", data).fit().B)


@pytest.mark.parametrize("method", ["powell", "nm"])
def test_searches_with_no_gradient_reach_the_same_peak(method):
    model = MAR1(series(error=0.2) + [5, 9], obs_error=0.2, constraints="b -> a <= 0")
    results = model.fit(method=method, starts=1)
    assert results.converged
    assert_allclose(results.llf, model.fit().llf, atol=1e-4)


def test_groups_that_share_nothing_are_fitted_apart_past_the_limit_of_one_search(monkeypatch):
    data = series(rows=200)
    data.loc[[7, 60, 130], "a"] = np.nan
    labels = np.arange(200) // 50
    apart = [MAR1(rows).fit() for _, rows in data.groupby(labels)]
    monkeypatch.setattr("marstab.estimation.mle.MAX_PARAMETERS", 10)
    results = MAR1(data, groups=labels).fit()
    assert_allclose([results.llf, results.peaks["llf"].max()], sum(one.llf for one in apart))
    for g, one in enumerate(apart):
        assert_allclose(results.bse[[f"{g}.{name}" for name in one.bse.index]], one.bse, rtol=1e-4)
    assert results.cov_params().loc["0.A[a]", "1.A[a]"] == 0
    spread = results.bootstrap(100, rng=0).draws().std() / results.bse
    assert_allclose(spread.median(), 1, atol=0.15)


def test_species_in_rows_of_their_own_bootstrap_as_one_row_does():
    data = series().assign(t=range(100))
    split = pd.concat([data.assign(b=np.nan), data.assign(a=np.nan)], ignore_index=True)
    fits = MAR1(split, time="t", duplicates="replicates").fit(), MAR1(data, time="t").fit()
    assert_allclose(*(fit.bootstrap(20, rng=0).draws() for fit in fits))


@may_warn("variance has gone to zero", "only one of", "Not identified")
@pytest.mark.parametrize("seed", range(3))
def test_starts_that_stop_near_a_known_peak_would_have_reached_it(seed, monkeypatch):
    model = MAR1(series(rows=40, seed=seed, error=1), obs_error="diagonal", process_cov="diagonal")
    quick = model.fit(starts=6).peaks
    monkeypatch.setattr("marstab.estimation.mle._NEAR_HEIGHT", 0)
    whole = model.fit(starts=6).peaks
    assert_allclose(quick["llf"], whole["llf"], atol=1e-5)
    assert quick["evaluations"].sum() < whole["evaluations"].sum()

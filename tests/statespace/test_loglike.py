import numpy as np
import pandas as pd
import pytest
from dense import dense_loglike
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_fprime_cs
from support import fitting, may_warn, series, with_options

from marstab import MAR1, LatentCovariate
from marstab.statespace.loglike import Likelihood

SPECIES = ["a", "b", "c"]
STARTS = ["conditional", "stationary", "estimated", ([0.5, -1, 0], np.eye(3) + 0.3)]


def random_case(seed):
    """Gappy data in groups and segments, and a random combination of every option."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    start = STARTS[seed % 4]
    errors = [
        {"obs_error": 0.3},
        {"obs_error": "diagonal"},
        {"obs_error": "scalar"},
        {"obs_error": 0.2 * np.eye(3) + 0.1},
        {"obs_error": {"pair": "w", "c": 0.1}},
        {"obs_ratio": 0.4},
    ]
    options = pick(*errors, *[{}] * (start != "estimated")).copy()
    options["duplicates"] = pick("raise", "mean", *["replicates"] * 2 * bool(options))
    if pick(True, False):
        order = (pick(0, 1, 2), pick(0, 1) * (start != "stationary"), pick(0, 1, 2))
        error = None if "obs_ratio" in options else pick(None, 0.2, "estimated")
        options["latent"] = {"v": LatentCovariate(order, error)}
    rules = [
        "a -> b = 0",
        "u -> pair >= -5",
        "b -> c = c -> a",
        "c -> b = 0.1 @ south",
        "a -> a same",
        "v -> a = -2 * b -> a + 0.1",
    ]
    options |= {
        "initialization": start,
        "covariates_in": {"u": pick("state", "observation")},
        "process_cov": pick(
            "unstructured", "diagonal", "scalar", "equal", [["pair"]], {"pair": "w", "c": 0.7}
        ),
        "varying": [m for m in "ABCQR" if pick(True, False)],
        "constraints": [rule for rule in rules if pick(True, False)],
        "trend": pick("c", "n"),
        "guilds": {"pair": ["a", "b"]},
        "missing_exog": "interpolate",
    }
    lengths = {("north", 1): 7, ("north", 2): 5, ("south", 1): 6, ("south", 2): 4}
    keys = [(*key, t) for key, n in lengths.items() for t in range(n) if t != 3 or n < 7]
    data = pd.DataFrame(keys, columns=["site", "part", "t"])
    data[["u", "v"]] = rng.normal(size=(len(data), 2))
    if "latent" in options:
        data["v"] = data["v"].mask(rng.random(len(data)) < 0.25)
    if options["duplicates"] != "raise":
        data = pd.concat([data, data.sample(frac=0.5, random_state=seed)], ignore_index=True)
    gaps = rng.random((len(data), 3)) < 0.2
    gaps[data["t"] == 0, 0] = False
    data[SPECIES] = np.where(gaps, np.nan, rng.normal(size=gaps.shape))
    keys = {"time": "t", "segments": "part", "groups": "site"}
    model = MAR1.from_formula("a + b + c ~ u + v", data, **keys, **options)
    variance = np.array([n.split(".")[-1][0] in "QR" for n in model.param_names])
    point = rng.uniform(-0.25, 0.25, len(variance)) + 0.7 * variance
    return model, model.transform_params(point), data, options


@pytest.mark.parametrize("seed", range(64))
def test_any_combination_of_options_has_the_dense_likelihood_and_its_gradient(seed):
    model, params, data, options = random_case(seed)
    results = model.smooth(params)
    expected = dense_loglike(results, data, SPECIES, options)
    assert_allclose([model.loglike(params), results.llf], expected, rtol=0, atol=1e-8)
    numerical = approx_fprime_cs(params, model.loglike, kwargs={"complex_step": True})
    assert_allclose(model.score(params), numerical, rtol=1e-7, atol=1e-7)


def test_the_score_in_the_optimisers_coordinates():
    model, params, *_ = random_case(4)
    point = model.untransform_params(params)
    assert_allclose(model.transform_params(point), params)
    keywords = {"transformed": False, "complex_step": True}
    numerical = approx_fprime_cs(point, model.loglike, kwargs=keywords)
    assert_allclose(model.score(point, transformed=False), numerical, atol=1e-7)
    assert_allclose(model.score_obs(params).sum(axis=0), model.score(params), atol=1e-7)


def test_the_score_is_finite_and_right_at_a_variance_of_zero():
    model = MAR1(series()[["a"]], obs_error="diagonal")
    for params in ([0, 0.5, 0, 1.0], [0, 0.5, 1.0, 0]):
        numerical = approx_fprime_cs(np.array(params), model.loglike, kwargs={"complex_step": True})
        assert_allclose(model.score(params), numerical, rtol=1e-7)


def test_points_that_are_no_model_have_no_likelihood():
    data = series()[["a"]]
    assert MAR1(data, initialization="stationary").loglike([0, 1.2, 1]) == -np.inf
    assert MAR1(data).loglike([0, 0.5, 0]) == -np.inf
    assert MAR1(data, obs_error=2.0).loglike([0, 0.5, -0.1]) == -np.inf
    pair = MAR1(series())
    assert pair.loglike([0, 0, 0.5, 0, 0, 0.5, 1, 1, 1]) == -np.inf
    assert np.isfinite(pair.loglike([0, 0, 0.5, 0, 0, 0.5, 1, 0, 1]))


def test_a_first_row_with_no_variance_is_refused():
    with pytest.raises(ValueError, match="a has no variance in row 0"):
        MAR1(series(), initialization="estimated")


@pytest.mark.parametrize("start", ["conditional", "stationary"])
@pytest.mark.parametrize("replicates", [1, 3])
def test_a_variance_for_each_sample_has_the_dense_likelihood_and_its_gradient(start, replicates):
    rng = np.random.default_rng(0)
    y, known = rng.normal(size=(8, replicates)), rng.uniform(0, 1, (8, replicates))
    y[3, 0] = np.nan
    options = {"duplicates": "replicates", "obs_error": "scalar", "initialization": start}
    model = MAR1(
        y.ravel(), time=np.arange(8).repeat(replicates), obs_variance=known.ravel(), **options
    )

    def dense(params):
        A, B, Q, R = params
        error, t = R + known, np.arange(8)
        mean, variance, counted = A / (1 - B), Q / (1 - B**2), np.isfinite(y)
        if start == "conditional":
            variance = 1 / (1 / error[0]).sum()
            mean, counted[0] = variance * (y[0] / error[0]).sum(), False
        mean = A / (1 - B) + B**t * (mean - A / (1 - B))
        variance = Q / (1 - B**2) + B ** (2 * t) * (variance - Q / (1 - B**2))
        cov = variance[np.minimum.outer(t, t)] * B ** np.abs(t - t[:, None])
        row = np.nonzero(counted)[0]
        cov = cov[np.ix_(row, row)] + np.diag(error[counted])
        return stats.multivariate_normal(mean[row], cov).logpdf(y[counted])

    params = np.array([0.2, 0.6, 0.5, 0.3])
    assert_allclose(model.loglike(params), dense(params))
    assert_allclose(model.score(params), approx_fprime(params, dense, centered=True), atol=1e-7)


KINDS = [(names, {}) for names in [(), *fitting(1), *fitting(2)]]
KINDS += [
    ((), {"initialization": x, "obs_error": 0.1}) for x in ("stationary", "estimated", (0, 2))
]
KINDS += [(("present",), {"family": x}) for x in ("poisson", "negbin", "tweedie")]
KINDS += [
    (("random", "lags"), {"family": "binomial", "exposure": 400}),
    ((), {"zeros": "censored"}),
]


@pytest.mark.parametrize(("names", "more"), KINDS, ids=str)
@may_warn("")
def test_the_optimiser_maximises_the_likelihood_that_is_reported(names, more):
    (data, options), left = with_options(names), "a + b"
    if {"family", "zeros"} & set(more):
        data[["a", "b"]] = np.exp(data[["a", "b"]] / 2 + [0, 1]).round()
        left = "log(a) + log(b)" if "zeros" in more else left
    results = MAR1.from_formula(f"{left} ~ u + v", data, **options, **more).fit(starts=1, maxiter=5)
    searched = Likelihood(results.model._definition.spec.unshrunk())(results.params.to_numpy())[0]
    assert_allclose([searched, results.model.loglike(results.params)], results.llf, rtol=1e-8)
    if results.peaks["iterations"].any() and "shrink" not in names:
        assert_allclose(results.peaks["llf"], results.llf, atol=0.01)

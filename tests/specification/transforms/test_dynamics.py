"""The options of the dynamics, alone and together, against a dense normal and differences."""

import pickle

import numpy as np
import pytest
from dense import dense_dynamics
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from support import OPTIONS, REFUSED, changing, fitting, may_warn, sweep, usable, with_options

from marstab import MAR1

LARGER = fitting(3) + fitting(4) + fitting(5)
DRAWN = [LARGER[k] for k in np.random.default_rng(0).permutation(len(LARGER))[:8]]
SETS = pytest.mark.parametrize("names", fitting(1) + fitting(2) + DRAWN, ids="+".join)
KINDS = [{"lags": 3}, {"moderators": "~ u"}, {"lags": 2, "moderators": "~ u"}]
KINDS += [{"continuous": True, "step": 1}]


def case(names, error, **more):
    """Data with gaps, their keywords, the model, and parameters of which none is 0."""
    rng, (data, options) = np.random.default_rng(0), with_options(names)
    data.loc[[13, 14, 25], "a"] = data.loc[[14, 31], "b"] = np.nan
    if "latent" in names:
        data.loc[[5, 40], "v"] = np.nan
    more["process_cov"] = "unstructured"
    model = MAR1.from_formula("a + b ~ u + v", data, obs_error=error, **options, **more)
    start = model.start_params
    params = start * rng.uniform(0.8, 1, len(start)) + rng.uniform(0.002, 0.01, len(start))
    return data, options, model, params


@pytest.mark.parametrize("error", [None, {"a": 0.2, "b": "estimated_b"}], ids=["exact", "error"])
@SETS
@may_warn("not stationary", "posterior")
def test_the_likelihood_is_the_dense_normals(names, error):
    data, options, model, params = case(names, error)
    results = model.smooth(params, cov_type="none")
    assert_allclose(results.llf, dense_dynamics(results, data, ["a", "b"], options))
    assert_allclose(model.loglike(params), results.llf)


@pytest.mark.parametrize("start", ["conditional", "stationary"])
@SETS
def test_the_score_equals_differences(names, start):
    *_, model, params = case(names, "diagonal", initialization=start)
    expected = approx_fprime(np.asarray(params), model.loglike, 1e-6, centered=True)
    assert np.isfinite(expected).all()
    assert_allclose(model.score(params), expected, rtol=1e-4, atol=1e-4)
    if len(names) == 1:
        assert_allclose(np.sum(model.score_obs(params), axis=0), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("pair", REFUSED, ids=lambda pair: "+".join(sorted(pair)))
def test_the_other_pairs_are_refused_with_a_reason(pair):
    data, options = with_options(pair)
    with pytest.raises(ValueError, match=r"cannot be combined with .+\. .+\. Leave one out"):
        MAR1.from_formula("a + b ~ u + v", data, **options)
    assert len(REFUSED) + len(fitting(2)) == len(OPTIONS) * (len(OPTIONS) - 1) // 2


@pytest.mark.parametrize("options", KINDS)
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


@pytest.mark.parametrize("names", sweep(fitting(2), 3), ids="+".join)
@may_warn("no variance left", "gone to zero", "refits failed", "hidden drivers")
def test_each_pair_recovers_b_resamples_forecasts_validates_and_saves(names):
    data, options = with_options(names, n_cages=12, rows=16, seed=1)
    old, new = data[:-2], data[-2:]
    model = MAR1.from_formula("a + b ~ u + v", old, **options)
    results = model.fit(starts=1)
    if "continuous" not in names:  # whose data were simulated in whole steps
        assert_allclose(results.pulse_response(1).loc[1], [[0.6, 0.3], [-0.2, 0.4]], atol=0.25)
    assert_allclose(results.impulse_responses(2, "a").loc[1], results.pulse_response(1).loc[1]["a"])

    spread = results.bootstrap(16, rng=0).draws().std() / results.bse
    assert 0.5 < spread.filter(regex=r"^[BM]").median() < 1.6

    future = usable(model, new.drop(columns=["t", *options.get("latent", [])]))
    forecast = results.get_forecast(2, exog=future, bootstrap=0)
    paths = results.simulate(2, anchor="end", exog=future, repetitions=2000, rng=0)["a"]
    assert_allclose(paths.mean(axis=1), forecast.predicted_mean["a"], atol=0.08)
    assert_allclose(paths.std(axis=1), forecast.se_mean["a"], rtol=0.08)

    longer = pickle.loads(pickle.dumps(results.append(new)))
    assert_allclose(longer.llf, results.llf + results.extend(new).llf)
    scores = model.cross_validate(by="segments", folds=3).table
    assert scores.loc["model", "coverage"] > 0.8 and scores["rmse"].idxmax() != "model"

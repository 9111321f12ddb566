"""Options drawn at random, each combination taken through everything that follows a fit.

A new option joins `draw`.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import may_warn, measured, sites, usable

from marstab import MAR1, LatentCovariate
from marstab.fit import fitting


def draw(seed):
    """A formula, a table and keywords."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    data = sites(rows=(75, 60), seed=seed, effect=[0.8, 0], error=0.1)
    data["v"] = rng.normal(size=len(data))
    start = pick("conditional", "conditional", "stationary", "estimated", (0, 2))
    errors = [{"obs_error": 0.1}, {"obs_ratio": 0.1}, {"obs_error": {"a": 0.1, "b": 0.2}}]
    options = dict(pick(*errors) if start == "estimated" else pick({}, {}, *errors))
    if options and pick(True, False):
        again = data.sample(frac=0.5, random_state=seed)
        again[["a", "b"]] += rng.normal(0, 0.4, (len(again), 2))
        data, options["duplicates"] = pd.concat([data, again], ignore_index=True), "replicates"
    if pick(True, False):
        data["b"] = data["b"].mask(rng.random(len(data)) < 0.1)
    if pick(True, False, False):
        options["latent"] = {"v": LatentCovariate((1, 0, 0))}
    rules = ["a -> b <= 0.3", "u -> b = 0", "b -> b same", "v -> a = -1 * v -> b"]
    options |= {
        "time": "t",
        "groups": "site",
        "segments": pick(None, "part"),
        "initialization": start,
        "covariates_in": {"u": pick("state", "state", "observation")},
        "process_cov": pick("unstructured", "diagonal", "scalar", "equal"),
        "varying": pick("ABQ", "ABCQR", "A", "Q", ""),
        "constraints": [rule for rule in rules if pick(True, False)],
        "trend": pick("c", "n"),
    }
    options["varying"] = list(options["varying"])
    return "a + b ~ u + v", data, options


def draw_measurement(seed):
    """The same, with a way of measuring on top."""
    rng, (_, data, options) = np.random.default_rng([seed, 1]), draw(seed)
    kind = ["normal", "poisson", "negbin", "binomial", "censored"][seed % 5]
    x = 0.6 * data[["a", "b"]].assign(c=data["a"] + rng.normal(0.5, 0.3, len(data)))
    data = data.assign(w=rng.normal(size=len(data)), gear=rng.choice(["net", "trap"], len(data)))
    options = {k: v for k, v in options.items() if k not in ("obs_error", "obs_ratio")}
    options |= {"trend": "c", "varying": [name for name in options["varying"] if name != "R"]}
    if kind == "normal" or rng.random() < 0.5:
        options["states"] = {"a": ["a", "c"]}
    else:
        x = x.drop(columns="c")
    if rng.random() < 0.5:
        options["obs_formula"] = "~ w"
    if kind == "normal":
        data = data.assign(**x + rng.normal(0, 0.3, x.shape), cv=rng.uniform(0, 0.2, len(data)))
        options |= {"obs_error_by": "gear", "obs_error": "scalar", "obs_cv": "cv"}
        if options["initialization"] == "estimated":
            options["initialization"] = "conditional"
        return "a + b + c ~ u + v", data, options
    left, table, keywords = measured(x.fillna(0) + 1.5 * (kind == "negbin"), kind, seed)
    if kind == "censored":
        keywords["obs_variance"] = 0.05
    if kind == "binomial":
        table["effort"] *= 5
        table[list(x)] = rng.binomial(table[["effort"]], 1 / (1 + np.exp(-x.fillna(0))))
    table[list(x)] = table[list(x)].mask(x.isna())
    return f"{left} ~ u + v", data.assign(**table), options | keywords


def draw_design(seed):
    """The same, shrunk or with random intercepts, on logs or on a way of measuring."""
    formula, data, options = draw_measurement(seed) if seed % 3 == 2 else draw(seed)
    if options["initialization"] == "estimated":  # which later segments would lack
        options["initialization"] = "conditional"
    if seed % 2:
        return formula, data, options | {"shrink": ["ridge", 0.3][seed % 4 // 2]}
    data["cage"] = data["t"] // 8
    if "family" not in options and "zeros" not in options:
        levels = np.random.default_rng(seed).normal(size=(10, 2))
        data[["a", "b"]] += 2 * levels[data["cage"]]
    return f"{formula} + (1|cage)", data, options | {"segments": "cage"}


def draw_dynamics(seed):
    """The same, with one of the four other kinds of dynamics."""
    formula, data, options = draw_measurement(seed) if seed % 3 == 2 else draw(seed)
    options.pop("latent", None)
    if options["initialization"] not in ("conditional", "stationary"):
        options["initialization"] = "conditional"
    if seed % 4 == 0:
        return formula, data, options | {"lags": [2, {"a": 3}][seed % 8 // 4]}
    if seed % 4 == 1:
        return formula, data, options | {"moderators": "~ v"}
    if seed % 4 == 2:
        kept = ~data["t"].isin([4, 5, 21, 33, 34, 35])
        return formula, data[kept], options | {"continuous": True, "step": 1}
    data["has_b"] = ~data["t"].between(18, 36)
    data["b"] = data["b"].where(data["has_b"])
    return formula, data, options | {"present": {"b": "has_b"}}


def cases(way, count, usual, *marks):
    """The seeds after the `usual` number are left to the thorough run."""
    return [
        pytest.param(way, seed, marks=marks if seed < usual else (*marks, pytest.mark.thorough))
        for seed in range(count)
    ]


CASES = cases(draw, 40, 10) + cases(draw_measurement, 15, 5) + cases(draw_design, 12, 2)
# A variance may fall to zero by chance, with the further effects that these must estimate.
CASES += cases(draw_dynamics, 12, 4, may_warn("gone to zero"))


@pytest.mark.parametrize(("way", "seed"), CASES)
@may_warn("refits failed", "random intercepts have no variance")
def test_any_combination_fits_resamples_forecasts_simulates_grows_and_saves(way, seed):
    formula, data, options = way(seed)
    is_normal = not {"family", "zeros"} & set(options)
    last = data["t"] >= data.groupby("site")["t"].transform("max") - 1
    future = data[last].drop_duplicates(["site", "t"]).drop(columns=list(options.get("latent", [])))
    model = MAR1.from_formula(formula, data[~last], **options)
    results = model.fit(starts=1)

    # The fit is a peak: no free parameter has a slope worth a hundredth of its error.
    assert results.converged
    assert_allclose(results.llf, model.loglike(results.params))
    plain = results._fitted.plain.all_params  # which a variance at zero would have replaced
    slopes = (model.score(plain) * model.smooth(plain).bse).abs()
    if "shrink" in options:  # whose prior pulls on the effects between species, and on Q
        slopes = slopes.filter(regex=r"[ACD]\[|B\[(\w+),\1\]")
    assert slopes.max() < 0.01

    # The bootstrap's spread is that of the standard errors.
    boot = results.bootstrap(40, rng=seed)
    effects = [name for name in model.param_names if name.rpartition(".")[2][0] in "BCMc"]
    assert boot.n_failed <= 2
    draws = boot.draws()
    if "continuous" in options:  # A rate is a logarithm, and one draw can lie far out in its tail.
        draws = draws.clip(draws.quantile(0.025), draws.quantile(0.975), axis=1)
    assert 0.7 < (draws.std() / results.bse)[effects].median() < 1.4

    # Paths simulated past the end have the forecast's mean and spread.
    future = usable(model, future)
    forecast = results.get_forecast(2, exog=future, bootstrap=0)
    unsure = results.get_forecast(2, exog=future)
    assert_allclose(unsure.predicted_mean, forecast.predicted_mean)
    widths = [np.subtract(*np.hsplit(x.conf_int().to_numpy(), 2)).sum() for x in (unsure, forecast)]
    assert 0.99 < widths[0] / widths[1] < 2

    # Its twin in the canonical order is the same model.
    assert_allclose(fitting.canonical(results._fitted).fitted.llf, results.llf, atol=1e-6)
    paths = results.simulate(2, anchor="end", exog=future, repetitions=6000, rng=seed)
    for name in model.endog_names:
        spread = forecast.se_mean[name]
        if "zeros" in options:  # a censored value is -inf, which leaves the upper quantiles
            upper = forecast.conf_int(0.4)[f"upper {name}"]
            above = np.isfinite(paths[name]).mean(axis=1) > 0.25
            assert_allclose(paths[name].gt(upper, axis=0).mean(axis=1)[above], 0.2, atol=0.035)
            continue
        assert (
            (paths[name].mean(axis=1) - forecast.predicted_mean[name]) / spread
        ).abs().max() < 0.1
        assert_allclose(paths[name].std(axis=1), spread, rtol=0.08 if is_normal else 0.2)

    # New rows are predicted as they were forecast, and old ones as before.
    longer, first_step = results.append(data[last]), forecast.predicted_mean[::2]
    # Stand-ins for counts are found by iteration, and those of the likelihood look ahead.
    slack, of_likelihood = (0, 0) if is_normal else (1e-6, 0.1)
    assert_allclose(longer.predict().loc[first_step.index], first_step, atol=slack)
    old_rows = longer.fittedvalues.loc[results.fittedvalues.index]
    assert_allclose(old_rows, results.fittedvalues, atol=slack)
    assert_allclose(results.llf + results.extend(data[last]).llf, longer.llf, atol=of_likelihood)

    if way is draw_dynamics:
        scores = model.cross_validate(2, folds=1).table  # from half the rows, and so too sure
        assert scores.loc["model", "coverage"] > 0.7 and np.isfinite(scores).all().all()
    if way is draw_design:
        scores = model.cross_validate(2, folds=1).table
        assert scores.loc["model", "coverage"] > 0.75 and np.isfinite(scores).all().all()

    for saved in (results, longer):
        loaded = pickle.loads(pickle.dumps(saved))
        assert loaded.llf == saved.llf
        pd.testing.assert_frame_equal(loaded.states.smoothed, saved.states.smoothed)
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())

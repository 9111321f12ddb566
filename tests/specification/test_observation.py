"""Several columns that see one state, and what is known of each sample. All data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense import dense_surveys
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from support import series, sites

from marstab import MAR1
from marstab.cli import main

SEES = {"a": "x", "b": "b", "c": "x"}
STATES = {"x": ["a", "c"]}


def surveyed(rows=(150, 100), seed=0):
    """c sees a's state from 1 higher. Wind lowers a, and the net is noisier than the trap."""
    rng, true = np.random.default_rng(seed), sites(rows=rows, seed=seed)
    data = pd.concat([true, true.sample(frac=0.5, random_state=seed)], ignore_index=True)
    data = data.assign(wind=rng.normal(3, 1, len(data)), var=rng.uniform(0, 0.2, len(data)))
    data["gear"], data["c"] = rng.choice(["net", "trap"], len(data)), data["a"] + 1
    data["a"] -= 0.5 * data["wind"]
    spread = np.sqrt(np.where(data["gear"] == "net", 0.6, 0.1) + data["var"]).to_numpy()
    data[list(SEES)] += rng.normal(size=(len(data), 3)) * spread[:, None]
    return data


def model_of(data, **options):
    keys = {"time": "t", "groups": "site", "duplicates": "replicates", "obs_error": "diagonal"}
    return MAR1.from_formula("a + b + c", data, **keys | {"states": STATES} | options)


@pytest.mark.parametrize("seed", range(12))
def test_the_likelihood_is_the_dense_normals_and_the_score_its_gradient(seed):
    rng, data = np.random.default_rng(seed), surveyed((14, 12), seed)
    data["c"] = data["c"].mask((rng.random(len(data)) < 0.2) & (data["t"] > 0))
    choices = {
        "initialization": ["conditional", "stationary"],
        "obs_formula": [None, "~ wind", "~ 0 + wind"],
        "obs_error_by": [None, "gear"],
        "obs_variance": [None, "var"],
        "obs_error": ["diagonal", "scalar", {"x": "x", "b": 0.3}],
        "varying": [list("ABQ"), list("ADR")],
    }
    options = {name: among[rng.integers(len(among))] for name, among in choices.items()}
    model = model_of(data, **options)
    params = model.start_params + rng.uniform(0, 0.03, len(model.param_names))
    assert_allclose(model.loglike(params), dense_surveys(model.smooth(params), data, SEES, options))
    numerical = approx_fprime(params, model.loglike, centered=True)
    assert_allclose(model.score(params), numerical, rtol=1e-5, atol=1e-5)


@pytest.fixture(scope="module")
def results():
    options = {
        "obs_formula": "~ wind",
        "obs_error_by": "gear",
        "obs_variance": "var",
        "varying": [],
    }
    return model_of(surveyed((400, 200)), constraints="wind -> b, c = 0", **options).fit(starts=1)


def test_each_offset_effect_and_error_comes_back(results):
    truth = {"D[a,wind]": -0.5, "D[c,offset]": 1, "R[a,net]": 0.6, "R[c,trap]": 0.1, "B[x,x]": 0.6}
    for name, value in truth.items():
        assert abs(results.params[name] - value) < 3 * results.bse[name] < 0.45, name
    assert results.D.loc["north"].to_numpy().nonzero()[0].tolist() == [0, 2]
    assert results.R.loc[("south", "net", "a"), "a"] == results.params["R[a,net]"]
    assert list(results.B) == list(results.states.smoothed) == ["x", "b"]
    assert list(results.resid) == list(results.diagnostics().acf) == ["a", "b", "c"]
    assert_allclose(results.diagnostics().residuals.std(), 1, atol=0.06)
    assert set(results.to_frame()["parameter"].dropna()) == set(results.params.index)
    assert "Effects on samples D" in str(results.summary())
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())


def test_a_forecast_is_of_each_column_under_the_conditions_given(results):
    future = pd.DataFrame({"wind": [2.0], "gear": ["net"], "var": [0.3]})
    whole, signal = (
        results.get_forecast(1, x, exog=future, group="north", bootstrap=0) for x in (False, True)
    )
    gap = whole.predicted_mean.eval("c - a").iloc[0]
    assert_allclose(gap, results.params["D[c,offset]"] - 2 * results.params["D[a,wind]"])
    assert_allclose((whole.se_mean**2 - signal.se_mean**2)["b"], 0.3 + results.params["R[b,net]"])
    with pytest.raises(ValueError, match="needs its obs_formula.*columns wind"):
        results.forecast(1)


def test_a_covariate_in_both_equations_is_told_apart_in_constraints():
    data = series(effect=[1, 0], error=0.1)
    options = {
        "obs_formula": "~ u",
        "obs_error": 0.1,
        "constraints": ["u -> b = 0", "obs(u) -> a = 2"],
    }
    names = MAR1.from_formula("a + b ~ u", data, **options).param_names
    assert [name for name in names if ",u]" in name] == ["C[a,u]", "D[b,u]"]


def test_obs_formula_is_covariates_in_the_observation_when_there_are_no_replicates():
    data = series(effect=[1, 0], error=0.1)
    one = MAR1.from_formula("a + b ~ u", data, covariates_in="observation", obs_error=0.1).fit()
    other = MAR1(data, obs_formula="~ u", obs_error=0.1).fit()
    assert_allclose(other.llf, one.llf)
    assert_allclose(other.D, one.C, atol=1e-4)


def test_a_cv_is_a_variance_of_logs_and_a_constant_one_is_obs_error():
    data, variance = series(error=0.1), np.log1p(0.3**2)
    known = MAR1(data, obs_error=variance + 0.05).fit()
    for keywords in (
        {"obs_cv": np.full(100, 0.3)},
        {"obs_variance": {"a": variance, "b": variance}},
    ):
        assert_allclose(MAR1(data, obs_error=0.05, **keywords).loglike(known.params), known.llf)


def test_models_with_less_in_their_observation_are_nested():
    data = surveyed((60, 40))
    full = model_of(data, obs_formula="~ wind", obs_error_by="gear", varying=[]).fit(starts=1)
    small = model_of(data, varying=[]).fit(starts=1)
    test = full.compare_lr_test(small)
    assert test.df == 6 and test.pvalue < 1e-6
    with pytest.raises(ValueError, match="differ in obs_variance"):
        full.compare_lr_test(model_of(data, obs_variance="var", varying=[]).fit(starts=1))


DATA = surveyed((30, 30))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"states": {"x": ["a", "z"]}}, "Unknown column 'z' in the state 'x'"),
        ({}, {"states": {"x": ["a"], "y": ["a", "c"]}}, "a is listed twice"),
        ({}, {"states": {"b": ["a", "c"]}}, "name of another column"),
        ({}, {"obs_error": None}, "x has several samples at t 0, site north.*obs_error="),
        ({"var": -1}, {"obs_variance": "var"}, "var is negative in 1 row .first -1 at t 3, site"),
        (
            {"var": np.nan},
            {"obs_cv": "var"},
            "a has a value but var is missing in 1 row .first at t 3",
        ),
        ({}, {"obs_cv": "var", "obs_variance": "var"}, "both give the error of a"),
        ({}, {"obs_variance": "war"}, "Unknown column 'war' for obs_variance. Did you mean 'var'"),
        ({}, {"obs_variance": [1, 2]}, "one value for each of the 90 rows"),
        ({"wind": np.nan}, {"obs_formula": "wind"}, "wind, in obs_formula, is missing.*at t 3"),
        ({}, {"obs_formula": "a ~ wind"}, "must be a right side"),
        ({"gear": None}, {"obs_error_by": "gear"}, "gear is missing in 1 row .first at t 3"),
        ({}, {"obs_error_by": "gear", "obs_error": 0.1}, "obs_error estimates none"),
        ({}, {"obs_error_by": "gear", "duplicates": "mean"}, "cannot be averaged"),
        ({}, {"constraints": "offset -> a = 1"}, "first column of a state has no offset"),
        ({}, {"constraints": "wnd -> a = 1", "obs_formula": "wind"}, "the causes are offset, wind"),
    ],
)
def test_bad_input_is_named(change, options, message):
    data = DATA.copy()
    for name, value in change.items():
        data.loc[3, name] = value
    with pytest.raises(ValueError, match=message):
        model_of(data, **options)


def test_least_squares_is_refused():
    with pytest.raises(ValueError, match="fit_cls cannot be combined with states"):
        model_of(DATA).fit_cls()


def test_the_command_takes_each_keyword_as_a_flag(tmp_path, capsys):
    data = surveyed((50, 40)).drop(columns="part")
    data.assign(**np.exp(data[list(SEES)])).to_csv(tmp_path / "surveys.csv", index=False)
    options = {"obs_formula": "~ wind", "obs_error_by": "gear", "obs_variance": {"x": "var"}}
    flags = "--time t --groups site --varying A --duplicates replicates --state x=A,c --starts 1"
    flags += " --obs-formula ~Wind --obs-error-by gear --obs-variance x=var"
    assert main([str(tmp_path / "surveys.csv"), *flags.split()]) == 0
    expected = model_of(data, varying="A", **options).fit(starts=1)
    assert f"Log-likelihood  {expected.llf:.2f}" in capsys.readouterr().out

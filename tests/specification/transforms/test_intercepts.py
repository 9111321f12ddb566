"""Random intercepts. All cages are simulated."""

import pickle

import numpy as np
import pytest
from dense import dense_random
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from support import B2, cages, measured, warns

from marstab import MAR1, LatentCovariate
from marstab.cli import main
from marstab.statespace.simulator import Simulator

NO_VARIANCE = "random intercepts have no variance"


def two_sites(seed):
    """Cages in one or two parts, which begin in another order than the cages do."""
    data = cages(10, 8, B2, seed)
    number = data["cage"].str[1:].astype(int)
    data = data.assign(site=np.where(number < 5, "north", "south"), cage=number % 5)
    data["part"] = 10 * data["cage"] + ((data["t"] >= 5) & (number % 3 > 0))
    data.loc[(data["t"] == 2) & (number % 2 == 0), "b"] = np.nan
    return data


@pytest.mark.parametrize("start", ["conditional", "stationary"])
@pytest.mark.parametrize(
    "options", [{}, {"obs_error": "diagonal"}, {"process_cov": "diagonal", "varying": "A"}]
)
def test_the_likelihood_is_the_dense_normals_and_the_score_its_gradient(start, options):
    data, keys = two_sites(0), {"time": "t", "segments": "part", "groups": "site"}
    model = MAR1.from_formula("a + b ~ (1|cage)", data, initialization=start, **keys, **options)
    params = model.start_params + np.random.default_rng(0).uniform(0, 0.03, len(model.param_names))
    assert_allclose(
        model.loglike(params), dense_random(model.smooth(params), data, ["a", "b"], start)
    )
    numerical = approx_fprime(params, model.loglike, centered=True)
    assert_allclose(model.score(params), numerical, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("start", ["conditional", "stationary", (0, 1)])
@pytest.mark.parametrize("kind", ["negbin", "latent"])
def test_the_score_with_counts_or_a_latent_covariate(start, kind):
    data = two_sites(1).assign(u=np.random.default_rng(0).normal(size=80))
    options = {"latent": {"u": LatentCovariate(obs_error=0.1)}}
    if kind == "negbin":
        _, table, options = measured(data[["a", "b"]].fillna(0) / 2, kind)
        data = data.assign(**table)
    keys = {"time": "t", "segments": "part", "groups": "site", "random": "cage", "varying": "A"}
    model = MAR1.from_formula("a + b ~ u", data, initialization=start, **keys, **options)
    params = model.start_params + 0.02
    numerical = approx_fprime(params, model.loglike, 1e-5, centered=True)
    assert_allclose(model.score(params), numerical, rtol=1e-3, atol=2e-3)


def test_short_series_bias_the_usual_fits_and_not_this_one_and_the_user_is_told():
    data = cages(300)
    pooled = MAR1.from_formula("a", data, time="t", segments="cage").fit()
    assert pooled.B.iloc[0, 0] > 0.85
    assert "segments differ in their means for a" in " ".join(pooled.diagnostics().findings)
    with warns("intercept for each of 300 series of about 9 steps.*random="):
        assert (
            MAR1.from_formula("a", data, time="t", groups="cage", varying="A").fit().B.iloc[0, 0]
            < 0.45
        )
    with warns("intercept for each of 20 series"):
        MAR1.from_formula("a ~ C(cage)", data[:200], time="t", segments="cage").fit()
    for start in ("conditional", "stationary"):
        results = MAR1.from_formula("a ~ (1|cage)", data, time="t", initialization=start).fit(
            starts=1
        )
        assert abs(results.B.iloc[0, 0] - 0.6) < 0.04
        true = data.groupby("cage")["level"].first()[results.random_effects.index]
        assert_allclose(np.polyfit(results.random_effects["a"], true, 1)[0], 1, atol=0.1)


def test_cages_that_are_alike_are_seldom_said_to_differ():
    fits = (
        MAR1.from_formula("a", cages(seed=k, spread=0), time="t", segments="cage").fit()
        for k in range(40)
    )
    assert sum(fit.diagnostics().segment_means["flagged"].any() for fit in fits) <= 5


@pytest.fixture(scope="module")
def results():
    return MAR1.from_formula("a ~ 1", cages(), time="t", segments="cage", random="cage").fit()


def test_the_formulas_term_and_the_keyword_are_one_model_in_any_order_of_rows(results):
    data = cages().sample(frac=1, random_state=0).rename(columns={"cage": "my cage"})
    other = MAR1.from_formula("a ~ 1 + (1 | `my cage`)", data, time="t").fit()
    plain = MAR1(data["a"], time=data["t"], random=data["my cage"].to_numpy()).fit()
    for fit in (other, plain):
        assert_allclose(fit.llf, results.llf)
        assert_allclose(
            fit.random_effects.loc[results.random_effects.index], results.random_effects, atol=1e-4
        )
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())


def test_a_cage_keeps_its_intercept_across_a_restart():
    data = cages().assign(u=np.random.default_rng(0).normal(size=200))
    data.loc[data["t"] == 5, "u"] = np.nan
    results = MAR1.from_formula("a ~ u + (1|cage)", data, time="t", missing_exog="restart").fit(
        starts=1
    )
    by_row = results.smoothed_state[1].reshape(20, 10)
    assert_allclose(by_row, np.repeat(results.random_effects.to_numpy(), 10, axis=1))
    # So do simulated cages: the two pieces of one agree on their level.
    quiet = results.params.to_dict() | {"Q[a,a]": 1e-12, "B[a,a]": 0, "C[a,u]": 0}
    path = results.model.simulate(quiet, 200, rng=0).to_numpy().reshape(20, 10)
    assert_allclose(path[:, 2], path[:, 8], atol=1e-4)
    assert path[:, 2].std() > 0.1


def test_a_forecast_continues_its_own_cage(results):
    own = results.A.iloc[0] + results.random_effects.loc["c3", "a"]
    last = cages().query("cage == 'c3'")["a"].iloc[-1]
    assert_allclose(results.forecast(1, segment="c3").iloc[0, 0], own + results.B.iloc[0, 0] * last)


def test_the_bootstrap_draws_new_cages(results):
    params = results.params.to_dict() | {"Q[a,a]": 1e-12, "B[a,a]": 0}
    values = Simulator(results._fitted.spec)(
        np.array([*params.values()]), 2000, np.random.default_rng(0)
    )
    assert_allclose(values[1::10, :, 0].var(axis=1).mean(), params["V[a,a]"], rtol=0.03)
    boot = results.bootstrap(60, rng=0)
    assert_allclose(boot.draws().std()[:3], results.bse[:3], rtol=0.4)


def test_the_pooled_model_is_nested(results):
    with warns("lies on a bound"):
        test = results.compare_lr_test(
            MAR1.from_formula("a", cages(), time="t", segments="cage").fit()
        )
    assert test.df == 2 and test.pvalue < 0.01


def test_cages_that_all_begin_alike_or_are_few_get_no_parameter_that_they_cannot_tell():
    data = cages(12, 10, B2)
    data.loc[data["t"] == 0, "b"] = 1.0
    names = MAR1.from_formula("a + b ~ (1|cage)", data, time="t").param_names
    assert names[-5:] == ["V[a,a]", "V[a,b]", "V[b,b]", "G[a,a]", "G[b,a]"]
    names = MAR1.from_formula("a + b ~ (1|cage)", data[:40], time="t").param_names
    assert names[-3:] == ["V[a,a]", "V[b,b]", "G[a,a]"]


@pytest.mark.parametrize(
    ("formula", "rows", "options", "message"),
    [
        (
            "a",
            200,
            {"random": "half", "segments": "cage"},
            "half changes within a segment: it is False and then True at t 5, cage c0",
        ),
        ("a ~ (1|cage)", 20, {}, "cage has 2 levels with data, too few"),
        ("a ~ (1|cage)", 200, {"groups": "cage"}, "20 levels with data among 20 groups, too few"),
        ("a ~ (t|cage)", 200, {}, r"only one term of intercepts.*\(1\|cage\)"),
        ("a ~ (1|cage) + (1|half)", 200, {}, "only one term of intercepts"),
        ("a ~ (1|cage)", 200, {"random": "cage"}, "Keep one"),
        ("a ~ (1|cgae)", 200, {}, "Did you mean 'cage'"),
    ],
)
def test_bad_labels_are_refused_by_name(formula, rows, options, message):
    data = cages().eval("half = t > 4")[:rows]
    with pytest.raises(ValueError, match=message):
        MAR1.from_formula(formula, data, time="t", **options)


def test_what_has_no_meaning_is_refused(results):
    with pytest.raises(ValueError, match="fit_cls cannot be combined with random"):
        results.model.fit_cls()
    with pytest.raises(ValueError, match="intercepts given the first rows"):
        results.bootstrap(5, start="stationary")


def test_the_command_takes_the_flag_and_the_term(results, tmp_path, capsys):
    cages().drop(columns="level").eval("a = exp(a)").to_csv(tmp_path / "cages.csv", index=False)
    for words in (["--random", "Cage"], ["log(a) ~ (1|cage)", "--cross-validate", "--full"]):
        assert main([str(tmp_path / "cages.csv"), *words, "--time", "t"]) == 0
        out = capsys.readouterr().out
        assert f"Log-likelihood {results.llf:.2f}" in " ".join(out.split())
    assert "persistence" in out

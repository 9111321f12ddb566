"""Nested intercepts, crossed groups, and all pairs of groups."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime
from support import may_warn, plots, with_options

from marstab import MAR1
from marstab.cli import main
from marstab.statespace.loglike import Likelihood

pytestmark = may_warn("no variance left")


def stands(blocks=5, each=3, years=8, B=((0.5,),)):
    """The stands are numbered anew in each block."""
    data, rng = plots(blocks * each, years, 0, np.array(B)), np.random.default_rng(1)
    data = data.assign(block=data["plot"] // each, stand=data["plot"] % each)
    data["a"] += (
        rng.normal(size=blocks)[data["block"]] + rng.normal(size=blocks * each)[data["plot"]]
    )
    return data


def test_the_likelihood_and_the_intercepts_are_those_of_the_dense_normal():
    data = stands()
    model = MAR1.from_formula(
        "a ~ (1|block/stand)", data.sample(frac=1, random_state=0), time="year"
    )
    names = ["A[a]", "B[a,a]", "Q[a,a]", "V[block:a,a]", "G[block:a,a]", "V[a,a]", "G[a,a]"]
    A, b, Q, outer, G_outer, inner, G = values = 0.1, 0.5, 0.3, 0.2, 0.15, 0.07, 0.3
    results, x = (
        model.smooth(dict(zip(names, values, strict=True))),
        data["a"].to_numpy().reshape(5, 3, 8),
    )
    first = x[..., :1] - x[..., 0].mean()
    expected = G * first + G_outer * first.mean(axis=1, keepdims=True)
    errors = (x[..., 1:] - A - b * x[..., :-1] - expected).reshape(5, 21)
    between = outer + inner * np.kron(np.eye(3), np.ones((7, 7)))
    cov = between + Q * np.eye(21)
    assert results.llf == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(errors).sum())
    intercepts = expected[..., 0] + (errors @ np.linalg.solve(cov, between))[:, ::7]
    assert_allclose(results.random_effects["a"].sort_index(), intercepts.ravel())


@pytest.mark.parametrize("names", [["lags"], ["continuous"], ["present"], []])
def test_the_score_is_the_numerical_one(names):
    data, keywords = with_options(names, 12, 6)
    data = data.assign(block=data["cage"] // 4, pair=data["cage"] // 2)
    start = "conditional" if names else "stationary"
    model = MAR1.from_formula(
        "a + b", data, random=["block", "pair"], initialization=start, **keywords
    )
    likelihood, params = Likelihood(model._definition.spec), np.array(model.start_params)
    params[np.char.startswith(model.param_names, "G")] = 0.1
    numerical = approx_fprime(params, lambda x: likelihood(x)[0], centered=True)
    assert_allclose(likelihood(params)[1], numerical, rtol=1e-4, atol=1e-4)


def test_a_nested_fit_is_saved_forecast_bootstrapped_and_validated():
    data = stands(8, 4, 10)
    results = MAR1.from_formula("a", data, time="year", random=["block", "stand"]).fit(starts=1)
    assert results.B.iloc[0, 0] == pytest.approx(0.5, abs=3 * results.bse["B[a,a]"])
    assert "block:a" in str(results.summary()) and "block:a" in set(results.to_frame()["affected"])
    last = data.query("block == 2 and stand == 1 and year == 2009")
    longer = pickle.loads(pickle.dumps(results.append(last.assign(year=2010))))
    level = results.A["a"] + longer.random_effects.loc[(2, 1), "a"]
    assert_allclose(
        longer.forecast(1, segment="2:1")["a"], level + results.B.iloc[0, 0] * last["a"]
    )
    assert results.bootstrap(100, rng=0).draws()["B[a,a]"].std() == pytest.approx(
        results.bse["B[a,a]"], rel=0.3
    )
    assert np.isfinite(results.model.cross_validate(folds=2, by="segments").table["rmse"]).all()


def test_levels_that_are_one_and_the_same_are_refused():
    with pytest.raises(ValueError, match="Each plot has one block.*outermost first"):
        MAR1.from_formula("a", stands(), time="year", segments="plot", random=["plot", "block"])


def crossed():
    return plots(8, 20, 0).assign(richness=lambda x: 1 + x["plot"] // 4)


def test_two_columns_give_a_group_for_each_combination():
    data, keys = crossed(), {"time": "year", "segments": "plot"}
    results = MAR1(data, groups=["kind", "richness"], **keys).fit()
    alone = MAR1.from_formula("a + b", data.query("kind == 'warm' and richness == 2"), **keys).fit()
    assert_allclose(results.B.loc["warm:2"], alone.B)
    again = pickle.loads(pickle.dumps(results)).apply(data.query("plot > 4"))
    assert_allclose(again.B.loc["warm:2"], alone.B)


def test_a_list_as_long_as_the_rows_is_their_labels():
    data = crossed()
    assert MAR1(data[["a"]], groups=list(data["kind"])).fit().B.index.levels[0].tolist() == [
        "cold",
        "warm",
    ]


def test_all_pairs_are_those_of_each_reference():
    keys = {"time": "year", "segments": "plot", "groups": ["kind", "richness"]}
    every = MAR1(crossed(), **keys).fit().group_differences(pairs="all")
    other = MAR1(crossed(), reference="warm:1", **keys).fit().group_differences()
    assert len(every) == 6 * 4
    columns = ["reference", "own", "lower", "upper", "pvalue"]
    assert_allclose(every.loc["cold:2"].loc["warm:1", columns], other.loc["cold:2", columns])


def test_a_shift_for_an_absence_is_no_difference_between_groups():
    data, keywords = with_options(["present"], 16)
    results = MAR1.from_formula("a + b", data, groups=data["cage"] // 8, **keywords).fit(starts=1)
    assert "1.C[a,b absent]" in results.params
    assert set(results.group_differences().index.get_level_values("cause")) == {"a", "b"}


def test_the_command(tmp_path, capsys):
    stands(8).assign(soil=lambda x: x["block"] % 2, site=lambda x: x["block"] // 4).to_csv(
        tmp_path / "x.csv", index=False
    )
    flags = ["--time", "year", "--random", "block,stand", "--groups", "soil,site", "--varying", "B"]
    assert not main([str(tmp_path / "x.csv"), "a", *flags, "--starts", "1", "--full"])
    shown = capsys.readouterr().out
    assert "block:a" in shown and "1:0" in shown

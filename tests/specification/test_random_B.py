"""Sites that each have their own B."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime
from support import may_warn, measured, plots, with_options

import marstab
from marstab import MAR1
from marstab.cli import main
from marstab.estimation.pooling import MixedModel
from marstab.statespace.loglike import Likelihood

pytestmark = may_warn("no variance left")
B = np.array([[0.5, 0.2], [-0.2, 0.4]])


def sites(count=12, years=25, spread=0.15, seed=0, B=B):
    data, rng = plots(count, years, 0, B, seed, spread), np.random.default_rng(seed)
    names = list("ab"[: len(B)])
    data[names] += rng.normal(3, 0.5, (count, len(B))).repeat(years, axis=0)
    return data.assign(z=rng.normal(size=count).repeat(years))


def fit(data, formula="a + b", **options):
    return MAR1.from_formula(formula, data, time="year", random_B="plot", **options).fit(starts=1)


def test_the_mixed_model_is_statsmodels():
    rng, label = np.random.default_rng(0), np.arange(9).repeat(12)
    x = rng.normal(size=(108, 2)) @ [[1, 0.5], [0, 1]]
    y = (x * rng.normal([0.3, -0.2], [0.6, 0.3], (9, 2))[label]).sum(axis=1) + rng.normal(size=108)
    diagonal = sm.regression.mixed_linear_model.MixedLMParams.from_components(np.ones(2), np.eye(2))
    theirs = sm.MixedLM(y, x, label, x).fit(free=diagonal)
    x, y = x.reshape(9, 12, 2), y.reshape(9, 12, 1)
    ours = MixedModel(
        (x.mT @ y)[..., 0] / theirs.scale, x.mT @ x / theirs.scale, np.tile(np.eye(2), (9, 1, 1))
    )
    variances = np.diag(theirs.cov_re)
    pooled = ours.at(variances)
    assert_allclose(pooled.deviations, pd.DataFrame(theirs.random_effects).T, atol=1e-8)
    assert_allclose(np.sqrt(np.diag(pooled.covariance)), theirs.bse_fe, rtol=0.01)
    assert_allclose((pooled.deviations**2).sum(axis=0) / pooled.df, variances, rtol=1e-3)


def test_one_species_against_a_dense_calculation():
    data = sites(10, 20, 0.25, 2, B=np.array([[0.4]]))
    results, x = fit(data, "a"), data["a"].to_numpy().reshape(10, 20)
    A, b, Q, V, G = results.params[["A[a]", "B[a,a]", "Q[a,a]", "V[a,a]", "G[a,a]"]]
    deviations, variance = results.random_B["a"].to_numpy() - b, results.random_B_sd.iloc[0, 0] ** 2
    centred, cov = x[:, :-1] - x.mean(axis=1, keepdims=True), Q * np.eye(19) + V
    errors = x[:, 1:] - A - b * x[:, :-1] - G * (x[:, :1] - x[:, 0].mean())
    density = stats.multivariate_normal(cov=cov).logpdf(errors - deviations[:, None] * centred)
    assert results.llf == pytest.approx(density.sum())
    weighted = np.linalg.solve(cov, centred.T).T
    information = (weighted * centred).sum(axis=1)
    own, weights = (weighted * errors).sum(axis=1) / information, 1 / (variance + 1 / information)

    def pooled(variance):
        weights = 1 / (variance + 1 / information)
        return variance * weights * (own - np.average(own, weights=weights))

    # The deviations are shrunk a little further than their spread would have them.
    used = optimize.brentq(lambda x: pooled(x).std() - deviations.std(), 1e-4, variance)
    assert_allclose(deviations, pooled(used), atol=3e-3)
    given = approx_fprime(
        results.params.to_numpy(), lambda x: Likelihood(results._fitted.spec)(x)[1], centered=True
    )
    expected = np.linalg.inv(-given)[1, 1] + 1 / weights.sum() - 1 / information.sum()
    assert results.bse["B[a,a]"] ** 2 == pytest.approx(expected, rel=1e-2)


def test_long_series_give_the_t_test_of_the_sites_own_estimates():
    data = sites(8, 400)
    results = fit(data, groups="kind")
    own = pd.Series(
        {
            k: MAR1(part[["a", "b"]].to_numpy()).fit().B.iloc[1, 0]
            for k, part in data.groupby("plot")
        }
    )
    assert_allclose(
        results.random_B["a"].xs("b", level="affected").droplevel("group")[own.index],
        own,
        atol=0.03,
    )
    row = results.group_differences().loc[("warm", "b", "a")]
    assert row["difference"] == pytest.approx(own[1::2].mean() - own[::2].mean(), abs=0.02)
    assert row["std_error"] == pytest.approx(
        np.sqrt((own[1::2].var() + own[::2].var()) / 4), rel=0.3
    )
    assert (row["upper"] - row["difference"]) / row["std_error"] == pytest.approx(
        stats.t.isf(0.025, 6)
    )


def test_a_gradient_counts_sites_and_is_part_of_each_sites_b():
    data = sites(10, 60)
    results, rows = (
        fit(data, moderators="~ z"),
        MAR1.from_formula("a + b", data, time="year", random="plot", moderators="~ z").fit(
            starts=1
        ),
    )
    assert results.bse["B[b,a:z]"] > 1.3 * rows.bse["B[b,a:z]"]
    own = results.random_B["a"].xs("b", level="affected")
    assert np.polyfit(data["z"][::60], own, 1)[0] == pytest.approx(
        results.B.loc["b", "a:z"], abs=1e-3
    )


def test_units_and_the_order_of_sites_change_nothing():
    data = sites()
    one, other = fit(data), fit(data.assign(a=10 * data["a"] + 7)[::-1])
    assert_allclose(
        one.stability_by_label()["max_eigenvalue"],
        other.stability_by_label()["max_eigenvalue"].sort_index(),
        atol=1e-4,
    )
    assert_allclose(one.links()["pvalue"], other.links()["pvalue"], rtol=1e-2)


def test_a_fixed_entry_is_the_same_in_all_sites():
    results = fit(sites(), constraints="a -> b = 0")
    assert not results.random_B["a"].xs("b", level="affected").any()
    assert (results.random_B_sd > 0).to_numpy().tolist() == [[True, True], [False, True]]
    assert len(results.plot_random_B().axes) == 3


def test_a_known_site_is_forecast_with_its_own_b_after_saving_and_appending():
    data = sites()
    results = pickle.loads(pickle.dumps(fit(data)))
    path = results.forecast(3, segment=4).to_numpy()
    assert_allclose(path[2] - path[1], results.random_B.loc[4] @ (path[1] - path[0]))
    longer = results.append(data.query("plot == 4 and year == 2000").assign(plot=99))
    assert_allclose(longer.forecast(3, segment=4), path)
    assert_allclose(longer.random_B.loc[99], results.B)
    assert_allclose(results.bse, fit(data).bse)


@pytest.mark.thorough
def test_replicates_have_new_sites():
    results = fit(sites(8, 80, 0.2, 1))
    spreads = [
        results.bootstrap(n, refit=how, rng=0).draws()["B[b,a]"].std()
        for n, how in ((300, "states"), (12, "full"))
    ]
    assert_allclose(spreads, results.bse["B[b,a]"], rtol=0.35)
    assert (
        results.bse["B[b,a]"]
        > 1.7
        * MAR1.from_formula("a + b", sites(8, 80, 0.2, 1), time="year", random="plot")
        .fit(starts=1)
        .bse["B[b,a]"]
    )


@may_warn("With lags")
@pytest.mark.parametrize("name", ["lags", "moderators", "continuous", "present", "latent"])
def test_the_score_of_the_deviations_is_the_numerical_one(name):
    data, keywords = with_options([name], 5, 7)
    model = MAR1.from_formula("a + b ~ v", data, random_B="cage", **keywords)
    spec = model._definition.spec.with_free_deviations
    params = np.append(model.start_params, np.random.default_rng(0).normal(0, 0.1, 20))
    numerical = approx_fprime(params, lambda x: Likelihood(spec)(x)[0], centered=True)
    assert_allclose(Likelihood(spec)(params)[1], numerical, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ["poisson", "censored", "time_effects", "nested"])
def test_it_works_with_the_rest(kind):
    data, left = sites(8, 30, 0.2).assign(block=lambda x: x["plot"] // 2), "a + b"
    options = {"time_effects": True} if kind == "time_effects" else {"random": ["block", "plot"]}
    if kind in ("poisson", "censored"):
        left, table, options = measured(data[["a", "b"]] - (3 if kind == "censored" else 1), kind)
        data = data.assign(**table)
    results = fit(data, left, groups="kind" if kind == "poisson" else None, **options)
    own = results.random_B.sort_index(level="plot").to_numpy()
    assert (
        np.corrcoef((own.reshape(8, 2, 2) - B).ravel(), (data.attrs["B"] - B).ravel())[0, 1] > 0.5
    )
    assert "Standard deviations by plot" in str(results.summary())
    assert np.isfinite(results.bootstrap(40, rng=0).conf_int(of="stability")["lower"]).all()


def test_validation_gains_from_each_sites_b():
    data = sites(8, 60, 0.25, 1)
    models = (
        MAR1.from_formula("a + b", data, time="year", **{key: "plot"})
        for key in ("random_B", "random")
    )
    own, one = (model.cross_validate(folds=1).table.loc["model", "log_score"] for model in models)
    assert own < one
    assert np.isfinite(fit(data).model.cross_validate(folds=2, by="segments").table["rmse"]).all()


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda x: fit(x, "a + b ~ (a|plot)"), "pass random_B="),
        (lambda x: fit(x, random="kind"), "must be among the columns of random"),
        (lambda x: fit(x.query("plot < 4"), groups="kind", moderators="~ z"), "too few"),
        (lambda x: fit(x, shrink="ridge"), "two priors"),
        (lambda x: marstab.compare({"own": fit(x)}), "cannot rank models"),
        (
            lambda x: MAR1(x[["a"]].to_numpy()).fit().stability_by_label(),
            "needs a model with random_B",
        ),
    ],
)
def test_refusals(job, message):
    with pytest.raises(ValueError, match=message):
        job(sites(6, 12))


def test_the_command_writes_a_report(tmp_path):
    sites(8, 15).to_csv(tmp_path / "sites.csv", index=False)
    flags = ["--time", "year", "--random-B", "plot", "--starts", "1", "--report"]
    assert not main([str(tmp_path / "sites.csv"), "a", *flags, str(tmp_path / "out.html")])
    page = (tmp_path / "out.html").read_text()
    assert "Each plot had its own interactions" in page and "Each line is one label" in page

"""An intercept for each species at each time."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from support import may_warn, measured, plots, real, warns

import marstab
from marstab import MAR1
from marstab.cli import main
from marstab.statespace.loglike import Likelihood

KEYS = {"time": "year", "segments": "plot"}


def model(data, formula="a + b", **options):
    return MAR1.from_formula(formula, data, time_effects=True, **KEYS, **options)


def unbalanced():
    data = plots(7, 12).assign(u=np.random.default_rng(1).normal(size=84))
    return data.query("year - 2000 >= plot // 2 and year - 2000 < 12 - plot % 3")


def by_dummies(data, right):
    before = data.groupby("plot")[["a", "b"]].shift().add_suffix("0")
    return smf.ols(f"b ~ {right} + C(year, Sum)", data.join(before).dropna()).fit()


def test_it_is_least_squares_with_a_dummy_for_each_year():
    data = unbalanced()
    results, theirs = model(data, "a + b ~ u").fit(), by_dummies(data, "a0 + b0 + u")
    assert_allclose(results.B.loc["b"], theirs.params[["a0", "b0"]])
    assert_allclose(results.C.loc["b"], theirs.params[["u"]])
    assert_allclose(results.A["b"], theirs.params["Intercept"])
    assert_allclose(results.time_effects["b"][:-1], theirs.params.filter(like="year"))
    assert_allclose(results.time_effects.sum(), 0, atol=1e-12)
    assert list(results.time_effects.index) == list(range(2001, 2012))
    link = results.links().loc[("b", "a")]
    assert_allclose(link["pvalue"], theirs.pvalues["a0"])
    assert_allclose(link[["lower", "upper"]].astype(float), theirs.conf_int().loc["a0"])
    assert_allclose(results.Q.loc["b", "b"], theirs.ssr / (theirs.nobs - 10))


def test_groups_share_them():
    data = unbalanced()
    results = model(data, groups="kind", varying=("A", "B")).fit()
    theirs = by_dummies(data, "0 + kind + kind:a0 + kind:b0").params
    assert_allclose(results.B.loc[("warm", "b")], theirs[["kind[warm]:a0", "kind[warm]:b0"]])


@may_warn("Most samples")
def test_konzas_link_goes():
    formula = "log(andropogon_gerardii) + log(sorghastrum_nutans)"
    keys = {"time": "year", "segments": "subplot", "zeros": "half_min"}
    data, cell = real("konza_subplots.csv"), ("andropogon_gerardii", "sorghastrum_nutans")
    results = MAR1.from_formula(formula, data, time_effects=True, **keys).fit()
    link = results.links(check=False).loc[cell]
    assert not MAR1.from_formula(formula, data, **keys).fit().links().loc[cell, "supported"]
    assert link["estimate"] == pytest.approx(-0.0192, abs=5e-5)
    assert (link["upper"] - link["estimate"]) / 1.9655 == pytest.approx(0.0236, abs=5e-5)


def test_a_factor_of_years_gives_the_same_b_and_keeps_its_meaning_on_other_rows():
    data = plots()
    factor = MAR1.from_formula("a + b ~ C(year)", data, **KEYS).fit()
    assert_allclose(factor.B, model(data).fit().B)
    assert_allclose(factor.apply(data.query("year > 2004")).C, factor.C)
    rule = "C(year)[T.2005] -> * = 0"
    assert_allclose(
        MAR1.from_formula("a + b ~ C(year)", data, constraints=rule, **KEYS).fit().B, factor.B
    )


def test_the_filter_finds_what_least_squares_does():
    exact, nearly = model(unbalanced()).fit(), model(unbalanced(), obs_error=1e-9).fit(starts=1)
    assert_allclose(nearly.params, exact.params, atol=1e-4)
    assert_allclose(nearly.bse, exact.bse, rtol=1e-3)
    assert nearly.llf == pytest.approx(exact.llf, abs=1e-4)


def test_the_likelihood_is_that_of_the_differences_among_plots():
    data = plots(4, 10)
    x = data[["a", "b"]].to_numpy().reshape(4, 10, 2)
    contrasts = np.linalg.svd(np.eye(4) - 0.25)[0][:, :3].T @ x.reshape(4, -1)
    apart = pd.DataFrame(contrasts.reshape(30, 2), columns=["a", "b"])
    fits = [
        (model(data, B=B).fit(), MAR1(apart, segments=np.arange(30) // 10, trend="n", B=B).fit())
        for B in (None, "diagonal")
    ]
    ours, theirs = (
        full.compare_lr_test(small).statistic for full, small in zip(*fits, strict=True)
    )
    assert ours == pytest.approx(theirs * 28 / 27)  # The average effect is not integrated out.


@pytest.mark.parametrize("options", [{"obs_error": "diagonal"}, {"continuous": True, "step": 1}])
def test_the_score_is_the_numerical_one_at_old_times_and_new(options):
    data = plots(4, 8)
    old = model(data.query("year < 2006"), **options)
    longer = old.smooth(old.start_params).append(data.query("year >= 2006"))
    likelihood, params = Likelihood(longer._fitted.spec), longer.params.to_numpy()
    numerical = approx_fprime(params, lambda x: likelihood(x)[0], centered=True)
    assert_allclose(likelihood(params)[1], numerical, rtol=1e-5, atol=1e-5)
    assert likelihood(params)[0] == pytest.approx(longer.llf)


def test_a_year_that_no_plot_has_for_a_species_has_no_effect():
    data = plots()
    data.loc[data["year"].isin([2004, 2014]), "a"] = np.nan
    results = model(data.query("year != 2008")).fit(starts=1)
    assert results.time_effects.isna().sum().to_dict() == {"a": 3, "b": 1}
    assert np.isfinite(results.bse).all()


def test_counts_that_are_all_zero_are_named_and_add_nothing():
    data = plots(8, 10)
    left, table, options = measured(data[["a", "b"]] + 1, "poisson")
    table = table.join(data[["plot", "year"]])
    zeros, blank = (table.assign(b=table["b"].mask(table["year"] == 2005, x)) for x in (0, None))
    with warns("b is at its limit, such as zero, in every sample of year 2005"):
        results = model(zeros, left, **options).fit(starts=1)
    assert_allclose(results.B, model(blank, left, **options).fit(starts=1).B, atol=1e-6)


def test_forecasts_draw_the_effects_in_blocks():
    results = model(plots(years=20, shared=0.7)).fit()
    effects, B, Q = (x.to_numpy() for x in (results.time_effects, results.B, results.Q))
    two_steps = effects @ B.T + np.roll(effects, -1, axis=0)
    variance = np.diag(Q + B @ Q @ B.T) + two_steps.var(axis=0)
    forecast = results.get_forecast(2, bootstrap=0)
    assert_allclose(forecast.se_mean.iloc[1] ** 2, variance)
    paths = results.simulate(2, anchor="end", repetitions=8000, rng=0).iloc[1].groupby(level=0)
    assert_allclose(paths.var(), variance, rtol=0.06)
    assert_allclose(paths.mean(), forecast.predicted_mean.iloc[1], atol=0.03)
    assert (results.get_forecast(2, bootstrap=40, rng=0).se_mean > 0.9 * forecast.se_mean).all(
        axis=None
    )


@pytest.mark.parametrize("kind", ["residual", "parametric"])
def test_replicates_have_the_noise_that_the_effects_absorbed(kind):
    results = model(plots(3, 30)).fit()
    draws = results.bootstrap(300, kind=kind, rng=0).draws()
    assert draws["Q[a,a]"].mean() == pytest.approx(results.Q.loc["a", "a"], rel=0.08)


@may_warn("no variance left", "With shrink", "With lags")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"groups": "kind"},
        {"random": "plot"},
        {"shrink": "ridge"},
        {"lags": 2},
        {"moderators": "~ z"},
    ],
)
def test_it_works_with_the_rest(options):
    data = plots(8, 14).assign(z=lambda x: np.sin(x["year"]))
    results = model(data, **options).fit(starts=1)
    shown = str(results.summary()) + str(results.bootstrap(40, rng=0).summary())
    assert "year 2003" not in shown + str(results.coefficient_table()) + str(
        results.diagnostics().curvature
    )
    assert_allclose(pickle.loads(pickle.dumps(results)).time_effects, results.time_effects)
    for by in ("time", "segments"):
        scores = results.model.cross_validate(folds=2, by=by).table["log_score"]
        assert scores["model"] < scores["mean"]


def test_selection_keeps_them():
    found = model(plots(20, B=np.array([[0.6, 0], [0.4, 0.5]]))).select("bic")
    assert found.best.constraints == ["b -> a = 0"]


def test_an_appended_fit_is_saved_with_its_times():
    data = plots()
    longer = model(data.query("year < 2010")).fit().append(data.query("year >= 2010"))
    assert_allclose(pickle.loads(pickle.dumps(longer)).forecast(2), longer.forecast(2))


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda x: model(x.assign(year=range(len(x)))), "no two here share"),
        (lambda x: model(x, initialization="stationary"), "share the earlier times"),
        (lambda x: model(x, trend="n"), "needs the intercept"),
        (lambda x: MAR1(x[["a"]], segments=x["plot"], time_effects=True), "needs the time"),
        (
            lambda x: marstab.compare(
                {"with": model(x).fit(), "without": MAR1.from_formula("a + b", x, **KEYS).fit()}
            ),
            "cannot be compared with one without",
        ),
    ],
)
def test_refusals(job, message):
    with pytest.raises(ValueError, match=message):
        job(plots())


def test_the_command(tmp_path, capsys):
    plots().to_csv(tmp_path / "plots.csv", index=False)
    assert not main(
        [
            str(tmp_path / "plots.csv"),
            "a + b",
            "--time",
            "year",
            "--segments",
            "plot",
            "--time-effects",
            "--full",
        ]
    )
    assert "time_effects" in capsys.readouterr().out


@pytest.mark.parametrize("error", [None, 0.02])
def test_the_models_loglike_is_the_fits_and_its_score_is_its_gradient(error):
    model = MAR1(
        plots().drop(columns="kind"),
        time="year",
        segments="plot",
        time_effects=True,
        obs_error=error,
    )
    fit = model.fit(starts=1)
    assert_allclose(model.loglike(fit.params), fit.llf)
    params = 1.1 * fit.params.to_numpy()
    step = 1e-6 * np.random.default_rng(0).normal(size=len(params))
    change = model.loglike(params + step) - model.loglike(params - step)
    assert_allclose(change / 2, model.score(params) @ step, rtol=1e-5)


def test_the_heat_map_has_the_species_and_no_time():
    fit = MAR1.from_formula("a + b", plots(), time="year", segments="plot", time_effects=True).fit()
    spread = plots()[["a", "b"]].std().to_numpy()
    shades = fit.plot_coefficients().images[0].get_array()
    assert_allclose(shades, fit.B * spread / spread[:, None])

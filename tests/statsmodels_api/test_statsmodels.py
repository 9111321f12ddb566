"""What a statsmodels user expects of a model and its results."""

import inspect
import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.varmax import VARMAX
from support import BIOLOGY, lakes_model, series, sites

import marstab
from marstab import MAR1, LatentCovariate, MAR1Results
from marstab.storage.stored import FORMAT

MONTHS = pd.date_range("1990-01-01", periods=100, freq="MS")
FORMULA = "a + b ~ standardize(u) + harmonic(date, 'year')"


def monthly():
    return series(effect=[1, -0.5], error=0.3).assign(date=MONTHS)


def covariates():
    return monthly().drop(columns=["a", "b"])


@pytest.fixture(scope="module")
def results():
    return MAR1.from_formula(FORMULA, monthly()[:90], time="date", obs_error=0.3).fit(starts=1)


@pytest.fixture(scope="module")
def grouped():
    keys = {"time": "t", "groups": "site", "segments": "part"}
    return MAR1.from_formula("a + b ~ u", sites(effect=[1, 0]), **keys).fit()


def test_they_are_statsmodels_classes(results):
    assert isinstance(results.model, MLEModel) and isinstance(results, MLEResults)
    results.model.update(results.params)
    assert_allclose(results.model.ssm.loglike(), results.llf)


def check_returned(results, returned):
    """Each inherited method's answer, against the same thing reached another way."""
    model, params, data = results.model, results.params, monthly()
    score = approx_fprime(params.to_numpy(), model.loglike, centered=True)
    by_row = approx_fprime(params.to_numpy(), model.loglikeobs, centered=True)
    z, oim = results.zvalues["B[a,b]"], np.linalg.inv(results.cov_params_oim)
    future, longer = data[90:91], model.clone(data).smooth(params)
    ahead = longer.fittedvalues[90:91]
    jacobian = approx_fprime(params.to_numpy(), model.transform_params, centered=True)
    pulse = [[1, 0], results.B["a"]]
    half = 1.959964 * results.bse

    def same(x):
        return x

    def llf(x):
        return x.llf

    of_model = {
        "clone": (lambda x: x.nobs, 100),
        "filter": (llf, results.llf),
        "fit": (llf, results.llf),
        "fit_constrained": (lambda x: x.B.loc["a", "b"], 0),
        "fix_params": (lambda x: hasattr(x, "__enter__"), True),
        "from_formula": (lambda x: x.endog[:, 0], data["a"]),
        "handle_params": (same, params),
        "hessian": (lambda x: np.linalg.inv(-90 * x), results.cov_params()),
        "impulse_responses": (same, pulse),
        "information": (same, oim),
        "loglike": (same, results.llf),
        "loglikeobs": (same, results.llf_obs),
        "observed_information_matrix": (same, oim / 90),
        "opg_information_matrix": (same, by_row.T @ by_row / 90),
        "predict": (same, results.fittedvalues),
        "prepare_data": (lambda x: x[0], data[["a", "b"]][:90]),
        "score": (same, score),
        "score_obs": (same, by_row),
        "simulate": (lambda x: x.shape, (5, 2)),
        "simulation_smoother": (lambda x: (x.simulate(), x.simulated_state.shape)[1], (2, 90)),
        "smooth": (llf, results.llf),
        "transform_jacobian": (same, jacobian),
        "transform_params": (model.untransform_params, params),
        "untransform_params": (model.transform_params, params),
        "update": (same, params),
    }
    of_results = {
        "wald_test_terms": (lambda x: x.table["df_constraint"], [2, 4]),
        "append": (llf, longer.llf),
        "apply": (llf, model.clone(data[90:]).loglike(params)),
        "conf_int": (same, np.column_stack([params - half, params + half])),
        "cov_params": (np.diag, results.bse**2),
        "extend": (llf, longer.llf - results.llf),
        "f_test": (lambda x: x.fvalue, z**2),
        "forecast": (same, ahead),
        "get_forecast": (lambda x: x.predicted_mean, ahead),
        "get_prediction": (lambda x: x.predicted_mean, results.fittedvalues),
        "impulse_responses": (same, pulse),
        "info_criteria": (same, 2 * len(params) - 2 * results.llf),
        "load": (lambda x: x.params, params),
        "news": (lambda x: x.news, (future[["a", "b"]].to_numpy() - ahead).iloc[0]),
        "plot_diagnostics": (lambda x: len(x.axes), 8),
        "predict": (same, results.fittedvalues),
        "simulate": (lambda x: x.shape, (5, 2)),
        "summary": (lambda x: f"{results.llf:.2f}" in str(x), True),
        "t_test": (lambda x: x.tvalue.item(), z),
        "test_heteroskedasticity": (lambda x: x["pvalue"].between(0, 1).all(), True),
        "test_normality": (lambda x: x["skew"], results.diagnostics().normality["skewness"]),
        "test_serial_correlation": (lambda x: x.shape, (4, 10)),
        "wald_test": (lambda x: x.statistic, z**2),
    }
    for base, checks in ((MLEModel, of_model), (MLEResults, of_results)):
        for name, (read, expected) in checks.items():
            assert_allclose(read(returned.pop((base, name))), expected, 1e-4, 1e-4, err_msg=name)
    assert {name: value for (_, name), value in returned.items()} == dict.fromkeys(
        ["initialize", "initialize_statespace", "save"]
    )


def test_every_inherited_name_works_or_says_why_not(results):
    model, params = results.model, results.params
    arguments = {
        "clone": [monthly()],
        "fit_constrained": [{"B[a,b]": 0}],
        "fix_params": [{}],
        "from_formula": ["a", monthly()],
        "info_criteria": ["aic"],
        "news": [monthly()[:91], MONTHS[90]],
        "simulation_smoother": [],
        "save": [io.BytesIO()],
        "load": [io.BytesIO(pickle.dumps(results))],
        **{name: [monthly()[90:]] for name in ("append", "extend", "apply")},
        **{name: ["B[a,b] = 0"] for name in ("t_test", "f_test", "wald_test")},
    }
    refused, returned = set(), {}
    for owner, base in ((model, MLEModel), (results, MLEResults)):
        for name in (name for name in dir(base) if not name.startswith("_")):
            member = getattr(owner, name)
            if not inspect.ismethod(member):
                continue
            first = next(iter(inspect.signature(member).parameters), "")
            given = arguments.get(
                name, [params] * (first in ("params", "constrained", "unconstrained"))
            )
            keywords = {"exog": covariates()[90:91]} if "forecast" in name else {}
            try:
                lengths = [5] if name == "simulate" else []
                returned[base, name] = member(*given, *lengths, **keywords)
            except NotImplementedError as error:
                assert len(str(error)) > 40
                refused.add(name)
    assert {name for name in refused if not name.startswith(("set_", "initialize_"))} == {
        "get_smoothed_decomposition",
        "initialize",
        "normalized_cov_params",
        "remove_data",
        "t_test_pairwise",
    }
    normal = model.fit(use_t=False)
    for name in ("conf_int", "t_test", "f_test", "wald_test"):
        returned[MLEResults, name] = getattr(normal, name)(*arguments.get(name, []))
    check_returned(results, returned)
    standard = SARIMAX(series()["a"]).smooth([0.5, 1])
    plain = MLEResults(standard.model, standard.params, standard.filter_results)
    assert [name for name in vars(plain) if name[0] != "_" and not hasattr(results, name)] == []


def test_it_agrees_with_varmax_where_both_apply():
    data = series(error=0.3)
    ours = MAR1(
        data, trend="n", process_cov="diagonal", obs_error="diagonal", initialization="stationary"
    )
    theirs = VARMAX(
        data,
        order=(1, 0),
        trend="n",
        error_cov_type="diagonal",
        measurement_error=True,
        enforce_stationarity=False,
    )
    theirs.tolerance = 0
    fit = ours.fit()
    same = theirs.smooth(fit.params.to_numpy())
    assert_allclose(
        [fit.llf, fit.aic, fit.bic, fit.hqic], [same.llf, same.aic, same.bic, same.hqic]
    )
    for kind in ("approx", "oim", "opg", "robust", "robust_approx"):
        expected = getattr(same, f"cov_params_{kind}")
        assert_allclose(getattr(fit, f"cov_params_{kind}"), expected, rtol=2e-3, atol=1e-6)
    assert_allclose(ours.hessian(fit.params), theirs.hessian(same.params), atol=1e-4)
    assert_allclose(fit.standardized_forecasts_error, same.standardized_forecasts_error)
    assert_allclose(fit.states.smoothed, same.states.smoothed)
    for keywords in (
        {},
        {"start": 90, "end": 104, "dynamic": 3},
        {"information_set": "filtered", "signal_only": True},
    ):
        mine, other = (
            ours.smooth(fit.params).get_prediction(**keywords),
            same.get_prediction(**keywords),
        )
        assert_allclose(mine.conf_int(), other.conf_int())
    assert_allclose(
        fit.get_forecast(3, bootstrap=0).summary_frame("b"), same.get_forecast(3).summary_frame(1)
    )
    shocks = np.random.default_rng(0).normal(size=(2, 6, 2))
    assert_allclose(fit.simulate(6, *shocks, [1, 2]), same.simulate(6, *shocks, [1, 2]))
    later = series(seed=1)[:2].set_axis([100, 101])
    mine, other = (
        fit.news(fit.append(later), start=102, periods=2),
        same.news(same.append(later), start=102, periods=2),
    )
    assert_allclose(mine.total_impacts, other.total_impacts)
    assert_allclose(mine.weights, other.weights, atol=1e-9)
    assert_allclose(mine.news @ mine.weights, mine.update_impacts.to_numpy().ravel())


def test_the_residual_tests_agree_with_statsmodels_and_skip_gaps():
    data = series()[["a"]]
    ours = MAR1(data, trend="n", initialization="stationary").smooth([0.5, 1.2])
    theirs = SARIMAX(data).smooth([0.5, 1.2])
    assert_allclose(ours.test_normality("jarquebera"), theirs.test_normality("jarquebera"))
    assert_allclose(ours.test_heteroskedasticity(None), theirs.test_heteroskedasticity(None))
    for method in ("ljungbox", "boxpierce"):
        assert_allclose(
            ours.test_serial_correlation(method), theirs.test_serial_correlation(method)[0]
        )
    padded = MAR1(data.reindex(range(140))).fit()
    expected = acorr_ljungbox(MAR1(data).fit().resid.dropna(), 3).T
    assert_allclose(padded.test_serial_correlation(lags=3), expected)
    assert_allclose(
        [padded.bic, padded.aicc], -2 * padded.llf + np.array([3 * np.log(99), 6 * 99 / 95])
    )


def test_the_closed_form_errors_equal_those_from_the_filter():
    data, keys = (
        sites(effect=[1, 0]),
        {"time": "t", "groups": "site", "constraints": "a -> b = 0"},
    )
    exact = MAR1.from_formula("a + b ~ u", data, **keys).fit()
    filtered = MAR1.from_formula("a + b ~ u", data, obs_error=1e-12, **keys).smooth(exact.params)
    assert_allclose(exact.cov_params(), filtered.cov_params_oim, atol=1e-9)


def test_wald_tests_take_parameter_names(grouped):
    grouped = grouped.model.fit(use_t=False)
    one, other = "south.B[a,b]", "north.B[a,b]"
    cov, gap = grouped.cov_params(), grouped.params[one] - grouped.params[other]
    z = gap / np.sqrt(cov.loc[one, one] + cov.loc[other, other] - 2 * cov.loc[one, other])
    assert_allclose(grouped.t_test(f"{one} = {other}").tvalue, z)
    assert_allclose(grouped.wald_test(f"{one} = {other}").pvalue, 2 * stats.norm.sf(abs(z)))
    assert_allclose(
        grouped.conf_int().loc[one].diff().iloc[1], 2 * 1.959964 * grouped.bse[one], rtol=1e-6
    )
    assert "c0" in str(grouped.t_test(f"{one} = 0"))


@pytest.mark.parametrize("error", [None, 0.3])
def test_fixed_parameters(error):
    model = MAR1(series(error=0.3), obs_error=error)
    fixed = model.fit_constrained({"B[a,b]": 0.1, "Q[a,b]": 0.0})
    ruled = MAR1(
        series(error=0.3), obs_error=error, constraints="b -> a = 0.1", process_cov="diagonal"
    ).fit()
    assert_allclose(fixed.params[ruled.params.index], ruled.params, atol=1e-4)
    assert_allclose(fixed.aic, ruled.aic)
    assert fixed.fixed_params == ["B[a,b]", "Q[a,b]"] and fixed.bse[fixed.fixed_params].isna().all()
    free = model.fit()
    with model.fix_params({"Q[b,b]": free.params["Q[b,b]"]}):
        held = model.fit()
        assert_allclose(model.score(held.params), 0, atol=1e-3)
    assert_allclose(held.params, free.params, atol=1e-4)
    with pytest.raises(ValueError, match=r"Did you mean 'B\[a,b\]'"):
        model.fit_constrained({"B[a, b]": 0})


def test_forecasts_equal_the_recursion_by_hand(results):
    data, x = monthly(), results.states.filtered.iloc[-1]
    u = (data["u"] - data["u"][:90].mean()) / data["u"][:90].std(ddof=0)
    found = results.forecast(4, exog=data.loc[90:93, ["u"]])
    for t in range(90, 94):
        angle = 2 * np.pi * t / 12
        x = results.A + results.B @ x + results.C @ [u[t], np.cos(angle), np.sin(angle)]
        assert_allclose(found.loc[MONTHS[t]], x, atol=1e-9)
    pd.testing.assert_frame_equal(results.forecast("1997-10", exog=covariates()[90:94]), found)
    assert_allclose(results.predict("1997-06", "1997-10", exog=covariates()[90:94])[1:], found)
    paths = results.simulate(4, anchor="end", exog=covariates()[90:94], repetitions=4000, rng=0)
    assert_allclose(paths["a"].mean(axis=1), found["a"], atol=0.08)
    assert_allclose(
        paths["a"].std(axis=1),
        results.get_forecast(4, exog=covariates()[90:94], bootstrap=0).se_mean["a"],
        rtol=0.05,
    )


@pytest.mark.parametrize(
    ("exog", "message"),
    [
        (None, "it needs u"),
        (pd.DataFrame({"v": [1]}), "cannot use.*takes u"),
        (covariates()[:2], "2 rows"),
        (covariates()[:1], "dated 1990-01-01"),
    ],
)
def test_future_covariates_are_checked(results, exog, message):
    with pytest.raises(ValueError, match=message):
        results.forecast(1, exog=exog)


def test_groups_and_segments_label_everything(grouped):
    assert grouped.resid.index.names == ["group", "segment", "t"]
    assert grouped.fittedvalues["a"].isna().sum() == 7  # each segment's first row
    pd.testing.assert_frame_equal(grouped.predict(), grouped.fittedvalues)
    future = pd.DataFrame({"u": [1.0, 0.0]})
    both, south = (
        grouped.forecast(2, exog=future),
        grouped.forecast(2, exog=future, group="south"),
    )
    pd.testing.assert_frame_equal(both.loc["south"], south)
    last = grouped.states.smoothed.loc["south"].iloc[-1]
    assert_allclose(
        south.loc[(2, 45)],
        grouped.A["south"] + grouped.B.loc["south"] @ last + grouped.C.loc["south", "u"],
    )
    assert list(grouped.forecast(1, exog=future[:1], group="north", segment=0).index) == [(0, 15)]
    simulated, firsts = (grouped.simulate(grouped.nobs, rng=0), grouped.fittedvalues["a"].isna())
    assert_allclose(simulated[firsts], grouped.states.smoothed[firsts])
    assert_allclose(
        grouped.impulse_responses(20, "b").loc[("south", 20)],
        np.linalg.matrix_power(grouped.B.loc["south"], 20)[:, 1],
    )


def test_append_and_extend_agree_with_filtering_the_whole_series(results):
    data = monthly().drop(92)
    data["z"] = (data["u"] - data["u"][:90].mean()) / data["u"][:90].std(ddof=0)
    options = {"time": "date", "obs_error": 0.3, "missing_exog": "interpolate"}
    whole = MAR1.from_formula("a + b ~ z + harmonic(date, 'year')", data, **options).smooth(
        results.params.to_numpy()
    )
    first = MAR1.from_formula(FORMULA, data[:90], **options).smooth(results.params)
    longer, rest = first.append(data[90:]), first.extend(data[90:95]).extend(data[95:])
    assert_allclose(longer.llf, whole.llf)
    assert_allclose(first.llf + first.extend(data[90:]).llf, whole.llf)
    pd.testing.assert_frame_equal(longer.states.smoothed, whole.states.smoothed)
    pd.testing.assert_frame_equal(rest.fittedvalues, whole.fittedvalues[96:], check_freq=False)
    assert rest.nobs == rest.filtered_state.shape[1] == len(rest.predict()) == 4
    assert first.append(data[90:], refit=True).llf > whole.llf
    with pytest.raises(ValueError, match="not later"):
        first.append(data[85:])
    with pytest.raises(ValueError, match="refit=True"):
        longer.bootstrap()


def test_new_rows_of_arrays_and_of_groups(grouped):
    x = series().to_numpy()
    start = MAR1(x[:80]).fit()
    assert_allclose(start.append(x[80:]).llf, MAR1(x).loglike(start.params))
    assert_allclose(start.apply(x[80:]).llf, MAR1(x[80:]).loglike(start.params))
    data = sites(effect=[1, 0])
    early = grouped.apply(data[data["t"] < 40])
    assert_allclose(early.append(data[data["t"] >= 40]).llf, grouped.llf)
    assert_allclose(early.llf + early.extend(data[data["t"] >= 40]).llf, grouped.llf)
    with pytest.raises(ValueError, match="parameters that the fit does not have"):
        grouped.append(data[:10].assign(site="east"))


def test_news_separates_revisions_from_new_values(results):
    revised = monthly()[:91]
    revised.loc[89, "a"] += 1
    news = results.news(revised, exog=covariates()[91:92])
    only = results.news(
        revised[:90], MONTHS[91], exog=covariates()[90:92], comparison_type="updated"
    )
    assert_allclose(news.revision_impacts, only.total_impacts)
    assert_allclose(
        news.post_impacted_forecasts, results.apply(revised).forecast(exog=covariates()[91:92])
    )
    assert "impact of news" in str(news)


def test_a_formula_fit_loads_in_a_new_process_and_forecasts(results, tmp_path):
    results.save(tmp_path / "fit.pickle")
    code = (
        "import sys, marstab; fit = marstab.MAR1Results.load(sys.argv[1]);"
        "print(*fit.forecast(1, exog={'u': [0.5]}).iloc[0])"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path / "fit.pickle"], text=True
    )
    assert_allclose(np.array(printed.split(), float), results.forecast(1, exog=[0.5]).iloc[0])


def elaborate():
    lakes = marstab.datasets.simulated_lakes().astype({"lake": "category"})
    lakes["date"] = lakes["date"].dt.tz_localize("America/Chicago")
    species = ["large", "small", "daphnia", "non_daphnia"]
    B = pd.DataFrame(np.where(np.eye(4), None, 0), species, species)
    latent = {"fish": LatentCovariate((1, 0, 0), 0.01)}
    model = lakes_model(
        lakes, constraints=BIOLOGY, B=B, obs_error=0.05 * np.eye(4), latent=latent, varying="A"
    )
    return model.fit_constrained({"B[large,large]": 0.5}, starts=1)


def test_everything_survives_a_pickle(grouped):
    periods = series().set_axis(pd.period_range("1990", periods=100, freq="Q"))
    for fit in (elaborate(), grouped, MAR1(periods[:90]).fit_cls().extend(periods[90:])):
        twin = pickle.loads(pickle.dumps(fit))
        assert str(twin.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(twin.resid, fit.resid)
    assert b"pandas" not in pickle.dumps(grouped) and b"marstab." not in pickle.dumps(grouped)
    assert pickle.loads(pickle.dumps(grouped.model)).loglike(grouped.params) == grouped.llf


def test_format_1_still_opens():
    """The stored file is a fit to simulated lakes, as format 1 wrote it. Never remake it."""
    stored, fresh = (
        MAR1Results.load(Path(__file__).parents[1] / "released/format_1.pickle"),
        elaborate(),
    )
    assert_allclose(stored.llf, fresh.llf, atol=1e-5)
    pd.testing.assert_series_equal(stored.params, fresh.params, atol=1e-3, rtol=0)
    assert stored.fixed_params == ["B[large,large]"] and stored.converged


def test_what_cannot_be_stored_or_read_is_refused(results, tmp_path):
    with pytest.raises(ValueError, match="Upgrade marstab"):
        pickle.loads(pickle.dumps(results).replace(b'"format": %d' % FORMAT, b'"format":99'))

    def half(x):
        return x / 2

    with pytest.raises(ValueError, match="cannot be saved"):
        MAR1.from_formula("a ~ half(u)", monthly()).fit().save(tmp_path / "fit")
    assert not (tmp_path / "fit").exists()


def test_partial_dates_and_a_negative_dynamic_are_read_as_in_statsmodels():
    data = series().set_axis(MONTHS)
    fit = MAR1(data, trend="n", process_cov="diagonal", initialization="stationary").fit(starts=1)
    same = VARMAX(data, trend="n", error_cov_type="diagonal").smooth(fit.params.to_numpy())
    for arguments in (("1991", "1992"), ("1991-03", "1991-09"), (10, 20, -3), (10, 20, MONTHS[7])):
        assert_allclose(fit.predict(*arguments), same.predict(*arguments))
    assert fit.forecast("1999").index[-1] == pd.Timestamp("1999-12-01")
    assert_allclose([fit.mse, fit.mae], [same.mse, same.mae])
    for method in ("oim", "opg"):
        expected = same.model.hessian(1.05 * same.params.to_numpy(), method=method)
        assert_allclose(fit.model.hessian(1.05 * fit.params, method=method), expected, atol=1e-6)


def test_the_models_filter_is_loaded_by_a_fit_and_takes_statsmodels_settings():
    model = MAR1(series(error=0.3), obs_error=0.3)
    fit = model.fit(starts=1)
    assert_allclose(model.ssm.loglike(), fit.llf)
    model.ssm.filter_univariate = True
    assert_allclose(model.loglike(fit.params), fit.llf)
    exact = MAR1(series()[["a"]])
    exact.ssm.filter_univariate = True
    assert exact.loglike([0, 0.5, 0]) == -np.inf and np.isfinite(exact.loglike([0, 0.5, 1]))


def test_new_rows_keep_the_kind_of_errors():
    first, later = MAR1(series()[:80]).fit(cov_type="robust"), series()[80:]
    made = first.append(later), first.append(later, refit=True), first.apply(later)
    assert {fit.cov_type for fit in made} == {"robust"}

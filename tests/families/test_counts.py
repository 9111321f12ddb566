"""What follows a fit to counts or censored values. All data are simulated."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import B2, may_warn, measured, series, sites, warns

import marstab
from marstab import MAR1
from marstab.cli import main
from marstab.statespace.simulator import Simulator

KINDS = ["poisson", "negbin", "binomial", "censored"]


def fit(kind, rows=200, seed=0, **options):
    level = 2 if kind == "negbin" else 0  # small counts hardly show an alpha
    formula, table, keywords = measured(0.6 * series(rows=rows, seed=seed) + level, kind, seed)
    keywords = {"process_cov": "diagonal"} | keywords | options
    return MAR1.from_formula(formula, table, **keywords).fit(starts=1)


@pytest.fixture(scope="module")
def results():
    return fit("poisson", 120)


@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_comes_back_and_the_residuals_are_white_and_normal(kind):
    results = fit(kind, 1500)
    errors = (results.params - pd.Series(B2.ravel(), results.params.index[2:6])) / results.bse
    assert errors.abs().max() < 3 and results.bse.filter(like="B[").max() < 0.06
    checks = results.diagnostics()
    for name in "ab":
        assert stats.kstest(checks.residuals[name].dropna(), "norm").pvalue > 0.01
    assert checks.findings == []
    assert not checks.residuals.equals(results.diagnostics(rng=1).residuals)


def test_logging_small_counts_overstates_stability_and_the_family_does_not():
    rng, found = np.random.default_rng(0), []
    for seed in range(8):
        table = pd.DataFrame(rng.poisson(np.exp(0.5 * series(B2, 300, seed))), columns=["a", "b"])
        with warns(r"a \(median 1\), b \(median 1\) look like small counts.*overstated.*family="):
            logged = MAR1.from_formula("log(a) + log(b)", table, zeros="half_min").fit()
        counted = MAR1(table, family="poisson", process_cov="diagonal").fit(starts=1)
        found.append([x.stability()["max_eigenvalue"] for x in (logged, counted)])
    bias = np.mean(found, axis=0) - np.abs(np.linalg.eigvals(B2)).max()
    assert bias[0] < -0.2 and abs(bias[1]) < 0.05


def test_units_of_effort_and_the_order_of_species_change_no_measure():
    _, table, _ = measured(0.6 * series(rows=200) + 2, "negbin")
    one = MAR1(table, family="negbin", exposure="effort").fit(starts=1)
    other = MAR1(table[["b", "a"]], family="negbin", exposure=1000 * table["effort"]).fit(starts=1)
    assert_allclose(other.stability(), one.stability(), rtol=0.01)
    assert_allclose(other.states.smoothed["a"] + np.log(1000), one.states.smoothed["a"], atol=0.01)


def test_a_normal_species_loses_the_log_of_its_exposure():
    table = np.exp(series()).assign(effort=np.linspace(1, 5, 100))
    by_hand = MAR1.from_formula("log(a / effort) + log(b)", table).fit()
    results = MAR1.from_formula("log(a) + log(b)", table, exposure={"a": "effort"}).fit()
    assert_allclose(results.params, by_hand.params)


def test_families_go_by_species_or_guild_and_obs_error_reaches_only_the_logs():
    x = 0.6 * series(np.eye(3) / 2)
    table = measured(x[["a", "b"]], "poisson")[1].assign(c=x["c"])
    options = {
        "guilds": {"mice": ["a", "b"]},
        "family": {"mice": "negbin"},
        "obs_error": "diagonal",
    }
    model = MAR1(table, exposure={"mice": "effort"}, **options)
    assert model.param_names[-3:] == ["R[c]", "alpha[a]", "alpha[b]"]


def test_no_effort_means_no_sample():
    _, table, options = measured(0.6 * series(), "poisson")
    idle, blank = table.copy(), table.copy()
    idle.loc[7], blank.loc[7] = 0, np.nan
    one, other = (MAR1(x, **options).fit(starts=1) for x in (idle, blank))
    assert one.llf == other.llf and "a: 1 zero with no effort left out" in str(one.summary())


@pytest.mark.parametrize("kind", KINDS[:3])
def test_forecasts_are_of_counts_and_agree_with_simulated_paths(kind):
    results, future = fit(kind, process_cov="unstructured"), {"effort": [4, 20]}
    forecast = results.get_forecast(2, exog=future, bootstrap=0)
    paths = results.simulate(2, anchor="end", exog=future, repetitions=100_000, rng=0)
    last = np.array([paths[name].iloc[-1] for name in "ab"])
    assert (last % 1 == 0).all()
    assert_allclose(forecast.predicted_mean.iloc[-1], last.mean(axis=1), rtol=0.02)
    assert_allclose(forecast.var_pred_mean[-1], np.cov(last), rtol=0.12, atol=0.01 * last.var())
    quantiles = np.quantile(last, [0.05, 0.95], axis=1).ravel()
    assert_allclose(forecast.conf_int(0.1).iloc[-1], quantiles, rtol=0.03, atol=1)
    signal = results.get_forecast(2, signal_only=True, exog=future, bootstrap=0)
    assert (signal.se_mean < forecast.se_mean).all().all()
    with pytest.raises(ValueError, match="needs its exposure. Pass exog.*columns effort"):
        results.forecast(2)


def test_a_simulated_censored_value_is_the_log_of_zero():
    paths = fit("censored").simulate(200, rng=0).to_numpy()
    assert 0.05 < np.isneginf(paths).mean() < 0.3 and np.isfinite(paths).mean() > 0.7


def test_bands_with_uncertain_parameters_are_wider(results):
    known = results.get_forecast(3, exog={"effort": [50] * 3}, bootstrap=0)
    wider = results.get_forecast(3, exog={"effort": [50] * 3}, bootstrap=30, rng=0)
    assert (wider.se_mean.sum() > known.se_mean.sum()).all()
    assert (
        wider.conf_int().filter(like="upper").sum().sum()
        > known.conf_int().filter(like="upper").sum().sum()
    )


def test_a_prediction_uses_no_later_row(results):
    table = measured(0.6 * series(rows=120), "poisson")[1]
    start = {
        "initialization": (0, 1),
        "family": "poisson",
        "exposure": "effort",
        "process_cov": "diagonal",
    }
    whole, part = (MAR1(x, **start).smooth(results.params) for x in (table, table[:60]))
    assert_allclose(whole.fittedvalues[:60], part.fittedvalues, rtol=1e-6)
    assert_allclose(
        whole.fittedvalues[60:61], part.forecast(1, exog=table[["effort"]][60:61]), rtol=1e-6
    )


def test_overdispersion_and_excess_zeros_are_found():
    formula, table, options = measured(0.6 * series(rows=300) + 2, "negbin")
    options |= {"family": "poisson", "process_cov": "diagonal"}
    checks = MAR1.from_formula(formula, table, **options).fit(starts=1).diagnostics()
    assert checks.overdispersion["flagged"].all() and 'family="negbin"' in " ".join(checks.findings)
    table = measured(0.6 * series(rows=300) + 3, "poisson")[1]
    table.loc[::8, "a"] = 0
    checks = (
        MAR1(table, **options | {"family": {"a": "negbin", "b": "poisson"}})
        .fit(starts=1)
        .diagnostics()
    )
    assert checks.excess_zeros["flagged"].tolist() == [True, False]
    assert checks.excess_zeros.loc["a", "observed"] == (table["a"] == 0).sum() - 1


def test_profiles_tests_and_selection(results):
    name, error = "B[a,b]", results.bse["B[a,b]"]
    assert_allclose(results.profile(name).conf_int(), results.conf_int().loc[name], atol=error / 2)
    small = fit("poisson", 120, constraints="b -> a = 0")
    test = results.compare_lr_test(small, n=39, rng=0)
    assert_allclose(test.statistic, (results.params[name] / error) ** 2, rtol=0.3)
    assert abs(test.pvalue - stats.chi2.sf(test.statistic, 1)) < 0.25
    selection = results.model.select("bic")
    assert_allclose(selection.best.fit().bic, selection.criterion, atol=1e-3)
    assert selection.criterion < small.bic + 1e-3
    assert selection.bootstrap(4, rng=0).n_failed == 0
    assert results.test_reactivity(19, rng=0).pvalue > 0.3
    assert results.recovery(20, 240, rng=0).loc[name, "sd"] < error
    assert results.model.rolling(100, stride=20)["converged"].all()


def test_the_poisson_is_nested_in_the_negative_binomial():
    full, small = fit("negbin", 800), fit("negbin", 800, family="poisson")
    with warns("lies on a bound"):
        assert full.compare_lr_test(small).pvalue < 0.01
    with pytest.raises(ValueError, match="same data.*families"):
        small.compare_lr_test(fit("negbin", 800, family="binomial", exposure=10**5, B="diagonal"))


def test_a_calibrated_contrast_finds_the_slower_site():
    x = [series(np.array([[b]]), 150, seed) * 0.5 for seed, b in enumerate((0.2, 0.9))]
    formula, table, options = measured(pd.concat(x, ignore_index=True) + 1, "poisson")
    results = MAR1.from_formula(
        formula, table, groups=np.repeat(["fast", "slow"], 150), **options
    ).fit()
    lower, upper = (
        results.bootstrap(60, rng=0).contrast("slow", "fast").loc["max_eigenvalue"].iloc[1:3]
    )
    assert 0.2 < lower < 0.7 < upper


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda fit: fit.model.fit_cls(), "fit_cls cannot be combined with counts"),
        (lambda fit: fit.bootstrap(5, kind="residual"), "samples are the state itself"),
        (lambda fit: fit.model.fit(cov_type="oim"), "cov_type other than approx"),
        (lambda fit: fit.cov_params_opg, "no normal forecast errors"),
        (lambda fit: fit.model.score_obs(fit.params), "no normal forecast errors"),
        (lambda fit: fit.model.loglike(fit.params, complex_step=True), "no normal forecast errors"),
        (lambda fit: fit.standardized_forecasts_error, "residuals of diagnostics"),
        (lambda fit: fit.news(fit, comparison_type="updated"), "no sum over"),
        (lambda fit: fit.obs_error_sensitivity(), "these are all counts"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(results, job, message):
    with pytest.raises(ValueError, match=message):
        job(results)


COUNTS = measured(0.6 * series(rows=40), "poisson")[1].assign(year=range(1980, 2020), trials=99)
CENSORED = {"zeros": "censored", "family": "normal"}


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("a + b", {"a": -1}, {}, r"a is negative in 1 row \(first -1 at year 1983\).*NaN"),
        ("a + b", {"b": 2.5}, {}, r"b is not a whole number.*2.5 at year 1983.*exposure="),
        ("a + b", {"a": 1e13}, {}, "a is over 1e12.*Take its log"),
        (
            "a",
            {"a": 100},
            {"family": "binomial", "exposure": "trials"},
            "more successes.*100 at year 1983",
        ),
        (
            "a",
            {"trials": 98.5},
            {"family": "binomial", "exposure": "trials"},
            "trials of a is not whole",
        ),
        ("a", {}, {"family": "binomial", "exposure": None}, "has no number of trials"),
        ("a", {"a": 2, "effort": 0}, {}, "a has a value but effort is zero.*1983.*Give that"),
        ("a", {"a": 0, "effort": np.nan}, {}, "a has a value but effort is zero or missing"),
        ("a", {"effort": -2}, {}, "effort is negative.*-2 at year 1983"),
        ("a + I(0 * b)", {}, {}, "b was never seen.*Leave it out"),
        (
            "log(a + 1) + b",
            {},
            {},
            r"log\(a \+ 1\) is a log, but its family is Poisson.*raw values",
        ),
        ("a", {}, {"family": "poison"}, "Did you mean 'poisson'"),
        ("a + b", {}, {"family": {"c": "poisson"}}, "Unknown species 'c' in family"),
        (
            "a",
            {"year": 1984},
            {"duplicates": "mean"},
            "counts cannot be averaged",
        ),
        ("a", {}, {"obs_error": 0.1}, "these are all counts"),
        ("a", {}, {"obs_cv": 0.1}, "obs_cv is for a species on the log scale, and a is not"),
        ("a", {}, {"detection_limit": 1}, 'detection_limit is for a log with zeros="censored"'),
        (
            "log(a)",
            {"a": 0.2},
            CENSORED | {"detection_limit": 0.5},
            "below its limit.*0.2 at year 1983",
        ),
        (
            "log(a)",
            {"a": 0, "trials": np.nan},
            CENSORED | {"detection_limit": "trials"},
            "Give that sample's limit",
        ),
        ("log10(a)", {"a": 0}, CENSORED, r"only for a species written as log\(name\)"),
        ("log10(a + 9)", {}, {"family": "normal"}, "exposure and obs_cv act on natural logs"),
        (
            "a + b",
            {},
            {
                "family": {"a": "binomial", "b": "poisson"},
                "exposure": 99,
                "states": {"x": ["a", "b"]},
            },
            "cannot see one state",
        ),
    ],
)
def test_bad_input_names_the_column_the_row_and_the_remedy(formula, change, options, message):
    data = COUNTS.astype(float).astype({"year": int})
    for name, value in change.items():
        data.loc[3, name] = value
    with pytest.raises(ValueError, match=message):
        MAR1.from_formula(
            formula, data, time="year", **{"family": "poisson", "exposure": "effort"} | options
        )


@may_warn("long run of zeros")
def test_a_species_that_one_group_never_had_is_refused():
    data = measured(sites()[["a", "b"]] * 0.6, "poisson")[1].join(sites()[["site", "t"]])
    data.loc[data["site"] == "south", "b"] = 0
    with pytest.raises(ValueError, match="b in group south was never seen"):
        MAR1(data, family="poisson", exposure="effort", time="t", groups="site").fit()


AMOUNTS = np.exp(series()).mask(lambda x: x < 0.4, 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MAR1.from_formula("log(a + 1)", COUNTS), "a .median .*small counts.*family="),
        (lambda: MAR1.from_formula("np.log1p(a / effort)", COUNTS), "small counts"),
        (lambda: MAR1(np.log1p(COUNTS["a"])), "small counts"),
        (lambda: MAR1(np.log10(COUNTS["a"] + 0.5)), "small counts"),
        (lambda: MAR1(COUNTS["a"]), "whole numbers, yet are taken to be logs"),
        (lambda: MAR1.from_formula("log(1 + a)", AMOUNTS), "adds a constant.*overstated.*censored"),
        (lambda: MAR1.from_formula("log(a)", AMOUNTS, zeros=0.01), "Many values of a.*censored"),
        (lambda: MAR1.from_formula("log(a)", AMOUNTS, zeros="missing"), "Many values of a"),
        (lambda: MAR1(np.log(AMOUNTS["a"].clip(0.2))), "Many values of a"),
    ],
)
def test_users_are_steered_to_a_family(build, message):
    with warns(message):
        build()


def test_large_counts_and_a_few_zeros_draw_no_warning():
    counts = np.random.default_rng(0).poisson(200 * np.exp(0.5 * series()))
    counts[5] = 0
    with warns():
        MAR1.from_formula(
            "log(a) + log(b)", pd.DataFrame(counts, columns=["a", "b"]), zeros="missing"
        )


def lab_file():
    """Values under a limit, which falls halfway, as a laboratory writes them."""
    values, limit = np.exp(series(rows=80)).round(3), np.repeat([0.5, 0.25], 40)
    text = values.astype(str).where(
        values.ge(limit, axis=0), pd.Series(limit).map("<{}".format), axis=0
    )
    numbers = values.where(values.ge(limit, axis=0), 0).assign(limit=limit)
    return text.assign(week=range(80)).to_csv(index=False), numbers


def test_limits_go_from_a_file_to_the_model_and_the_command(tmp_path, capsys):
    text, numbers = lab_file()
    expected = MAR1.from_formula(
        "log(a) + log(b)", numbers, zeros="censored", detection_limit="limit"
    ).fit()
    table = marstab.read_table(io.StringIO(text), censored="column")
    assert list(table) == ["a", "a_limit", "b", "b_limit", "week"]
    results = MAR1.from_formula("log(a) + log(b)", table, zeros="censored").fit()
    assert_allclose(results.llf, expected.llf, atol=1e-5)
    assert "zeros taken as below a_limit" in str(pickle.loads(pickle.dumps(results)).summary())
    (tmp_path / "lab.csv").write_text(text)
    assert main([str(tmp_path / "lab.csv"), "--censored", "column"]) == 0
    assert f"{expected.llf:.2f}" in capsys.readouterr().out


def test_the_default_limit_is_the_smallest_positive_value_and_later_rows_keep_it():
    limits = {name: AMOUNTS[name][:80][AMOUNTS[name] > 0].min() for name in "ab"}
    results = MAR1.from_formula("log(a) + log(b)", AMOUNTS[:80], zeros="censored").fit(starts=1)
    stated = results.model.clone(AMOUNTS[:80], detection_limit=limits)
    assert_allclose(stated.loglike(results.params), results.llf)
    longer = results.append(pd.DataFrame({"a": [0.001], "b": [0.0]}))
    assert_allclose(longer.fittedvalues[:80], results.fittedvalues)


def test_the_command_sums_hauls_and_their_effort_and_writes_a_report(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    x = 0.6 * series(rows=60)
    hauls = pd.concat(
        [measured(x, "poisson", k)[1].assign(year=range(60), haul=k) for k in (0, 1)]
    )[:-20]
    expected = MAR1(
        hauls.groupby("year")[["a", "b", "effort"]].sum(), family="poisson", exposure="effort"
    ).fit()
    hauls.melt(["year", "haul", "effort"], var_name="taxon", value_name="n").to_csv(
        tmp_path / "long.csv", index=False
    )
    hauls.drop(columns="haul").to_csv(tmp_path / "wide.csv", index=False)
    flags = [
        "--family",
        "poisson",
        "--exposure",
        "Effort",
        "--duplicates",
        "sum",
        "--time",
        "year",
    ]
    long = [
        "--names",
        "taxon",
        "--values",
        "n",
        "--samples",
        "haul",
        "--report",
        str(tmp_path / "r.html"),
    ]
    for name, more in (("wide.csv", []), ("long.csv", long)):
        assert main([str(tmp_path / name), *flags, *more]) == 0
        assert f"Log-likelihood  {expected.llf:.2f}" in capsys.readouterr().out
    assert "Overdispersion" in (tmp_path / "r.html").read_text("utf-8")


def test_replicates_go_on_from_each_segments_first_count():
    # Half of the segments begin at 0 and half at 60, about the same long-run mean.
    data = pd.DataFrame({"a": np.tile([0, 3, 5, 6, 60, 30, 14, 8], 5), "part": np.arange(40) // 4})
    spec = MAR1(data, segments="part", family="poisson")._definition.spec
    A, B, Q = 0.3, 0.8, 0.01
    second = Simulator(spec)(np.array([A, B, Q]), 4000, np.random.default_rng(0))[[1, 5], :, 0]
    grid, logs = np.linspace(-6, 8, 2001), np.log(data["a"] + 0.5)
    for first, found in zip((0, 60), second, strict=True):
        weights = stats.norm.pdf(grid, logs.mean(), logs.std(ddof=0)) * stats.poisson.pmf(
            first, np.exp(grid)
        )
        assert_allclose(
            found.mean(), np.average(np.exp(A + B * grid + Q / 2), weights=weights), rtol=0.06
        )


def test_censored_samples_of_one_step_can_be_averaged():
    data = np.exp(series(rows=60)).assign(t=range(60))
    data["a"] = data["a"].where(data["a"] > 0.5, 0)
    keywords = {"time": "t", "zeros": "censored", "detection_limit": {"a": 0.5}}
    whole = MAR1.from_formula("log(a) + log(b)", data, **keywords)
    # The species were counted on different days, and b twice.
    parts = [data.drop(columns="b"), *(data[["t"]].assign(b=data["b"] * x) for x in (2, 0.5))]
    apart = MAR1.from_formula("log(a) + log(b)", pd.concat(parts), duplicates="mean", **keywords)
    assert_allclose(apart.loglike(whole.start_params), whole.loglike(whole.start_params))

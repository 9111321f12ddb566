import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.stattools import acf, ccf, pacf_ols
from support import B2, B3, may_warn, series, sites

import marstab
from marstab import MAR1

TESTS = ["serial_correlation", "second_lag", "curvature", "normality"]


def broken(fault):
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(300, 2)), rng.normal(size=300)
    x[:, 0] = rng.standard_t(2.5, 300) if fault == "heavy" else x[:, 0]
    x[:, 0] += 0.5 * u**2 * (fault == "quadratic") + 7 * (np.arange(300) == 100) * (
        fault == "outlier"
    )
    for t in range(2, 300):
        x[t] += 0.4 * x[t - 1] + [0.4 * x[t - 2, 0] * (fault == "lag"), 0]
    dates = pd.date_range("2000-01-01", periods=300)
    return (
        MAR1(pd.DataFrame(x, dates, ["a", "b"]), pd.Series(u, dates, name="u")).fit().diagnostics()
    )


@pytest.mark.parametrize(
    ("fault", "table", "flagged", "words"),
    [
        ("lag", "second_lag", ["a"], "two steps back"),
        ("lag", "serial_correlation", ["a"], "autocorrelated for a"),
        ("quadratic", "curvature", [("a", "u")], "curved for u -> a"),
        ("heavy", "normality", ["a"], "not normal for a"),
    ],
)
def test_each_check_fires_on_data_made_to_break_it(fault, table, flagged, words):
    found = broken(fault)
    assert list(getattr(found, table).query("flagged").index) == flagged
    assert words in " ".join(found.findings)


def test_an_outlier_is_named_by_date():
    found = broken("outlier")
    assert list(found.outliers.index) == [pd.Timestamp("2000-04-10")]
    assert "outliers: a (2000-04-10)" in " ".join(found.findings)
    assert "No check found anything wrong" in str(broken(None))


@pytest.mark.thorough
def test_checks_hold_their_rate_on_clean_data_with_gaps_segments_and_error():
    error, alarms = 0.3, []
    for seed in range(150):
        data = series(rows=120, seed=seed, error=error).mask(
            np.random.default_rng(seed).random((120, 2)) < 0.1
        )
        found = (
            MAR1(data, segments=np.arange(120) // 20, obs_error=error).fit(starts=1).diagnostics()
        )
        alarms.append(
            [*(getattr(found, name)["flagged"].any() for name in TESTS), len(found.outliers) > 0]
        )
    rates = np.mean(alarms, axis=0)
    assert rates.max() <= 0.095 and rates.mean() >= 0.025


def test_correlations_are_the_usual_ones_when_nothing_is_missing():
    results = MAR1(series()).fit()
    found, z = results.diagnostics(), results.resid.dropna()
    assert_allclose(found.acf["a"], acf(z["a"], nlags=5)[1:])
    assert_allclose(found.pacf["b"], pacf_ols(z["b"], 5)[1:])
    assert_allclose(
        found.ccf.xs("a", level="affected")["b"], ccf(z["a"], z["b"], adjusted=False)[:6]
    )


def test_no_pair_spans_a_gap_or_a_segment():
    data = series(rows=20)
    data.loc[4, "a"] = np.nan
    pairs = MAR1(data, segments=np.arange(20) // 10).fit().diagnostics(3).pairs
    # Residuals run 1-3, 5-9 and 11-19 for a; 1-9 and 11-19 for b.
    assert pairs.to_numpy().tolist() == [[14, 16], [11, 14], [8, 12]]


def test_the_projection_is_an_autoregression_at_the_dominant_eigenvalue():
    results = MAR1(series([[0.85, -0.1], [-0.1, 0.5]], 2000)).fit()
    path = results.diagnostics().projection.to_numpy()
    steps = path[1:] - results.stability()["max_eigenvalue"] * path[:-1]
    assert_allclose(np.mean(steps**2), 1)
    assert abs(np.corrcoef(steps, path[:-1])[0, 1]) < 0.03


def test_observation_error_sensitivity_refits_at_each_ratio():
    data = series(rows=300, error=0.5)
    table = MAR1(data, obs_error="scalar").fit(starts=1).obs_error_sensitivity([0, 0.5, 1])
    assert_allclose(table.loc[0, "llf"], MAR1(data).fit().llf)
    expected = MAR1(data, obs_ratio=0.5).fit()
    assert_allclose(table.loc[0.5, "max_eigenvalue"], expected.stability()["max_eigenvalue"])
    assert_allclose(np.diag(expected.R), 0.5 * np.diag(expected.Q))
    assert table["det_per_species"].is_monotonic_increasing


@pytest.mark.parametrize("error", [None, 0.2])
def test_recovery_improves_with_a_longer_study(error):
    model = MAR1.from_formula(
        "a + b + c ~ u",
        sites(B3, effect=[1, 0, 0]),
        time="t",
        groups="site",
        segments="part",
        varying="A",
        obs_error=error,
    )
    results, n = model.fit(starts=1), 60 if error else 1000
    short, long = results.recovery(n, rng=0), results.recovery(n, nobs=420, rng=0)
    names = [name for name in model.param_names if name[0] == "B"]
    assert_allclose((short["sd"] / results.bse)[names].mean(), 1, atol=0.1)
    assert_allclose((long["sd"] / short["sd"])[names].mean(), 0.5, atol=0.07)
    assert long.loc["B[a,b]", "sign_found"] == 1 and short.loc[names, "detected"].min() < 0.5
    assert (
        long.loc["north.max_eigenvalue", "true"] == results.stability()["north", "max_eigenvalue"]
    )


def test_each_rolling_window_is_a_fit_to_its_rows():
    data = series().set_axis(pd.date_range("2000-01-01", periods=100))
    table = MAR1(data).rolling(40, stride=30, bootstrap=99, rng=0)
    assert list(table.index) == list(data.index[[39, 69, 99]])
    last = MAR1(data[60:]).fit()
    assert_allclose(
        table.iloc[-1][["B[a,b]", "return_time"]].astype(float),
        [last.params["B[a,b]"], last.stability()["return_time"]],
    )
    assert (table["B[a,b]_lower"] < table["B[a,b]_upper"]).all()


@may_warn("seems to step")  # as one series in twenty does, by chance
def test_rolling_by_group_and_over_parallel_segments():
    data = sites(B2)
    by_site = MAR1.from_formula("a + b", data, time="t", groups="site").rolling(40, stride=5)
    assert_allclose(
        by_site.loc[("south", 44), "B[a,a]"], MAR1(data[["a", "b"]][-40:]).fit().B.iloc[0, 0]
    )
    cages = MAR1.from_formula("a + b", data, time="t", segments="site")
    assert_allclose(
        cages.rolling(20).loc[19, "B[a,a]"], cages.clone(data[data["t"] < 20]).fit().B.iloc[0, 0]
    )
    with pytest.warns(marstab.MarstabWarning, match="cannot be fitted"):
        table = MAR1.from_formula("a + b ~ press(t, 30)", data[:60], time="t").rolling(25, stride=5)
    assert table["B[a,a]"].isna().tolist() == [True] * 2 + [False] * 4 + [True] * 2


def test_replicates_rule_out_only_the_ratio_of_zero():
    twice = pd.concat([series(error=0.2), series()])
    model = MAR1(twice, time=twice.index, duplicates="replicates", obs_error="diagonal")
    with pytest.warns(marstab.MarstabWarning, match="rule out a ratio of 0"):
        table = model.fit(starts=1).obs_error_sensitivity([0, 0.5])
    assert table["llf"].isna().tolist() == [True, False]


def test_a_coefficient_fixed_in_one_group_has_its_value_there():
    rules = [
        "a -> b = 0.3 @ south",
        "a -> a = 0.1 @ south",
        "b -> a, b = 0 @ south",
        "b -> b = 0 @ south",
    ]
    model = MAR1.from_formula("a + b", sites(), groups="site", constraints=rules)
    assert model.rolling(45).loc["south", "B[b,a]"].tolist() == [0.3]
    with pytest.warns(marstab.MarstabWarning, match="reactive in south"):
        pvalue = model.fit().test_reactivity(50, rng=0).pvalue
    assert pvalue["north"] > 0.5 and np.isnan(pvalue["south"])


def test_mean_stands_for_the_covariates_means_which_are_the_default():
    data = sites(effect=[0.5, 0]).assign(u=lambda d: d["u"] + 60)
    results = MAR1.from_formula("a + b ~ u", data, groups="site").fit()
    south, held = results.community("south"), {"u": data.query("site == 'south'")["u"].mean()}
    expected = np.linalg.solve(np.eye(2) - south.B, south.A + south.C["u"] * held["u"])
    assert_allclose(results.stationary_mean("mean")["south"], expected)
    assert_allclose(results.transition([0, 0], 200, "mean").mean.loc[("south", 200)], expected)
    assert_allclose(*(south.simulate(3, covariates=x, rng=0) for x in ("mean", held)))
    draws = results.bootstrap(20, rng=0).draws(lambda x: x.stationary_mean("mean"))
    assert_allclose(draws["south"].mean(), expected, atol=0.5)
    assert_allclose(results.stationary_mean()["south"], expected)
    assert_allclose(*(south.simulate(3, covariates=x, rng=0) for x in (None, held)))
    assert_allclose(results.transition([0, 0], 200).mean.loc[("south", 200)], expected)
    with pytest.raises(ValueError, match="no data to take a mean of"):
        marstab.Community(B2, C=[1, 1]).stationary_mean("mean")


def test_a_shared_driver_is_flagged_when_it_is_left_out_and_not_when_it_is_in():
    flagged = []
    for seed in range(20):
        rng, driver = (
            np.random.default_rng(seed),
            0.44 * series([[0.9]], 200, [1, seed])["a"].to_numpy(),
        )
        x = rng.normal(size=(200, 3)) + np.outer(driver, [1, 1, 0])
        for t in range(1, 200):
            x[t] += 0.4 * x[t - 1]
        checks = [MAR1(x, u).fit().diagnostics() for u in (None, driver)]
        flagged.append([check.shared_driver["flagged"] for check in checks])
    without, with_it = np.mean(flagged, axis=0)
    assert without[0] >= 0.8 and max(*without[1:], *with_it) <= 0.05
    assert not any("driver" in finding for finding in checks[0].findings)

import _thread
import multiprocessing
import signal
import subprocess
import sys
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import B2, BIOLOGY, lakes_model, may_warn, series, sites, warns

import marstab
from marstab import MAR1, Community, LatentCovariate
from marstab.estimation.gls import StackedRefitter
from marstab.resampling.replicates import simulator_of


@pytest.fixture(scope="module")
def boot():
    return lakes_model(constraints=BIOLOGY).fit().bootstrap(200, rng=0)


def simulated(results, count, kind="auto", start="observed"):
    fitted = results._fitted
    return simulator_of(fitted, kind, start)(fitted.params, count, np.random.default_rng(0))


def grouped(**options):
    keys = {"time": "t", "groups": "site", "segments": "part"}
    return MAR1.from_formula("a + b ~ u", sites(effect=[1, 0], error=0.1), **keys, **options)


def test_whole_residual_rows_stay_in_their_group_and_segments_restart():
    results = grouped().fit()
    fitted = results._fitted
    drawn = simulated(results, 1)[:, 0]
    again = results.apply(sites(effect=[1, 0]).assign(a=drawn[:, 0], b=drawn[:, 1]))
    assert_allclose(drawn[fitted.panel.firsts], results.model.endog[fitted.panel.firsts])
    for site in ("north", "south"):
        new, old = (fit.resid.loc[site].dropna().to_numpy() for fit in (again, results))
        assert np.abs(new[:, None] - old).sum(axis=2).min(axis=1).max() < 1e-8


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"constraints": ["a -> b >= 0", "u -> b = 0"]},
        {"obs_error": 0.1, "latent": {"u": LatentCovariate(obs_error=0.1)}},
    ],
)
def test_a_refit_is_the_fit_of_the_simulated_series(options):
    results = grouped(**options).fit(starts=1)
    fitted = results._fitted
    drawn = simulated(results, 3)
    refits = fitted.estimator.refitter(fitted.params).params(drawn, fitted.params)
    for params, one in zip(refits, drawn.swapaxes(0, 1), strict=True):
        data = sites(effect=[1, 0]).assign(**dict(zip("abu", one.T, strict=False)))
        model = results.model.clone(data)
        assert_allclose(model.loglike(params), model.fit(starts=1).llf, atol=2e-3)


def test_the_parametric_bootstrap_repeats_the_gaps_and_matches_the_standard_errors():
    data = series(rows=400, error=0.3).mask(np.random.default_rng(1).random((400, 2)) < 0.3)
    results = MAR1(data, obs_error=0.3).fit(starts=1)
    drawn = simulated(results, 2)
    assert_array_equal(np.isnan(drawn[:, 1]), data.isna())
    boot = results.bootstrap(150, rng=0)
    assert boot.kind == "parametric" and boot.n_failed == 0
    assert_allclose(boot.draws().std(), results.bse, rtol=0.25)
    with pytest.raises(ValueError, match="parametric"):
        results.bootstrap(kind="residual")


def test_a_stationary_start_has_the_stationary_spread():
    results = MAR1(series()).fit()
    for kind in ("residual", "parametric"):
        firsts = simulated(results, 5000, kind, "stationary")[0]
        assert_allclose(np.cov(firsts.T), results.stationary_cov(), atol=0.15)


def test_the_bias_of_an_autoregression_is_kendalls():
    results = MAR1(series([[0.7]], 80)).fit()
    expected = -(1 + 3 * results.params["B[a,a]"]) / 79
    assert_allclose(results.bootstrap(5000, rng=0).bias()["B[a,a]"], expected, atol=0.006)


def test_percentile_intervals_are_percentiles_of_the_draws(boot):
    table = boot.conf_int(0.1, method="percentile")
    assert list(table) == ["estimate", "lower", "upper"] and table.attrs["method"] == "percentile"
    assert_allclose(table[["lower", "upper"]].T, boot.draws().quantile([0.05, 0.95]))


@may_warn("have values that are undefined")
def test_any_function_of_a_community_gets_draws_and_intervals(boot):
    own = boot.draws(lambda community: community.stability())
    assert_allclose(own, boot.draws("stability"))
    assert_allclose(boot.draws(Community.sensitivity), boot.draws("sensitivity"))
    table = boot.conf_int(of="long_term_change")
    assert table.index.names == ["group", "affected", "cause"]
    by_function = boot.conf_int(of=lambda x: x.long_term_change(), method="bias-corrected")
    assert_array_equal(table, by_function)


def test_joint_intervals_hold_all_draws_at_once():
    boot = MAR1(series()).fit().bootstrap(2000, rng=0)
    table, draws = boot.conf_int(0.1, method="percentile", joint=True), boot.draws()
    assert_allclose(
        ((draws >= table["lower"]) & (draws <= table["upper"])).all(axis=1).mean(), 0.9, atol=0.015
    )


def test_non_stationary_replicates_are_counted_and_rank_as_least_stable():
    boot = MAR1(series([[0.5]], 25, seed=1).cumsum()).fit().bootstrap(400, rng=0)
    with pytest.warns(marstab.StationarityWarning, match="undefined"):
        draws = boot.draws("stability")
    assert boot.n_nonstationary == (draws["max_eigenvalue"] >= 1).sum() > 0
    # The upper end is infinite just where the tail is smaller than their share.
    share = boot.n_nonstationary / 400
    for alpha, endless in ((share, True), (4 * share, False)):
        table = boot.conf_int(alpha, of="stability", method="percentile")
        assert np.isinf(table.loc["return_time", "upper"]) == endless
    assert f"{boot.n_nonstationary} are not stationary" in str(boot.summary())


def test_failed_refits_are_counted(monkeypatch):
    solve = StackedRefitter._solve

    def failing(self, moments):
        moments[::10] = 0
        return solve(self, moments)

    monkeypatch.setattr(StackedRefitter, "_solve", failing)
    with pytest.warns(marstab.ConvergenceWarning, match="10 of 100 refits failed"):
        boot = MAR1(series()).fit().bootstrap(100, rng=0)
    assert (boot.n_failed, len(boot.draws())) == (10, 90)
    with pytest.warns(marstab.ConvergenceWarning, match="refits failed"):
        assert boot.conf_int(of="stability").notna().all(axis=None)


def test_calibrated_intervals_cover_where_percentile_ones_do_not():
    B = 0.5 * np.eye(4)  # Tied eigenvalues are the hardest case. The benchmarks have the others.
    truth, covered = Community(B, 1).stability(), {"auto": [], "percentile": []}
    for seed in range(300):
        boot = MAR1(series(B, 31, [7, seed])).fit().bootstrap(199, rng=seed)
        for method, found in covered.items():
            table = boot.conf_int(of="stability", method=method)
            found.append(truth.between(table["lower"], table["upper"]))
    assert np.mean(covered["auto"], axis=0).min() >= 0.85
    assert 0.92 <= np.mean(covered["auto"]) <= 0.99
    assert np.mean(covered["percentile"], axis=0).min() < 0.8


@may_warn("B is not stationary")
@pytest.mark.thorough
def test_contrasts_rarely_separate_identical_communities():
    rows, rejected = (30, 90), []
    for seed in range(100):
        results = MAR1.from_formula("a + b", sites(rows=rows, seed=seed), groups="site").fit()
        rejected.append(
            results.bootstrap(199, rng=seed).contrast("south", "north")["pvalue"] < 0.05
        )
    assert np.mean(rejected, axis=0).max() <= 0.08


def test_contrasts_find_a_real_difference():
    data = pd.concat(
        [series(B, 200).assign(site=name) for name, B in (("slow", B2), ("fast", B2 / 3))]
    )
    results = MAR1(data, groups="site").fit()
    boot = results.bootstrap(400, rng=0)
    table, measures = boot.contrast("slow", "fast"), results.stability()
    assert_allclose(table["estimate"], measures["slow"] - measures["fast"])
    assert (table["lower"] > 0).all() and (table["pvalue"] < 0.01).all()
    assert boot.contrast("fast", "slow", of="params").loc[("b", "b"), "upper"] < 0
    with pytest.raises(ValueError, match="Did you mean 'slow'"):
        boot.contrast("slo", "fast")


def test_the_seed_fixes_the_draws_at_any_number_of_jobs_and_on_dask():
    distributed = pytest.importorskip("distributed")
    fits = [(grouped().fit(), 2500), (grouped(obs_error=0.1).fit(starts=1), 55)]

    def run(jobs):
        boots = [fit.bootstrap(n, rng=5, n_jobs=jobs) for fit, n in fits]
        return [np.append(boot.draws(), boot.conf_int()) for boot in boots]

    alone, two = run(1), run(2)
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**settings) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        dask = run(-1)
    for one, *others in zip(alone, two, dask, strict=True):
        assert_array_equal(others, [one, one])
    assert (
        not fits[0][0].bootstrap(50, rng=6).draws().equals(fits[0][0].bootstrap(50, rng=5).draws())
    )


@pytest.fixture
def interruptible():
    """A process that a shell starts in the background ignores SIGINT, unless it asks for it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupt_leaves_the_fit_usable_and_no_worker(interruptible):
    results = grouped(obs_error=0.1).fit(starts=1)
    before = results.bootstrap(30, rng=0, n_jobs=2).draws()
    threading.Timer(1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        results.bootstrap(200_000, n_jobs=2)
    assert not multiprocessing.active_children()
    pd.testing.assert_frame_equal(results.bootstrap(30, rng=0).draws(), before)


def test_progress_shows_when_asked_and_never_in_a_pipe():
    code = (
        "import sys, marstab; fit = marstab.MAR1(marstab.Community([[0.5]], 1).simulate(50)).fit();"
        "fit.bootstrap(300_000); print('then', file=sys.stderr); fit.bootstrap(50, progress=True)"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert shown.startswith("then") and "50/50" in shown


@pytest.mark.parametrize(
    "keywords", [{"n": 0}, {"n": 10**9}, {"n": 2.5}, {"kind": "wild"}, {"n_jobs": 0}]
)
def test_bad_settings_are_refused_at_once(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        MAR1(series()).fit().bootstrap(**keywords)


def test_residuals_are_resampled_around_a_few_missing_values():
    data = series(rows=200)
    data.loc[[0, 50, 51, 120], "b"] = np.nan
    results = MAR1(data).fit()
    drawn = simulated(results, 1, "residual")[:, 0]
    assert_array_equal(np.isnan(drawn), data.isna())
    new, old = (fit.resid[130:].to_numpy() for fit in (results.apply(drawn), results))
    whole = results.resid.drop([0, 1, 50, 51, 52, 120, 121]).to_numpy()
    assert np.abs(new[:, None] - (whole - whole.mean(axis=0))).sum(axis=2).min(axis=1).max() < 1e-8
    assert not np.allclose(new, old)
    for fit in (results, MAR1(data).fit_cls()):
        boot = fit.bootstrap(200, kind="residual", rng=0)
        assert boot.kind == "residual"
        assert_allclose(boot.draws().std(), fit.bse, rtol=0.3)
    with pytest.raises(ValueError, match="under half"):
        MAR1(data.mask(np.random.default_rng(0).random((200, 2)) < 0.3)).fit().bootstrap(
            kind="residual"
        )


def test_every_eigenvalue_gets_an_interval():
    results = MAR1(series([[0.6, 0.05], [-0.05, 0.45]])).fit()
    boot = results.bootstrap(200, rng=0)
    table = boot.conf_int(of="eigenvalues")
    assert_allclose(table["estimate"], sorted(np.abs(np.linalg.eigvals(results.B)), reverse=True))
    assert_allclose(table.loc[1], boot.conf_int(of="stability").loc["max_eigenvalue"])
    assert (table["lower"] < table["upper"]).all()


def test_a_function_is_run_again_each_time():
    boot, steps = MAR1(series()).fit().bootstrap(50, rng=0), []

    def left(community):
        return community.amplification(steps[-1]).iloc[-1]

    for step in (1, 5):
        steps.append(step)
        expected = boot.conf_int(of=lambda community: left(community))
        assert_array_equal(boot.conf_int(of=left), expected)


def test_an_interval_that_says_nothing_comes_with_its_reason():
    boot = (
        MAR1(series(), constraints=["a -> a = 0.9", "b -> a = 0", "b -> b <= 0.85"])
        .fit()
        .bootstrap(99, rng=0)
    )
    table = boot.conf_int(of="stability")
    assert table.loc["max_eigenvalue"].nunique() == 1
    assert "max_eigenvalue" in table.attrs["notes"][0] and "no width" in boot.summary().as_html()
    with warns("variance has gone to zero", "leaves no process noise", "refits failed|variance"):
        MAR1(0.3 * series(0.5 * np.eye(3), 40), obs_error=1.0).fit(
            starts=1, boundary="allow"
        ).bootstrap(50, rng=0).conf_int()


def test_displaying_a_bootstrap_refits_nothing(monkeypatch):
    boot = MAR1(series()).fit().bootstrap(50, rng=0)
    with monkeypatch.context() as patch:
        patch.delattr(StackedRefitter, "params")
        assert "summary() gives the intervals" in boot._repr_html_() and "50" in repr(boot)
    boot.conf_int()
    assert "max_eigenvalue" in boot._repr_html_()


def test_refits_of_many_parameters_reach_the_same_peaks_from_their_own_curvature(monkeypatch):
    data = series(0.5 * np.eye(8), 120)
    results = MAR1(data.mask(np.random.default_rng(0).random(data.shape) < 0.05)).fit(starts=1)
    own = results.bootstrap(4, refit="full", rng=0).draws()
    monkeypatch.setattr("marstab.estimation.mle._MANY", np.inf)
    gaps = (own - results.bootstrap(4, refit="full", rng=0).draws()).abs() / results.bse
    assert 0 < gaps.max(axis=None) < 0.05

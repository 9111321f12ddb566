"""Every size that a user can pass has a limit."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from support import series

from marstab import MAR1

HUGE = 10**9
DATA = series().assign(t=range(100))


@pytest.mark.parametrize(
    "job",
    [
        lambda fit: fit.model.select(starts=HUGE),
        lambda fit: fit.model.select(leaders=HUGE),
        lambda fit: fit.model.select(max_models=HUGE),
        lambda fit: fit.model.select().bootstrap(starts=HUGE),
        lambda fit: fit.model.fit(starts=HUGE),
        lambda fit: fit.model.rolling(50, bootstrap=HUGE),
        lambda fit: fit.impulse_responses(HUGE),
        lambda fit: fit.fevd(HUGE),
        lambda fit: fit.pulse_response(HUGE),
        lambda fit: fit.press_response(HUGE),
        lambda fit: fit.amplification(HUGE),
        lambda fit: fit.worst_perturbation(HUGE),
        lambda fit: fit.transition([0, 0], HUGE),
        lambda fit: fit.plot_ellipse(x0=[0, 0], steps=HUGE),
        lambda fit: fit.forecast(HUGE),
        lambda fit: fit.predict(0, HUGE),
        lambda fit: fit.get_forecast(2, bootstrap=HUGE),
        lambda fit: fit.simulate(HUGE),
        lambda fit: fit.simulate(10, repetitions=HUGE),
        lambda fit: fit.community().simulate(HUGE),
        lambda fit: fit.bootstrap(HUGE),
        lambda fit: fit.bootstrap(100, n_jobs=HUGE),
        lambda fit: fit.test_reactivity(HUGE),
        lambda fit: fit.recovery(10, nobs=HUGE),
        lambda fit: fit.test_serial_correlation("ljungbox", lags=HUGE),
        lambda fit: fit.news(fit.append(DATA[["a", "b"]][:2]), periods=HUGE),
        lambda fit: MAR1.from_formula(f"a ~ harmonic(t, 12, order={HUGE})", DATA),
        lambda fit: MAR1.from_formula(f"a ~ bs(t, df={HUGE})", DATA),
        lambda fit: MAR1.from_formula(f"a ~ lag(t, {HUGE})", DATA),
    ],
)
def test_a_huge_size_is_refused(job):
    with pytest.raises(ValueError, match="limit|at most"):
        job(MAR1(DATA[["a", "b"]]).fit())


def noise(rows, species):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(rows, species))).add_prefix("s")


@pytest.mark.parametrize(
    "job",
    [
        lambda: MAR1(noise(200, 100), lags=60, shrink="ridge"),
        lambda: MAR1(noise(200, 100), lags=20, shrink="ridge").fit(),
        lambda: MAR1(noise(3000, 30), lags=10, B="diagonal", obs_error=0.1).fit(),
        lambda: MAR1(noise(2000, 200).assign(z=range(2000)), moderators="~ z", lags=2),
        lambda: MAR1(noise(6000, 300), groups=np.arange(6000) // 3, varying="A"),
        lambda: MAR1(noise(100, 500), time=np.arange(100) // 50, duplicates="replicates"),
        lambda: MAR1.from_formula("s0 ~ harmonic(s1, 7, order=500)", noise(300_000, 2)),
    ],
)
def test_sizes_that_are_too_large_only_together_are_refused(job):
    with pytest.raises(ValueError, match="the limit is (8 GB|2,000)"):
        job()


def test_the_memory_of_lags_grows_no_faster_than_their_square():
    def peak(lags):
        tracemalloc.start()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = MAR1(noise(900, 8), lags=lags).fit()
            assert np.isfinite(results.aic) and results.resid.notna().any().all()
            results.bootstrap(4, rng=0)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(60) < 4.5 * peak(30)

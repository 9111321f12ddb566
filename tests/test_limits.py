"""Every size that a user can pass has a limit."""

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

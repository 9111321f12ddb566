"""Scenarios beyond the fitted line, with their timing and their scale. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import may_warn, series, warns

import marstab
from marstab import MAR1

pytestmark = may_warn("not robust", "beyond all abundances")
WEB = np.array([[0.5, -0.3, 0.0], [0.25, 0.6, -0.2], [0.1, 0.3, 0.4]])
NAMES, LOGS = ["a", "b", "c"], "log(a) + log(b) + log(c)"


@pytest.fixture(scope="module")
def data():
    x = series(WEB, 300, effect=[0.5, 0, -0.3])
    return np.exp(x[NAMES] / 3 + [3, 4, 2]).assign(u=x["u"], year=range(1700, 2000))


def fitted(data, formula=LOGS, **options):
    return MAR1.from_formula(formula, data, time="year", **options).fit(starts=1)


def ricker(B, steps, hold, taken, duration=np.inf):
    """Abundances over their usual ones, by plain steps. `B` has the lags side by side."""
    p = len(B)
    past, slopes = np.ones(B.shape[1]), B - np.eye(*B.shape)
    past[list(hold)] = list(hold.values())
    for step in range(1, steps + 1):
        now = past[:p] * np.exp(slopes @ (past - 1))
        if step <= duration:
            now *= 1 - np.array(taken)
            now[list(hold)] = list(hold.values())
        past = np.append(now, past[:-p])
    return past[:p]


@pytest.mark.parametrize("lags", [1, 2])
@pytest.mark.parametrize("level", [0.1, 0, 3.5])
def test_the_column_ricker_is_where_plain_steps_of_that_model_lead(data, lags, level):
    fit = fitted(data, "log10(a) + log(b) + log2(c)", lags=lags)
    natural = fitted(data, lags=lags).B
    B = natural[[*NAMES, *(f"{x}[t-2]" for x in NAMES if lags == 2)]].to_numpy()
    for steps in (4, None):
        table = fit.scenario({"b": level}, {"c": 0.1}, steps=steps, check=False)
        expected = ricker(B, steps or 3000, {1: level}, [0, 0, 0.1])
        assert_allclose(table["ricker"], expected, atol=1e-8)
        assert table["estimate"].isna().all() == (level == 0)
    assert (table.loc["a", "ricker"] == 0) == (level == 3.5)


def test_in_continuous_time_it_follows_lotka_and_volterra(data):
    fit = fitted(data.drop([5, 6, 40]), step=1, continuous=True)
    M, n = fit.rates.to_numpy(), np.array([0.2, 1, 1])
    for step in range(1, 40_001):
        n[1:] *= np.exp(M @ (n - 1) / 1000)[1:]
        if step in (2000, 40_000):
            table = fit.scenario({"a": 0.2}, steps=2 if step == 2000 else None, check=False)
            assert_allclose(table["ricker"], n, rtol=5e-3)


def test_a_change_that_is_lifted_follows_plain_steps(data):
    fit = fitted(data, f"{LOGS} ~ u + lag(u, 2)")
    B, C, x = fit.B.to_numpy(), fit.C.to_numpy(), np.array([0, np.log(0.3), 0])
    for step in range(1, 9):
        x = B @ x + C @ [0.5 * (step <= 3), 0.5 * (3 <= step <= 5)]
        if step <= 3:
            x[1], x[2] = np.log(0.3), x[2] + np.log(0.8)
        asked = {"steps": step, "duration": 3, "check": False}
        table = fit.scenario({"b": 0.3}, {"c": 0.2}, {"u": 0.5}, **asked)
        assert_allclose(table["estimate"], np.exp(x))
        table = fit.scenario({"b": 0.3}, {"c": 0.2}, **asked)
        assert_allclose(table["ricker"], ricker(B, step, {1: 0.3}, [0, 0, 0.2], 3))


def test_the_interval_holds_both_readings_and_a_reader_is_shown_where_they_part(data):
    fit = fitted(data)
    boot = fit.bootstrap(200, rng=0)
    far, near = boot.scenario({"b": 0.05}), boot.scenario({"b": 0.98})
    both = far[["estimate", "ricker"]].drop("b")
    assert (far["lower"] < both.min(axis=1).reindex(NAMES, fill_value=1)).all()
    assert (far["upper"].drop("b") > both.max(axis=1)).all()
    assert_allclose(near["ricker"], near["estimate"], rtol=1e-3)
    for table, are_parted in ((far, True), (near, False)):
        assert any("column ricker holds" in note for note in table.attrs["notes"]) == are_parted
        legend = [x.get_text() for x in fit.plot_scenario(table).get_legend().get_texts()]
        assert ("if growth is linear in abundance" in legend) == are_parted
    removed = boot.scenario({"b": 0}).loc["a"]
    assert removed["lower"] < removed["ricker"] < removed["upper"]


def test_keystones_say_whether_their_ranking_holds_in_both():
    # To lose a lowers b, and to lose b raises a. In abundance the fall is the larger.
    model = MAR1(series(), process_cov="diagonal")
    given = {"B[a,a]": 0.5, "B[a,b]": -0.5, "B[b,a]": 0.45, "B[b,b]": 0.5, "Q[a,a]": 1, "Q[b,b]": 1}
    fit = model.smooth(dict.fromkeys(model.param_names, 0) | given)
    with warns("does not hold if growth is linear in abundance.*It is then a, b"):
        assert fit.keystones(0.5, log_base=np.e)["impact"].idxmax() == "b"
    assert "ranking is the same" in fit.keystones(0.99, log_base=np.e).attrs["notes"][0]


def seasonal():
    wave = 0.8 * np.cos(2 * np.pi * (np.arange(120)[:, None] - [0, 2, 5]) / 12)
    data = np.exp(series(0.5 * np.eye(3), 120) * 0.45 + wave)
    return data.assign(date=pd.date_range("2001", periods=120, freq="MS"))


@may_warn("The ranking", "never seen as low")
def test_every_what_if_is_that_of_the_amended_model():
    fit = MAR1.from_formula(LOGS, seasonal(), time="date").fit()
    amended, boot = fit.robustness().model.fit(), fit.bootstrap(100, rng=3)
    questions = [
        lambda x, check: x.scenario({"a": 0.5}, check=check),
        lambda x, check: x.keystones(check=check),
        lambda x, check: x.portfolio(check=check),
        lambda x, check: x.variance_partition(check=check),
    ]
    for ask in questions:
        pd.testing.assert_frame_equal(ask(fit, True), ask(amended, False))
        pd.testing.assert_frame_equal(ask(boot, True), ask(amended.bootstrap(100, rng=3), False))
        assert ask(fit, True).attrs["notes"][0] == "These figures allow for a season."
    risks = [x.risk({"c": 0.1}, 12, bootstrap=50, rng=0) for x in (fit, amended)]
    pd.testing.assert_frame_equal(*risks)
    checked, written = (boot.scenario({"a": 0.5}, check=x).loc["b"] for x in (True, False))
    assert checked["lower"] < 1 < checked["upper"] and written["upper"] < 1


def test_the_interval_spans_an_alternative_that_the_data_do_not_reject():
    x = series(np.diag([0.5, 0.3, 0.6]), 180) + np.arange(180)[:, None] * [4, -3, 3] / 180
    boot = MAR1.from_formula(LOGS, np.exp(x / 3)).fit().bootstrap(200, rng=0)
    checked, written = (boot.scenario({"a": 0.7}, steps=2, check=x) for x in (True, False))
    assert_allclose(checked["estimate"], written["estimate"])
    assert checked.loc["b", "lower"] < 1 < written.loc["b", "lower"]
    assert any("also span those with a trend" in note for note in checked.attrs["notes"])


def test_a_term_that_centres_itself_is_refused(data):
    with pytest.raises(ValueError, match="depends on the other rows.*center"):
        fitted(data, f"{LOGS} ~ I(u - u.mean())").scenario(covariates={"u": 1})
    plain, centred = (fitted(data, f"{LOGS} ~ {x}") for x in ("u", "center(u)"))
    assert_allclose(*(x.scenario(covariates={"u": 1})["estimate"] for x in (plain, centred)))


def test_what_prepare_did_to_the_scale_is_not_forgotten(data, tmp_path):
    def prepared(**how):
        table = marstab.prepare(data, "year", NAMES, covariates=["u"], log=True, **how)
        fitted(table, "a + b + c ~ u").save(tmp_path / "fit.pickle")
        return marstab.MAR1Results.load(tmp_path / "fit.pickle")

    plain, logged = fitted(data, f"{LOGS} ~ u"), prepared()
    assert_allclose(logged.scenario({"a": 0.5})["estimate"], plain.scenario({"a": 0.5})["estimate"])
    assert_allclose(logged.portfolio(), plain.portfolio())
    with pytest.raises(ValueError, match="took the natural log of a"):
        logged.scenario({"a": 0.5}, log_base=10)
    with pytest.raises(ValueError, match="prepare has zscored a, b, c"):
        prepared(zscore=True).scenario({"a": 0.5}, log_base=np.e)
    without_season = prepared(deseason=4)
    assert without_season.scenario({"a": 0.5})["estimate"].notna().all()
    with pytest.raises(ValueError, match="prepare has deseasoned a, b, c"):
        without_season.risk({"a": 5}, 3, exog="mean")


@may_warn("never seen as low")
def test_a_users_names_are_told_from_ours(data):
    table = data.rename(columns={"a": "any", "u": "sampling"})
    fit = fitted(table, "log(any) + log(b) ~ sampling")
    risk = fit.risk({"any": 3}, 2, exog="mean", bootstrap=0)
    assert list(risk) == ["any (species)", "any"]
    assert list(fit.variance_partition())[::3] == ["sampling (covariate)", "sampling"]

"""A manager's questions, against long plain simulations of the fitted systems."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support import cages, changing, may_warn, measured, series, sites, warns

from marstab import MAR1, Community

pytestmark = may_warn("not robust", "beyond all abundances", "The ranking")
WEB = np.array([[0.5, -0.3, 0.0], [0.25, 0.6, -0.2], [0.1, 0.3, 0.4]])
SECOND = np.array([[0.2, 0, 0], [0.1, -0.1, 0], [0, 0.15, 0]])
NAMES, LOGS = ["a", "b", "c"], "log(a) + log(b) + log(c)"


def plainly(B, Q, A=0, steps=400, paths=500, hold=None, taken=0, pushes=None, x0=None):
    """Log abundances as (steps, paths, species). `B` has the lags side by side."""
    rng, p = np.random.default_rng(0), len(B)
    past, found = np.zeros((paths, B.shape[1])) + (0 if x0 is None else x0), []
    for t in range(steps):
        x = past @ B.T + A + rng.multivariate_normal(np.zeros(p), Q, paths)
        x += np.log(1 - np.asarray(taken)) + (0 if pushes is None else pushes[t])
        for i, level in (hold or {}).items():
            x[:, i] = level
        past = np.hstack([x, past[:, :-p]])
        found.append(x)
    return np.array(found)


def fit_of(kind):
    """A fit, with its B and its Q for natural logs. In each, u drives the first species."""
    u = np.sin(np.arange(330) / 2)
    B = np.hstack([WEB, SECOND]) if kind == "lags" else WEB
    x = plainly(B, 0.05 * np.eye(3) + 0.02, 0, 330, 1, pushes=np.outer(u, [0.3, 0, 0]))[30:, 0]
    data, left, options = pd.DataFrame(x + [3, 4, 2.5], columns=NAMES), LOGS, {}
    if kind == "counts":
        left, data, options = measured(data, "poisson")
    else:
        data, options = np.exp(data), {"lags": 2} if kind == "lags" else {}
    fit = MAR1.from_formula(f"{left} ~ u", data.assign(u=u[30:]), **options).fit(starts=1)
    order = [*NAMES, *(f"{x}[t-2]" for x in NAMES if kind == "lags")]
    return fit, fit.B[order].to_numpy(), fit.Q.to_numpy(), data.assign(u=u[30:])


@pytest.fixture(scope="module", params=["logs", "lags", "counts"])
def case(request):
    return fit_of(request.param)


@pytest.fixture(scope="module")
def logs():
    return fit_of("logs")


def test_a_scenario_is_the_change_in_a_long_simulation(case):
    fit, B, Q, _ = case
    usual = plainly(B, Q)[100:].mean(axis=(0, 1))
    pushed = plainly(B, Q, 0.5 * fit.C["u"].to_numpy(), hold={1: np.log(0.7)}, taken=[0, 0, 0.1])
    found = fit.scenario({"b": 0.7}, {"c": 0.1}, {"u": 0.5})["estimate"]
    assert_allclose(found, np.exp(pushed[100:].mean(axis=(0, 1)) - usual), rtol=0.01)
    start = np.zeros(B.shape[1])
    start[1] = np.log(0.7)
    early = plainly(B, 0 * Q, 0, 3, 1, {1: np.log(0.7)}, [0, 0, 0.1], x0=start)[-1, 0]
    assert_allclose(fit.scenario({"b": 0.7}, {"c": 0.1}, steps=3)["estimate"], np.exp(early))


def test_keystones_hold_each_species_in_turn(case):
    fit, B, Q, _ = case
    table = fit.keystones(0.8)
    for i, name in enumerate(NAMES):
        change = pd.Series(plainly(B, 0 * Q, paths=1, hold={i: np.log(0.8)})[-1, 0], NAMES).drop(
            name
        )
        assert_allclose(table.loc[name, "impact"], np.sqrt((change**2).mean()))
        assert table.loc[name, "most_changed"] == change.abs().idxmax()
    if B.shape == (3, 3):
        assert_allclose(table["max_eigenvalue"]["a"], np.abs(linalg.eigvals(B[1:, 1:])).max())


def measures(N):
    total = N.sum(axis=-1)
    spreads = N.reshape(-1, N.shape[-1]).std(axis=0)
    return [
        total.std() / total.mean(),
        total.var() / spreads.sum() ** 2,
        total.var() / (spreads**2).sum(),
    ]


def driven(fit, B, Q, data):
    """Twice through the covariate's course, of which the first settles the paths."""
    pushes = np.tile(np.outer(data["u"], fit.C["u"]), (2, 1))
    return plainly(B, Q, fit.A.to_numpy(), 600, pushes=pushes)[300:]


def test_the_portfolio_is_that_of_simulated_abundances(case):
    fit, B, Q, data = case
    weights = np.array([2, 1, 5])
    table, N = (
        fit.portfolio(dict(zip(NAMES, weights, strict=True))),
        np.exp(driven(fit, B, Q, data)),
    )
    assert_allclose(table["estimate"], measures(N * weights), rtol=0.02)
    alone = np.exp(driven(fit, B * np.tile(np.eye(3), B.shape[1] // 3), Q, data))
    alone *= N.mean(axis=(0, 1)) / alone.mean(axis=(0, 1))
    assert_allclose(table["no_links"], measures(alone * weights), rtol=0.02)
    seen = data[NAMES].div(data.get("effort", 1), axis=0).to_numpy()
    assert_allclose(table["observed"], measures(seen * weights), rtol=0.005)


def test_the_partition_splits_the_variance_of_simulated_samples(case):
    fit, B, Q, data = case
    x = driven(fit, B, Q, data)
    own = plainly(B * np.tile(np.eye(3), B.shape[1] // 3), Q)[100:].var(axis=(0, 1))
    of_u, of_noise = x.mean(axis=1).var(axis=0), x.var(axis=1).mean(axis=0)
    sampling = np.zeros(3)
    if "effort" in data:
        counts = np.random.default_rng(0).poisson(np.exp(x) * data[["effort"]].to_numpy()[:, None])
        sampling = (np.log((counts + 0.5) / data[["effort"]].to_numpy()[:, None]) - x).var(
            axis=(0, 1)
        )
    parts = np.column_stack([of_u, own, of_noise - own, sampling])
    table = fit.variance_partition()
    assert list(table) == ["u", "own", "other_species", "sampling"]
    assert_allclose(table, parts / parts.sum(axis=1, keepdims=True), atol=0.025)


@may_warn("never seen as low")
def test_risk_is_the_share_of_plain_paths_that_have_been_under(case):
    fit, B, Q, data = case
    future, last = pd.DataFrame({"u": -np.ones(8), "effort": 2}), fit.states.filtered[NAMES]
    effort, future = (2, future) if "effort" in data else (1, future[["u"]])
    start = last.to_numpy()[::-1][: B.shape[1] // 3].ravel()
    if "effort" in data:
        cov = fit.states.filtered_cov.iloc[-3:]
        start = np.random.default_rng(1).multivariate_normal(start, cov, 20_000)
    drift = (fit.A - fit.C["u"]).to_numpy()
    N = effort * np.exp(plainly(B, Q, drift, 8, 20_000, taken=[0, 0.2, 0], x0=start))
    below = {"a": 0.6 * effort * np.exp(last["a"].iloc[-1]), "b": 20 * effort}
    ever = np.maximum.accumulate(N[..., :2] < list(below.values()))
    found = fit.risk(below, 8, exog=future, harvest={"b": 0.2}, bootstrap=0, rng=0)
    assert_allclose(found, np.dstack([ever, ever.any(axis=-1)]).mean(axis=1), atol=0.02)
    assert 0.1 < found["b"].iloc[-1] < 0.95


@may_warn("never seen as low")
def test_risk_is_the_tail_of_the_bootstrapped_forecast_and_more_than_with_known_parameters():
    fit = MAR1.from_formula("log10(a)", np.exp(series([[0.8]], 25, 3) / 3)).fit()
    lower = fit.get_forecast(6, bootstrap=200, rng=1).conf_int(0.1)["lower a"]
    first, last = (
        fit.risk({"a": 10**x}, 6, bootstrap=200, rng=1)["a"] for x in lower.iloc[[0, -1]]
    )
    known = fit.risk({"a": 10 ** lower.iloc[-1]}, 6, bootstrap=0, rng=1)["a"]
    assert_allclose(first.iloc[0], 0.05, rtol=1e-3)
    assert last.iloc[-1] > max(0.05, 1.3 * known.iloc[-1])
    paths = fit.simulate(6, anchor="end", repetitions=8000, bootstrap=200, rng=1)["a"]
    assert_allclose((paths.min() < lower.iloc[-1]).mean(), last.iloc[-1], atol=0.03)


def test_no_answer_depends_on_how_the_logs_were_taken(logs):
    fit, _, _, data = logs
    other = MAR1.from_formula("log10(c) + center(log2(a)) + log(b) ~ u", data).fit()
    bare = MAR1(np.log10(data[NAMES]), data[["u"]]).fit()
    below = {"a": 0.7 * data["a"].iloc[-1]}
    for each, base in ((other, {}), (bare, {"log_base": 10})):
        found = each.scenario({"a": 2}, {"c": 0.1}, **base)
        assert_allclose(found["estimate"][NAMES], fit.scenario({"a": 2}, {"c": 0.1})["estimate"])
        assert_allclose(each.keystones(**base)["impact"][NAMES], fit.keystones()["impact"])
        assert_allclose(each.portfolio(**base), fit.portfolio())
        assert_allclose(each.variance_partition().loc[NAMES], fit.variance_partition(), atol=1e-9)
        risks = (
            x.risk(below, 1, exog="mean", bootstrap=0, **k) for x, k in ((each, base), (fit, {}))
        )
        assert_allclose(*risks, atol=0.01)


def test_a_community_has_the_same_answers_for_one_system_or_a_stack(logs):
    fit, B, Q, _ = logs
    one = Community(B, Q, [1, 2, 0], species=NAMES)
    stack = Community(np.stack([0.5 * B, B]), Q, [1, 2, 0], species=NAMES)
    assert_allclose(one.scenario({"a": 2}), fit.scenario({"a": 2})["estimate"])
    assert_allclose(stack.scenario({"a": 2}).loc[1], one.scenario({"a": 2}))
    pd.testing.assert_frame_equal(stack.keystones().loc[1], fit.keystones())
    N = np.exp(plainly(B, Q, [1, 2, 0])[100:])
    assert_allclose(stack.portfolio().loc[1]["estimate"], measures(N), rtol=0.02)


def test_in_continuous_time_a_species_is_held_all_through_each_step():
    data = np.exp(series(WEB, 300) / 3).assign(t=range(300)).drop([5, 6, 40, 77])
    fit = MAR1.from_formula(LOGS, data, time="t", step=1, continuous=True).fit(starts=1)
    M, x = fit.rates.to_numpy(), np.array([np.log(0.7), 0, 0])
    for step in range(1, 40_001):
        x[1:] += (M @ x + np.log([1, 0.9, 1]))[1:] / 1000
        if step in (2000, 40_000):
            found = fit.scenario({"a": 0.7}, {"b": 0.1}, steps=2 if step == 2000 else None)
            assert_allclose(found["estimate"], np.exp(x), rtol=1e-3)


def test_groups_and_moderators_have_their_own_systems():
    fit = MAR1.from_formula("a + b", sites(), time="t", groups="site").fit()
    found = fit.scenario({"a": 2}, log_base=np.e)["estimate"]
    assert_allclose(found["south"], fit.community("south").scenario({"a": 2}))
    assert fit.risk({"a": 0.1}, 3, bootstrap=20, log_base=np.e).index.names == ["group", "t"]
    fit = MAR1.from_formula("a + b", changing(slope=[[0, 0], [0.3, 0]]), moderators="~ u").fit()
    found = fit.scenario({"a": 2}, at={"u": 0.5}, log_base=np.e)["estimate"]
    assert_allclose(found, fit.community(at={"u": 0.5}).scenario({"a": 2}))
    assert list(fit.variance_partition())[0] == "u"
    with pytest.raises(ValueError, match="u is a moderator"):
        fit.scenario(covariates={"u": 1}, log_base=np.e)


def test_a_raised_column_moves_every_term_that_is_made_from_it(logs):
    data = logs[3]
    fit = MAR1.from_formula(f"{LOGS} ~ standardize(u) + I(u ** 2)", data).fit()
    change = [2 / data["u"].std(ddof=0), ((data["u"] + 2) ** 2 - data["u"] ** 2).mean()]
    expected = np.exp(fit.long_term_change() @ change)
    assert_allclose(fit.scenario(covariates={"u": 2})["estimate"], expected)
    assert list(fit.variance_partition())[:2] == ["standardize(u)", "I(u ** 2)"]


def test_random_intercepts_and_drivers_have_their_shares():
    data = cages(150, 8, spread=0.3)
    fit = MAR1.from_formula("a + (1|cage)", data, time="t").fit(starts=1)
    among = data["level"].var() / 0.4**2
    assert_allclose(
        fit.variance_partition()["random_intercepts"], among / data["a"].var(), atol=0.08
    )
    model = MAR1(series(), factors=1, B="diagonal", process_cov="diagonal")
    given = {"B[a,a]": 0.5, "Q[a,a]": 1, "L[a,factor1]": 0.7, "rho[factor1]": 0.8}
    share = model.smooth(
        dict(zip(model.param_names, model.start_params, strict=True)) | given
    ).variance_partition()["factors"]["a"]
    driver = 0.7**2 * (1 + 0.5 * 0.8) / (1 - 0.5**2) / (1 - 0.5 * 0.8)
    assert_allclose(share, driver / (driver + 1 / (1 - 0.5**2)))


def test_a_self_effect_beyond_one_leaves_no_split():
    fit = MAR1(series([[1.1, -0.6], [0.6, 0.3]], 300)).fit()
    with warns("own includes other_species"):
        table = fit.variance_partition()
    assert table["other_species"].isna().all() and (table["own"] == 1).all()


def test_an_unstable_rest_and_a_scenario_beyond_the_data_are_said_aloud():
    fit = MAR1.from_formula(
        "log(a) + log(b)", np.exp(series([[0.95, -0.6], [0.6, 0.3]], 200) / 9)
    ).fit()
    with warns("not held may be unstable", "takes a, b beyond all abundances"):
        table = fit.bootstrap(200, rng=0).scenario({"b": 0.1})
    assert table["outside"].all() and table.loc["a", ["lower", "upper"]].tolist() == [0, np.inf]
    assert fit.plot_scenario(table).get_xscale() == "log"
    with warns("not held are unstable"):
        MAR1(series([[1.1, -0.6], [0.6, 0.3]], 300)).fit().scenario({"b": 0.9}, log_base=np.e)


def test_only_the_weak_links_that_a_scenario_rests_on_are_named():
    data = np.exp(series([[0.5, 0, 0], [0.5, 0.5, 0], [0, 0.15, 0.5]], 80, 4) / 3)
    with warns("not robust: (?!.*a -> b).*b -> c"):
        table = MAR1.from_formula(LOGS, data).fit().scenario({"a": 0.8})
    assert "to be causal" in table.attrs["notes"][-1]


def test_intervals_agree_with_the_delta_method_and_figures_are_drawn(logs):
    fit = logs[0]
    boot, names = fit.bootstrap(400, rng=0), ["B[b,a]", "B[b,b]"]
    table = boot.scenario({"a": 0.8, "c": 1}, steps=1)
    half = stats.norm.isf(0.025) * fit.bse[names[0]] * np.log(1 / 0.8)
    assert_allclose(np.log(table.loc["b", "upper"] / table.loc["b", "lower"]) / 2, half, rtol=0.15)
    for each, column in [(boot.portfolio(), "estimate"), (boot.keystones(0.8), "impact")]:
        assert (each["lower"] < each[column]).all() and (each[column] < each["upper"]).all()
    assert_allclose(each["ranks_first"].sum(), 1)
    assert_allclose(
        boot.variance_partition()["estimate"], fit.variance_partition().to_numpy().ravel()
    )
    risk = fit.risk({"a": 10, "b": 25}, 4, exog="resample", bootstrap=30, rng=0)
    assert len(fit.plot_risk(risk).lines) == 3 and len(fit.plot_variance_partition().patches) == 9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.scenario({"wolf": 0.5}), "wolf"),
        (lambda x: x.community().scenario({"a": 0}), "logs cannot say what removal does"),
        (lambda x: x.scenario({"a": -1}), "negative multiple for a"),
        (lambda x: x.scenario({"a": 2}, duration=3), "Pass steps too"),
        (lambda x: x.scenario(harvest={"a": 1}), "share under 1"),
        (lambda x: x.scenario({"a": 2}, {"a": 0.1}), "both held and harvested"),
        (lambda x: x.scenario(), "changes nothing"),
        (lambda x: x.keystones(1), "other than 1"),
        (lambda x: x.portfolio({"a": -1}), "must not be negative"),
        (lambda x: x.risk({"a": 1e4}, 3, exog="mean"), "a is under 10000 already"),
        (lambda x: x.risk({"a": 1}, 3), 'or "mean", or "resample"'),
        (lambda x: MAR1(series()).fit().portfolio(), "Pass log_base="),
        (lambda x: MAR1.from_formula("sqrt(a)", series() + 9).fit().portfolio(log_base=2), "sqrt"),
    ],
)
def test_a_wrong_question_gets_a_clear_error(logs, call, message):
    with pytest.raises(ValueError, match=message):
        call(logs[0])


def test_a_share_is_no_abundance():
    shares = pd.DataFrame(
        {"a": np.random.default_rng(0).binomial(50, 1 / (1 + np.exp(series()["a"])))}
    )
    fit = MAR1.from_formula("a", shares, family="binomial", exposure=50).fit(starts=1)
    with pytest.raises(ValueError, match="a is the log odds of a share"):
        fit.portfolio()


def test_a_threshold_under_all_the_data_is_said_to_be_extrapolated(logs):
    with warns("a was never seen as low as its threshold"):
        logs[0].risk({"a": 0.5}, 2, exog="mean", bootstrap=0)


def test_a_portfolio_weighs_species_by_their_lognormal_means():
    variances = np.array([0.1, 1.2])
    community = Community(np.zeros((2, 2)), variances)
    logs = np.random.default_rng(0).normal(0, np.sqrt(variances), (2_000_000, 2))
    totals = np.exp(logs).sum(axis=1)
    assert_allclose(community.portfolio().iloc[0], totals.std() / totals.mean(), rtol=0.02)


def test_a_partition_does_not_depend_on_the_units_of_the_noise_scale():
    data = series(effect=[1, -0.5]).assign(scale=1.0 + np.arange(100) % 3)
    one, other = (
        MAR1.from_formula("a + b ~ u", data.eval(f"scale = scale * {k}"), noise_scale="scale")
        .fit(starts=1)
        .variance_partition()
        for k in (1, 7)
    )
    assert_allclose(one, other, atol=1e-4)

"""Growth rates, against closed forms and the fits that MARSS has published."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import may_warn, measured, plots, real, reference, series, warns

import marstab
from marstab import MAR1
from marstab.cli import main

ENDS = ["estimate", "lower", "upper"]


def words(summary):
    return " ".join(str(summary).split())


def walks(rows=30, seed=0):
    steps = np.random.default_rng(seed).normal([0.06, -0.01], [0.1, 0.2], (rows, 2))
    return pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), columns=["a", "b"]).assign(
        year=range(rows)
    )


@pytest.mark.parametrize("every", [1, 2])
def test_it_is_the_mean_of_the_log_changes_with_its_t_interval(every):
    data = walks().eval(f"year = year * {every}")
    table = (
        MAR1.from_formula("log(a) + log10(b)", data, time="year", B="identity").fit().growth(0.1)
    )
    for name, unit in (("a", 1), ("b", np.log(10))):
        changes = np.diff(np.log(data[name])) / every
        ends = np.array([changes.mean(), *stats.ttest_1samp(changes, 0).confidence_interval(0.9)])
        assert_allclose(table.loc[name, ENDS], ends / unit)
        assert_allclose(table.loc[name].iloc[3:], 100 * np.expm1(ends))


@pytest.mark.parametrize("continuous", [False, True])
def test_with_uneven_times_it_is_the_regression_of_dennis_and_others(continuous):
    data = walks(40).iloc[[0, 1, 2, 5, 6, 11, 12, 14, 20, 21, 22, 30, 31, 33, 39]]
    options = {"time": "year", "step": 1, "B": "identity", "continuous": continuous}
    table = MAR1.from_formula("log(a)", data, **options).fit(starts=1).growth()
    gaps, changes = np.diff(data["year"]), np.diff(np.log(data["a"]))
    drift = changes.sum() / gaps.sum()
    variance = ((changes - drift * gaps) ** 2 / gaps).sum() / (len(gaps) - 1)
    ends = stats.t.interval(0.95, len(gaps) - 1, drift, np.sqrt(variance / gaps.sum()))
    assert_allclose(table.loc["a", ENDS], [drift, *ends], atol=1e-4)


KESTRELS = ["British.Columbia", "Alberta", "Saskatchewan"]


@may_warn("likelihood is unbounded")
@pytest.mark.parametrize(
    ("name", "fit", "states"),
    [
        ("harbor_seal_wa", "equal_R", {"all": ["SJF", "SJI", "EBays", "PSnd", "HC"]}),
        ("kestrel", "model1", {"all": KESTRELS}),
        ("kestrel", "model3", None),
        ("kestrel", "model4", {"prairie": KESTRELS[1:]}),
    ],
)
def test_it_is_that_of_the_marss_guide(name, fit, states):
    case = reference("kestrel" if name == "kestrel" else "peers")[name]["fits"][fit]
    data = real(f"{name}.csv").set_index("Year")
    options = {"states": states, "B": "identity", "process_cov": "diagonal", "obs_error": "scalar"}
    usual = MAR1(data, time=data.index, **options).fit().growth()
    assert_allclose(usual["estimate"], case["our_check"]["u"], atol=0.005)
    data = data.reindex(range(data.index[0] - 1, data.index[-1] + 1))
    results = MAR1(data, time=data.index, initialization="estimated", **options).fit(
        boundary="allow"
    )
    assert_allclose(results.growth()["estimate"], case["our_check"]["u"], atol=1e-4)
    assert case["published"]["AICc"] - 0.03 < results.aicc < case["published"]["AICc"] + 1e-3


def test_the_seals_are_answered_in_their_own_terms():
    data = real("harbor_seal_wa.csv")
    options = {"time": "Year", "B": "identity", "obs_error": "scalar", "process_cov": "diagonal"}
    structures = {
        "one": {"all": list(data)[1:]},
        "each": None,
        "canal apart": {"rest": ["SJF", "SJI", "EBays", "PSnd"]},
        "north and south": {"north": ["SJF", "SJI", "EBays"], "south": ["PSnd", "HC"]},
    }
    fits = {name: MAR1(data, states=x, **options).fit() for name, x in structures.items()}
    text = words(fits["one"].summary())
    assert "In the long run all grows by 4.8% each year" in text
    assert not any(x in text for x in ("Look for a trend", "not stationary", "No return"))
    with warns("ranking depends on how the first row is treated"):
        table = marstab.compare(fits, ic="aicc")
    assert not table["delta_estimated"].is_monotonic_increasing
    assert "delta_estimated" not in marstab.compare({x: fits[x] for x in ("one", "canal apart")})


def test_a_trend_is_carried_through_B():
    B, year = np.array([[0.6, -0.3], [0.25, 0.5]]), np.arange(120)
    data = (series(B, 120) / 5 + np.outer(year, [-0.02, 0.01])).assign(year=year)
    results = MAR1.from_formula("a + b ~ standardize(year)", data, time="year").fit()
    table, later = results.growth(0.01), results.forecast(300).to_numpy()
    assert_allclose(table["estimate"], later[-1] - later[-2])
    assert ((table["lower"] < [-0.02, 0.01]) & (table["upper"] > [-0.02, 0.01])).all()
    assert "In the long run a falls by 1.9% each year" in words(results.answer())
    with pytest.raises(ValueError, match='B="identity", or put a trend'):
        MAR1(series()).fit().growth()


def test_a_species_that_follows_a_walk_grows_with_it():
    data = np.log(walks(80)[["a"]]).assign(
        b=lambda x: 0.5 * x["a"].shift().bfill() + series(rows=80)["a"] / 20
    )
    results = MAR1(data, constraints=["a -> a = 1", "b -> a = 0"]).fit()
    later = results.forecast(200).to_numpy()
    assert_allclose(results.growth()["estimate"], later[-1] - later[-2])
    assert "takes it as given that a disturbance never fades" in words(results.answer())


def test_counts_and_plots_that_share_their_years():
    left, table, options = measured(np.log(walks(60)[["a"]]) - 3, "poisson")
    found = MAR1.from_formula(left, table, B="identity", **options).fit(starts=1).growth().loc["a"]
    assert 0 < found["lower"] < 0.06 < found["upper"] < 0.12
    data = plots(20, 15, 0.9, np.eye(1))
    yearly = data.groupby("year")["a"].mean().diff().dropna()
    for effects in (False, True):
        model = MAR1.from_formula(
            "a", data, time="year", segments="plot", B="identity", time_effects=effects
        )
        assert_allclose(
            model.fit().growth().iloc[0, 1:3], stats.ttest_1samp(yearly, 0).confidence_interval()
        )


def test_the_command_gives_growth_and_risk_in_one_screen(capsys, tmp_path):
    data = walks()
    data.to_csv(path := tmp_path / "x.csv", index=False)
    flags = ["--B", "identity", "--risk", f"b={data['b'].iloc[-1] / 2:.0f}"]
    assert main([str(path), *flags, "--report", str(tmp_path / "r.html")]) == 0
    out, err = capsys.readouterr()
    assert "In the long run a grows by" in out and "whether b grows or falls" in out and not err
    assert "Risk of b under" in out and len(out.splitlines()) <= 60 and "eigenvalue" not in out
    assert "random walks with drift" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    "tie",
    [
        {"B": [["p", "1-p"], [None, None]]},
        {"B": [["0.5 + 2*q", "0.5 - 2*q"], [None, None]]},
        {"constraints": "b -> a = 1 - a -> a"},
    ],
)
def test_entries_are_tied_as_marss_users_write_them(tie):
    data = series([[0.7, 0.3], [-0.3, 0.5]], effect=[1, 0])
    plain = MAR1.from_formula("a + b ~ u", data, constraints="b -> a = -1 * a -> a + 1").fit()
    results = MAR1.from_formula("a + b ~ u", data, **tie).fit()
    assert_allclose(results.B, plain.B, atol=1e-8)
    assert results.B.loc["a"].sum() == pytest.approx(1)
    assert "further_lags" in results.robustness().stability.index


def test_a_label_that_looks_like_a_tie_is_said_to_be_none():
    with warns("'p-1' in B= or C= is only a label.*'-1 . p'"):
        MAR1(series(), B=[["p", "p-1"], [None, None]])

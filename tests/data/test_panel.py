import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import series, sites

from marstab import MAR1

DATES = pd.date_range("1993-06-02", periods=100, freq="7D")


def counts():
    return np.exp(series(effect=[1, 0])).assign(date=DATES, t=range(100))


def formula(text, data=None, **options):
    return MAR1.from_formula(text, counts() if data is None else data, **options)


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.strftime("%Y-%m-%d"),
        DATES.tz_localize("Europe/London"),
        pd.date_range("1990-01-01", periods=100, freq="MS"),
        pd.date_range("1990-01-31", periods=100, freq="ME"),
        pd.date_range("1900-01-01", periods=100, freq="YS"),
        pd.date_range("1990-01-01", periods=100, freq="6h"),
        pd.period_range("1990-01", periods=100, freq="M"),
        pd.Index(1900 + np.arange(100)),
        pd.Index(1990 + np.arange(100) / 12),
    ],
    ids=lambda times: f"{times.dtype} {times[1]}",
)
def test_a_skipped_step_is_missing_and_never_closed_up(times):
    gappy = series()
    gappy.iloc[[7, 30, 31]] = np.nan
    kept = gappy.assign(when=times).dropna().sample(frac=1, random_state=0)
    results = MAR1(kept, time="when").fit(starts=1)
    assert_allclose(results.llf, MAR1(gappy).fit(starts=1).llf)
    if times.dtype.kind == "f":
        assert_allclose(results.resid.index, times)
    else:
        assert list(results.resid.index.astype(str)) == list(times.astype(str))


def test_late_visits_are_rounded_and_counted():
    late = DATES + pd.to_timedelta(np.where(np.arange(100) >= 50, 2, 0), unit="D")
    with pytest.raises(ValueError, match='step="7D"'):
        MAR1(series().set_axis(late))
    results = MAR1(series().set_axis(late), step="7D").fit()
    assert_allclose(results.params, MAR1(series()).fit().params)
    assert "1 visit early or late" in str(results.summary())


def test_a_step_that_makes_millions_of_empty_rows_is_refused():
    with pytest.raises(ValueError, match="limit is 1,000,000"):
        MAR1(series().set_axis(DATES), step="1s")
    with pytest.raises(ValueError, match="501 species"):
        MAR1(np.zeros((3, 501)))


def test_no_transition_crosses_a_segment():
    data = sites().query("site == 'north'")
    x, inside = data[["a", "b"]].to_numpy(), data["t"].to_numpy()[1:] % 15 > 0
    expected = np.linalg.lstsq(x[:-1][inside], x[1:][inside])[0].T
    assert_allclose(formula("a + b ~ 0", data, time="t", segments="part").fit().B, expected)


def test_two_rows_at_one_time():
    data = counts()
    twice = pd.concat([data, data.iloc[[3]].assign(a=data["a"][3] * np.e**2)])
    with pytest.raises(ValueError, match='on 1993-06-23.*duplicates="mean"'):
        formula("log(a)", twice, time="date")
    assert_allclose(
        formula("log(a)", twice, time="date", duplicates="mean").endog[3], np.log(data["a"][3]) + 1
    )
    with pytest.raises(ValueError, match="no observation error"):
        formula("log(a)", twice, time="date", duplicates="replicates")


@pytest.mark.parametrize("zeros", ["missing", "half_min", 0.01])
def test_zeros_are_handled_as_asked_and_recorded(zeros):
    data = counts()
    data.loc[[4, 9], "a"] = 0
    before, model = data.copy(), formula("log(a) + log(b)", data, zeros=zeros)
    filler = {"missing": np.nan, "half_min": data["a"][data["a"] > 0].min() / 2}.get(zeros, zeros)
    assert_allclose(model.endog[:, 0], np.log(data["a"].replace(0, filler)))
    assert f"(zeros={json.dumps(zeros)})" in str(model.fit(starts=1).summary())
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        (
            "a",
            0,
            r"log\(a\) .*: 1 of 100 values are zero \(first on 1993-06-23\). Pass zeros=",
        ),
        ("a", -1, r"log\(a\) .* negative \(first on 1993-06-23"),
        ("a", np.inf, "a is infinite .*1993-06-23"),
        ("a", "<0.5", "a has text .*'<0.5' on 1993-06-23"),
        ("u", "n.d.", "u has text .*'n.d.' on 1993-06-23"),
        ("u", np.nan, "u is missing .*1993-06-23.*missing_exog"),
        ("date", pd.NaT, "'date' is missing in row 3"),
    ],
)
def test_a_bad_cell_is_named_with_its_row(column, value, message):
    data = counts().astype({column: object if isinstance(value, str) else counts()[column].dtype})
    data.loc[3, column] = value
    with pytest.raises(ValueError, match=message):
        formula("log(a) + log(b) ~ u", data, time="date")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("log(a) + one", {}, "one is constant"),
        ("log(a) + none", {}, "none has no values"),
        ("log(a) ~ uu", {}, "Unknown column 'uu' in the formula. Did you mean 'u'"),
        ("log(a) ~ harmnic(t, 12)", {}, "Did you mean 'harmonic'"),
        ("log(a) ~ date", {}, "not real numbers"),
        ("log(a) ~ harmonic(date, 12)", {}, "length of time"),
        ("sqrt(a - 5)", {}, "undefined in row"),
        ("~ u", {}, "left side"),
        ("log(a ~ u", {}, "Cannot read"),
        ("log(a)", {"time": "Date"}, "Did you mean 'date'"),
        ("log(a)", {"zeros": 0}, "positive number"),
        ("log(a)", {"step": "7D"}, "pass time="),
        ("log(a)", {"time": "date", "step": 7}, "length of time"),
    ],
)
def test_bad_formulas_and_keywords(text, options, message):
    with pytest.raises(ValueError, match=message):
        formula(text, counts().assign(one=1.0, none=np.nan), **options)


def test_a_misspelt_keyword_gets_the_nearest_one():
    for build in (lambda **k: MAR1(series(), **k), lambda **k: formula("a", **k)):
        with pytest.raises(TypeError, match="Did you mean 'obs_error'"):
            build(obs_eror=1)


def test_groups_spelt_two_ways_are_refused():
    data = sites()
    data.loc[3, "site"] = "North "
    with pytest.raises(ValueError, match="differ only in case or spaces"):
        formula("a + b", data, time="t", groups="site")


def test_formula_functions_equal_their_definitions():
    data, t = counts(), np.arange(100)
    right = "log(u) + harmonic(t, 12, 2) + press(t, 50) + pulse(date, '1993-06-09', '1993-06-16')"
    model = formula(f"log(a) ~ {right}", time="date")
    waves = [f(2 * np.pi * k * t / 12) for k in (1, 2) for f in (np.cos, np.sin)]
    assert_allclose(
        model.exog.T, [np.log(data["u"]), *waves, t >= 50, (t == 1) | (t == 2)], atol=1e-11
    )
    assert model.endog_names == ["a"] and model.exog_names[:2] == ["u", "harmonic(t, 12, 2)[cos1]"]
    assert (
        formula(f"log(a) ~ {right}", constraints="harmonic -> a = 0").fit().C.eq(0).sum().sum() == 4
    )


def test_lag_never_crosses_a_segment_or_a_gap():
    data = sites(effect=[1, 0]).query("site == 'north'")
    results = formula("a ~ lag(u, 2)", data, time="t", segments="part").fit()
    table = data.assign(one=1, x=data["a"].shift(), z=data.groupby("part")["u"].shift(2)).dropna()
    assert_allclose(
        results.params.iloc[:3], np.linalg.lstsq(table[["one", "x", "z"]], table["a"])[0]
    )
    gappy = formula("a ~ lag(u)", data.drop(5), time="t", missing_exog="restart")
    assert np.isnan(gappy.exog[6, 0]) and gappy.exog[7, 0] == data["u"][6]


def test_factors_and_interactions():
    data = counts().assign(C=np.tile(["low", "mid", "high", "mid"], 25))
    model = formula("log(a) ~ C(C, Treatment('low')) * u", data)
    high = data["C"] == "high"
    assert len(model.exog_names) == 5
    assert_allclose(model.exog[:, [0, 2, 3]].T, [high, data["u"], high * data["u"]])


def test_missing_covariates_are_interpolated_or_cut_as_asked():
    data = series(effect=[1, 0])
    gappy = data.assign(u=data["u"].mask(data.index.isin([40, 41])))
    assert_allclose(
        formula("a ~ u", gappy, missing_exog="interpolate").exog[:, 0], gappy["u"].interpolate()
    )
    cut = formula("a ~ u", data.drop(40), segments=np.arange(99) >= 40).fit()
    assert_allclose(formula("a ~ u", gappy, missing_exog="restart").fit().params, cut.params)


def test_awkward_columns_give_the_plain_result():
    data = series(effect=[1, 0])
    data.loc[5, "a"] = np.nan
    expected = formula("center(a) + b ~ u", data).fit(starts=1).llf
    odd = data.astype("Float64").set_axis(["Large Phyto", "lag", "t.max"], axis=1)
    for text in ("center(`Large Phyto`) + lag ~ t.max", "center(Q('Large Phyto')) + lag ~ `t.max`"):
        assert_allclose(formula(text, odd).fit(starts=1).llf, expected)
    assert_allclose(
        MAR1(data[["a", "b"]].to_numpy(), data["u"].to_numpy()).fit(starts=1).llf, expected
    )


def test_covariates_are_matched_to_rows_by_label():
    data = series(effect=[1, 0]).set_axis(DATES)
    assert_allclose(MAR1(data["a"], data["u"][::-1]).exog[:, 0], data["u"])
    with pytest.raises(ValueError, match="index of exog"):
        MAR1(data["a"], data["u"].shift(1, "D"))


def test_the_model_keeps_its_own_copy():
    data = series()
    model, expected = MAR1(data), MAR1(series()).fit().forecast()
    data.iloc[:] = 0
    pd.testing.assert_frame_equal(model.fit().forecast(), expected)


def test_rows_dropped_without_a_time_are_pointed_out():
    with pytest.warns(UserWarning, match="index skips some numbers"):
        MAR1(series().drop([5, 6]))


def test_a_formula_sees_the_callers_values_but_keeps_its_own_log():
    scale, log = 4.0, np.log  # noqa: F841
    assert_allclose(MAR1.from_formula("a ~ I(u / scale)", counts()).exog[:, 0], counts()["u"] / 4)
    with pytest.raises(ValueError, match="zeros="):
        MAR1.from_formula("log(t)", counts())


def test_one_error_lists_the_keywords_for_all_that_stands_in_the_way():
    days = np.cumsum([7, 6, 9, 1, 7, 8] * 10)
    data = np.exp(series(rows=60, effect=[1, 0])).assign(day=days)
    data.loc[10, "a"], data.loc[17, "u"] = 0, np.nan
    with pytest.raises(ValueError, match="(?s)unevenly.*zero.*more than one row.*u is mi") as error:
        MAR1.from_formula("log(a) + log(b) ~ u", data, time="day")
    keywords = 'step=7, zeros="censored", duplicates="mean", missing_exog="interpolate"'
    assert str(error.value).endswith(f"all of this is {keywords}.")

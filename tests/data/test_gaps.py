"""Covariates at skipped steps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import series

import marstab
from marstab import MAR1

DATES = pd.date_range("2000", periods=72, freq="MS")
RNG = np.random.default_rng(0)
WHOLE = series(rows=144).assign(
    date=[*DATES, *DATES], t=[*range(72)] * 2, pond=["east"] * 72 + ["west"] * 72
)
WHOLE = WHOLE.assign(
    month=WHOLE["date"].dt.month,
    name=WHOLE["date"].dt.month_name(),
    season=pd.Categorical(np.where(WHOLE["date"].dt.month.between(4, 9), "wet", "dry")),
    year=WHOLE["date"].dt.year,
    since=WHOLE["t"] * 0.5 - 3,
    dose=np.repeat([1.5, 4.0], 72),
    stocked=np.repeat([True, False], 72),
    weather=np.tile(RNG.normal(size=72), 2),
    noise=RNG.normal(size=144),
    gear=np.array(["net", "trap", "rod"])[np.arange(144) // 5 % 3],
)
SKIPPED = [3, 16, 17, 42, 75 + 4, 101, 130]


def model(terms, data, time="date", **keywords):
    return MAR1.from_formula(f"a + b ~ {terms}", data, time=time, segments="pond", **keywords)


@pytest.mark.parametrize("policy", ["raise", "interpolate", "restart"])
@pytest.mark.parametrize("time", ["date", "t"])
@pytest.mark.parametrize(
    "terms", ["C(month)", "name", "season * dose", "since", "stocked", "weather"]
)
def test_what_follows_from_the_time_or_the_segment_is_filled_exactly(terms, time, policy):
    blank = WHOLE.copy()
    blank.loc[SKIPPED, ["a", "b"]] = np.nan
    skipping = model(terms, WHOLE.drop(SKIPPED), time, missing_exog=policy)
    assert_allclose(skipping.exog, model(terms, blank, time).exog)


def test_the_summary_says_what_was_filled_and_why():
    text = " ".join(model("C(year)", WHOLE.drop(SKIPPED)).fit().summary().as_text().split())
    assert "year is the year, and was filled in at 7 steps" in text


def test_what_does_not_follow_is_not_filled():
    for values in (WHOLE["noise"], 1.0 * WHOLE.index.isin([10, 57])):
        with pytest.raises(ValueError, match="u is missing at 7 steps"):
            model("u", WHOLE.assign(u=values).drop(SKIPPED))


@pytest.mark.parametrize(
    "terms", ["gear", "C(gear, Poly)", "gear:noise", "I(1.0 * (gear == 'net'))"]
)
def test_a_factor_is_never_blended(terms):
    data = WHOLE[:72].assign(gear=np.repeat(["net", "trap", "net", "rod"], [15, 20, 9, 28]))
    inside = model(terms, data.drop(7), missing_exog="interpolate")
    assert_array_equal(inside.exog[7] != 0, model(terms, data).exog[7] != 0)
    with pytest.raises(ValueError, match="never interpolated between two levels"):
        model(terms, data.drop(15), missing_exog="interpolate")
    by_hand = pd.get_dummies(data["gear"], drop_first=True, dtype=float).drop(15)
    with pytest.raises(ValueError, match="never interpolated"):
        MAR1(data.drop(15)[["a", "b", "t"]], by_hand, time="t", missing_exog="interpolate")


def test_prepare_fills_them_too():
    kept = ["month", "season", "dose", "noise"]
    table = marstab.prepare(
        WHOLE.drop(SKIPPED), "date", ["a"], covariates=kept, segments="pond", step="MS"
    )
    assert_array_equal(table[kept[:3]], WHOLE[kept[:3]])
    assert list(np.flatnonzero(table["noise"].isna())) == SKIPPED

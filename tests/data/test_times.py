"""One series gives one fit, however its times are written."""

import datetime
import io
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import may_warn, series

import marstab
from marstab import MAR1

DATA = series(rows=60)
KEPT = np.delete(np.arange(60), [5, 20, 21, 22, 41])
WEEKS = pd.date_range("2019-12-02", periods=62, freq="7D")
MONTHS = pd.date_range("2001-03", periods=62, freq="MS")
HOURS = pd.date_range("2021-03-27", periods=62, freq="h", tz="Europe/Oslo")
FORMS = {
    "dates": WEEKS,
    "date objects": WEEKS.date,
    "datetime objects": pd.Index(WEEKS.to_pydatetime(), dtype=object),
    "ISO text": WEEKS.astype(str),
    "ISO weeks": WEEKS.strftime("%G-W%V"),
    "ISO months": MONTHS.strftime("%Y-%m"),
    "quarters as text": pd.period_range("1990Q2", periods=62, freq="Q").astype(str),
    "text with offsets": WEEKS.tz_localize("Europe/Oslo").astype(str),
    "hours with offsets": HOURS.astype(str),
    "hours in a zone": HOURS,
    "half days in a zone": pd.date_range("2021-03-20", periods=62, freq="12h", tz="Europe/Oslo"),
    "a dateutil zone": WEEKS.tz_localize("dateutil/Europe/Paris"),
    "a named offset": WEEKS.tz_localize(datetime.timezone(datetime.timedelta(hours=-8), "PST")),
    "elapsed": WEEKS - WEEKS[0],
    "timedelta objects": pd.Index((WEEKS - WEEKS[0]).to_pytimedelta(), dtype=object),
    "years as floats": np.arange(1950.0, 2012),
    "decimal years by month": np.round(2001 + np.arange(62) / 12, 2),
    "decimal years by day": MONTHS.year + (MONTHS.day_of_year - 1) / 365,
    "Arrow dates": pd.array(WEEKS.date, pd.ArrowDtype(pa.date32())),
    "Arrow timestamps": pd.array(WEEKS, pd.ArrowDtype(pa.timestamp("us"))),
    "Arrow durations": pd.array(WEEKS - WEEKS[0], pd.ArrowDtype(pa.duration("s"))),
    "periods": MONTHS.to_period("M"),
    "periods of two months": pd.period_range("2001-01", periods=62, freq="2M"),
    "before 1677": pd.DatetimeIndex(WEEKS.as_unit("s") - np.timedelta64(150_000, "D")),
    "twice a month": pd.date_range("2002", periods=62, freq="SMS"),
    "1st and 16th": pd.date_range("1999", periods=62, freq="SMS-16"),
    "15th and last": pd.date_range("2002", periods=62, freq="SME"),
    "first Mondays": pd.date_range("2002", periods=62, freq="WOM-1MON"),
    "yyyymm": MONTHS.strftime("%Y%m").astype(int),
    "yyyy.mm": MONTHS.strftime("%Y.%m").astype(float),
    "yyyymmdd": WEEKS.strftime("%Y%m%d").astype(int),
}


@pytest.fixture(scope="module")
def right():
    return MAR1(DATA.iloc[KEPT].reindex(range(60))).fit()


@pytest.mark.parametrize("place", ["named column", "index", "unnamed column"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_time_in_any_order_gives_one_fit(form, place, right):
    rows = np.random.default_rng(len(form)).permutation(KEPT)
    data = DATA.assign(time=FORMS[form][:60]).iloc[rows]
    if place == "index":
        model = MAR1(data.set_index("time").rename_axis(None))
    else:
        model = MAR1.from_formula("a + b", data, time="time" if place == "named column" else None)
    results = model.fit()
    assert results.nobs == 60
    assert_allclose(results.params, right.params, atol=1e-7)
    again = pickle.loads(pickle.dumps(results))
    assert_allclose(again.forecast(2), right.forecast(2), atol=1e-6)
    assert_array_equal(again.forecast(2).index, results.forecast(2).index)


@pytest.mark.parametrize("form", ["elapsed", "periods of two months", "15th and last", "dates"])
def test_forecasts_and_new_rows_follow_on(form):
    data = DATA.set_axis(FORMS[form][:60])
    results = MAR1(data[:57]).fit()
    assert list(results.forecast(3).index) == list(data.index[57:])
    assert_allclose(results.predict(data.index[55], data.index[58])[-2:], results.forecast(2))
    assert results.append(data[58:]).nobs == 60
    assert results.plot_fit().axes


@pytest.mark.parametrize(
    "offset",
    [
        *map(pd.tseries.frequencies.to_offset, ["MS", "2MS", "QE", "YS", "W", "B", "SMS", "2SMS"]),
        *map(pd.tseries.frequencies.to_offset, ["BME", "BQS", "bh", "6h", "3D"]),
        pd.offsets.LastWeekOfMonth(weekday=4),
        pd.DateOffset(months=1),
        pd.DateOffset(years=1, months=6),
        pd.DateOffset(weeks=2),
    ],
    ids=str,
)
def test_any_offset_is_a_step(offset, right):
    data = DATA.set_axis(pd.date_range("1995-01-02 09:00", periods=60, freq=offset)).iloc[KEPT]
    assert_allclose(MAR1(data, step=offset).fit().params, right.params, atol=1e-7)


@pytest.mark.parametrize(("step", "freq", "late"), [("SMS", "SMS", 13), ("ISO week", "W-MON", 7)])
def test_a_visit_counts_for_its_half_month_or_week(step, freq, late, right):
    starts = pd.date_range("2002", periods=60, freq=freq)
    delay = pd.to_timedelta(np.random.default_rng(0).integers(0, late, 60), "D")
    data = DATA.assign(date=starts + delay).iloc[KEPT]
    assert_allclose(MAR1(data, time="date", step=step).fit().params, right.params, atol=1e-7)
    with pytest.raises(ValueError, match=f'step="{step}"'):
        MAR1(data, time="date")
    with pytest.raises(ValueError, match=f'step="{step}"'):
        MAR1(data, time="date", step="15D" if step == "SMS" else "7D")
    assert_array_equal(marstab.prepare(data, "date", step=step)["date"], starts)


def test_periods_of_two_months_take_that_step():
    data = DATA.set_axis(FORMS["periods of two months"][:60])
    assert [MAR1(data, step=step).nobs for step in ("2M", 1, 2)] == [60] * 3


@pytest.mark.parametrize(
    ("times", "what"),
    [
        (WEEKS.strftime("%G%V").astype(int), "a week"),
        (WEEKS.strftime("%G.%V").astype(float), "a week"),
        (WEEKS.strftime("%Y%j").astype(int), "a day of the year"),
        ([2001 + i // 4 + (i % 4 + 1) / 10 for i in range(62)], "a quarter"),
        ([float(f"{day.year}.{day.month}") for day in MONTHS], "a month"),
    ],
)
def test_numbers_that_may_spell_a_calendar_are_questioned(times, what):
    with pytest.warns(marstab.MarstabWarning, match=f"may spell a year and {what}"):
        marstab.prepare(DATA.assign(t=times[:60]), "t")


@pytest.mark.parametrize(("name", "form"), [("week", "%V"), ("doy", "%j")])
def test_a_year_with_a_week_or_a_day_makes_a_date(name, form):
    year = WEEKS.strftime("%G" if name == "week" else "%Y")
    data = DATA.assign(year=year[:60].astype(int), **{name: WEEKS.strftime(form)[:60].astype(int)})
    assert_array_equal(marstab.prepare(data, ["year", name])["date"], WEEKS[:60])


@may_warn("Rounding to steps of 8 days")
def test_times_that_agree_with_the_order_of_rows_change_nothing():
    late = WEEKS[:60] + pd.to_timedelta(np.arange(60) % 3, "D")
    for date in (late, late.strftime("%d/%m/%y")):
        results = MAR1.from_formula("a + b", DATA.assign(date=date)).fit()
        assert list(results.forecast(1).index) == [60]
    assert MAR1(DATA.set_axis(late.date)).nobs == 60


def test_years_in_the_index_are_times_or_are_questioned():
    data = DATA.set_axis(np.arange(1950, 2010)).iloc[KEPT]
    assert MAR1(data).nobs == MAR1(data[::-1].rename_axis("Year")).nobs == 60
    with pytest.warns(marstab.MarstabWarning, match="out of order"):
        MAR1(data[::-1])
    with pytest.raises(ValueError, match="set, lifted could each be the time"):
        MAR1.from_formula("a + b", DATA.assign(set=WEEKS[:60], lifted=WEEKS[1:61]).iloc[KEPT])


def test_decimal_years_of_summers_are_not_questioned():
    summers = np.round(1990 + np.arange(60) // 10 + (120 + np.arange(60) % 10 * 7) / 365, 2)
    assert MAR1(DATA, time=summers, segments=summers // 1, step="7D").nobs == 60


def test_elapsed_times_have_seasons_in_days():
    tables = [
        marstab.prepare(DATA.assign(t=t), "t", deseason=28)[["a", "b"]]
        for t in (WEEKS[:60] - WEEKS[0], 7 * np.arange(60))
    ]
    assert_allclose(*tables)


def from_text(*cells, **choices):
    text = "date,a\n" + "".join(f"{x},{i}\n" for i, x in enumerate(cells))
    return marstab.read_table(io.StringIO(text), **choices)["date"].astype(str).tolist()


@pytest.mark.parametrize(
    "cells",
    [
        ("93/06/02", "93/06/09", "93/06/16"),
        ("20/06/02", "20/06/09", "20/06/16"),
        ("20-Jun-02", "20-Jun-09", "20-Jun-16"),
        ("16/06/03", "32/06/03", "30/06/03"),
    ],
)
def test_short_dates_that_may_begin_with_the_year_are_refused(cells):
    with pytest.raises(ValueError, match="may begin with the year"):
        from_text(*cells)


def test_short_dates_with_the_year_last_are_read():
    assert from_text("02/06/20", "09/06/20", "16/06/20")[1] == "2020-06-09"
    assert from_text("20/06/02", "20/06/09", dayfirst=True) == ["2002-06-20", "2009-06-20"]
    with pytest.raises(ValueError, match="'32/06/03' on line 3 is not one"):
        from_text("16/06/03", "32/06/03", dayfirst=True)


def test_a_typed_date_obeys_the_rule_of_a_column():
    data = series(rows=60).assign(date=pd.date_range("1993-01-06", periods=60, freq="7D"))
    results = MAR1.from_formula("a ~ press(date, '13/06/1993')", data, time="date").fit()
    assert results.model.exog.sum() == (data["date"] >= "1993-06-13").sum()
    assert results.predict("07.04.1993", "14/04/1993").index.day.tolist() == [7, 14]
    for job in (
        lambda: MAR1.from_formula("a ~ press(date, '02/06/1993')", data, time="date"),
        lambda: results.predict("02/06/1993"),
        lambda: results.predict(0, "02/06/1993"),
    ):
        with pytest.raises(ValueError, match="could begin with the day or the month"):
            job()


def test_dates_before_1677_fit_and_forecast():
    data = series(rows=60).assign(t=[f"{1600 + i}-06-01" for i in range(60)])
    assert str(MAR1(data, time="t").fit().forecast(2).index[-1]).startswith("1661-06-01")


def test_uneven_dates_get_our_own_advice():
    late = pd.to_timedelta(np.random.default_rng(0).integers(0, 2, 60), "D")
    data = series(rows=60).assign(date=pd.date_range("1995-01-02", periods=60, freq="7D") + late)
    with pytest.raises(ValueError, match='step="7D" or continuous=True'):
        MAR1(data, time="date")


@pytest.mark.parametrize("name", ["census", "Period", "newmoon", "visit no", "julian", "round"])
def test_a_count_of_visits_is_the_time_and_its_gaps_stay(name):
    data = series(rows=60)[["a", "b"]].assign(**{name: range(1, 61)}).drop(index=[5, 6, 30])
    found, stated = (
        MAR1.from_formula("a + b", data.reset_index(drop=True), time=x) for x in (None, name)
    )
    assert found.nobs == 60 and found.fit().llf == stated.fit().llf


def test_a_count_of_visits_does_not_hide_the_gaps_in_the_years():
    data = series(rows=40)[["a"]].assign(year=[*range(1950, 1970), *range(1975, 1995)])
    assert MAR1.from_formula("a", data.assign(census=range(40))).nobs == 45


def test_visits_that_are_numbered_in_each_year_are_not_closed_up():
    data = series(rows=40)[["a"]].assign(year=np.arange(40) // 4 + 1990, visit=[1, 2, 3, 4] * 10)
    assert MAR1.from_formula("a", data).nobs == 40
    for lost in (9, 11):
        with pytest.raises(ValueError, match="visit counts visits and skips some"):
            MAR1.from_formula("a", data.drop(index=lost).reset_index(drop=True))


@pytest.mark.parametrize("quarters", [[1, 2, 3, 4], ["Q1", "Q2", "q3", "Q4"]])
def test_quarters_are_three_months_apart(quarters):
    data = series(rows=8)[["a"]].assign(year=[1990] * 4 + [1991] * 4, quarter=quarters * 2)
    dates = marstab.prepare(data, ["year", "quarter"])["date"]
    assert list(dates) == list(pd.date_range("1990-01", periods=8, freq="QS"))


@pytest.mark.parametrize("name", ["season", "visit", "Round"])
def test_seasons_visits_and_rounds_are_not_months(name):
    data = pd.DataFrame({"a": range(8), "year": [1990] * 4 + [1991] * 4, name: [1, 2, 3, 4] * 2})
    with pytest.raises(ValueError, match=f'time="{name}" with segments="year"'):
        marstab.prepare(data, ["year", name])


@pytest.mark.parametrize("name", ["season", "moon"])
def test_a_wave_under_the_name_of_a_time_is_a_covariate(name):
    data = series(rows=40)[["a"]].assign(**{name: np.sin(np.arange(40))})
    assert MAR1.from_formula(f"a ~ {name}", data).nobs == 40

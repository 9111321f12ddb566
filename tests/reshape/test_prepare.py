import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import may_warn, real, shared

from marstab import MAR1, prepare, read_table


@may_warn("Most samples of NA", "look like small counts")
def test_portals_long_table_from_file_to_fit():
    pool = {"kangaroo_rats": ["DM", "DO", "DS"], "pocket_mice": ["PP", "PB"]}
    long = read_table(shared("portal_rodents_long.csv"))
    wide = prepare(
        long,
        "newmoon",
        ["DM", "DO", "DS", "PP", "PB", "NA"],
        names="species",
        values="count",
        groups="treatment",
        pool=pool,
    )
    results = MAR1.from_formula(
        "log(kangaroo_rats) + log(pocket_mice) + log(NA)",
        wide,
        time="newmoon",
        groups="treatment",
        zeros=0.5,
    ).fit(starts=2)

    by_hand = pd.read_csv(shared("portal_rodents_long.csv"), keep_default_na=False)
    by_hand = by_hand.pivot(index=["treatment", "newmoon"], columns="species", values="count")
    by_hand = by_hand.assign(**{guild: by_hand[taxa].sum(axis=1) for guild, taxa in pool.items()})
    assert_allclose(wide.set_index(["treatment", "newmoon"]).sort_index(), by_hand[[*pool, "NA"]])
    assert results.converged and "kangaroo_rats is the sum of DM, DO, DS" in str(results.summary())


def test_l4s_irregular_dates_from_file_to_fit():
    species = ["chaetognath", "calanoid.lg", "diatom"]
    visits = read_table(shared("l4_all_dates.csv"))
    monthly = prepare(
        visits,
        "date",
        species,
        step="MS",
        max_gap=1,
        log=True,
        zeros="half_min",
        deseason=True,
        zscore=True,
    )
    results = MAR1(monthly, time="date", segments="segment").fit(starts=1)

    by_hand = real("l4_all_dates.csv").pipe(lambda d: d.set_index(pd.to_datetime(d["date"])))
    by_hand = by_hand[species].resample("MS").mean()
    empty = by_hand.isna().all(axis=1)
    by_hand = by_hand[~(empty & (empty.shift(fill_value=True) | empty.shift(-1, fill_value=True)))]
    by_hand = np.log(by_hand.mask(by_hand == 0, by_hand[by_hand > 0].min() / 2, axis=1))
    by_hand -= by_hand.groupby(by_hand.index.month).transform("mean")
    assert_allclose(monthly[species], (by_hand - by_hand.mean()) / by_hand.std())
    assert list(monthly["date"]) == list(by_hand.index) and results.converged
    assert monthly["segment"].nunique() == 1 + (by_hand.index.diff() > pd.Timedelta("31D")).sum()


LONG = pd.DataFrame(
    {
        "year": 1990,
        "month": ["Jan", "Jan", "February", "Jul"],
        "taxon": list("abaa"),
        "n": [1, 2, 3, 4],
    }
)


def test_absent_rows_mean_what_the_user_says():
    before, given = LONG.copy(), {"names": "taxon", "values": "n"}
    with pytest.raises(ValueError, match='2 pairs .*absent="zero"'):
        prepare(LONG, ["year", "month"], **given)
    assert prepare(LONG, ["year", "month"], absent="zero", **given)["b"].tolist() == [2, 0, 0]
    wide = prepare(LONG, ["year", "month"], absent="missing", max_gap=2, **given)
    assert wide["date"].dt.month.tolist() == [1, 2, 7] and wide["segment"].tolist() == [1, 1, 2]
    pooled = prepare(wide, "date", ["a", "b"], pool={"all": ["a", "b"]})
    assert pooled["all"].isna().tolist() == [False, True, True]
    assert "2 absent rows taken as missing." in pooled.attrs["notes"]
    pd.testing.assert_frame_equal(LONG, before)


def test_visits_are_averaged_into_steps_by_group():
    data = pd.DataFrame(
        {"site": list("xxxyy"), "t": [0.0, 0.4, 2.1, 0.9, 1.2], "a": [1, 3, 5, 7, 9]}
    )
    table = prepare(data, "t", groups="site", step=1)
    assert_allclose(table[["t", "a"]], [[0, 2], [1, np.nan], [2, 5], [0, 7], [1, 9]])


@pytest.mark.parametrize(
    ("time", "keywords", "message"),
    [
        ("year", {"names": "taxon", "values": "n"}, "a has two rows at year 1990"),
        (["n", "month"], {}, "make no date in row 0"),
        ("n", {"species": ["taxon"]}, "taxon has text"),
        ("n", {"species": ["year"], "zscore": True}, "year is constant"),
        ("n", {"species": ["year"], "pool": {"g": ["yr"]}}, "Did you mean 'year'"),
        ("n", {"species": ["year"], "zeros": 1}, "pass log=True"),
        (["year", "month"], {"deseason": True}, "No month has two values"),
    ],
)
def test_mistakes_are_refused(time, keywords, message):
    with pytest.raises(ValueError, match=message):
        prepare(
            LONG[["year", "month", "taxon", "n"]].drop(1 if "deseason" in keywords else []),
            time,
            **keywords,
        )

"""New rows change nothing that a fit has learnt. All data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import coming_and_going, may_warn, series, warns, with_options

from marstab import MAR1

SETS = [
    ("random",),
    ("random", "present"),
    ("moderators", "shrink"),
    ("moderators", "present"),
    ("latent", "lags"),
]


@pytest.mark.parametrize("names", SETS, ids="+".join)
@may_warn("no variance left", "gone to zero")
def test_each_cage_alone_is_predicted_as_it_was_among_the_others(names):
    data, options = with_options(names, rows=14)
    data.loc[14, "a"] = np.nan  # Its level stands in for a missing first value.
    results = MAR1.from_formula("a + b ~ u + v", data, **options).fit(starts=1)
    alone = [results.apply(rows) for _, rows in data.groupby("cage")]
    alone[1] = pickle.loads(pickle.dumps(alone[1]))
    assert_allclose(sum(part.llf for part in alone), results.llf)
    assert_allclose(pd.concat(part.fittedvalues for part in alone), results.fittedvalues)
    assert_allclose(alone[1].eigenvalues(), results.eigenvalues())


def test_a_species_that_comes_back_in_new_rows_arrives_there():
    data = coming_and_going(80, there=(0, 1))
    data.loc[[*range(60, 67), 79], "b"] = 0
    model = MAR1.from_formula("log(a) + log(b)", data[:65], time="t", present="span")
    results = model.fit(starts=1)
    longer = results.append(data[65:72]).append(data[72:])
    assert_allclose(longer.fittedvalues[:65], results.fittedvalues)
    there = longer.states.smoothed["b"].notna()
    assert there.tolist() == ((data["b"] > 0) | data.index.isin([60, 79])).tolist()
    assert pickle.loads(pickle.dumps(longer)).llf == longer.llf


@pytest.mark.parametrize("kind", [str, "datetime64[s]"])
def test_dates_place_new_rows_though_the_model_only_counted_its_own(kind):
    dates = pd.date_range("2020-01-06", periods=60, freq="7D")
    data = series(rows=60).assign(date=dates.astype(kind))
    counting, timed = (MAR1(data[:50], **keys).fit() for keys in ({}, {"time": "date"}))
    counting = pickle.loads(pickle.dumps(counting))
    new = data.iloc[[52, 53, 57]]
    assert_allclose(counting.append(new).llf, timed.append(new).llf)
    assert_allclose(counting.append(new[:2]).append(new[2:]).llf, timed.append(new).llf)
    with pytest.raises(ValueError, match="not later than the data"):
        counting.append(data[48:52])


def test_dates_that_a_model_without_any_must_ignore_are_said_to_be():
    data = series(rows=60)
    new = data[50:54].set_axis(
        pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-03", "2020-01-09"])
    )
    with warns("taken as one step apart"):
        MAR1(data[:50]).fit().append(new)

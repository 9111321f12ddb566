"""Whatever saves, loads; and a write that fails destroys nothing."""

import decimal
import os
import pickle

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose
from support import series

import marstab
from marstab import MAR1, MAR1Results
from marstab.storage.stored import FORMAT

DATA = np.exp(series(rows=60)).assign(date=pd.date_range("2020-01-06", periods=60, freq="7D"))
HALF = np.arange(60) // 30


def fitted(**changes):
    groups = "g" if "g" in changes else None
    data = DATA.assign(**changes)
    return MAR1.from_formula("log(a) + log(b)", data, time="date", groups=groups).fit()


@pytest.mark.parametrize(
    "changes",
    [
        {"date": DATA["date"].dt.tz_localize(tz.tzutc())},
        {"date": DATA["date"].dt.tz_localize(tz.tzoffset("X", -12600))},
        {"g": pd.cut(DATA.index, 2)},
        {"g": pd.cut(DATA["date"], 2)},
        {"g": [("x", half) for half in HALF.tolist()]},
        {"g": pd.to_timedelta(HALF, "D")},
        {"a": DATA["a"].map(decimal.Decimal)},
        {"a": DATA["a"].astype("float16")},
        {"a": DATA["a"].astype("double[pyarrow]")},
    ],
)
def test_unusual_types_load_as_they_were_saved(changes):
    results = fitted(**changes)
    loaded = pickle.loads(pickle.dumps(results))
    pd.testing.assert_series_equal(loaded.params, results.params)
    assert_allclose(loaded.llf, results.llf)
    assert list(loaded.forecast(1).index) == list(results.forecast(1).index)


def test_what_would_not_load_is_not_saved(tmp_path, monkeypatch):
    monkeypatch.setattr("marstab.storage.codec._zone_name", lambda zone: "No/Where")
    with pytest.raises(ValueError, match="would not load.*No/Where"):
        fitted(date=DATA["date"].dt.tz_localize("UTC")).save(tmp_path / "fit.pickle")
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    path, first = tmp_path / "fit.pickle", fitted()
    first.save(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fitted(g=HALF).save(path)
    assert list(tmp_path.iterdir()) == [path] and MAR1Results.load(path).llf == first.llf


def test_a_saved_file_names_the_version_and_a_later_one_is_refused_with_both():
    content = pickle.dumps(fitted())
    assert f'"version": "{marstab.__version__}"'.encode() in content
    with pytest.raises(ValueError, match=f"by marstab {marstab.__version__} in format 9"):
        pickle.loads(content.replace(f'"format": {FORMAT}'.encode(), b'"format": 9'))

"""Data that fit, and should not be trusted."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import series, warns

import marstab
from marstab import MAR1

COUNTS = np.exp(0.3 * series(0.5 * np.eye(4)) + 3).assign(t=range(100))
LOGS = np.log(COUNTS[list("abcd")])


@pytest.mark.parametrize("code", [-999, -9999, -99.9, -9, 999, 999.99, 9999])
def test_codes_for_missing_values_are_named_with_their_cells(code):
    data = COUNTS.assign(d=COUNTS["d"].mask(COUNTS.index.isin([4, 17]), code))
    for job in (
        lambda: MAR1.from_formula("log(a) ~ d", data, time="t"),
        lambda: marstab.prepare(data, "t", step=2),
    ):
        with warns(f"d has {code}, which looks like a code.*at t 4; at t 17"):
            job()
    MAR1.from_formula("log(a) ~ b", data)


def test_nines_among_their_like_are_no_code():
    MAR1.from_formula("log(a) ~ u + v", COUNTS.assign(u=range(900, 1000), v=range(-9, 91)))


def test_labels_that_differ_only_in_spaces_are_named():
    labels = np.tile(["West Long", "West  Long", "Paul", "WestLong"], 25)
    with warns("lake has labels that differ only in spaces.*'West  Long', 'WestLong'"):
        MAR1.from_formula("log(a) ~ lake", COUNTS.assign(lake=labels))
    with warns("differ only in spaces"):
        MAR1.from_formula("log(a)", COUNTS.assign(lake=labels), segments="lake")
    long = pd.DataFrame({"t": [1, 2], "taxon": ["Bosmina", "Bosmina "], "n": 3})
    with warns("taxon has labels"), pytest.raises(ValueError, match="'Bosmina', 'Bosmina '"):
        marstab.prepare(long, "t", names="taxon", values="n", absent="zero")


def test_digits_in_text_are_a_slope_only_with_a_warning():
    data = COUNTS.assign(gear=np.tile(["1", "2", "3", "2"], 25))
    with warns(r"gear holds digits as text.*C\(gear\)"):
        assert MAR1.from_formula("log(a) ~ gear", data).exog_names == ["gear"]
    assert len(MAR1.from_formula("log(a) ~ C(gear)", data).exog_names) == 2


def test_a_species_that_is_mostly_one_value_is_named_in_every_summary():
    data = COUNTS.assign(b=COUNTS["b"].where(COUNTS["b"] > COUNTS["b"].quantile(0.7), 0))
    with warns(r"Most samples of b \(70%\) have one value", r"Many values of b \(70%\)"):
        results = MAR1.from_formula("log(a) + log(b)", data, zeros="half_min").fit()
    assert "Most samples of b" in pickle.loads(pickle.dumps(results)).summary().as_text()


@pytest.mark.parametrize("digits", [2, 3, 5])
def test_compositions_are_named_with_a_remedy(digits):
    shares = np.exp(LOGS).div(np.exp(LOGS).sum(axis=1), axis=0)
    for values in (LOGS.sub(LOGS.mean(axis=1), axis=0), np.log((100 * shares).round(digits - 1))):
        with warns(r"a, b, c, d add up to the same total.*log\(a / c\)"):
            MAR1(values.round(digits))
    MAR1.from_formula("log(a / d) + log(b / d) + log(c / d)", shares.round(digits + 1))


def test_a_species_that_follows_from_others_is_named():
    with warns("a, b, ratio are collinear but for rounding"):
        MAR1(LOGS.assign(ratio=LOGS["a"] - LOGS["b"]).round(3))

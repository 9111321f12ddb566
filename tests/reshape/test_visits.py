"""Long tables, with several hauls or stages at a visit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from marstab import prepare

# Roach has no row in the second haul of 1990, nor any in 1991.
LONG = pd.DataFrame(
    [
        (1990, 1, "perch", "young", 4, 10, 12),
        (1990, 1, "perch", "adult", 2, 10, 12),
        (1990, 1, "roach", "adult", 8, 10, 12),
        (1990, 2, "perch", "adult", 1, 30, 14),
        (1991, 1, "perch", "adult", 5, 20, 9),
    ],
    columns=["year", "haul", "fish", "stage", "n", "metres", "temp"],
)
SPREAD = {"names": "fish", "values": "n", "absent": "zero"}


@pytest.mark.parametrize(
    ("duplicates", "expected"),
    [("sum", [[7, 8, 13, 40], [5, 0, 9, 20]]), ("mean", [[3.5, 4, 13, 20], [5, 0, 9, 20]])],
)
@pytest.mark.parametrize("seed", range(3))
def test_stages_add_up_and_hauls_are_summed_or_averaged_with_their_effort(
    duplicates, expected, seed
):
    rows = LONG.sample(frac=1, random_state=seed)
    carried = {"covariates": ["temp"], "summed": ["metres"]}
    table = prepare(rows, "year", **SPREAD, duplicates=duplicates, samples="haul", **carried)
    assert_allclose(table.sort_values("year")[["perch", "roach", "temp", "metres"]], expected)


def test_without_a_column_of_hauls_the_rows_are_summed_or_averaged():
    assert_allclose(prepare(LONG, "year", **SPREAD, duplicates="sum")["perch"], [7, 5])
    table = prepare(LONG, "year", **SPREAD | {"absent": "missing"}, duplicates="mean")
    assert_allclose(table[["perch", "roach"]], [[7 / 3, 8], [5, np.nan]])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, 'perch has two rows at year 1990.*duplicates="sum"'),
        ({"duplicates": "mean"}, "roach has fewer rows.*samples="),
        ({"duplicates": "sum", "summed": ["metres"]}, "add up metres.*samples="),
        ({"samples": "haul"}, "pass duplicates"),
        ({"duplicates": "sum", "covariates": ["stage"]}, "stage has several values at year 1990"),
    ],
)
def test_what_could_be_meant_in_two_ways_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        prepare(LONG, "year", **SPREAD, **keywords)


def test_a_sum_with_a_missing_term_is_missing():
    wide = pd.DataFrame({"year": [1, 1, 2, 2], "a": [1, np.nan, 3, 4]})
    assert_allclose(prepare(wide, "year", duplicates="sum")["a"], [np.nan, 7])
    assert_allclose(prepare(wide, "year", duplicates="mean")["a"], [1, 3.5])


def test_a_fault_in_a_species_that_is_not_wanted_stops_nothing():
    data = LONG.assign(n=[4, 2, "many", 1, 5])
    assert_allclose(prepare(data, "year", ["perch"], **SPREAD, duplicates="sum")["perch"], [7, 5])

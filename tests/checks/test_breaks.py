"""The search for breaks, against fits at each date and series whose breaks are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import B2, measured, plots, series, sites

from marstab import MAR1
from marstab.checks.breaks import Scan


def stepping(*steps, rows=200, seed=0):
    """Series whose intercepts rise by some amounts from some rows on."""
    x = np.random.default_rng(seed).normal(size=(rows, 2))
    for start, size in steps:
        x[start:] += size
    for t in range(1, rows):
        x[t] += B2 @ x[t - 1]
    return pd.DataFrame(x, columns=["a", "b"])


@pytest.mark.parametrize("letters", ["A", "B", "C", "Q"])
def test_the_scan_gives_the_likelihood_ratio_of_a_fit_with_that_break(letters):
    data = series(rows=90, effect=[0.5, 0])
    model, dates = MAR1.from_formula("a + b ~ u", data), np.array([30, 55])
    ratios = Scan(model._definition, letters).ratios(data[["a", "b"]].to_numpy()[None], dates)[0]
    fits = [MAR1.from_formula("a + b ~ u", data, breaks={x: letters}).fit() for x in dates]
    expected = [2 * (fit.llf - model.fit().llf) for fit in fits]
    # The scan for Q keeps the coefficients of the fit with no break.
    assert_allclose(ratios, expected, rtol=0.1 if letters == "Q" else 1e-5)


def test_two_breaks_are_dated():
    found = MAR1(stepping((70, [2, -1]), (140, [-2, -1.5]))).find_breaks(n=99)
    table = found.table
    assert_allclose(table["time"], [70, 140], atol=2)
    assert (table["lower"] <= [70, 140]).all() and (table["upper"] >= [70, 140]).all()
    assert (table["upper"] - table["lower"] < 12).all() and (table["pvalue"] == 0.01).all()
    assert found.tests["changed"].tolist() == [True, False, False] * 2
    assert found.stability().index.name == "regime" and len(found.stability()) == 3
    assert "No further break" in str(found) and len(found.plot().lines) == 2


def test_a_change_in_b_is_told_from_one_in_the_intercepts():
    data = pd.concat([series([[0.1]], 150), series([[0.85]], 150, 2)], ignore_index=True)
    found = MAR1(data).find_breaks("B", n=99, most=1)
    assert found.tests["changed"].tolist() == [False, True, False]
    assert_allclose(found.stability()["max_eigenvalue"], [0.1, 0.85], atol=0.13)
    assert_allclose(
        found.model.fit().stability().unstack()["max_eigenvalue"],
        found.stability()["max_eigenvalue"],
    )


def test_series_with_no_break_seldom_get_one():
    found = [MAR1(series(rows=50, seed=k)).find_breaks(n=19, most=1, rng=k) for k in range(40)]
    assert sum(len(x.table) for x in found) <= 5
    quiet = next(x for x in found if x.table.empty)
    assert "No break is supported" in str(quiet) and quiet.plot() and quiet.tests.empty
    assert len(quiet.stability()) == 1


@pytest.mark.parametrize("design", ["gaps", "counts", "groups"])
def test_other_designs(design):
    data, formula, options = stepping((100, [2, -1.5])).assign(t=range(200)), "a + b", {}
    if design == "gaps":
        data.loc[[7, 60, 61, 130], "a"] = np.nan
    if design == "counts":
        formula, table, options = measured(data[["a", "b"]] / 6 + 4, "poisson")
        data = table.assign(t=data["t"])
    if design == "groups":
        other = sites(rows=(200, 1))[:200]
        data, options = pd.concat([data.assign(site="south"), other]), {"groups": "site"}
    found = MAR1.from_formula(formula, data, time="t", **options).find_breaks(n=39, most=1)
    assert_allclose(found.table["time"], [100], atol=3)


def test_wrong_requests_are_refused():
    model = MAR1(series())
    for keywords, message in [
        ({"varying": "R"}, "Unknown value 'R' for varying"),
        ({"trim": 0.5}, "trim from 0 to 0.5"),
        ({"n": 10}, "Raise n"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.find_breaks(**keywords)
    with pytest.raises(ValueError, match="changes nothing"):
        MAR1.from_formula(
            "a + b", plots(), time="year", segments="plot", time_effects=True
        ).find_breaks()

"""Species that arrive and die out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import coming_and_going, may_warn, series, warns

from marstab import MAR1

B, FORMULA = [[0.5, -0.3], [0.2, 0.5]], "log(a) + log(b) ~ 1"


def fit(data, present="span", **options):
    return MAR1.from_formula(FORMULA, data, time="t", present=present, **options).fit()


@may_warn("long run of zeros", "replaced", "same value", "one value")
def test_a_late_arrival_gives_the_true_b_where_replacing_zeros_does_not():
    data = coming_and_going(1000)
    assert_allclose(fit(data).B, B, atol=0.08)
    assert fit(data, None, zeros="half_min").stability()["max_eigenvalue"] > 0.9
    assert_allclose(fit(data, {"b": "has_b"}).llf, fit(data).llf)
    as_in_r = data.assign(has_b=data["has_b"].astype(str).str.upper())
    assert_allclose(fit(as_in_r, {"b": "has_b"}).llf, fit(data).llf)


def test_extinctions_in_cages_give_the_true_b():
    parts = [coming_and_going(20, k, (0, 0.4 + k % 7 / 10)).assign(cage=k) for k in range(60)]
    assert_allclose(fit(pd.concat(parts, ignore_index=True), segments="cage").B, B, atol=0.08)


def test_an_absent_species_has_no_state_forecast_or_path():
    data = coming_and_going(there=(0.2, 0.8))
    results = fit(data, obs_error=0.01)
    for table in (results.states.smoothed, results.fittedvalues[1:], results.simulate(200, rng=0)):
        gone = table["b"].isna() & (table.index != 40)
        there = data["has_b"] | data["has_b"].shift(fill_value=False)  # with the step to its end
        assert gone.tolist() == (~there[table.index]).tolist()
    assert results.diagnostics().second_lag["pvalue"].notna().all()
    ahead = results.forecast(50)
    assert ahead["b"].isna().all()
    assert_allclose(ahead["a"].iloc[-1], results.community(present=["a"]).stationary_mean()["a"])
    assert_allclose(ahead["a"].iloc[-1], 4, atol=0.25)


def test_the_means_without_a_species_that_never_left_are_not_known():
    with warns("a was never absent"):
        community = fit(coming_and_going()).community(present="b")
    assert community.A.isna().all() and community.stability().notna().all()


@pytest.mark.parametrize("there", [(0.4, 1), (0, 0.5)])
def test_a_long_run_of_zeros_at_either_end_draws_a_warning(there):
    with warns(r"long run of zeros.* for b \(\d+ samples.*present=", "were zeros"):
        MAR1.from_formula(FORMULA, coming_and_going(there=there), zeros="missing")


def test_bad_presence_is_named():
    data = coming_and_going()
    with pytest.raises(ValueError, match=r"b has a value in 1 row where it is marked absent.*150"):
        fit(data.assign(has_b=data["has_b"] & (data["t"] != 150)), {"b": "has_b"})
    with pytest.raises(ValueError, match="must be True or False"):
        fit(data.assign(has_b=np.arange(200)), {"b": "has_b"})
    with pytest.raises(ValueError, match="has_b, which is in present, has no values"):
        fit(data.assign(has_b=np.nan), {"b": "has_b"})
    with pytest.raises(ValueError, match="select.*present"):
        MAR1.from_formula(FORMULA, data, present="span").select()


def test_blanks_where_a_taxon_was_not_counted_are_gaps_and_draw_no_warning():
    data = np.exp(series())
    data.loc[:40, "b"] = np.nan
    assert "present" not in str(MAR1.from_formula("log(a) + log(b)", data).fit().answer())

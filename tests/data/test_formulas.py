"""Formulas that mean the same on new rows, and terms that would mislead."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from support import series, warns

from marstab import MAR1


def data():
    return series(effect=[1, 0]).assign(v=np.linspace(0, 10, 100), season=list("wxyz") * 25)


@pytest.mark.parametrize("term", ["zs(v)", "te(cr(v, df=3), cr(u, df=3)) - 1"])
def test_any_stateful_transform_keeps_what_it_learnt(term):
    zs, te = patsy.stateful_transform(patsy.state.Standardize), patsy.te  # noqa: F841
    first, later = data()[:80], data()[80:]
    results = MAR1.from_formula(f"a + b ~ {term}", first).fit()
    expected = patsy.build_design_matrices([patsy.dmatrix(term, first).design_info], later)[0]
    expected = expected[:, -results.model.k_exog :]
    assert_allclose(results.apply(later).model.exog, expected)
    assert_allclose(results.append(later).model.exog[80:], expected)


@pytest.mark.parametrize("term", ["I(v - v.mean())", "I(v / np.max(v))", "I(v / max(v))"])
def test_a_term_that_would_learn_from_new_rows_is_refused_there(term):
    results, later = MAR1.from_formula(f"a + b ~ {term}", data()[:80]).fit(), data()[80:]
    for use in (results.append, results.apply, lambda rows: results.forecast(20, exog=rows[["v"]])):
        with pytest.raises(ValueError, match="depends on the other rows"):
            use(later)
    whole = MAR1.from_formula(f"a + b ~ {term}", data()).fit()
    assert_allclose(results.append(later, refit=True).params, whole.params)


def test_a_term_that_reads_one_row_at_a_time_serves_new_rows():
    results = MAR1.from_formula("a + b ~ np.tanh(v) + v.clip(0, 5)", data()[:80]).fit()
    assert_allclose(results.apply(data()[80:]).model.exog[:, 0], np.tanh(data()["v"][80:]))


@pytest.mark.parametrize(("before", "after"), [("c", "n"), ("n", "c")])
def test_a_clone_with_another_trend_codes_its_factors_anew(before, after):
    model = MAR1.from_formula("a ~ season", data(), trend=before).clone(data(), trend=after)
    expected = MAR1.from_formula("a ~ season", data(), trend=after).fit()
    pd.testing.assert_series_equal(model.fit().params, expected.params)


@pytest.mark.parametrize("term", ["(u|cage)", "(1 + u|cage)"])
def test_a_random_slope_is_not_taken_for_a_bitwise_or(term):
    with pytest.raises(ValueError, match="random effect"):
        MAR1.from_formula(f"a ~ {term}", data().assign(cage=np.arange(100) // 10))


def test_a_logical_or_is_still_one():
    table = data().assign(wet=lambda d: d["u"] > 1, cold=lambda d: d["v"] < 2)
    model = MAR1.from_formula("a ~ (wet | cold)", table)
    assert_allclose(model.exog[:, 0], table["wet"] | table["cold"])


@pytest.mark.parametrize("term", ["lag(a, 2)", "I(lag(b, 1) ** 2)", "u:lag(a, 1)"])
def test_a_term_made_from_a_species_leaves_no_measures(term):
    with warns("not the whole feedback"):
        results = MAR1.from_formula(f"a + b ~ {term}", data()).fit()
        twin, boot = pickle.loads(pickle.dumps(results)), results.bootstrap(50, rng=0)
        tables = [results.stability(), twin.stationary_cov(), results.long_term_change()]
        tables += [boot.conf_int(of="stability"), boot.draws("stability")]
    assert all(np.isnan(table.to_numpy()).all() for table in tables)
    assert results.B.notna().all(axis=None) and "whole feedback" in results.summary().as_html()
    with pytest.raises(ValueError, match="whole feedback"):
        results.test_reactivity(20)


def test_effort_on_both_sides_is_no_feedback():
    table = data().assign(n=lambda d: np.exp(d["a"]), effort=lambda d: 1 + d["v"])
    assert MAR1.from_formula("log(n / effort) ~ log(effort)", table).fit().stability().notna().all()

"""Simulated fits as format 3 wrote them. Never remake the files."""

import pickle
from pathlib import Path

from numpy.testing import assert_allclose

from marstab import MAR1Results


def test_format_3_opens_with_families_limits_states_and_the_conditions_of_samples():
    stored = MAR1Results.load(Path(__file__).with_name("format_3.pickle"))
    assert_allclose(stored.llf, -330.19723730, atol=1e-6)
    forecast = stored.forecast(1, exog={"effort": [3], "wind": [1.0]})
    assert_allclose(forecast.iloc[0], [16.49103456, 0.06294704, -0.41614695], atol=1e-6)


def test_format_3_opens_with_a_ridge_and_random_intercepts_and_appended_rows():
    stored = MAR1Results.load(Path(__file__).with_name("format_3_cages.pickle"))
    assert_allclose(stored.llf, -115.81141515, atol=1e-6)
    assert_allclose(stored.random_effects.loc["c1"], [0.54787111, -0.0153129], atol=1e-6)


def test_format_3_opens_with_lags_moderators_absences_and_continuous_time():
    stored = pickle.loads(Path(__file__).with_name("format_3_dynamics.pickle").read_bytes())
    assert_allclose(
        [fit.llf for fit in stored], [-100.12631562, -29.85474351, -55.10873809], atol=1e-6
    )
    assert_allclose(stored[0].community(at={"u": 0.5}).eigenvalues()[1], 0.57144355)


def test_format_3_keeps_its_own_meaning_of_moderators_with_groups_and_constraints():
    stored = pickle.loads(Path(__file__).with_name("format_3_corrected.pickle").read_bytes())
    for fits in (stored, pickle.loads(pickle.dumps(stored))):
        assert_allclose(
            [fit.llf for fit in fits], [-334.05116223, -346.10098972, -77.4302438], atol=1e-6
        )
        assert [len(fit.params) for fit in fits] == [28, 13, 10]

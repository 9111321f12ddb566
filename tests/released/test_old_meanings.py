"""Simulated fits that a release saved, and that today's model would read otherwise.

The expected numbers are those that the release printed. Never remake the files.
"""

import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from marstab import MAR1Results


def opened(name):
    """The stored fit, and the same after it has been saved again."""
    stored = MAR1Results.load(Path(__file__).with_name(f"{name}.pickle"))
    return stored, pickle.loads(pickle.dumps(stored))


@pytest.mark.parametrize("again", [0, 1])
def test_c5cb406_interpolated_a_harmonic_that_is_now_filled_exactly(again):
    fit = opened("format_1_interpolated")[again]
    assert_allclose(fit.llf, -46.156695175723236)
    assert_allclose(fit.fittedvalues.iloc[10], [-0.9159053270056527, 0.42526192111675454])


@pytest.mark.parametrize("again", [0, 1])
def test_23c6b06_left_out_the_zero_that_now_ends_a_span(again):
    fit = opened("format_3_extinctions")[again]
    assert_allclose(fit.llf, -353.4851549910509, atol=1e-6)
    assert (len(fit.params), fit.df_resid) == (9, 93)
    assert fit.fittedvalues.iloc[10].isna().tolist() == [False, True]


def test_a_fit_of_format_3_says_when_its_moderators_depend_on_units():
    stored = pickle.loads(Path(__file__).with_name("format_3_corrected.pickle").read_bytes())
    assert "Make the model anew" in " ".join(str(stored[0].summary()).split())

"""Simulated fits as formats 7 and 8 wrote them. Never remake the files."""

from pathlib import Path

import pandas as pd
from numpy.testing import assert_allclose
from support import B3, series

from marstab import MAR1, MAR1Results


def test_format_8_opens_with_its_plain_maximum_its_crash_and_its_normal_intervals():
    stored = MAR1Results.load(Path(__file__).with_name("format_8.pickle"))
    assert_allclose([stored.llf, stored.aic], [-51.70456399136139, 125.57888965248029])
    assert_allclose(
        stored.conf_int().loc["B[a,a]"], [0.48646552807281834, 0.9126904747161573], atol=1e-5
    )
    assert "1 zero at the end of a span" in " ".join(str(stored.summary()).split())


def test_a_chosen_model_of_format_7_finds_its_full_model():
    stored = MAR1Results.load(Path(__file__).with_name("format_7_selected.pickle"))
    full = MAR1(series(B3), constraints="c -> a >= -5").fit().links()
    assert (stored.B == 0).any(axis=None)
    pd.testing.assert_frame_equal(stored.links(), full)

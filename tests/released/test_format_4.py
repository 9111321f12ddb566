"""Simulated fits as format 4 wrote them. Never remake the file."""

import pickle
from pathlib import Path

from numpy.testing import assert_allclose


def test_format_4_opens_with_what_rows_had_taught_origins_dates_and_biomass():
    stored = pickle.loads(Path(__file__).with_name("format_4.pickle").read_bytes())
    assert_allclose(
        [fit.llf for fit in stored],
        [-27.42922379, -39.21560057, -99.50520695, -76.59844042],
        atol=1e-6,
    )

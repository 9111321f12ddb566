"""Simulated fits as format 5 wrote them. Never remake the file."""

import pickle
from pathlib import Path

from numpy.testing import assert_allclose


def test_format_5_opens_with_times_sites_levels_and_first_zeros():
    stored = pickle.loads(Path(__file__).with_name("format_5.pickle").read_bytes())
    assert_allclose(
        [fit.llf for fit in stored],
        [-29.79332963, -109.50777168, -19.52223569, -95.90513726],
        atol=1e-6,
    )
    assert_allclose(
        stored[1].random_B["a"],
        [-0.05983581, -0.06707815, 0.47869256, 0.09006006, -0.1509063, 0.08624633],
        atol=1e-6,
    )

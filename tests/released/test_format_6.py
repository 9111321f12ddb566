"""Simulated fits as format 6 wrote them. Never remake the file."""

import pickle
from pathlib import Path

from numpy.testing import assert_allclose


def test_format_6_opens_with_a_scale_of_noise_drivers_and_breaks():
    stored = pickle.loads(Path(__file__).with_name("format_6.pickle").read_bytes())
    assert_allclose(
        [fit.llf for fit in stored],
        [-108.32918815, -103.62004179, -143.06939858, -90.83006365],
        atol=1e-6,
    )
    assert stored[2].B.index.names == ["group", "regime", "affected"]

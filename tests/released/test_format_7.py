"""A simulated fit as format 7 wrote it. Never remake the file."""

from pathlib import Path

from numpy.testing import assert_allclose

from marstab import MAR1Results


def test_format_7_opens_with_the_codes_of_its_notes():
    stored = MAR1Results.load(Path(__file__).with_name("format_7.pickle"))
    assert_allclose(stored.llf, -122.38697438554263)
    # The note on 999 is known to be the doubt that the model would raise, so it stands once.
    assert " ".join(str(stored.summary()).split()).count("looks like a code") == 1

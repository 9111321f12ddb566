"""A simulated fit with rows appended, as format 2 wrote it. Never remake the file."""

from pathlib import Path

from numpy.testing import assert_allclose

from marstab import MAR1Results


def test_format_2_opens_with_the_levels_of_its_first_rows():
    stored = MAR1Results.load(Path(__file__).with_name("format_2.pickle"))
    assert_allclose(stored.llf, -203.1190727130878)
    assert_allclose(stored.fittedvalues.iloc[1], [-0.33157885142319793, 0.33305165029574824])


def test_format_2_opens_with_half_months_and_a_covariate_filled_exactly():
    stored = MAR1Results.load(Path(__file__).with_name("format_2_half_months.pickle"))
    assert_allclose(stored.llf, -216.68495430091878)
    assert str(stored.forecast(2, exog={"wet": [0, 0]}).index[-1][-1].date()) == "2005-05-15"

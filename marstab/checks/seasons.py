"""The length of a season, from the dates, from the name of the time, or by a search."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, is_number
from marstab.checks.regression import Regression
from marstab.data.formula.functions import Functions
from marstab.data.time import parse, steps
from marstab.data.time.grid import Grid
from marstab.files.headers import unit_of

_YEAR = 365.25  # days
# The length of a year, or of a day, in the unit that a column's name gives.
_BY_UNIT: dict[str | None, float] = {
    "year": 1.0,
    "quarter": 4.0,
    "moon": 12.368,
    "month": 12.0,
    "fortnight": _YEAR / 14,
    "week": _YEAR / 7,
    "day": _YEAR,
    "hour": 24.0,
}
# In steps, for times with no such name. Four is left out: many populations cycle so by themselves.
_SOUGHT = (12.0, 24.0, 26.0, 52.0, 365.0)
_LEVEL_OF_SEARCH = 0.02  # for each of those; a chance wave is seldom sharp as well
_LEAST_CYCLES, _LEAST_CYCLES_IF_SOUGHT = 1.5, 3  # that the data must span
_FASTEST = 0.45  # cycles in a step; a faster wave cannot be told from a slower one
_SAME = 0.99  # the R-squared from which a wave is one that the model has already
# Monthly samples can show no sixth pair of waves.
_MOST_HARMONICS = 5


class Season(NamedTuple):
    """The arguments of harmonic(), and its columns."""

    period: Any
    order: int
    columns: FloatArray


def _are_new(waves: FloatArray, regression: Regression) -> bool:
    live = regression.weight > 0
    centred = (waves - waves[live].mean(axis=0)) * regression.weight[:, None]
    explained = ((regression.basis.T @ centred) ** 2).sum(axis=0)
    is_known = explained >= _SAME * (centred**2).sum(axis=0)
    return not is_known.any() and regression.new_part(waves).shape[1] == waves.shape[1]


class Calendar:
    """The seasons that a grid's times can show."""

    def __init__(self, grid: Grid, has_step: BoolArray) -> None:
        self._grid, self._has_step, self._times = grid, has_step, grid.keys.time
        self._tools = Functions("the season", grid, np.arange(len(has_step)), "raise", {})

    def _waves(self, period: Any, order: int) -> FloatArray:
        return self._tools.harmonic(self._times, period, order).to_numpy()

    def _cycles(self, period: Any) -> FloatArray:
        if parse.kind_of(self._times) == "dates":
            return steps.duration(period, "period").count(self._times)
        clock = parse.days(self._times) if parse.is_elapsed(self._times) else self._times
        return np.asarray(clock / period)

    def _step(self, period: Any) -> float:
        """The usual step, in cycles."""
        return float(np.median(np.diff(self._cycles(period))[self._has_step[1:]]))

    def _known_period(self, given: Any) -> Any:
        times = self._times
        if parse.kind_of(times) == "dates":
            return "year" if given is None else given
        if given is not None:
            self._waves(given, 1)  # This refuses a period of the wrong kind.
            return (
                steps.parse_step(given, pd.Index(times)).size if parse.is_elapsed(times) else given
            )
        if parse.is_elapsed(times):
            return _YEAR
        by_name = _BY_UNIT.get(unit_of(times.name)) if self._grid.keys.timed else None
        are_years = self._grid.step.unit == "year" or times.between(1600, 2200).all()
        return by_name or (1.0 if are_years and self._grid.keys.timed else None)

    def _sought_period(self, regression: Regression, further_back: FloatArray) -> float | None:
        """A calendar's period whose wave keeps its phase, and outlasts the species' further past.

        A population's own cycle drifts, or has some other length, so a nearby one fits it as well.
        """
        longer, found = regression.adding(further_back), {}
        for period in np.multiply(_SOUGHT, self._grid.step.size) if longer.can_test else ():
            count = np.ptp(self._cycles(period))
            if count >= _LEAST_CYCLES_IF_SOUGHT:
                lengths = period / (1 + np.array([0, -0.5, 0.5]) / count)
                own, *nearby = (longer.test(self._waves(length, 1)) for length in lengths)
                is_sharp = all(own.statistic > other.statistic for other in nearby)
                if is_sharp and own.pvalue < _LEVEL_OF_SEARCH:
                    found[float(period)] = own.statistic
        return max(found, key=found.__getitem__, default=None)

    def season(self, given: Any, regression: Regression, further_back: FloatArray) -> Season | None:
        """Two harmonics, or what the step and the model's own terms leave of them."""
        period = self._known_period(given) or self._sought_period(regression, further_back)
        if period is None or np.ptp(self._cycles(period)) < _LEAST_CYCLES:
            return None
        half = period / 2 if is_number(period) else "6 months" if period == "year" else None
        for length, order, fastest in ((period, 2, 2), (period, 1, 1), (half, 1, 2)):
            if length is not None and self._step(period) * fastest < _FASTEST:
                columns = self._waves(length, order)
                if _are_new(columns, regression):
                    return Season(length, order, columns)
        return None

    def sharpened(self, season: Season, regression: Regression, level: float) -> Season:
        """`season` with each further harmonic that the data call for, as a short bloom does."""
        while 2 <= season.order < _MOST_HARMONICS:
            columns, fitted = (
                self._waves(season.period, season.order + 1),
                regression.adding(season.columns),
            )
            can_show = self._step(season.period) * (season.order + 1) < _FASTEST and fitted.can_test
            if not (can_show and fitted.test(columns[:, -2:]).pvalue < level):
                break
            season = Season(season.period, season.order + 1, columns)
        return season

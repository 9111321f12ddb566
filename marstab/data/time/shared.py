"""The times that segments share, as the columns by which each has an intercept of its own."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.time.grid import Grid, show


class TimeCoding(NamedTuple):
    """What a model has learnt of its times. The arrays have a row for each, in order."""

    origin: float  # of the ticks
    ticks: FloatArray
    labels: pd.Series
    codes: FloatArray  # its values in the columns, which make the effects sum to zero
    is_free: BoolArray  # (species, columns): whether the data can give that effect
    unbounded: BoolArray  # (times, surveys): the samples, such as all zeros, that give none
    moderators: IntArray  # the covariates whose own effects are absorbed
    # The other covariates that change with time alone, and their values. The time effects are
    # made uncorrelated with those, whose effects then come from the variation between times.
    shared: IntArray = np.zeros(0, dtype=np.intp)
    shared_values: FloatArray = np.zeros((0, 0))

    @property
    def names(self) -> list[str]:
        is_own = (self.codes == 1) & (np.count_nonzero(self.codes, axis=1) == 1)[:, None]
        return [f"{self.labels.name} {show(x)}" for x in self.labels.iloc[is_own.argmax(axis=0)]]


class SharedTimes(NamedTuple):
    """The times of a panel's rows."""

    coding: TimeCoding
    tick: FloatArray
    number: IntArray  # of each row's time in `coding`; -1 if the fit has not seen it

    def take(self, rows: IntArray) -> "SharedTimes":
        return SharedTimes(self.coding, self.tick[rows], self.number[rows])

    @property
    def values(self) -> FloatArray:
        """The columns. A time that the fit has not seen has the average effect."""
        return self.coding.codes[self.number] * (self.number >= 0)[:, None]


def ticks(grid: Grid, origin: float | None = None) -> tuple[float, FloatArray]:
    """An origin, and each row's time in steps from it: whole ones, unless time is continuous."""
    clock = grid.step.count(grid.keys.time)
    origin = float(clock.min()) if origin is None else origin
    return origin, np.round(clock - origin, 0 if grid.interval is None else 6)

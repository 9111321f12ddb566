"""An axis of time that skips long stretches with no data, such as winters."""

from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, require
from marstab.report.canvas import GREY

_LONG, _DRAWN = 8, 3  # a gap is skipped from so many usual intervals on, and drawn as so many
_WORTH_SKIPPING = 0.2  # of the whole span
_REGULAR = 0.5  # the share of intervals that must be near the usual one
_MOST_TICKS, _LETTER = 7, 0.075  # the width of one, in inches


def _times(table: Any) -> pd.Index:
    index = table.index.get_level_values(-1)
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def _numbers(times: pd.Index) -> FloatArray:
    if isinstance(times, pd.DatetimeIndex):
        return require("matplotlib.dates", "plot").date2num(times.tz_localize(None).to_numpy())
    if isinstance(times, pd.TimedeltaIndex):
        times = times / pd.Timedelta(days=1)
    return times.to_numpy(float)


def _are_uneven(times: FloatArray) -> bool:
    """Whether rows have no usual interval, so that a line between two would only mislead."""
    intervals = np.diff(times)[np.diff(times) > 0]
    usual = np.median(intervals) if intervals.size else 0
    return bool(usual and (abs(intervals - usual) < usual / 3).mean() < _REGULAR)


class TimeAxis:
    """Laid out for the rows of `table` that have a value. Time is the last level of its index."""

    def __init__(self, table: Any, may_skip: bool = True) -> None:
        times = _times(table)
        self._is_dated = isinstance(times, pd.DatetimeIndex)
        seen = np.unique(_numbers(times)[pd.DataFrame(table).notna().any(axis=1).to_numpy()])
        gaps = np.diff(seen)
        usual = float(np.median(gaps)) if gaps.size else 0.0
        long = gaps > _LONG * usual
        self.is_uneven = _are_uneven(_numbers(times))
        if not may_skip or self.is_uneven or gaps[long].sum() < _WORTH_SKIPPING * gaps.sum():
            long[:] = False
        self._stops, self._resumes = seen[:-1][long], seen[1:][long]
        self._skipped = np.append(0, np.cumsum(gaps[long] - _DRAWN * usual))
        self._first, self._half_gap = seen[:1], _DRAWN * usual / 2

    @property
    def skips(self) -> bool:
        return bool(self._stops.size)

    def place(self, table: Any) -> FloatArray:
        """Where each row of `table` lies; NaN in a stretch that is skipped."""
        x = _numbers(_times(table))
        passed = self._resumes.searchsorted(x, "right")
        return np.where(self._stops.searchsorted(x) > passed, np.nan, x - self._skipped[passed])

    def label(self, ax: Any) -> None:
        """Few enough ticks that they do not collide, and a dotted line at each skip."""
        dates = require("matplotlib.dates", "plot")
        if self.skips:
            starts = np.append(self._first, self._resumes)
            places = starts - self._skipped
            for place in places[1:]:
                ax.axvline(place - self._half_gap, color=GREY, lw=0.5, ls=":")
            are_whole_apart = len(set(starts.round())) == len(starts)
            labels = [f"{start:.0f}" if are_whole_apart else f"{start:g}" for start in starts]
            for form in ("%Y-%m-%d", "%Y-%m", "%Y") if self._is_dated else ():
                shorter = [day.strftime(form) for day in dates.num2date(starts)]
                labels = shorter if len(set(shorter)) == len(starts) else labels
            inches = ax.get_position().width * ax.figure.get_figwidth()
            room, kept = np.ptp(ax.get_xlim()) / inches * _LETTER * (len(labels[-1]) + 2), [0]
            for k in range(1, len(places)):
                if places[k] - places[kept[-1]] > room:
                    kept.append(k)
            ax.set_xticks(places[kept], [labels[k] for k in kept])
        elif self._is_dated:
            locator = dates.AutoDateLocator(minticks=3, maxticks=_MOST_TICKS)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))

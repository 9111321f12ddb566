"""The stretches of time between breaks."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import IntArray
from marstab.data.time.grid import Grid, show


class Regimes(NamedTuple):
    """A model's breaks, in order. Each group has a set of parameters for each regime."""

    dates: tuple[str, ...]  # as the user wrote them
    changes: tuple[str, ...]  # the letters of the matrices that change at each
    groups: tuple[str, ...]  # the user's own; empty if there are none

    @property
    def names(self) -> list[str]:
        return [f"before {self.dates[0]}", *(f"from {date}" for date in self.dates)]

    @property
    def strata(self) -> tuple[str, ...]:
        """What each group's regimes are called, group by group."""
        prefixes = [f"{group}:" for group in self.groups] or [""]
        return tuple(prefix + name for prefix in prefixes for name in self.names)


def find_regimes(breaks: Mapping[str, str], grid: Grid) -> tuple[Regimes, IntArray]:
    """The regimes, and each slot's number among them.

    The step into a break's own row belongs to the new regime.
    """
    times, dates = pd.Index(grid.keys.time), sorted(breaks, key=grid.as_time)
    number = np.zeros(len(times), dtype=np.intp)
    for date in dates:
        moment: Any = grid.as_time(date)
        # A number may have been rounded up when it was written.
        number += times >= (moment - 1e-9 * abs(moment) if isinstance(moment, float) else moment)
    groups = tuple(map(str, grid.groups))
    return Regimes(tuple(dates), tuple(breaks[date] for date in dates), groups), number


def checked_breaks(breaks: Any) -> dict[str, str] | None:
    """The keyword as a mapping from dates, in writing, to the letters of matrices."""
    if breaks is None:
        return None
    example = 'as in {"1976": ("A", "B")}'
    if not isinstance(breaks, Mapping):
        raise TypeError(f"breaks must map each date to the matrices that change there, {example}.")
    found = {show(date): "".join(map(str, letters)) for date, letters in breaks.items()}
    for date, letters in found.items():
        if not letters or set(letters) - set("ABCDQR"):
            raise ValueError(
                f"The break at {date} must name some of A, B, C, D, Q and R, {example}."
            )
    return found or None

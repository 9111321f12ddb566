"""The functions that a formula may call."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from marstab._base import MAX_ROWS, FloatArray, IntArray, check_count, check_memory, is_number
from marstab.data.formula.syntax import LOGS
from marstab.data.formula.zeros import check_sign, loggable, zero_filler
from marstab.data.time import parse, steps
from marstab.data.time.grid import Grid
from marstab.files import columns, dates
from marstab.numerics import grouping

# A covariate made by one of these keeps its full label: it is not the variable.
RENAMING = frozenset({"lag", "harmonic", "press", "pulse", "I", "C"})


class Coded(NamedTuple):
    """A factor, as marked by C()."""

    data: Any
    contrast: Any = None
    levels: Any = None


_MOST_COLUMNS = 1000  # of one harmonic or spline
_SPLINES = ("bs", "cr", "cc")
_OWN = ("lag", "harmonic", "press", "pulse", "center", "standardize", "scale")
_PLAIN = {
    **{name: getattr(np, name) for name in ("exp", "sqrt", "sin", "cos", "log1p", "abs", "pi")},
    **{name: getattr(patsy, name) for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{"I": lambda x: x, "C": Coded, "np": np},
}
NAMES = frozenset([*LOGS, *_SPLINES, *_OWN, *_PLAIN])


def is_stateful(value: Any) -> bool:
    return hasattr(value, "__patsy_stateful_transform__")


@dataclass
class Functions:
    """The functions of one factor of a formula, on the rows of a grid.

    What they learn from the data goes in `memory`, so that later rows are
    transformed as the first ones were.
    """

    label: str
    grid: Grid
    slot: IntArray
    zeros: Any
    memory: dict[str, Any]
    censors: bool = False  # whether a zero under a log is left as -inf
    notes: list[str] = field(default_factory=list)
    reach: int = 0
    _calls: int = 0

    def where(self, row: int) -> str:
        return self.grid.keys.where(self.slot[row])

    def remember(self, learn: Callable[[], Any]) -> Any:
        self._calls += 1
        key = f"{self.label}#{self._calls}"
        if key not in self.memory:
            self.memory[key] = learn()
        return self.memory[key]

    def numbers(self, x: Any) -> FloatArray:
        return columns.numeric(x, getattr(x, "name", None) or self.label, self.where)

    def namespace(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """What each of `NAMES` means, and the user's own names in `scope`."""
        return {
            **_PLAIN,
            **{name: partial(self.log, getattr(np, name)) for name in LOGS},
            **{name: partial(self.stateful, getattr(patsy, name)) for name in _SPLINES},
            **{name: getattr(self, name) for name in _OWN},
            **{
                name: partial(self.stateful, value) if is_stateful(value) else value
                for name, value in scope.items()
            },
        }

    def log(self, log: Callable[[Any], Any], x: Any) -> Any:
        if is_number(x):
            return log(x)
        values = self.numbers(x)
        if self.censors:
            check_sign(values, self.label, self.where)
            return log(values)
        filler = self.remember(lambda: zero_filler(values, self.zeros))
        values, notes = loggable(values, self.label, self.zeros, filler, self.where)
        self.notes += notes
        return log(values)

    def center(self, x: Any) -> FloatArray:
        values = self.numbers(x) if parse.kind_of(x) == "numbers" else parse.days(x)
        return values - self.remember(lambda: float(pd.Series(values).mean()))

    def standardize(self, x: Any, ddof: int = 0) -> FloatArray:
        values = self.center(x)
        spread = self.remember(lambda: float(pd.Series(values).std(ddof=ddof)))
        return values / (spread or 1)

    scale = standardize

    def stateful(self, function: Any, x: Any, *args: Any, **kwargs: Any) -> FloatArray:
        """One of patsy's stateful transforms, taught by the first rows that it met."""
        rows = len(self.slot)
        by_row = [np.shape(argument)[:1] == (rows,) for argument in args]
        given = [x, *compress(args, by_row)]
        arrays = [self.numbers(x) if np.ndim(x) == 1 else np.asarray(x, float) for x in given]
        seen = np.isfinite(np.column_stack(arrays)).all(axis=1)
        now = [array[seen] for array in arrays]
        first = [self.remember(array.copy) for array in now]
        settings = [x for x, is_data in zip(args, by_row, strict=True) if not is_data]
        for size in [*settings, kwargs.get("df", 0), kwargs.get("degree", 0)]:
            if is_number(size) and function in map(vars(patsy).get, _SPLINES):
                self._check_columns(size)
        transform = function.__patsy_stateful_transform__()
        transform.memorize_chunk(*first, *settings, **kwargs)
        transform.memorize_finish()
        known = np.asarray(transform.transform(*now, *settings, **kwargs))
        result = np.full((rows, *known.shape[1:]), np.nan)
        result[seen] = known
        return result

    def _check_columns(self, count: float) -> None:
        if count > _MOST_COLUMNS:
            raise ValueError(f"{self.label} is too large: the limit is {_MOST_COLUMNS:,} columns.")
        check_memory(6 * count * len(self.slot), self.label, "Give it fewer columns.")

    def lag(self, x: Any, k: int = 1) -> FloatArray:
        self.reach += check_count(f"The lag in {self.label}", k, most=MAX_ROWS)
        by_slot = grouping.average(self.numbers(x), self.slot, len(self.grid.group))
        return np.where(self.grid.position >= k, np.roll(by_slot, k), np.nan)[self.slot]

    def harmonic(self, t: Any, period: Any, order: int = 1) -> pd.DataFrame:
        if parse.is_elapsed(t) and not is_number(period):
            period = steps.parse_step(period, pd.Index(t)).size
        t = self._clock(t)
        if columns.is_temporal(t):
            length = steps.duration(period, f"the period of {self.label}")
            cycles = np.where(pd.isna(t), np.nan, length.count(t))
        elif is_number(period) and period > 0:
            cycles = t / period
        else:
            raise ValueError(f"The period of {self.label} must be a positive number.")
        waves = {}
        self._check_columns(2 * check_count(f"The order of {self.label}", order))
        for j in range(1, order + 1):
            angle = 2 * np.pi * j * cycles
            # Rounding leaves a wave that vanishes at every sample exactly zero.
            waves[f"cos{j}"] = np.cos(angle).round(12)
            waves[f"sin{j}"] = np.sin(angle).round(12)
        return pd.DataFrame(waves)

    def press(self, t: Any, start: Any) -> FloatArray:
        t = self._clock(t)
        return np.where(pd.isna(t), np.nan, t >= self._moment(t, start))

    def pulse(self, t: Any, start: Any, end: Any = None) -> FloatArray:
        t = self._clock(t)
        begin, stop = (self._moment(t, x) for x in (start, start if end is None else end))
        if stop < begin:
            raise ValueError(f"{self.label} ends before it starts.")
        return np.where(pd.isna(t), np.nan, (t >= begin) & (t <= stop))

    def _clock(self, t: Any) -> Any:
        """Dates as dates, and elapsed times as days."""
        if parse.is_elapsed(t):
            return parse.days(t)
        return parse.as_dates(t) if columns.is_temporal(t) else self.numbers(t)

    def _moment(self, t: Any, moment: Any) -> Any:
        dated = columns.is_temporal(t)
        if isinstance(moment, datetime.timedelta):
            moment = moment / datetime.timedelta(days=1)
        if dated == is_number(moment):
            kind = 'dates, as in "1993-06-01"' if dated else "numbers"
            raise ValueError(f"The times in {self.label} must be {kind}.")
        return dates.typed(moment, self.label).tz_localize(None) if dated else moment

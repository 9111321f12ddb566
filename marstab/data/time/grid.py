"""Rows sorted by group, segment and time, and put on a regular grid."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import MAX_ROWS, BoolArray, FloatArray, IntArray, counted
from marstab._findings import Keyword
from marstab.data.time.steps import Step, calendar_advice, infer_step, parse_step
from marstab.files import columns, dates

# Beyond this many rows, a grid that is all but empty is taken for a wrong step.
_SPARSE_ROWS, _SPARSE_RATIO = 20_000, 50


def show(time: Any) -> str:
    """A time as people write it."""
    return f"{time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")


def label_numbers(keys: Iterable[pd.Series | None], rows: int) -> IntArray:
    """A number for each row's combination of the labels in `keys`."""
    numbers = np.zeros(rows, dtype=np.intp)
    for key in keys:
        if key is not None:
            numbers = numbers * rows + pd.factorize(key)[0]
    return numbers


@dataclass(frozen=True)
class Keys:
    """Each row's time, and its segment and group if there are any."""

    time: pd.Series
    segment: pd.Series | None
    group: pd.Series | None
    timed: bool  # False if the times only number the rows
    guessed: bool = False  # True if the user did not say which the times are
    dates: pd.Series | None = None  # if not `timed`: a column of times that agrees with the order

    def roles(self) -> dict[str, pd.Series]:
        """The keys that exist, outermost first."""
        keys = {"group": self.group, "segment": self.segment, "time": self.time}
        return {role: key for role, key in keys.items() if key is not None}

    def segment_numbers(self) -> IntArray:
        """A number for each row's combination of group and segment."""
        return label_numbers([self.group, self.segment], len(self.time))

    def where(self, row: int) -> str:
        """Say where a row is."""
        time, name = show(self.time.iloc[row]), self.time.name
        dated = self.time.dtype.kind not in "if"
        words = [f"on {time}" if dated else f"at {name} {time}"]
        if not self.timed:
            words = [f"in row {time}"]
        keys = [key for key in (self.segment, self.group) if key is not None]
        return ", ".join(words + [f"{key.name} {key.iloc[row]}" for key in keys])

    def take(self, rows: Any) -> "Keys":
        """The keys of some rows."""
        picked = {role: key.iloc[rows].reset_index(drop=True) for role, key in self.roles().items()}
        return Keys(picked["time"], picked.get("segment"), picked.get("group"), self.timed)


@dataclass(frozen=True)
class Grid:
    """One slot for each step of each segment, and the slot of each data row."""

    slot: IntArray
    keys: Keys  # of the slots
    group: IntArray
    groups: tuple[Any, ...]
    segment: IntArray
    position: IntArray  # steps since the segment began
    step: Step
    late: int
    advice: str  # on a step that would not put two rows in one slot
    strained: int  # the visits that rounding moved by over a quarter step, or merged
    interval: FloatArray | None  # the steps that lead to each slot, if times were not rounded

    @cached_property
    def empty(self) -> BoolArray:
        """The slots that no row fell in."""
        return np.bincount(self.slot, minlength=len(self.group)) == 0

    @property
    def has_several_segments(self) -> bool:
        """Whether some group has more than one."""
        return bool(self.segment[-1] > self.group[-1])

    def shared_steps(self, rows: slice) -> IntArray:
        """A number for the step of each of `rows`, which is the same in parallel segments.

        The time between segments does not count.
        """
        clock = self.step.count(self.keys.time.iloc[rows])
        if (np.diff(clock) > 0).all():
            return np.arange(len(clock))
        return np.unique(np.round(clock - clock.min()), return_inverse=True)[1]

    def as_time(self, key: Any) -> Any:
        """A time that a user wrote, as one of the same kind as the grid's."""
        times = pd.Index(self.keys.time)
        if isinstance(key, str) and columns.is_temporal(times) and re.search(r"\d[-/.]\d", key):
            key = dates.typed(key, "The time")
        try:
            if isinstance(times, pd.PeriodIndex):
                key = pd.Period(key, times.freq)
            elif isinstance(times, pd.DatetimeIndex):
                key = pd.Timestamp(str(key))
                key = key.tz_convert(times.tz) if key.tz else key.tz_localize(times.tz)
            elif isinstance(times, pd.TimedeltaIndex):
                key = pd.Timedelta(key)
            else:
                key = float(key)
        except (TypeError, ValueError):
            raise ValueError(f"{key!r} is no time like {times[0]}.") from None
        return key

    @cached_property
    def index(self) -> pd.Index:
        """Labels of the slots."""
        roles = self.keys.roles()
        time = pd.Index(roles.pop("time"))
        if roles:
            name = "time" if time.name in roles else time.name
            return pd.MultiIndex.from_arrays([*roles.values(), time], names=[*roles, name])
        if isinstance(time, pd.DatetimeIndex):
            return pd.DatetimeIndex(time, freq="infer")
        return time


def _codes(key: pd.Series | None, rows: int) -> tuple[IntArray, tuple[Any, ...]]:
    if key is None:
        return np.zeros(rows, dtype=np.intp), ()
    ordered = isinstance(key.dtype, pd.CategoricalDtype)
    codes, labels = pd.factorize(key, sort=ordered)
    return codes, tuple(labels.tolist())


def _advances(at: Any, follows: BoolArray) -> tuple[Any, Any]:
    """Whole steps from the slot before to each row, and the exact interval."""
    exact = np.where(follows, np.diff(at, prepend=at[0]), 1)
    whole = np.floor(exact + 0.5)
    # Measure from a slot's first visit, or frequent visits would never leave it.
    anchor = 0
    if (whole == 0).any():
        for row in range(len(at)):
            if follows[row]:
                exact[row] = at[row] - at[anchor]
                whole[row] = np.floor(exact[row] + 0.5)
            anchor = row if whole[row] else anchor
    return whole, exact


def _visits(step: Step, times: pd.Index, follows: BoolArray) -> tuple[Any, Any]:
    """1 for each row at a new time, and the exact interval."""
    at = step.count(times)
    exact = np.where(follows, np.diff(at, prepend=at[0]), 1).round(10)
    on_calendar = (
        not isinstance(times, pd.DatetimeIndex)
        or times.day.nunique() == 1
        or times.is_month_end.all()
    )
    if step.has_spans and not on_calendar:
        raise ValueError(
            f"A step of {step} counts whole spans of the calendar, and continuous time needs the "
            'dates as they are. Pass a step of fixed length, such as "7D" or "30D".'
        )
    return (exact > 0) * 1.0, exact


def check_size(slots: float, rows: int, step: Step, where: str) -> None:
    """Refuse a grid that is too long, or nearly all empty."""
    if slots > MAX_ROWS or slots > max(_SPARSE_ROWS, _SPARSE_RATIO * rows):
        raise ValueError(
            f"A step of {step} spreads {counted(rows, 'row')} over {slots:,.0f} steps (the "
            f"longest gap ends {where}). The limit is {MAX_ROWS:,} steps, or {_SPARSE_RATIO} for "
            "each row. Pass a longer step, check that time, or split the series at its long gaps "
            f"with {Keyword('segments')}."
        )


def make_grid(
    keys: Keys, step: Any, together: IntArray | None = None, rounded: bool = True
) -> Grid:
    """Put rows on a grid, each interval rounded to whole steps.

    A group's segments are in the order in which they begin, but for those with one number in
    `together`, which follow each other. If times are not `rounded`, each has a slot to itself.
    """
    rows = len(keys.time)
    group, groups = _codes(keys.group, rows)
    label, labels = _codes(keys.segment, rows)
    times = pd.Index(keys.time)
    rank = pd.factorize(times, sort=True)[0]
    unit = np.unique(group * max(len(labels), 1) + label, return_inverse=True)[1]
    begins = np.full(unit.max() + 1, rows)
    np.minimum.at(begins, unit, rank)
    order = np.lexsort(
        (rank, unit, begins[unit], 0 * unit if together is None else together, group)
    )
    follows = np.diff(unit[order], prepend=-1) == 0
    times = times[order]
    step = (
        infer_step(times, follows, keys.guessed, rounded)
        if step is None
        else parse_step(step, times)
    )
    whole, exact = (
        _advances(step.count(times), follows) if rounded else _visits(step, times, follows)
    )
    check_size(whole.sum(), rows, step, keys.where(order[columns.first(whole == whole.max())]))

    sorted_slot = np.cumsum(whole).astype(np.intp) - 1
    slots = np.arange(sorted_slot[-1] + 1)
    visits = np.flatnonzero(whole > 0)
    latest = visits[np.searchsorted(sorted_slot[visits], slots, side="right") - 1]
    slot_keys = keys.take(order[latest])
    since = slots - sorted_slot[latest]
    if since.any():
        filled = step.after(times[latest][since > 0], since[since > 0])
        kept = times[latest][since == 0]
        back = np.argsort(np.argsort(since > 0, kind="stable"))
        time = pd.Series(kept.append(filled)[back], name=keys.time.name)
        slot_keys = Keys(time, slot_keys.segment, slot_keys.group, keys.timed)
    segment = (np.cumsum(~follows) - 1)[latest]
    return Grid(
        slot=sorted_slot[np.argsort(order)],
        keys=slot_keys,
        group=group[order][latest],
        groups=groups,
        segment=segment,
        position=slots - sorted_slot[~follows][segment],
        step=step,
        late=int(((whole > 0) & (np.abs(exact - whole) > step.slack)).sum()) if rounded else 0,
        strained=int(((np.abs(exact - whole) > 0.25) | ((whole == 0) & (exact > 0))).sum()),
        interval=None if rounded else exact[visits],
        advice=calendar_advice(times, follows) if (exact[whole == 0] > 0).any() else "",
    )


def grid_in_order(rows: pd.Index) -> Grid:
    """The grid of rows that have no times, taken one step apart."""
    return make_grid(Keys(pd.Series(rows, name="row"), None, None, False), None)

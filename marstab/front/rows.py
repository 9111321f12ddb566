"""The rows that a prediction is about, which may lie beyond the data."""

import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import MAX_ROWS, BoolArray, IntArray, check_count, listing, unknown
from marstab.data import source
from marstab.data.grid import Grid
from marstab.estimation.statespace import StateSpace
from marstab.files import columns
from marstab.front.setup import panel_of
from marstab.inference.fitted import Fitted


class Rows(NamedTuple):
    """Some rows of a fit whose panel reaches as far as they do."""

    fitted: Fitted
    at: IntArray
    labels: pd.Index


def _scope(fitted: Fitted, group: Any, segment: Any) -> BoolArray:
    """The rows of one group and one segment, or of all."""
    keys, chosen = fitted.labels.grid.keys, fitted.shown.copy()
    if group is not None:
        chosen &= fitted.panel.group == fitted.group_number(group)
    if segment is not None:
        known = pd.Series(dtype=str) if keys.segment is None else keys.segment.astype(str)
        if str(segment) not in known[chosen[: len(known)]].tolist():
            raise ValueError(unknown("segment", segment, known.unique()))
        chosen &= (known == str(segment)).to_numpy()
    if not chosen.any():
        raise ValueError(f"These results have no rows of group {group!r}.")
    return chosen


def _ends(fitted: Fitted, scope: BoolArray) -> IntArray:
    """The last row of each group in `scope`."""
    rows = np.flatnonzero(scope)
    return rows[np.diff(fitted.panel.group[rows], append=-1) != 0]


def _future_exog(model: Any, fitted: Fitted, exog: Any, ends: IntArray, steps: IntArray) -> Any:
    """`exog` with rows for each group in turn."""
    if exog is None or not fitted.groups:
        return exog
    name = model._source.key_columns.get("group")
    if isinstance(exog, pd.DataFrame):
        for label in (name, "group"):
            if label is not None and label in [*exog.columns, *exog.index.names]:
                own = columns.column(exog, label).astype(str).to_numpy()
                wanted = [str(fitted.groups[g]) for g in fitted.panel.group[ends]]
                parts = [exog[own == group] for group in wanted]
                if [len(part) for part in parts] != steps.tolist():
                    raise ValueError(f"exog must have {listing(steps)} rows for {listing(wanted)}.")
                return pd.concat(parts)
    frame = pd.DataFrame(exog)
    if (steps != len(frame)).any():
        raise ValueError(f"exog has {len(frame)} rows: give {steps.max()}, one a step.")
    repeated = frame.iloc[np.tile(np.arange(len(frame)), len(ends))]
    return repeated if isinstance(frame.columns[0], str) else repeated.to_numpy()


def _extend(
    model: Any, fitted: Fitted, ends: IntArray, steps: IntArray, exog: Any
) -> tuple[Fitted, BoolArray]:
    """`fitted` with so many empty rows after each of `ends`, and which those are."""
    grid, old = fitted.labels.grid, model._source
    if len(grid.group) + steps.sum() > MAX_ROWS:
        raise ValueError(f"That is {steps.sum():,} steps ahead; the limit is {MAX_ROWS:,} rows.")
    keys = grid.keys.take(ends.repeat(steps))
    ahead = np.concatenate([np.arange(1, n + 1) for n in steps])
    time = pd.Series(grid.step.after(pd.Index(keys.time), ahead), name=keys.time.name)
    exog = _future_exog(model, fitted, exog, ends[steps > 0], steps[steps > 0])
    longer = source.future(old, replace(keys, time=time), exog, grid.step)
    panel, labels = panel_of(longer, replace(model._options, step=grid.step))
    new = np.zeros(len(panel.group), dtype=bool)
    new[labels.grid.slot[len(old.table) :]] = True
    stranded = np.flatnonzero(
        new & (~panel.linked | np.isnan(panel.u[:, ~panel.latent]).any(axis=1))
    )
    for row in stranded[:1]:
        absent = np.array(panel.covariates, dtype=object)[np.isnan(panel.u[row]) & ~panel.latent]
        raise ValueError(
            f"Cannot predict {labels.grid.keys.where(row)}: "
            + (
                f"it needs {listing(absent)}. Pass exog, a DataFrame with a row for each "
                f"step and the columns {listing(old.design.right)}."
                if len(absent)
                else "no data lead up to it. Drop the empty rows at the segment's end."
            )
        )
    shown = new.copy()
    shown[~new] = fitted.shown
    form = StateSpace(panel, fitted.structure)
    return replace(fitted, form=form, labels=labels, shown=shown), new


def _labelled(fitted: Fitted, at: IntArray, group: Any) -> Rows:
    index = fitted.labels.grid.index
    whole = at.size and (np.diff(at) == 1).all()
    index = index[at[0] : at[-1] + 1] if whole else index[at]
    return Rows(fitted, at, index if group is None else index.droplevel("group"))


def ahead(model: Any, fitted: Fitted, steps: Any, exog: Any, group: Any, segment: Any) -> Rows:
    """The rows that follow each group's last one: so many, or up to a time."""
    scope = _scope(fitted, group, segment)
    ends, grid = _ends(fitted, scope), fitted.labels.grid
    if isinstance(steps, numbers.Integral):
        counts = np.full(len(ends), check_count("steps", steps))
    else:
        counts = _steps_to(grid, ends, steps)
        if not counts.any():
            raise ValueError(f"{steps!r} is not after the data. Use predict for that.")
    longer, new = _extend(model, fitted, ends, counts, exog)
    return _labelled(longer, np.flatnonzero(new), group)


def _moment(grid: Grid, key: Any) -> float:
    """A time, in steps from the grid's own origin."""
    times = pd.Index(grid.keys.time)
    try:
        if isinstance(times, pd.PeriodIndex):
            key = pd.Period(key, times.freq)
        elif isinstance(times, pd.DatetimeIndex):
            key = pd.Timestamp(str(key))
            key = key.tz_convert(times.tz) if key.tz else key.tz_localize(times.tz)
        else:
            key = float(key)
    except (TypeError, ValueError):
        raise ValueError(f"{key!r} is neither a row number nor a time like {times[0]}.") from None
    return float(grid.step.count([key])[0])


def _steps_to(grid: Grid, ends: IntArray, key: Any) -> IntArray:
    gap = _moment(grid, key) - grid.step.count(grid.keys.time.iloc[ends])
    return np.floor(gap + grid.step.slack).clip(0).astype(np.intp)


def is_position(fitted: Fitted, key: Any) -> bool:
    """Whether `key` counts rows. A whole number does, unless it is plainly a year or such."""
    if not isinstance(key, numbers.Integral):
        return False
    time = fitted.labels.grid.keys.time
    return columns.is_temporal(time) or not key >= time.min() > len(time)


def from_on(fitted: Fitted, rows: IntArray, key: Any, side: int = 1) -> BoolArray:
    """Which of `rows` are at or after `key`; with `side` -1, at or before it."""
    grid = fitted.labels.grid
    if is_position(fitted, key):
        return side * (np.arange(len(rows)) - key) >= 0
    clock = grid.step.count(grid.keys.time.iloc[rows])
    return side * (clock - _moment(grid, key)) >= -grid.step.slack


def between(
    model: Any, fitted: Fitted, start: Any, end: Any, exog: Any, group: Any, segment: Any
) -> Rows:
    """The rows from `start` to `end`, each a time or a position."""
    scope = _scope(fitted, group, segment)
    ends, size = _ends(fitted, scope), int(scope.sum())
    start, end = (k + size if is_position(fitted, k) and k < 0 else k for k in (start, end))
    last, counts = start if end is None else end, np.zeros(len(ends), dtype=np.intp)
    if is_position(fitted, last):
        if last >= size and len(ends) > 1:
            raise ValueError("Beyond the data a row number is ambiguous: pass group=.")
        counts += max(last + 1 - size, 0)
    elif last is not None:
        counts = _steps_to(fitted.labels.grid, ends, last)
    if counts.any():
        fitted, new = _extend(model, fitted, ends, counts, exog)
        new[~new] = scope
        scope = new
    elif exog is not None:
        raise ValueError("exog is for rows beyond the data, and none was asked for.")
    rows, keep = np.flatnonzero(scope), np.ones(scope.sum(), dtype=bool)
    for key, side in ((start, 1), (end, -1)):
        if key is not None:
            keep &= from_on(fitted, rows, key, side)
    if not keep.any():
        raise ValueError(f"No row lies from {start!r} to {end!r}.")
    return _labelled(fitted, rows[keep], group)

"""The rows that a prediction is about, which may lie beyond the data."""

import numbers
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import MAX_ROWS, BoolArray, IntArray, check_length, counted, listing, unknown
from marstab.data import more_rows, source
from marstab.data.panel import Labels, Panel
from marstab.data.time.grid import Grid
from marstab.data.time.parse import kind_of
from marstab.estimation.dispatch import choose
from marstab.files import columns, dates
from marstab.fit.fitted import Fitted, number_among
from marstab.prediction import future_covariates
from marstab.specification.definition import panel_of


class Scope(NamedTuple):
    """The group and segment to keep to, and the covariates of any rows beyond the data."""

    exog: Any = None
    group: Any = None
    segment: Any = None


class Rows(NamedTuple):
    """Some rows of a fit whose panel reaches as far as they do."""

    fitted: Fitted
    at: IntArray
    labels: pd.Index
    other_futures: tuple[Panel, ...] = ()  # the same rows with other covariates, as likely
    new_rows: BoolArray | None = None  # which of the panel's rows lie beyond the data

    @property
    def is_new(self) -> BoolArray:
        return np.zeros(len(self.at), bool) if self.new_rows is None else self.new_rows[self.at]

    def beyond_the_data(self) -> "Rows":
        """The rows that are new."""
        return self._replace(at=self.at[self.is_new], labels=self.labels[self.is_new])

    @property
    def begins(self) -> BoolArray:
        """Which of the rows do not follow the one before."""
        return np.diff(self.at, prepend=-2) > 1


class _Extended(NamedTuple):
    fitted: Fitted
    is_new: BoolArray
    other_futures: tuple[Panel, ...]


def _within(fitted: Fitted, scope: Scope) -> BoolArray:
    """The rows of one group and one segment, or of all."""
    _, group, segment = scope
    keys, chosen = fitted.labels.grid.keys, fitted.reported.copy()
    if group is not None:
        chosen &= fitted.labels.grid.group == number_among(fitted.labels.grid.groups, group)
    if segment is not None:
        known = pd.Series(dtype=str) if keys.segment is None else keys.segment.astype(str)
        if str(segment) not in known[chosen[: len(known)]].tolist():
            raise ValueError(unknown("segment", segment, known.unique()))
        chosen &= (known == str(segment)).to_numpy()
    if not chosen.any():
        raise ValueError(f"These results have no rows of group {group!r}.")
    return chosen


def _ends(fitted: Fitted, within: BoolArray) -> IntArray:
    """The last row of each group among the rows `within`."""
    rows = np.flatnonzero(within)
    return rows[np.diff(fitted.labels.grid.group[rows], append=-1) != 0]


def _future_exog(fitted: Fitted, exog: Any, ends: IntArray, steps: IntArray) -> Any:
    """`exog` with rows for each group in turn."""
    grid = fitted.labels.grid
    if exog is None or not grid.groups:
        return exog
    name = fitted.definition.source.key_columns.get("group")
    if isinstance(exog, pd.DataFrame):
        for label in (name, "group"):
            if label is not None and label in [*exog.columns, *exog.index.names]:
                own = columns.column(exog, label).astype(str).to_numpy()
                wanted = [str(grid.groups[g]) for g in grid.group[ends]]
                parts = [exog[own == group] for group in wanted]
                if [len(part) for part in parts] != steps.tolist():
                    raise ValueError(f"exog must have {listing(steps)} rows for {listing(wanted)}.")
                return pd.concat(parts)
    one_row = isinstance(exog, pd.Series) and exog.index.isin(fitted.definition.source.inputs).any()
    frame = exog.to_frame().T.infer_objects() if one_row else pd.DataFrame(exog)
    if (steps != len(frame)).any():
        raise ValueError(f"exog has {counted(len(frame), 'row')}: give {steps.max()}, one a step.")
    repeated = frame.iloc[np.tile(np.arange(len(frame)), len(ends))]
    return repeated if isinstance(frame.columns[0], str) else repeated.to_numpy()


def _check_conditions(old: source.Source, panel: Panel, labels: Labels, new: BoolArray) -> None:
    """Refuse `new` rows for which the exposure of a count, or a cause in D, is not known."""
    no_effort = (np.isnan(panel.size[:, 0]) & panel.surveys.are_raw & ~panel.absent_surveys).any(
        axis=1
    )
    for keyword, lacking in (
        ("exposure", no_effort),
        ("obs_formula", panel.lacks_obs_covariates[:, 0]),
    ):
        if (lacking & new).any():
            raise ValueError(
                f"Cannot predict {labels.grid.keys.where(columns.first(lacking & new))}: it needs "
                f"its {keyword}. Pass exog, a DataFrame with a row for each step and the columns "
                f"{listing(dict.fromkeys(old.design.right + old.measurement.columns_of(keyword)))}."
            )


def _extend(fitted: Fitted, ends: IntArray, steps: IntArray, exog: Any) -> _Extended:
    """`fitted` with so many empty rows after each of `ends`."""
    grid, old = fitted.labels.grid, fitted.definition.source
    if len(grid.group) + steps.sum() > MAX_ROWS:
        raise ValueError(f"That is {steps.sum():,} steps ahead; the limit is {MAX_ROWS:,} rows.")
    keys = grid.keys.take(ends.repeat(steps))
    ahead = np.concatenate([np.arange(1, n + 1) for n in steps])
    time = pd.Series(grid.step.after(pd.Index(keys.time), ahead), name=keys.time.name)
    keys, definition = replace(keys, time=time), fitted.definition
    if isinstance(exog, str):
        tables = future_covariates.futures(fitted, keys, grid.group[ends].repeat(steps), exog)
    else:
        tables = [_future_exog(fitted, exog, ends[steps > 0], steps[steps > 0])]
    longer = (more_rows.future(old, keys, table, grid.step) for table in tables)
    (panel, labels), *others = (
        panel_of(definition.keeping_learnt(rows, appended=True), definition.options_on_grid)
        for rows in longer
    )
    new = np.zeros(len(panel.stratum), dtype=bool)
    new[labels.grid.slot[len(old.table) :]] = True
    stranded = np.flatnonzero(new & (~panel.has_step | panel.lacking.any(axis=1)))
    if stranded.size:
        row = stranded[0]
        needed = dict.fromkeys(old.design.right + old.measurement.columns_of("moderators"))
        absent = np.array(panel.covariates, dtype=object)[panel.lacking[row]]
        raise ValueError(
            f"Cannot predict {labels.grid.keys.where(row)}: "
            + (
                f"it needs {listing(absent)}. Pass exog, a DataFrame with a row for each "
                f'step and the columns {listing(needed)}; or "mean", or "resample".'
                if len(absent)
                else "no data lead up to it. Drop the empty rows at the segment's end."
            )
        )
    _check_conditions(old, panel, labels, new)
    shown = new.copy()
    shown[~new] = fitted.reported
    estimator = choose(fitted.spec.with_panel(panel), fitted.estimate.method)
    extended = replace(fitted, estimator=estimator, labels=labels, only_rows=shown)
    return _Extended(extended, new, tuple(other for other, _ in others))


def _labelled(extended: _Extended, at: IntArray, group: Any) -> Rows:
    fitted, is_new, others = extended
    index = fitted.labels.grid.index
    whole = at.size and (np.diff(at) == 1).all()
    index = index[at[0] : at[-1] + 1] if whole else index[at]
    return Rows(fitted, at, index if group is None else index.droplevel("group"), others, is_new)


def ahead(fitted: Fitted, steps: Any, scope: Scope) -> Rows:
    """The rows that follow each group's last one: so many, or up to a time."""
    ends, grid = _ends(fitted, _within(fitted, scope)), fitted.labels.grid
    if isinstance(steps, numbers.Integral):
        counts = np.full(
            len(ends), check_length("steps", steps, len(ends) * len(fitted.variables) ** 2)
        )
    else:
        counts = _steps_to(grid, ends, _last_within(grid, steps))
        if not counts.any():
            raise ValueError(f"{steps!r} is not after the data. Use predict for that.")
    extended = _extend(fitted, ends, counts, scope.exog)
    return _labelled(extended, np.flatnonzero(extended.is_new), scope.group)


def _moment(grid: Grid, key: Any) -> float:
    """A time, in steps from the grid's own origin."""
    return float(grid.step.count([grid.as_time(key)])[0])


def _last_within(grid: Grid, key: Any) -> Any:
    """For a partial date such as "2002", the last step in it, as in statsmodels."""
    times = grid.keys.time
    if not (isinstance(key, str) and columns.is_temporal(times)):
        return key
    if re.match(r"\d\d?[-/.]\d\d?[-/.]", key):  # pandas would guess which is the day.
        key = dates.typed(key, "The range").isoformat().removesuffix("T00:00:00")
    try:
        period = pd.Period(key)
    except ValueError:
        return key
    first, last = (_moment(grid, edge.floor("s")) for edge in (period.start_time, period.end_time))
    if last - first < 1:
        return key
    latest = pd.Index([times.max()])
    steps = np.floor(last - grid.step.count(latest)) + np.array([0, 1])
    candidates = grid.step.after(latest.repeat(2), steps)
    return candidates[grid.step.count(candidates) <= last].max()


def _steps_to(grid: Grid, ends: IntArray, key: Any) -> IntArray:
    gap = _moment(grid, key) - grid.step.count(grid.keys.time.iloc[ends])
    return np.floor(gap + grid.step.slack).clip(0).astype(np.intp)


def is_position(fitted: Fitted, key: Any) -> bool:
    """Whether `key` counts rows. A whole number does, unless it is plainly a year or such."""
    if not isinstance(key, numbers.Integral):
        return False
    time = fitted.labels.grid.keys.time
    return kind_of(time) != "numbers" or not key >= time.min() > len(time)


def from_on(fitted: Fitted, rows: IntArray, key: Any, side: int = 1) -> BoolArray:
    """Which of `rows` are at or after `key`; with `side` -1, at or before it."""
    grid = fitted.labels.grid
    if is_position(fitted, key):
        return side * (np.arange(len(rows)) - key) >= 0
    clock = grid.step.count(grid.keys.time.iloc[rows])
    return side * (clock - _moment(grid, key)) >= -grid.step.slack


def between(fitted: Fitted, start: Any, end: Any, scope: Scope) -> Rows:
    """The rows from `start` to `end`, each a time or a position."""
    within = _within(fitted, scope)
    ends, size = _ends(fitted, within), int(within.sum())
    start, end = (k + size if is_position(fitted, k) and k < 0 else k for k in (start, end))
    end = _last_within(fitted.labels.grid, end)
    last, counts = start if end is None else end, np.zeros(len(ends), dtype=np.intp)
    if is_position(fitted, last):
        if last >= size and len(ends) > 1:
            raise ValueError("Beyond the data a row number is ambiguous: pass group=.")
        counts += max(last + 1 - size, 0)
    elif last is not None:
        counts = _steps_to(fitted.labels.grid, ends, last)
    extended = _Extended(fitted, np.zeros(len(within), dtype=bool), ())
    if counts.any():
        extended = _extend(fitted, ends, counts, scope.exog)
        fitted, new = extended.fitted, extended.is_new.copy()
        new[~new] = within
        within = new
    elif scope.exog is not None:
        raise ValueError("exog is for rows beyond the data, and none was asked for.")
    rows, keep = np.flatnonzero(within), np.ones(within.sum(), dtype=bool)
    for key, side in ((start, 1), (end, -1)):
        if key is not None:
            keep &= from_on(fitted, rows, key, side)
    if not keep.any():
        raise ValueError(f"No row lies from {start!r} to {end!r}.")
    return _labelled(extended, rows[keep], scope.group)


def from_anchor(fitted: Fitted, count: int, anchor: Any, scope: Scope) -> Rows:
    """`count` rows from "start", "end", a position or a time."""
    if isinstance(anchor, str) and anchor == "end":
        return ahead(fitted, count, scope)
    start = 0 if anchor is None or anchor == "start" else anchor
    every = np.flatnonzero(_within(fitted, scope))
    if not is_position(fitted, start):
        start = len(every) - from_on(fitted, every, start)[::-1].cumprod().sum()
    elif start < 0:
        start += len(every)
    return between(fitted, int(start), int(start) + count - 1, scope)


def unseen(chosen: Rows, dynamic: Any) -> IntArray:
    """The rows whose data a dynamic prediction of `chosen` does not use."""
    fitted, at = chosen.fitted, chosen.at
    if dynamic is False or dynamic is None:
        return at[:0]
    key = 0 if dynamic is True else dynamic
    if is_position(fitted, key):
        return np.append(np.arange(max(at[0] + min(key, 0), 0), at[0]), at[max(key, 0) :])
    rows = np.flatnonzero(np.isin(fitted.panel.run, fitted.panel.run[at]))
    rows = rows[rows <= at[-1]]
    return rows[from_on(fitted, rows, key)]

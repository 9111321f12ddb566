"""The rows that a prediction is about, which may lie beyond the data."""

import numbers
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import (
    MAX_ROWS,
    BoolArray,
    FloatArray,
    IntArray,
    check_length,
    counted,
    listing,
    unknown,
)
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
    given: Any = None  # future values of some species
    every_segment: bool = False  # whether all that reach their group's last time go on, or only one
    steady: Sequence[str] = ()  # covariates that stay at their last values


class Rows(NamedTuple):
    """Some rows of a fit whose panel reaches as far as they do."""

    fitted: Fitted
    at: IntArray
    labels: pd.Index
    other_futures: tuple[Panel, ...] = ()  # the same rows with other covariates, as likely
    new_rows: BoolArray | None = None  # which of the panel's rows lie beyond the data
    given: FloatArray | None = None  # the panel's series, with any future values that the user gave
    other_labels: tuple[Labels, ...] = ()  # those of `other_futures`

    @property
    def efforts(self) -> FloatArray:
        """Each survey's exposure in each row, as a mean over the futures; 1 if it has none."""
        return np.mean(
            [x.efforts[self.at] for x in (self.fitted.labels, *self.other_labels)], axis=0
        )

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


def _within(fitted: Fitted, scope: Scope) -> BoolArray:
    """The rows of one group and one segment, or of all."""
    group, segment = scope.group, scope.segment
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


def _ends(fitted: Fitted, within: BoolArray, every_segment: bool = False) -> IntArray:
    """The last row `within` each group, or each segment that reaches its group's last time."""
    rows, grid = np.flatnonzero(within), fitted.labels.grid
    if not (every_segment and grid.keys.timed):
        return rows[np.diff(grid.group[rows], append=-1) != 0]
    ends = rows[np.diff(grid.segment[rows], append=-1) != 0]
    clock = pd.Series(grid.step.count(grid.keys.time.iloc[ends]))
    latest = clock.groupby(grid.group[ends]).transform("max")
    return ends[clock >= latest - (0.5 if fitted.panel.interval is None else 1)]


def _for_each_end(fitted: Fitted, what: str, table: Any, ends: IntArray, steps: IntArray) -> Any:
    """A user's `table` of future values, with rows for each of `ends` in turn."""
    grid, source = fitted.labels.grid, fitted.definition.source
    if table is None or not (grid.groups or ends[1:].size):
        return table
    if isinstance(table, pd.DataFrame):
        names, stated = [*table.columns, *table.index.names], {}
        for role, key in grid.keys.take(ends).roles().items():
            labels = [x for x in (source.key_columns.get(role), role) if x and x in names]
            if labels and role != "time":
                stated[labels[0]] = key.astype(str).tolist()
        if stated:
            return _by_labels(what, table, stated, steps)
    own = [*source.inputs, *source.design.left]
    one_row = isinstance(table, pd.Series) and table.index.isin(own).any()
    frame = table.to_frame().T.infer_objects() if one_row else pd.DataFrame(table)
    if (steps != len(frame)).any():
        raise ValueError(
            f"{what} has {counted(len(frame), 'row')}: give {steps.max()}, one a step."
        )
    repeated = frame.iloc[np.tile(np.arange(len(frame)), len(ends))]
    return repeated if isinstance(frame.columns[0], str) else repeated.to_numpy()


def _by_labels(
    what: str, table: pd.DataFrame, wanted: dict[str, list[str]], steps: IntArray
) -> pd.DataFrame:
    """The rows of `table` for each group or segment. `wanted` has their labels, by column."""
    own = pd.Series([*zip(*(columns.column(table, x).astype(str) for x in wanted), strict=True)])
    keys = [*zip(*wanted.values(), strict=True)]
    parts = [table[(own == key).to_numpy()] for key in keys]
    names = listing(dict.fromkeys(", ".join(key) for key in keys))
    if [len(part) for part in parts] != steps.tolist():
        raise ValueError(f"{what} must have {listing(steps)} rows for {names}.")
    if (unused := ~own.isin(keys)).any():
        raise ValueError(
            f"{what} has rows for {', '.join(own[unused].iloc[0])}, and this call is of {names}. "
            "Leave those rows out."
        )
    return pd.concat(parts)


def _steady(panel: Panel, names: Sequence[str], new: BoolArray) -> Panel:
    """`panel`, with some covariates held at their last values in the `new` rows."""
    if not names:
        return panel
    u, held = panel.u.copy(), np.isin(panel.covariates, names)
    u[:, held] = u[np.maximum.accumulate(np.where(new, 0, np.arange(len(new))))][:, held]
    return replace(panel, u=u)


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


def _extend(fitted: Fitted, ends: IntArray, steps: IntArray, scope: Scope) -> Rows:
    """So many empty rows after each of `ends`."""
    grid, old = fitted.labels.grid, fitted.definition.source
    if len(grid.group) + steps.sum() > MAX_ROWS:
        raise ValueError(f"That is {steps.sum():,} steps ahead; the limit is {MAX_ROWS:,} rows.")
    keys = grid.keys.take(ends.repeat(steps))
    ahead = np.concatenate([np.arange(1, n + 1) for n in steps])
    time = pd.Series(grid.step.after(pd.Index(keys.time), ahead), name=keys.time.name)
    keys, definition = replace(keys, time=time), fitted.definition
    going_on = ends[steps > 0], steps[steps > 0]
    if isinstance(scope.exog, str):
        tables = future_covariates.futures(fitted, keys, ends.repeat(steps), scope.exog)
    else:
        tables = [_for_each_end(fitted, "exog", scope.exog, *going_on)]

    def with_future(exog: Any, given: Any = None) -> tuple[Panel, Labels]:
        longer = more_rows.future(old, keys, exog, grid.step, given)
        return panel_of(
            definition.keeping_learnt(longer, appended=True), definition.options_on_grid
        )

    panels, all_labels = zip(*map(with_future, tables), strict=True)
    labels, new = all_labels[0], np.zeros(len(panels[0].stratum), dtype=bool)
    new[labels.grid.slot[len(old.table) :]] = True
    panel, *others = (_steady(one, scope.steady, new) for one in panels)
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
    given = None
    if scope.given is not None:
        seen = with_future(tables[0], _for_each_end(fitted, "given", scope.given, *going_on))[0]
        given = np.where(new[:, None], seen.series, np.nan)
    at = np.flatnonzero(new)
    return Rows(extended, at, labels.grid.index[at], tuple(others), new, given, all_labels[1:])


def _labelled(rows: Rows, at: IntArray, group: Any) -> Rows:
    """Some rows of the same panel, without the level of a `group` that was asked for."""
    index = rows.fitted.labels.grid.index
    whole = at.size and (np.diff(at) == 1).all()
    index = index[at[0] : at[-1] + 1] if whole else index[at]
    return rows._replace(at=at, labels=index if group is None else index.droplevel("group"))


def ahead(fitted: Fitted, steps: Any, scope: Scope) -> Rows:
    """The rows that follow each group's last one: so many, or up to a time."""
    ends, grid = _ends(fitted, _within(fitted, scope), scope.every_segment), fitted.labels.grid
    if isinstance(steps, numbers.Integral):
        counts = np.full(
            len(ends), check_length("steps", steps, len(ends) * len(fitted.variables) ** 2)
        )
    else:
        counts = _steps_to(grid, ends, _last_within(grid, steps))
        if not counts.any():
            raise ValueError(f"{steps!r} is not after the data. Use predict for that.")
    extended = _extend(fitted, ends, counts, scope)
    return _labelled(extended, extended.at, scope.group)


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
    extended = Rows(fitted, ends, fitted.labels.grid.index[ends])
    if counts.any():
        extended = _extend(fitted, ends, counts, scope)
        fitted, new = (
            extended.fitted,
            np.isin(np.arange(len(extended.fitted.reported)), extended.at),
        )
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

"""Missing covariates: filled exactly, refused, interpolated, or cut out with their steps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import BoolArray, FloatArray, IntArray, counted
from marstab._findings import Finding, Refused, passing
from marstab.data.formula.design import Values
from marstab.data.panel import Panel, link, rows_seen
from marstab.data.time import parse
from marstab.data.time.grid import Grid
from marstab.files.columns import first
from marstab.numerics.grouping import average

_LONGEST_CYCLE = 60  # steps
_SHARED = 0.8  # the share of rows whose value must be confirmed by another with the same key


def _calendar(grid: Grid) -> dict[str, Any]:
    """The numbers that each slot's time has."""
    time = grid.keys.time
    if parse.kind_of(time) != "dates":
        return {"time": parse.days(time) if parse.is_elapsed(time) else time.to_numpy(float)}
    dates = parse.as_dates(time)
    parts = {"month": dates.month, "year": dates.year, "quarter": dates.quarter}
    parts |= {"week": dates.isocalendar().week, "day of the year": dates.day_of_year}
    numbers = {name: np.asarray(part, float) for name, part in parts.items()}
    return numbers | {"time": parse.days(time)}


def _formulas(seen: FloatArray, slot: IntArray, grid: Grid) -> Iterator[tuple[str, FloatArray]]:
    """Values for every slot by each rule that could have given the numbers `seen`."""
    calendar = _calendar(grid)
    for name, values in calendar.items():
        yield f"is the {name}", values
    for clock in (calendar["time"], grid.step.count(grid.keys.time), grid.position):
        at = clock[slot]
        if len(np.unique(at)) > 3:
            slope = (seen[at.argmax()] - seen[at.argmin()]) / np.ptp(at)
            yield "rises or falls evenly with time", seen[at.argmin()] + slope * (clock - at.min())


def _keys(grid: Grid) -> Iterator[tuple[str, Any]]:
    """Labels of the slots that a covariate may be a function of."""
    yield "is constant in each segment", grid.segment
    calendar = _calendar(grid)
    for name in ("month", "year", "week", "time"):
        if name in calendar:
            yield f"depends only on the {name}", calendar[name]
    if len(calendar) == 1:
        steps = np.round(grid.step.count(grid.keys.time) - grid.step.count(grid.keys.time[:1]))
        for cycle in range(2, min(_LONGEST_CYCLE, int(np.ptp(steps)) // 3) + 1):
            yield f"repeats every {cycle} steps", steps % cycle


def _looked_up(seen: pd.Series, own: Any, wanted: Any) -> pd.Series | None:
    """The values at the keys `wanted`, if the rows' `own` keys plainly decide `seen`."""
    by_key = seen.groupby(own)
    confirmed = seen[by_key.transform("size") > 1]
    if by_key.nunique().max() > 1 or len(confirmed) < _SHARED * len(seen):
        return None
    if confirmed.nunique() < min(seen.nunique(), 2):
        return None
    return by_key.first().reindex(wanted).reset_index(drop=True)


def exact_values(values: pd.Series, grid: Grid) -> tuple[pd.Series, str] | None:
    """A column's values at the empty slots and the reason for them, if they are certain.

    `values` has one for each of the user's rows. What a rule cannot give is NaN.
    """
    given, empty = values.notna().to_numpy(), np.flatnonzero(grid.empty)
    seen, slot = values[given].reset_index(drop=True), grid.slot[given]
    if seen.nunique() > 1 and types.is_numeric_dtype(seen) and not types.is_bool_dtype(seen):
        numbers = seen.to_numpy(float)
        for reason, filled in _formulas(numbers, slot, grid):
            if np.abs(filled[slot] - numbers).max() <= 1e-9 * np.ptp(numbers):
                return pd.Series(filled[empty].round(12)), reason
    for reason, key in _keys(grid) if len(seen) else ():
        found = _looked_up(seen, key[slot], key[empty])
        if found is not None and found.notna().any():
            return found, reason
    return None


def _between(values: FloatArray, stretch: IntArray) -> FloatArray:
    """`values` with straight lines across the gaps that have both ends in one `stretch`."""
    rows, seen, filled = np.arange(len(values)), np.isfinite(values), values.copy()
    before = np.maximum.accumulate(np.where(seen, rows, -1))
    after = np.minimum.accumulate(np.where(seen, rows, len(rows))[::-1])[::-1]
    padded = np.append(stretch, -1)
    inside = ~seen & (padded[before] == stretch) & (padded[after] == stretch)
    if inside.any():
        filled[inside] = np.interp(rows[inside], rows[seen], values[seen])
    return filled


def indicators(u: FloatArray) -> BoolArray:
    """The columns that hold nothing but 0 and 1, as a factor coded by hand does."""
    return (np.isnan(u) | (u == 0) | (u == 1)).all(axis=0)


def interpolate(u: FloatArray, segment: IntArray, levels: FloatArray) -> FloatArray:
    """Straight lines across the gaps inside each segment, but never between two levels.

    `levels` is shaped as `u`, and numbers the levels of the factors behind each column.
    """
    filled = u.copy()
    for j, level in enumerate(pd.DataFrame(levels).ffill().fillna(-1).to_numpy().T):
        changes = (np.diff(level, prepend=-1) != 0) | (np.diff(segment, prepend=-1) != 0)
        filled[:, j] = _between(u[:, j], np.cumsum(changes))
    return filled


def factor_levels(values: Values, slot: IntArray, u: FloatArray) -> FloatArray:
    """For each slot and covariate, a number for its factor's level; NaN if it is no factor."""
    levels = np.where(indicators(u), u, np.nan)
    if values.levels is None:
        return levels
    coded = average(values.levels, slot, len(u))
    return np.where(np.isnan(coded), levels, coded)


def refuse(
    absent: BoolArray, names: Sequence[str], grid: Grid, policy: str, levels: FloatArray
) -> None:
    j = first(absent.any(axis=0))
    row = first(absent[:, j])
    cause = " (the data have no row at that step)" if grid.empty[row] else ""
    remedies = [passing(missing_exog="interpolate"), passing(missing_exog="restart")]
    other_way = "Or make it latent." if grid.interval is None else ""
    if policy != "raise":
        cause += ", and there is no value on both sides to interpolate from"
        remedies, other_way = remedies[1:], "Or fill it in."
    if np.isfinite(levels[:, j]).any():
        remedies = remedies[-1:]
        other_way = (
            "It is a factor, and is never interpolated between two levels. You can also add those "
            "rows with their levels and no abundances."
        )
    problem = (
        f"The covariate {names[j]} is missing at {counted(absent[:, j].sum(), 'step')}, "
        f"first {grid.keys.where(row)}{cause}."
    )
    raise Refused(
        Finding("missing_covariate", problem, remedies, other_way, keywords=["missing_exog"])
    )


def interpolated(panel: Panel, grid: Grid, levels: FloatArray, notes: list[str]) -> Panel:
    filled = np.where(panel.latent, panel.u, interpolate(panel.u, grid.segment, levels))
    counts = (np.isnan(panel.u) & ~np.isnan(filled)).sum(axis=0)
    for name, count in zip(panel.covariates, counts, strict=True):
        if count:
            notes.append(f"{name}: {counted(count, 'value')} interpolated.")
    return replace(panel, u=filled)


def needed(panel: Panel, conditional: bool) -> BoolArray:
    """The missing values of covariates that some sample depends on."""
    steps = link(panel.has_step, panel.seen, conditional) & panel.leads_to_data
    return panel.lacking & np.where(panel.in_state, steps[:, None], panel.seen[:, None])


def cut_out(panel: Panel, conditional: bool) -> Panel:
    """`panel` without the steps and the samples whose covariates are missing."""
    gap, u = panel.lacking, panel.u
    y = panel.y.copy()
    y[gap[:, ~panel.in_state].any(axis=1)] = np.nan
    has_step = panel.has_step & ~gap[:, panel.in_state].any(axis=1)
    y.flags.writeable = u.flags.writeable = False
    return replace(panel, y=y, has_step=link(has_step, rows_seen(y), conditional))

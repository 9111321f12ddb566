"""Missing covariates: refused, interpolated, or cut out with the steps that need them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from marstab._advice import Keyword
from marstab._base import BoolArray, FloatArray, IntArray, counted
from marstab.data import impute
from marstab.data.formula.design import Values
from marstab.data.panel import Panel, link, rows_seen
from marstab.data.time.grid import Grid
from marstab.files.columns import first
from marstab.numerics.grouping import average


def factor_levels(values: Values, slot: IntArray, u: FloatArray) -> FloatArray:
    """For each slot and covariate, a number for its factor's level; NaN if it is no factor."""
    levels = np.where(impute.indicators(u), u, np.nan)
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
    latent = ", or make it latent" if grid.interval is None else ""
    remedy = (
        (
            f"Pass {Keyword('missing_exog', 'interpolate')} or {Keyword('missing_exog', 'restart')}"
            f"{latent}."
        )
        if policy == "raise"
        else (
            "There is no value on both sides to interpolate from: fill it in, or pass "
            f"{Keyword('missing_exog', 'restart')}."
        )
    )
    if np.isfinite(levels[:, j]).any():
        remedy = (
            "It is a factor, and is never interpolated between two levels. Add those rows with "
            f"their levels and no abundances, or pass {Keyword('missing_exog', 'restart')}."
        )
    raise ValueError(
        f"The covariate {names[j]} is missing at {counted(absent[:, j].sum(), 'step')}, "
        f"first {grid.keys.where(row)}{cause}. {remedy}"
    )


def interpolated(panel: Panel, grid: Grid, levels: FloatArray, notes: list[str]) -> Panel:
    filled = np.where(panel.latent, panel.u, impute.interpolate(panel.u, grid.segment, levels))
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

"""From the user's rows to a `Panel`: onto the grid, with duplicates and gaps dealt with."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, IntArray, check_choice, counted, listing, unknown
from marstab.data import filling
from marstab.data.design import Values
from marstab.data.grid import Grid, make_grid
from marstab.data.panel import Labels, Levels, Panel, any_since, link, rows_seen
from marstab.data.source import Source
from marstab.files.columns import average, first

MAX_REPLICATES = 50


def covariate_sets(
    name: Any, covariates: Collection[str], aliases: Mapping[str, list[str]], use: str
) -> list[str]:
    """The covariates that `name` stands for."""
    if name in covariates:
        return [name]
    if name in aliases:
        return aliases[name]
    raise ValueError(unknown("covariate", name, covariates, use))


def _evaluate(source: Source, grid: Grid, notes: list[str]) -> tuple[Values, IntArray]:
    """The design on the user's rows and on the empty slots, and each row's slot."""
    table, empty, design = source.table, np.flatnonzero(grid.empty), source.design
    if empty.size:
        table = table.reindex(pd.RangeIndex(len(table) + empty.size))
        roles = grid.keys.roles()
        known = {name: roles[role].iloc[empty] for role, name in source.key_columns.items()}
        for name in design.right if source.fills_exactly else []:
            if name in known or name in design.left:
                continue
            if exact := filling.exact_values(source.table[name], grid):
                known[name], count = exact[0], exact[0].notna().sum()
                notes.append(f"{name} {exact[1]}, and was filled in at {counted(count, 'step')}.")
        for name in table.columns.intersection(list(known)):
            table[name] = pd.concat([source.table[name], known[name]], ignore_index=True)
    slot = np.concatenate([grid.slot, empty])
    return design.evaluate(table, grid, slot, source.fills_exactly), slot


def _abundances(
    y: FloatArray, slot: IntArray, grid: Grid, duplicates: str, notes: list[str]
) -> FloatArray:
    rows, counts = len(grid.group), np.bincount(slot)
    crowded = counts > 1
    if crowded.any():
        shared = f"{counted(crowded.sum(), 'step')} with more than one row"
        if duplicates == "raise":
            raise ValueError(
                f"The data have {shared} (first {grid.keys.where(first(crowded))}; the "
                f'step is {grid.step}). Pass duplicates="mean" or duplicates='
                '"replicates"; or, if the rows are from different sites, groups= or '
                f"segments=.{grid.advice}"
            )
        done = "averaged on the log scale" if duplicates == "mean" else "replicates"
        notes.append(f"{shared}: {done}.{grid.advice}")
    if duplicates != "replicates":
        return average(y, slot, rows)[:, None]
    if counts.max() > MAX_REPLICATES:
        raise ValueError(
            f"There are {counts.max()} replicates {grid.keys.where(int(counts.argmax()))}"
            f'; the limit is {MAX_REPLICATES}. Pass duplicates="mean".'
        )
    spread = np.full((rows, counts.max(), y.shape[1]), np.nan)
    spread[slot, pd.Series(slot).groupby(slot).cumcount().to_numpy()] = y
    return spread


def _placement(covariates_in: Any, values: Values) -> BoolArray:
    """Which covariates act on the state."""
    places = ("state", "observation")
    if not isinstance(covariates_in, Mapping):
        place = check_choice("covariates_in", covariates_in, places)
        return np.full(len(values.covariates), place == "state")
    in_state = np.ones(len(values.covariates), dtype=bool)
    for name, place in covariates_in.items():
        names = covariate_sets(name, values.covariates, values.aliases, " in covariates_in")
        chosen = np.isin(values.covariates, names)
        in_state[chosen] = check_choice("covariates_in", place, places) == "state"
    return in_state


def _factor_levels(values: Values, slot: IntArray, u: FloatArray) -> FloatArray:
    """For each slot and covariate, a number for its factor's level; NaN if it is no factor."""
    levels = np.where(filling.indicators(u), u, np.nan)
    if values.levels is None:
        return levels
    coded = average(values.levels, slot, len(u))
    return np.where(np.isnan(coded), levels, coded)


def _refuse_gap(
    absent: BoolArray, names: list[str], grid: Grid, policy: str, levels: FloatArray
) -> None:
    j = first(absent.any(axis=0))
    row = first(absent[:, j])
    cause = " (the data have no row at that step)" if grid.empty[row] else ""
    remedy = (
        'Pass missing_exog="interpolate" or missing_exog="restart", or make it latent.'
        if policy == "raise"
        else "There is no value on both sides to interpolate from: fill it in, or pass "
        'missing_exog="restart".'
    )
    if np.isfinite(levels[:, j]).any():
        remedy = (
            "It is a factor, and is never interpolated between two levels. Add those rows with "
            'their levels and no abundances, or pass missing_exog="restart".'
        )
    raise ValueError(
        f"The covariate {names[j]} is missing at {counted(absent[:, j].sum(), 'step')}, "
        f"first {grid.keys.where(row)}{cause}. {remedy}"
    )


def build_panel(
    source: Source,
    *,
    step: Any,
    duplicates: str,
    missing_exog: str,
    covariates_in: Any,
    latent: Collection[str],
    conditional: bool,
) -> tuple[Panel, Labels]:
    """Put the rows on their grid, and deal with duplicates and missing covariates."""
    check_choice("duplicates", duplicates, ("raise", "mean", "replicates"))
    check_choice("missing_exog", missing_exog, ("raise", "interpolate", "restart"))
    if step is not None and not source.keys.timed and not hasattr(step, "unit"):
        raise ValueError("step needs the time of each row: pass time= too.")
    grid = make_grid(source.keys, step)
    notes = list(source.notes)
    values, slot = _evaluate(source, grid, notes)
    names, notes = values.covariates, notes + values.notes
    clash = pd.Index(values.species + names)
    if clash.has_duplicates:
        twice = listing(clash[clash.duplicated()])
        raise ValueError(f"{twice} is in the model twice. Keep one.")
    y = _abundances(values.y, slot, grid, duplicates, notes)
    u = average(values.u, slot, len(y))
    in_state, hidden = _placement(covariates_in, values), np.isin(names, list(latent))
    for name in latent:
        if name not in names:
            raise ValueError(unknown("covariate", name, names, " in latent"))
    if (hidden & ~in_state).any():
        raise ValueError(
            "A latent covariate must act on the state: in the observation equation its "
            "effect could not be told from observation error."
        )

    levels = _factor_levels(values, slot, u) if source.fills_exactly else np.full(u.shape, np.nan)
    if missing_exog == "interpolate":
        filled = np.where(hidden, u, filling.interpolate(u, grid.segment, levels))
        for name, count in zip(names, (np.isnan(u) & ~np.isnan(filled)).sum(0), strict=True):
            if count:
                notes.append(f"{name}: {counted(count, 'value')} interpolated.")
        u = filled
    gap, seen = np.isnan(u) & ~hidden, rows_seen(y)
    follows = grid.position > 0
    linked = link(follows, seen, conditional)
    data_ahead = any_since(seen[::-1], np.roll(follows, -1)[::-1])[::-1]
    needed = gap & np.where(in_state, (linked & data_ahead)[:, None], seen[:, None])
    early = grid.position < values.reach
    if missing_exog != "restart" and needed[~early].any():
        _refuse_gap(needed & ~early[:, None], names, grid, missing_exog, levels)
    for rows, why in ((early, "a lag reaches before the segment"), (~early, "missing_exog")):
        if count := needed[rows].any(axis=1).sum():
            notes.append(f"{counted(count, 'step')} left out for want of a covariate ({why}).")
    y[gap[:, ~in_state].any(axis=1)] = np.nan
    linked = follows & ~gap[:, in_state].any(axis=1)
    linked = link(linked, rows_seen(y), conditional)

    if grid.late:
        notes.append(f"{counted(grid.late, 'visit')} early or late, rounded to whole steps.")
    if grid.empty.any():
        notes.append(f"{counted(grid.empty.sum(), 'step')} with no row, kept as missing.")
    y.flags.writeable = u.flags.writeable = False
    species, groups = tuple(values.species), tuple(map(str, grid.groups))
    panel = Panel(y, u, grid.group, linked, species, tuple(names), in_state, hidden, groups)
    if source.levels:
        own = zip(groups or [""], *panel.levels, strict=True)
        kept = np.array([source.levels.get(name, [mean, spread]) for name, mean, spread in own])
        panel = replace(panel, earlier_levels=Levels(kept[:, 0], kept[:, 1]))
    return panel, Labels(grid, values.aliases, tuple(notes))


def check_variation(panel: Panel) -> None:
    """Refuse a species or a covariate that is empty, and a species that is constant."""
    columns = np.column_stack([panel.mean, panel.u]).T
    for name, values in zip(panel.species + panel.covariates, columns, strict=True):
        seen = values[np.isfinite(values)]
        if not seen.size:
            raise ValueError(f"{name} has no values. Leave it out of the model.")
        varies = name in panel.species or panel.latent[panel.covariates.index(name)]
        if varies and seen.size > 1 and np.ptp(seen) <= 1e-12 * np.abs(seen).max():
            raise ValueError(
                f"{name} is constant ({seen[0]:g} in every row), so nothing can be "
                "estimated for it. Leave it out of the model."
            )

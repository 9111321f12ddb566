"""From the user's rows to a `Panel`: onto the grid, with duplicates and gaps dealt with."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import (
    BoolArray,
    FloatArray,
    IntArray,
    check_choice,
    check_memory,
    counted,
    listing,
    unknown,
)
from marstab._findings import Finding, Keyword, Refused, left_out, passing
from marstab.data import gaps
from marstab.data.formula.design import Values
from marstab.data.layout import Role
from marstab.data.observation.clusters import Clusters, Sites, number_levels
from marstab.data.observation.surveys import Conditions
from marstab.data.panel import Labels, Panel, StratumMoments
from marstab.data.presence import find_presence
from marstab.data.regressors import find_regressors, with_moderators
from marstab.data.samples import LeftSide, Sampled, Sampler
from marstab.data.source import Source
from marstab.data.time.grid import Grid, make_grid
from marstab.data.time.regimes import find_regimes
from marstab.data.time.shared import TimeCoding
from marstab.data.time_effects import shared_times
from marstab.files.columns import first, numeric
from marstab.numerics.grouping import average
from marstab.numerics.linalg import outer

MAX_REPLICATES = 50
_MEAN = passing(duplicates="mean")
_SHORTER = "Use fewer columns, or a longer step."


def covariate_sets(
    name: Any, covariates: Collection[str], aliases: Mapping[str, list[str]], use: str
) -> list[str]:
    """The covariates that `name` stands for."""
    if name in covariates:
        return [name]
    if name in aliases:
        return aliases[name]
    raise ValueError(unknown("covariate", name, covariates, use))


def _grid_and_clusters(source: Source, step: Any, rounded: bool) -> tuple[Grid, Clusters | None]:
    if not (levels := source.measurement.random_levels):
        return make_grid(source.keys, step, None, rounded), None
    number, labels = number_levels(source.table[levels], source.keys)
    grid = make_grid(
        source.keys, step, np.unique(number, axis=0, return_inverse=True)[1].ravel(), rounded
    )
    by_segment = np.empty((grid.segment[-1] + 1, len(levels)), dtype=np.intp)
    by_segment[grid.segment[grid.slot]] = number
    fitted = np.bincount(grid.slot[: source.learnt.fitted_rows], minlength=len(grid.group)) > 0
    return grid, Clusters(by_segment[grid.segment], labels, fitted, source.learnt.x0_centres)


def _with_empty_slots(
    source: Source, grid: Grid, notes: list[str]
) -> tuple[pd.DataFrame, IntArray]:
    """The user's rows and then one for each empty slot, and each row's slot."""
    table, empty, design = source.table, np.flatnonzero(grid.empty), source.design
    if empty.size:
        table = table.reindex(pd.RangeIndex(len(table) + empty.size))
        roles = grid.keys.roles()
        known = {name: roles[role].iloc[empty] for role, name in source.key_columns.items()}
        covariates = dict.fromkeys(name for one in source.designs for name in one.right)
        for name in covariates if source.fills_exactly else []:
            if name in known or name in design.left:
                continue
            if exact := gaps.exact_values(source.table[name], grid):
                known[name], count = exact[0], exact[0].notna().sum()
                notes.append(f"{name} {exact[1]}, and was filled in at {counted(count, 'step')}.")
        for name in table.columns.intersection(list(known)):
            table[name] = pd.concat([source.table[name], known[name]], ignore_index=True)
    return table, np.concatenate([grid.slot, empty])


def _check_duplicates(
    sampled: Sampled, slot: IntArray, grid: Grid, duplicates: str, notes: list[str]
) -> None:
    counts = np.bincount(slot)
    crowded = counts > 1
    if crowded.any():
        shared = f"{counted(crowded.sum(), 'step')} with more than one row"
        if duplicates == "raise":
            raise Refused(
                Finding(
                    "duplicates",
                    f"The data have {shared} (first {grid.keys.where(first(crowded))}; the "
                    f"step is {grid.step}).",
                    [
                        _MEAN,
                        passing(duplicates="replicates"),
                        passing(duplicates="replicates", obs_error="diagonal"),
                    ],
                    f"If the rows are from different sites, name those in {Keyword('groups')} or "
                    f"{Keyword('segments')}.{grid.advice}",
                    keywords=["step"],
                )
            )
        if duplicates == "mean" and (kept_apart := _kept_apart(sampled)):
            raise Refused(
                Finding(
                    "cannot_be_averaged",
                    f"The data have {shared} (first {grid.keys.where(first(crowded))}), and "
                    f"{kept_apart} cannot be averaged. Pass {Keyword('duplicates', 'replicates')}.",
                    keywords=["duplicates"],
                )
            )
        done = "averaged on the log scale" if duplicates == "mean" else "replicates"
        if duplicates == "mean" and not sampled.surveys.are_normal:
            done += ", with a zero as half its limit, and a mean under the limit as censored"
        notes.append(f"{shared}: {done}.{grid.advice}")
    if duplicates == "replicates" and counts.max() > MAX_REPLICATES:
        raise Refused(
            Finding(
                "many_replicates",
                f"There are {counts.max()} replicates {grid.keys.where(int(counts.argmax()))}; the "
                f"limit is {MAX_REPLICATES}.",
                [_MEAN],
                "Counts can be summed beforehand, with their efforts.",
                keywords=["duplicates"],
            )
        )


def _kept_apart(sampled: Sampled) -> str:
    """What makes a mean of two samples no sample of the same kind, if anything does."""
    if sampled.surveys.are_raw.any():
        return "counts"
    own_errors = sampled.conditions.variance is not None or sampled.surveys.error_levels
    return "samples with errors of their own" if own_errors else ""


def _on_grid(values: FloatArray, slot: IntArray, rows: int, replicates: bool) -> FloatArray:
    """`values` with a row for each slot, and then an axis of replicates."""
    if not replicates:
        return average(values, slot, rows)[:, None]
    shape = rows, np.bincount(slot).max(), *values.shape[1:]
    check_memory(6 * np.prod(shape), "The table of replicates", "Combine them beforehand.")
    spread = np.full(shape, np.nan)
    spread[slot, pd.Series(slot).groupby(slot).cumcount().to_numpy()] = values
    return spread


def _conditions(given: Conditions, slot: IntArray, rows: int, replicates: bool) -> Conditions:
    """`given` on the grid. Where no sample was taken, the error is that of a typical one."""
    size, variance, covariates, level = (
        None if part is None else _on_grid(part, slot, rows, replicates) for part in given
    )
    if variance is not None:
        typical = average(variance.reshape(-1, variance.shape[-1]), [0] * variance[..., 0].size, 1)
        variance = np.where(np.isnan(variance), np.nan_to_num(typical), variance)
    if level is not None:
        commonest = np.bincount(level[~np.isnan(level)].astype(np.intp), minlength=1).argmax()
        level = np.where(np.isnan(level), commonest, level).astype(np.intp)
    return Conditions(size, variance, covariates, level)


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


def _with_covariates(panel: Panel, names: list[str], roles: list[Role], values: Any) -> Panel:
    """`panel` with more covariates of the state after its own."""
    if twice := set(names) & {*panel.species, *panel.covariates}:
        raise ValueError(
            f"{listing(sorted(twice))} is in the model twice. Leave it out of the formula."
        )
    check_memory(6 * len(panel.u) * len(names), "The lags and products", _SHORTER)
    return replace(
        panel,
        u=np.hstack([panel.u, np.broadcast_to(values, (len(panel.u), len(names)))]),
        covariates=(*panel.covariates, *names),
        roles=(*panel.roles, *roles),
        in_state=np.append(panel.in_state, np.ones(len(names), dtype=bool)),
        latent=np.append(panel.latent, np.zeros(len(names), dtype=bool)),
    )


def _with_absences(panel: Panel) -> Panel:
    """`panel` with covariates by which each species' absence shifts the others' steps.

    It shifts their intercepts, and the effects of any moderators on them.
    """
    absent = ~panel.was_present
    z = np.nan_to_num(panel.u[:, panel.moderators] - panel.moderator_means)
    endings = ["", *(f":{panel.covariates[j]}" for j in panel.moderators)]
    names = [f"{name} absent{ending}" for ending in endings for name in panel.species]
    values = outer(np.column_stack([np.ones(len(z)), z]), absent)
    return _with_covariates(panel, names, [Role.ABSENCE] * len(names), values.reshape(len(z), -1))


def _with_time_effects(
    panel: Panel, grid: Grid, learnt: tuple[Any, ...] | None, groups_have_intercepts: bool
) -> Panel:
    coding = None if learnt is None else TimeCoding(*learnt)
    times, y = shared_times(panel, grid, coding, groups_have_intercepts)
    names = times.coding.names
    panel = _with_covariates(panel, names, [Role.TIME] * len(names), times.values)
    return replace(panel, times=times, y=y)


def _latent_columns(latent: Collection[str], names: list[str], in_state: BoolArray) -> BoolArray:
    for name in latent:
        if name not in names:
            raise ValueError(unknown("covariate", name, names, " in latent"))
    is_latent = np.isin(names, list(latent))
    if (is_latent & ~in_state).any():
        raise ValueError(
            "A latent covariate must act on the state: in the observation equation its "
            "effect could not be told from observation error."
        )
    return is_latent


def _check_names(values: Values, states: Collection[Any]) -> None:
    renamed = [str(name) for name in states if str(name) not in values.species]
    names = pd.Index(values.species + renamed + values.covariates)
    if names.has_duplicates:
        raise ValueError(f"{listing(names[names.duplicated()])} is in the model twice. Keep one.")


def _noise_scale(column: pd.Series, panel: Panel, grid: Grid) -> FloatArray:
    """Each slot's scale. One with no sample and no scale has the next's, or else the usual one."""
    name = str(column.name)
    values = numeric(column, name, lambda row: grid.keys.where(grid.slot[row]))
    scale = average(values, grid.slot, len(grid.group))
    wrong = (scale <= 0) | (np.isnan(scale) & panel.seen & panel.has_step)
    if wrong.any():
        row = first(wrong)
        raise ValueError(
            f"{name} is {scale[row]:g} {grid.keys.where(row)}. noise_scale multiplies a standard "
            "deviation: give each sample a positive number."
        )
    usual = np.sqrt(pd.Series(scale[panel.seen & panel.has_step] ** 2).mean())
    return pd.Series(scale).groupby(grid.segment).bfill().fillna(usual).fillna(1).to_numpy()


def _about_left_out(needed: BoolArray, early: BoolArray, grid: Grid) -> Iterator[str]:
    for rows, why in ((early, "a lag reaches before the segment"), (~early, "missing_exog")):
        if count := needed[rows].any(axis=1).sum():
            yield left_out(f"{counted(count, 'step')} left out for want of a covariate ({why}).")
    if grid.late:
        yield f"{counted(grid.late, 'visit')} early or late, rounded to whole steps."
    if grid.empty.any():
        yield f"{counted(grid.empty.sum(), 'step')} with no row, kept as missing."


def build_panel(
    source: Source,
    *,
    step: Any,
    duplicates: str,
    missing_exog: str,
    covariates_in: Any,
    latent: Mapping[str, tuple[int, int, int]],
    conditional: bool,
    family: Any,
    states: Mapping[Any, Any],
    guilds: Mapping[str, list[str]],
    lags: Any,
    continuous: bool,
    centred: bool,
    time_effects: bool,
    groups_have_intercepts: bool,
    factors: int,
    breaks: Mapping[str, str] | None,
) -> tuple[Panel, Labels]:
    """Put the rows on their grid, and deal with duplicates and missing covariates."""
    check_choice("duplicates", duplicates, ("raise", "mean", "replicates"))
    check_choice("missing_exog", missing_exog, ("raise", "interpolate", "restart"))
    if step is not None and not source.keys.timed and not hasattr(step, "unit"):
        raise ValueError(f"step needs the time of each row: pass {Keyword('time')} too.")
    grid, clusters = _grid_and_clusters(source, step, rounded=not continuous)
    notes, present, censored = list(source.notes), None, None
    left = LeftSide.of(source.design.species, family, states, guilds)
    if source.measurement.present is not None:
        are_raw = [family.is_raw for family in left.families]
        present, source, censored = find_presence(source, grid, left.names, left.seen, are_raw)
    check_memory(6 * len(grid.group) * source.table.shape[1], "The table of all steps", _SHORTER)
    table, slot = _with_empty_slots(source, grid, notes)
    values = source.design.evaluate(table, grid, slot, source.fills_exactly)
    moderators = None
    if (formula := source.measurement.moderators) is not None:
        moderators = formula.evaluate(table, grid, slot, True)
        values = with_moderators(values, moderators)
    names, notes = values.covariates, notes + values.notes
    _check_names(values, states)
    sampled = Sampler(source, table, grid, slot, notes).read(
        values, left, missing_exog == "restart", censored
    )
    _check_duplicates(sampled, slot, grid, duplicates, notes)
    rows, replicates = len(grid.group), duplicates == "replicates"
    in_state = _placement(covariates_in, values)
    panel = Panel(
        y=_on_grid(sampled.y, slot, rows, replicates),
        u=average(values.u, slot, rows),
        stratum=grid.group,
        has_step=grid.position > 0,
        species=tuple(sampled.species),
        covariates=tuple(names),
        roles=(Role.COVARIATE,) * len(names),
        in_state=in_state,
        latent=_latent_columns(latent, names, in_state),
        strata=tuple(map(str, grid.groups)),
        surveys=sampled.surveys,
        conditions=_conditions(sampled.conditions, slot, rows, replicates),
        clusters=clusters,
        interval=grid.interval,
        n_factors=factors,
        arima_orders=tuple(latent[name] for name in names if name in latent),
        learnt_means=source.learnt.means,
    )

    levels = np.full(panel.u.shape, np.nan)
    if source.fills_exactly:
        levels = gaps.factor_levels(values, slot, panel.u)
    if missing_exog == "interpolate":
        panel = gaps.interpolated(panel, grid, levels, notes)
    needed, early = gaps.needed(panel, conditional), grid.position < values.reach
    if missing_exog != "restart" and needed[~early].any():
        gaps.refuse(needed & ~early[:, None], names, grid, missing_exog, levels)
    panel = gaps.cut_out(panel, conditional)
    notes += _about_left_out(needed, early, grid)

    regressors, made, aliases = find_regressors(panel.species, names, lags, moderators, guilds)
    if made:
        roles = [Role.LAG if lag > 1 else Role.PRODUCT for lag in regressors.lag]
        panel = _with_covariates(replace(panel, regressors=regressors), made, roles, np.nan)
        panel = panel.with_links(panel.has_step, conditional)
    if present is not None:
        panel = _with_absences(replace(panel, present=present))
    if clusters is not None and (column := source.measurement.random_B):
        level = source.measurement.random_levels.index(column)
        sites = Sites.of(clusters, level, grid.group, panel.strata, panel.mean, source.learnt)
        panel = replace(panel, sites=sites)
    if column := source.measurement.noise_scale:
        panel = replace(panel, noise_scale=_noise_scale(source.table[column], panel, grid))
    if time_effects:
        panel = _with_time_effects(panel, grid, source.learnt.times, groups_have_intercepts)
    if centred:
        panel = panel.centred()
    if breaks:
        regimes, regime = find_regimes(breaks, grid)
        stratum = grid.group * len(regimes.names) + regime
        panel = replace(panel, stratum=stratum, strata=regimes.strata, regimes=regimes)
    if source.learnt.moments:
        moments = panel.preferring(source.learnt.moments, np.stack(panel.moments, axis=1))
        panel = replace(panel, learnt_moments=StratumMoments(*moments.swapaxes(0, 1)))
    efforts = average(sampled.efforts, slot, len(grid.group))
    aliases = values.aliases | aliases
    labels = Labels(grid, aliases, sampled.aliases, tuple(notes), values.reach, efforts)
    return panel, labels

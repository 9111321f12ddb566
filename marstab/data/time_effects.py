"""Which times of a panel can have an intercept for each species."""

import numpy as np
import pandas as pd
from scipy import linalg

from marstab._base import BoolArray, FloatArray, IntArray, check_memory, listing
from marstab._findings import Finding, Keyword
from marstab.data.panel import Panel
from marstab.data.time.grid import Grid, show
from marstab.data.time.shared import SharedTimes, TimeCoding, ticks
from marstab.numerics.grouping import average, components, positions_by_label, totals

MOST_TIMES = 1000
_KEYWORD = Keyword("time_effects", True)


def _check_sharing(panel: Panel, grid: Grid, tick: FloatArray) -> None:
    if not grid.keys.timed:
        raise ValueError(f"{_KEYWORD} needs the time of each row: pass {Keyword('time')} too.")
    live = panel.has_step & panel.seen
    sampled = pd.Series(grid.segment[live]).groupby(tick[live]).nunique()
    if (sampled > 1).sum() < 2:
        raise ValueError(
            f"{_KEYWORD} needs segments that were sampled at the same times, and no two here share "
            f"more than one step. Name the plots in {Keyword('segments')}, or leave it out."
        )
    if len(sampled) > MOST_TIMES:
        raise ValueError(
            f"{_KEYWORD} takes up to {MOST_TIMES:,} times, and the data have {len(sampled):,}. "
            "Pass a longer step, or fit a part of them."
        )
    check_memory(6 * len(tick) * len(sampled), "The table of times", "Pass a longer step.")


def alike_in_all_segments(panel: Panel, by_time: list[IntArray]) -> IntArray:
    """The covariates that change with time alone."""
    given = np.flatnonzero(panel.in_state & ~panel.from_state)
    given = np.setdiff1d(given, panel.absences)
    u = pd.DataFrame(panel.u[np.concatenate(by_time)][:, given])
    each = u.groupby(np.arange(len(by_time)).repeat([len(rows) for rows in by_time]))
    return given[~(each.max() - each.min() > 1e-9 * u.std()).any() & (u.std() > 0)]


def _uncorrelated(
    codes: FloatArray, is_free: BoolArray, values: FloatArray, names: list[str]
) -> tuple[FloatArray, BoolArray]:
    """Fewer columns, whose effects have no regression on the covariates with these `values`."""
    slopes = (values / np.linalg.norm(values, axis=0).clip(1e-300)).T @ codes
    # The times that are given up are the most telling of those that every species was seen at.
    _, sizes, order = linalg.qr(slopes * np.where(is_free.all(axis=0), 1, 1e-3), pivoting=True)
    count = int((np.abs(np.diagonal(sizes)) > 1e-9).sum())
    given_up, kept = order[:count], np.sort(order[count:])
    if len(kept) < 2:
        raise ValueError(
            f"{listing(names)} is the same in all segments at each time, and leaves too few times "
            f"to tell its effect from that of {_KEYWORD}. Leave one of them out."
        )
    following = np.linalg.lstsq(slopes[:, given_up], slopes[:, kept])[0]
    return codes[:, kept] - codes[:, given_up] @ following, is_free[:, kept]


def _unbounded(panel: Panel, by_time: list[IntArray]) -> BoolArray:
    """The times and surveys whose samples would send the species' intercept to infinity."""
    found = np.zeros((2, len(by_time), len(panel.surveys.names)), dtype=bool)
    for t, rows in enumerate([] if panel.surveys.are_normal else by_time):
        for j, family in enumerate(panel.surveys.families):
            taken = np.isfinite(panel.y[rows, :, j])
            if taken.any():
                y, size = panel.y[rows, :, j][taken], panel.size[rows, :, j][taken]
                found[int(family.why_unbounded(y, size) is None), t, j] = True
    species = panel.surveys.species
    return found[0] & ~(found[1] @ (species == species[:, None]))


def _codes(informed: BoolArray, joined: IntArray) -> tuple[FloatArray, BoolArray]:
    """Columns whose effects sum to zero over each set of `joined` times, and the free ones.

    One time of each set has no column, and has -1 in all the others'.
    """
    codes, is_free = np.diag(informed.any(axis=1) * 1.0), informed.copy()
    for times in positions_by_label(joined):
        last = times[::-1][informed[times[::-1]].sum(axis=1).argmax()]
        codes[last, times], codes[:, last] = -informed[times].any(axis=1).astype(float), 0
        # A species that was not seen then has one effect too many.
        is_free[times[informed[times].argmax(axis=0)], np.arange(informed.shape[1])] &= informed[
            last
        ]
    kept = codes.any(axis=0)
    return codes[:, kept], is_free[kept].T


def _coding(panel: Panel, grid: Grid, groups_have_intercepts: bool) -> TimeCoding:
    (origin, tick), steps = ticks(grid), np.flatnonzero(panel.has_step)
    _check_sharing(panel, grid, tick)
    distinct, first, time = np.unique(tick[steps], return_index=True, return_inverse=True)
    by_time = [steps[at] for at in positions_by_label(time)]
    unbounded = _unbounded(panel, by_time)
    sampled = np.isfinite(panel.rough[steps]) & ~unbounded[time]
    seen = sampled @ np.eye(len(panel.species))[panel.surveys.species] * ~panel.arrives[steps]
    # Groups that share no time with the others have a level of their own.
    live, group = seen.any(axis=1), panel.stratum[steps] * groups_have_intercepts
    joined = components(time[live], len(distinct) + group[live], len(distinct) + panel.n_strata)
    codes, is_free = _codes(totals(seen, time, len(distinct)) > 0, joined[: len(distinct)])
    labels = grid.keys.time.iloc[steps[first]].reset_index(drop=True)
    alike = alike_in_all_segments(panel, by_time)
    moderators, shared = (
        np.intersect1d(alike, panel.moderators),
        np.setdiff1d(alike, panel.moderators),
    )
    values = average(panel.filled_u[steps][:, shared], time, len(distinct))
    informed = np.count_nonzero(codes, axis=1) > 0
    values = (values - values[informed].mean(axis=0)) * informed[:, None]
    if shared.size:
        codes, is_free = _uncorrelated(
            codes, is_free, values, [panel.covariates[j] for j in shared]
        )
    return TimeCoding(
        origin, distinct, labels, codes, is_free, unbounded, moderators, shared, values
    )


def shared_times(
    panel: Panel, grid: Grid, coding: TimeCoding | None, groups_have_intercepts: bool
) -> tuple[SharedTimes, FloatArray]:
    """The times, by a `coding` that was learnt or else the panel's own, and the samples kept."""
    coding = coding or _coding(panel, grid, groups_have_intercepts)
    tick = ticks(grid, coding.origin)[1]
    number = np.where(panel.has_step, pd.Index(coding.ticks).get_indexer(tick), -1)
    left_out = coding.unbounded[number] & (number >= 0)[:, None]
    y = np.where(left_out[:, None], np.nan, panel.y)
    return SharedTimes(coding, tick, number), y


def about_unbounded(panel: Panel) -> list[Finding]:
    """The samples that were left out, for each survey that had any."""
    if panel.times is None:
        return []
    coding = panel.times.coding
    return [
        Finding(
            "left_out",
            f"{name} is at its limit, such as zero, in every sample of {coding.labels.name} "
            f"{listing(map(show, coding.labels[times]), 6)}. Each time has its own intercept, so "
            "those samples say nothing of B, and are left out.",
        )
        for name, times in zip(panel.surveys.names, coding.unbounded.T, strict=True)
        if times.any()
    ]

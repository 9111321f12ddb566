"""When each species is there at all."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._base import BoolArray, IntArray, counted, listing
from marstab._findings import Finding, passing
from marstab.data.observation.measurement import SPAN
from marstab.data.observation.surveys import SurveyNames
from marstab.data.panel import Panel, any_since
from marstab.data.source import Source
from marstab.data.time.grid import Grid
from marstab.files import columns
from marstab.numerics import grouping

_WORDS = dict.fromkeys(["true", "t", "yes"], 1) | dict.fromkeys(["false", "f", "no"], 0)
# A run of zeros draws a warning if it is so long, so large a share of its segment, and so unlikely
# by chance. A rare species that is merely missed should draw none.
_LONG_RUN, _LONG_SHARE, _BY_CHANCE = 5, 0.2, 1e-3


def _own_column(source: Source, name: str) -> str | None:
    """The column that a survey is made from, if there is just one."""
    term = source.design.term(name)
    if term is None:
        return name
    return next(iter(term.measured)) if len(term.measured) == 1 else None


def _found(source: Source, name: str, is_raw: bool, grid: Grid) -> tuple[BoolArray, BoolArray]:
    """Which of the user's rows have a sample of a survey, and in which it was not zero."""
    column, term = _own_column(source, name), source.design.term(name)
    if column is None:
        raise ValueError(f"present needs {name} to be made from one column. Compute it beforehand.")
    values = columns.numeric(
        source.table[column], column, lambda row: grid.keys.where(grid.slot[row])
    )
    zero_is_none = is_raw or (term is not None and term.takes_log)
    return np.isfinite(values), np.isfinite(values) & ~(zero_is_none & (values == 0))


def _in_slots(rows: BoolArray, grid: Grid) -> BoolArray:
    return np.bincount(grid.slot, rows, len(grid.group)) > 0


def _so_far(marks: BoolArray, segment: IntArray) -> BoolArray:
    return any_since(marks, np.diff(segment, prepend=-1) == 0)


def _still_to_come(marks: BoolArray, segment: IntArray) -> BoolArray:
    return _so_far(marks[::-1], segment[::-1])[::-1]


def _by_any_survey(found: BoolArray, species: IntArray) -> BoolArray:
    """From a column for each survey to one for each of their `species`."""
    return found @ np.eye(species.max() + 1)[species] > 0


def _span(found: BoolArray, sampled: BoolArray, segment: IntArray) -> BoolArray:
    """From each species' first find to its last. Rows after the last sample stay as that one."""
    still, before_end = _still_to_come(found, segment), _still_to_come(sampled[:, None], segment)
    still = pd.DataFrame(np.where(before_end, still, np.nan)).groupby(segment).ffill().to_numpy()
    return _so_far(found, segment) & (still == 1)


def _batches(source: Source, grid: Grid) -> Iterator[BoolArray]:
    """The slots that the first rows reached, and then those that each appending added."""
    before = np.zeros(len(grid.group), dtype=bool)
    for end in (*source.learnt.appended_at, len(source.table)):
        reached = _still_to_come(_in_slots(np.arange(len(grid.slot)) < end, grid), grid.segment)
        yield reached & ~before
        before = reached


def _span_as_rows_came(
    found: BoolArray, sampled: BoolArray, source: Source, grid: Grid
) -> BoolArray:
    """`_span`, where rows that were appended have no say about the rows before them."""
    span, decided = np.zeros(found.shape, dtype=bool), np.zeros(len(found), dtype=bool)
    for new in _batches(source, grid):
        # The last slot that is decided counts as a sample of the species that were there.
        last = decided & np.roll(new & (grid.position > 0), -1)
        finds = (found & new[:, None]) | (span & last[:, None])
        span[new] = _span(finds, (sampled & new) | last, grid.segment)[new]
        decided = decided | new
    return span


def _crashes(source: Source, name: str, is_raw: bool, grid: Grid) -> BoolArray:
    """The slots with a zero that follows a find."""
    is_counted = source.counts_extinctions and (
        is_raw or source.censors_extinctions or source.design.censors_species(name)
    )
    taken, positive = (_in_slots(rows, grid) for rows in _found(source, name, is_raw, grid))
    last = pd.Series(np.where(taken, positive, np.nan)).groupby(grid.segment).ffill()
    follows_a_find = (last.groupby(grid.segment).shift() == 1).to_numpy()
    return taken & ~positive & follows_a_find & is_counted


def _from_column(source: Source, column: str, grid: Grid) -> BoolArray:
    """A row that does not say is as the last that did, or else as the next."""
    given = source.table[column].astype(object)
    given = given.map(lambda cell: _WORDS.get(str(cell).strip().casefold(), cell))
    values = columns.numeric(given, column, lambda row: grid.keys.where(grid.slot[row]))
    if np.isnan(values).all():
        raise ValueError(f"{column}, which is in present, has no values. Fill it, or leave it out.")
    if (other := np.isfinite(values) & (values != 0) & (values != 1)).any():
        row = columns.first(other)
        raise ValueError(
            f"{column} is {values[row]:g} {grid.keys.where(grid.slot[row])}. A column in present "
            "must be True or False, or 1 or 0."
        )
    said = pd.Series(grouping.average(values, grid.slot, len(grid.group))).groupby(grid.segment)
    return said.ffill().fillna(said.bfill()).fillna(1).to_numpy() > 0


class Presence(NamedTuple):
    """Where the species are there, and the rows as the formula is to see them."""

    present: BoolArray  # (slots, species)
    source: Source  # with no value where a species is absent, or in `censored`
    censored: BoolArray  # (the user's rows, surveys): zeros under a log that end a presence


def find_presence(
    source: Source, grid: Grid, names: SurveyNames, species: IntArray, are_raw: list[bool]
) -> Presence:
    given, table = source.measurement.present, source.table.copy()
    if not (given == SPAN or isinstance(given, Mapping)):
        raise ValueError(
            f'present must be "span", or a mapping from species to columns, not {given!r}.'
        )
    pairs = [_found(source, name, x, grid) for name, x in zip(names.surveys, are_raw, strict=True)]
    found = np.column_stack([_in_slots(positive, grid) for _, positive in pairs])
    # The step into extinction is a crash, and to leave it out would make the return look fast.
    crashes = np.column_stack(
        [_crashes(source, *x, grid) for x in zip(names.surveys, are_raw, strict=True)]
    )
    ends = crashes.copy()
    for new in _batches(source, grid):
        ends[new] &= ~_still_to_come(found & new[:, None], grid.segment)[new]
    found = _by_any_survey(found | crashes, species)
    sampled = _in_slots(np.any([taken for taken, _ in pairs], axis=0), grid)
    present = np.ones(found.shape, dtype=bool)
    span = _span_as_rows_came(found, sampled, source, grid)
    for i, how in zip(species, names.each("present", given), strict=True):
        if how is not None:
            present[:, i] &= span[:, i] if how == SPAN else _from_column(source, how, grid)
    censored = np.zeros((len(table), len(species)), dtype=bool)
    hows = names.each("present", given)
    for j, (name, i, (taken, positive)) in enumerate(
        zip(names.surveys, species, pairs, strict=True)
    ):
        absent = ~present[grid.slot, i]
        if (absent & positive).any():
            where = grid.keys.where(grid.slot[columns.first(absent & positive)])
            raise ValueError(
                f"{name} has a value in {counted((absent & positive).sum(), 'row')} where it is "
                f"marked absent (first {where}). Mend present, or make the value 0 or NaN."
            )
        if hows[j] == SPAN and not (are_raw[j] or source.design.censors_species(name)):
            censored[:, j] = ends[grid.slot, j] & taken & ~absent
        column = _own_column(source, name)
        table[column] = table[column].mask(absent | censored[:, j])
    return Presence(present, replace(source, table=table), censored)


def about_runs(source: Source, grid: Grid, panel: Panel) -> Iterator[Finding]:
    """Species with a long run of zeros at either end of a segment.

    A blank is a sample that was not counted, and so says nothing of whether the species was there.
    """
    surveys, segment, rows = panel.surveys, grid.segment, panel.seen
    if panel.present is not None or any(
        _own_column(source, name) is None for name in surveys.names
    ):
        return
    pairs = zip(surveys.names, surveys.are_raw, strict=True)
    taken, found = (
        _by_any_survey(np.column_stack([_in_slots(x, grid) for x in marks]), surveys.species)[rows]
        for marks in zip(*(_found(source, name, x, grid) for name, x in pairs), strict=True)
    )
    zero, segment = taken & ~found, segment[rows]
    if not zero.any():
        return
    begun, going = _so_far(found, segment), _still_to_come(found, segment)
    # How often it is missed between two finds says how long a run chance could give.
    between = begun & going & taken
    missed = ((between & zero).sum(axis=0) / between.sum(axis=0).clip(1)).clip(0.2)
    long = np.maximum(_LONG_RUN, _LONG_SHARE * np.bincount(segment))[:, None]
    runs = [grouping.totals(zero & ~x, segment, len(long)) for x in (begun, going)]
    odd = [(run >= long) & (missed**run < _BY_CHANCE) for run in runs]
    words = []
    for i in np.flatnonzero((odd[0] | odd[1]).any(axis=0)):
        side = int(not odd[0][:, i].any())
        k = columns.first(odd[side][:, i])
        where = grid.keys.where(
            np.flatnonzero(rows)[(segment == k) & (zero & ~(begun, going)[side])[:, i]][0]
        )
        words.append(f"{panel.species[i]} ({runs[side][k, i]:.0f} samples, from the one {where})")
    if words:
        yield Finding(
            "long_absence",
            f"A long run of zeros begins or ends a segment for {listing(words, 4)}. If "
            "the species was not there, the fit keeps it alive and its measures are wrong.",
            [passing(present=SPAN)],
        )

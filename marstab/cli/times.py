"""For the command: which columns are the time, and which tell several series apart."""

from collections.abc import Collection, Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import listing
from marstab._findings import Keyword, Remedy, passing, refusal
from marstab.cli import layouts
from marstab.data.time.grid import label_numbers
from marstab.data.time.keys import time_candidates
from marstab.data.time.parse import FIRST_YEAR, LAST_YEAR, holds_times
from marstab.files import headers
from marstab.files.reading import File

ROWS = "rows"
_OF_ONE_VISIT = frozenset(["haul", "tow", "trap", "sample"])  # These label no series of their own.
_OF_PLACES = frozenset(["site", "station", "plot", "transect", "cage", "tank"])
_MOST_LABELS = 12  # whose pairs are tried


def _is_readable(values: pd.Series) -> bool:
    return types.is_numeric_dtype(values) or holds_times(values)


def _by_their_values(table: pd.DataFrame, taken: Collection[str]) -> Iterator[Remedy]:
    """Times under names that are not known: years, years with months, or a count of steps."""
    numbers = table.drop(columns=list(taken)).select_dtypes("integer")
    for name, values in numbers.items():
        if values.between(FIRST_YEAR, LAST_YEAR).all() and values.is_monotonic_increasing:
            if values.is_unique:
                yield passing(time=name)
            for month in numbers.columns[numbers.isin(range(1, 13)).all() & (numbers.max() > 4)]:
                if not table.duplicated([name, month]).any():
                    yield passing(time=[name, month])
        elif values.diff().min() > 0 and values.diff().value_counts(normalize=True).max() > 0.8:
            yield passing(time=name)


def _among_several(table: pd.DataFrame, names: list[str], taken: Collection[str]) -> list[Remedy]:
    """Ways to take the time from one of several columns that are named like times."""
    usable = [x for x in names if _is_readable(table[x]) and table[x].notna().all()]
    usable.sort(key=lambda name: -table[name].nunique())
    distinct = [name for name in usable if not table.duplicated([*taken, name]).any()]
    years = [name for name in usable if headers.time_unit(name) == "year"][:1]
    within_years = [
        passing(time=name, segments=year)
        for year in years
        for name in usable
        if name != year and not taken and not table.duplicated([year, name]).any()
    ]
    others = [passing(time=name) for name in usable if name not in distinct]
    return [*(passing(time=name) for name in distinct), *within_years, *others]


def time_columns(file: File, taken: Collection[str]) -> list[str]:
    """The column, or those of a calendar, that plainly give the time. Otherwise it raises."""
    table, in_order = file.table, passing(time=ROWS)
    found = time_candidates(table, taken, label_numbers([table[x] for x in taken], len(table)))
    if not found:
        layouts.check_layout_without_times(table)
        raise refusal(
            "no_time",
            f"No column is named like a time. Name one in {Keyword('time')}; or, if the rows are "
            f"samples in order and one step apart, pass {Keyword('time', ROWS)}.",
            *_by_their_values(table, taken),
            in_order,
        )
    if len(found) > 1:
        names = [name for (name,) in found]
        raise refusal(
            "several_times",
            f"{listing(names)} could each be the time. Say which with {Keyword('time')}.",
            *_among_several(table, names, taken),
            in_order,
        )
    name = found[0][0]
    if len(found[0]) == 1 and name not in file.faults and not _is_readable(table[name]):
        cells = table[name].dropna()
        words = cells[pd.to_numeric(cells, errors="coerce").isna()]
        raise refusal(
            "unreadable_time",
            f"{name} is named like a time, but {listing(map(repr, words[:1]))} cannot be read "
            f"as one. Write dates as 1993-06-02, or name a column with {Keyword('time')}.",
            in_order,
        )
    return found[0]


def _labels(table: pd.DataFrame, taken: Collection[str]) -> list[str]:
    """The columns that could name a site or a plot, the likeliest first."""
    found = [
        name
        for at, (name, values) in enumerate(table.items())
        if name not in taken
        and _OF_ONE_VISIT.isdisjoint(headers.words(name))
        and values.notna().all()
        and 1 < values.nunique() <= len(table) / 2
        and (at == 0 or layouts.is_text(values) or headers.names_a_label(name) or _is_year(name))
    ]
    return sorted(found, key=lambda x: (not headers.names_a_label(x), table[x].nunique()))


def _is_year(name: str) -> bool:
    return headers.time_unit(name) == "year"


def _run_side_by_side(label: pd.Series, time: Any) -> bool:
    """Whether a label's levels cover the same years, and are sites or lie in blocks of rows."""
    rank = pd.Series(pd.factorize(time, sort=True)[0], label.index)
    spans = rank.groupby(label).agg(["min", "max"])
    are_blocks = np.count_nonzero(label != label.shift()) == len(spans)
    are_sites = not _OF_PLACES.isdisjoint(headers.words(label.name))
    return spans["min"].max() < spans["max"].min() and (are_blocks or are_sites)


def check_one_series(
    table: pd.DataFrame, time: Any, keys: list[str], taken: Collection[str], is_bare: bool
) -> None:
    """Stop if the rows are of several sites or plots that no flag has named.

    `keys` are the columns that, with `time`, should tell the rows apart. Sites that were visited
    on different days are sought only if the command `is_bare` of species and formula.
    """
    labels = _labels(table, [*keys, *taken])[:_MOST_LABELS]

    def has_repeats(columns: list[str]) -> bool:
        return pd.MultiIndex.from_arrays([time, *(table[x] for x in keys + columns)]).has_duplicates

    sets = [[name] for name in labels] + [list(pair) for pair in combinations(labels, 2)]
    found = next((x for x in sets if not has_repeats(x)), None) if has_repeats([]) else None
    if found is None and is_bare:
        found = next(([x] for x in labels if _run_side_by_side(table[x], time)), None)
    if found is not None:
        raise refusal(
            "several_series",
            f"The rows seem to be several series, one for each {listing(found)}. Pass "
            f"{Keyword('segments', found)} for one model of them all, or "
            f"{Keyword('groups', found)} for a model each.",
            # A treatment is given in order to change the dynamics.
            *[passing(groups=found)] * ("treatment" in headers.words(found[0])),
            passing(segments=found),
        )

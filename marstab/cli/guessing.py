"""For the command: which columns are the time, and which are species."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import listing
from marstab._findings import Keyword
from marstab.data.time.grid import label_numbers
from marstab.data.time.keys import time_candidates
from marstab.data.time.parse import holds_times
from marstab.files import headers, numerals, quality
from marstab.files.columns import is_temporal
from marstab.files.reading import File

# Words that show a column to be no species, under the reason that is given for it.
_ANYWHERE_IN_NAME = {
    "is named like a measurement": "temp temperature sst precip precipitation rain rainfall ph tp "
    "salinity depth nutrient nutrients phosph phosphorus nitrogen nitrate phosphate oxygen "
    "secchi conductivity turbidity humidity",
    "is named like a coordinate": "lat latitude lon lng longitude easting northing utm elevation "
    "altitude",
    "is named like a treatment": "treatment trt dose",
    "is named like a time": "date time datetime timestamp julian doy newmoon",
}
_FIRST_OR_LAST_IN_NAME = {
    "is named like an error": "se sd cv sem stderr stdev std var variance error ci lcl ucl",
    "is named like a label": "id",
}
_LAST_IN_NAME = {
    "is named like a time": "year yr month day days week step period hour",
    "is named like an error": "lower upper",
}
_WHOLE_NAME = {
    "is named like a label": "site plot cage station sample replicate rep index block tank jar "
    "haul transect quadrat",
    "is named like a time": "season census visit",
    "is named like a coordinate": "long",
    "is named like a total": "total sum",
}
_SPECIES_COLUMN = frozenset(["species", "taxon", "taxa", "sp", "spp", "genus", "organism", "otu"])


def _by_name(name: str) -> str | None:
    if headers.time_unit(name):
        return "is named like a time"
    if headers.names_an_effort(name):
        return "is named like an effort"
    own = headers.words(re.sub(r"\.\d+$", "", name))
    own = [word for word in own if word not in ("no", "number") and not word.isdigit()] or [""]
    if re.fullmatch(r"column \d+", name):
        return "has no name"
    if own[1:] and own[-1] == "t":
        return "is named like a temperature"
    for table, words in (
        (_ANYWHERE_IN_NAME, own),
        (_FIRST_OR_LAST_IN_NAME, [own[0], own[-1]]),
        (_LAST_IN_NAME, own[-1:]),
        (_WHOLE_NAME, [" ".join(own)]),
    ):
        for reason, known in table.items():
            if not set(known.split()).isdisjoint(words):
                return reason
    return None


def time_columns(file: File, taken: Collection[str]) -> list[str]:
    """The column, or those of a calendar, that plainly give the time; or none."""
    table = file.table
    found = time_candidates(table, taken, label_numbers([table[x] for x in taken], len(table)))
    if len(found) > 1:
        names = listing(name for (name,) in found)
        raise ValueError(f"{names} could each be the time. Say which with {Keyword('time')}.")
    for name in found[0] if found and len(found[0]) == 1 else []:
        is_readable = types.is_numeric_dtype(table[name]) or holds_times(table[name])
        if name not in file.faults and not is_readable:
            cells = table[name].dropna()
            words = cells[pd.to_numeric(cells, errors="coerce").isna()]
            raise ValueError(
                f"{name} is named like a time, but {listing(map(repr, words[:1]))} cannot be read "
                f"as one. Write dates as 1993-06-02, or name a column with {Keyword('time')}. "
                f"If the rows are in order and one step apart, pass {Keyword('time', 'rows')}."
            )
    return found[0] if found else []


def _in_doubt(name: str, why: str) -> ValueError:
    return ValueError(
        f"Is {name} a species? {why} Say which columns are, with --species or a formula."
    )


def _of_text(values: pd.Series) -> str:
    cells = values.dropna()
    numbers = cells.map(lambda cell: bool(numerals.readings(cell)))
    words = cells[~numbers].unique()
    if numbers.mean() >= 0.5 or (numbers.sum() > 2 and len(words) <= 3):
        raise _in_doubt(
            values.name,
            (
                f"It has numbers, and text such as {words[0]!r}. If that means missing, pass "
                f"{Keyword('na_values', words[0])}."
            ),
        )
    return "holds text"


def _of_numbers(values: pd.Series, labels: pd.DataFrame, order: pd.Series) -> str | None:
    """Why these numbers are no abundances, if they show it."""
    name, seen = values.name, values.dropna()
    if seen.nunique() < 2:
        return "is constant" if len(seen) else "is empty"
    least = seen.min()
    if least in quality.codes_among(seen.to_numpy(float)) and least < 0 <= seen[seen > least].min():
        raise _in_doubt(
            name, f"It has {least:g}. If that means missing, pass {Keyword('na_values', least)}."
        )
    if (seen < 0).sum() == 1 and len(seen) > 10:
        raise _in_doubt(name, f"It has one negative value, {least:g}.")
    if (seen < 0).any():
        return "has negative values"
    for label, key in labels.items():
        within = seen.groupby(key, observed=True)
        if within.nunique().max() == 1 and within.size().median() > 2:
            return f"is constant in each {label}"
    rises = seen.loc[order.loc[seen.index].sort_values(kind="stable").index].diff().dropna()
    for steps in (rises, seen.diff().dropna()):
        if len(steps) > 5 and steps.mode()[0] != 0 and (steps == steps.mode()[0]).mean() > 0.8:
            return "counts up evenly, like a time"
    if len(rises) >= 20 and ((rises > 0).all() or (seen.diff().dropna() > 0).all()):
        raise _in_doubt(name, "It rises in every row, as a time does.")
    if len(seen) >= 20 and least > 0 and (seen.diff().dropna() != 0).mean() <= 0.1:
        raise _in_doubt(name, "It seldom changes, as a treatment does.")
    return None


def species_columns(
    file: File, taken: Collection[str], order: pd.Series
) -> tuple[list[str], dict[str, str]]:
    """The columns of abundances, and the reason for leaving out each other one.

    `order` is the time of each row. Where a column could be either, this raises.
    """
    table, reasons = file.table, {}
    free = [name for name in table if name not in taken]
    labelling = [
        name
        for name in table
        if _by_name(name) in ("is named like a label", "is named like a treatment")
        or (
            name in taken and table[name].nunique() < len(table) / 3 and not headers.time_unit(name)
        )
        or types.is_string_dtype(table[name].dropna())
    ]
    for name in free:
        values = table[name]
        reason = "holds dates" if is_temporal(values) else _by_name(name)
        if reason is None and name in file.faults:
            raise ValueError(file.faults[name])
        if reason is None and not types.is_numeric_dtype(values):
            reason = _of_text(values)
        reasons[name] = reason or _of_numbers(values, table[labelling], order)
    species = [name for name in free if not reasons[name]]
    for name in species if len(species) > 2 else []:
        if np.allclose(2 * table[name], table[species].sum(axis=1, skipna=False), equal_nan=True):
            reasons[name] = "is the sum of the others"
    species = [name for name in species if not reasons[name]]
    if twice := [name for name in file.repeated if name in species]:
        raise _in_doubt(f"each column called {twice[0]!r}", f"The second is now {twice[0]}.1.")
    if not species:
        why = listing((f"{name} {reason}" for name, reason in reasons.items()), 20)
        raise ValueError(f"No column looks like abundances ({why}). Give a formula.")
    return species, {name: reason for name, reason in reasons.items() if reason}


def names_column(table: pd.DataFrame, taken: Collection[str]) -> str | None:
    """The column that seems to say which species each row is about."""
    for name in table:
        about_species = not _SPECIES_COLUMN.isdisjoint(headers.words(name))
        text = types.is_string_dtype(table[name].dropna())
        if name not in taken and about_species and text and table[name].nunique() > 1:
            return name
    return None


def value_columns(table: pd.DataFrame, taken: Collection[str]) -> list[str]:
    """The numeric columns that have no role, and are not named like anything else."""
    numeric = table.select_dtypes("number")
    return [name for name in numeric if name not in taken and not _by_name(name)]

"""For the command: tables that do not have a row for each sample and a column for each species."""

from collections.abc import Collection

import pandas as pd
from pandas.api import types

from marstab._base import listing
from marstab._findings import Keyword, passing, refusal
from marstab.files import headers
from marstab.reshape.across import time_in

_OF_NAMES = frozenset(
    ["species", "taxon", "taxa", "sp", "spp", "genus", "organism", "otu", "asv", "scientific"]
)
_OF_VALUES = frozenset(["count", "abundance", "quantity", "density", "biomass", "cover", "value"])


def is_text(values: pd.Series) -> bool:
    return bool(values.notna().any() and types.is_string_dtype(values.dropna()))


def _names_column(table: pd.DataFrame, taken: Collection[str]) -> str | None:
    """The column that seems to say which species each row is about."""
    about_species = [name for name in table if not _OF_NAMES.isdisjoint(headers.words(name))]
    return next((x for x in about_species if x not in taken and is_text(table[x])), None)


def _value_columns(table: pd.DataFrame, taken: Collection[str]) -> list[str]:
    """The columns that could hold a long table's abundances, the likeliest first."""
    serving = [
        name
        for name, values in table.select_dtypes("number").iloc[:, ::-1].items()
        if name not in taken
        and values.nunique() > 1
        and not (headers.time_unit(name) or headers.names_a_label(name))
        and not headers.names_an_effort(name)
    ]
    return sorted(
        serving, key=lambda x: (_OF_VALUES.isdisjoint(headers.words(x)), table[x].min() < 0)
    )


def check_not_long(table: pd.DataFrame, keys: list[str], may_repeat: bool) -> None:
    """Stop if the rows seem to be about one species each.

    `keys` are the columns of times and plots. `may_repeat` is whether the user has said that a
    visit can have several rows.
    """
    names, values = _names_column(table, keys), _value_columns(table, keys)
    is_crowded = bool(keys) and table.duplicated(keys).any()
    if names is not None and table[names].nunique() == 1:
        return
    if names is None and is_crowded and len(values) == 1 and not may_repeat:
        text = [x for x in table if is_text(table[x]) and not headers.names_a_label(x)]
        text = [x for x in text if x not in keys and not headers.time_unit(x)]
        names = next((x for x in text if not table.duplicated([*keys, x]).any()), None)
    if names and values and (is_crowded or len(values) == 1):
        raise refusal(
            "long_table",
            f"This looks like a long table, with a row for each {names} in each sample. If its "
            f"rows are separate populations instead, pass {Keyword('groups', names)}.",
            passing(names=names, values=values[0]),
        )


def check_layout_without_times(table: pd.DataFrame) -> None:
    """Name the layout of a table that has no column of times, if it is a known one."""
    names = _names_column(table, ())
    across = [name for name in table if time_in(name) is not None]
    others = [name for name in table if name not in across]
    labels = [name for name in others if is_text(table[name])]
    labels = labels or [name for name in others if table[name].notna().all()]
    if len(across) > max(2, table.shape[1] / 2) and labels:
        raise refusal(
            "times_across",
            f"The columns {listing(across, 3)} look like times, with a row for each species.",
            passing(across=True, names=names or labels[-1]),
        )
    if names is None:
        return
    if table[names].is_unique and table.select_dtypes("number").shape[1] > 2:
        raise ValueError(
            f"This looks like a table of taxa by samples, with a row for each {names}, and it has "
            "no times. Head each sample's column with its date or its day's number, and pass "
            f"{Keyword('across')} {Keyword('names', names)}."
        )
    raise ValueError(
        f"This looks like a table of occurrences, with a row for each record of a {names}, and it "
        "has no times. Add a column of dates: in Darwin Core they are in the table of events."
    )

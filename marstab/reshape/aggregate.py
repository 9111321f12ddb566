"""From a row for each haul or sample to a row for each visit or step.

A column that is `summed`, such as an effort, belongs to the counts that were taken with it. Where
the species' values of it differ, each species gets a column of its own, such as vole_effort.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import FloatArray, IntArray, counted
from marstab._findings import left_out
from marstab.data.observation.measurement import own_column
from marstab.files import columns
from marstab.files.columns import Where
from marstab.numerics import grouping


def numbered(data: pd.DataFrame, keys: list[str]) -> IntArray:
    """A number for each row's values of `keys`, in the order of their first rows."""
    return data.groupby(keys, sort=False, observed=True, dropna=False).ngroup().to_numpy()


def by_species(data: pd.DataFrame, name: str, species: list[str], where: Where) -> FloatArray:
    """Each species' values of a summed column, as (rows, species)."""
    names = [name if name in data else own_column(x, name) for x in species]
    return np.column_stack([columns.numeric(data[x], x, where) for x in names])


def as_columns(
    name: str, values: FloatArray, amounts: FloatArray, species: list[str]
) -> dict[str, FloatArray]:
    """`by_species` undone: one column, if in each row all the species with `amounts` agree."""
    taken = pd.DataFrame(np.where(np.isnan(amounts), np.nan, values))
    some_lack = (np.isnan(values) & ~np.isnan(amounts)).any(axis=1) & taken.notna().any(axis=1)
    if (taken.max(axis=1) > taken.min(axis=1)).any() or some_lack.any():
        return {own_column(x, name): own for x, own in zip(species, values.T, strict=True)}
    untaken = pd.DataFrame(values).max(axis=1).where(np.isnan(amounts).all(axis=1))
    return {name: taken.max(axis=1).fillna(untaken).to_numpy()}


@dataclass(frozen=True)
class Merger:
    """Sums or averages the rows that have the same `keys`."""

    keys: list[str]
    how: str  # "sum" or "mean"; or "raise", if they should not differ
    covariates: list[str]
    summed: list[str]
    notes: list[str]
    unit: str = "visit"  # what those rows make up

    def carried(self, data: pd.DataFrame, where: Where) -> Any:
        """One row for each value of the keys, with each covariate's one value or its mean."""
        grouped, rules = data.groupby(self.keys, sort=False, observed=True, dropna=False), {}
        for name in self.covariates:
            several = (grouped[name].transform("nunique") > 1).to_numpy()
            can_average = self.how != "raise" and types.is_numeric_dtype(data[name])
            rules[name] = "mean" if several.any() and can_average else "first"
            if several.any() and not (can_average or self.unit == "step"):
                row = columns.first(several)
                raise ValueError(f"The covariate {name} has several values {where(row)}.")
            if several.any():
                done = "was averaged" if can_average else "the first was kept"
                self.notes.append(f"{name} differs within a {self.unit}, and {done}.")
        return (grouped.agg(rules) if rules else grouped[[]].first()).reset_index()

    def merged(self, data: pd.DataFrame, species: list[str], where: Where) -> pd.DataFrame:
        """A wide table with one row for each value of the keys."""
        unit = numbered(data, self.keys)
        count = unit.max() + 1
        amounts = np.column_stack([columns.numeric(data[x], x, where) for x in species])
        taken = ~np.isnan(amounts)
        n_taken = grouping.totals(taken, unit, count)

        def over_taken(values: FloatArray) -> FloatArray:
            total = grouping.totals(np.where(taken, values, 0), unit, count)
            return np.where(
                n_taken > 0, total / (n_taken.clip(1) if self.how == "mean" else 1), np.nan
            )

        found = over_taken(amounts)
        if self.how == "sum" and not self.summed:
            # With no effort to go with it, the sum of fewer hauls would pass for a fall.
            partial = (n_taken > 0) & (n_taken < np.bincount(unit)[:, None])
            found[partial] = np.nan
            if partial.any():
                self.notes.append(
                    left_out(f"Left out {counted(partial.sum(), 'sum')} with a missing term.")
                )
        table = dict(zip(species, found.T, strict=True))
        for name in self.summed:
            own = over_taken(by_species(data, name, species, where))
            table |= as_columns(name, own, found, species)
        return pd.concat([self.carried(data, where), pd.DataFrame(table)], axis=1)

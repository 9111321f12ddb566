"""From a row for each species, haul or stage to a row for each visit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._advice import Keyword
from marstab._base import FloatArray, IntArray, counted, listing, unknown
from marstab.files import columns
from marstab.files.cells import MAX_CELLS
from marstab.files.columns import Where
from marstab.numerics import grouping


def _numbered(data: pd.DataFrame, keys: list[str]) -> IntArray:
    return data.groupby(keys, sort=False, observed=True, dropna=False).ngroup().to_numpy()


@dataclass(frozen=True)
class Visits:
    """How rows make up visits. A visit has one value of each of `keys`, and several samples."""

    keys: list[str]
    samples: str | None  # the column that tells a visit's samples apart
    duplicates: str
    covariates: list[str]
    summed: list[str]
    notes: list[str]

    def _carried(self, data: pd.DataFrame, by: list[str], names: list[str], where: Where) -> Any:
        """One row for each value of `by`, with the one value of each of `names` or its mean."""
        grouped, rules = data.groupby(by, sort=False, observed=True, dropna=False), {}
        for name in names:
            several = (grouped[name].transform("nunique") > 1).to_numpy()
            rules[name] = "mean" if several.any() else "first"
            if several.any() and (
                self.duplicates == "raise" or not types.is_numeric_dtype(data[name])
            ):
                row = columns.first(several)
                raise ValueError(f"The covariate {name} has several values {where(row)}.")
            if several.any():
                self.notes.append(f"{name} differs within a visit, and was averaged.")
        found = grouped.agg(rules) if rules else grouped[[]].first()
        return found.reset_index()

    def _check_repeats(self, label: pd.Series, cell: IntArray, where: Where) -> None:
        repeated = pd.Series(cell).duplicated().to_numpy()
        if repeated.any() and self.duplicates == "raise":
            row = columns.first(repeated)
            raise ValueError(
                f"{label[row]} has two rows {where(row)}. If they are from different sites, pass "
                f"{Keyword('groups')} or {Keyword('segments')}. For hauls or stages, pass "
                f"{Keyword('duplicates', 'sum')} or {Keyword('duplicates', 'mean')}."
            )
        if repeated.any() and self.summed and self.samples is None:
            raise ValueError(
                f"To add up {listing(self.summed)} over a visit, its samples must be told apart. "
                f"Name their column in {Keyword('samples')}."
            )

    def spread(
        self,
        data: pd.DataFrame,
        names: str,
        values: str,
        species: list[str],
        absent: str | None,
        where: Where,
    ) -> tuple[pd.DataFrame, list[str]]:
        """A long table with a row for each sample and a column for each species, and those."""
        for row in np.flatnonzero(data[names].isna())[:1]:
            raise ValueError(
                f"{names} is missing {where(row)}. If the species' code is NA, read the file "
                "with marstab.read_table, which keeps it."
            )
        label, by = data[names].astype(str), [*self.keys, *filter(None, [self.samples])]
        found, sample = list(label.unique()), _numbered(data, by)
        species = species or found
        for name in species:
            if name not in found:
                raise ValueError(unknown("species", name, found))
            if name in [*by, *self.covariates, *self.summed]:
                raise ValueError(f"{name!r} is both a species and a column. Rename one.")
        shape = (int(sample.max()) + 1, len(species))
        if shape[0] * shape[1] > MAX_CELLS:
            raise ValueError(
                f"{names} has {len(found):,} names, which would make over {MAX_CELLS:,} cells, "
                f"the limit. Check {Keyword('names')}, or list the species."
            )
        place = pd.Index(species).get_indexer(label)
        rows = np.flatnonzero(place >= 0)
        cell = (sample * shape[1] + place)[rows]

        def located(at: int) -> str:
            return where(rows[at])

        self._check_repeats(label[rows].reset_index(drop=True), cell, located)
        amounts = columns.numeric(data[values].iloc[rows], values, located)
        counts = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
        wide = grouping.totals(amounts, cell, counts.size).reshape(shape)
        if counts.max() > 1:
            wide = self._over_repeats(wide, counts, absent, species)
        if lacking := int((counts == 0).sum()):
            if absent is None:
                raise ValueError(
                    f"{counted(lacking, 'pair')} of a sample and a species have no row (most "
                    f"often {species[(counts == 0).sum(axis=0).argmax()]!r}). Unless a name is "
                    f"misspelt, say what that means: {Keyword('absent', 'zero')} or "
                    f"{Keyword('absent', 'missing')}."
                )
            self.notes.append(f"{counted(lacking, 'absent row')} taken as {absent}.")
            wide[counts == 0] = 0 if absent == "zero" else np.nan
        head = self._carried(data, by, [*self.covariates, *self.summed], where)
        self.notes.append(f"Spread {values} by {names}: {counted(shape[0], 'sample')}.")
        return pd.concat([head, pd.DataFrame(wide, columns=species)], axis=1), species

    def _over_repeats(
        self, totals: FloatArray, counts: IntArray, absent: str | None, species: list[str]
    ) -> FloatArray:
        """The value of a species that has several rows in one sample."""
        if self.samples or self.duplicates == "sum":
            self.notes.append(f"Summed up to {counts.max()} rows of a species in one sample.")
            return totals
        short = (counts > 0) & (counts < counts.max(axis=1, keepdims=True))
        if absent == "zero" and short.any():
            raise ValueError(
                f"{species[columns.first(short.any(axis=0))]} has fewer rows than other species "
                "at some visits, so its mean would leave out its zeros. Name the column of hauls "
                f"in {Keyword('samples')}."
            )
        self.notes.append(f"Averaged up to {counts.max()} rows of a species at one visit.")
        return totals / counts.clip(1)

    def combine(self, data: pd.DataFrame, species: list[str], where: Where) -> pd.DataFrame:
        """A wide table with its samples summed or averaged by visit."""
        visit, added = _numbered(data, self.keys), [*species, *self.summed]
        counts = np.bincount(visit)
        if counts.max() == 1:
            return data
        amounts = np.column_stack([columns.numeric(data[name], name, where) for name in added])
        merge = grouping.totals if self.duplicates == "sum" else grouping.average
        number = " to ".join(map(str, sorted({counts.min(), counts.max()})))
        done = "Summed" if self.duplicates == "sum" else "Averaged"
        self.notes.append(f"{done} the {number} samples of each visit.")
        merged = pd.DataFrame(merge(amounts, visit, len(counts)), columns=added)
        return pd.concat([self._carried(data, self.keys, self.covariates, where), merged], axis=1)

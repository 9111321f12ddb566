"""A long table, with a row for each species in each sample, as a wide one."""

import unicodedata
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, IntArray, counted, listing, unknown
from marstab._findings import Keyword, left_out, passing, refusal
from marstab.files import columns
from marstab.files.cells import MAX_CELLS
from marstab.files.columns import Where
from marstab.numerics import grouping
from marstab.reshape.aggregate import Merger, as_columns, numbered


def _folded(name: str) -> str:
    letters = unicodedata.normalize("NFKD", "".join(name.split())).casefold()
    return "".join(x for x in letters if not unicodedata.combining(x))


def _check_names(found: list[str], listed: list[str], column: str) -> None:
    """Refuse a species that is spelt in two ways, unless the user has listed both."""
    for name in listed:
        if name not in found:
            raise ValueError(unknown("species", name, found))
    for _, twins in pd.Series(found).groupby(list(map(_folded, found))):
        chosen = twins.isin(listed)
        is_code = twins.str.len().max() == 1
        if len(twins) > 1 and not (is_code or chosen.all()) and (chosen.any() or not listed):
            raise ValueError(
                f"{column} has names that differ only in case, accents or spaces: "
                f"{listing(map(repr, twins))}. Spell each species one way; or, if they are "
                f"different ones, list them all in {Keyword('species')}."
            )


@dataclass(frozen=True)
class LongTable:
    """The roles of a long table's columns. The keys of `visits` end with the time."""

    names: str
    values: str
    absent: str | None
    samples: str | None  # the column that tells a visit's samples apart
    visits: Merger

    def _own_populations(self, data: pd.DataFrame) -> IntArray | None:
        """Each row's segment or group, if each of those has one species alone."""
        if len(self.visits.keys) == 1 or data[self.names].nunique() == 1:
            return None
        series = numbered(data, self.visits.keys[:-1])
        return series if data[self.names].groupby(series).nunique().max() == 1 else None

    def _check_repeats(self, label: pd.Series, cell: IntArray, where: Where) -> None:
        repeated = pd.Series(cell).duplicated().to_numpy()
        if repeated.any() and self.visits.how == "raise":
            row = columns.first(repeated)
            raise refusal(
                "repeated_rows",
                f"{label.iloc[row]} has two rows {where(row)}. If they are from different sites, "
                f"pass {Keyword('groups')} or {Keyword('segments')}. For hauls or stages, pass "
                f"{Keyword('duplicates', 'sum')} or {Keyword('duplicates', 'mean')}.",
                passing(duplicates="sum"),
                passing(duplicates="mean"),
            )
        if repeated.any() and self.visits.summed and self.samples is None:
            raise ValueError(
                f"To add up {listing(self.visits.summed)} over a visit, its samples must be told "
                f"apart. Name their column in {Keyword('samples')}."
            )

    def _check_covariates(self, data: pd.DataFrame, sample: IntArray, where: Where) -> None:
        """Refuse a covariate that can differ only because each species has its own."""
        if self.samples is None and data.duplicated([*self.visits.keys, self.names]).any():
            return
        for name in self.visits.covariates:
            several = (data[name].groupby(sample).transform("nunique") > 1).to_numpy()
            if several.any():
                raise ValueError(
                    f"The covariate {name} has several values {where(columns.first(several))}. If "
                    f"each species has its own, as of an effort, name it in {Keyword('summed')}."
                )

    def _over_repeats(
        self, amounts: FloatArray, cell: IntArray, counts: IntArray, species: list[str]
    ) -> FloatArray:
        """The value of each species in each sample, where it may have several rows."""
        if counts.max() == 1 or self.samples or self.visits.how == "sum":
            totals = grouping.totals(amounts, cell, counts.size)
            if counts.max() > 1:
                self.visits.notes.append(
                    f"Summed up to {counts.max()} rows of a species in one sample."
                )
            if lost := (
                np.isnan(totals) & (np.bincount(cell, amounts >= 0, counts.size) > 0)
            ).sum():
                self.visits.notes.append(
                    left_out(f"Left out {counted(lost, 'sum')} with a missing term.")
                )
            return totals.reshape(counts.shape)
        short = (counts > 0) & (counts < counts.max(axis=1, keepdims=True))
        if self.absent == "zero" and short.any():
            raise ValueError(
                f"{species[columns.first(short.any(axis=0))]} has fewer rows than other species "
                "at some visits, so its mean would leave out its zeros. Name the column of hauls "
                f"in {Keyword('samples')}."
            )
        self.visits.notes.append(f"Averaged up to {counts.max()} rows of a species at one visit.")
        return grouping.average(amounts, cell, counts.size).reshape(counts.shape)

    def _fill_absent(self, wide: FloatArray, lacking: BoolArray, species: list[str]) -> None:
        if not lacking.any():
            return
        if self.absent is None:
            raise refusal(
                "absent_rows",
                f"{counted(lacking.sum(), 'pair')} of a sample and a species have no row (most "
                f"often {species[lacking.sum(axis=0).argmax()]!r}). Unless a name is misspelt, say "
                f"what that means: {Keyword('absent', 'zero')} or {Keyword('absent', 'missing')}.",
                # A table that writes its zeros out has no row only where nothing was counted.
                passing(absent="missing" if (wide == 0).any() else "zero"),
            )
        self.visits.notes.append(f"{counted(lacking.sum(), 'absent row')} taken as {self.absent}.")
        wide[lacking] = 0 if self.absent == "zero" else np.nan

    def _summed_column(
        self, data: pd.DataFrame, name: str, sample: IntArray, species: list[str], where: Where
    ) -> FloatArray:
        """Each species' value of a summed column in each sample, as (samples, species)."""
        values = pd.Series(columns.numeric(data[name], name, where))
        if values.groupby(sample).nunique().max() <= 1:  # It is the sample's, for every species.
            return np.repeat(values.groupby(sample).first().to_numpy()[:, None], len(species), 1)
        cells = values.groupby([sample, data[self.names].to_numpy()])
        if (several := cells.transform("nunique").to_numpy() > 1).any():
            raise ValueError(
                f"One species has several values of {name} {where(columns.first(several))}."
            )
        if self.absent == "zero" and cells.size().unstack()[species].isna().any(axis=None):
            raise ValueError(
                f"Each species has its own {name}, so that of a species with no row is not known. "
                f"Add its rows with 0, or pass {Keyword('absent', 'missing')}."
            )
        return cells.first().unstack()[species].to_numpy()

    def spread(
        self, data: pd.DataFrame, listed: list[str], where: Where
    ) -> tuple[pd.DataFrame, list[str]]:
        """A table with a row for each sample and a column for each species, and the species."""
        names, notes = self.names, self.visits.notes
        for row in np.flatnonzero(data[names].isna())[:1]:
            raise ValueError(
                f"{names} is missing {where(row)}. If the species' code is NA, read the file "
                "with marstab.read_table, which keeps it."
            )
        data = data.assign(**{names: data[names].astype(str)})
        found = list(data[names].unique())
        _check_names(found, listed, names)
        species, populations = listed or found, self._own_populations(data)
        if others := [name for name in found if name not in species]:
            notes.append(left_out(f"Left out {len(others):,} other species: {listing(others, 4)}."))
        by = replace(self.visits, keys=[*self.visits.keys, *filter(None, [self.samples])])
        for name in set(species) & {*by.keys, *by.covariates, *by.summed}:
            raise ValueError(f"{name!r} is both a species and a column. Rename one.")

        # Another species' row shows that a sample was taken, unless it is another population's.
        kept = np.flatnonzero(data[names].isin(species) | (populations is None))
        data = data.iloc[kept].reset_index(drop=True)

        def located(row: Any) -> str:
            return where(int(kept[row]))

        sample, place = numbered(data, by.keys), pd.Index(species).get_indexer(data[names])
        shape = int(sample.max()) + 1, len(species)
        if shape[0] * shape[1] > MAX_CELLS:
            raise ValueError(
                f"{names} has {len(found):,} names, which would make over {MAX_CELLS:,} cells, "
                f"the limit. Check {Keyword('names')}, or list the species."
            )
        rows = np.flatnonzero(place >= 0)
        cell = (sample * shape[1] + place)[rows]

        def of_chosen(at: int) -> str:
            return located(rows[at])

        self._check_repeats(data[names].iloc[rows], cell, of_chosen)
        self._check_covariates(data, sample, located)
        amounts = columns.numeric(data[self.values].iloc[rows], self.values, of_chosen)
        counts = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
        wide = np.where(counts > 0, self._over_repeats(amounts, cell, counts, species), np.nan)
        was_taken = np.bincount(sample, data[self.values].notna()) > 0
        if populations is None:
            self._fill_absent(wide, (counts == 0) & was_taken[:, None], species)

        table = dict(zip(species, wide.T, strict=True))
        for name in by.summed:
            own = self._summed_column(data, name, sample, species, located)
            table |= as_columns(name, own, wide, species)
        notes.append(f"Spread {self.values} by {names}: {counted(shape[0], 'sample')}.")
        return pd.concat([by.carried(data, located), pd.DataFrame(table)], axis=1), species

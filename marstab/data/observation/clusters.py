"""The cages, plots or sites that have random intercepts, or a B of their own."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, IntArray
from marstab._findings import Keyword
from marstab.data.learnt import Learnt, SiteName
from marstab.data.time.grid import Keys
from marstab.files import columns
from marstab.numerics.grouping import average


class Clusters(NamedTuple):
    """A *cluster* is one label of `random` in one group. Its rows lie together in the panel.

    With nested intercepts each *level* has its clusters, which lie within those of the one before.
    """

    number: IntArray  # of each row's label, as (rows, levels)
    labels: list[pd.Index]  # of each level, with those of the levels outside it
    fitted: BoolArray  # the rows that were there when the model was fitted
    learnt_centres: dict[str, FloatArray]  # see `Learnt`

    def take(self, rows: IntArray) -> "Clusters":
        return self._replace(number=self.number[rows], fitted=self.fitted[rows])


def _number_labels(labels: pd.Series, keys: Keys) -> tuple[IntArray, pd.Index]:
    """A number for each of the user's rows, and the labels. Any row gives its segment's."""
    outer = [key.to_numpy() for role, key in keys.roles().items() if role != "time"]
    segment = outer or np.zeros(len(labels))
    labels = columns.whole_again(labels)
    codes, distinct = pd.factorize(labels)
    own = pd.Series(np.where(codes < 0, np.nan, codes))
    first = own.groupby(segment).transform("first").to_numpy()
    if np.isnan(first).any():
        raise ValueError(
            f"{labels.name} is missing {keys.where(columns.first(np.isnan(first)))}. Every segment "
            "needs its label for random."
        )
    if (changed := (codes >= 0) & (codes != first)).any():
        row = columns.first(changed)
        raise ValueError(
            f"{labels.name} changes within a segment: it is {distinct[int(first[row])]} and then "
            f"{labels.iloc[row]} {keys.where(row)}. A random intercept belongs to whole segments, "
            f"so make the segments finer, or pass {Keyword('segments', labels.name)}."
        )
    return first.astype(np.intp), pd.Index(distinct.tolist(), name=labels.name, tupleize_cols=False)


def number_levels(table: pd.DataFrame, keys: Keys) -> tuple[IntArray, list[pd.Index]]:
    """The numbers and labels of `Clusters` for the user's rows, from each level's column."""
    if table.columns.has_duplicates:
        raise ValueError(f"random has {table.columns[table.columns.duplicated()][0]} twice.")
    codes, own = zip(*(_number_labels(column, keys) for _, column in table.items()), strict=True)
    numbers, labels = [codes[0]], [own[0]]
    for depth in range(2, len(codes) + 1):
        rows = pd.MultiIndex(own[:depth], codes[:depth], names=table.columns[:depth])
        number, distinct = rows.factorize()
        numbers.append(number)
        labels.append(distinct.set_names(rows.names))
    return np.column_stack(numbers), labels


class Sites(NamedTuple):
    """A *site* is one label of `random_B` in one group. All but the first array are by site."""

    number: IntArray  # of each row's site
    group: IntArray
    labels: pd.Index
    names: list[SiteName]
    centres: FloatArray  # the mean of each species, from which its deviations act
    spread: FloatArray  # of the deviations, shaped as B; 0 until the model is fitted

    def take(self, rows: IntArray) -> "Sites":
        return self._replace(number=self.number[rows])

    @classmethod
    def of(
        cls,
        clusters: Clusters,
        level: int,
        group: IntArray,
        groups: tuple[str, ...],
        values: FloatArray,
        learnt: Learnt,
    ) -> "Sites":
        """The clusters of one `level`, from each row's `group` and log abundances."""
        pairs = np.column_stack([group, clusters.number[:, level]])
        distinct, number = np.unique(pairs, axis=0, return_inverse=True)
        labels, number = clusters.labels[level][distinct[:, 1]], number.ravel()
        names = [
            ((groups or ("",))[g], str(x)) for g, x in zip(distinct[:, 0], labels, strict=True)
        ]
        means = np.nan_to_num(average(values, number, len(names)))
        centres = np.array(
            [learnt.site_centres.get(x, mean) for x, mean in zip(names, means, strict=True)]
        )
        p = values.shape[1]
        spread = np.zeros((p, p)) if learnt.spread is None else learnt.spread
        return cls(number, distinct[:, 0], labels, names, centres, spread)

    def in_order(self, deviations: dict[SiteName, FloatArray]) -> FloatArray:
        """Each site's `deviations`. One that has none is taken to have its group's B."""
        return np.array([deviations.get(name, 0 * self.spread) for name in self.names])

"""The cages, plots or sites that have random intercepts."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._advice import Keyword
from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.time.grid import Keys
from marstab.files import columns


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

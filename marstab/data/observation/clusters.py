"""The cages, plots or sites that have random intercepts."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._advice import Keyword
from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.time.grid import Keys
from marstab.files import columns


class Clusters(NamedTuple):
    """A *cluster* is one label of `random` in one group. Its rows lie together in the panel."""

    number: IntArray  # of each row's label
    labels: tuple[Any, ...]
    fitted: BoolArray  # the rows that were there when the model was fitted
    learnt_centres: dict[str, FloatArray]  # see `Learnt`

    def take(self, rows: IntArray) -> "Clusters":
        return self._replace(number=self.number[rows], fitted=self.fitted[rows])


def number_labels(labels: pd.Series, keys: Keys) -> tuple[IntArray, tuple[Any, ...]]:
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
    return first.astype(np.intp), tuple(distinct.tolist())

"""The sites that have a B of their own."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._base import FloatArray, IntArray
from marstab.data.learnt import Learnt, SiteName
from marstab.data.observation.clusters import Clusters
from marstab.numerics.grouping import average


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

"""Labelling things that belong together, and summing over the labels."""

import math
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from marstab._base import FloatArray, IntArray


def components(one: IntArray, other: IntArray, count: int) -> IntArray:
    """A label for each of `count` things, equal if a chain of pairs joins them."""
    graph = coo_array((np.ones(len(one)), (one, other)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def positions_by_label(labels: IntArray) -> list[IntArray]:
    """The positions of each distinct label, in order."""
    if not labels.size:
        return []
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def totals(values: Any, slot: Any, count: int) -> FloatArray:
    """Sum of the rows of `values` in each of `count` slots."""
    width = math.prod(values.shape[1:])
    cells = np.asarray(slot)[:, None] * width + np.arange(width)
    sums = np.bincount(cells.ravel(), values.ravel(), count * width)
    return sums.reshape(count, *values.shape[1:]).astype(float)


def average(values: FloatArray, slot: Any, count: int) -> FloatArray:
    """Mean of the rows of `values` in each of `count` slots, ignoring NaN."""
    seen = np.isfinite(values)
    number = totals(seen, slot, count)
    return totals(np.where(seen, values, 0), slot, count) / np.where(number > 0, number, np.nan)

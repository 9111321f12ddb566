"""Which things are tied together."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from marstab._base import IntArray


def components(one: IntArray, other: IntArray, count: int) -> IntArray:
    """A label for each of `count` things, equal if a chain of pairs joins them."""
    graph = coo_array((np.ones(len(one)), (one, other)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def runs(labels: IntArray) -> list[IntArray]:
    """The positions of each distinct label, in order."""
    if not labels.size:
        return []
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)

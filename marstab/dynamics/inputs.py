"""Users' matrices and vectors as checked arrays, matched by name where labelled."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, as_list, listing, unknown
from marstab.numerics.linalg import is_covariance


def oriented(table: pd.DataFrame) -> pd.DataFrame:
    """The table with the affected in rows, going by the names of its axes."""
    turned = table.index.name == "cause" or table.columns.name == "affected"
    return table.T if turned else table


def is_labelled(value: Any) -> bool:
    """Whether `value` is a Series or a DataFrame with names along its last axis."""
    return isinstance(value, pd.Series | pd.DataFrame) and value.axes[-1].inferred_type == "string"


def positions(what: str, labels: Sequence[Any], names: Sequence[Any]) -> list[int]:
    """Where each of `names` stands in `labels`, which must hold each just once."""
    given, wanted = [str(x) for x in labels], [str(x) for x in names]
    place, counts, known = {x: at for at, x in enumerate(given)}, Counter(given), set(wanted)
    for label in given:
        if label not in known:
            raise ValueError(unknown("name", label, wanted, f" in {what}"))
    wrong = [name for name in wanted if counts[name] != 1]
    if wrong:
        raise ValueError(f"{what} must have exactly one entry for {listing(wrong)}.")
    return [place[name] for name in wanted]


def as_array(what: str, value: Any, *axes: Sequence[Any]) -> FloatArray:
    """`value` with its last axes in the order of `axes`."""
    if isinstance(value, Mapping):
        value = pd.Series(value)
    if isinstance(value, pd.Series) and len(axes) == 2:
        value = value.to_frame(axes[1][0] if len(axes[1]) else None)
    if isinstance(value, pd.DataFrame):
        value = oriented(value)
    labels = value.axes if isinstance(value, pd.Series | pd.DataFrame) else []
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must hold numbers only.") from None
    for axis in range(-min(len(labels), len(axes)), 0):
        if not isinstance(labels[axis], pd.RangeIndex):
            array = array.take(positions(what, labels[axis], axes[axis]), axis)
    shape = tuple(len(names) for names in axes)
    if array.ndim < len(shape) and array.size == np.prod(shape):
        array = array.reshape(shape)
    if array.shape[-len(shape) :] != shape:
        raise ValueError(f"{what} must have shape {shape}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} has missing or infinite entries. Give every value.")
    return array


def as_covariance(what: str, value: Any, names: Sequence[Any]) -> FloatArray:
    """A covariance from a matrix, one variance for each name, or one for all."""
    if isinstance(value, Mapping) or np.ndim(value) == 1:
        matrix = np.diag(as_array(what, value, names))
    elif np.ndim(value) == 0:
        matrix = as_array(what, value, [0]) * np.eye(len(names))
    else:
        matrix = as_array(what, value, names, names)
    if not is_covariance(matrix):
        raise ValueError(
            f"{what} is not a covariance: it must be symmetric, with no negative "
            "variance or eigenvalue."
        )
    return matrix


def variable_number(names: pd.Index, which: Any) -> int:
    """The position of a species given by name or by number."""
    if which in names:
        return int(names.get_loc(which))
    if isinstance(which, int | np.integer) and 0 <= which < len(names):
        return int(which)
    raise ValueError(unknown("species", which, names))


def two_species(names: pd.Index, given: Any) -> list[int]:
    """The positions of the pair that a figure is of."""
    pair = [variable_number(names, x) for x in as_list(given)] if len(names) > 1 else []
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError("An ellipse needs two different species.")
    return pair


def some_species(names: pd.Index, given: Any) -> list[str]:
    """The names of the species that are `given` by name or number; by default all the names."""
    return [names[variable_number(names, x)] for x in as_list(given) or names]

"""What a bootstrap can be asked about, as a table with a row for each draw."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, MarstabWarning, check_choice
from marstab.dynamics.community import Community
from marstab.dynamics.measures import Formula, System
from marstab.inference.fitted import Fitted
from marstab.specification.parameters import Matrices, Structure

NAMED = ("params", "stability", "long_term_change", "sensitivity")
Quantity = str | Callable[[Community], Any]


def check_quantity(of: Any) -> Quantity:
    return of if callable(of) else check_choice("of", of, NAMED)


def in_chunks(structure: Structure, draws: FloatArray) -> Iterator[Matrices]:
    """The matrices of `draws`, a few megabytes at a time."""
    size = max(500_000 // sum(part.size for part in structure.index), 1)
    return (structure.matrices(draws[i : i + size]) for i in range(0, len(draws), size))


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def base_values(
    structure: Structure, draws: FloatArray, bases: list[Formula]
) -> dict[Formula, FloatArray]:
    """Each base measure, as (draws, groups)."""
    systems = (System(m.B, m.noise) for m in in_chunks(structure, draws))
    parts = [[base(system) for base in bases] for system in systems]
    return {base: np.concatenate(found) for base, *found in zip(bases, *parts, strict=True)}


def with_level(index: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Every label of `index` with every label of `inner`."""
    outer = index.repeat(len(inner))
    levels = [outer.get_level_values(i) for i in range(index.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, inner[np.tile(range(len(inner)), len(index))]])


def flat(value: Any) -> pd.Series:
    """Any function's result as one labelled column."""
    if isinstance(value, pd.DataFrame):
        index = with_level(value.index, value.columns.to_flat_index())
        return pd.Series(value.to_numpy(float).ravel(), index)
    if isinstance(value, pd.Series | dict):
        return pd.Series(value, dtype=float)
    values = np.asarray(value, dtype=float)
    return pd.Series(values.ravel(), None if values.ndim else ["value"])


def _function(of: Quantity) -> Callable[[Community], Any]:
    return of if callable(of) else getattr(Community, of)


def estimate(fitted: Fitted, of: Quantity) -> pd.Series:
    """The quantity at the fit."""
    if of == "params":
        return pd.Series(fitted.params, pd.Index(fitted.structure.names, name="parameter"))
    return fitted.by_group(lambda g: flat(_function(of)(fitted.community(g))))


def of_communities(fitted: Fitted, of: Quantity, draws: FloatArray) -> FloatArray:
    """A function of each group's community, for each of `draws`."""
    function, groups = _function(of), range(fitted.panel.n_groups)

    def one(m: Matrices, g: int) -> FloatArray:
        if not callable(of):  # Community's own methods take the whole stack
            return function(fitted.community(g, m)).to_numpy().reshape(len(m.coef), -1)
        each = map(Matrices._make, zip(*m, strict=True))
        values = [function(fitted.community(g, draw)) for draw in each]
        rows = [np.asarray(flat(v) if isinstance(v, dict) else v, float).ravel() for v in values]
        if len({len(row) for row in rows}) > 1:
            raise ValueError("The function must return as many numbers for every draw.")
        return np.array(rows)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MarstabWarning)  # the caller counts the NaNs
        chunks = in_chunks(fitted.structure, draws)
        return np.concatenate([np.hstack([one(m, g) for g in groups]) for m in chunks])

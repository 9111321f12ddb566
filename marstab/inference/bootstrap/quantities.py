"""What a bootstrap can be asked about, as a table with a row for each draw."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, check_choice, withheld_warnings
from marstab.dynamics.community import Community, Setting, community_of
from marstab.dynamics.measures import Function, System
from marstab.inference.fitted import Fitted, with_level
from marstab.specification.specification import Specification

NAMED = ("params", "stability", "long_term_change", "sensitivity")
Quantity = str | Callable[[Community], Any]


def check_quantity(of: Any) -> Quantity:
    return of if callable(of) else check_choice("of", of, NAMED)


def in_chunks(spec: Specification, draws: FloatArray) -> Iterator[System]:
    """The systems of `draws`, a few megabytes at a time."""
    size = max(500_000 // spec.structure.n_cells, 1)
    return (spec.systems(draws[i : i + size]) for i in range(0, len(draws), size))


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def base_values(
    spec: Specification, draws: FloatArray, bases: list[Function]
) -> dict[Function, FloatArray]:
    """Each base measure, as (draws, groups)."""
    parts = [[base(system) for base in bases] for system in in_chunks(spec, draws)]
    return {base: np.concatenate(found) for base, *found in zip(bases, *parts, strict=True)}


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

    def one(system: System, setting: Setting) -> FloatArray:
        count = len(system.B)
        if not callable(of):  # Community's own methods take the whole stack
            return function(community_of(system, setting)).to_numpy().reshape(count, -1)
        values = [function(community_of(system[draw], setting)) for draw in range(count)]
        rows = [np.asarray(flat(v) if isinstance(v, dict) else v, float).ravel() for v in values]
        if len({len(row) for row in rows}) > 1:
            raise ValueError("The function must return as many numbers for every draw.")
        return np.array(rows)

    with withheld_warnings():  # the caller counts the NaNs
        parts = [
            np.hstack([one(system.of_group(g), fitted.settings[g]) for g in groups])
            for system in in_chunks(fitted.spec, draws)
        ]
    return np.concatenate(parts)

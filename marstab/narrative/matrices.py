"""A matrix's cells as text, for a summary and for a paper's table alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.specification.structure import are_shared


class EstimatedCell(NamedTuple):
    """Where a cell is, and whether it shares its parameter with another that is shown."""

    at: tuple[int, int, int]  # the stratum, the row and the column
    is_shared: bool


class Shown(NamedTuple):
    """Each stratum's matrix as rows of text, or the first alone if all strata have one matrix."""

    rows: dict[int, list[list[str]]]  # by stratum; each row begins with its name
    any_shared: bool


def strata_to_show(index: IntArray, estimate: FloatArray) -> list[int]:
    """Each stratum, or the first alone if all have one matrix."""
    is_one = (index == index[0]).all() and (estimate == estimate[0]).all()
    return [0] if is_one else list(range(len(index)))


def as_text(
    index: IntArray,
    estimate: FloatArray,
    names: Sequence[str],
    fixed: Callable[[float], str],
    estimated: Callable[[EstimatedCell], str],
    most: int | None = None,
) -> Shown:
    """Write each cell by `fixed` or `estimated`, for `most` strata at most.

    `index` and `estimate` are (strata, rows, columns), and `names` are those of the rows.
    """
    strata = strata_to_show(index, estimate)
    shared = are_shared(index[strata])

    def text(at: tuple[int, int, int]) -> str:
        return (
            fixed(estimate[at]) if index[at] < 0 else estimated(EstimatedCell(at, bool(shared[at])))
        )

    rows = {
        g: [
            [name, *(text((g, i, j)) for j in range(index.shape[2]))]
            for i, name in enumerate(names[: index.shape[1]])
        ]
        for g in strata[:most]
    }
    return Shown(rows, bool(shared.any()))


def rounded(value: float, digits: int) -> str:
    """With more decimals for a value that `digits` would show as zero."""
    if np.isnan(value):
        return "n/a"
    if 1e-12 < abs(value) < 10.0**-digits / 2:
        return f"{value:.1g}"
    return f"{round(value, digits) + 0.0:.{digits}f}"


def with_interval(values: FloatArray, digits: int) -> str:
    """An estimate, with its interval if it has one."""
    estimate, *ends = (rounded(value, digits) for value in values)
    return estimate if np.isnan(values[1:]).all() else f"{estimate} [{', '.join(ends)}]"

"""The stars in a table of the estimates as written."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, listing
from marstab.checks import verdicts
from marstab.checks.sensitivity import can_be_checked
from marstab.fit.fitted import Fitted
from marstab.hypothesis import links
from marstab.hypothesis.parameters import full_model


class Stars(NamedTuple):
    """The cells of [A, B, C] that have one, and what a reader must be told of them."""

    cells: BoolArray
    notes: list[str]


def _names(table: pd.DataFrame) -> str:
    return listing(
        f"{cause} -> {affected}" + "".join(f" ({x})" for x in outer)
        for *outer, affected, cause in table.index
    )


def stars(fitted: Fitted, lower: FloatArray, upper: FloatArray, alpha: float, check: bool) -> Stars:
    """A link has a star if it is supported, and the table's own interval agrees.

    `lower` and `upper` are the ends that the table shows for each cell.
    """
    starred, cells = np.zeros(lower.shape, dtype=bool), links.free_between(full_model(fitted))
    if not (can_be_checked(fitted) and cells.any()):
        return Stars(starred, [])
    own = links.links(fitted, alpha, "fdr_bh")
    claimed = verdicts.link_table(fitted, alpha).reindex(own.index) if check else own
    is_supported = claimed["supported"].eq(True).to_numpy()
    agrees = np.where(claimed["estimate"] > 0, lower[cells] > 0, upper[cells] < 0)
    starred[cells] = is_supported & agrees
    notes = ["A star marks a supported link."] * bool(starred.any())
    if (differs := is_supported & ~agrees).any():
        notes.append(
            f"Supported, though this table's interval does not show it: {_names(own[differs])}."
        )
    if (differs := own["supported"] & ~is_supported).any():
        notes.append(f"Clear in this table, but not under other models: {_names(own[differs])}.")
    return Stars(starred, notes)

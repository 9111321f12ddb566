"""What the reader of a table of intervals must be told."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from marstab._advice import Either
from marstab._base import (
    Finding,
    IdentificationWarning,
    MarstabWarning,
    StationarityWarning,
    listing,
)
from marstab.fit.fitted import Fitted
from marstab.fit.warnings import about_known_error

BY_STATES = "Refits are least squares on the states, plus the error of not seeing them."
AS_GROUP_DIFFERENCES = "Effects that both groups estimate have the test of group_differences()."


def _labels(index: pd.Index) -> str:
    return listing((" ".join(map(str, x)) if isinstance(x, tuple) else x for x in index), 4)


def about_model(fitted: Fitted) -> Iterator[Finding]:
    """What holds for every table."""
    if fitted.definition.options.selected:
        way = Either("the selection's own bootstrap()", "--select with --bootstrap")
        yield Finding(
            "This model was chosen by select, and these figures take that choice as given, so "
            f"intervals are too narrow. Use {way}."
        )


def about_degenerate_fit(fitted: Fitted) -> Iterator[Finding]:
    gone = fitted.errors.on_boundary & fitted.structure.uses(fitted.structure.index.Q)
    if gone.any():
        names = listing(np.array(fitted.structure.names)[gone], 4)
        yield Finding(
            f"The fit leaves no process noise in some direction ({names}), so the simulated "
            "series hardly show B. Intervals may have no width or be pinned at a bound, and do "
            f"not cover as they claim. {about_known_error(fitted)}".strip(),
            IdentificationWarning,
        )


def about_no_width(table: pd.DataFrame) -> Iterator[str]:
    with np.errstate(invalid="ignore"):
        same = (table["upper"] == table["lower"]) | (
            table["upper"] - table["lower"] <= 1e-10 * table["upper"].abs().clip(1e-3, 1e10)
        )
    endless = same & np.isinf(table["lower"])
    if endless.any():
        yield f"{_labels(table.index[endless])}: infinite, since no plausible B is stationary."
    if (same := same & ~endless).any():
        yield (
            f"{_labels(table.index[same])}: the interval has no width, since the value is the "
            "same in nearly every draw. The constraints, a bound or a degenerate fit decide it."
        )


def about_shared(labels: pd.Index) -> str:
    return (
        f"{_labels(labels)}: no p-value, since the two sides share the parameters that "
        "decide it, and so cannot differ in this fit. Let those vary to test it."
    )


def about_undefined(share: float, what: str, unsettled: bool) -> Finding:
    return Finding(
        f"{100 * share:.2g}% of the {what} have values that are undefined (NaN), as for a B "
        "that is not stationary. Means and intervals leave those out, and so assume it is.",
        StationarityWarning if unsettled else MarstabWarning,
    )

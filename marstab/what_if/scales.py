"""From each species' state to its abundance in the units of the data."""

from typing import NamedTuple

import numpy as np

from marstab._advice import Either
from marstab._base import FloatArray, is_number, listing
from marstab.data.formula.design import Formula
from marstab.fit import wording
from marstab.fit.fitted import Fitted


class Scales(NamedTuple):
    """The natural log of an abundance is `unit` times its state less `origin`."""

    unit: FloatArray
    origin: FloatArray

    def logs(self, states: FloatArray) -> FloatArray:
        return (states - self.origin) * self.unit


def scales_of(fitted: Fitted, log_base: float | None) -> Scales:
    """`log_base` is that of the columns that the user logged. Any other scale is refused."""
    if log_base is not None and not (is_number(log_base) and 1 < log_base < np.inf):
        raise ValueError(f"log_base must be a number above 1, such as 10, not {log_base!r}.")
    surveys, design = fitted.panel.surveys, fitted.definition.source.design
    bases, origin = [], np.zeros(len(fitted.species))
    for i, first in enumerate(surveys.leading):
        base, name = wording.log_base(fitted, i), surveys.names[first]
        if base is None and surveys.families[first].is_raw:
            raise ValueError(
                f"The state of {name} is the log odds of a share, so a change in it is no "
                "multiple of an abundance. Fit abundances, or counts with no upper limit."
            )
        if base is None and not wording.is_as_given(fitted, i):
            raise ValueError(
                f"{wording.scale_label(fitted, name)} is no plain log, so a change in it is no "
                f"multiple of an abundance. Write log({name}), or fit counts by their family."
            )
        if base is not None and isinstance(design, Formula) and not surveys.are_raw[first]:
            origin[i] = design.value_at_one(name)
        bases.append(base or log_base or np.nan)
    if (bare := np.isnan(bases)).any():
        way = Either("Pass log_base=, such as np.e or 10, or fit", "Fit")
        raise ValueError(
            f"The scale of {listing(fitted.species[bare])} is not known. {way} the abundances with "
            "log() in the formula."
        )
    return Scales(np.log(bases), origin)

"""What the questions of a fit share: the scale of abundance, and one table with its intervals."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import FloatArray, is_number, listing
from marstab._findings import Either, Finding
from marstab.data.formula.design import Formula
from marstab.dynamics.measures import System
from marstab.fit import moderators, wording
from marstab.fit.fitted import Fitted
from marstab.resampling.intervals import Percentiles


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


class Question(ABC):
    """Something to compute for each stratum, with any moderators `at` some values."""

    def __init__(self, fitted: Fitted, at: Any) -> None:
        if fitted.systems.no_measures:
            raise ValueError(fitted.systems.no_measures)
        self.fitted, self._at = fitted, moderators.one_point(fitted, at)
        (self.point,) = self._at.arrays

    @abstractmethod
    def table(self, draws: FloatArray | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The answer at the fit, with the percentiles over any `draws` of its parameters."""

    def systems(self, params: FloatArray) -> System:
        return self.fitted.spec.systems(params, self.point)

    @staticmethod
    def ends(drawn: FloatArray, alpha: float) -> FloatArray:
        """The lower and the upper ones. A draw that is NaN is left out."""
        return Percentiles(drawn.reshape(len(drawn), -1)).ends(alpha).reshape(2, *drawn.shape[1:])

    def labelled(self, columns: Mapping[str, Any], index: pd.Index) -> pd.DataFrame:
        """A table from columns that each have the values of one stratum after another."""
        parts = {name: np.reshape(values, (-1, len(index))) for name, values in columns.items()}
        return self.fitted.by_stratum(
            lambda g: pd.DataFrame({name: values[g] for name, values in parts.items()}, index)
        )

    def noted(self, table: pd.DataFrame, findings: Sequence[Finding]) -> pd.DataFrame:
        """`table`, with `findings` and any doubts about the fit in its ``attrs``."""
        if not self.fitted.estimate.converged:
            message = "The fit did not converge, so these values are not to be used."
            findings = [Finding("not_converged", message), *findings]
        table.attrs["notes"] = [*self._at.findings, *findings]
        return table

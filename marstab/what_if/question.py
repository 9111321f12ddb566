"""What the questions of a fit share: one table, with its intervals and its notes."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray
from marstab._findings import Finding
from marstab.checks.sensitivity import SensitivityAnalysis
from marstab.dynamics.measures import System
from marstab.fit import moderators
from marstab.fit.fitted import Fitted
from marstab.resampling.intervals import Percentiles


def told_apart(name: str, ours: Collection[str], kind: str) -> str:
    """A user's name for a column, marked with its `kind` if one of our own columns has it too."""
    return f"{name} ({kind})" if name in ours else name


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

    def about_links(self, analysis: SensitivityAnalysis) -> list[str]:
        """What its reader must be told of the links that the answer rests on."""
        return []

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

    def noted(self, table: pd.DataFrame, findings: Sequence[str]) -> pd.DataFrame:
        """`table`, with `findings` and any doubts about the fit in its ``attrs``."""
        if not self.fitted.estimate.converged:
            message = "The fit did not converge, so these values are not to be used."
            findings = [Finding("not_converged", message), *findings]
        table.attrs["notes"] = [*self._at.findings, *findings]
        return table

"""What the questions of a fit share: one table, with intervals if there are draws."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, warn
from marstab.dynamics.measures import System
from marstab.fit import moderators
from marstab.fit.fitted import Fitted
from marstab.resampling.intervals import Percentiles


class Question(ABC):
    """Something to compute for each group, with any moderators `at` some values."""

    def __init__(self, fitted: Fitted, at: Any) -> None:
        if fitted.systems.no_measures:
            raise ValueError(fitted.systems.no_measures)
        self.fitted, (self.point,) = fitted, moderators.one_point(fitted, at).arrays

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
        """A table from columns that each have the values of one group after another."""
        parts = {name: np.reshape(values, (-1, len(index))) for name, values in columns.items()}
        return self.fitted.by_group(
            lambda g: pd.DataFrame({name: values[g] for name, values in parts.items()}, index)
        )

    def noted(self, table: pd.DataFrame, cautions: list[str]) -> pd.DataFrame:
        """`table`, with `cautions` said aloud and kept in its ``attrs``."""
        if not self.fitted.estimate.converged:
            cautions = ["The fit did not converge, so these values are not to be used.", *cautions]
        for caution in cautions:
            warn(caution)
        table.attrs["notes"] = cautions
        return table

"""Predictions and forecasts."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from marstab._base import FloatArray, check_alpha, check_choice
from marstab.dynamics import linalg
from marstab.estimation.smoother import INFORMATION_SETS
from marstab.inference.fitted import variable_number
from marstab.inference.prediction import rows
from marstab.report.tables import Summarised, Summary, block


class Prediction(Summarised):
    """Predicted log abundances. Their spread takes the parameters as known."""

    def __init__(self, mean: pd.DataFrame, cov: FloatArray) -> None:
        self._mean, self._cov = mean, cov

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """A row for each step and a column for each species."""
        return self._mean.copy()

    @property
    def se_mean(self) -> pd.DataFrame:
        """The standard deviation of each prediction."""
        spread = np.sqrt(linalg.diagonal(self._cov).clip(0))
        return pd.DataFrame(spread, self.row_labels, self._mean.columns.copy())

    @property
    def var_pred_mean(self) -> FloatArray:
        """The covariance of each row."""
        return self._cov.copy()

    @property
    def row_labels(self) -> pd.Index:
        """The index of the tables."""
        return self._mean.index.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals, in columns ``lower a``, ..., ``upper a``, ... as in statsmodels."""
        half = stats.norm.isf(check_alpha(alpha) / 2) * self.se_mean
        lower, upper = self.predicted_mean - half, self.predicted_mean + half
        return pd.concat([lower.add_prefix("lower "), upper.add_prefix("upper ")], axis=1)

    def summary_frame(self, endog: Any = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Mean, standard error and interval of one species, by name or number."""
        names = self.predicted_mean.columns
        name, limits = names[variable_number(names, endog)], self.conf_int(alpha)
        columns = {
            "mean": self.predicted_mean[name],
            "mean_se": self.se_mean[name],
            "mean_ci_lower": limits[f"lower {name}"],
            "mean_ci_upper": limits[f"upper {name}"],
        }
        return pd.DataFrame(columns).rename_axis(columns=name)

    def summary(self) -> Summary:
        """The means and their standard errors."""
        parts = [("Mean", self.predicted_mean), ("Standard error", self.se_mean)]
        return Summary("Predicted log abundances", [block(*part, most=40) for part in parts])


def predict(
    chosen: rows.Rows, information_set: str, signal_only: bool, dynamic: Any = False
) -> Prediction:
    check_choice("information_set", information_set, INFORMATION_SETS)
    smoother, hidden = chosen.fitted.smoother, rows.unseen(chosen, dynamic)
    if hidden.size:
        smoother = smoother.hiding(hidden)
    mean, cov = smoother.prediction(information_set, signal_only)
    table = pd.DataFrame(mean[chosen.at], chosen.labels, chosen.fitted.species)
    return Prediction(table, cov[chosen.at])

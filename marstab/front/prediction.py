"""Results: predictions and forecasts."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from marstab._base import FloatArray, check_alpha, check_choice, unknown
from marstab.dynamics import linalg
from marstab.estimation.kalman import Loader
from marstab.front import rows
from marstab.front.states import States
from marstab.report.tables import Summarised, Summary, block


def variable_number(names: pd.Index, which: Any) -> int:
    """The position of a species given by name or by number."""
    if which in names:
        return int(names.get_loc(which))
    if isinstance(which, int | np.integer) and 0 <= which < len(names):
        return int(which)
    raise ValueError(unknown("species", which, names))


class Prediction(Summarised):
    """Predicted log abundances. Their spread takes the parameters as known.

    Attributes
    ----------
    predicted_mean, se_mean : DataFrame
        A row for each step and a column for each species.
    var_pred_mean : ndarray
        The covariance of each row.
    row_labels : Index
    """

    def __init__(self, mean: pd.DataFrame, cov: FloatArray) -> None:
        self.predicted_mean, self.var_pred_mean, self.row_labels = mean, cov, mean.index
        spread = np.sqrt(linalg.diagonal(cov).clip(0))
        self.se_mean = pd.DataFrame(spread, mean.index, mean.columns)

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


def _predict(chosen: rows.Rows, hidden: Any, information_set: str, signal_only: bool) -> Prediction:
    """Predict `chosen`, as if the rows `hidden` had not been seen."""
    kind = check_choice("information_set", information_set, ("predicted", "filtered", "smoothed"))
    fitted, at = chosen.fitted, chosen.at
    form, system, p = fitted.form, fitted.system, fitted.form.p
    if len(hidden):
        obs = form.obs.copy()
        obs[hidden] = np.nan
        output = Loader(form.with_obs(obs)).new(system).smooth()
    else:
        output = fitted.smoothed if kind == "smoothed" else fitted.filtered
    mean = form.signal(system, getattr(output, f"{kind}_state").T[: len(form.obs)])[at, :p]
    cov = getattr(output, f"{kind}_state_cov").T[at, :p, :p]
    if not signal_only:
        cov = cov + system.H[fitted.panel.group[at], :p, :p]
    void = ~fitted.predictable[at] if kind == "predicted" else fitted.panel.idle[at]
    mean[void] = cov[void] = np.nan
    return Prediction(pd.DataFrame(mean, chosen.labels, fitted.species), cov)


class Predicting(States):
    """Predictions never carry a transition across a segment's end."""

    def get_prediction(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        information_set: str = "predicted",
        signal_only: bool = False,
        *,
        exog: Any = None,
        group: Any = None,
        segment: Any = None,
    ) -> Prediction:
        """Predictions with their uncertainty, inside the data or beyond it.

        Parameters
        ----------
        start, end : int or time, optional
            The first and last row. A whole number is a position, unless it is
            one of the times and those are all larger than any position (years).
        dynamic : bool, int or time
            Use no data from this row on: True for `start`, or a number of rows
            after it.
        information_set : {"predicted", "filtered", "smoothed"}
            Use the rows before each one, up to it, or all of them.
        signal_only : bool
            Leave observation error out of the uncertainty.
        exog : DataFrame, optional
            For rows beyond the data: the columns that the covariates are made
            from, by name, with a row for each step. With groups, the same rows
            serve each, unless there is a column of groups.
        group, segment : optional
            Predict only this group, or this segment.

        Returns
        -------
        Prediction
        """
        chosen = rows.between(self.model, self._fitted, start, end, exog, group, segment)
        hidden = chosen.at[:0]
        if dynamic is not False and dynamic is not None:
            hidden = chosen.at[
                rows.from_on(chosen.fitted, chosen.at, 0 if dynamic is True else dynamic)
            ]
        return _predict(chosen, hidden, information_set, signal_only)

    def get_forecast(
        self,
        steps: Any = 1,
        signal_only: bool = False,
        *,
        exog: Any = None,
        group: Any = None,
        segment: Any = None,
    ) -> Prediction:
        """Forecasts with their uncertainty, from the end of each group's data.

        Parameters
        ----------
        steps : int or time
            How many steps, or the last time to reach.
        signal_only, exog, group
            As for `get_prediction`.
        segment : optional
            Continue this segment, and not the one that began last.

        Returns
        -------
        Prediction
        """
        chosen = rows.ahead(self.model, self._fitted, steps, exog, group, segment)
        return _predict(chosen, (), "predicted", signal_only)

    def predict(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """The means of `get_prediction`, which has the arguments."""
        return self.get_prediction(*args, **kwargs).predicted_mean

    def forecast(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """The means of `get_forecast`, which has the arguments."""
        return self.get_forecast(*args, **kwargs).predicted_mean

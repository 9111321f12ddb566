"""Predictions and forecasts."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, IntArray, check_alpha, check_choice
from marstab.data.panel import over_replicates
from marstab.dynamics.inputs import some_species, variable_number
from marstab.fit import wording
from marstab.numerics import linalg
from marstab.prediction import futures, rows
from marstab.prediction.distribution import Predictive
from marstab.report import data_figures
from marstab.report.blocks import block
from marstab.report.tables import Summarised, Summary
from marstab.statespace.smoother import INFORMATION_SETS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HISTORY = 30  # the least number of earlier rows that are drawn before a forecast
_AT_A_TIME = 20  # parts of a mixture, since the moments of counts take much memory

Band = Callable[[float], FloatArray]  # a quantile of each prediction


class _Context(NamedTuple):
    """What a figure of predictions needs of their fit."""

    y: FloatArray
    index: pd.Index
    segment: IntArray
    at: IntArray  # the rows that are predicted
    labels: dict[str, str]

    @classmethod
    def of(cls, chosen: rows.Rows) -> "_Context":
        fitted, grid = chosen.fitted, chosen.fitted.labels.grid
        labels = {name: wording.scale_label(fitted, name) for name in fitted.panel.surveys.names}
        return cls(fitted.panel.y, grid.index, grid.segment, chosen.at, labels)

    def data(self) -> tuple[pd.DataFrame, BoolArray]:
        """The data in the predicted rows and in some that lead up to them, and which are which."""
        segment, at = self.segment, self.at
        firsts = at[np.diff(segment[at], prepend=-1) != 0]
        ahead = np.full(segment.max() + 1, -1)
        ahead[segment[firsts]] = firsts
        before, predicted = ahead[segment] - np.arange(len(segment)), np.zeros(len(segment), bool)
        predicted[at] = True
        kept = predicted | ((before > 0) & (before <= max(_HISTORY, 3 * len(at) // len(firsts))))
        data = pd.DataFrame(over_replicates(self.y[kept], 1), self.index[kept], list(self.labels))
        return data, predicted[kept]


class Prediction(Summarised):
    """Predictions on the scale of the left side: log abundances, or counts.

    Beyond the data, their spread includes the error of the estimated parameters.
    """

    def __init__(self, mean: pd.DataFrame, cov: FloatArray, band: Band, context: _Context) -> None:
        self._mean, self._cov, self._band, self._context = mean, cov, band, context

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
        """Intervals, in columns ``lower a``, ..., ``upper a``, ... as in statsmodels.

        Those of a count are its quantiles, and so are whole numbers unless ``signal_only``.
        """
        tails = check_alpha(alpha) / 2, 1 - alpha / 2
        lower, upper = (
            pd.DataFrame(self._band(x), self.row_labels, self._mean.columns) for x in tails
        )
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
        return Summary("Predictions", [block(*part, most=40) for part in parts])

    def plot(
        self, species: Any = None, alpha: float = 0.05, *, fig: "Figure | None" = None
    ) -> "Figure":
        """The predictions and their intervals, after the data that lead up to them.

        Parameters
        ----------
        species : str or list, optional
            By default, all.
        alpha : float
            0.05 gives a 95% band.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        return draw(self, "predictions", species, alpha, fig)


def draw(prediction: Prediction, what: str, species: Any, alpha: float, fig: Any) -> Any:
    (data, predicted), labels = prediction._context.data(), prediction._context.labels
    lines = np.full((3, *data.shape), np.nan)
    lines[0, predicted] = prediction.predicted_mean
    lines[1:, predicted] = np.hsplit(prediction.conf_int(alpha).to_numpy(), 2)
    tables = [data, *(pd.DataFrame(line, data.index, data.columns) for line in lines)]
    chosen = {name: labels[name] for name in some_species(data.columns, species)}
    return data_figures.series(tables, chosen, what, alpha, fig)


def _mixture(chosen: rows.Rows, mixture: Predictive, centre: FloatArray) -> Prediction:
    """The prediction of an even mixture, about `centre`."""
    cov, count = np.zeros(mixture.cov.shape[1:]), len(mixture.mean)
    for start in range(0, count, _AT_A_TIME):
        means, covs = mixture.some(slice(start, start + _AT_A_TIME)).moments()
        cov += (covs + linalg.outer(means - centre, means - centre)).sum(axis=0) / count
    table = pd.DataFrame(centre, chosen.labels, chosen.fitted.surveys)
    return Prediction(table, cov, mixture.quantile, _Context.of(chosen))


def predict(
    chosen: rows.Rows,
    information_set: str,
    signal_only: bool,
    dynamic: Any = False,
    params: FloatArray | None = None,
) -> Prediction:
    """The fit's prediction. With plausible `params`, rows beyond the data have their spread too."""
    check_choice("information_set", information_set, INFORMATION_SETS)
    hidden, parts = rows.unseen(chosen, dynamic), []
    for smoother in futures.smoothers(chosen):
        smoother = smoother.hiding(hidden) if hidden.size else smoother
        parts.append(Predictive.of(smoother, chosen.at, information_set, signal_only))
    known = Predictive.mixture(parts)
    centre = known.moments()[0].mean(axis=0)
    if params is None or np.isin(hidden, chosen.at[chosen.is_new], invert=True).any():
        return _mixture(chosen, known, centre)
    return _mixture(chosen, _with_uncertain_parameters(chosen, known, params), centre)


def given_some_species(
    chosen: rows.Rows, signal_only: bool, params: FloatArray | None
) -> Prediction:
    """A forecast by the smoother, which has seen the values that are `chosen.given`."""

    def mixture(draws: FloatArray | None) -> Predictive:
        every = futures.smoothers(chosen, draws)
        return Predictive.mixture(
            [Predictive.of(x, chosen.at, "smoothed", signal_only) for x in every]
        )

    known = mixture(None)
    whole = known if params is None else mixture(params)
    return _mixture(chosen, whole, known.moments()[0].mean(axis=0))


def _with_uncertain_parameters(
    chosen: rows.Rows, known: Predictive, params: FloatArray
) -> Predictive:
    new, parts = chosen.is_new, []
    for ahead in futures.ahead(chosen.beyond_the_data(), params):
        count, stratum = len(ahead.origin.mean), ahead.spec.panel.stratum[ahead.chosen.at]
        mean, cov, family = (
            np.repeat(part[:1], count, axis=0) for part in (known.mean, known.cov, known.params)
        )
        # What has no prediction, as an absent species has none, stays NaN.
        for whole, part in zip((mean, cov), ahead.signals(not known.signal_only), strict=True):
            whole[:, new] = 0 * whole[:, new] + part
        family[:, new] = ahead.system.matrices.family[:, stratum]
        parts.append(known._replace(mean=mean, cov=cov, params=family))
    return Predictive.mixture(parts)

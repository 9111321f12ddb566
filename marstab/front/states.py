"""Results: fitted values, residuals, and the filter's and the smoother's output."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray
from marstab.dynamics import linalg
from marstab.estimation.innovations import innovations
from marstab.front.estimates import Estimates
from marstab.front.inherited import refusal
from marstab.inference.bootstrap.quantities import with_level


def _raw(name: str, smoothed: bool = False) -> Any:
    def get(self: "States") -> Any:
        values = getattr(self.smoother_results if smoothed else self.filter_results, name)
        shown = self._fitted.shown
        if values is None or shown.all():
            return values
        return values[..., np.append(shown, True)[: values.shape[-1]]]

    return property(get, doc=f"statsmodels' array ``{name}``, with time on its last axis.")


class States(Estimates):
    """Values for each row."""

    filtered_state = _raw("filtered_state")
    filtered_state_cov = _raw("filtered_state_cov")
    predicted_state = _raw("predicted_state")
    predicted_state_cov = _raw("predicted_state_cov")
    forecasts = _raw("forecasts")
    forecasts_error = _raw("forecasts_error")
    forecasts_error_cov = _raw("forecasts_error_cov")
    forecasts_error_diffuse_cov = predicted_diffuse_state_cov = None
    smoothed_state = _raw("smoothed_state", True)
    smoothed_state_cov = _raw("smoothed_state_cov", True)
    smoothed_state_autocov = _raw("smoothed_state_autocov", True)
    smoothing_error = _raw("smoothing_error", True)
    scaled_smoothed_estimator = _raw("scaled_smoothed_estimator", True)
    scaled_smoothed_estimator_cov = _raw("scaled_smoothed_estimator_cov", True)
    smoothed_state_disturbance = _raw("smoothed_state_disturbance", True)
    smoothed_state_disturbance_cov = _raw("smoothed_state_disturbance_cov", True)
    smoothed_measurement_disturbance = _raw("smoothed_measurement_disturbance", True)
    smoothed_measurement_disturbance_cov = _raw("smoothed_measurement_disturbance_cov", True)
    get_smoothed_decomposition = refusal(
        "Each segment's start is carried in the intercepts, so the smoother's split into "
        "data, intercepts and prior would mislead. Use news() for the effect of data."
    )

    @property
    def filter_results(self) -> Any:
        """statsmodels' unlabelled filter results."""
        return self._fitted.filtered

    @property
    def smoother_results(self) -> Any:
        """statsmodels' unlabelled smoother results."""
        return self._fitted.smoothed

    @property
    def standardized_forecasts_error(self) -> FloatArray:
        """Forecast errors made independent, (series, rows); NaN where there is none."""
        fitted = self._fitted
        error, cov = innovations(fitted.form, fitted.system, fitted.filtered)
        white = np.linalg.solve(np.linalg.cholesky(cov), error[..., None])[..., 0]
        return np.where(fitted.form.observed, white, np.nan)[fitted.shown].T

    @property
    def llf_obs(self) -> pd.Series:
        """Each row's part of the log-likelihood."""
        terms = self.filter_results.llf_obs[:, None]
        return self._fitted.by_row(terms, pd.Index(["llf"]))["llf"]

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """One-step predictions; NaN in a first row that the model takes as given."""
        return self._fitted.by_row(self._fitted.one_step[0], self._fitted.species)

    @property
    def resid(self) -> pd.DataFrame:
        """Log abundances, averaged over any replicates, less `fittedvalues`."""
        return self._fitted.by_row(self._fitted.residuals, self._fitted.species)

    @property
    def sse(self) -> float:
        """Sum of the squared residuals."""
        return float(np.nansum(self._fitted.residuals**2))

    @property
    def mse(self) -> float:
        """Mean of the squared residuals."""
        return float(np.nanmean(self._fitted.residuals**2))

    @property
    def mae(self) -> float:
        """Mean size of the residuals."""
        return float(np.nanmean(np.abs(self._fitted.residuals)))

    @property
    def rsquared(self) -> pd.DataFrame:
        """Share of the variance of each species that the one-step predictions explain.

        ``total`` is of log abundance. ``conditional`` is of its change over one
        step, and so gives no credit for mere persistence.
        """
        fitted, panel = self._fitted, self._fitted.panel
        change = panel.mean - np.roll(panel.mean, 1, axis=0)
        shares = []
        for target in (panel.mean, np.where(panel.linked[:, None], change, np.nan)):
            error = np.where(np.isnan(target), np.nan, fitted.residuals)
            target = np.where(np.isnan(error), np.nan, target)
            spread = (target - panel.group_means(target)[panel.group]) ** 2
            sums = [
                np.array([np.nansum(part[span], axis=0) for span in fitted.form.spans])
                for part in (error**2, spread)
            ]
            shares.append(1 - sums[0] / np.where(sums[1] > 0, sums[1], np.nan))
        columns = ["total", "conditional"]
        tables = np.stack(shares, axis=-1)
        return fitted.joined([pd.DataFrame(t, fitted.species, columns) for t in tables])

    @property
    def states(self) -> SimpleNamespace:
        """Log abundances without observation error, and latent covariates.

        ``predicted``, ``filtered`` and ``smoothed`` have a row for each step;
        ``predicted_cov`` and the like add the index level ``species``.
        """
        if "states" in self._cache:
            return self._cache["states"]
        fitted, slots, found = self._fitted, self._fitted.form.latent.slots, {}
        names, rows = fitted.variables, len(fitted.shown)
        void = np.where(fitted.panel.idle, np.nan, 0)[:, None]
        for kind in ("predicted", "filtered", "smoothed"):
            mean = getattr(fitted.smoothed, f"{kind}_state").T[:rows, slots] + void
            cov = getattr(fitted.smoothed, f"{kind}_state_cov").T[:rows][fitted.form.latent.grid]
            cov = cov - linalg.diagonal(cov).clip(None, 0)[..., None] * np.eye(len(slots))
            found[kind] = frame = fitted.by_row(mean, names)
            flat = (cov + void[..., None])[fitted.shown].reshape(-1, len(slots))
            found[f"{kind}_cov"] = pd.DataFrame(flat, with_level(frame.index, names), names)
        return self._cache.setdefault("states", SimpleNamespace(**found))

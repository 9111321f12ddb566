"""Statistics of standardised residuals, which are NaN where missing."""

import numpy as np
import pandas as pd
from scipy import stats

from marstab._base import BoolArray, FloatArray
from marstab.checks.regression import Regression
from marstab.dynamics.responses import propagate
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg


def unbroken(z: FloatArray, has_step: BoolArray, lag: int) -> BoolArray:
    """Where a species has a residual in a row and in each of the `lag` rows before."""
    whole = np.isfinite(z)
    for _ in range(lag):
        whole = np.isfinite(z) & has_step[:, None] & np.roll(whole, 1, axis=0)
    return whole


def _centred(z: FloatArray) -> FloatArray:
    seen = np.isfinite(z)
    return np.where(seen, z - np.nansum(z, axis=0) / seen.sum(axis=0).clip(1), 0)


@np.errstate(divide="ignore", invalid="ignore")
def correlation(z: FloatArray, has_step: BoolArray, lag: int) -> tuple[FloatArray, FloatArray]:
    """Correlation of each species (row) with each `lag` steps before, and the pairs."""
    whole, centred = unbroken(z, has_step, lag), _centred(z)
    count = np.isfinite(z).sum(axis=0)
    pairs = whole.T @ (whole * 1.0)
    products = (centred * whole).T @ (np.roll(centred, lag, axis=0) * whole)
    spread = np.sqrt((centred**2).sum(axis=0) / count)
    # The taper makes this the usual estimate when nothing is missing.
    taper = (1 - lag / count).clip(0)
    return products / pairs / np.outer(spread / np.sqrt(taper), spread / np.sqrt(taper)), pairs


@np.errstate(divide="ignore", invalid="ignore")
def portmanteau(
    z: FloatArray, has_step: BoolArray, lags: int, ljung: bool
) -> tuple[FloatArray, FloatArray]:
    """The Ljung-Box or Box-Pierce statistic up to each lag, and the lags with pairs."""
    count, terms = np.isfinite(z).sum(axis=0), []
    for lag in range(1, lags + 1):
        value, pairs = map(np.diagonal, correlation(z, has_step, lag))
        term = value**2 * pairs * count / (count - lag)
        terms.append(term * (count + 2) / (count - lag) if ljung else term)
    return np.nancumsum(terms, axis=0), np.isfinite(terms).cumsum(axis=0)


def partial_correlation(z: FloatArray, has_step: BoolArray, lag: int) -> FloatArray:
    """Each species' last coefficient in a regression on its `lag` residuals before."""
    found = []
    for own, whole in zip(z.T, unbroken(z, has_step, lag).T, strict=True):
        past = np.column_stack([np.roll(own, k) for k in range(lag, 0, -1)])[whole]
        base = np.column_stack([np.ones(len(past)), past[:, 1:]])
        found.append(Regression.of_one(own[whole], base, past).f_test(past[:, :1])[0])
    return np.array(found)


def variance_break(z: FloatArray, alternative: str, use_f: bool) -> tuple[float, float]:
    """Sum of squares in the last third of one series over that in the first."""
    z = z[np.isfinite(z)]
    third = round(len(z) / 3)
    if third < 2:
        return np.nan, np.nan
    ratio = (z[-third:] ** 2).sum() / (z[:third] ** 2).sum()
    ratio = 1 / ratio if alternative.startswith("d") else ratio
    above = stats.f.sf(ratio, third, third) if use_f else stats.chi2.sf(third * ratio, third)
    return ratio, 2 * min(above, 1 - above) if alternative[0] in "2t" else above


def along_slowest_mode(fitted: Fitted, z: FloatArray) -> pd.Series:
    """The path that the standardised residuals `z` give, on the axis of that mode."""
    panel, system, firsts = fitted.panel, fitted.systems, fitted.panel.firsts
    residuals = panel.over_surveys(z * fitted.smoother.residual_spread)
    spread = np.sqrt(panel.stratum_means(residuals**2))[panel.stratum]
    shocks = np.nan_to_num(residuals / spread) @ np.eye(system.n_species, system.B.shape[-1])
    inverse = linalg.eigenbasis(system.B)[2][:, 0]
    largest = np.take_along_axis(inverse, np.abs(inverse).argmax(axis=1)[:, None], 1)
    axis = (inverse * largest.conj()).real[panel.stratum]  # the largest entry is positive
    along = np.where(np.isnan(residuals).all(axis=1), np.nan, (shocks * axis).sum(axis=1))
    held = pd.DataFrame(panel.u[:, panel.is_exog]).groupby(panel.run).mean().fillna(0)
    group = panel.stratum[firsts]
    drift = system.A[group] + linalg.apply(system.C[group], held.to_numpy())
    mean = linalg.equilibrium(system.B[group], drift[..., None])[..., 0]
    start = fitted.smoother.variables("filtered").mean[firsts][:, system.species_of_state]
    unseen = np.isnan(panel.mean[firsts][:, system.species_of_state])
    shocks[firsts] = np.where(unseen, mean, start) - mean
    states = propagate(system.B, panel.stratum, panel.has_step, shocks[:, None])[:, 0]
    path = (states * axis).sum(axis=1)
    path /= np.sqrt(panel.stratum_means(along[:, None] ** 2))[panel.stratum, 0]
    path[panel.idle] = np.nan
    return fitted.by_row(path[:, None], pd.Index(["projection"]))["projection"]

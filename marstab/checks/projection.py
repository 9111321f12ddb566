"""The dynamics along each group's slowest mode (Ives et al. 2003, eq. 39)."""

import numpy as np
import pandas as pd

from marstab._base import FloatArray
from marstab.dynamics.responses import propagate
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg


def along_slowest_mode(fitted: Fitted, z: FloatArray) -> pd.Series:
    """The path that the standardised residuals `z` give, on the axis of that mode."""
    panel, system, firsts = fitted.panel, fitted.systems, fitted.panel.firsts
    residuals = panel.over_surveys(z * fitted.smoother.residual_spread)
    spread = np.sqrt(panel.group_means(residuals**2))[panel.group]
    shocks = np.nan_to_num(residuals / spread) @ np.eye(system.n_species, system.B.shape[-1])
    inverse = linalg.eigenbasis(system.B)[2][:, 0]
    largest = np.take_along_axis(inverse, np.abs(inverse).argmax(axis=1)[:, None], 1)
    axis = (inverse * largest.conj()).real[panel.group]  # the largest entry is positive
    along = np.where(np.isnan(residuals).all(axis=1), np.nan, (shocks * axis).sum(axis=1))
    held = pd.DataFrame(panel.u[:, panel.is_exog]).groupby(panel.run).mean().fillna(0)
    group = panel.group[firsts]
    drift = system.A[group] + linalg.apply(system.C[group], held.to_numpy())
    mean = linalg.equilibrium(system.B[group], drift[..., None])[..., 0]
    start = fitted.smoother.variables("filtered").mean[firsts][:, system.species_of_state]
    unseen = np.isnan(panel.mean[firsts][:, system.species_of_state])
    shocks[firsts] = np.where(unseen, mean, start) - mean
    states = propagate(system.B, panel.group, panel.has_step, shocks[:, None])[:, 0]
    path = (states * axis).sum(axis=1)
    path /= np.sqrt(panel.group_means(along[:, None] ** 2))[panel.group, 0]
    path[panel.idle] = np.nan
    return fitted.by_row(path[:, None], pd.Index(["projection"]))["projection"]

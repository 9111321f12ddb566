"""Stacks of simulated series with a panel's own pieces, covariates and gaps."""

from dataclasses import replace

import numpy as np

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.dynamics import linalg
from marstab.estimation.statespace import StateSpace, System

# Arrays here are (rows, series in the stack, variables).


def propagate(panel: Panel, T: FloatArray, forcing: FloatArray) -> FloatArray:
    """Turn `forcing` into z[t] = T z[t-1] + forcing[t], restarting at each piece."""
    rows, going, turned = panel.firsts, np.append(panel.linked, False), T.mT.copy()
    if len(rows) == 1:
        for t in range(1, len(forcing)):
            forcing[t] += forcing[t - 1] @ turned[0]
        return forcing
    while (rows := rows[going[rows + 1]] + 1).size:  # all pieces step together
        forcing[rows] += forcing[rows - 1] @ turned[panel.group[rows]]
    return forcing


def colour(form: StateSpace, white: FloatArray, cov: FloatArray) -> FloatArray:
    """Give `white` each group's covariance, in place."""
    for span, root in zip(form.spans, linalg.matrix_root(cov), strict=True):
        white[span] = white[span] @ root
    return white


def stationary_start(form: StateSpace, system: System) -> System:
    """`system`, with each piece drawn from the stationary distribution."""
    other = StateSpace(form.panel, replace(form.structure, start="stationary"))
    started = other.system(form.structure.nearest(system.matrices))
    if not other.allows(started):
        raise ValueError(
            'The fit is not stationary, so start="stationary" has no meaning. Use start="observed".'
        )
    return started


def states(
    form: StateSpace, system: System, noise: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """States driven by `noise`, with each piece's first drawn from its prior."""
    firsts = form.panel.firsts
    noise[firsts] = 0
    if system.prior_cov.any():
        white = rng.standard_normal(noise[firsts].shape)
        noise[firsts] = white @ linalg.matrix_root(system.prior_cov)
    noise += system.intercept[:, None]
    return propagate(form.panel, system.T, noise)


def observations(
    form: StateSpace, system: System, count: int, rng: np.random.Generator, given: bool
) -> FloatArray:
    """Series with normal noise and the data's gaps.

    If `given`, each piece's first row is the data's own, as the conditional
    likelihood takes it to be.
    """
    rows = len(form.obs)
    noise = colour(form, rng.standard_normal((rows, count, form.k_states)), system.W)
    series = form.signal(system, states(form, system, noise, rng))
    if form.structure.has_obs_error:
        series += colour(form, rng.standard_normal(series.shape), system.H)
    if given:
        series[form.panel.firsts] = form.series[form.panel.firsts, None]
    return np.where(np.isfinite(form.series)[:, None], series, np.nan)


def as_panel(panel: Panel, series: FloatArray) -> Panel:
    """`panel` with one simulated set of series in place of its own."""
    u, width = panel.u.copy(), panel.y[0].size
    u[:, panel.latent] = series[:, width:]
    return replace(panel, y=series[:, :width].reshape(panel.y.shape), u=u)

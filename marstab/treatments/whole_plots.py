"""Covariates that are given to whole plots, whose replicates are the plots and not the rows.

Each plot's mean growth, less what the species and the other covariates explain, is one number.
Those are regressed on what the plots were given. If treatments were assigned at random, that test
holds however the plots differ, and whatever the error in B is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.fit.fitted import Fitted, kept_with_fit
from marstab.numerics import linalg
from marstab.numerics.grouping import average


class WholePlots(NamedTuple):
    """One covariate's effects from the regression over plots, each as (strata, species)."""

    estimate: FloatArray
    error: FloatArray  # with B taken as known
    df: FloatArray
    past: FloatArray  # how much it raises the plots' past states: (strata, species, species)
    own_parts: FloatArray  # each plot's share of the estimate's error: (strata, plots, species)


def unexplained_growth(fitted: Fitted) -> FloatArray:
    """Each species' process noise in the step into each row, with any random intercepts left in.

    It is a rate in continuous time, and NaN where there is no such step.
    """
    spec, panel, system = fitted.spec, fitted.panel, fitted.smoother.system
    state, kind, p = (
        fitted.smoother.states("smoothed").mean,
        spec.dynamics.kinds.of_row,
        len(panel.species),
    )
    before = np.roll(state, 1, axis=0)
    before[:, spec.dynamics.layout.n_moving :] = 0
    noise = state[:, :p] - system.c[:, :p] - linalg.apply(system.T[kind, :p], before)
    if panel.interval is not None and system.J is not None:
        noise = linalg.apply(np.linalg.pinv(system.J)[kind], noise)
    has_step = (panel.has_step & panel.leads_to_data)[:, None] & panel.is_present & ~panel.arrives
    return np.where(has_step, noise, np.nan)


def _units(fitted: Fitted) -> Iterator[IntArray]:
    """Each row's number at each level of nesting, the outermost first: blocks, plots, segments."""
    clusters = fitted.panel.clusters
    yield from () if clusters is None else clusters.number.T
    yield fitted.labels.grid.segment


def _constant_in(unit: IntArray, values: FloatArray) -> BoolArray:
    spread = np.abs(values - average(values, unit, unit.max() + 1)[unit]).max(axis=0, initial=0)
    return spread <= 1e-9 * np.abs(values).max(axis=0, initial=0)


def _regressed(fitted: Fitted, unit: IntArray, columns: IntArray) -> dict[int, WholePlots]:
    """The regression over the labels `unit`, on the intercept and the covariates `columns`."""
    panel, structure, noise = fitted.panel, fitted.structure, unexplained_growth(fitted)
    p, count, cells = (
        len(panel.species),
        unit.max() + 1,
        np.append(0, panel.columns.covariates[columns]),
    )
    values = np.column_stack([np.ones(len(unit)), panel.filled_u[:, columns]])
    past = np.roll(fitted.smoother.states("smoothed").mean[:, :p], 1, axis=0)
    estimate = fitted.matrices.coef[..., cells].copy()
    error, df = np.full((2, *estimate.shape), np.nan)
    raised, own_parts = np.zeros((*estimate.shape, p)), np.zeros((*estimate.shape, count))
    for i in range(p):
        rows = np.flatnonzero(np.isfinite(noise[:, i]))
        index, weight = (part.coef[:, i][:, cells] for part in (structure.index, structure.weight))
        params = np.unique(index[index >= 0])
        # It takes each cell, in each stratum, to the parameters.
        to_params = (index[..., None] == params) * weight[..., None]
        design = np.einsum("rc,rcq->rq", values[rows], to_params[panel.stratum[rows]])
        plots, label = np.unique(unit[rows], return_inverse=True)
        X, y, before = (average(x, label, len(plots)) for x in (design, noise[rows, i], past[rows]))
        lengths = np.linalg.norm(X, axis=0).clip(1e-300)
        left = len(plots) - np.linalg.matrix_rank(X / lengths)
        solver = np.linalg.pinv(X / lengths) / lengths[:, None]
        weights, residuals = to_params @ solver, y - X @ (solver @ y)
        estimate[:, i] += weights @ y
        raised[:, i], df[:, i] = weights @ before, left
        if left > 0:
            size = np.linalg.norm(weights, axis=-1, keepdims=True) / np.sqrt(left)
            own_parts[:, i][..., plots] = size * residuals
            error[:, i] = size[..., 0] * np.linalg.norm(residuals)
    return {
        int(j): WholePlots(
            estimate[..., k], error[..., k], df[..., k], raised[:, :, k], own_parts[:, :, k].mT
        )
        for k, j in enumerate(columns, 1)
    }


@kept_with_fit
def whole_plots(fitted: Fitted) -> dict[int, WholePlots]:
    """The covariates that never change within a plot, block or segment, by their position."""
    panel, found = fitted.panel, dict[int, WholePlots]()
    rows = panel.has_step & panel.leads_to_data
    for unit in _units(fitted) if fitted.labels.grid.segment[-1] else ():
        is_constant = panel.is_exog & _constant_in(unit[rows], panel.filled_u[rows])
        if set(columns := np.flatnonzero(is_constant)) - set(found):
            found = _regressed(fitted, unit, columns) | found
    return found

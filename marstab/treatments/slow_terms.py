"""How much a slow community inflates the test of a slow covariate, such as a step in time.

A series that wanders will differ before and after any date, and follow any covariate that wanders
too. Replicate plots are no help if all had the same step. So the test's statistic is simulated from
the slowest system that the data allow without that covariate, as that of a shift is.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from marstab._base import FloatArray
from marstab.checks.regression import basis_of
from marstab.checks.slow_null import SlowNull
from marstab.checks.subject import at_zero
from marstab.fit.fitted import Fitted
from marstab.numerics.grouping import average

_SLOW = 0.7  # the correlation of a covariate with its last value, from which the test is simulated
# A simulated critical value at the customary level rests on the 20 largest of these draws.
_DRAWS, _LEVEL = 400, 0.05


def _is_slow_and_shared(fitted: Fitted, column: int) -> bool:
    """Whether the covariate changes slowly, and alike in all the segments that share a time."""
    panel, grid = fitted.panel, fitted.labels.grid
    rows, values = panel.has_step & panel.leads_to_data, panel.filled_u[:, column]
    centred, pairs = values - values[rows].mean(), rows & np.roll(rows, 1)
    tick = grid.shared_steps(slice(None))[rows]
    shared = average(centred[rows], tick, tick.max() + 1)[tick]
    is_shared = (shared**2).sum() > 0.99 * (centred[rows] ** 2).sum()
    memory = (centred * np.roll(centred, 1))[pairs].sum() / (centred[pairs] ** 2).sum().clip(1e-300)
    return bool(is_shared and memory > _SLOW)


def _statistics(fitted: Fitted, column: int, series: FloatArray) -> FloatArray:
    """For each data set and species, the covariate's t beside its own past and the others."""
    panel, found = fitted.panel, np.zeros((len(series), series.shape[-1]))
    others = np.setdiff1d(np.flatnonzero(panel.is_exog), column)
    known = np.column_stack([np.eye(panel.n_strata)[panel.stratum], panel.filled_u[:, others]])
    for i, values in enumerate(np.moveaxis(series, -1, 0)):
        before = np.roll(values, 1, axis=1)
        rows = panel.has_step & np.isfinite(values[0] + before[0])
        basis = basis_of(known[rows])
        y, x, u = (
            z - z @ basis @ basis.T
            for z in (values[:, rows], before[:, rows], panel.filled_u[None, rows, column])
        )
        x = x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-300)
        y, u = (z - (z * x).sum(axis=1, keepdims=True) * x for z in (y, u))
        r = (y * u).sum(axis=1) / np.sqrt((y**2).sum(axis=1) * (u**2).sum(axis=1)).clip(1e-300)
        df = max(rows.sum() - basis.shape[1] - 2, 1)
        found[:, i] = np.abs(r) * np.sqrt(df / (1 - r**2).clip(1e-12)) / stats.t.isf(_LEVEL / 2, df)
    return found


def inflation(fitted: Fitted, column: int) -> FloatArray:
    """The factor for the variance of each species' effect. It is 1 unless the covariate is slow."""
    definition, structure, ones = fitted.definition, fitted.structure, np.ones(len(fitted.species))
    # The test is inflated by the error of the self-effects, so it needs some to be free.
    if not (fitted.spec.effects.on_self.any() and _is_slow_and_shared(fitted, column)):
        return ones
    without = at_zero(fitted, structure.uses(structure.index.C[..., column]))
    null = SlowNull(replace(definition, spec=definition.spec.with_fixed(without)))
    drawn = null.statistics(
        lambda x: _statistics(fitted, column, x), _DRAWS, np.random.default_rng(0)
    )
    return np.maximum(np.quantile(drawn, 1 - _LEVEL, axis=0), ones) ** 2

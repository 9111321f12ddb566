"""How each group's effects differ from the reference's."""

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.fit import standard_errors
from marstab.fit.fitted import Fitted
from marstab.inference.hypothesis import links


def can_differ(fitted: Fitted) -> BoolArray:
    """The cells of B and C that a group and the reference each estimate for themselves."""
    index, base = fitted.structure.index.coef, fitted.structure.reference
    cells = (index != index[base]) & (index >= 0) & (index[base] >= 0)
    cells[..., 0] = False
    return cells


def _correlations(fitted: Fitted, one: IntArray, other: IntArray) -> FloatArray:
    """The correlations of pairs of parameters. Under a ridge, they are taken as 0."""
    if not (fitted.estimator.tests_use_covariance and one.size):
        return np.zeros(len(one))
    if not fitted.has_origins_at_means:
        return standard_errors.correlations(fitted.cov_at_means(), one, other)
    return fitted.errors.correlations(fitted.cov_type, one, other)


def differences(fitted: Fitted, alpha: float, adjust: str | None) -> pd.DataFrame:
    """A row for each effect that a group and the reference each estimate."""
    if len(fitted.groups) < 2:
        raise ValueError("group_differences needs a model with two or more groups.")
    structure, cells = fitted.structure, can_differ(fitted)
    every, (g, i, j) = links.cells_to_test(fitted, "group_differences"), np.nonzero(cells)
    own, base = (g, i, j), (structure.reference, i, j)
    index, sign = structure.index.coef, np.sign(structure.weight.coef)
    correlation = _correlations(fitted, index[own], index[base]) * sign[own] * sign[base]
    one, other = every.error[own], every.error[base]
    found = links.Tested(
        every.estimate[own] - every.estimate[base],
        np.sqrt(one**2 + other**2 - 2 * correlation * one * other),
        np.minimum(every.df[own], every.df[base]),
    )
    columns = {
        "reference": every.estimate[base],
        "own": every.estimate[own],
        "difference": found.estimate,
        "std_error": found.error,
    }
    tests = links.tested(found, np.array([index[own], index[base]]), alpha, adjust)
    return pd.DataFrame(columns | tests, links.labels(fitted, cells))

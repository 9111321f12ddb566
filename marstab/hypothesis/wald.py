"""Wald tests: linear hypotheses matched by name, and the nulls at which they do not apply."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from marstab._base import FloatArray, listing, unknown, warn
from marstab.dynamics.inputs import is_labelled, positions
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg


def combinations(matrix: Any, names: pd.Index) -> FloatArray:
    """Weights on the parameters. One that a labelled table leaves out has none."""
    if not is_labelled(matrix):
        return np.asarray(matrix)
    for label in matrix.axes[-1].difference(names):
        raise ValueError(unknown("parameter", label, names))
    return matrix.T.reindex(names, fill_value=0).T.to_numpy(float)


def covariance(matrix: Any, names: pd.Index) -> Any:
    """A user's covariance of the parameters, in their order."""
    if not is_labelled(matrix):
        return matrix
    rows, columns = (positions("cov_p", labels, names) for labels in matrix.axes)
    return matrix.iloc[rows, columns]


def combined_cov(cov: Any, left: FloatArray, right: FloatArray) -> FloatArray:
    """left cov right', which is NaN where it touches a parameter with no error."""
    undefined = np.isnan(np.diagonal(cov))
    touched = np.logical_or.outer((left != 0) @ undefined, (right != 0) @ undefined)
    return np.where(touched, np.nan, left @ np.nan_to_num(cov) @ right.T)


def hypothesis(given: Any, errors: pd.Series) -> tuple[FloatArray, FloatArray]:
    """R and q of R params = q, from any form that statsmodels takes."""
    names = errors.index
    if isinstance(given, tuple) and len(given) == 2 and is_labelled(given[0]):
        weights, values = given
        if is_labelled(values) and weights.ndim == 2:
            values = values.loc[weights.index]
        given = combinations(weights, names), np.asarray(values)
    elif is_labelled(given):
        given = combinations(given, names)
    try:
        rule = patsy.DesignInfo(list(names)).linear_constraint(given)
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read the hypothesis {given!r}: {error.message}. The "
            f"parameters are {listing(names)}."
        ) from None
    undefined = names[rule.coefs.any(axis=0) & errors.isna().to_numpy()]
    if len(undefined):
        raise ValueError(
            f"{listing(undefined)} has no standard error: it is fixed, on a bound or not "
            "identified. Use compare_lr_test with n, or bootstrap."
        )
    return rule.coefs, rule.constants


SIMULATE = (
    "Fit the restricted model, and simulate the test with compare_lr_test(restricted, n=999)."
)


def check_unit_root(fitted: Fitted, null: FloatArray, remedy: str) -> None:
    """Warn if `null` has a unit root, or a species with no density dependence."""
    system = fitted.spec.systems(null)
    self_effects = fitted.spec.centred(null)[fitted.spec.effects.on_self]
    undamped = np.abs(self_effects - (fitted.panel.interval is None)) <= 1e-8
    if undamped.any() or not linalg.inside_unit_circle(system.radius + 1e-8).all():
        warn(
            "Under this hypothesis B has a unit root, or a self-effect of 1. The usual "
            f"distribution does not apply there, and the p-value is far too small. {remedy}"
        )


def check_wald(fitted: Fitted, cov: FloatArray, weights: FloatArray, values: FloatArray) -> None:
    """Warn if the nearest parameters with weights @ params = values are irregular."""
    params, spread = fitted.all_params.to_numpy(), weights @ cov @ weights.T
    gap = weights @ params - values.ravel()
    null = (params - cov @ weights.T @ np.linalg.pinv(spread) @ gap)[fitted.free]
    tested = weights[:, fitted.free].any(axis=0)
    variances = tested & fitted.structure.is_variance
    if (null[variances] <= 1e-8 * fitted.params[variances]).any():
        warn(f"A variance of zero lies on a bound, where this test does not apply. {SIMULATE}")
    elif (tested & fitted.spec.effects.all).any():
        check_unit_root(fitted, null, SIMULATE)

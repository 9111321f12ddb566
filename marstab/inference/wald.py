"""Linear hypotheses and combinations of parameters, matched by name where labelled."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from marstab._base import FloatArray, listing, unknown
from marstab.dynamics.inputs import is_labelled, positions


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
    void = np.isnan(np.diagonal(cov))
    touched = np.logical_or.outer((left != 0) @ void, (right != 0) @ void)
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
    void = names[rule.coefs.any(axis=0) & errors.isna().to_numpy()]
    if len(void):
        raise ValueError(
            f"{listing(void)} has no standard error: it is fixed, on a bound or not "
            "identified. Use compare_lr_test with n, or bootstrap."
        )
    return rule.coefs, rule.constants

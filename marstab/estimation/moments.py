"""Cross-products of [1, x[t-1], u[t], x[t]], from which least squares works."""

import numpy as np

from marstab._base import BoolArray, FloatArray
from marstab.data.panel import Panel


def regression_table(x: FloatArray, u: FloatArray, rows: BoolArray) -> FloatArray:
    """The regressors and the responses of the transitions that lead to `rows`.

    `x` is (rows, ..., species), with any stack in the middle; `u` is likewise,
    or the same for the whole stack.
    """
    at, p, k = np.flatnonzero(rows), x.shape[-1], u.shape[-1]
    table = np.empty((len(at), *x.shape[1:-1], 1 + 2 * p + k))
    table[..., 0] = 1
    table[..., 1 : 1 + p] = x[at - 1]
    table[..., 1 + p : 1 + p + k] = u[at].reshape(len(at), *[1] * (x.ndim - u.ndim), *u.shape[1:])
    table[..., 1 + p + k :] = x[at]
    return table


def cross_products(table: FloatArray, panel: Panel, rows: BoolArray) -> FloatArray:
    """Sums over each group's transitions, as (..., groups, columns, columns)."""
    ends = np.searchsorted(panel.group[rows], np.arange(1, panel.n_groups))
    parts = [np.moveaxis(part, 0, -2) for part in np.split(table, ends)]
    return np.stack([part.mT @ part for part in parts], axis=-3)


def observed_moments(panel: Panel, x: FloatArray | None = None) -> FloatArray:
    """Cross-products of the complete transitions of the data, or of `x` instead."""
    table = regression_table(panel.mean if x is None else x, panel.u, panel.pairs)
    return cross_products(table, panel, panel.pairs)


def rough_moments(panel: Panel) -> FloatArray:
    """Cross-products of every transition, with group means for missing values.

    Good for starting values and scales, not for estimates.
    """
    x, u = (
        np.where(np.isnan(values), panel.group_means(values)[panel.group], values)
        for values in (panel.mean, panel.u)
    )
    rows = panel.linked & panel.seen
    return cross_products(regression_table(x, u, rows), panel, rows)


def residual_products(moments: FloatArray, coef: FloatArray) -> FloatArray:
    """Cross-products of the residuals that `coef` leaves."""
    c = coef.shape[-1]
    left = moments[..., c:, :] - coef @ moments[..., :c, :]
    products = left[..., c:] - left[..., :c] @ coef.mT
    return (products + products.mT) / 2

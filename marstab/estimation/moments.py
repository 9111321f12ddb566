"""Cross-products of [1, x[t-1], u[t], x[t]], and the information that they hold."""

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.layout import Role
from marstab.data.panel import Panel, over_replicates
from marstab.numerics import linalg
from marstab.specification.structure import Structure


def by_stratum(panel: Panel, table: FloatArray) -> FloatArray:
    """Each stratum's cross-products of `table`, which is (..., columns, rows) and begins with 1s.

    It lacks the columns of any time effects, which are the same in every data set. Their
    products come from the table's sums by time, and take their place before the responses.
    """
    products = np.stack(
        [table[..., rows] @ table[..., rows].mT for rows in panel.stratum_rows], axis=-3
    )
    if panel.times is None:
        return products
    at = panel.columns.of(Role.TIME)
    others = np.delete(np.arange(table.shape[-2] + len(at)), at)
    whole = np.empty((*products.shape[:-2], *[len(at) + len(others)] * 2))
    whole[..., others[:, None], others] = products
    # The first column has each row's weight.
    times = panel.times.values * table.reshape(-1, table.shape[-1])[0, :, None]
    for g, rows in enumerate(panel.stratum_rows):
        sums = table[..., rows] @ times[rows]
        whole[..., g, others[:, None], at], whole[..., g, at[:, None], others] = sums, sums.mT
        whole[..., g, at[:, None], at] = times[rows].T @ times[rows]
    return whole


def cross_products(panel: Panel, x: FloatArray, u: FloatArray, rows: BoolArray) -> FloatArray:
    """Sums over the transitions that lead to `rows`, as (..., strata, columns, columns).

    `x` is (rows, ..., species), with any stack in the middle.
    """
    p, k = x.shape[-1], u.shape[-1] - len(panel.covariates_of(Role.TIME))
    # With time on the last axis, every copy and product runs through memory in order.
    table = np.empty((*x.shape[1:-1], 1 + 2 * p + k, len(x)))
    table[..., 0, :] = 1
    table[..., 1 + p : 1 + p + k, :] = u[:, :k].T
    table[..., 1 + p + k :, :] = np.moveaxis(x, 0, -1)
    table[..., 1 : 1 + p, 1:] = np.moveaxis(x[:-1], 0, -1)
    if panel.regressors.column.size:
        made = panel.regressors.values(table[..., 1 + p + k :, :], u)
        table[..., panel.columns.of(Role.LAG, Role.PRODUCT), :] = np.moveaxis(made, 0, -2)
    table[..., ~rows] = 0
    return by_stratum(panel, table)


def observed_moments(panel: Panel, less: FloatArray | float = 0.0) -> FloatArray:
    """Cross-products of the data's complete transitions, with `less` taken off each row."""
    return cross_products(panel, panel.mean - less, panel.u, panel.pairs)


def simulated_moments(panel: Panel, series: FloatArray) -> FloatArray:
    """Cross-products of each data set in `series`, which is (rows, data sets, series)."""
    by_replicate = series.reshape(*series.shape[:2], *panel.y.shape[1:])
    return cross_products(panel, over_replicates(by_replicate, axis=2), panel.u, panel.pairs)


def rough_moments(panel: Panel, less: FloatArray | float = 0.0) -> FloatArray:
    """Cross-products of every transition, with stratum means for missing values.

    Good for starting values and scales, not for estimates.
    """
    x, u = panel.filled(panel.mean - less), panel.filled(panel.u)
    return cross_products(panel, x, u, panel.has_step & panel.seen)


def residual_products(moments: FloatArray, coef: FloatArray) -> FloatArray:
    """Cross-products of the residuals that `coef` leaves."""
    c = coef.shape[-1]
    left = moments[..., c:, :] - coef @ moments[..., :c, :]
    products = left[..., c:] - left[..., :c] @ coef.mT
    return (products + products.mT) / 2


def _add(total: FloatArray, params: IntArray, block: FloatArray) -> None:
    if len(np.unique(params)) == len(params):
        total[params[:, None], params] += block
    else:
        np.add.at(total, (params[:, None], params), block)


def complete_information(
    structure: Structure, moments: FloatArray, precision: FloatArray
) -> FloatArray:
    """Information about [A, B, C] and Q, given the noise's `precision` P.

    Between two coefficients it is P[i, k] times the product of their regressors, and
    between two covariances n (P[i, k] P[j, l] + P[i, l] P[j, k]).
    """
    total = np.zeros((structure.size, structure.size))
    for g, (products, weight) in enumerate(zip(moments, precision, strict=True)):
        index = structure.index.coef[g]
        i, j = np.nonzero(index >= 0)
        factor = structure.weight.coef[g, i, j]
        block = weight[i[:, None], i] * products[j[:, None], j]
        _add(total, index[i, j], block * linalg.outer(factor, factor))
        cells = structure.index.Q[g]
        i, j = np.nonzero(np.triu(cells >= 0))
        factor = structure.weight.Q[g, i, j] / (1 + (i == j))
        block = weight[i[:, None], i] * weight[j[:, None], j]
        block += weight[i[:, None], j] * weight[j[:, None], i]
        count = products[0, 0] - structure.absorbed[g]
        _add(total, cells[i, j], count * block * linalg.outer(factor, factor))
    return total


def unweighted_variances(structure: Structure, moments: FloatArray, Q: FloatArray) -> FloatArray:
    """The diagonal of the information's inverse, where all species have the same regressors.

    With 100 species the whole matrix would take 2 GB.
    """
    coef, noise = structure.index.coef[0], structure.index.Q[0]
    free, spread = np.flatnonzero(coef[0] >= 0), np.diagonal(Q)
    leverage = np.diagonal(np.linalg.inv(moments[free[:, None], free]))
    variances = np.zeros(structure.size)
    variances[coef[:, free]] = np.outer(spread, leverage)
    shares = np.bincount(noise[np.triu(noise >= 0)], minlength=structure.size)
    by_cell = (np.outer(spread, spread) + Q**2) / (moments[0, 0] - structure.absorbed.sum())
    variances[noise[noise >= 0]] = by_cell[noise >= 0] / shares[noise[noise >= 0]]
    return variances

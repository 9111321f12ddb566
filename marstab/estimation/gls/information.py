"""Fisher information in closed form, for data with nothing hidden."""

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.numerics import linalg
from marstab.specification.structure import Structure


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

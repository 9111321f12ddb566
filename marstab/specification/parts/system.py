"""What the parts of a model hand to each other and to the filter."""

from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.specification.structure import Matrices


class Steps(NamedTuple):
    """What the dynamics give."""

    T: FloatArray  # (kinds of row, states, states)
    W: FloatArray  # the same
    c: FloatArray  # (rows, states)


class Sampling(NamedTuple):
    """What the observation gives."""

    H: FloatArray  # (kinds of row, series, series)
    d: FloatArray | None  # (rows, series)


class StateSpace(NamedTuple):
    """All the matrices. In a run's first row, `c` is the mean of its first state."""

    matrices: Matrices
    T: FloatArray
    W: FloatArray
    c: FloatArray
    H: FloatArray
    d: FloatArray | None
    first_cov: FloatArray  # (runs, states, states)
    carry: FloatArray | None = None  # into each run, which keeps lags and random intercepts
    inner: "StateSpace | None" = None  # the state space without those intercepts


class Gradient(NamedTuple):
    """Derivatives of the log-likelihood by a `StateSpace`; None where none is needed."""

    T: FloatArray
    W: FloatArray
    c: FloatArray
    variance: FloatArray | None  # (rows, series): by the diagonal of each row's H
    d: FloatArray | None
    first_cov: FloatArray
    dispersion: FloatArray | None = None  # (rows, series)
    carry: FloatArray | None = None


class InitialMoments(NamedTuple):
    """Rough figures by group and variable, from which a search can start."""

    mean: FloatArray
    variance: FloatArray
    precision: FloatArray  # of one step's innovation
    transitions: FloatArray  # by group alone
    error_share: FloatArray  # by variable alone: of that innovation, the part put down to sampling


def padded(matrix: FloatArray, extra: int) -> FloatArray:
    """Each matrix with more rows and columns of zeros."""
    return np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, extra)] * 2)


def by_group(panel: Panel, by_row: FloatArray) -> FloatArray:
    """The sum over each group's rows."""
    return np.add.reduceat(by_row, [span.start for span in panel.spans])


def effect_by_row(panel: Panel, effects: FloatArray, u: FloatArray) -> FloatArray:
    """Each row of `u` times its group's matrix of `effects`."""
    if panel.n_groups == 1:
        return u @ effects[..., 0, :, :].mT
    parts = [u[span] @ effects[..., g, :, :].mT for g, span in enumerate(panel.spans)]
    return np.concatenate(parts, axis=-2)


def effect_gradient(panel: Panel, by_row: FloatArray, u: FloatArray) -> FloatArray:
    """The way back through `effect_by_row`."""
    return np.stack([by_row[span].T @ u[span] for span in panel.spans])

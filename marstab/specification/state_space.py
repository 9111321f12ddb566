"""What the parts of a model hand to each other and to the filter."""

from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.specification.structure import Matrices


class Steps(NamedTuple):
    """The steps x[t] = c[t] + T x[t-1] + w with w ~ N(0, W), or a gradient by them."""

    T: FloatArray  # (kinds of step, states, states)
    W: FloatArray  # the same
    c: FloatArray  # (rows, states)
    J: FloatArray | None = None  # the species' response to their intercepts, if not the identity

    def leading(self, size: int) -> "Steps":
        """Views of the first `size` slots."""
        return Steps(self.T[..., :size, :size], self.W[..., :size, :size], self.c[..., :size])


class Normal(NamedTuple):
    """Means and covariances, or a gradient by them."""

    mean: FloatArray
    cov: FloatArray


class Sampling(NamedTuple):
    """The error covariance and the offset of the samples."""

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
    carry: FloatArray  # T for the step into a run, by `Specification.carry_kind`
    J: FloatArray | None = None  # as in `Steps`


class Gradient(NamedTuple):
    """Derivatives of the log-likelihood by a `StateSpace`; None where none is needed."""

    T: FloatArray
    W: FloatArray
    c: FloatArray
    variance: FloatArray | None  # (rows, series): by the diagonal of each row's H
    d: FloatArray | None
    first_cov: FloatArray
    family: FloatArray | None = None  # (strata, surveys, parameters)
    carry: FloatArray | None = None


class InitialMoments(NamedTuple):
    """Rough figures by stratum and variable, from which a search can start."""

    mean: FloatArray
    variance: FloatArray
    precision: FloatArray  # of one step's innovation
    transitions: FloatArray  # by stratum alone
    error_share: FloatArray  # by variable alone: of that innovation, the part put down to sampling


class OwnsCells:
    """A part of a model that may have cells of its own, beyond A, B, C and Q."""

    def start_params(self, rough: InitialMoments, cells: Matrices) -> None:
        """Write starting values into the cells that this part owns."""

    def add_information(self, rough: InitialMoments, index: Matrices, total: FloatArray) -> None:
        """Add the rough information about their parameters to `total`."""


def effect_by_row(panel: Panel, effects: FloatArray, u: FloatArray) -> FloatArray:
    """Each row of `u` times its stratum's matrix of `effects`."""
    if panel.n_strata == 1:
        return u @ effects[..., 0, :, :].mT
    found = np.empty((*effects.shape[:-3], len(u), effects.shape[-2]), effects.dtype)
    for g, rows in enumerate(panel.stratum_rows):
        found[..., rows, :] = u[rows] @ effects[..., g, :, :].mT
    return found


def effect_gradient(panel: Panel, by_row: FloatArray, u: FloatArray) -> FloatArray:
    """The adjoint of `effect_by_row`."""
    return np.stack([by_row[rows].T @ u[rows] for rows in panel.stratum_rows])

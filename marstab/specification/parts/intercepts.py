"""Random intercepts: one more state for each species, which never changes within a cluster.

A cluster's intercepts a are added to its group's A at every step. Its first values x0 already show
them, and to ignore that would bias B in short series. So:

    conditional start    a = G (x0 - their mean over clusters) + e       (Wooldridge 2005)
    stationary start     a = e,  and x0 moves by (I - T)^-1 a
    any other            a = e

with e ~ N(0, V). A cluster of several runs has the mean of their first values for x0.
"""

from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray
from marstab.data.panel import Panel, any_since
from marstab.numerics import linalg
from marstab.numerics.grouping import average
from marstab.specification.parts.system import Gradient, InitialMoments, StateSpace, padded
from marstab.specification.structure import Matrices


class ClusterRuns:
    """How the runs of a panel make up its clusters. The arrays are by run."""

    def __init__(self, panel: Panel) -> None:
        assert panel.clusters is not None
        firsts, live = panel.firsts, ~panel.idle[panel.firsts]
        self.group, number = panel.group[firsts], panel.clusters.number[firsts]
        same = (np.diff(number, prepend=-1) == 0) & (np.diff(self.group, prepend=-1) == 0)
        self.cluster = np.cumsum(~same) - 1
        self.continues = same & np.roll(any_since(live, same), 1)  # with the last one's intercepts
        self.heads = live & ~self.continues  # a cluster's first with data
        # Runs that were added after the fit must not change what was predicted before them.
        fitted = panel.clusters.fitted[firsts]
        telling = self.heads | (live & fitted)
        self.share = self.heads / np.bincount(self.cluster, telling).clip(1)[self.cluster]
        values = panel.mean[firsts]
        values = np.where(
            np.isnan(values), panel.moments.mean[self.group, : values.shape[1]], values
        )
        means = average(
            np.where(telling[:, None], values, np.nan), self.cluster, self.cluster[-1] + 1
        )[self.cluster]
        centre = average(
            np.where((self.heads & fitted)[:, None], means, np.nan), self.group, panel.n_groups
        )
        # At each head: x0 less its mean over clusters, and that without the head's own part.
        self.beginnings = np.where(
            self.heads[:, None], np.nan_to_num(means - centre[self.group]), 0
        )
        self.rest = self.beginnings - self.share[:, None] * values


class _Joint(NamedTuple):
    """Each run's first state with its intercepts is M [x0; e] plus a constant."""

    M: FloatArray
    cov: FloatArray  # of [x0; e]
    beginning: FloatArray  # the mean of what G multiplies


class RandomIntercepts:
    """Turns the state space of the other parts into one with the intercepts, and back."""

    def __init__(self, panel: Panel, n_states: int, is_stationary: bool) -> None:
        self.panel, self.layout, self._is_stationary = panel, ClusterRuns(panel), is_stationary
        self.p, self._n = len(panel.species), n_states
        self.state_names = [f"{name}.intercept" for name in panel.species]

    def _joint(self, inner: StateSpace) -> _Joint:
        (n, p), m, layout = (self._n, self.p), inner.matrices, self.layout
        cov = padded(inner.first_cov, p)
        cov[..., n:, n:] = m.V[..., layout.group, :, :] * ~layout.continues[:, None, None]
        M = np.zeros(cov.shape, cov.dtype) + np.eye(n + p)
        M[..., n:, :p] = m.G[..., layout.group, :, :] * layout.share[:, None, None]
        if self._is_stationary:
            forcing = np.broadcast_to(np.eye(n, p), (*inner.T.shape[:-1], p))
            M[..., :n, n:] = linalg.equilibrium(inner.T, forcing)[..., layout.group, :, :]
        first = inner.c[..., self.panel.firsts, :p]
        return _Joint(M, cov, layout.rest + layout.share[:, None] * first)

    def extend(self, inner: StateSpace) -> StateSpace:
        (n, p), layout, (M, cov, beginning) = (self._n, self.p), self.layout, self._joint(inner)
        T = padded(inner.T, p)
        T[..., :p, n:] = T[..., n:, n:] = np.eye(p)
        c = np.concatenate([inner.c, np.zeros((*inner.c.shape[:-1], p))], axis=-1)
        c[..., self.panel.firsts, n:] = linalg.apply(
            inner.matrices.G[..., layout.group, :, :], beginning
        )
        carry = M * layout.continues[:, None, None] * (np.arange(n + p) >= n)
        if inner.carry is not None:
            carry += padded(inner.carry, p)
        return inner._replace(
            T=T, W=padded(inner.W, p), c=c, first_cov=M @ cov @ M.mT, carry=carry, inner=inner
        )

    def pull_back(self, inner: StateSpace, grad: Gradient, cells: Matrices) -> Gradient:
        """The gradient by `inner`. That by V and G is added to `cells`."""
        assert grad.carry is not None
        (n, p), layout, (M, cov, beginning) = (self._n, self.p), self.layout, self._joint(inner)
        firsts, group = self.panel.firsts, layout.group
        grad_M, grad_cov, grad_mean = (
            2 * grad.first_cov @ M @ cov,
            M.mT @ grad.first_cov @ M,
            grad.c[firsts, n:],
        )
        np.add.at(cells.V, group, grad_cov[:, n:, n:] * ~layout.continues[:, None, None])
        grad_G = grad_M[:, n:, :p] * layout.share[:, None, None] + linalg.outer(
            grad_mean, beginning
        )
        np.add.at(cells.G, group, grad_G)
        grad_c, grad_T = grad.c[:, :n], grad.T[:, :n, :n]
        grad_c[firsts, :p] += linalg.apply(M[:, n:, :p].mT, grad_mean)
        if self._is_stationary:
            grad_shift = (grad_M + grad.carry * layout.continues[:, None, None])[:, :n, n:]
            np.add.at(
                grad_T, group, linalg.equilibrium(inner.T[group].mT, grad_shift) @ M[:, :n, n:].mT
            )
        return grad._replace(T=grad_T, W=grad.W[:, :n, :n], c=grad_c, first_cov=grad_cov[:, :n, :n])

    @property
    def rough_levels(self) -> FloatArray:
        """In each row, how far its cluster's mean lies from its group's."""
        panel, cluster = self.panel, self.layout.cluster[self.panel.run]
        means = average(panel.mean, cluster, cluster[-1] + 1)[cluster]
        return np.nan_to_num(means - panel.group_means(panel.mean)[panel.group])

    def _rough_variance(self, rough: InitialMoments) -> FloatArray:
        """That of the intercepts, if half of a step's excess persists, and then of their error."""
        steps = rough.transitions.sum() / self.layout.heads.sum()
        error = (1 / rough.precision[:, : self.p]).mean(axis=0) / steps
        return 0.25 * (self.rough_levels**2).mean(axis=0) + error

    def start_params(self, rough: InitialMoments, cells: Matrices) -> None:
        cells.V[:] = np.diag(self._rough_variance(rough) * (1 - rough.error_share[: self.p]))

    def add_information(self, rough: InitialMoments, index: Matrices, total: FloatArray) -> None:
        precision, beginnings = 1 / self._rough_variance(rough), self.layout.beginnings
        i, j = np.nonzero(np.triu(index.V[0] >= 0))
        at = index.V[0, i, j]
        total[at, at] += self.layout.heads.sum() * precision[i] * precision[j] / (1 + (i == j))
        for weight, row in zip(precision, index.G[0], strict=True):
            own = beginnings[:, row >= 0]
            total[np.ix_(row[row >= 0], row[row >= 0])] += weight * own.T @ own

"""The distribution of random intercepts, joined to that of each run's first state.

A cluster's intercepts a are added to its group's A at every step. Its first values x0 already show
them, and to ignore that would bias B in short series. So:

    conditional start    a = G (x0 - their mean over clusters) + e       (Wooldridge 2005)
    stationary start     a = e,  and x0 moves to the equilibrium that a gives
    any other            a = e

with e ~ N(0, V). A cluster of several runs has the mean of their first values for x0. A species
that is absent there has no x0, and counts as being at the mean.
"""

from collections.abc import Callable

import numpy as np

from marstab._base import FloatArray
from marstab.data.panel import Panel, any_since
from marstab.numerics import linalg
from marstab.numerics.grouping import average, totals
from marstab.specification.parts.system import Gradient, InitialMoments, Normal, OwnsCells, Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.dynamics import Dynamics

# Takes the gradient by the joined first states, and gives that by their moving slots.
Adjoint = Callable[[Normal, Gradient, Matrices], Normal]


class ClusterRuns:
    """How the runs of a panel make up its clusters. The arrays are by run."""

    def __init__(self, panel: Panel) -> None:
        assert panel.clusters is not None
        firsts, live = panel.firsts, ~panel.idle[panel.firsts]
        self.group, number = panel.group[firsts], panel.clusters.number[firsts]
        same = (np.diff(number, prepend=-1) == 0) & (np.diff(self.group, prepend=-1) == 0)
        self.cluster = np.cumsum(~same) - 1
        self.continues = same & np.roll(any_since(live, same), 1)  # with the last one's intercepts
        self.heads = live & ~self.continues  # a cluster's first run with data

        # Runs that were added after the fit must not change what was predicted before them.
        fitted = panel.clusters.fitted[firsts]
        counts = (self.heads | (live & fitted))[:, None] & panel.is_present[firsts]
        level = panel.moments.mean[self.group, : len(panel.species)]
        values = np.where(np.isnan(panel.mean[firsts]), level, panel.mean[firsts])
        n_clusters, heads = self.cluster[-1] + 1, self.heads[:, None]
        x0 = average(np.where(counts, values, np.nan), self.cluster, n_clusters)[self.cluster]
        centres = average(np.where(heads & fitted[:, None], x0, np.nan), self.group, panel.n_groups)
        self.centres = panel.preferring(panel.clusters.learnt_centres, centres)
        self.centred_x0 = heads * np.nan_to_num(x0 - self.centres[self.group])
        # A head's own values enter x0 as its state, with this weight, and not as numbers.
        n_values = totals(counts, self.cluster, n_clusters)[self.cluster]
        self.weight = (heads & counts) / n_values.clip(1)
        self.rest_of_x0 = self.centred_x0 - self.weight * values


class ClusterStart(OwnsCells):
    """Each run's whole first state is M [x0; e] plus a constant."""

    def __init__(self, panel: Panel, dynamics: Dynamics, is_stationary: bool) -> None:
        self.panel, self.runs, self._is_stationary = panel, ClusterRuns(panel), is_stationary
        self.p, self._n = dynamics.p, dynamics.layout.n_moving
        self._kind = dynamics.kinds.of_row[panel.firsts]

    def forward(
        self, m: Matrices, steps: Steps, moving: Normal
    ) -> tuple[Normal, FloatArray, Adjoint]:
        """The whole first states, what each run carries from the last, and the way back."""
        n, p, runs = self._n, self.p, self.runs
        continues, weight = runs.continues[:, None, None], runs.weight[:, None]
        cov = linalg.padded(moving.cov, n + p)
        cov[..., n:, n:] = m.V[..., runs.group, :, :] * ~continues
        G, M = m.G[..., runs.group, :, :], np.zeros_like(cov) + np.eye(n + p)
        M[..., n:, :p] = G * weight
        if self._is_stationary:
            T = steps.T[..., self._kind, :n, :]
            M[..., :n, n:] = linalg.equilibrium(T[..., :n], T[..., n:])
        x0 = runs.rest_of_x0 + runs.weight * moving.mean[..., :p]
        mean = np.concatenate([moving.mean, linalg.apply(G, x0)], axis=-1)
        carry = M * continues * (np.arange(n + p) >= n)

        def adjoint(grad_first: Normal, grad: Gradient, cells: Matrices) -> Normal:
            grad_M, grad_cov = 2 * grad_first.cov @ M @ cov, M.mT @ grad_first.cov @ M
            grad_x0, grad_a = grad_first.mean[:, :n], grad_first.mean[:, n:]
            grad_x0[:, :p] += runs.weight * linalg.apply(G.mT, grad_a)
            np.add.at(cells.V, runs.group, grad_cov[:, n:, n:] * ~continues)
            np.add.at(cells.G, runs.group, grad_M[:, n:, :p] * weight + linalg.outer(grad_a, x0))
            if self._is_stationary:
                assert grad.carry is not None
                grad_shift = (grad_M + grad.carry * continues)[:, :n, n:]
                grad_forcing = linalg.equilibrium(T[..., :n].mT, grad_shift)
                np.add.at(grad.T[:, :n], self._kind, grad_forcing @ M[..., n:].mT)
            return Normal(grad_x0, grad_cov[:, :n, :n])

        return Normal(mean, M @ cov @ M.mT), carry, adjoint

    @property
    def rough_levels(self) -> FloatArray:
        """In each row, how far its cluster's mean lies from its group's."""
        panel, cluster = self.panel, self.runs.cluster[self.panel.run]
        means = average(panel.mean, cluster, cluster[-1] + 1)[cluster]
        return np.nan_to_num(means - panel.group_means(panel.mean)[panel.group])

    def _rough_variance(self, rough: InitialMoments) -> FloatArray:
        """The intercepts' variance, if half of an excess outlasts a step, plus their error's."""
        steps = rough.transitions.sum() / self.runs.heads.sum()
        error = (1 / rough.precision[:, : self.p]).mean(axis=0) / steps
        in_a_step = 0.25 * (self.rough_levels**2).mean(axis=0) + error
        return in_a_step / self.panel.typical_interval**2

    def start_params(self, rough: InitialMoments, cells: Matrices) -> None:
        cells.V[:] = np.diag(self._rough_variance(rough) * (1 - rough.error_share[: self.p]))

    def add_information(self, rough: InitialMoments, index: Matrices, total: FloatArray) -> None:
        precision = 1 / self._rough_variance(rough)
        i, j = np.nonzero(np.triu(index.V[0] >= 0))
        at = index.V[0, i, j]
        total[at, at] += self.runs.heads.sum() * precision[i] * precision[j] / (1 + (i == j))
        for weight, row in zip(precision, index.G[0], strict=True):
            x0 = self.runs.centred_x0[:, row >= 0]
            total[np.ix_(row[row >= 0], row[row >= 0])] += weight * x0.T @ x0

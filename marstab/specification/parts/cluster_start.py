"""The distribution of random intercepts, joined to that of each run's first state.

A cluster's intercepts a are added to its stratum's A at every step. Its first values x0 already
show them, and to ignore that would bias B in short series. So:

    conditional start    a = G (x0 - their mean over clusters) + e       (Wooldridge 2005)
    stationary start     a = e,  and x0 moves to the equilibrium that a gives
    any other            a = e

with e ~ N(0, V). A cluster of several runs has the mean of their first values for x0. A species
that is absent there has no x0, and counts as being at the mean. Nested levels each have such
intercepts, which are independent and add up.
"""

from collections.abc import Callable

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.data.panel import Panel, any_since
from marstab.numerics import linalg
from marstab.numerics.grouping import average, totals
from marstab.specification.state_space import Gradient, InitialMoments, Normal, OwnsCells, Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.dynamics import Dynamics

# Takes the gradient by the joined first states, and gives that by their moving slots.
Adjoint = Callable[[Normal, Gradient, Matrices], Normal]


class ClusterRuns:
    """How the runs of a panel make up the clusters of one level. The arrays are by run."""

    def __init__(self, panel: Panel, level: int) -> None:
        panel = panel.without_regimes
        assert panel.clusters is not None
        firsts, live = panel.firsts, ~panel.idle[panel.firsts]
        self.stratum, number = panel.stratum[firsts], panel.clusters.number[firsts, level]
        same = (np.diff(number, prepend=-1) == 0) & (np.diff(self.stratum, prepend=-1) == 0)
        self.cluster = np.cumsum(~same) - 1
        self.continues = same & np.roll(any_since(live, same), 1)  # with the last one's intercepts
        self.heads = live & ~self.continues  # a cluster's first run with data

        # Runs that were added after the fit must not change what was predicted before them.
        fitted = panel.clusters.fitted[firsts]
        counts = (self.heads | (live & fitted))[:, None] & panel.is_present[firsts]
        usual = panel.moments.mean[self.stratum, : len(panel.species)]
        values = np.where(np.isnan(panel.mean[firsts]), usual, panel.mean[firsts])
        n_clusters, heads = self.cluster[-1] + 1, self.heads[:, None]
        x0 = average(np.where(counts, values, np.nan), self.cluster, n_clusters)[self.cluster]
        centres = average(
            np.where(heads & fitted[:, None], x0, np.nan), self.stratum, panel.n_strata
        )
        learnt = panel.clusters.learnt_centres.items()
        own = {name: x.reshape(panel.n_levels, -1)[level] for name, x in learnt}
        self.centres = panel.preferring(own, centres)
        self.centred_x0 = heads * np.nan_to_num(x0 - self.centres[self.stratum])
        # A head's own values enter x0 as its state, with this weight, and not as numbers.
        n_values = totals(counts, self.cluster, n_clusters)[self.cluster]
        self.weight = (heads & counts) / n_values.clip(1)
        self.rest_of_x0 = self.centred_x0 - self.weight * values


class ClusterStart(OwnsCells):
    """Each run's whole first state is M [x0; e] plus a constant."""

    def __init__(self, panel: Panel, dynamics: Dynamics, is_stationary: bool) -> None:
        self.panel, self._is_stationary = panel, is_stationary
        self.p, self._n = dynamics.p, dynamics.layout.n_moving
        self._kind, self._stratum = dynamics.kinds.of_row[panel.firsts], panel.stratum[panel.firsts]
        self.levels = [ClusterRuns(panel, level) for level in range(panel.n_levels)]
        # These have each level's values for each of its intercepts, along a second axis.
        self._continues, self._weight, self._rest_of_x0 = (
            np.stack([getattr(runs, name) for runs in self.levels], axis=1).repeat(self.p, axis=1)
            for name in ("continues", "weight", "rest_of_x0")
        )

    def forward(
        self, m: Matrices, steps: Steps, moving: Normal
    ) -> tuple[Normal, FloatArray, Adjoint]:
        """The whole first states, what each run carries from the last, and the way back."""
        n, p, stratum, weight = self._n, self.p, self._stratum, self._weight
        size, is_new = n + weight.shape[1], ~self._continues[:, None]
        cov = linalg.padded(moving.cov, size)
        cov[..., n:, n:] = m.V[..., stratum, :, :] * is_new
        G, M = m.G[..., stratum, :, :], np.zeros_like(cov) + np.eye(size)
        M[..., n:, :p] = G * weight
        if self._is_stationary:
            T = steps.T[..., self._kind, :n, :]
            M[..., :n, n:] = linalg.equilibrium(T[..., :n], T[..., n:])
        x0 = self._rest_of_x0 + weight * moving.mean[..., None, :p]
        mean = np.concatenate([moving.mean, (G * x0).sum(axis=-1)], axis=-1)
        carry = M * np.pad(~is_new, ((0, 0), (0, 0), (n, 0)))

        def adjoint(grad_first: Normal, grad: Gradient, cells: Matrices) -> Normal:
            grad_M, grad_cov = 2 * grad_first.cov @ M @ cov, M.mT @ grad_first.cov @ M
            grad_x0, grad_a = grad_first.mean[:, :n], grad_first.mean[:, n:, None]
            grad_x0[:, :p] += (weight * G * grad_a).sum(axis=1)
            np.add.at(cells.V, stratum, grad_cov[:, n:, n:] * is_new)
            np.add.at(cells.G, stratum, grad_M[:, n:, :p] * weight + grad_a * x0)
            if self._is_stationary:
                assert grad.carry is not None
                grad_shift = grad_M[:, :n, n:] + grad.carry[:, :n, n:] * ~is_new
                grad_forcing = linalg.equilibrium(T[..., :n].mT, grad_shift)
                np.add.at(grad.T[:, :n], self._kind, grad_forcing @ M[..., n:].mT)
            return Normal(grad_x0, grad_cov[:, :n, :n])

        return Normal(mean, M @ cov @ M.mT), carry, adjoint

    def cluster_of_row(self, level: int = -1) -> IntArray:
        """Each row's cluster at one level, by default the innermost."""
        return self.levels[level].cluster[self.panel.run]

    @property
    def rough_levels(self) -> FloatArray:
        """In each row, how far its innermost cluster's mean lies from its stratum's."""
        panel, cluster = self.panel, self.cluster_of_row()
        means = average(panel.mean, cluster, cluster[-1] + 1)[cluster]
        return np.nan_to_num(means - panel.stratum_means(panel.mean)[panel.stratum])

    def _rough_variance(self, rough: InitialMoments) -> FloatArray:
        """Each level's variance, if half of an excess outlasts a step, plus its error's."""
        steps = rough.transitions.sum() / self.levels[-1].heads.sum()
        error = (1 / rough.precision[:, : self.p]).mean(axis=0) / steps
        in_a_step = 0.25 * (self.rough_levels**2).mean(axis=0) + error
        return in_a_step / self.panel.typical_interval**2 / len(self.levels)

    def start_params(self, rough: InitialMoments, cells: Matrices) -> None:
        variance = self._rough_variance(rough) * (1 - rough.error_share[: self.p])
        cells.V[:] = np.diag(np.tile(variance, len(self.levels)))

    def add_information(self, rough: InitialMoments, index: Matrices, total: FloatArray) -> None:
        precision, p = 1 / self._rough_variance(rough), self.p
        for level, runs in enumerate(self.levels):
            own = slice(level * p, (level + 1) * p)
            i, j = np.nonzero(np.triu(index.V[0, own, own] >= 0))
            at = index.V[0, own, own][i, j]
            total[at, at] += runs.heads.sum() * precision[i] * precision[j] / (1 + (i == j))
            for weight, row in zip(precision, index.G[0, own], strict=True):
                x0 = runs.centred_x0[:, row >= 0]
                total[np.ix_(row[row >= 0], row[row >= 0])] += weight * x0.T @ x0

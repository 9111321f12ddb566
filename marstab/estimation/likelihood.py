"""The log-likelihood and its exact gradient, from one pass of the smoother."""

import numpy as np

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.dynamics import linalg
from marstab.estimation.kalman import Output, Passes
from marstab.estimation.statespace import Gradient, StateSpace, System


class Likelihood:
    """The likelihood of a state-space form, ready to be evaluated many times.

    The score is in Durbin and Koopman's r, N, u and D, which stay finite as a
    variance goes to zero.
    """

    def __init__(self, form: StateSpace) -> None:
        self.form = form
        self._passes: Passes | None = None
        self._estimates_R = bool((form.structure.index.R >= 0).any())
        self._needs_errors = self._estimates_R or form.has_offset
        # statsmodels moves the observed series to the front of each row.
        rows, width = len(form.obs), len(form.latent.slots)
        order = np.argsort(~form.observed, axis=1, kind="stable")
        self._row, self._place = np.nonzero(np.take_along_axis(form.observed, order, 1))
        variable = form.variable[order[self._row, self._place]]
        self._slot = form.latent.slots[variable]
        self._cell = self._row * width + variable
        self._variance = form.panel.group[self._row] * width + variable
        self._copies = np.bincount(self._cell, minlength=rows * width)[self._cell]

    def use(self, panel: Panel) -> None:
        """Take other values, with the same gaps."""
        self.form = self.form.with_data(panel)
        if self._passes is not None:
            self._passes.set_data(self.form.obs)

    @np.errstate(all="ignore")
    def __call__(self, params: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood and the score; -inf and NaN where there is no model."""
        form = self.form
        system = form.system(params)
        if form.allows(system):
            if self._passes is None:
                self._passes = Passes(form, system, self._needs_errors)
            value = self._passes.filter(system)
            if value > -np.inf:
                gradient = self._gradient(system, self._passes.smooth())
                return value, form.pull_back(system, gradient)
        return -np.inf, np.full(len(params), np.nan)

    def _gradient(self, system: System, output: Output) -> Gradient:
        form, size = self.form, self.form.k_states
        firsts, r, N = form.panel.firsts, output.r.copy(), output.N
        by_variance, by_offset = self._error_gradient(system, output)
        by_prior = (linalg.outer(r[firsts], r[firsts]) - N[firsts]) / 2
        r[firsts] = N[firsts] = 0
        by_T, by_W = np.empty((2, *system.T.shape))
        for g, span in enumerate(form.spans):
            now, before = (slice(span.start + 1, span.stop), slice(span.start, span.stop - 1))
            carried = (system.T[g].T @ N[now]).reshape(-1, size)
            by_T[g] = r[now].T @ output.smoothed[before]
            by_T[g] -= carried.T @ output.filtered_cov[before].reshape(-1, size)
            by_W[g] = (r[now].T @ r[now] - N[now].sum(axis=0)) / 2
        return Gradient(by_T, by_W, by_variance, output.r.copy(), by_prior, by_offset)

    def _error_gradient(
        self, system: System, output: Output
    ) -> tuple[FloatArray, FloatArray | None]:
        """The gradient by each observation variance, and by the offset of each row."""
        form, R = self.form, system.matrices.R
        by_variance, by_offset = np.zeros(R.shape[:2]), None
        if not self._needs_errors:
            return by_variance, by_offset
        u = output.u[self._row, self._place]
        if form.has_offset:
            by_offset = np.bincount(self._cell, u, len(form.obs) * R.shape[1])
            by_offset = by_offset.reshape(len(form.obs), -1)[:, : form.p]
        if self._estimates_R:
            gain, D = output.gain[:-1], np.zeros(output.u.shape)
            D[:-1] = np.einsum("tis,tis->ti", gain @ output.N[1:], gain)
            own = output.solved_design[self._row, self._slot, self._place]
            if form.panel.y.shape[1] > 1:
                # F^-1 Z sums over replicates; on their contrasts F is R itself.
                extra, variance = self._copies - 1, linalg.diagonal(R).ravel()
                own += np.where(extra > 0, extra / variance[self._variance], 0)
                own /= self._copies
            terms = (u**2 - own - D[self._row, self._place]) / 2
            by_variance.flat[:] = np.bincount(self._variance, terms, by_variance.size)
        return by_variance, by_offset

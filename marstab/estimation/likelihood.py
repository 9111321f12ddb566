"""The log-likelihood and its exact gradient, from one pass of the smoother."""

import numpy as np

from marstab._base import FloatArray
from marstab.dynamics import linalg
from marstab.estimation.kalman import Output, Passes
from marstab.specification.parts.system import Gradient, StateSpace
from marstab.specification.specification import Specification


class Likelihood:
    """A workspace for evaluating one likelihood many times. Each caller makes its own.

    The score is in the r, N, u and D of Durbin and Koopman (2012, section 7.3.3),
    which stay finite as a variance goes to zero:

        by c[t] = r[t]                      by d[t] = u[t]
        by W = sum(r r' - N) / 2            by H[t] = (u u' - D) / 2
        by T = sum(r[t] x[t-1]' - N[t] T P[t-1|t-1]), with x the smoothed state
    """

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self._passes: Passes | None = None
        self._needs_errors = spec.observation.estimates_error or spec.observation.has_offset
        # statsmodels moves the observed series to the front of each row.
        order = np.argsort(~spec.counted, axis=1, kind="stable")
        self._row, self._place = np.nonzero(np.take_along_axis(spec.counted, order, 1))
        self._series = order[self._row, self._place]

    def use(self, series: FloatArray) -> None:
        """Take other samples, with the same gaps."""
        self.spec = self.spec.with_series(series)
        if self._passes is not None:
            self._passes.set_samples(self.spec.samples)

    @np.errstate(all="ignore")
    def __call__(self, params: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood and the score; -inf and NaN where there is no model."""
        spec = self.spec
        system = spec.state_space(params)
        if spec.allows(system):
            if self._passes is None:
                self._passes = Passes(spec, system, self._needs_errors)
            value = self._passes.filter(system)
            if value > -np.inf:
                gradient = self._gradient(system, self._passes.smooth())
                return value, spec.pull_back(system, gradient)
        return -np.inf, np.full(len(params), np.nan)

    def at_point(self, point: FloatArray) -> tuple[float, FloatArray]:
        """The same in the optimiser's coordinates."""
        coordinates = self.spec.coordinates
        value, score = self(coordinates.to_params(point))
        return value, coordinates.pull_back(point, score)

    def _gradient(self, system: StateSpace, output: Output) -> Gradient:
        panel, observation, size = self.spec.panel, self.spec.observation, system.T.shape[-1]
        by_variance = by_d = None
        if self._needs_errors:
            u = self._by_series(output.u[self._row, self._place])
            if observation.has_offset:
                by_d = u
            if observation.estimates_error:
                by_variance = (u**2 - self._diagonal_of_D(system, output)) / 2
        firsts, r, N = panel.firsts, output.r.copy(), output.N
        by_first_cov = (linalg.outer(r[firsts], r[firsts]) - N[firsts]) / 2
        r[firsts] = N[firsts] = 0  # no transition leads to these rows
        by_T, by_W = np.empty((2, *system.T.shape))
        for g, span in enumerate(panel.spans):
            now, before = slice(span.start + 1, span.stop), slice(span.start, span.stop - 1)
            carried = (system.T[g].T @ N[now]).reshape(-1, size)
            by_T[g] = r[now].T @ output.smoothed[before]
            by_T[g] -= carried.T @ output.filtered_cov[before].reshape(-1, size)
            by_W[g] = (r[now].T @ r[now] - N[now].sum(axis=0)) / 2
        return Gradient(by_T, by_W, output.r.copy(), by_variance, by_d, by_first_cov)

    def _by_series(self, values: FloatArray) -> FloatArray:
        """One value for each counted sample, as (rows, series)."""
        table = np.zeros(self.spec.counted.shape)
        table[self._row, self._series] = values
        return table

    def _diagonal_of_D(self, system: StateSpace, output: Output) -> FloatArray:
        """D[t] = F^-1 + K' N[t+1] K, with F the covariance of the forecast errors."""
        observation, row, place = self.spec.observation, self._row, self._place
        gain, carried = output.gain[:-1], np.zeros(output.u.shape)
        carried[:-1] = np.einsum("tis,tis->ti", gain @ output.N[1:], gain)
        if observation.shares_states:
            F = forecast_cov(self.spec, system, output.predicted_cov)
            precision = linalg.diagonal(np.linalg.inv(F))[row, self._series]
        else:  # each series has a state to itself, so F^-1 Z holds that diagonal
            precision = output.solved_design[row, observation.slot[self._series], place]
        return self._by_series(precision + carried[row, place])


def forecast_cov(spec: Specification, system: StateSpace, predicted_cov: FloatArray) -> FloatArray:
    """F = Z P Z' + H in each row, with the identity's entries for samples not counted."""
    slot, counted = spec.observation.slot, spec.counted
    F = predicted_cov[:, slot[:, None], slot] + system.H[spec.observation.kind]
    return np.where(linalg.outer(counted, counted), F, np.eye(len(slot)))

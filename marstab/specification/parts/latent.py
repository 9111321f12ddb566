"""Dynamics with covariates that are ARIMA processes, as extra states."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from marstab._base import BoolArray, FloatArray
from marstab.data.panel import Panel
from marstab.numerics.linalg import apply, outer
from marstab.specification.parts.one_step import OneStep
from marstab.specification.parts.system import Gradient, InitialMoments, Steps
from marstab.specification.structure import Matrices, Structure

_FIRST_GUESS = 0.7  # of an autoregressive coefficient


class WithLatent(OneStep):
    """The species, then each latent covariate's recent values and shocks (Ives et al., eq. 28).

    A step is x[t] = M (c0 + T0 x[t-1] + noise) + A + C u[t], in companion form.
    M passes a covariate's new value on to the species within the same step.
    """

    is_regression = is_plain = False

    def __init__(self, panel: Panel, orders: Sequence[tuple[int, int, int]]) -> None:
        super().__init__(panel)
        p, self._orders, self._columns = self.p, orders, np.flatnonzero(panel.latent)
        self.can_be_stationary = not any(differences for _, differences, _ in orders)
        lags = [max(ar + differences, 1) for ar, differences, _ in orders]
        sizes = [count + order[2] for count, order in zip(lags, orders, strict=True)]
        for name, size in zip(panel.variable_names[p:], sizes, strict=True):
            self.state_names += [name, *(f"{name}.{j}" for j in range(1, size))]
        self._heads = p + np.cumsum([0, *sizes[:-1]], dtype=np.intp)
        self.slots = np.append(self.slots, self._heads)
        self._shocks = self.slots.copy()  # where each variable's noise enters

        size, width = self.n_states, max(ar + ma for ar, _, ma in orders)
        self._shift = np.zeros((size, size))  # the part of T0 with no parameter
        self._terms = np.zeros((len(orders), width, size))  # d(row of T0) / d(term)
        self._now = np.zeros((len(orders), size))  # the new value, before M
        for n, (ar, differences, ma) in enumerate(orders):
            head, shock = self._heads[n], self._heads[n] + lags[n]
            cluster = polynomial.polypow([1.0, -1.0], differences)
            self._shift[head, head : head + differences] = -cluster[1:]
            for lag in range(ar):
                self._terms[n, lag, head + lag : head + lag + len(cluster)] = cluster
            self._terms[n, ar + np.arange(ma), shock + np.arange(ma)] = 1
            for slot in (*range(head + 1, shock), *range(shock + 1, shock + ma)):
                self._shift[slot, slot - 1] = 1
            self._shocks[p + n] = shock if ma else head
            self._now[n, [head, self._shocks[p + n]]] = 1
            self.past_slots = np.append(self.past_slots, np.arange(head + 1, shock))
            self.past_variables = np.append(self.past_variables, np.full(lags[n] - 1, p + n))

    def _factors(self, m: Matrices) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """M, T0, the covariance of the noise, and c0."""
        p, size = self.p, self.n_states
        M, T0, Q0 = np.zeros((3, *m.Q.shape[:-2], size, size), dtype=m.Q.dtype)
        M += np.eye(size)
        M[..., self._heads, :] = self._now
        M[..., :p, :] += m.C[..., self._columns] @ self._now
        T0 += self._shift
        T0[..., :p, :p] = m.B
        T0[..., self._heads, :] += apply(self._terms.mT, m.arma[..., 1:])
        Q0[..., self._shocks[:, None], self._shocks] = m.Q
        c0 = np.zeros(M.shape[:-1], dtype=M.dtype)
        c0[..., self._heads] = m.arma[..., 0]
        return M, T0, Q0, c0

    def steps(self, m: Matrices) -> Steps:
        M, T0, Q0, c0 = self._factors(m)
        c = apply(M, c0)[..., self.panel.group, :]
        c[..., : self.p] += super().steps(m).c
        return Steps(M @ T0, M @ Q0 @ M.mT, c)

    def pull_back(self, m: Matrices, grad: Gradient, cells: Matrices) -> None:
        M, T0, Q0, c0 = self._factors(m)
        grad_constant = np.stack([grad.c[span].sum(axis=0) for span in self.panel.spans])
        grad_M = grad.T @ T0.mT + 2 * grad.W @ M @ Q0 + outer(grad_constant, c0)
        grad_T0 = M.mT @ grad.T
        cells.B[:] += grad_T0[:, : self.p, : self.p]
        cells.C[..., self._columns] += grad_M[:, : self.p] @ self._now.T
        cells.Q[:] += (M.mT @ grad.W @ M)[:, self._shocks[:, None], self._shocks]
        cells.arma[..., 0] += apply(M.mT, grad_constant)[:, self._heads]
        cells.arma[..., 1:] += apply(self._terms, grad_T0[:, self._heads])
        self._pull_back_inputs(grad.c[:, : self.p], cells)

    def impact(self, m: Matrices) -> FloatArray:
        return self._factors(m)[0][..., self._shocks]

    def memory(self, structure: Structure) -> BoolArray:
        return super().memory(structure) | structure.uses(structure.index.arma[..., 1:])

    def start_params(self, rough: InitialMoments, cells: Matrices) -> None:
        for n, (ar, differences, _) in enumerate(self._orders):
            first = _FIRST_GUESS if ar and not differences else 0
            cells.arma[:, n, 0] = (1 - first) * rough.mean[:, self.p + n]
            cells.arma[:, n, 1:2] = first

    def add_information(self, rough: InitialMoments, index: Matrices, total: FloatArray) -> None:
        # Each covariate is taken as a regression on uncorrelated terms.
        for g, n in np.ndindex(index.arma.shape[:2]):
            params, (ar, differences, _) = index.arma[g, n], self._orders[n]
            mean = np.zeros(len(params))
            variance = np.full(len(params), rough.variance[g, self.p + n])
            mean[0], variance[0] = 1, 0
            if not differences:
                mean[1 : 1 + ar] = rough.mean[g, self.p + n]
            free = params >= 0
            block = (np.outer(mean, mean) + np.diag(variance))[np.ix_(free, free)]
            weight = rough.transitions[g] * rough.precision[g, self.p + n]
            total[np.ix_(params[free], params[free])] += weight * block

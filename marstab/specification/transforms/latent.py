"""Covariates that are ARIMA processes, as further states."""

import numpy as np
from numpy.polynomial import polynomial

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.numerics.grouping import totals
from marstab.numerics.linalg import apply, outer, padded, padded_vector
from marstab.specification.state_space import InitialMoments, Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.layout import Past, StateLayout, StepKinds, shift_matrix
from marstab.specification.transforms.transform import Adjoint, Transform

_FIRST_GUESS = 0.7  # of an autoregressive coefficient


class LatentProcesses(Transform):
    """Adds each latent covariate's recent values, and then its recent shocks (Ives et al., eq. 28).

    A step is x[t] = M (c0 + T0 x[t-1] + noise). In T0 the covariates are apart from the species,
    and M passes a covariate's new value on to them within the same step.
    """

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        self._columns, orders = np.flatnonzero(panel.latent), panel.arima_orders
        names: list[str] = []
        heads, shocks, past, past_shocks = [], [], [], []
        for variable, (ar, differences, ma) in enumerate(orders, self.p):
            name, head = panel.variable_names[variable], inner.size + len(names)
            shock = head + max(ar + differences, 1)
            names += [name, *(f"{name}.{j}" for j in range(1, shock + ma - head))]
            past += [Past(slot, slot - 1, variable) for slot in range(head + 1, shock)]
            past_shocks += [Past(slot, slot - 1, variable) for slot in range(shock + 1, shock + ma)]
            heads.append(head)
            shocks.append(shock if ma else head)
        self.layout = inner.with_block("latent", names, heads, past)
        self._heads = np.array(heads)  # the slots of the current values
        self._shocks = np.array(shocks)  # the slots at which the noise enters

        size, width = self.layout.size, max(ar + ma for ar, _, ma in orders)
        self._fixed = shift_matrix(past + past_shocks, size)  # the part of T0 with no parameter
        self._terms = np.zeros((len(orders), width, size))  # d(row of T0) / d(term)
        self._now = np.zeros((len(orders), size))  # the slots that sum to the new value
        for n, (ar, differences, ma) in enumerate(orders):
            head, differencing = heads[n], polynomial.polypow([1.0, -1.0], differences)
            self._fixed[head, head : head + differences] = -differencing[1:]
            for lag in range(ar):
                self._terms[n, lag, head + lag : head + lag + differences + 1] = differencing
            self._terms[n, ar + np.arange(ma), shocks[n] + np.arange(ma)] = 1
            self._now[n, [head, shocks[n]]] = 1

    @staticmethod
    def applies(panel: Panel) -> bool:
        return bool(panel.latent.any())

    def _factors(self, m: Matrices) -> tuple[FloatArray, FloatArray]:
        """Each stratum's M, and the covariates' own part of T0."""
        size = self.layout.size
        M, T0 = np.zeros((2, *m.Q.shape[:-2], size, size), dtype=m.Q.dtype)
        M += np.eye(size)
        M[..., self._heads, :] = self._now
        M[..., : self.p, :] += m.C[..., self._columns] @ self._now
        T0 += self._fixed
        T0[..., self._heads, :] += apply(self._terms.mT, m.arma[..., 1:])
        return M, T0

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        p, size, kinds, heads = self.p, self.layout.size, self.kinds, self._heads
        stratum, shocks = self.panel.stratum, np.ix_(self._shocks, self._shocks)
        M_by_stratum, own_T0 = self._factors(m)
        M, constants = kinds.from_strata(M_by_stratum), m.arma[..., 0]
        T0 = padded(steps.T, size) + kinds.from_strata(own_T0)
        W0 = padded(steps.W, size)
        W0[..., shocks[0], shocks[1]] = kinds.from_strata(m.Q[..., p:, p:])
        c = (
            padded_vector(steps.c, size)
            + apply(M_by_stratum[..., heads], constants)[..., stratum, :]
        )

        def adjoint(grad: Steps, cells: Matrices) -> Steps:
            grad_T0, grad_W0 = M.mT @ grad.T, M.mT @ grad.W @ M
            grad_constant = totals(grad.c, stratum, len(constants))
            grad_M = kinds.sum_by_stratum(grad.T @ T0.mT + 2 * grad.W @ M @ W0)
            grad_M[..., heads] += outer(grad_constant, constants)
            cells.C[..., self._columns] += grad_M[:, :p] @ self._now.T
            cells.Q[:, p:, p:] += kinds.sum_by_stratum(grad_W0[:, shocks[0], shocks[1]])
            cells.arma[..., 0] += apply(M_by_stratum[..., heads].mT, grad_constant)
            cells.arma[..., 1:] += apply(self._terms, kinds.sum_by_stratum(grad_T0[:, heads]))
            return Steps(grad_T0, grad_W0, grad.c).leading(self.n_inner)

        return Steps(M @ T0, M @ W0 @ M.mT, c), adjoint

    def impact(self, m: Matrices, impact: FloatArray) -> FloatArray:
        return self._factors(m)[0][..., [*range(self.p), *self._shocks]]

    def responding(self, m: Matrices, T: FloatArray) -> FloatArray:
        M, own_T0 = self._factors(m)
        return M @ (padded(T, self.layout.size) + own_T0)

    def start_params(self, rough: InitialMoments, cells: Matrices) -> None:
        for n, (ar, differences, _) in enumerate(self.panel.arima_orders):
            first = _FIRST_GUESS if ar and not differences else 0
            cells.arma[:, n, 0] = (1 - first) * rough.mean[:, self.p + n]
            cells.arma[:, n, 1:2] = first

    def add_information(self, rough: InitialMoments, index: Matrices, total: FloatArray) -> None:
        # Each covariate is taken as a regression on uncorrelated terms.
        for g, n in np.ndindex(index.arma.shape[:2]):
            params, (ar, differences, _) = index.arma[g, n], self.panel.arima_orders[n]
            mean = np.zeros(len(params))
            variance = np.full(len(params), rough.variance[g, self.p + n])
            mean[0], variance[0] = 1, 0
            if not differences:
                mean[1 : 1 + ar] = rough.mean[g, self.p + n]
            free = params >= 0
            block = (np.outer(mean, mean) + np.diag(variance))[np.ix_(free, free)]
            weight = rough.transitions[g] * rough.precision[g, self.p + n]
            total[np.ix_(params[free], params[free])] += weight * block

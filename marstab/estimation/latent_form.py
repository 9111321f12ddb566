"""Latent ARIMA covariates as extra states, in companion form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.dynamics.linalg import apply
from marstab.specification.parameters import Matrices


class LatentForm:
    """Where each latent covariate's values and shocks sit in the state."""

    def __init__(self, p: int, orders: Sequence[tuple[int, int, int]], columns: BoolArray) -> None:
        self.p, self._columns = p, np.flatnonzero(columns)
        lags = [max(ar + differences, 1) for ar, differences, _ in orders]
        sizes = [n + order[2] for n, order in zip(lags, orders, strict=True)]
        heads = p + np.cumsum([0, *sizes], dtype=np.intp)
        self.k_states = size = int(heads[-1])
        self._heads = heads[:-1]
        self.slots = np.append(np.arange(p), self._heads)
        self.grid = (slice(None), self.slots[:, None], self.slots)
        self._shocks = self.slots.copy()  # where each variable's noise enters

        width = max((ar + ma for ar, _, ma in orders), default=0)
        self._shift = np.zeros((size, size))
        self._terms = np.zeros((len(orders), width, size))  # d(row of T0) / d(term)
        self._now = np.zeros((len(orders), size))  # the new value, before M
        owners: list[int] = []
        older: list[int] = []
        for n, (ar, differences, ma) in enumerate(orders):
            head, shock = heads[n], heads[n] + lags[n]
            unit = polynomial.polypow([1.0, -1.0], differences)
            self._shift[head, head : head + differences] = -unit[1:]
            for lag in range(ar):
                self._terms[n, lag, head + lag : head + lag + len(unit)] = unit
            self._terms[n, ar + np.arange(ma), shock + np.arange(ma)] = 1
            for slot in (*range(head + 1, shock), *range(shock + 1, shock + ma)):
                self._shift[slot, slot - 1] = 1
            self._shocks[p + n] = shock if ma else head
            self._now[n, [head, self._shocks[p + n]]] = 1
            older += range(head + 1, shock)
            owners += [p + n] * (lags[n] - 1)
        self.lag_slots = np.array(older, dtype=np.intp)
        self.lag_owners = np.array(owners, dtype=np.intp)

    def _parts(self, m: Matrices) -> tuple[Any, Any, Any, Any]:
        """M, T0, the covariance of the noise, and the covariates' constants."""
        p, size = self.p, self.k_states
        M, T0, Q0 = np.zeros((3, len(m.Q), size, size), dtype=m.Q.dtype)
        M += np.eye(size)
        M[:, self._heads] = self._now
        M[:, :p] += m.C[..., self._columns] @ self._now
        T0 += self._shift
        T0[:, :p, :p] = m.B
        T0[:, self._heads] += apply(self._terms.mT, m.arma[..., 1:])
        Q0[:, self._shocks[:, None], self._shocks] = m.Q
        constant = np.zeros(M.shape[:2], dtype=M.dtype)
        constant[:, self._heads] = m.arma[..., 0]
        return M, T0, Q0, constant

    def assemble(self, m: Matrices, drift: Any, group: IntArray) -> tuple[Any, Any, Any]:
        """The transition, its noise covariance and each row's intercept."""
        M, T0, Q0, constant = self._parts(m)
        intercept = apply(M, constant)[group]
        intercept[:, : self.p] += drift
        return M @ T0, M @ Q0 @ M.mT, intercept

    def impact(self, m: Matrices) -> FloatArray:
        """The state's response to each variable's noise, (groups, states, variables)."""
        return self._parts(m)[0][..., self._shocks]

    def pull_back(
        self,
        m: Matrices,
        by_T: FloatArray,
        by_W: FloatArray,
        by_intercept: FloatArray,
        spans: Sequence[slice],
        result: Matrices,
    ) -> Matrices:
        """`result` with the gradient by B, Q and the latent terms filled in."""
        M, T0, Q0, constant = self._parts(m)
        by_constant = np.stack([by_intercept[span].sum(axis=0) for span in spans])
        by_M = by_T @ T0.mT + 2 * by_W @ M @ Q0
        by_M += by_constant[:, :, None] * constant[:, None, :]
        by_T0 = M.mT @ by_T
        result.B[:] = by_T0[:, : self.p, : self.p]
        result.C[..., self._columns] = by_M[:, : self.p] @ self._now.T
        result.arma[..., 0] = apply(M.mT, by_constant)[:, self._heads]
        result.arma[..., 1:] = apply(self._terms, by_T0[:, self._heads])
        by_Q0 = M.mT @ by_W @ M
        return result._replace(Q=by_Q0[:, self._shocks[:, None], self._shocks])

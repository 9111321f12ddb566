"""Dynamics in continuous time, seen at uneven intervals."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.dynamics.measures import System
from marstab.numerics import linalg
from marstab.numerics.grouping import totals
from marstab.specification.state_space import Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.layout import StateLayout, StepKinds
from marstab.specification.transforms.transform import Adjoint, Transform

_LARGEST_NORM = 4  # of M h, in one exponential
_MOST_DOUBLINGS = 60


class _Flow(NamedTuple):
    """Over an interval h: T = exp(M h), and the integrals of exp(M s) S exp(M s)' and exp(M s)."""

    T: FloatArray
    W: FloatArray
    J: FloatArray

    def doubled(self) -> "_Flow":
        T, W, J = self
        return _Flow(T @ T, W + T @ W @ T.mT, J + T @ J)

    def pull_back_doubling(self, grad: "_Flow") -> "_Flow":
        T, W, J = self
        grad_T = grad.T @ T.mT + T.mT @ grad.T + 2 * grad.W @ T @ W + grad.J @ J.mT
        return _Flow(grad_T, grad.W + T.mT @ grad.W @ T, grad.J + T.mT @ grad.J)


class _Exponential:
    """The flows of a stack of M, S and h, from one block matrix each (Van Loan 1978).

    The block holds exp(-M' h), which would swamp the rest over a long interval. So that is cut
    in halves until it is short, and the flow is doubled again.
    """

    def __init__(self, M: FloatArray, S: FloatArray, h: FloatArray) -> None:
        p, h = M.shape[-1], h[:, None, None]
        norm = np.nan_to_num(np.abs(M * h).sum(axis=-1)).max(initial=0)
        doublings = int(min(np.ceil(np.log2(max(norm / _LARGEST_NORM, 1))), _MOST_DOUBLINGS))
        self._h = h / 2.0**doublings
        self._thirds = [slice(k * p, (k + 1) * p) for k in range(3)]
        one, two, three = self._thirds
        self._block = np.zeros((*M.shape[:-2], 3 * p, 3 * p), M.dtype)
        self._block[..., one, one], self._block[..., two, two] = M, -M.mT
        self._block[..., one, two], self._block[..., one, three] = S, np.eye(p)
        self._top = expm(self._block * self._h)[..., one, :]
        T = self._top[..., one]
        W = self._top[..., two] @ T.mT
        self._flows = [_Flow(T, (W + W.mT) / 2, self._top[..., three])]
        for _ in range(doublings):
            self._flows.append(self._flows[-1].doubled())
        self.flow = self._flows[-1]

    def pull_back(self, grad: _Flow) -> tuple[FloatArray, FloatArray]:
        """The gradient by M and by S."""
        for flow in self._flows[-2::-1]:
            grad = flow.pull_back_doubling(grad)
        (one, two, _), X = self._thirds, (self._block * self._h).mT
        grad_top = [grad.T + grad.W @ self._top[..., two], grad.W @ self._top[..., one], grad.J]
        direction, size = np.zeros(X.shape), X.shape[-1]
        direction[..., one, :] = np.concatenate(grad_top, axis=-1)
        # The way back through exp(X) is its derivative at X', which is a corner of a larger one.
        scale = np.abs(direction).max(axis=(1, 2), keepdims=True).clip(1e-300)
        larger = np.block([[X, direction / scale], [0 * X, X]])
        grad_block = expm(larger)[:, :size, size:] * scale * self._h
        grad_S = grad_block[:, one, two]
        return grad_block[:, one, one] - grad_block[:, two, two].mT, (grad_S + grad_S.mT) / 2


class Discretise(Transform):
    """Takes T, W and c as the rates of dx = (c + M x) dt + dW, where dW has the covariance S dt.

    A covariate or a moderator keeps its row's value through the interval that leads to it.
    """

    changes_noise = True
    keeps_B = False

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        self._interval = panel.step_lengths[kinds.row]

    @staticmethod
    def applies(panel: Panel) -> bool:
        return panel.interval is not None

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        exponential, kind = _Exponential(steps.T, steps.W, self._interval), self.kinds.of_row
        T, W, J = exponential.flow

        def adjoint(grad: Steps, cells: Matrices) -> Steps:
            grad_J = totals(linalg.outer(grad.c, steps.c), kind, len(J))
            if grad.J is not None:
                grad_J += grad.J
            grad_M, grad_S = exponential.pull_back(_Flow(grad.T, grad.W, grad_J))
            return Steps(grad_M, grad_S, linalg.apply(J[kind].mT, grad.c))

        return Steps(T, W, linalg.apply(J[..., kind, :, :], steps.c), J), adjoint

    def system(self, m: Matrices, system: System) -> System:
        T, W, J = _Exponential(system.B, system.Q, np.ones(self.panel.n_strata)).flow
        return System(T, W, linalg.apply(J, system.A), J @ system.C, rates=system)

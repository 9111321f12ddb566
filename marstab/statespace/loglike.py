"""The log-likelihood and its exact gradient, from one pass of the smoother."""

import numpy as np

from marstab._base import FloatArray
from marstab.numerics import linalg
from marstab.numerics.grouping import totals
from marstab.specification.specification import Specification
from marstab.specification.state_space import Gradient, StateSpace
from marstab.statespace.ep import EP_TOL_FINAL, ExpectationPropagation


class _Density:
    """The log density of all the samples that the filter sees, and its score.

    The score is in the r, N, u and D of Durbin and Koopman (2012, section 7.3.3),
    which stay finite as a variance goes to zero:

        by c[t] = r[t]                      by d[t] = u[t]
        by W = sum(r r' - N) / 2            by H[t] = (u u' - D) / 2
        by T = sum(r[t] x[t-1]' - N[t] T P[t-1|t-1]), with x the smoothed state
    """

    def __init__(self, spec: Specification) -> None:
        self.spec, self._filter = spec, ExpectationPropagation(spec, spec.samples)

    def use(self, spec: Specification) -> None:
        self.spec = spec
        self._filter.use(spec, spec.samples)

    def __call__(self, params: FloatArray, tolerance: float) -> tuple[float, FloatArray]:
        spec = self.spec
        system, score = spec.forward(params)
        if spec.allows(system) and (value := self._filter.run(system, tolerance)) > -np.inf:
            return value, score(self._gradient(system))
        return -np.inf, np.full(len(params), np.nan)

    @property
    def converged(self) -> bool:
        return self._filter.converged

    def freeze(self) -> None:
        self._filter.is_frozen = True

    def _by_steps(
        self, T: FloatArray, r: FloatArray, N: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The gradient by each kind of row's T and W."""
        panel, kinds = self.spec.panel, self.spec.dynamics.kinds
        kind, output = kinds.of_row, self._filter.workspace.output
        if not kinds.are_strata:
            by_row = (
                linalg.outer(r[1:], output.smoothed[:-1])
                - N[1:] @ T[kind[1:]] @ output.filtered_cov[:-1]
            )
            grad_T = totals(by_row, kind[1:], len(T))
            return grad_T, totals(linalg.outer(r, r) - N, kind, len(T)) / 2
        # A stratum's rows lie together, so their sums are single products.
        (grad_T, grad_W), size = np.empty((2, *T.shape)), T.shape[-1]
        for g, span in enumerate(panel.group_rows):
            now, before = slice(span.start + 1, span.stop), slice(span.start, span.stop - 1)
            carried = (T[g].T @ N[now]).reshape(-1, size)
            grad_T[g] = r[now].T @ output.smoothed[before]
            grad_T[g] -= carried.T @ output.filtered_cov[before].reshape(-1, size)
            grad_W[g] = (r[now].T @ r[now] - N[now].sum(axis=0)) / 2
        return grad_T, grad_W

    def _gradient(self, system: StateSpace) -> Gradient:
        panel, observation = self.spec.panel, self.spec.observation
        workspace, output = self._filter.workspace, self._filter.workspace.output
        grad_variance = grad_d = None
        if observation.has_offset:
            grad_d = np.zeros(workspace.seen.shape)
            grad_d[workspace.seen] = workspace.u()
        if observation.estimates_error:
            grad_variance = np.zeros(workspace.seen.shape)
            grad_variance[workspace.seen] = (
                workspace.u() ** 2 - workspace.D(self._filter.system)
            ) / 2
        firsts, r, N = panel.firsts, output.r.copy(), output.N
        grad_first_cov = (linalg.outer(r[firsts], r[firsts]) - N[firsts]) / 2
        grad_carry = None
        if self.spec.intercepts is not None:
            grad_carry = linalg.outer(r[firsts], output.smoothed[firsts - 1])
            grad_carry -= N[firsts] @ system.carry @ output.filtered_cov[firsts - 1]
        r[firsts] = N[firsts] = 0  # no transition leads to these rows
        grad_T, grad_W = self._by_steps(system.T, r, N)
        return Gradient(
            T=grad_T,
            W=grad_W,
            c=output.r.copy(),
            variance=grad_variance,
            d=grad_d,
            first_cov=grad_first_cov,
            family=self._filter.grad_family(),
            carry=grad_carry,
        )


class Likelihood:
    """A workspace for evaluating one likelihood many times. Each caller makes its own.

    The sites for counts go on from where the last evaluation left them. With a wide
    `tolerance` they lag behind the parameters, and catch up as a search's steps grow short.
    """

    def __init__(self, spec: Specification) -> None:
        self._all = _Density(spec)
        self._take(spec)

    def _take(self, spec: Specification) -> None:
        self.spec = spec
        self._kept: tuple[float, FloatArray] | None = None
        self._given = [_Density(given) for given in spec.given]
        observation = spec.observation
        self._given_moves = observation.has_offset or observation.estimates_error
        self._given_moves |= bool((spec.structure.index.family >= 0).any())

    def use(self, series: FloatArray) -> None:
        """Take other samples, with the same gaps."""
        self._take(self.spec.with_series(series))
        self._all.use(self.spec)

    @property
    def converged(self) -> bool:
        """Whether expectation propagation converged in the last evaluation."""
        return self._all.converged

    def frozen_at(self, params: FloatArray) -> "Likelihood":
        """Keep the sites of `params` from now on, so that each evaluation is one pass."""
        self(params)
        self._all.freeze()
        return self

    def _of_given(self, params: FloatArray, tolerance: float) -> tuple[float, FloatArray]:
        """The density of the samples that are taken as given. Often no parameter moves it."""
        if self._kept is None or self._given_moves:
            parts = [
                x(params, tolerance if self._given_moves else EP_TOL_FINAL) for x in self._given
            ]
            self._kept = sum(value for value, _ in parts), np.sum([x for _, x in parts], axis=0)
        return self._kept

    @np.errstate(all="ignore")
    def __call__(
        self, params: FloatArray, tolerance: float = EP_TOL_FINAL
    ) -> tuple[float, FloatArray]:
        """The log-likelihood with any penalty, and the score; -inf and NaN if there is none."""
        value, score = self._all(params, tolerance)
        for part in (self.spec.penalty, self.spec.absorbed, self.spec.barrier):
            if part is not None and value > -np.inf:
                term, slope = part.term(params)
                value, score = value + term, score + slope
        if not self._given or value == -np.inf:
            return value, score
        given, its_score = self._of_given(params, tolerance)
        return value - given if given > -np.inf else given, score - its_score

    def at_point(
        self, point: FloatArray, tolerance: float = EP_TOL_FINAL
    ) -> tuple[float, FloatArray]:
        """The log-likelihood and the score in the optimiser's coordinates."""
        coordinates = self.spec.coordinates
        value, score = self(coordinates.to_params(point), tolerance)
        return value, coordinates.pull_back(point, score)

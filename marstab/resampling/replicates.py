"""Simulate from a fit and fit again: in full, or by least squares on the states."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from marstab._base import FloatArray, IntArray, check_choice
from marstab._findings import ConvergenceWarning, Finding
from marstab.estimation.base import Estimator, Refitter
from marstab.estimation.boundary import lost_variances
from marstab.estimation.complete_data import CompleteData, MissingInformation, missing_information
from marstab.estimation.gls import StackedRefitter, stack_size
from marstab.fit import fitting
from marstab.fit.fitted import Fitted
from marstab.specification import capabilities
from marstab.specification.canonical import triangular_root
from marstab.specification.state_space import StateSpace
from marstab.statespace.simulator import Simulator, simulate_states
from marstab.statespace.smoother import Smoother


@dataclass(frozen=True)
class StateReplicates:
    """Least squares on simulated states, plus a draw of the error of not seeing them.

    That error is held at its size at `truth`, and so is what a first sample says of its state.
    """

    simulator: Simulator
    truth: FloatArray
    complete: CompleteData
    missing: list[tuple[MissingInformation, IntArray]]  # with the places of their parameters
    given: tuple[StateSpace, StateSpace]  # before and after the samples that are taken as given
    refit: ClassVar[str] = "states"

    @classmethod
    def of(
        cls,
        simulator: Simulator,
        estimator: Estimator,
        truth: FloatArray,
        quick_root: Callable[[Estimator, IntArray], FloatArray | None] | None = None,
    ) -> "StateReplicates | None":
        """The replicates of a fit at `truth`; None if its likelihood is flat in some direction.

        A quick bootstrap brings the root of each block's covariance, as `quick_root`.
        """
        missing = []
        for block, at in estimator.independent_blocks:
            root = quick_root(block, at) if quick_root else block.curvature(truth[at]).root
            if root is None:
                return None
            missing.append((missing_information(block, truth[at], root), at))
        smoother = Smoother(simulator.spec, truth)
        given = smoother.system, smoother.updated_system
        return cls(simulator, truth, CompleteData(simulator.spec, bool(quick_root)), missing, given)

    @property
    def chunk(self) -> int:
        spec = self.simulator.spec
        states = spec.dynamics.layout.size
        numbers = states * (len(spec.panel.stratum) + states * len(spec.dynamics.kinds.row))
        return stack_size(numbers, len(spec.panel.stratum), self.complete.solver)

    def _system(self, truths: FloatArray, count: int, rng: np.random.Generator) -> StateSpace:
        simulator, truths = self.simulator.with_new_sites(truths, count, rng)
        system, (before, after) = simulator.state_space(truths), self.given
        if self.simulator.stationary or before is after:
            return system
        return system._replace(
            c=np.where(before.c == after.c, system.c, after.c),
            W=np.where(before.W == after.W, system.W, after.W),
            first_cov=np.where(
                before.first_cov == after.first_cov, system.first_cov, after.first_cov
            ),
        )

    def at(self, truths: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        spec, structure = self.simulator.spec, self.simulator.spec.structure
        system = self._system(truths, count, rng)
        params = self.complete.fit(truths, *simulate_states(spec, system, count, rng))
        good = np.isfinite(params).all(axis=1)
        points = spec.coordinates.from_params(params[good])
        for missing, at in self.missing:
            points[:, at] = missing(points[:, at], rng)
        params[good] = spec.coordinates.to_params(points).clip(structure.lower, structure.upper)
        return params

    def __call__(self, count: int, rng: np.random.Generator) -> FloatArray:
        return self.at(self.truth, count, rng)


@dataclass(frozen=True)
class Replicates:
    """A task for a `Runner`: refits of data sets simulated at `truth`."""

    simulator: Simulator
    refitter: Refitter
    truth: FloatArray
    refit: ClassVar[str] = "full"

    @property
    def chunk(self) -> int:
        return self.refitter.chunk

    def at(self, truths: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        """Refits at one vector of parameters, or at a stack with one for each."""
        return self.refitter.params(self.simulator(truths, count, rng), truths)

    def __call__(self, count: int, rng: np.random.Generator) -> FloatArray:
        return self.at(self.truth, count, rng)


@dataclass(frozen=True)
class NormalReplicates:
    """The truth plus a normal error, with the covariance that the likelihood's curvature gives.

    It has no bias, so it is the last resort, for a fit whose states cannot stand in for it.
    """

    simulator: Simulator
    truth: FloatArray
    root: FloatArray  # of that covariance, in the optimiser's coordinates
    refit: ClassVar[str] = "normal"
    chunk: ClassVar[int] = 1000

    def at(self, truths: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        spec, errors = (
            self.simulator.spec,
            rng.standard_normal((count, len(self.root))) @ self.root.T,
        )
        points = spec.coordinates.from_params(truths) + errors
        return spec.coordinates.to_params(points).clip(spec.structure.lower, spec.structure.upper)

    def __call__(self, count: int, rng: np.random.Generator) -> FloatArray:
        return self.at(self.truth, count, rng)


AnyReplicates = Replicates | StateReplicates | NormalReplicates


def _check_residuals(fitted: Fitted) -> None:
    panel = fitted.panel
    capabilities.require(fitted.spec, 'kind="residual"')
    whole = np.bincount(panel.stratum, panel.pairs, panel.n_strata)
    if (2 * whole < fitted.transitions).any():
        raise ValueError(
            'kind="residual" draws from the transitions with no missing value, and under half '
            'of them are so. Use kind="parametric".'
        )


def simulator_of(fitted: Fitted, kind: str, start: str) -> Simulator:
    """The simulator of a fit: of its own residuals, if it has whole rows of them."""
    check_choice("kind", kind, ("auto", "residual", "parametric"))
    stationary = check_choice("start", start, ("observed", "stationary")) == "stationary"
    if kind == "auto":
        kind = "residual" if fitted.estimator.resamples_residuals else "parametric"
    if stationary:
        capabilities.require(fitted.spec, 'start="stationary"')
    simulator = Simulator(fitted.spec, stationary=stationary)
    if not simulator.allows(fitted.params):
        raise ValueError(
            'The fit is not stationary, so start="stationary" has no meaning. Use start="observed".'
        )
    if kind == "parametric":
        return simulator
    _check_residuals(fitted)
    return Simulator.of_residuals(fitted.spec, fitted.params, fitted.residuals, stationary)


def _against_states(simulator: Simulator, estimator: Estimator, truth: FloatArray) -> str | None:
    """Why this estimate cannot be stood in for by least squares on the states, if it cannot."""
    spec, structure = estimator.spec, estimator.spec.structure
    if simulator.residuals is not None:
        return 'it draws normal noise, and kind="residual" does not'
    if structure.partly_fixed_Q:
        return "least squares cannot hold a part of Q fixed"
    no_noise = estimator.on_boundary(truth) & structure.uses(structure.index.noise)
    if no_noise.any() or (np.linalg.slogdet(structure.matrices(truth).noise).sign <= 0).any():
        return "Q is singular, so that the states would show some effects with no error"
    if estimator.shrunk.any() and spec.panel.has_step.sum() < 3 * structure.index.coef[:, 0].size:
        return "the states have too few rows for least squares"
    return None


def _is_on_a_bound(estimator: Estimator, truth: FloatArray) -> bool:
    """Whether a constraint binds, or boundary="allow" has left a variance at zero.

    Errors are then far from normal, and "states" covered too seldom. It covered over 0.9 where
    random intercepts had no variance, counts no overdispersion, or a Tweedie's power was bound.
    """
    structure = estimator.spec.structure
    held = structure.at_bound(truth) | lost_variances(estimator, truth)
    return bool((held & ~structure.uses(structure.index.family)).any())


def choose_replicates(
    simulator: Simulator, estimator: Estimator, truth: FloatArray, refit: str
) -> AnyReplicates:
    """The replicates that `refit` asks for. The choice of "auto" depends on the fit alone."""
    check_choice("refit", refit, ("auto", "full", "states"))
    if refit != "full" and not estimator.is_least_squares:
        reason = _against_states(simulator, estimator, truth)
        task = None if reason else StateReplicates.of(simulator, estimator, truth)
        if refit == "states":
            if task is None:
                reason = reason or "the data leave some parameters undetermined"
                raise ValueError(f'refit="states" does not apply: {reason}. Use refit="full".')
            return task
        if task is not None and not _is_on_a_bound(estimator, truth):
            return task
    return Replicates(simulator, estimator.refitter(truth), truth)


def replicates_of(
    fitted: Fitted, kind: str = "auto", start: str = "observed", refit: str = "auto"
) -> AnyReplicates:
    """The task of a fit's bootstrap."""
    simulator = simulator_of(fitted, kind, start)
    return choose_replicates(simulator, fitted.estimator, fitted.params, refit)


def quick_replicates(fitted: Fitted) -> AnyReplicates:
    """The best task that needs no search, for the fit's canonical twin.

    Where weights by Q would be slow, each equation is solved by itself. That is a little less
    exact than the fit, and so errs towards wider intervals.
    """
    twin = fitting.canonical(fitted).fitted
    simulator, estimator, truth = (
        simulator_of(twin, "auto", "observed"),
        twin.estimator,
        twin.params,
    )
    if estimator.is_least_squares:
        refitter = estimator.refitter(truth)
        if isinstance(refitter, StackedRefitter) and refitter.solver.is_slow_to_weight:
            refitter = replace(refitter, iterate=bool(estimator.shrunk.any()))
        return Replicates(simulator, refitter, truth)
    if not _against_states(simulator, estimator, truth) and (
        task := StateReplicates.of(
            simulator, estimator, truth, partial(fitting.root_for_twin, fitted)
        )
    ):
        return task
    root = np.linalg.cholesky(estimator.curvature(truth).inverse_hessian)
    return NormalReplicates(simulator, truth, triangular_root(twin.spec, truth, root))


def simulated_pvalue(draws: FloatArray, observed: float) -> float:
    """(k + 1) / (n + 1), where k of the n `draws` are at least as large."""
    return (int((draws >= observed).sum()) + 1) / (len(draws) + 1)


def successes(draws: FloatArray) -> tuple[FloatArray, list[Finding]]:
    """The rows of `draws` whose refit succeeded, and a finding about any others."""
    good = np.isfinite(draws.reshape(len(draws), -1)).all(axis=1)
    if not good.any():
        raise ValueError(
            f"All {len(draws):,} refits failed. The model is too rich for these data, or "
            "its fit is explosive."
        )
    if good.all():
        return draws, []
    message = f"{(~good).sum():,} of {len(draws):,} refits failed, and are left out."
    return draws[good], [Finding("failed_refits", message, category=ConvergenceWarning)]

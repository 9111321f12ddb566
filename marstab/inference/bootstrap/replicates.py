"""Simulate from a fit and fit again."""

from dataclasses import dataclass

import numpy as np

from marstab._base import ConvergenceWarning, FloatArray, check_choice, warn
from marstab.estimation.base import Refitter
from marstab.fit.fitted import Fitted
from marstab.specification import capabilities
from marstab.statespace.simulator import Simulator


@dataclass(frozen=True)
class Replicates:
    """A task for a `Runner`: refits of data sets simulated at `truth`."""

    simulator: Simulator
    refitter: Refitter
    truth: FloatArray

    def __call__(self, count: int, rng: np.random.Generator) -> FloatArray:
        return self.refitter.params(self.simulator(self.truth, count, rng), self.truth)


def _check_residuals(fitted: Fitted) -> None:
    panel = fitted.panel
    capabilities.require(fitted.spec, 'kind="residual"')
    whole = np.bincount(panel.group, panel.pairs, panel.n_groups)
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


def replicates_of(fitted: Fitted, kind: str = "auto", start: str = "observed") -> Replicates:
    """The task of a fit's bootstrap."""
    simulator = simulator_of(fitted, kind, start)
    return Replicates(simulator, fitted.estimator.refitter(fitted.params), fitted.params)


def simulated_pvalue(draws: FloatArray, observed: float) -> float:
    """(k + 1) / (n + 1), where k of the n `draws` are at least as large."""
    return (int((draws >= observed).sum()) + 1) / (len(draws) + 1)


def successes(draws: FloatArray) -> FloatArray:
    """The rows of `draws` whose refit succeeded, with a word about the others."""
    good = np.isfinite(draws.reshape(len(draws), -1)).all(axis=1)
    if not good.any():
        raise ValueError(
            f"All {len(draws):,} refits failed. The model is too rich for these data, or "
            "its fit is explosive."
        )
    if not good.all():
        text = f"{(~good).sum():,} of {len(draws):,} refits failed, and are left out."
        warn(text, ConvergenceWarning)
    return draws if good.all() else draws[good]

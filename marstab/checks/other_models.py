"""The models that a sensitivity analysis sets beside the user's, as far as stability goes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from marstab._base import FloatArray
from marstab.dynamics.measures import System
from marstab.fit.fitted import Fitted
from marstab.resampling.bootstrap import Bootstrap, quick_bootstrap


class Gain(NamedTuple):
    """What an addition to a model gains: twice the log-likelihood, for so many parameters."""

    deviance: float = 0.0
    parameters: float = 0.0

    @classmethod
    def of(cls, richer: Fitted, simpler: Fitted) -> "Gain":
        gain = 2 * (richer.plain.llf - simpler.plain.llf)
        return cls(gain, richer.plain.n_parameters - simpler.plain.n_parameters)

    @property
    def aic_difference(self) -> float:
        return 2 * self.parameters - self.deviance

    @property
    def pvalue(self) -> float:
        return float(stats.chi2.sf(self.deviance, self.parameters))


class OtherModel(ABC):
    """A model, and its `gain` over the same model without its addition."""

    def __init__(self, gain: Gain) -> None:
        self.gain = gain

    @property
    @abstractmethod
    def system(self) -> System:
        """This model's matrices, with a leading axis of strata."""

    @abstractmethod
    def ends(self, alpha: float) -> FloatArray:
        """Each stratum's interval for max_eigenvalue, as (strata, 2)."""

    @property
    @abstractmethod
    def drawn_B(self) -> FloatArray:
        """B in some bootstrap replicates, as (replicates, strata, states, states)."""

    @property
    def can_be_fitted(self) -> bool:
        """One that is plausible is known to be. The others are fitted only for a table of all."""
        try:
            return self.system is not None
        except ValueError:
            return False

    def contrast(self, a: int, b: int) -> tuple[bool, float] | None:
        """Whether stratum `a` looks slower to return than `b`, and the p-value of a difference.

        It is None for a model with no bootstrap of its own.
        """
        return None


def _about_estimate(fitted: Fitted, alpha: float) -> FloatArray:
    """The ends of a fit's interval for max_eigenvalue, less its estimate."""
    return quick_bootstrap(fitted).radius_ends(alpha) - fitted.systems.radius[:, None]


class Refitted(OtherModel):
    """One that is fitted as any model is, but not before it is needed."""

    def __init__(self, fit: Callable[[], Fitted], gain: Gain) -> None:
        super().__init__(gain)
        self._fit, self._method = fit, "auto"

    @cached_property
    def fitted(self) -> Fitted:
        return self._fit()

    @property
    def system(self) -> System:
        return self.fitted.systems

    @property
    def bootstrap(self) -> Bootstrap:
        return quick_bootstrap(self.fitted)

    def ends(self, alpha: float) -> FloatArray:
        return self.bootstrap.radius_ends(alpha, self._method)

    def contrast(self, a: int, b: int) -> tuple[bool, float] | None:
        return self.bootstrap.radius_contrast(a, b, self._method)

    @property
    def drawn_B(self) -> FloatArray:
        return self.bootstrap.fitted.spec.systems(self.bootstrap.some_draws).B


class OfLongSeries(Refitted):
    """A few more terms hardly change the bias or the error there, so it borrows its interval."""

    def __init__(self, fitted: Fitted, gain: Gain, without: Fitted) -> None:
        super().__init__(lambda: fitted, gain)
        self._without = without

    def ends(self, alpha: float) -> FloatArray:
        return (self.system.radius[:, None] + _about_estimate(self._without, alpha)).clip(0)

    def contrast(self, a: int, b: int) -> None:
        return None


class Resampled(Refitted):
    """A fit with a bootstrap that the user asked for, in place of the quick one."""

    def __init__(self, bootstrap: Bootstrap, method: str) -> None:
        super().__init__(lambda: bootstrap.calibration.fitted, Gain())
        self._bootstrap, self._method = bootstrap, method

    @property
    def bootstrap(self) -> Bootstrap:
        return self._bootstrap


class Curved(OtherModel):
    """A fit whose effects are moved by `change`, to their slopes at the usual abundances.

    It cannot be simulated. So its interval reaches, on both sides, as far as the longer side of the
    fit's own, times the `error_ratio` of their self-effects.
    """

    def __init__(self, fitted: Fitted, change: FloatArray, error_ratio: float, gain: Gain) -> None:
        super().__init__(gain)
        self._fitted, self._change, self._error_ratio = fitted, change, error_ratio

    def _moved(self, params: FloatArray) -> System:
        spec = self._fitted.spec
        m = spec.structure.matrices(params)
        system = spec.dynamics.system(m._replace(coef=m.coef + self._change))
        return replace(system, no_measures=spec.choices.no_measures)

    @cached_property
    def system(self) -> System:
        return self._moved(self._fitted.params)

    @property
    def drawn_B(self) -> FloatArray:
        return self._moved(quick_bootstrap(self._fitted).some_draws).B

    def ends(self, alpha: float) -> FloatArray:
        reach = np.abs(_about_estimate(self._fitted, alpha)).max(axis=1, keepdims=True)
        return (self.system.radius[:, None] + self._error_ratio * reach * [-1, 1]).clip(0)

"""The profile likelihood of one parameter."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import optimize, stats

from marstab._base import FloatArray, check_alpha, confidence, unknown
from marstab._findings import ConvergenceWarning, Finding, warn
from marstab.estimation.base import SAME_OPTIMUM
from marstab.fit import fitting
from marstab.fit.fitted import Fitted
from marstab.report import inference_figures
from marstab.report.blocks import Block, number
from marstab.report.tables import Summarised, Summary
from marstab.specification import capabilities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 30


class Profile(Summarised):
    """The highest likelihood at each value of one parameter.

    Attributes
    ----------
    name : str
    estimate : float
    """

    def __init__(self, fitted: Fitted, name: str, spread: float) -> None:
        fitted, structure = fitted.plain, fitted.structure
        capabilities.require(fitted.spec, "profile")
        fitted.need_likelihood("A profile")
        if name not in structure.names:
            raise ValueError(unknown("free parameter", name, structure.names))
        self._fitted, self.name, self._at = fitted, name, structure.names.index(name)
        self.estimate = float(fitted.params[self._at])
        self._spread = spread if spread > 0 else max(0.1 * abs(self.estimate), 0.02)
        low = 0.0 if structure.is_variance[self._at] else structure.lower[self._at]
        self._limits = {-1: low, 1: structure.upper[self._at]}
        self._known = {self.estimate: (fitted.llf, np.delete(fitted.params, self._at))}
        for side in (-1, 1):
            self._walk(side, stats.chi2.isf(0.005, 1))

    def _maximise(self, value: float) -> tuple[float, FloatArray]:
        definition = self._fitted.definition.with_boundary("allow")
        fixed = {**self._fitted.fixed, self.name: value}
        near = self._known[min(self._known, key=lambda known: abs(known - value))][1]
        refits = []
        for start in (near, None):
            # A value that leaves no model, or no noise, has no likelihood.
            with suppress(ValueError):
                refits.append(fitting.refit(definition, fixed, start=start))
        if not refits:
            return -np.inf, near
        best = max(refits, key=lambda refit: refit.llf)
        if not best.estimate.converged:
            message = f"The fit at {self.name} = {value:.4g} did not converge."
            warn(Finding("not_converged", message, category=ConvergenceWarning))
        return best.llf, best.params

    def _deviance(self, value: float) -> float:
        if value not in self._known:
            self._known[value] = self._maximise(value)
            if self._known[value][0] > self._fitted.llf + SAME_OPTIMUM:
                text = "The profile rises above the fit, which is not the maximum. Raise starts."
                warn(Finding("above_the_fit", text, category=ConvergenceWarning))
        return min(2 * (self._fitted.llf - self._known[value][0]), 1e6)

    def _walk(self, side: int, target: float) -> tuple[float, float | None]:
        """The last value with a deviance under `target`, and the first beyond, if any."""
        value, limit = self.estimate, self._limits[side]
        for step in range(_MOST_STEPS):
            beyond = value + side * self._spread * 0.4 * 1.3 ** max(step - 7, 0)
            beyond = limit if side * (beyond - limit) > 0 else beyond
            if self._deviance(beyond) > target:
                return value, beyond
            value = beyond
        return value, None

    @property
    def table(self) -> pd.DataFrame:
        """``llf`` and ``deviance``, twice its fall from the maximum, by value."""
        llf = pd.Series({value: found[0] for value, found in self._known.items()})
        table = pd.DataFrame({"llf": llf, "deviance": 2 * (self._fitted.llf - llf)})
        return table.sort_index().rename_axis(self.name)

    def conf_int(self, alpha: float = 0.05) -> pd.Series:
        """The values that a likelihood-ratio test would not reject.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% interval.

        Returns
        -------
        Series
            ``lower`` and ``upper``: a bound of the parameter, or infinite, where
            the likelihood does not fall far enough.
        """
        target, ends = stats.chi2.isf(check_alpha(alpha), 1), []
        for side in (-1, 1):
            inside, outside = self._walk(side, target)
            if outside is None:
                ends.append(self._limits[side])
            else:
                ends.append(
                    optimize.brentq(
                        lambda value: self._deviance(value) - target,
                        inside,
                        outside,
                        xtol=1e-8 * self._spread,
                    )
                )
        return pd.Series(ends, ["lower", "upper"], name=self.name)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimate and its interval at the level `alpha`."""
        row = [self.name, *map(number, [self.estimate, *self.conf_int(alpha)])]
        note = f"The {confidence(alpha)} profile-likelihood interval."
        header = ["parameter", "estimate", "lower", "upper"]
        return Summary("Profile likelihood", [Block("", header, [row], [note])])

    def plot(self, alpha: float = 0.05, *, ax: "Axes | None" = None) -> "Axes":
        """The profile, with its interval.

        Parameters
        ----------
        alpha : float
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        interval, level = self.conf_int(alpha), stats.chi2.isf(alpha, 1)
        return inference_figures.profile(self.table["deviance"], interval, level, ax)

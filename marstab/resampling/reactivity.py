"""The test of reactivity of Neubert, Caswell and Solow (2009)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import optimize

from marstab._base import FloatArray, listing
from marstab._findings import Finding, Keyword, warn
from marstab.dynamics import measures
from marstab.fit import tables
from marstab.fit.fitted import Fitted
from marstab.report import inference_figures
from marstab.report.blocks import block
from marstab.report.tables import Summarised, Summary
from marstab.resampling.replicates import Replicates, simulated_pvalue, successes
from marstab.resampling.runner import Runner, check_replicates
from marstab.specification import capabilities
from marstab.specification.specification import Specification
from marstab.statespace.simulator import Simulator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIXED = "The constraints fix whether B is reactive{}, so there is nothing to test."


@np.errstate(divide="ignore")
def _statistic(spec: Specification, params: FloatArray, group: int) -> FloatArray:
    return np.log(measures.largest_singular_value(spec.systems(params).of_stratum(group)))


def _on_boundary(B: FloatArray) -> FloatArray:
    """B with its largest singular value set to 1, and no other above that."""
    left, values, right = np.linalg.svd(B)
    return left * np.append(1, values[1:].clip(None, 1)) @ right


def null_params(fitted: Fitted, g: int) -> FloatArray | None:
    """The parameters nearest the fit at which group `g` is just not reactive, if any are."""
    alone, _, at = fitted.spec.of_strata(np.array([g]))
    params, mean = fitted.params[at], fitted.resting_state[[g]]

    def scaled(factor: float) -> FloatArray:
        return alone.with_interactions(params, factor * alone.systems(params).B, mean)

    def excess(factor: float) -> float:
        return float(np.expm1(_statistic(alone, scaled(factor), 0)))

    # Unconstrained, one pass is the published null. Else alternate with the constraints.
    for _ in range(100):
        params = alone.with_interactions(params, _on_boundary(alone.systems(params).B[0]), mean)
        if abs(excess(1)) < 1e-10:
            break
    else:
        if not excess(0) < 0 < excess(100):
            return None
        params = scaled(optimize.brentq(excess, 0, 100))
    null = fitted.params.copy()
    null[at] = params
    return fitted.spec.with_interactions(
        fitted.params, fitted.spec.systems(null).B, fitted.resting_state
    )


@dataclass(frozen=True)
class _NullDraws:
    replicates: Replicates
    group: int

    def __call__(self, count: int, rng: np.random.Generator) -> FloatArray:
        params = self.replicates(count, rng)
        values = _statistic(self.replicates.simulator.spec, np.nan_to_num(params), self.group)
        return np.where(np.isnan(params).any(axis=1), np.nan, values)


class ReactivityTest(Summarised):
    """A test of whether some perturbation grows before it decays.

    With groups, each attribute is by group.
    """

    def __init__(self, fitted: Fitted, n: int, run: Runner) -> None:
        fitted.need_estimate("The reactivity test")
        capabilities.require(fitted.spec, "test_reactivity")
        if fitted.systems.no_measures:
            raise ValueError(fitted.systems.no_measures)
        self._fitted, spec, groups = fitted, fitted.spec, range(fitted.panel.n_strata)
        self._n = check_replicates(n, len(groups))
        self._nulls = [null_params(fitted, g) for g in groups]
        fixed = [g for g in groups if self._nulls[g] is None]
        if len(fixed) == len(groups):
            raise ValueError(_FIXED.format(""))
        if fixed:
            warn(
                Finding(
                    "reactivity_fixed",
                    _FIXED.format(f" in {listing(fitted.strata[g] for g in fixed)}"),
                )
            )
        self._observed = [float(_statistic(spec, fitted.params, g)) for g in groups]
        self._draws = [np.zeros(0)] * len(groups)
        refitter = fitted.estimator.refitter(fitted.params)
        for g, null in enumerate(self._nulls):
            if null is None:
                continue
            if not spec.allows(spec.state_space(null)):
                raise ValueError(
                    "The null B has a unit root, so it has no stationary start. Fit with "
                    f"{Keyword('initialization', 'conditional')}."
                )
            task = _NullDraws(Replicates(Simulator(spec), refitter, null), g)
            self._draws[g], failures = successes(run(task, n, refitter.chunk, "reactivity test", g))
            warn(*failures)

    @property
    def statistic(self) -> float | pd.Series:
        """The log of the largest singular value of the estimated B."""
        return self._fitted.concat(self._observed)

    @property
    def pvalue(self) -> float | pd.Series:
        """(k + 1) / (n + 1), where k of the n `draws` are at least as large."""
        pairs = zip(self._draws, self._observed, strict=True)
        return self._fitted.concat([simulated_pvalue(*x) if x[0].size else np.nan for x in pairs])

    @property
    def null_B(self) -> pd.DataFrame:
        """The nearest B that is not reactive, from which the series were simulated."""
        fitted, B = self._fitted, np.full(self._fitted.systems.B.shape, np.nan)
        for g, null in enumerate(self._nulls):
            if null is not None:
                B[g] = fitted.spec.systems(null).B[g]
        return tables.matrix(fitted, B)

    @property
    def draws(self) -> pd.Series:
        """The statistic in each series that was simulated under the null hypothesis."""
        parts = (pd.Series(draws, name="statistic", copy=True) for draws in self._draws)
        return self._fitted.concat([part.rename_axis("draw") for part in parts])

    @property
    def n_failed(self) -> int | pd.Series:
        """Refits that did not converge."""
        return self._fitted.concat([self._n - len(x) if x.size else 0 for x in self._draws])

    def _table(self) -> pd.DataFrame:
        columns = {"statistic": self.statistic, "pvalue": self.pvalue, "failed": self.n_failed}
        return pd.DataFrame(columns, getattr(self.pvalue, "index", ["all"]))

    def summary(self) -> Summary:
        """The statistic and its p-value."""
        note = (
            f"From {self._n:,} series simulated at the nearest B that is not reactive. A "
            "small p-value is evidence that some perturbations grow at first."
        )
        return Summary("Test of reactivity", [block("", self._table(), note)])

    def plot(self, *, fig: "Figure | None" = None) -> "Figure":
        """The null distribution, with the observed statistic.

        Parameters
        ----------
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        return inference_figures.null_distribution(self.draws, self._table().dropna(), fig)

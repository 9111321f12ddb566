"""The test of reactivity of Neubert, Caswell and Solow (2009)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from marstab._base import FloatArray
from marstab.dynamics import linalg, measures
from marstab.inference.bootstrap.resample import Replicates, Simulator, refitter_of, successes
from marstab.inference.fitted import Fitted
from marstab.inference.parallel import Runner, check_replicates
from marstab.report import inference_figures
from marstab.report.tables import Summarised, Summary, block
from marstab.specification.coordinates import Coordinates


def _statistic(B: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore"):
        return np.log(measures.largest_singular_value(measures.System(B, B)))


def _on_boundary(B: FloatArray) -> FloatArray:
    """B with its largest singular value set to 1, and no other above that."""
    left, values, right = np.linalg.svd(B)
    return left * np.append(1, values[1:].clip(None, 1)) @ right


def null_params(fitted: Fitted, g: int) -> FloatArray:
    """The parameters nearest the fit at which group `g` is just not reactive."""
    structure, panel = fitted.structure, fitted.panel
    own = structure.uses(structure.index.B[g])
    cells = structure.index.B[g] >= 0
    weight = np.bincount(structure.index.B[g][cells], minlength=structure.size)

    def B_of(params: FloatArray) -> FloatArray:
        return structure.matrices(params).B[g]

    def scaled(factor: float) -> FloatArray:
        return np.where(own, factor * params, params).clip(structure.lower, structure.upper)

    # Unconstrained, one pass is the published null. Else alternate with the constraints.
    params = fitted.params.copy()
    for _ in range(100):
        wanted = _on_boundary(B_of(params))[cells]
        params[own] = (
            np.bincount(structure.index.B[g][cells], wanted, structure.size)[own] / weight[own]
        )
        params = scaled(1)
        if abs(_statistic(B_of(params))) < 1e-10:
            break
    else:
        if not _statistic(B_of(scaled(0))) < 0 < _statistic(B_of(scaled(100))):
            raise ValueError(
                "The constraints fix whether B is reactive, so there is nothing to test."
            )
        params = scaled(optimize.brentq(lambda s: np.exp(_statistic(B_of(scaled(s)))) - 1, 0, 100))

    m, null = fitted.matrices, structure.matrices(params)
    drift = m.A + linalg.apply(m.C, panel.group_means(panel.u) * panel.in_state)
    mean = linalg.equilibrium(m.B, drift[..., None])[..., 0]
    mean = np.where(np.isnan(mean), panel.group_means(panel.mean), mean)
    null.A[:] += linalg.apply(m.B - null.B, mean)
    return structure.nearest(null)


@dataclass(frozen=True)
class _NullDraws:
    replicates: Replicates
    group: int

    def __call__(self, count: int, rng: np.random.Generator) -> FloatArray:
        params = self.replicates(count, rng)
        B = self.replicates.refitter.form.structure.matrices(np.nan_to_num(params)).B
        return np.where(np.isnan(params[:, 0]), np.nan, _statistic(B[:, self.group]))


class ReactivityTest(Summarised):
    """A test of whether some perturbation grows before it decays.

    With groups, each attribute is by group.

    Attributes
    ----------
    statistic : float
        The log of the largest singular value of the estimated B.
    pvalue : float
        The share of `draws` that are at least as large.
    null_B : DataFrame
        The nearest B that is not reactive, from which the series were simulated.
    draws : Series
        The statistic in each of those series.
    n_failed : int
        Refits that did not converge.
    """

    def __init__(self, fitted: Fitted, n: int, run: Runner) -> None:
        fitted.need_estimate("The reactivity test")
        n, refitter = check_replicates(n, fitted.panel.n_groups), refitter_of(fitted)
        names, found = fitted.species, []
        for g in range(fitted.panel.n_groups):
            null = null_params(fitted, g)
            if refitter.warm is not None:
                point = Coordinates(fitted.structure).from_params(null)
                point = np.where(fitted.structure.is_coefficient, point, refitter.warm[0])
                refitter = replace(refitter, warm=(point, refitter.warm[1]))
            if not fitted.form.allows(fitted.form.system(null)):
                raise ValueError(
                    "The null B has a unit root, so it has no stationary start. Fit with "
                    'initialization="conditional".'
                )
            task = _NullDraws(Replicates(Simulator(fitted.form, null), refitter), g)
            draws = successes(run(task, n, refitter.chunk, "reactivity test", g))
            statistic = float(_statistic(fitted.matrices.B[g]))
            B = fitted.structure.matrices(null).B[g]
            found.append(
                (
                    statistic,
                    float((draws >= statistic).mean()),
                    pd.DataFrame(B, names.rename("affected"), names.rename("cause")),
                    pd.Series(draws, name="statistic").rename_axis("draw"),
                    n - len(draws),
                )
            )
        parts = (fitted.joined(list(part)) for part in zip(*found, strict=True))
        self.statistic, self.pvalue, self.null_B, self.draws, self.n_failed = parts
        self._n = n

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

    def plot(self, *, fig: Any = None) -> Any:
        """The null distribution, with the observed statistic.

        Parameters
        ----------
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        return inference_figures.null_distribution(self.draws, self._table(), fig)

"""The likelihood-ratio test of one model within another."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from marstab._base import FloatArray
from marstab._findings import ConvergenceWarning, Finding
from marstab.estimation.base import Refitter
from marstab.estimation.covariance import on_boundary
from marstab.fit.fitted import Fitted
from marstab.hypothesis.wald import about_unit_root
from marstab.resampling.replicates import Replicates, simulated_pvalue, successes
from marstab.resampling.runner import Runner, check_replicates
from marstab.specification import capabilities
from marstab.specification.nesting import embed
from marstab.statespace.simulator import Simulator


class LikelihoodRatioTest(NamedTuple):
    """Twice the gain in log-likelihood, its p-value, and the parameters it took."""

    statistic: float
    pvalue: float
    df: int


@dataclass(frozen=True)
class _NullDraws:
    """The statistic in data sets simulated from the restricted model."""

    small: Replicates
    full: Refitter
    null: FloatArray  # the restricted model, in the full one's parameters

    def __call__(self, count: int, rng: np.random.Generator) -> FloatArray:
        series = self.small.simulator(self.small.truth, count, rng)
        restricted = self.small.refitter.log_likelihoods(series, self.small.truth)
        return 2 * (self.full.log_likelihoods(series, self.null) - restricted).clip(0)


def _on_edge(fitted: Fitted, params: FloatArray) -> int:
    return int((on_boundary(fitted.spec, params) | fitted.structure.at_bound(params)).sum())


def compare(
    full: Fitted, small: Fitted, n: int | None, run: Runner
) -> tuple[LikelihoodRatioTest, list[Finding]]:
    """Test `small` against `full`: by chi-squared, or with `n` by simulation."""
    full, small = full.plain, small.plain
    for fitted in (full, small):
        capabilities.require(fitted.spec, "compare_lr_test")
        fitted.need_likelihood("A likelihood-ratio test")
    null = embed(full.spec, small.spec, small.params)
    statistic, df = 2 * (full.llf - small.llf), full.structure.size - small.structure.size
    findings = []
    if statistic < -1e-4 or not (full.estimate.converged and small.estimate.converged):
        text = "One of the fits is not at its maximum, so the test is wrong. Raise starts."
        findings.append(Finding("not_at_maximum", text, category=ConvergenceWarning))
    statistic = max(statistic, 0)
    if n is None:
        if _on_edge(full, null) > _on_edge(small, small.params):
            findings.append(
                Finding(
                    "null_on_bound",
                    "The restricted model lies on a bound of the full one, where chi-squared "
                    "gives too large a p-value. Pass n to simulate it.",
                )
            )
        if full.spec.effects.all.sum() > small.spec.effects.all.sum():
            findings += about_unit_root(full, null, "Pass n to simulate it.")
        return LikelihoodRatioTest(statistic, float(stats.chi2.sf(statistic, df)), df), findings
    larger, smaller = (fitted.estimator.refitter(fitted.params) for fitted in (full, small))
    task = _NullDraws(Replicates(Simulator(small.spec), smaller, small.params), larger, null)
    chunk = min(larger.chunk, smaller.chunk)
    draws, failures = successes(run(task, check_replicates(n, 1), chunk, "likelihood ratio"))
    # Refits stop within this much of their peaks.
    return LikelihoodRatioTest(
        statistic, simulated_pvalue(draws, statistic - 1e-3), df
    ), findings + failures

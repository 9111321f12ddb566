"""Whether counts vary as their family says."""

import numpy as np
import pandas as pd
from scipy import stats

from marstab._base import FloatArray
from marstab.estimation.choice import choose
from marstab.estimation.estimator import Effort
from marstab.inference.fitted import Fitted
from marstab.inference.quantile_residuals import first_samples

_FIRST_VARIANCE = 0.02


def _with_extra_error(fitted: Fitted, survey: int) -> tuple[float, float]:
    """The variance of a normal error added to a survey's signal, and twice what it gains."""
    panel, structure = fitted.panel, fitted.structure
    levels = np.arange(max(len(panel.surveys.error_levels), 1))
    errors = survey + len(fitted.surveys) * levels
    if panel.surveys.families[survey].has_dispersion or structure.nonzero.R[:, survey].any():
        return np.nan, np.nan
    estimator = choose(fitted.spec.with_structure(structure.with_error_variance(errors, "extra")))
    estimate = estimator.fit(Effort(np.append(fitted.params, _FIRST_VARIANCE)))
    if not estimate.converged:
        return np.nan, np.nan
    return estimate.params[-1], max(2 * (estimator.ends(estimate)[0].llf - fitted.llf), 0)


def overdispersion(fitted: Fitted) -> pd.DataFrame:
    """A likelihood-ratio test for each count. Process noise would hide this from residuals."""
    counts = np.flatnonzero(fitted.panel.surveys.are_counts)
    found = np.full((len(counts), 2), np.nan)
    if fitted.is_estimated and fitted.estimate.converged:
        found[:] = np.reshape([_with_extra_error(fitted, j) for j in counts.tolist()], found.shape)
    table = pd.DataFrame(found, fitted.surveys[counts], ["variance", "statistic"])
    # The null lies on a bound, where half of all statistics are zero.
    return table.assign(pvalue=stats.chi2.sf(found[:, 1], 1) / 2)


def _chances_of_zero(fitted: Fitted, survey: int) -> tuple[FloatArray, FloatArray]:
    """Whether each row's count is zero, and the chance of that given the rows before; or NaN."""
    samples, belief = first_samples(fitted.smoother, survey)
    known = np.isfinite(samples.y + belief.mean) & fitted.shown
    zeros, chance = samples.at(known)._replace(y=np.zeros(known.sum())), np.full(len(known), np.nan)
    chance[known] = fitted.panel.surveys.families[survey].levels(zeros, belief.at(known))[1]
    return np.where(known, samples.y == 0, np.nan), chance


def excess_zeros(fitted: Fitted) -> pd.DataFrame:
    """Each count's zeros beside the number expected, for each group."""
    counts = np.flatnonzero(fitted.panel.surveys.are_counts)
    by_survey, tables = [_chances_of_zero(fitted, j) for j in counts.tolist()], []
    for span in fitted.panel.spans:
        rows = []
        for zero, chance in by_survey:
            observed, expected = np.nansum(zero[span]), np.nansum(chance[span])
            # The number is a sum of Bernoulli trials, taken as the binomial with its moments.
            variance = np.nansum(chance[span] * (1 - chance[span]))
            share = max(1 - variance / max(expected, 1e-300), 1e-9)
            failures = expected / share - observed + 1
            pvalue = stats.beta.cdf(share, observed, max(failures, 1e-9)) if observed else 1.0
            rows.append([observed, expected, pvalue])
        columns = ["observed", "expected", "pvalue"]
        tables.append(
            pd.DataFrame(rows, fitted.surveys[counts], columns, dtype=float).astype(
                {"observed": int}
            )
        )
    return fitted.joined(tables)

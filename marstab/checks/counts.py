"""Whether counts vary as their family says."""

import numpy as np
import pandas as pd
from scipy import stats

from marstab._base import FloatArray
from marstab._findings import Keyword
from marstab.checks.subject import Outcome, Subject, by_species
from marstab.families import FAMILIES
from marstab.fit import fitting
from marstab.fit.fitted import Fitted
from marstab.fit.quantile_residuals import first_samples

FIRST_VARIANCE = 0.02  # of a normal error beside a count's own, from which a search starts
_CLASSES = 11


def _with_extra_error(fitted: Fitted, survey: int) -> tuple[float, float]:
    """The variance of a normal error added to a survey's signal, and twice what it gains."""
    fitted = fitted.plain
    panel, structure = fitted.panel, fitted.structure
    levels = np.arange(max(len(panel.surveys.error_levels), 1))
    errors = survey + len(fitted.surveys) * levels
    if panel.surveys.families[survey].parameters or structure.nonzero.R[:, survey].any():
        return np.nan, np.nan
    extra = structure.with_error_variance(errors, "extra")
    try:
        refit = fitting.refit(
            fitted.definition.with_boundary("allow"),
            fitted.fixed,
            variant=lambda spec: spec.with_structure(extra),
            start=np.append(fitted.params, FIRST_VARIANCE),
        )
    except ValueError:  # The rows are too few for one more parameter.
        return np.nan, np.nan
    if not refit.estimate.converged:
        return np.nan, np.nan
    return refit.params[-1], max(2 * (refit.llf - fitted.llf), 0)


def overdispersion(subject: Subject) -> Outcome:
    """A likelihood-ratio test for each count. Process noise would hide this from residuals."""
    fitted = subject.fitted
    counts = np.flatnonzero(fitted.panel.surveys.are_raw)
    found = np.full((len(counts), 2), np.nan)
    if fitted.is_estimated and fitted.estimate.converged:
        found[:] = np.reshape([_with_extra_error(fitted, j) for j in counts.tolist()], found.shape)
    table = pd.DataFrame(found, fitted.surveys[counts], ["variance", "statistic"])
    # The null lies on a bound, where half of all statistics are zero.
    table["pvalue"] = stats.chi2.sf(found[:, 1], 1) / 2
    way = f"A word for the species in {Keyword('obs_error')} gives it an error of its own."
    return by_species(
        table,
        subject.alpha,
        "overdispersion",
        "The counts of {} vary more than their family allows. That is taken for process noise, "
        "and overstates stability.",
        "" if are_all_poisson(fitted) else way,
    )


def are_all_poisson(fitted: Fitted) -> bool:
    return set(fitted.panel.surveys.families) == {FAMILIES["poisson"]}


def _chances(fitted: Fitted, survey: int, most: float) -> tuple[FloatArray, FloatArray]:
    """Whether each row's count is `most` or less, and its chance given the rows before; or NaN."""
    samples, belief = first_samples(fitted.smoother, survey)
    known = np.isfinite(samples.y + belief.mean) & fitted.reported
    limits = samples.at(known)._replace(y=np.full(known.sum(), most))
    chance = np.full(len(known), np.nan)
    chance[known] = fitted.panel.surveys.families[survey].cdf_bounds(limits, belief.at(known))[1]
    return np.where(known, samples.y <= most, np.nan), chance


def excess_zeros(subject: Subject) -> Outcome:
    """Each count's zeros beside the number expected, for each group."""
    fitted = subject.fitted
    counts = np.flatnonzero(fitted.panel.surveys.are_raw)
    by_survey, tables = [_chances(fitted, j, 0.0) for j in counts.tolist()], []
    for span in fitted.panel.group_rows:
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
    return by_species(
        fitted.concat_groups(tables),
        subject.alpha,
        "excess_zeros",
        "There are more zeros than expected of {}.",
        "Check that each is a sample in which none was found, and not a visit that was missed.",
    )


def _classes(largest: float) -> FloatArray:
    """The upper ends of about ten classes of counts, 0, 1, 2 and so on, ever wider."""
    return np.unique(np.floor(np.geomspace(1, largest + 2, _CLASSES + 1)) - 1)[:-1]


def frequencies(fitted: Fitted, names: list[str]) -> pd.DataFrame:
    """The samples in each class of counts, and the number expected one step ahead."""
    parts = {}
    for name in names:
        survey = fitted.surveys.get_loc(name)
        if fitted.panel.surveys.families[survey].is_count:
            ends = _classes(np.nanmax(fitted.panel.y[..., survey]))
            chances = [_chances(fitted, survey, end) for end in ends]
            total = np.full((1, 2), np.isfinite(chances[0][0]).sum())
            numbers = np.diff(np.nansum(chances, axis=-1), axis=0, prepend=0, append=total)
            starts = np.append(0, ends + 1)
            labels = [
                f"{a:g}" if a == b else f"{a:g}-{b:g}" for a, b in zip(starts, ends, strict=False)
            ]
            parts[name] = pd.DataFrame(
                numbers, [*labels, f"{starts[-1]:g}+"], ["observed", "expected"]
            )
    if not parts:
        raise ValueError("plot_counts needs a species with a family of counts.")
    return pd.concat(parts, names=["species", "count"])

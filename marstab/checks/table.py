"""The table of checks. A fit's warnings, `Diagnostics` and `Robustness` are each a view of it."""

from collections.abc import Callable, Iterable
from enum import Flag, auto
from functools import partial
from typing import NamedTuple

from marstab._findings import Finding, Remedy
from marstab.checks import amending, counts, of_fit, residuals, segments
from marstab.checks.subject import Outcome, Subject
from marstab.fit.fitted import Fitted
from marstab.specification import remedies

_MOST_CHECKED_AT_ONCE = 150  # parameters, for a new fit to check that they are identified


class Use(Flag):
    """Where a check is used."""

    WARNING = auto()  # Every fit warns of it, and a summary repeats that.
    DOUBT = auto()  # Only a summary or an answer speaks of it.
    DIAGNOSTIC = auto()  # It is a table of `Diagnostics`.
    AMENDMENT = auto()  # The sensitivity analysis applies its first remedy.


class Check(NamedTuple):
    """One thing that may be wrong with a fit."""

    name: str
    test: Callable[[Subject], Outcome]
    remedy: Callable[[Subject], list[Remedy]] | None  # None if the findings bring any that exist
    use: Use
    finds: str = ""  # for an amendment: what the model leaves out

    def findings(self, subject: Subject, outcome: Outcome | None = None) -> list[Finding]:
        """What the test finds, with the remedies that the user can pass and the model can take."""
        definition, found = subject.fitted.definition, (outcome or self.test(subject)).findings
        if found and self.remedy is not None:
            named = definition.source.key_columns.values()
            offered = [
                remedy
                for remedy in self.remedy(subject)
                if remedy.keywords and all(column.name in named for column in remedy.columns)
            ]
            found = [finding.changed(remedies=offered) for finding in found]
        return [remedies.usable(definition, finding) for finding in found]


def _of_fit(
    find: Callable[[Fitted], Iterable[Finding]], use: Use = Use.WARNING, of_given: bool = False
) -> Check:
    """A check with no p-value. It applies to parameters that were given only if `of_given`."""

    def test(subject: Subject) -> Outcome:
        applies = of_given or subject.fitted.is_estimated
        return Outcome(list(find(subject.fitted)) if applies else [])

    return Check(find.__name__, test, None, use)


def _omission(name: str, remedy: Callable[[Subject], list[Remedy]], finds: str) -> Check:
    return Check(name, partial(residuals.omission, name, finds), remedy, Use.AMENDMENT, finds)


_BOTH = Use.DIAGNOSTIC | Use.AMENDMENT
_ROWS = (
    _of_fit(of_fit.convergence, of_given=True),
    _of_fit(of_fit.unseen_species),
    _of_fit(of_fit.variances),
    _of_fit(of_fit.no_overlap),
    _of_fit(of_fit.sparse_sampling),
    _of_fit(of_fit.few_rows),
    _of_fit(of_fit.short_series),
    _of_fit(of_fit.hidden_drivers),
    _of_fit(of_fit.stationarity, of_given=True),
    _of_fit(of_fit.extinctions, Use.DOUBT, of_given=True),
    Check(
        "shared_times",
        segments.shared_times,
        amending.time_effects,
        _BOTH,
        "times that segments share",
    ),
    Check("segment_B", segments.segment_B, amending.random_B, _BOTH, "segments' own interactions"),
    Check(
        "segment_means",
        segments.segment_means,
        amending.random_intercepts,
        _BOTH,
        "segments' own means",
    ),
    _omission("season", amending.season, "a season"),
    _omission("trend", amending.trend, "a trend"),
    _omission("shift", amending.shifts, "a shift in level"),
    _omission("changing_variance", amending.noise_scale, "changing variance"),
    Check("outliers", residuals.outliers, amending.pulses, _BOTH, "outliers"),
    Check(
        "serial_correlation", residuals.serial_correlation, amending.sampling_error, Use.DIAGNOSTIC
    ),
    Check("second_lag", residuals.second_lag, amending.further_lag, Use.DIAGNOSTIC),
    Check("curvature", residuals.curvature, None, Use.DIAGNOSTIC),
    Check("normality", residuals.normality, None, Use.DIAGNOSTIC),
    Check("overdispersion", counts.overdispersion, amending.negative_binomial, Use.DIAGNOSTIC),
    Check("excess_zeros", counts.excess_zeros, None, Use.DIAGNOSTIC),
)
CHECKS = {check.name: check for check in _ROWS}


def used_as(use: Use) -> list[Check]:
    """The checks that have any of these uses, in the table's order."""
    return [check for check in _ROWS if check.use & use]


def findings_of(fitted: Fitted, use: Use = Use.WARNING) -> list[Finding]:
    """What the checks of some uses find, at their usual level."""
    subject = Subject(fitted)
    return [finding for check in used_as(use) for finding in check.findings(subject)]


def warnings_of(fitted: Fitted) -> list[Finding]:
    """What a new fit warns of. Its errors are computed only if that is cheap beside its search."""
    several = len(fitted.estimate.peaks) > 1 and fitted.estimate.converged
    if several and fitted.structure.size <= _MOST_CHECKED_AT_ONCE:
        return findings_of(fitted) + of_fit.unidentified(fitted, "approx")
    return findings_of(fitted)

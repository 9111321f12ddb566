"""The table of checks. A fit's warnings, `Diagnostics` and `Robustness` are each a view of it."""

from collections.abc import Callable, Iterable, Sequence
from enum import Flag, auto
from functools import partial
from typing import NamedTuple

from marstab._base import conjoined
from marstab._findings import Finding, Remedy
from marstab.checks import amending, counts, of_fit, residuals, rivals, segments
from marstab.checks.subject import Outcome, Subject
from marstab.fit.fitted import Fitted
from marstab.specification import remedies

_MOST_CHECKED_AT_ONCE = 150  # parameters, for a new fit to check that they are identified


class Use(Flag):
    """Where a check is used."""

    WARNING = auto()  # Every fit warns of it, and a summary repeats that.
    DOUBT = auto()  # Only a summary or an answer speaks of it.
    DIAGNOSTIC = auto()  # It is a table of `Diagnostics`.
    AMENDMENT = auto()  # The data can decide it, and its remedy replaces the model as written.
    ALTERNATIVE = auto()  # They seldom can. A supported link must hold with its remedy too.
    RIVAL = auto()  # A robust link must withstand it.
    ENVELOPE = auto()  # If it is plausible, its interval for stability joins the others.
    SEARCH = auto()  # It needs a fit by a search, which a large model may go without.


class Check(NamedTuple):
    """One thing that may be wrong with a fit."""

    name: str
    test: Callable[[Subject], Outcome]
    remedy: Callable[[Subject], list[Remedy]] | None  # None if the findings bring any that exist
    use: Use
    finds: str = ""  # for the sensitivity analysis: what the model may leave out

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


def _in_time(name: str, remedy: Callable[[Subject], list[Remedy]], use: Use) -> Check:
    test = residuals.established if use == Use.AMENDMENT else residuals.suggested
    return Check(name, partial(test, name), remedy, use, f"a {name}")


_BOTH = Use.DIAGNOSTIC | Use.AMENDMENT
_ALTERNATIVE = Use.ALTERNATIVE | Use.ENVELOPE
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
        "times that the segments share",
    ),
    Check(
        "segment_B", segments.segment_B, amending.random_B, _BOTH, "each segment's own interactions"
    ),
    Check(
        "segment_means",
        segments.segment_means,
        amending.own_means,
        _BOTH,
        "each segment's own mean",
    ),
    Check("season", residuals.season, amending.season, Use.AMENDMENT, "a season"),
    _in_time("trend", amending.trend, Use.AMENDMENT),
    _in_time("shift", amending.established_shifts, Use.AMENDMENT),
    _in_time("trend", amending.trend, _ALTERNATIVE),
    _in_time("shift", amending.suggested_shifts, _ALTERNATIVE),
    Check(
        "changing_variance",
        residuals.changing_variance,
        amending.noise_scale,
        _ALTERNATIVE,
        "changing variance",
    ),
    Check(
        "outliers", residuals.outliers, amending.pulses, Use.DIAGNOSTIC | _ALTERNATIVE, "outliers"
    ),
    Check("sandwich", rivals.sandwich, None, Use.RIVAL, "a few influential samples"),
    Check("own_past", rivals.own_past, None, Use.RIVAL, "the species' own past"),
    Check("fixed_total", rivals.fixed_total, None, Use.RIVAL, "a fixed total"),
    Check(
        "obs_error",
        rivals.sampling_error,
        None,
        Use.RIVAL | Use.ENVELOPE | Use.SEARCH,
        "sampling error",
    ),
    Check("hidden_driver", rivals.hidden_driver, None, Use.RIVAL | Use.SEARCH, "a hidden driver"),
    Check("further_lags", rivals.further_lags, None, Use.ENVELOPE | Use.SEARCH, "a longer memory"),
    Check("curvature", rivals.curvature, None, Use.ENVELOPE, "curved density dependence"),
    Check(
        "serial_correlation", residuals.serial_correlation, amending.sampling_error, Use.DIAGNOSTIC
    ),
    Check("second_lag", residuals.second_lag, amending.further_lag, Use.DIAGNOSTIC),
    Check("curvature", residuals.curvature, None, Use.DIAGNOSTIC),
    Check("normality", residuals.normality, None, Use.DIAGNOSTIC),
    Check("overdispersion", counts.overdispersion, amending.negative_binomial, Use.DIAGNOSTIC),
    Check("excess_zeros", counts.excess_zeros, None, Use.DIAGNOSTIC),
)


def used_as(use: Use) -> list[Check]:
    """The checks that have any of these uses, in the table's order."""
    return [check for check in _ROWS if check.use & use]


def named(use: Use) -> dict[str, Check]:
    """The checks of one use, by name. A name may stand in two rows, but never twice in one use."""
    return {check.name: check for check in used_as(use)}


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


_OF_ANALYSIS = Use.AMENDMENT | Use.ALTERNATIVE | Use.RIVAL | Use.ENVELOPE
# The other explanations, by their names in ``lost_to`` and in the table of stability.
EXPLANATIONS = {check.name: check.finds for check in used_as(_OF_ANALYSIS)} | {
    "nearby_plots": "the likeness of nearby segments",
    "fitted": "one mean for all the segments",  # the user's own, where only a precaution amended it
}


def word_for(fitted: Fitted, name: str) -> str:
    """With the user's own word for a segment, as in "each plot's own mean"."""
    column = fitted.definition.source.key_columns.get("segment", "segment")
    return EXPLANATIONS[name].replace("segment", str(column))


def in_words(fitted: Fitted, names: Sequence[str], conjunction: str = "and") -> str:
    return conjoined([word_for(fitted, name) for name in names], conjunction)

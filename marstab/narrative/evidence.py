"""All that an answer rests on, gathered before any of it is worded.

Every fit, check and bootstrap that an answer needs is run here. The sentences only read the result.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from marstab._base import FloatArray
from marstab._findings import Either, Finding
from marstab._progress import working
from marstab.checks import verdicts
from marstab.checks.envelope import Envelope
from marstab.checks.of_fit import unidentified
from marstab.checks.omissions import LEVEL
from marstab.checks.sensitivity import CHECKING, SensitivityAnalysis
from marstab.checks.subject import Subject
from marstab.checks.table import Use, findings_of, named
from marstab.checks.verdicts import Verdicts
from marstab.dynamics import responses
from marstab.dynamics.measures import System
from marstab.fit.fitted import Fitted
from marstab.fit.random_walks import has_fixed_unit_root
from marstab.hypothesis import differences, links
from marstab.resampling.bootstrap import Bootstrap, pairs_to_compare
from marstab.specification import remedies
from marstab.treatments import effects, growth
from marstab.treatments.recovery import Recovery, recovery

_MOST_RECOVERIES = 2
MOST_CHECKED = 20  # species whose residuals are tested; the tests cost as their square
# The diagnostics that no other model stands for, and those that the headline's may.
_ALWAYS_DOUBTS = ("normality", "excess_zeros")
_DOUBTS_OF_MEMORY = ("serial_correlation", "second_lag", "curvature")


class Return(NamedTuple):
    """What is known of stability. Each array has a row for each stratum."""

    system: System  # that of the headline
    leader: str = "amended"  # the name of its model
    ends: FloatArray | None = None  # of the envelope for max_eigenvalue
    others: Mapping[str, FloatArray] = {}  # max_eigenvalue in the envelope's other models
    periods: FloatArray | None = None  # of a cycle, as (strata, replicates); NaN where none shows
    slower: Mapping[tuple[int, int], float] = {}  # by pair of strata, the slower first: a p-value
    is_curved_beyond_reach: bool = False


class Evidence(NamedTuple):
    """What can be claimed of a fit."""

    fitted: Fitted  # the amended model, from which the estimates in claims come
    alpha: float
    analysis: SensitivityAnalysis | None  # None for a fit that makes no claim to check
    envelope: Envelope | None
    links: Verdicts | None  # None if they cannot be tested
    differences: pd.DataFrame | None  # likewise
    stability: Return
    doubts: list[Finding]
    not_checked: Mapping[str, str] = {}  # each with the reason
    effects: pd.DataFrame | None = None  # of the terms that are no calendar, if there are any
    recoveries: Sequence[Recovery] = ()  # from the supported ones that come to an end
    growth: pd.DataFrame | None = None  # if the model can grow


def doubts_about(fitted: Fitted) -> list[Finding]:
    """The findings about a model's keywords, its data and its fit."""
    return [
        *remedies.model_findings(fitted.definition),
        *findings_of(fitted, Use.WARNING),
        *unidentified(fitted, fitted.cov_type),
        *findings_of(fitted, Use.DOUBT),
    ]


def _of_residuals(subject: Subject, is_headline: bool) -> list[Finding]:
    """What the residuals show that no other model allows for, at 1% in all, the clearest first."""
    if len(subject.fitted.surveys) > MOST_CHECKED:
        way = Either(": see diagnostics()")
        return [Finding("untested", f"With so many species the residuals were not tested{way}.")]
    names = _ALWAYS_DOUBTS + _DOUBTS_OF_MEMORY * is_headline
    checks = [named(Use.DIAGNOSTIC)[name] for name in names]
    subject = subject.at_level(LEVEL / len(checks))
    outcomes = [(check, check.test(subject)) for check in checks]
    flagged = sorted((x for x in outcomes if x[1].findings), key=lambda x: x[1].test.pvalue)
    return [finding for check, outcome in flagged for finding in check.findings(subject, outcome)]


def _slower(envelope: Envelope) -> dict[tuple[int, int], float]:
    """Holm's p-value that one stratum is the slower, in the model that is least sure of it."""
    fitted, found = envelope.analysis.amended, {}
    for a, b in pairs_to_compare(fitted):
        if np.allclose(fitted.systems.B[a], fitted.systems.B[b], rtol=1e-10, atol=0):
            continue
        if tests := [x for model in envelope.members.values() if (x := model.contrast(a, b))]:
            is_slower, pvalues = zip(*tests, strict=True)
            agree = len(set(is_slower)) == 1
            found[(a, b) if is_slower[0] else (b, a)] = max(pvalues) if agree else 1.0
    adjusted = multipletests(list(found.values()), method="holm")[1] if found else []
    return dict(zip(found, adjusted, strict=True))


def _return(envelope: Envelope, alpha: float, intervals: bool) -> Return:
    system, leader = envelope.headline.system, envelope.leader
    others = {name: x.system.radius for name, x in envelope.members.items() if name != leader}
    found = Return(system, leader, None, others)
    if envelope.is_curved_beyond_reach:
        return found._replace(is_curved_beyond_reach=True)
    if not (intervals and envelope.has_intervals and system.stationary.any()):
        return found
    found = found._replace(ends=envelope.ends(alpha))
    with suppress(ValueError):  # No replicate could be refitted, which the ends already show.
        if np.isfinite(responses.visible_period(system.B)).any():
            found = found._replace(periods=responses.visible_period(envelope.headline.drawn_B).T)
        found = found._replace(slower=_slower(envelope))
    return found


def _effects(fitted: Fitted, analysis: SensitivityAnalysis, alpha: float) -> pd.DataFrame | None:
    causes = effects.causes_of(analysis.written).values()
    labels = [cause.label for cause in causes if effects.is_asked_about(analysis.written, cause)]
    return effects.of_causes(fitted, labels, alpha, check=True) if labels else None


def _recoveries(analysis: SensitivityAnalysis, table: pd.DataFrame, alpha: float) -> list[Recovery]:
    supported = table[table["supported"]].sort_values("pvalue", kind="stable")
    found = (recovery(analysis, label, alpha) for label in supported.index.unique("term"))
    return list(islice(filter(None, found), _MOST_RECOVERIES))


def gather(
    fitted: Fitted,
    analysis: SensitivityAnalysis | None,
    alpha: float,
    boot: Bootstrap | None = None,
    method: str = "auto",
    intervals: bool = True,
) -> Evidence:
    """The evidence of a fit's `analysis`. A bootstrap that the user ran refines its intervals."""
    if analysis is None:
        stability = Return(fitted.systems)
        return Evidence(fitted, alpha, None, None, None, None, stability, doubts_about(fitted))
    with working(CHECKING):
        amended, envelope = analysis.amended, Envelope(analysis, boot, method)
        has_links = links.free_between(amended).any()
        has_pairs = differences.can_differ(amended, differences.with_reference(amended)).any()
        stability = (
            Return(amended.systems)
            if amended.systems.no_measures or has_fixed_unit_root(amended)
            else _return(envelope, alpha, intervals)
        )
        found = verdicts.of_links(analysis, alpha, "fdr_bh") if has_links else None
        has_rivals = found is not None and found.table["supported"].any()
        of_terms = _effects(fitted, analysis, alpha)
        return Evidence(
            amended,
            alpha,
            analysis,
            envelope,
            found,
            verdicts.of_differences(analysis, alpha, "fdr_bh") if has_pairs else None,
            stability,
            [
                *doubts_about(amended),
                *(boot.failures if boot else []),
                *_of_residuals(analysis.subject, stability.leader == "amended"),
            ],
            analysis.failures(Use.ENVELOPE | Use.RIVAL if has_rivals else Use.ENVELOPE),
            of_terms,
            [] if of_terms is None else _recoveries(analysis, of_terms, alpha),
            growth.growth(fitted, alpha) if growth.can_grow(analysis.written) else None,
        )

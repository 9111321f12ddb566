"""The answer: a few sentences that claim no more than the sensitivity analysis allows."""

from marstab._findings import Either
from marstab.narrative import check_sentences, effect_sentences, link_sentences, return_sentences
from marstab.narrative.evidence import Evidence
from marstab.report.blocks import Block

TITLE = "What the data say"
_DOUBTS = "What casts doubt on this"
_NO_CLAIM = "The fit did not converge, so it supports no link and no claim about stability."
_NOT_CHECKED = "Nothing was checked, since that needs estimates with standard errors."
_MOST_DOUBTS = 3  # that an answer shows


def _clearest(doubts: list[str]) -> list[str]:
    """The first few doubts, and where the others are."""
    if len(doubts) <= _MOST_DOUBTS:
        return doubts
    where = Either("summary() and diagnostics() have", "--full has")
    return [*doubts[:_MOST_DOUBTS], f"{where} {len(doubts) - _MOST_DOUBTS} more."]


def answer(evidence: Evidence) -> list[Block]:
    """The findings, what was checked, and the clearest doubts that are left."""
    doubts, analysis = Block(_DOUBTS, notes=_clearest([*evidence.doubts])), evidence.analysis
    if not evidence.fitted.estimate.converged:
        return [Block("", notes=[_NO_CLAIM]), doubts]
    findings = [
        *effect_sentences.about_effects(evidence),
        *effect_sentences.about_growth(evidence),
        *link_sentences.about_links(evidence),
        *return_sentences.about_return(evidence),
        *return_sentences.about_cycles(evidence),
        *link_sentences.about_differences(evidence),
        *return_sentences.about_contrasts(evidence),
    ]
    if analysis is not None and analysis.is_of_full_model:
        findings.append("All this is of the full model, from which select() chose.")
    checks = [_NOT_CHECKED]
    if analysis is not None:
        checks = list(
            check_sentences.about_checks(analysis, evidence.not_checked, evidence.envelope)
        )
    return [
        Block("", notes=[*dict.fromkeys(findings)]),
        Block("What was checked", notes=checks),
        doubts,
    ]

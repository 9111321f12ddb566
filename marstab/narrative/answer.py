"""The answer: a few sentences that claim no more than the fit's intervals and checks allow."""

from collections.abc import Iterator

from marstab._findings import BOOTSTRAP, Either
from marstab.checks.rivals import not_rejected
from marstab.fit import wording
from marstab.narrative import check_sentences, link_sentences, return_sentences
from marstab.narrative.evidence import FAULTS_OF_SEGMENTS, Checked, Evidence
from marstab.report.blocks import Block

TITLE = "What the data say"
_DOUBTS = "What casts doubt on this"
_TO_BOOTSTRAP_AMENDED = Either(
    "the bootstrap of robustness().model", "--bootstrap, with the remedies written into the model,"
)
_NO_CLAIM = "The fit did not converge, so it supports no link and no claim about stability."
_MOST_DOUBTS = 3  # that an answer shows


def _after_the_return(shown: Evidence, caveat: str, season: bool) -> Iterator[str]:
    """`season` is whether one has been checked. The `caveat` ends each claim about groups."""
    fitted, boot, alpha = shown.fitted, shown.resampled, shown.alpha
    yield from return_sentences.about_cycles(fitted, boot, alpha, season)
    yield from link_sentences.about_differences(shown, caveat)
    yield from return_sentences.about_contrasts(fitted, boot, alpha, caveat)
    if shown.tested is not fitted:
        yield "Links are tested in the full model, and the return is the chosen one's."
    step = fitted.labels.grid.step
    if wording.step_name(fitted) == "step" and step.unit != "number":
        yield f"A step is {step}."


def _doubts(evidence: Evidence) -> list[str]:
    of_bootstrap = evidence.resampled.findings if evidence.resampled else []
    return [*evidence.of_fit, *of_bootstrap, *evidence.of_residuals]


def _clearest(doubts: list[str]) -> list[str]:
    """The first few doubts, and where the others are."""
    if len(doubts) <= _MOST_DOUBTS:
        return doubts
    where = Either("summary() and diagnostics() have", "--full has")
    return [*doubts[:_MOST_DOUBTS], f"{where} {len(doubts) - _MOST_DOUBTS} more."]


def as_written(evidence: Evidence) -> list[Block]:
    """The sentences and the doubts, from the model as it is. This opens a summary."""
    if not evidence.has_converged:
        return [Block("", notes=[_NO_CLAIM]), Block(_DOUBTS, notes=_doubts(evidence))]
    faults = wording.joined([FAULTS_OF_SEGMENTS[finding.code] for finding in evidence.of_residuals])
    caveat = f", but the segments {faults}, which the model leaves out" if faults else ""
    sentences = [
        *link_sentences.about_links(evidence, caveat),
        *return_sentences.about_return(evidence.fitted, evidence.resampled, evidence.alpha),
        *_after_the_return(evidence, caveat, season=False),
    ]
    unchecked = f"This takes the model to be true{Either(': answer() checks it')}."
    return [Block("", notes=sentences), Block(_DOUBTS, notes=[*_doubts(evidence), unchecked])]


def checked(evidence: Checked) -> list[Block]:
    """What survives the checks, what those were, and the clearest doubts that are left."""
    shown, written, sensitivity = evidence
    if sensitivity is None:
        return as_written(shown)
    checks = sensitivity.checks
    sentences = list(link_sentences.about_robust_links(shown, sensitivity))
    if checks.applied:
        sentences.append(
            f"These figures allow for {check_sentences.in_words(checks.applied)}, which the model "
            "leaves out."
        )
    way = _TO_BOOTSTRAP_AMENDED if checks.applied else BOOTSTRAP
    sentences += return_sentences.about_return(shown.fitted, shown.resampled, shown.alpha, way)
    if checks.applied:
        sentences += return_sentences.beside("As written", written, shown.fitted)
    if with_error := sensitivity.rivals.get("obs_error"):
        rejected = "" if "obs_error" in not_rejected(sensitivity.rivals) else ", which fits worse"
        lead = f"With sampling error{rejected}"
        sentences += return_sentences.beside(lead, with_error.fitted, None)
    sentences += return_sentences.about_long_run(shown.fitted, shown.resampled)
    failed = check_sentences.in_words(list(checks.failures))
    caveat = f", but the model leaves out {failed}" if failed else ""
    sentences += _after_the_return(shown, caveat, "season" in checks.tests)
    return [
        Block("", notes=sentences),
        Block("What was checked", notes=list(check_sentences.about_checks(sensitivity))),
        Block(_DOUBTS, notes=_clearest(_doubts(shown))),
    ]

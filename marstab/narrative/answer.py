"""The answer: a few sentences that claim no more than the fit's intervals and checks allow."""

from collections.abc import Iterator
from typing import NamedTuple

from marstab._advice import BOOTSTRAP, Either
from marstab._base import check_alpha
from marstab.checks.rivals import not_rejected
from marstab.checks.survival import Survival
from marstab.fit import wording
from marstab.fit.fitted import Fitted
from marstab.narrative import check_sentences, doubts, link_sentences, return_sentences
from marstab.narrative.return_sentences import Resampled
from marstab.report.blocks import Block

TITLE = "What the data say"
_DOUBTS = "What casts doubt on this"
_TO_BOOTSTRAP_AMENDED = Either(
    "the bootstrap of robustness().model", "--bootstrap, with the remedies written into the model,"
)
_NO_CLAIM = "The fit did not converge, so it supports no link and no claim about stability."


class Evidence(NamedTuple):
    """A fit and any bootstrap of it. After selection, links are `tested` in the full model."""

    fitted: Fitted
    tested: Fitted
    boot: Resampled | None

    @property
    def has_converged(self) -> bool:
        return self.fitted.estimate.converged and self.tested.estimate.converged


def _after_the_return(shown: Evidence, alpha: float, caveat: str, season: bool) -> Iterator[str]:
    """`season` is whether one has been checked. The `caveat` ends each claim about groups."""
    fitted, tested, boot = shown
    yield from return_sentences.about_cycles(fitted, boot, alpha, season)
    yield from link_sentences.about_differences(tested, alpha, caveat)
    yield from return_sentences.about_contrasts(fitted, boot, alpha, caveat)
    if tested is not fitted:
        yield "Links are tested in the full model, and the return is the chosen one's."
    step = fitted.labels.grid.step
    if wording.step_name(fitted) == "step" and step.unit != "number":
        yield f"A step is {step}."


def as_written(evidence: Evidence, alpha: float) -> list[Block]:
    """The sentences and the doubts, from the model as it is. This opens a summary."""
    fitted, tested, boot = evidence
    found = doubts.of_fit(tested, boot)
    if not evidence.has_converged:
        return [Block("", notes=[_NO_CLAIM]), Block(_DOUBTS, notes=found)]
    of_segments, caveat = doubts.of_segments(fitted)
    sentences = [
        *link_sentences.about_links(tested, check_alpha(alpha), caveat),
        *return_sentences.about_return(fitted, boot, alpha),
        *_after_the_return(evidence, alpha, caveat, season=False),
    ]
    unchecked = f"This takes the model to be true{Either(': answer() checks it')}."
    return [Block("", notes=sentences), Block(_DOUBTS, notes=[*found, *of_segments, unchecked])]


def checked(evidence: Evidence, survival: Survival, amended_boot: Resampled | None) -> list[Block]:
    """What survives the checks, what those were, and the clearest doubts that are left."""
    alpha, shown, checks = survival.alpha, evidence, survival.checks
    sentences = list(link_sentences.about_survivors(survival))
    if checks.applied:
        shown = Evidence(survival.amended, survival.amended, amended_boot)
        sentences.append(
            f"These figures allow for {check_sentences.in_words(checks.applied)}, which the model "
            "leaves out."
        )
    way = _TO_BOOTSTRAP_AMENDED if checks.applied else BOOTSTRAP
    sentences += return_sentences.about_return(shown.fitted, shown.boot, alpha, way)
    if checks.applied:
        sentences += return_sentences.beside("As written", evidence.fitted, shown.fitted)
    if with_error := survival.rivals.get("obs_error"):
        rejected = "" if "obs_error" in not_rejected(survival.rivals) else ", which fits worse"
        lead = f"With sampling error{rejected}"
        sentences += return_sentences.beside(lead, with_error.fitted, None)
    sentences += return_sentences.about_long_run(shown.fitted, shown.boot)
    left_out = check_sentences.in_words(list(checks.failures))
    caveat = f", but the model leaves out {left_out}" if left_out else ""
    sentences += _after_the_return(shown, alpha, caveat, "season" in checks.tests)
    found = [*doubts.of_fit(shown.tested, shown.boot), *doubts.of_residuals(shown.fitted)]
    return [
        Block("", notes=sentences),
        Block("What was checked", notes=list(check_sentences.about_checks(survival))),
        Block(_DOUBTS, notes=doubts.clearest(found)),
    ]

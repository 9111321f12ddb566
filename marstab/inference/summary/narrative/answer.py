"""The answer: a few sentences that claim no more than the fit's intervals allow."""

from marstab._advice import Either
from marstab._base import check_alpha
from marstab.fit.fitted import Fitted
from marstab.fit.warnings import findings, unidentified
from marstab.inference.diagnostics.results import Diagnostics
from marstab.inference.summary import wording
from marstab.inference.summary.narrative import link_sentences, return_sentences
from marstab.inference.summary.narrative.return_sentences import Resampled
from marstab.report.blocks import Block
from marstab.specification import remedies

_MOST_CHECKED = 20  # species; the checks cost as their square
TITLE = "What the data say"


def _sentences(fitted: Fitted, tested: Fitted, boot: Resampled | None, alpha: float) -> list[str]:
    if not (fitted.estimate.converged and tested.estimate.converged):
        return ["The fit did not converge, so it supports no link and no claim about stability."]
    found = [
        *link_sentences.about_links(tested, alpha),
        *return_sentences.about_return(fitted, boot, alpha),
        *return_sentences.about_cycles(fitted, boot, alpha),
        *link_sentences.about_differences(tested, alpha),
        *return_sentences.about_contrasts(fitted, boot, alpha),
    ]
    if tested is not fitted:
        found.append("Links are tested in the full model, and the return is the chosen one's.")
    step = fitted.labels.grid.step
    if wording.step_name(fitted) == "step" and step.unit != "number":
        found.append(f"A step is {step}.")
    return found


def _of_residuals(fitted: Fitted, checks: Diagnostics | None) -> list[str]:
    if not fitted.estimate.converged:
        return []
    if checks is None:
        return [f"The residuals are not checked here{Either(': see diagnostics()')}."]
    return checks.findings or ["No check of the residuals found anything wrong."]


def usual_checks(fitted: Fitted) -> Diagnostics | None:
    """The checks of the residuals, unless they would take long."""
    return Diagnostics(fitted, 5, 0.05) if len(fitted.surveys) <= _MOST_CHECKED else None


def answer(
    fitted: Fitted,
    alpha: float,
    checks: Diagnostics | None = None,
    boot: Resampled | None = None,
    full_model: Fitted | None = None,
) -> list[Block]:
    """The sentences, and then the doubts. After selection, links are those of the `full_model`."""
    tested = full_model or fitted
    warnings = [*remedies.cautions(tested.definition), *findings(tested)]
    warnings += unidentified(tested, tested.cov_type)
    doubts = [finding.text for finding in warnings] + (boot.doubts if boot else [])
    return [
        Block("", notes=_sentences(fitted, tested, boot, check_alpha(alpha))),
        Block("What casts doubt on this", notes=doubts + _of_residuals(fitted, checks)),
    ]

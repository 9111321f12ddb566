"""The answer: a few sentences that claim no more than the fit's intervals allow."""

from marstab._advice import Either
from marstab._base import check_alpha
from marstab.fit.fitted import Fitted
from marstab.fit.warnings import findings, unidentified
from marstab.inference.diagnostics import replicates
from marstab.inference.diagnostics.advice import OF_REPLICATES
from marstab.inference.diagnostics.results import Diagnostics
from marstab.inference.summary import wording
from marstab.inference.summary.narrative import link_sentences, return_sentences
from marstab.inference.summary.narrative.return_sentences import Resampled
from marstab.report.blocks import Block
from marstab.specification import remedies

_MOST_CHECKED = 20  # species; the checks cost as their square
TITLE = "What the data say"


def _sentences(
    fitted: Fitted, tested: Fitted, boot: Resampled | None, alpha: float, caveat: str
) -> list[str]:
    """The `caveat` ends each sentence that claims a link or a difference between groups."""
    if not (fitted.estimate.converged and tested.estimate.converged):
        return ["The fit did not converge, so it supports no link and no claim about stability."]
    found = [
        *link_sentences.about_links(tested, alpha, caveat),
        *return_sentences.about_return(fitted, boot, alpha),
        *return_sentences.about_cycles(fitted, boot, alpha),
        *link_sentences.about_differences(tested, alpha, caveat),
        *return_sentences.about_contrasts(fitted, boot, alpha, caveat),
    ]
    if tested is not fitted:
        found.append("Links are tested in the full model, and the return is the chosen one's.")
    step = fitted.labels.grid.step
    if wording.step_name(fitted) == "step" and step.unit != "number":
        found.append(f"A step is {step}.")
    return found


def _of_replicates(fitted: Fitted, checks: Diagnostics | None) -> dict[str, str]:
    """The findings about segments, which are cheap enough to look for in every summary."""
    has_replicates = fitted.labels.grid.segment[-1] >= len(fitted.panel.spans)
    checks = (
        (checks or usual_checks(fitted)) if has_replicates and fitted.estimate.converged else None
    )
    return {} if checks is None else checks._findings(OF_REPLICATES)


def _of_residuals(fitted: Fitted, checks: Diagnostics | None, found: list[str]) -> list[str]:
    if not fitted.estimate.converged:
        return []
    if checks is None:
        how = "otherwise checked" if found else "checked"
        return [*found, f"The residuals are not {how} here{Either(': see diagnostics()')}."]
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
    doubts += [remedies.worded(fitted.definition, x) for x in replicates.about_extinctions(fitted)]
    flagged = _of_replicates(fitted, checks)
    doubts += _of_residuals(fitted, checks, list(flagged.values()))
    faults = [OF_REPLICATES[name] for name in flagged]
    caveat = (
        f", but the segments {wording.joined(faults)}, which the model leaves out" if faults else ""
    )
    return [
        Block("", notes=_sentences(fitted, tested, boot, check_alpha(alpha), caveat)),
        Block("What casts doubt on this", notes=doubts),
    ]

"""What casts doubt on an answer: the fit's own warnings, and then what its residuals show."""

from marstab._advice import Either
from marstab.checks import segments
from marstab.checks.advice import CHECKS, OF_REPLICATES
from marstab.checks.checks import OMITTED
from marstab.checks.diagnostics import Diagnostics
from marstab.checks.omissions import LEVEL
from marstab.fit import wording
from marstab.fit.fitted import Fitted
from marstab.fit.warnings import findings, unidentified
from marstab.narrative.return_sentences import Resampled
from marstab.specification import remedies

_MOST_SHOWN = 3
_MOST_CHECKED = 20  # species; the checks cost as their square


def usual_checks(fitted: Fitted, alpha: float = 0.05) -> Diagnostics | None:
    """The checks of the residuals, unless they would take long."""
    return Diagnostics(fitted, 5, alpha) if len(fitted.surveys) <= _MOST_CHECKED else None


def of_fit(fitted: Fitted, boot: Resampled | None) -> list[str]:
    warnings = [*remedies.cautions(fitted.definition), *findings(fitted)]
    warnings += unidentified(fitted, fitted.cov_type)
    found = [finding.text for finding in warnings] + (boot.doubts if boot else [])
    extinctions = segments.about_extinctions(fitted)
    return found + [remedies.worded(fitted.definition, advice) for advice in extinctions]


def of_segments(fitted: Fitted) -> tuple[list[str], str]:
    """The findings about segments, which are cheap enough for any summary, and their caveat."""
    checks = usual_checks(fitted) if fitted.labels.grid.has_several_segments else None
    if checks is None or not (flagged := checks._findings(OF_REPLICATES)):
        return [], ""
    faults = wording.joined([OF_REPLICATES[name] for name in flagged])
    return list(flagged.values()), f", but the segments {faults}, which the model leaves out"


def of_residuals(fitted: Fitted) -> list[str]:
    """The findings that robustness has no remedy for, at 1% for them all, the clearest first."""
    names = [name for name in CHECKS if name not in OMITTED]
    if (checks := usual_checks(fitted, LEVEL / len(names))) is None:
        return [
            f"With so many species the residuals were not tested{Either(': see diagnostics()')}."
        ]
    found = checks._findings(names)
    pvalues = {name: getattr(checks, name)["pvalue"] for name in found}
    order = sorted(found, key=lambda name: pvalues[name].min() * pvalues[name].count())
    return [found[name] for name in order]


def clearest(found: list[str]) -> list[str]:
    """The first few, and where the others are."""
    if len(found) <= _MOST_SHOWN:
        return found
    where = Either("summary() and diagnostics() have", "--full has")
    return [*found[:_MOST_SHOWN], f"{where} {len(found) - _MOST_SHOWN} more."]

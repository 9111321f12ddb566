"""What was checked, what was found and what was not checked, as sentences."""

from collections.abc import Iterator

from marstab._base import listing
from marstab._findings import Either
from marstab.checks.sensitivity import Sensitivity
from marstab.checks.table import Use, used_as
from marstab.fit import wording
from marstab.specification import capabilities

OMITTED = {check.name: check.finds for check in used_as(Use.AMENDMENT)}
# The other explanations, by their names in ``lost_to``.
EXPLANATIONS = OMITTED | {
    "sandwich": "a few influential rows",
    "obs_error": "sampling error",
    "hidden_driver": "a hidden driver",
}


def in_words(names: list[str]) -> str:
    words = [EXPLANATIONS[name] for name in names]
    return wording.joined(words) if len(words) <= 5 else listing(words)


def about_remedies(sensitivity: Sensitivity) -> Iterator[str]:
    """Each flagged check, the clearest first."""
    checks = sensitivity.checks
    for name in sorted(checks.remedies, key=lambda name: checks.tests[name].pvalue):
        pvalue = checks.tests[name].pvalue
        level = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
        found = f"The model leaves out {OMITTED[name]} ({level})"
        if name in checks.failures:
            yield f"{found}, but cannot take {checks.remedies[name]}. {checks.failures[name]}"
        elif name == "changing_variance":
            yield f"{found}. Amended by scaling each row's noise as that of its ten neighbours."
        else:
            yield f"{found}. Amended with {checks.remedies[name]}."


def not_checked(sensitivity: Sensitivity) -> Iterator[str]:
    yield from sensitivity.checks.unchecked
    untried = "Sampling error and a hidden driver were not tried as rivals to the links"
    if not capabilities.allows(sensitivity.checks.amended.spec, "compare"):
        yield f"{untried}, since this likelihood cannot rank models."
    elif not sensitivity.with_rivals:
        yield f"{untried}{Either(': robustness() tries them')}."
    elif failed := [name for name, rival in sensitivity.rivals.items() if rival is None]:
        yield f"The model could not be fitted with {in_words(failed)}."


def about_checks(sensitivity: Sensitivity) -> Iterator[str]:
    """All of the above, and the checks that found nothing."""
    checks = sensitivity.checks
    yield from about_remedies(sensitivity)
    if passed := [name for name in OMITTED if name in checks.tests.keys() - checks.remedies]:
        yield f"Sought and not found: {in_words(passed)}."
    if tried := [name for name, rival in sensitivity.rivals.items() if rival is not None]:
        yield f"Tried as rivals to the links: {in_words(tried)}."
    yield from not_checked(sensitivity)

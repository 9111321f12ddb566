"""What was checked, what was found and what was not checked, as sentences."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from marstab._base import conjoined, is_number
from marstab._findings import Either
from marstab.checks.envelope import Envelope
from marstab.checks.omissions import Term
from marstab.checks.sensitivity import SensitivityAnalysis, is_small
from marstab.checks.table import Use, in_words, word_for
from marstab.data.time.grid import show
from marstab.fit import wording
from marstab.fit.fitted import Fitted


def _dated(fitted: Fitted, shifts: Sequence[Term]) -> str:
    times = sorted(fitted.labels.grid.keys.time.iloc[[shift.row for shift in shifts]])
    unit = wording.time_unit(fitted)[1]
    dates = conjoined([show(time) for time in times])
    is_calendar = unit == "year" or not is_number(times[0])
    when = (
        f"{'in' if is_number(times[0]) else 'on'} {dates}" if is_calendar else f"at {unit} {dates}"
    )
    return f"{'shifts' if times[1:] else 'a shift'} {when}"


def amendments(analysis: SensitivityAnalysis) -> list[str]:
    """What the amended model has that the user's has not."""
    found, fitted = analysis.amendments, analysis.amended
    return [
        _dated(fitted, found.shifts) if name == "shift" else word_for(fitted, name)
        for name in found.applied
    ]


def other_model(analysis: SensitivityAnalysis, name: str) -> str:
    """What sets a member of the envelope, or a rival, apart from the amended model."""
    if name == "shift":
        return _dated(analysis.amended, analysis.subject.suggested("shift").terms)
    return word_for(analysis.amended, name)


def allowing_for(words: Sequence[str], sentence: str) -> str:
    """A `sentence`, which begins in lower case, under a clause that names any amendments."""
    sentence = f"allowing for {conjoined(words)}, {sentence}" if words else sentence
    return sentence[0].upper() + sentence[1:]


def about_remedies(analysis: SensitivityAnalysis) -> Iterator[str]:
    """Each amendment and alternative, as its user would type it."""
    found, fitted = analysis.amendments, analysis.amended
    for name in found.applied:
        yield f"Amended for {word_for(fitted, name)}, with {found.remedies[name]}."
    for check, outcome in analysis.outcomes(Use.ALTERNATIVE):
        if outcome.remedy is not None:
            words = word_for(fitted, check.name)
            yield f"An alternative allows for {words}, with {outcome.remedy}."


def not_checked(analysis: SensitivityAnalysis, failures: Mapping[str, str]) -> Iterator[str]:
    """A sentence for each reason why some checks could not be made."""
    fitted = analysis.amended
    for reason in dict.fromkeys(failures.values()):
        names = [name for name in failures if failures[name] == reason]
        way = ""
        if not is_small(fitted) and analysis.subject.regression is not None:
            way = str(Either(" robustness(rivals=True) tries more."))
        yield f"Not checked: {in_words(fitted, names)}. {reason}{way}"


def about_checks(
    analysis: SensitivityAnalysis, failures: Mapping[str, str], envelope: Envelope | None
) -> Iterator[str]:
    """The checks that were allowed for, that found nothing, and that could not be made."""
    found = analysis.amendments
    passed, plausible = [name for name in found.tests if name not in found.remedies], []
    for check, outcome in analysis.outcomes(Use.ENVELOPE):
        if outcome.is_plausible:
            plausible.append(check.name)
            passed = [name for name in passed if name != check.name]
        elif np.isfinite(outcome.test.pvalue) and check.name not in found.tests:
            passed.append(check.name)
    models = envelope.candidates if envelope else {}
    outdone = [name for name in plausible if name in models and models[name].is_rejected]
    if allowed := [name for name in plausible if name not in outdone]:
        yield f"Plausible, and so allowed for: {in_words(analysis.amended, allowed)}."
    if envelope and outdone:
        better = in_words(analysis.amended, [envelope.leader])
        yield f"Suggested, but {better} fits far better: {in_words(analysis.amended, outdone)}."
    if passed:
        yield f"Sought and not found: {in_words(analysis.amended, passed)}."
    yield from not_checked(analysis, failures)

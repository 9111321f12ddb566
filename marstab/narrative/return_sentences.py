"""How fast the community returns, whether it cycles, and whether strata differ, as sentences."""

from collections.abc import Iterator

import numpy as np

from marstab._base import FloatArray, confidence, counted
from marstab._findings import BOOTSTRAP
from marstab.dynamics import measures, responses
from marstab.fit import wording
from marstab.fit.fitted import Fitted
from marstab.fit.random_walks import has_fixed_unit_root
from marstab.narrative import check_sentences
from marstab.narrative.check_sentences import allowing_for
from marstab.narrative.evidence import Evidence

MOST_GROUPS = 4  # that get a sentence each
_WORTH_A_SENTENCE = 1.25  # the ratio of two half-lives
# An outlier or a wild spell is there for all to see. It is the others that may or may not be.
_SEEN = ("outliers", "changing_variance")


def _steps(radius: float) -> float:
    return float(measures.half_life(np.array(radius)))


def half_life(fitted: Fitted, radius: float) -> str:
    """A number of the time's units, without their name."""
    return wording.in_time_units(fitted, _steps(radius)) if radius < 1 else "never"


def _with_unit(fitted: Fitted, radius: float) -> str:
    return wording.duration(fitted, _steps(radius)) if radius < 1 else "endless"


def alike(B: FloatArray) -> list[list[int]]:
    """The sets of strata that have one B."""
    sets: dict[bytes, list[int]] = {}
    for g, own in enumerate(B):
        sets.setdefault(own.tobytes(), []).append(g)
    return list(sets.values())


def _of_one(evidence: Evidence, strata: list[int]) -> str:
    """The sentence on the half-life of some strata that share a B. It begins in lower case."""
    fitted, found = evidence.fitted, evidence.stability
    radius, where = found.system.radius[strata[0]], wording.where(fitted, strata)
    if not found.system.stationary[strata[0]]:
        return f"no return can be claimed{where}: by the estimates, a disturbance never fades."
    estimate = _with_unit(fitted, radius)
    if found.ends is None:
        return f"by the estimates, half of a disturbance{where} fades in about {estimate}."
    (low, high), level = found.ends[strata[0]], f"{confidence(evidence.alpha)} interval"
    if high < 1:
        interval = f"{level} {half_life(fitted, low)} to {half_life(fitted, high)}"
        return f"half of a disturbance{where} fades in {estimate} ({interval})."
    return (
        f"the data do not show a return{where}. The half-life of a disturbance is put at "
        f"{estimate}, but its {level} runs from {half_life(fitted, low)} to never."
    )


def _of_many(evidence: Evidence) -> Iterator[str]:
    fitted, found = evidence.fitted, evidence.stability
    stationary = found.system.stationary
    if (radii := found.system.radius[stationary]).size:
        yield (
            f"in {counted(len(radii), 'group')}, the estimates of the half-life of a disturbance "
            f"run from {half_life(fitted, radii.min())} to {_with_unit(fitted, radii.max())}."
        )
    doubtful = ~stationary if found.ends is None else ~(found.ends[:, 1] < 1)
    if doubtful.any():
        where = wording.where(fitted, np.flatnonzero(doubtful).tolist())
        yield f"the data do not show a return{where}."


def _range(fitted: Fitted, radii: FloatArray) -> str:
    """The strata's half-lives in words, such as '3.1 months' or '2 to 5.5 months'."""
    shortest, longest = radii.min(), radii.max()
    if half_life(fitted, shortest) == half_life(fitted, longest):
        return _with_unit(fitted, longest)
    first = half_life(fitted, shortest) if longest < 1 else _with_unit(fitted, shortest)
    return f"{first} to {_with_unit(fitted, longest)}"


def _not_told_apart(evidence: Evidence) -> Iterator[str]:
    """The other model whose half-life is furthest from the headline's, if it is far."""
    found, analysis = evidence.stability, evidence.analysis
    own = measures.half_life(found.system.radius).clip(1e-3, 1e3)
    gaps = {
        name: np.abs(np.log(measures.half_life(radii).clip(1e-3, 1e3) / own)).max()
        for name, radii in found.others.items()
        if name not in _SEEN
    }
    if analysis is not None and max(gaps.values(), default=0) > np.log(_WORTH_A_SENTENCE):
        name = max(gaps, key=gaps.__getitem__)
        yield (
            f"With {check_sentences.other_model(analysis, name)}, which these data can neither "
            f"show nor rule out, it would be {_range(evidence.fitted, found.others[name])}."
        )


def _what_it_is_of(evidence: Evidence) -> Iterator[str]:
    fitted = evidence.fitted
    if fitted.panel.moderators.size:
        yield "That is with the moderators at their means."
    if fitted.panel.times is not None:
        segment = fitted.definition.source.key_columns.get("segment", "segment")
        yield (
            f"That is for a disturbance of one {segment}. If individuals move between them, a "
            "disturbance of them all may last longer."
        )
    if evidence.stability.ends is None and fitted.is_estimated:
        yield f"That is an estimate alone, and may be far off: {BOOTSTRAP} gives intervals."


def about_return(evidence: Evidence) -> Iterator[str]:
    """The half-life of the slowest mode."""
    found, analysis = evidence.stability, evidence.analysis
    if found.system.no_measures:
        yield "No return can be claimed, since B is not the whole feedback."
        return
    if has_fixed_unit_root(evidence.fitted):
        yield "The model takes it as given that a disturbance never fades, so it has no half-life."
        return
    if found.is_curved_beyond_reach:
        yield (
            "No return can be claimed. Density dependence is clearly curved, which a line through "
            "logs may take for stability, and no curved model can be fitted at uneven times."
        )
        return
    sets, added = alike(found.system.B), list[str]()
    if analysis is not None:
        added = check_sentences.amendments(analysis)
        if found.leader != "amended":
            added.append(check_sentences.other_model(analysis, found.leader))
    is_many = len(sets) > MOST_GROUPS
    for place, text in enumerate(
        _of_many(evidence) if is_many else (_of_one(evidence, x) for x in sets)
    ):
        yield allowing_for(added * (place == 0), text)
    if found.system.stationary.any():
        yield from _not_told_apart(evidence)
        yield from _what_it_is_of(evidence)


def about_cycles(evidence: Evidence) -> Iterator[str]:
    fitted, found, alpha = evidence.fitted, evidence.stability, evidence.alpha
    if found.system.no_measures or found.is_curved_beyond_reach:
        return
    periods = responses.visible_period(found.system.B)
    cycling = [strata for strata in alike(found.system.B) if np.isfinite(periods[strata[0]])]
    for strata in cycling[:2]:
        where, period = wording.where(fitted, strata), wording.duration(fitted, periods[strata[0]])
        drawn = None if found.periods is None else found.periods[strata[0]]
        if drawn is None:
            yield f"The estimates{where} have a cycle of about {period}, which is not tested."
        elif np.isfinite(drawn).mean() < 1 - alpha:
            yield f"There may be a cycle{where} of about {period}, but the data do not show it."
        else:
            ends = np.nanquantile(drawn, [alpha / 2, 1 - alpha / 2])
            low, high = (wording.in_time_units(fitted, end) for end in ends)
            interval = f"{confidence(alpha)} interval {low} to {high}"
            yield f"There is a cycle{where} of {period} ({interval})."
    if len(cycling) > 2:
        yield f"The estimates of {counted(sum(map(len, cycling[2:])), 'more group')} have one too."


def about_contrasts(evidence: Evidence) -> Iterator[str]:
    """Whether some strata return more slowly than others."""
    fitted, found = evidence.fitted, evidence.stability
    if len(fitted.strata) < 2 or found.system.no_measures or has_fixed_unit_root(fitted):
        return
    kind = wording.word_for_strata(fitted)
    if not found.slower:
        if len(alike(fitted.systems.B)) == 1:
            yield f"The {kind}s share B in this model, so it cannot show that their returns differ."
        elif fitted.is_estimated:
            yield f"Whether the {kind}s differ in their return is not tested here."
        return
    clear = [
        f"{wording.stratum_name(fitted, slow)} is slower to return than "
        f"{wording.stratum_name(fitted, fast)} (p = {pvalue:.2g})"
        for (slow, fast), pvalue in found.slower.items()
        if pvalue <= evidence.alpha
    ]
    pairs = counted(len(found.slower), "pair")
    if clear:
        yield f"{wording.joined(clear)}, of {pairs} compared."
    else:
        yield f"The {kind}s do not differ clearly in how fast they return ({pairs} compared)."

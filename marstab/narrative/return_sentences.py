"""How fast the community returns, whether it cycles, and whether strata differ, as sentences."""

from collections.abc import Iterator

import numpy as np

from marstab._base import confidence, counted
from marstab._findings import BOOTSTRAP, Either
from marstab.data.time import parse
from marstab.dynamics import measures, responses, what_if
from marstab.fit import wording
from marstab.fit.fitted import Fitted
from marstab.fit.wording import rounded
from marstab.narrative.evidence import Resampled

_MOST_GROUPS = 4  # that get a sentence each
_MOST_HELD = 30  # species, of which each in turn is held
_SLOW = 6  # over the transitions: so near to 1, an eigenvalue cannot be told from it


def _half_life(radius: float) -> str:
    steps = float(measures.half_life(np.array(radius)))
    return rounded(steps) if np.isfinite(steps) else "never"


def _in_steps(fitted: Fitted, number: str) -> str:
    return f"{number} {wording.step_name(fitted)}{'' if number == '1' else 's'}"


def _eigenvalue(radius: float) -> str:
    return f"max_eigenvalue {radius:.{3 if abs(radius - 1) < 0.01 else 2}f}"


def _alike(fitted: Fitted) -> list[list[int]]:
    """The sets of strata that have one B."""
    sets: dict[bytes, list[int]] = {}
    for g, B in enumerate(fitted.systems.B):
        sets.setdefault(B.tobytes(), []).append(g)
    return list(sets.values())


def _of_one(fitted: Fitted, strata: list[int], boot: Resampled | None, level: str) -> str:
    radius, where = fitted.systems.radius[strata[0]], wording.where(fitted, strata)
    if not fitted.systems.stationary[strata[0]]:
        return f"No return can be claimed{where}: B is not stationary ({_eigenvalue(radius)})."
    estimate = _in_steps(fitted, _half_life(radius))
    if boot is None:
        return f"Half of a disturbance{where} fades in about {estimate} ({_eigenvalue(radius)})."
    low, high = map(_half_life, boot.ends[strata[0]])
    if "never" in (low, high):
        least = f"; {level} for the half-life: {_in_steps(fitted, low)} or more"
        least = "" if low == "never" else least
        return f"The data do not show a return{where} ({_eigenvalue(radius)}{least})."
    return (
        f"Half of a disturbance{where} fades in {estimate} ({level} {low} to {high}; "
        f"{_eigenvalue(radius)})."
    )


def _of_many(fitted: Fitted, boot: Resampled | None) -> Iterator[str]:
    stationary = fitted.systems.stationary
    if not stationary.all():
        where = wording.where(fitted, np.flatnonzero(~stationary).tolist())
        yield f"No return can be claimed{where}: B is not stationary."
    if (radii := fitted.systems.radius[stationary]).size:
        yield (
            f"In {counted(len(radii), 'group')}, half of a disturbance fades in between "
            f"{_half_life(radii.min())} and {_half_life(radii.max())} "
            f"{wording.step_name(fitted)}s, by their estimates."
        )
    if boot is not None and (doubtful := stationary & ~(boot.ends[:, 1] < 1)).any():
        where = wording.where(fitted, np.flatnonzero(doubtful).tolist())
        yield f"The intervals do not show a return{where}."


def about_return(
    fitted: Fitted, boot: Resampled | None, alpha: float, way: Either = BOOTSTRAP
) -> Iterator[str]:
    """The half-life of the slowest mode. `way` is how to get an interval for it."""
    if fitted.systems.no_measures:
        yield "No return can be claimed, since B is not the whole feedback."
        return
    sets, stationary = _alike(fitted), fitted.systems.stationary
    if len(sets) > _MOST_GROUPS:
        yield from _of_many(fitted, boot)
    else:
        level = f"{confidence(alpha)} interval"
        yield from (_of_one(fitted, strata, boot, level) for strata in sets)
    if not stationary.any():
        return
    if fitted.panel.moderators.size:
        yield "That is with the moderators at their means."
    if boot is None and fitted.is_estimated:
        yield f"That is an estimate alone, and may be far off: {way} gives intervals."


def about_long_run(fitted: Fitted, boot: Resampled | None) -> Iterator[str]:
    """Whether the community, or what is left with one species held, may never settle."""
    system, p = fitted.systems, len(fitted.species)
    if system.no_measures:
        return
    radius = system.radius + _SLOW / fitted.transitions if boot is None else boot.ends[:, 1]
    doubtful = ~(radius < 1)
    if 1 < p <= _MOST_HELD:
        doubtful |= (what_if.each_held(system, np.ones(p)).radius >= 1).any(axis=-1)
    if doubtful.any():
        yield (
            f"Long-run figures{wording.where(fitted, np.flatnonzero(doubtful).tolist())}, such as "
            "means and scenarios, cannot be trusted: some species may never settle."
        )


def _half_lives(fitted: Fitted) -> str:
    """Such as '3.1 months', or '2 to 5.5 months' over the strata."""
    radii = fitted.systems.radius
    shortest, longest = _half_life(radii.min()), _half_life(radii.max())
    if longest == "never":
        return "endless" if shortest == "never" else f"{_in_steps(fitted, shortest)} to endless"
    return ("" if shortest == longest else f"{shortest} to ") + _in_steps(fitted, longest)


def beside(lead: str, other: Fitted, unless_like: Fitted | None) -> Iterator[str]:
    """The half-life of another model."""
    is_same = unless_like is not None and _half_lives(other) == _half_lives(unless_like)
    if not (other.systems.no_measures or is_same):
        yield f"{lead}, the half-life is {_half_lives(other)}."


def _may_be_the_season(fitted: Fitted, period: float, was_checked: bool) -> bool:
    """Whether so many steps are near a year or half of one, for all that the times show."""
    grid = fitted.labels.grid
    if fitted.panel.times is not None:  # These absorb any season.
        return False
    if parse.kind_of(grid.keys.time) != "dates":
        return not was_checked and wording.step_name(fitted) != "year"
    days = np.median(np.diff(parse.days(grid.keys.time))[fitted.panel.has_step[1:]])
    return bool(0.35 < period * days / fitted.panel.typical_interval / 365.25 < 1.5)


def about_cycles(
    fitted: Fitted, boot: Resampled | None, alpha: float, has_checked_season: bool
) -> Iterator[str]:
    if fitted.systems.no_measures:
        return
    periods, step = responses.visible_period(fitted.systems.B), wording.step_name(fitted)
    cycling = [strata for strata in _alike(fitted) if np.isfinite(periods[strata[0]])]
    for strata in cycling[:2]:
        where, period = wording.where(fitted, strata), rounded(periods[strata[0]])
        text, doubt = f"The estimate{where} has a cycle of about {period} {step}s", ""
        if _may_be_the_season(fitted, periods[strata[0]], has_checked_season):
            text = f"The estimate{where} swings with a period of about {period} {step}s"
            doubt = " That may be a season."
        if boot is None:
            yield f"{text}{', which is not tested' * fitted.is_estimated}.{doubt}"
            continue
        drawn = responses.visible_period(boot.B[:, strata[0]])
        if (share := np.isfinite(drawn).mean()) < 1 - alpha:
            yield f"{text}, but only {np.floor(100 * share):.0f}% of the replicates do.{doubt}"
        else:
            low, high = map(rounded, np.nanquantile(drawn, [alpha / 2, 1 - alpha / 2]))
            yield f"{text} ({low} to {high} in {confidence(alpha)} of the replicates).{doubt}"
    if len(cycling) > 2:
        yield f"So do those of {counted(sum(map(len, cycling[2:])), 'more group')}."


def about_contrasts(
    fitted: Fitted, boot: Resampled | None, alpha: float, caveat: str
) -> Iterator[str]:
    """Whether some strata return more slowly than others."""
    if len(fitted.strata) < 2 or fitted.systems.no_measures:
        return
    kind = wording.word_for_strata(fitted)
    if boot is None or not boot.slower:
        if len(_alike(fitted)) == 1:
            yield f"The {kind}s share B in this model, so it cannot show that their returns differ."
        elif fitted.is_estimated:
            yield f"Whether the {kind}s differ in their return is not tested here."
        return
    clear = [
        f"{wording.stratum_name(fitted, slow)} is slower to return than "
        f"{wording.stratum_name(fitted, fast)} (p = {pvalue:.2g})"
        for (slow, fast), pvalue in boot.slower.items()
        if pvalue <= alpha
    ]
    pairs = counted(len(boot.slower), "pair")
    if clear:
        yield f"{wording.joined(clear)}, of {pairs} compared{caveat}."
    else:
        yield f"The {kind}s do not differ clearly in how fast they return ({pairs} compared)."

"""How fast the community returns, whether it cycles, and whether groups differ, as sentences."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from marstab._advice import BOOTSTRAP
from marstab._base import FloatArray, confidence, counted
from marstab.dynamics import responses
from marstab.fit.fitted import Fitted
from marstab.inference.summary import wording
from marstab.inference.summary.wording import rounded
from marstab.numerics import linalg

_MOST_GROUPS = 4  # that get a sentence each


class Resampled(NamedTuple):
    """What a bootstrap adds."""

    ends: FloatArray  # of each group's interval for max_eigenvalue, as (groups, 2)
    slower: Mapping[tuple[int, int], float]  # by pair of groups, the slower first: a p-value
    B: FloatArray  # some draws, as (draws, groups, states, states)
    doubts: list[str]


def _half_life(radius: float) -> str:
    if not linalg.inside_unit_circle(np.array(radius)):
        return "never"
    return rounded(np.log(0.5) / np.log(radius)) if radius > 0 else "0"


def _in_steps(fitted: Fitted, number: str) -> str:
    return f"{number} {wording.step_name(fitted)}{'' if number == '1' else 's'}"


def _eigenvalue(radius: float) -> str:
    return f"max_eigenvalue {radius:.{3 if abs(radius - 1) < 0.01 else 2}f}"


def _alike(fitted: Fitted) -> list[list[int]]:
    """The sets of groups that have one B."""
    sets: dict[bytes, list[int]] = {}
    for g, B in enumerate(fitted.systems.B):
        sets.setdefault(B.tobytes(), []).append(g)
    return list(sets.values())


def _of_one(fitted: Fitted, groups: list[int], boot: Resampled | None, level: str) -> str:
    radius, where = fitted.systems.radius[groups[0]], wording.where(fitted, groups)
    if not fitted.systems.stationary[groups[0]]:
        return f"No return can be claimed{where}: B is not stationary ({_eigenvalue(radius)})."
    estimate = _in_steps(fitted, _half_life(radius))
    if boot is None:
        return f"Half of a disturbance{where} fades in about {estimate} ({_eigenvalue(radius)})."
    low, high = map(_half_life, boot.ends[groups[0]])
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


def about_return(fitted: Fitted, boot: Resampled | None, alpha: float) -> Iterator[str]:
    """The half-life of the slowest mode."""
    if fitted.systems.no_measures:
        yield "No return can be claimed, since B is not the whole feedback."
        return
    sets, stationary = _alike(fitted), fitted.systems.stationary
    if len(sets) > _MOST_GROUPS:
        yield from _of_many(fitted, boot)
    else:
        level = f"{confidence(alpha)} interval"
        yield from (_of_one(fitted, groups, boot, level) for groups in sets)
    if not stationary.any():
        return
    remark = "A half-life is that of the most lasting disturbance"
    if fitted.panel.moderators.size:
        remark += ", with the moderators at their means"
    if boot is None and fitted.is_estimated:
        remark += f". It is an estimate alone, and may be far off: {BOOTSTRAP} gives intervals"
    yield f"{remark}."


def about_cycles(fitted: Fitted, boot: Resampled | None, alpha: float) -> Iterator[str]:
    if fitted.systems.no_measures:
        return
    periods, step = responses.visible_period(fitted.systems.B), wording.step_name(fitted)
    cycling = [groups for groups in _alike(fitted) if np.isfinite(periods[groups[0]])]
    if not cycling:
        yield "The estimate shows no cycle."
    for groups in cycling[:2]:
        where, period = wording.where(fitted, groups), rounded(periods[groups[0]])
        text = f"The estimate{where} has a cycle of about {period} {step}s"
        if boot is None:
            yield f"{text}, which is not tested." if fitted.is_estimated else f"{text}."
            continue
        drawn = responses.visible_period(boot.B[:, groups[0]])
        if (share := np.isfinite(drawn).mean()) < 1 - alpha:
            yield f"{text}, but only {np.floor(100 * share):.0f}% of the replicates have one."
        else:
            low, high = map(rounded, np.nanquantile(drawn, [alpha / 2, 1 - alpha / 2]))
            yield f"{text} ({low} to {high} in {confidence(alpha)} of the replicates)."
    if len(cycling) > 2:
        yield f"So do those of {counted(sum(map(len, cycling[2:])), 'more group')}."


def about_contrasts(
    fitted: Fitted, boot: Resampled | None, alpha: float, caveat: str
) -> Iterator[str]:
    """Whether some groups return more slowly than others."""
    if len(fitted.groups) < 2 or fitted.systems.no_measures:
        return
    if boot is None or not boot.slower:
        if len(_alike(fitted)) == 1:
            yield "The groups share B in this model, so it cannot show that their returns differ."
        elif fitted.is_estimated:
            yield "Whether the groups differ in their return is not tested here."
        return
    clear = [
        f"{wording.group_name(fitted, slow)} is slower to return than "
        f"{wording.group_name(fitted, fast)} (p = {pvalue:.2g})"
        for (slow, fast), pvalue in boot.slower.items()
        if pvalue <= alpha
    ]
    pairs = counted(len(boot.slower), "pair")
    if clear:
        yield f"{wording.joined(clear)}, of {pairs} compared{caveat}."
    else:
        yield f"The groups do not differ clearly in how fast they return ({pairs} compared)."

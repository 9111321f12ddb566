"""The effects that times, or the levels of a factor, leave the data no way to estimate."""

from collections.abc import Mapping, Sequence

import numpy as np

from marstab._advice import Keyword
from marstab.data.panel import Panel
from marstab.specification.constraints.names import Names
from marstab.specification.constraints.rules import Rule


def of_time_effects(panel: Panel, intercept: bool, groups: tuple[int, ...] | None) -> list[Rule]:
    """Rules that fix them at 0. An absorbed moderator's own effect is fixed in those `groups`."""
    if panel.times is None:
        return []
    if not intercept:
        raise ValueError(
            f"{Keyword('time_effects', True)} needs the intercept, which is their average. Leave "
            f"out {Keyword('trend', 'n')}, or the formula's - 1."
        )
    coding, p = panel.times.coding, len(panel.species)
    unseen = [(int(i), int(p + panel.time_columns[k])) for i, k in np.argwhere(~coding.is_free)]
    absorbed = [(i, int(p + j)) for i in range(p) for j in coding.moderators]
    return [Rule("time_effects", "=", unseen), Rule("time_effects", "=", absorbed, groups=groups)]


def idle_levels(
    panel: Panel, terms: Mapping[str, Sequence[str]], intercept: bool
) -> dict[str, list[str]]:
    """For each factor, the columns that are idle because a level occurs only in first rows.

    No step leads to such a row. If that level is the reference, the next takes its place.
    """
    found = {}
    for term, names in terms.items():
        columns = [panel.covariates.index(name) for name in names if name in panel.covariates]
        whole = np.nan_to_num(panel.u[:, columns])
        is_factor = np.isin(whole, (0, 1)).all() and (whole.sum(axis=1) <= 1).all()
        if len(columns) < 2 or not is_factor or not panel.in_state[columns].all():
            continue
        steps = whole[panel.has_step]
        idle = np.asarray(whole.any(axis=0) & ~steps.any(axis=0))
        if intercept and steps.any(axis=1).all() and not whole.any(axis=1).all():
            idle[steps.any(axis=0).argmax()] = True
        if idle.any():
            found[term] = [panel.covariates[j] for j in np.compress(idle, columns)]
    return found


def of_idle_levels(idle: Mapping[str, list[str]], names: Names, given: list[Rule]) -> Rule:
    """The rule that fixes `idle_levels` at 0, for the factors that no `given` rule is about."""
    ruled, columns = {j for rule in given for _, j in rule.cells}, []
    for term, levels in idle.items():
        if ruled.isdisjoint(names.causes(term, "")):
            columns += [j for level in levels for j in names.causes(level, "")]
    return Rule("an idle level", "=", [(i, j) for i in range(len(names.species)) for j in columns])

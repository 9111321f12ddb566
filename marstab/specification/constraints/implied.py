"""The constraints that a model's moderators, absences, times and factors imply.

A rule on a plain effect holds at the moderators' means. Where no rule could tell that from their
zeros, the parameters are those at zero, which is the same model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from marstab._base import FloatArray
from marstab._findings import Keyword
from marstab.data.layout import Role
from marstab.data.panel import Panel
from marstab.data.source import Source
from marstab.specification.constraints.coefficients import CoefficientMap
from marstab.specification.constraints.names import Names
from marstab.specification.constraints.rules import Rule
from marstab.specification.structure import Structure


def fixed_slopes(rules: Sequence[Rule], panel: Panel) -> list[Rule]:
    """Rules that keep a fixed effect from changing with a moderator, unless that has its own."""
    moderated, groups = panel.regressors.moderated, range(panel.n_strata)
    slopes = len(panel.species) + moderated.column
    if not slopes.size:
        return []
    ruled = {(g, cell) for rule in rules for g in rule.groups or groups for cell in rule.cells}
    found = []
    for rule in (rule for rule in rules if rule.kind == "="):
        cells = [(i, k) for i, j in rule.cells for k in slopes[moderated.species == j].tolist()]
        for g in rule.groups or groups:
            if unruled := [cell for cell in cells if (g, cell) not in ruled]:
                found.append(replace(rule, cells=unruled, value=0.0, groups=(g,)))
    return found


def depends_on_origins(structure: Structure, panel: Panel) -> bool:
    """Whether other units of abundance, or another zero of a moderator, would be another model."""
    rng, low, high = np.random.default_rng(0), structure.lower, structure.upper
    # A typical point lies within the bounds, and on none of them.
    low = np.where(np.isfinite(low), low, np.minimum(high, 1) - 2)
    params = rng.uniform(low, np.minimum(high, low + 2))
    x0, u0 = (1e4 * rng.uniform(1, 2, len(x)) for x in (panel.species, panel.covariates))
    for sign in (1, -1):
        wanted, far = structure.matrices(params), panel.regressors.centred(sign * x0, sign * u0)
        wanted.coef[..., 1:] = panel.regressors.moved(wanted.coef, far)[..., 1:]
        if not np.allclose(structure.matrices(structure.nearest(wanted)).coef, wanted.coef):
            return True
    return False


def cross_products(panel: Panel, source: Source) -> FloatArray:
    """Products of [1, moderators, absences] over each species' steps: (groups, species, k, k).

    Any learnt ones are added, so that new rows keep every shift that the fit had. Zeros do not
    count, since a shift that they alone decide would fall for ever.
    """
    z = np.nan_to_num(panel.u[:, panel.moderators] - panel.moderator_means)
    terms = np.column_stack([np.ones(len(z)), z, panel.u[:, panel.absences.ravel()]])
    steps = panel.has_step[:, None] & panel.was_present & np.isfinite(panel.mean)
    steps &= ~(panel.only_zeros & source.counts_extinctions)
    products = np.array(
        [[terms[span][at].T @ terms[span][at] for at in steps[span].T] for span in panel.group_rows]
    )
    return products + panel.preferring(source.learnt.absence_products, 0 * products)


def _independent(products: FloatArray, candidates: list[int]) -> list[int]:
    """The `candidates` that are no combination of the ones before them."""
    kept, left = [], products.copy()
    for k in candidates:
        if left[k, k] > 1e-9 * products[k, k]:
            kept.append(k)
            left -= np.outer(left[k], left[k]) / left[k, k]
    return kept


def without_idle_shifts(cells: CoefficientMap, panel: Panel, source: Source) -> CoefficientMap:
    """Fix at 0 the shifts that cannot be told from other terms, or of species with no effect."""
    free, products = cells.label >= 0, cross_products(panel, source)
    # These are columns of [A, B, C]: the terms, and for each shift the effect that needs it.
    shifts, effects = panel.columns.of(Role.ABSENCE), panel.columns.of(Role.SPECIES, Role.PRODUCT)
    columns = np.concatenate([[0], panel.columns.covariates[panel.moderators], shifts])
    wanted = free[..., columns]
    wanted[..., -len(shifts) :] &= (free | (cells.constant != 0))[..., effects]
    idle = free & np.isin(np.arange(free.shape[-1]), shifts)
    for g, i in np.ndindex(free.shape[:2]):
        # The groups that share this intercept tell the shifts from it together.
        sharing = cells.label[:, i, 0] == cells.label[g, i, 0]
        candidates = np.flatnonzero(wanted[g, i]).tolist()
        idle[g, i, columns[_independent(products[sharing, i].sum(axis=0), candidates)]] = False
    return cells._replace(label=np.where(idle, -1, cells.label), weight=cells.weight * ~idle)


def of_time_effects(panel: Panel, intercept: bool, groups: tuple[int, ...] | None) -> list[Rule]:
    """The rules that time effects imply, each of which fixes some coefficients at 0.

    A moderator that they absorb has its own effect fixed in the given `groups`.
    """
    if panel.times is None:
        return []
    if not intercept:
        raise ValueError(
            f"{Keyword('time_effects', True)} needs the intercept, which is their average. Leave "
            f"out {Keyword('trend', 'n')}, or the formula's - 1."
        )
    coding, p = panel.times.coding, len(panel.species)
    unseen = [
        (int(i), int(p + panel.covariates_of(Role.TIME)[k]))
        for i, k in np.argwhere(~coding.is_free)
    ]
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

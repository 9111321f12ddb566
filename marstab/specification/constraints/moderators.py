"""Constraints in a model with moderators, where an effect has no one value.

A rule on a plain effect holds at the moderators' means. Where no rule could tell that from their
zeros, the parameters are those at zero, which is the same model.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from marstab.data.panel import Panel
from marstab.specification.constraints.rules import Rule
from marstab.specification.structure import Structure


def fixed_slopes(rules: Sequence[Rule], panel: Panel) -> list[Rule]:
    """Rules that keep a fixed effect from changing with a moderator, unless that has its own."""
    moderated, groups = panel.regressors.moderated, range(panel.n_groups)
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

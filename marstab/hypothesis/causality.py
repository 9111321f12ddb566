"""Granger's test: whether the past of some species helps to predict others."""

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tsa.vector_ar.hypothesis_test_results import CausalityTestResults

from marstab._base import as_list, check_alpha, check_choice, listing
from marstab.dynamics.inputs import variable_number
from marstab.fit.fitted import Fitted
from marstab.hypothesis import links
from marstab.specification import capabilities


def _species(fitted: Fitted, names: Any) -> list[int]:
    guilds = fitted.definition.options.guild_members
    members = [member for name in as_list(names) for member in guilds.get(name, [name])]
    return list(dict.fromkeys(variable_number(fitted.species, name) for name in members))


def granger(
    fitted: Fitted, caused: Any, causing: Any, kind: str, signif: float, group: Any
) -> CausalityTestResults:
    """The Wald test that every effect of `causing` on `caused` is zero."""
    check_choice("kind", kind := str(kind).lower(), ("f", "wald"))
    capabilities.require(fitted.spec, "test_causality")
    structure, affected = fitted.structure, _species(fitted, caused)
    causes = [i for i in range(len(fitted.species)) if i not in affected]
    causes = causes if causing is None else _species(fitted, causing)
    cells = np.zeros(structure.index.coef.shape, dtype=bool)
    groups = slice(None) if group is None else fitted.group_number(group)
    cells[groups, affected] = np.isin(fitted.panel.species_of_column, causes)
    names = [list(fitted.species[chosen]) for chosen in (causes, affected)]
    what = f"The effects of {listing(names[0]) or 'other species'} on {listing(names[1])}"
    free = cells & (structure.index.coef >= 0)
    if structure.constant.coef[cells].any() or not free.any():
        raise ValueError(f"{what} are decided by the model, so there is nothing to test.")
    errors = links.cells_to_test(fitted, "test_causality").error[free]
    at, first = np.unique(structure.index.coef[free], return_index=True)
    if np.isnan(errors).any():
        raise ValueError(
            f"{what} include one that is on a bound or not identified. Use compare_lr_test with n."
        )
    rows, residual_df = links.rows_and_residual_df(fitted)
    g, i, _ = (place[first] for place in np.nonzero(free))
    estimates = fitted.params[at] * np.sqrt(residual_df / rows)[g, i]
    cov = fitted.errors.cov(fitted.cov_type)[np.ix_(at, at)]
    statistic = float(estimates @ np.linalg.solve(cov, estimates))
    df: Any = len(at)
    null = stats.chi2(df)
    if kind == "f":
        left = int(fitted.counted.sum() - structure.is_coefficient.sum())
        statistic, df, null = statistic / df, (df, left), stats.f(df, left)
    critical = null.isf(check_alpha(signif))
    return CausalityTestResults(
        *names, statistic, critical, null.sf(statistic), df, signif, test="granger", method=kind
    )

"""How the strata's effects differ."""

from itertools import combinations

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, IntArray, check_choice
from marstab.data.layout import Role
from marstab.fit import standard_errors
from marstab.fit.fitted import Fitted
from marstab.hypothesis import links, parameters

_MOST_PAIRED = 100


def with_reference(fitted: Fitted) -> list[tuple[int, int]]:
    """Each other stratum, paired with the reference."""
    base = fitted.structure.reference
    return [(g, base) for g in range(fitted.panel.n_strata) if g != base]


def can_differ(fitted: Fitted, pairs: list[tuple[int, int]]) -> BoolArray:
    """For each pair of strata, the cells of B and C that each estimates for itself.

    The shifts for an absent species are intercepts, and so are no effects to compare.
    """
    one, other = fitted.structure.index.coef[np.array(pairs, dtype=np.intp).reshape(-1, 2).T]
    cells = (one != other) & (one >= 0) & (other >= 0)
    cells[..., fitted.panel.columns.are(Role.INTERCEPT, Role.ABSENCE)] = False
    return cells


def _correlations(fitted: Fitted, one: IntArray, other: IntArray) -> FloatArray:
    """The correlations of pairs of parameters. Under a ridge, they are taken as 0."""
    if not (fitted.estimator.tests_use_covariance and one.size):
        return np.zeros(len(one))
    if not fitted.has_origins_at_means:
        return standard_errors.correlations(fitted.cov_at_means(), one, other)
    return fitted.errors.correlations(fitted.cov_type, one, other)


def differences(
    fitted: Fitted, alpha: float, adjust: str | None, pairs: str = "reference", inflation: float = 1
) -> pd.DataFrame:
    """A row for each effect that both strata of a pair estimate. `inflation` is of variances."""
    fitted = parameters.full_model(fitted)
    if len(fitted.strata) < 2:
        raise ValueError("group_differences needs a model with two or more groups.")
    if check_choice("pairs", pairs, ("reference", "all")) == "reference":
        return between(fitted, with_reference(fitted), alpha, adjust, inflation)
    if len(fitted.strata) > _MOST_PAIRED:
        raise ValueError(
            f'pairs="all" takes up to {_MOST_PAIRED} groups. Compare with a reference.'
        )
    every = [(g, h) for h, g in combinations(range(len(fitted.strata)), 2)]
    table = between(fitted, every, alpha, adjust, inflation)
    other = np.array(every)[np.nonzero(can_differ(fitted, every))[0], 1]
    versus = pd.Index(fitted.strata, name="versus", tupleize_cols=False)[other]
    order = [*fitted.stratum_levels, "versus", "affected", "cause"]
    return table.set_index(versus, append=True).reorder_levels(order)


def between(
    fitted: Fitted,
    pairs: list[tuple[int, int]],
    alpha: float,
    adjust: str | None,
    inflation: float = 1,
) -> pd.DataFrame:
    """The first stratum of each pair less the second, in each effect that both estimate."""
    fitted = parameters.full_model(fitted)
    structure, (pair, i, j) = fitted.structure, np.nonzero(can_differ(fitted, pairs))
    every, (g, h) = parameters.cells_to_test(fitted, "group_differences"), np.array(pairs)[pair].T
    own, base = (g, i, j), (h, i, j)
    index, sign = structure.index.coef, np.sign(structure.weight.coef)
    correlation = _correlations(fitted, index[own], index[base]) * sign[own] * sign[base]
    one, other = every.error[own], every.error[base]
    found = parameters.Tested(
        every.estimate[own] - every.estimate[base],
        np.sqrt(inflation * (one**2 + other**2 - 2 * correlation * one * other)),
        np.minimum(every.df[own], every.df[base]),
    )
    columns = {
        "reference": every.estimate[base],
        "own": every.estimate[own],
        "difference": found.estimate,
        "std_error": found.error,
    }
    tests = links.tested(found, np.array([index[own], index[base]]), alpha, adjust)
    return pd.DataFrame(columns | tests, links.labels(fitted, g, i, j))

"""Wald tests: of linear hypotheses, and Granger's test of whether some species predict others."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tsa.vector_ar.hypothesis_test_results import CausalityTestResults

from marstab._base import FloatArray, as_list, check_alpha, check_choice, listing, unknown
from marstab._findings import Finding
from marstab.dynamics.inputs import is_labelled, positions, variable_number
from marstab.fit.fitted import Fitted
from marstab.hypothesis import parameters
from marstab.hypothesis.parameters import Pivots
from marstab.numerics import linalg
from marstab.specification import capabilities


def combinations(matrix: Any, names: pd.Index) -> FloatArray:
    """Weights on the parameters. One that a labelled table leaves out has none."""
    if not is_labelled(matrix):
        return np.asarray(matrix)
    for label in matrix.axes[-1].difference(names):
        raise ValueError(unknown("parameter", label, names))
    return matrix.T.reindex(names, fill_value=0).T.to_numpy(float)


def covariance(matrix: Any, names: pd.Index) -> Any:
    """A user's covariance of the parameters, in their order."""
    if not is_labelled(matrix):
        return matrix
    rows, columns = (positions("cov_p", labels, names) for labels in matrix.axes)
    return matrix.iloc[rows, columns]


def combined_cov(cov: Any, left: FloatArray, right: FloatArray) -> FloatArray:
    """left cov right', which is NaN where it touches a parameter with no error."""
    undefined = np.isnan(np.diagonal(cov))
    touched = np.logical_or.outer((left != 0) @ undefined, (right != 0) @ undefined)
    return np.where(touched, np.nan, left @ np.nan_to_num(cov) @ right.T)


def hypothesis(given: Any, errors: pd.Series) -> tuple[FloatArray, FloatArray]:
    """R and q of R params = q, from any form that statsmodels takes."""
    names = errors.index
    if isinstance(given, tuple) and len(given) == 2 and is_labelled(given[0]):
        weights, values = given
        if is_labelled(values) and weights.ndim == 2:
            values = values.loc[weights.index]
        given = combinations(weights, names), np.asarray(values)
    elif is_labelled(given):
        given = combinations(given, names)
    try:
        rule = patsy.DesignInfo(list(names)).linear_constraint(given)
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read the hypothesis {given!r}: {error.message}. The "
            f"parameters are {listing(names)}."
        ) from None
    undefined = names[rule.coefs.any(axis=0) & errors.isna().to_numpy()]
    if len(undefined):
        raise ValueError(
            f"{listing(undefined)} has no standard error: it is fixed, on a bound or not "
            "identified. Use compare_lr_test with n, or bootstrap."
        )
    return rule.coefs, rule.constants


SIMULATE = (
    "Fit the restricted model, and simulate the test with compare_lr_test(restricted, n=999)."
)


def about_unit_root(fitted: Fitted, null: FloatArray, remedy: str) -> Iterator[Finding]:
    """A finding if `null` has a unit root, or a species with no density dependence."""
    system = fitted.spec.systems(null)
    self_effects = fitted.spec.centred(null)[fitted.spec.effects.on_self]
    undamped = np.abs(self_effects - (fitted.panel.interval is None)) <= 1e-8
    if undamped.any() or not linalg.inside_unit_circle(system.radius + 1e-8).all():
        yield Finding(
            "unit_root_null",
            "Under this hypothesis B has a unit root, or a self-effect of 1. The usual "
            f"distribution does not apply there, and the p-value is far too small. {remedy}",
        )


def about_null(
    fitted: Fitted, cov: FloatArray, weights: FloatArray, values: FloatArray, allows_for_bias: bool
) -> Iterator[Finding]:
    """A finding if the nearest parameters with weights @ params = values are irregular.

    A test that `allows_for_bias` holds for one self-effect at 1 too.
    """
    params, spread = fitted.all_params.to_numpy(), weights @ cov @ weights.T
    gap = weights @ params - values.ravel()
    null = (params - cov @ weights.T @ np.linalg.pinv(spread) @ gap)[fitted.free]
    tested = weights[:, fitted.free].any(axis=0)
    variances = tested & fitted.structure.is_variance
    if (null[variances] <= 1e-8 * fitted.params[variances]).any():
        yield Finding(
            "null_on_bound",
            f"A variance of zero lies on a bound, where this test does not apply. {SIMULATE}",
        )
    elif (tested & fitted.spec.effects.all).any() and not (allows_for_bias and tested.sum() == 1):
        yield from about_unit_root(fitted, null, SIMULATE)


class _Contrasts(ContrastResults):
    """statsmodels' results of t tests, with the intervals that agree with these statistics."""

    def __init__(self, pivots: Pivots, values: FloatArray) -> None:
        statistics = pivots.statistics(values)
        super().__init__(t=statistics, sd=pivots.error, effect=pivots.estimate, df_denom=pivots.df)
        self._pivots = pivots

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        return self._pivots.ends(alpha)


def t_tests(fitted: Fitted, weights: FloatArray, values: FloatArray) -> ContrastResults:
    """The default test of each row of weights @ params = values."""
    return _Contrasts(
        parameters.of_combinations(fitted, weights[:, fitted.free])[0], values.ravel()
    )


def joint_test(
    fitted: Fitted, weights: FloatArray, values: FloatArray, use_f: bool = True
) -> ContrastResults:
    """Test that the combinations in the rows of `weights` all equal their `values`.

    With one row this is that row's t test.
    """
    pivots, correlations = parameters.of_combinations(fitted, weights[:, fitted.free])
    statistics, rank = pivots.statistics(values.ravel()), np.linalg.matrix_rank(correlations)
    total = float(statistics @ np.linalg.pinv(correlations, hermitian=True) @ statistics)
    if use_f:
        return ContrastResults(F=total / rank, df_denom=pivots.df.min(), df_num=rank)
    return ContrastResults(statistic=total, df_denom=rank, distribution="chi2", dist_args=(rank,))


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
    fitted = parameters.full_model(fitted)
    structure, affected = fitted.structure, _species(fitted, caused)
    causes = [i for i in range(len(fitted.species)) if i not in affected]
    causes = causes if causing is None else _species(fitted, causing)
    cells = np.zeros(structure.index.coef.shape, dtype=bool)
    groups = slice(None) if group is None else fitted.stratum_number(group)
    cells[groups, affected] = np.isin(fitted.panel.columns.species, causes)
    names = [list(fitted.species[chosen]) for chosen in (causes, affected)]
    what = f"The effects of {listing(names[0]) or 'other species'} on {listing(names[1])}"
    free = cells & (structure.index.coef >= 0)
    if structure.constant.coef[cells].any() or not free.any():
        raise ValueError(f"{what} are decided by the model, so there is nothing to test.")
    errors = parameters.cells_to_test(fitted, "test_causality").error[free]
    at, first = np.unique(structure.index.coef[free], return_index=True)
    if np.isnan(errors).any():
        raise ValueError(
            f"{what} include one that is on a bound or not identified. Use compare_lr_test with n."
        )
    rows, residual_df = parameters.rows_and_residual_df(fitted)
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

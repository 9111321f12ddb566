"""A fit's estimates and states, as labelled tables."""

from itertools import compress
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, IntArray
from marstab.data.layout import Role
from marstab.data.panel import Panel
from marstab.estimation.base import StartResult
from marstab.families import MOST_PARAMETERS
from marstab.fit.fitted import Fitted, with_level
from marstab.specification.constraints.names import RATES, matrix_letters
from marstab.specification.structure import Matrices
from marstab.statespace.smoother import INFORMATION_SETS


def matrix(fitted: Fitted, values: FloatArray, causes: Any = None) -> pd.DataFrame:
    """Each stratum's matrix of effects on the species, of `causes` or of each other."""
    affected = fitted.species.rename("affected")
    columns = pd.Index(affected if causes is None else causes, name="cause")
    parts = [part[: len(affected), : len(columns)] for part in values]
    return fitted.concat([pd.DataFrame(part, affected, columns, copy=True) for part in parts])


def one_step(fitted: Fitted) -> Matrices:
    """The matrices of one step, with A and B at the moderators' means."""
    m, panel, system, p = fitted.matrices, fitted.panel, fitted.systems, len(fitted.species)
    step = m._replace(coef=panel.regressors.at_zero(m.coef))
    step.A[:], step.B[:] = system.A[:, :p], system.B[:, :p, :p]
    if panel.interval is None:
        return step
    step.C[..., panel.is_exog] = system.C
    return step._replace(Q=system.Q)


def columns_of(panel: Panel, of_species: bool) -> tuple[IntArray, list[str]]:
    """The columns of [A, B, C] that are effects of species, or of covariates, and their names."""
    columns = panel.columns
    found = columns.causes[(columns.species[columns.causes] >= 0) == of_species]
    return found, columns.names_of(found)


def effects(fitted: Fitted, of_species: bool) -> pd.DataFrame:
    """The effects in one step of the species, or of the covariates."""
    panel, (chosen, names) = fitted.panel, columns_of(fitted.panel, of_species)
    table = matrix(fitted, one_step(fitted).coef[..., chosen], names)
    if panel.interval is None:
        return table
    # A moderator changes the rates, and its effects on one step are not linear.
    of_moderators = compress(panel.covariates, panel.in_state & ~panel.is_exog)
    return table.drop(columns=list(of_moderators), errors="ignore")


def rates(fitted: Fitted) -> pd.DataFrame:
    """M and any slopes in continuous time, and otherwise no columns."""
    chosen, names = columns_of(fitted.panel, of_species=True)
    coef = fitted.at_means.coef
    return matrix(fitted, coef[..., chosen], [] if fitted.panel.interval is None else names)


def effects_on_samples(fitted: Fitted) -> pd.DataFrame:
    affected = fitted.surveys.rename("affected")
    causes = pd.Index(fitted.panel.surveys.covariates, name="cause")
    return fitted.concat([pd.DataFrame(D, affected, causes, copy=True) for D in fitted.matrices.D])


def errors_of_samples(fitted: Fitted) -> pd.DataFrame:
    names, levels = fitted.surveys, fitted.panel.surveys.error_levels
    labels = names.rename("affected"), names.rename("cause")

    def at_level(R: FloatArray, level: int) -> pd.DataFrame:
        own = slice(level * len(names), (level + 1) * len(names))
        return pd.DataFrame(R[own, own], *labels, copy=True)

    def of_stratum(R: FloatArray) -> pd.DataFrame:
        if not levels:
            return at_level(R, 0)
        return pd.concat({name: at_level(R, k) for k, name in enumerate(levels)}, names=["level"])

    return fitted.concat([of_stratum(R) for R in fitted.matrices.R])


def errors_by_cell(fitted: Fitted, at_means: bool = False) -> Matrices:
    """The standard error of each cell of the matrices; NaN for a fixed cell.

    With `at_means`, the cells are those that hold at the moderators' means.
    """
    errors = (
        fitted.errors_at_means() if at_means else fitted.errors.standard_errors(fitted.cov_type)
    )
    pairs = zip(fitted.structure.index, fitted.structure.weight, strict=True)
    return Matrices._make(np.append(errors, np.nan)[at] * np.abs(weight) for at, weight in pairs)


def _family_names(panel: Panel) -> Any:
    """What each cell of the families' parameters is called; None if it has no name.

    A survey whose own family has no parameters has those of another at 0, as a Poisson has alpha.
    """
    names = np.full((len(panel.surveys.names), MOST_PARAMETERS), None)
    families = panel.surveys.families
    other = next(family for family in families if family.parameters)
    for row, family in zip(names, families, strict=True):
        own = family.parameters or [x for x in other.parameters if not x.bounds]
        row[: len(own)] = [parameter.name for parameter in own]
    return names


def tidy(fitted: Fitted, lower: Matrices, upper: Matrices) -> pd.DataFrame:
    """Every cell of every matrix, one to a row, with the ends of its interval."""
    structure, errors = fitted.structure, fitted.errors
    sources = {
        "estimate": fitted.matrices,
        "std_error": errors_by_cell(fitted),
        "lower": lower,
        "upper": upper,
        "at": structure.index,
    }
    panel, parts = fitted.panel, []
    axes: dict[str, tuple[Any, Any]] = {
        "A": (panel.species, [None]),
        "B": (panel.species, panel.species),
        "C": (panel.species, panel.covariates),
        "D": (panel.surveys.names, panel.surveys.covariates),
        "Q": (panel.variable_names, panel.variable_names),
    }
    if structure.nonzero.R.any():
        axes["R"] = panel.error_names, panel.error_names
    if structure.nonzero.family.any():
        axes["family"] = panel.surveys.names, [None] * MOST_PARAMETERS
    if intercepts := panel.intercept_names:
        axes["V"], axes["G"] = (intercepts, intercepts), (intercepts, panel.species)
    if factors := panel.factor_names:
        axes["L"], axes["rho"] = (panel.species, factors), (factors, [None])
    for name, (affected, causes) in axes.items():
        cells = {column: np.atleast_3d(getattr(m, name)) for column, m in sources.items()}
        g, i, j = np.indices(cells["estimate"].shape).reshape(3, -1)
        labels = {
            **{level: np.array(x, dtype=object)[g] for level, x in fitted.stratum_levels.items()},
            "matrix": name,
            "affected": np.array(affected, dtype=object)[i],
            "cause": np.array(causes, dtype=object)[j],
        }
        if name == "C":
            labels["matrix"] = np.array(matrix_letters(panel), dtype=object)[
                panel.columns.covariates[j]
            ]
        elif name == "family":
            labels["matrix"] = _family_names(panel)[i, j]
        elif panel.interval is not None and name in RATES:
            labels["matrix"] = RATES[name]
        if g.size:
            parts.append(pd.DataFrame(labels | {k: v.ravel() for k, v in cells.items()}, g))
    frame = (
        pd.concat(parts).dropna(subset="matrix").sort_index(kind="stable").reset_index(drop=True)
    )
    at = frame.pop("at").to_numpy()
    lost = np.isnan(errors.standard_errors(fitted.cov_type)) & (fitted.cov_type != "none")
    status = np.select(
        [errors.at_bound | errors.on_boundary, lost], ["bound", "unidentified"], "free"
    )
    frame = frame.assign(
        parameter=np.array([*structure.names, None], dtype=object)[at],
        status=np.append(status, "fixed")[at],
    )
    return frame.infer_objects()


def peaks(fitted: Fitted) -> pd.DataFrame:
    ends = fitted.estimate.peaks or [StartResult(fitted.llf, fitted.estimate.converged, 0, 0)]
    return pd.DataFrame(ends).rename_axis("start")


def states(fitted: Fitted) -> SimpleNamespace:
    names, found = fitted.variables, {}
    for kind in INFORMATION_SETS:
        mean, cov = fitted.smoother.variables(kind)
        found[kind] = frame = fitted.by_row(mean, names)
        flat = cov[fitted.reported].reshape(-1, len(names))
        found[f"{kind}_cov"] = pd.DataFrame(flat, with_level(frame.index, names), names)
    return SimpleNamespace(**found)


def random_effects(fitted: Fitted) -> pd.DataFrame:
    intercepts, clusters = fitted.spec.intercepts, fitted.panel.clusters
    if intercepts is None or clusters is None:
        return pd.DataFrame(columns=fitted.species, dtype=float)
    heads = fitted.panel.firsts[intercepts.levels[-1].heads]
    states = fitted.smoother.states("smoothed").mean[heads, fitted.spec.dynamics.layout.n_moving :]
    values = states.reshape(len(heads), -1, intercepts.p).sum(axis=1)
    labels = clusters.labels[-1][clusters.number[heads, -1]]
    table = pd.DataFrame(values, labels, fitted.species)
    stratum = fitted.labels.grid.group[heads]
    return fitted.concat_groups([table[stratum == g] for g in range(len(fitted.panel.group_rows))])


def time_effects(fitted: Fitted) -> pd.DataFrame:
    """Each time's effect on each species; NaN where the data give none."""
    if fitted.panel.times is None:
        return pd.DataFrame(columns=fitted.species, dtype=float)
    coding = fitted.panel.times.coding
    effects = coding.codes @ fitted.matrices.coef[0][:, fitted.panel.columns.are(Role.TIME)].T
    known = np.abs(coding.codes) @ coding.is_free.T > 0
    return pd.DataFrame(np.where(known, effects, np.nan), pd.Index(coding.labels), fitted.species)


def factors(fitted: Fitted) -> pd.DataFrame:
    """The smoothed value of each hidden driver that acted in the step into each row."""
    slots = fitted.spec.dynamics.layout.blocks.get("factors", slice(0))
    acting = np.roll(fitted.smoother.states("smoothed").mean[:, slots], 1, axis=0)
    acting[~fitted.panel.has_step] = np.nan
    return fitted.by_row(acting, pd.Index(fitted.panel.factor_names, name="factor"))

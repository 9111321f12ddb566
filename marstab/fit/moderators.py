"""A fit's community at given values of the moderators, or with only some species present."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import FloatArray, as_list, listing
from marstab._findings import Finding
from marstab.community import Community, Setting, community_of
from marstab.data.time.grid import grid_in_order
from marstab.dynamics.inputs import variable_number
from marstab.files import columns, dates
from marstab.fit.fitted import Fitted

_SLACK = 0.025  # of a moderator's range; a harmonic peaks between two monthly samples


class EvaluationPoints(NamedTuple):
    """Values of the moderators, where None is their means. A table's rows have labels."""

    values: tuple[tuple[float, ...] | None, ...] = (None,)
    labels: pd.Index | None = None
    findings: Sequence[Finding] = ()

    @property
    def arrays(self) -> list[FloatArray | None]:
        return [None if point is None else np.array(point) for point in self.values]


AT_MEANS = EvaluationPoints()


def need_moderators(fitted: Fitted, what: str) -> None:
    if not fitted.panel.moderators.size:
        raise ValueError(f"{what} needs a model with moderators. In this one B does not change.")


def _table(fitted: Fitted, at: Any, needed: list[str]) -> tuple[pd.DataFrame, bool]:
    """`at` as a table of the raw columns, and whether it was given as several rows."""
    if not isinstance(at, Mapping | pd.Series | pd.DataFrame):
        raise ValueError(f"at must be a mapping or a table with {listing(needed)}.")
    is_table = isinstance(at, pd.DataFrame) or any(np.ndim(x) for x in dict(at).values())
    table = pd.DataFrame(at if is_table else [dict(at)])
    if lacking := [name for name in needed if name not in table]:
        raise ValueError(f"at needs a value for {listing(lacking)}.")
    if not isinstance(at, pd.DataFrame) and (extra := table.columns.difference(needed)).size:
        raise ValueError(f"{listing(extra)} in at is no moderator. They are {listing(needed)}.")
    if table.empty or table[needed].isna().any().any():
        raise ValueError(f"at has a missing value. Give each of {listing(needed)} in every row.")
    data = fitted.definition.source.table
    table = table[needed].copy()
    for name in (name for name in needed if columns.is_temporal(data[name])):
        typed = [dates.typed(x, "at") if isinstance(x, str) else x for x in table[name]]
        table[name] = pd.Series(typed, table.index).astype(data[name].dtype)
    return table, is_table


def points(fitted: Fitted, at: Any) -> EvaluationPoints:
    """What the user passed as `at`."""
    if at is None:
        return AT_MEANS
    need_moderators(fitted, "at")
    formula, panel = fitted.definition.source.measurement.moderators, fitted.panel
    assert formula is not None
    table, is_table = _table(fitted, at, list(formula.right))
    rows = table.reset_index(drop=True)
    grid = grid_in_order(rows.index)
    found = formula.evaluate(rows, grid, grid.slot, True)
    if found.reach:
        raise ValueError(
            "at cannot give a moderator that is a lag. Compute that column beforehand."
        )
    seen = panel.u[:, panel.moderators]
    low, high = np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)
    slack = _SLACK * (high - low)
    findings = []
    for j in np.flatnonzero(((found.u < low - slack) | (found.u > high + slack)).any(axis=0)):
        findings.append(
            Finding(
                "outside_the_data",
                f"at lies outside the data, in which {found.covariates[j]} runs from {low[j]:.3g} "
                f"to {high[j]:.3g}. B is extrapolated there.",
            )
        )
    labels = table.index.to_flat_index().rename("at")
    if not isinstance(at, pd.DataFrame) and len(table.columns) == 1:
        labels = pd.Index(table.iloc[:, 0])
    return EvaluationPoints(
        tuple(map(tuple, found.u.tolist())), labels if is_table else None, findings
    )


def one_point(fitted: Fitted, at: Any) -> EvaluationPoints:
    found = points(fitted, at)
    if len(found.values) > 1:
        raise ValueError(f"Give one value of each moderator here, not {len(found.values)}.")
    return found._replace(labels=None)


def for_communities(
    fitted: Fitted, method: Callable[[Community], Any], at: EvaluationPoints
) -> tuple[Any, list[Finding]]:
    """`Fitted.for_communities` at each point, under an outer level if the points have labels."""
    parts, found = zip(*(fitted.for_communities(method, z) for z in at.arrays), strict=True)
    findings = [*at.findings, *chain(*found)]
    if at.labels is None:
        return parts[0], findings
    return pd.concat(parts, keys=list(at.labels), names=[at.labels.name]), findings


def of_some(
    fitted: Fitted, stratum: int, present: Any, at: FloatArray | None
) -> tuple[Community, list[Finding]]:
    """The community of the species in `present`, with the intercepts of the others' absence."""
    panel, setting = fitted.panel, fitted.settings[stratum]
    system = fitted.spec.systems(fitted.params, at).of_stratum(stratum)
    if panel.present is None:
        raise ValueError("community(present=) needs a model that was fitted with present.")
    kept = np.array(
        list(dict.fromkeys(variable_number(fitted.species, x) for x in as_list(present)))
    )
    if not kept.size:
        raise ValueError("present must name a species or more.")
    gone = np.setdiff1d(np.arange(len(panel.species)), kept)
    shifts = fitted.matrices.C[stratum][:, panel.absences[:, gone]].sum(axis=-1)
    A = system.A + (
        shifts[:, 0] if at is None else shifts @ np.append(1, at - panel.moderator_means)
    )
    unseen = gone[panel.present[panel.stratum_rows[stratum]][:, gone].all(axis=0)]
    findings = []
    if system.B[np.ix_(kept, unseen)].any():
        A = np.where(system.B[:, unseen].any(axis=1), np.nan, A)
        findings.append(
            Finding(
                "never_absent",
                f"{listing(fitted.species[unseen])} was never absent, so the intercepts and means "
                "without it are NaN. The measures, which do not need them, are given.",
            )
        )
    names, block = list(fitted.species[kept]), np.ix_(kept, kept)
    guilds = {k: [x for x in v if x in names] for k, v in (setting.guilds or {}).items()}
    axes = Setting.of(names, setting.covariates, guilds)
    community = community_of(
        replace(system, B=system.B[block], Q=system.Q[block], A=A[kept], C=system.C[kept]),
        axes._replace(covariate_means=setting.covariate_means),
    )

    return community, findings

"""Scenarios and keystones of a fit, with what their reader must be told."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, check_count, listing
from marstab._findings import Finding, has_code
from marstab.checks import verdicts
from marstab.checks.sensitivity import kept_analysis
from marstab.community import most_changed
from marstab.data.layout import Role
from marstab.dynamics import requests, what_if
from marstab.dynamics.measures import System
from marstab.fit import wording
from marstab.fit.fitted import Fitted
from marstab.hypothesis import links
from marstab.numerics import linalg
from marstab.specification.definition import panel_of
from marstab.what_if.question import Question, scales_of

_CAUSAL = "A scenario takes the links to be causal, and the model shows only that they predict."
_MATERIAL = 0.2  # of the largest contribution to any species' change, for a link to matter


def _covariate_changes(fitted: Fitted, given: Any) -> FloatArray:
    """Each stratum's mean change in each covariate, if some raw columns are raised in every row."""
    definition, panel, source = fitted.definition, fitted.panel, fitted.definition.source
    if given is None:
        return np.zeros(fitted.covariate_means.shape)
    moderating = source.measurement.columns_of("moderators")
    names = pd.Index(dict.fromkeys([*source.design.right, *moderating]))
    added = pd.Series(requests.by_name("covariates", given, names, "column"), names).dropna()
    for name in added.index:
        if name in moderating:
            raise ValueError(f"{name} is a moderator, and changes B too. Compare values of at=.")
        if not pd.api.types.is_numeric_dtype(source.table[name]):
            raise ValueError(f"{name} is no column of numbers, so nothing can be added to it.")
    table = source.table.assign(**{name: source.table[name] + x for name, x in added.items()})
    raised = definition.keeping_learnt(replace(source, table=table), appended=False)
    change = panel_of(raised, definition.options_on_grid)[0].u - panel.u
    return panel.stratum_means(change)[:, panel.is_exog]


def is_outside(fitted: Fitted, stratum: int, change: FloatArray) -> BoolArray:
    """Whether each species' usual state plus its `change` lies beyond all those seen."""
    states = pd.DataFrame(fitted.panel.mean[fitted.panel.stratum_rows[stratum]])
    low, usual, high = (getattr(states, name)().to_numpy() for name in ("min", "mean", "max"))
    return ~((usual + change >= low) & (usual + change <= high))


def _fragile_links(fitted: Fitted, changes: FloatArray, held: BoolArray) -> list[str]:
    """The links that carry much of the strata's `changes`, and are not robust."""
    if not links.free_between(fitted).any() or not kept_analysis(fitted):
        return []
    cells, whose = links.free_between(fitted), fitted.panel.columns.species
    carried = np.abs(fitted.at_means.coef * np.nan_to_num(changes, nan=1)[:, None, whose])
    # A product with a moderator is 0 at the moderator's mean.
    carried *= cells & ~held[:, None] & ~fitted.panel.columns.are(Role.PRODUCT)
    matters = (carried > _MATERIAL * carried.max(axis=(1, 2), keepdims=True))[cells]
    table = verdicts.link_table(fitted, 0.05)
    fragile = table.index[matters & ~table["robust"]].to_frame()
    return list(dict.fromkeys(fragile["cause"] + " -> " + fragile["affected"]))


def _for_strata(fitted: Fitted, flagged: Any) -> str:
    return wording.where(fitted, np.flatnonzero(flagged).tolist())


class Scenario(Question):
    """Each species' typical abundance as a multiple of its usual one."""

    def __init__(
        self,
        fitted: Fitted,
        at: Any,
        log_base: float | None,
        hold: Any,
        harvest: Any,
        covariates: Any,
        steps: int | None,
    ) -> None:
        super().__init__(fitted, at)
        scales = scales_of(fitted, log_base)
        self._unit = scales.unit
        self._steps = None if steps is None else check_count("steps", steps)
        added = _covariate_changes(fitted, covariates)
        self._push = requests.push_of(hold, harvest, added, fitted.species, scales.unit)

    def _findings(
        self, change: FloatArray, outside: BoolArray, doubtful: BoolArray
    ) -> Iterator[Finding]:
        fitted = self.fitted
        if doubtful.any():
            is_so = "are" if np.isnan(change[doubtful]).any(axis=1).all() else "may be"
            yield (
                Finding(
                    "may_be_unstable",
                    f"The species that are not held {is_so} "
                    f"unstable{_for_strata(fitted, doubtful)}, so the long run cannot be trusted. "
                    "Ask for a few steps instead.",
                )
            )
        if outside.any():
            yield (
                Finding(
                    "outside_the_data",
                    f"This scenario takes {listing(fitted.species[outside.any(axis=0)])} beyond "
                    f"all abundances that were seen{_for_strata(fitted, outside.any(axis=1))}. A "
                    "linear model of logs says little there.",
                )
            )
        if fragile := _fragile_links(fitted, change, self._push.held):
            yield Finding(
                "fragile_links",
                f"It rests on links that are not robust: {listing(fragile, 6)}. {_CAUSAL}",
            )

    def table(self, draws: FloatArray | None = None, alpha: float = 0.05) -> pd.DataFrame:
        fitted, is_long_run = self.fitted, self._steps is None
        change, radius = what_if.outcome(self.systems(fitted.params), self._push, self._steps)
        columns, doubtful = {"estimate": change}, ~linalg.inside_unit_circle(radius) & is_long_run
        if draws is not None:
            drawn = what_if.outcome(self.systems(draws), self._push, self._steps)
            doubtful |= (~linalg.inside_unit_circle(drawn.radius)).mean(axis=0) > alpha / 2
            doubtful &= is_long_run
            lower, upper = self.ends(drawn.change, alpha)
            is_open = doubtful[:, None] & ~self._push.held
            columns |= {"lower": np.where(is_open, -np.inf, lower)}
            columns |= {"upper": np.where(is_open, np.inf, upper)}
        with np.errstate(over="ignore"):
            multiples = {name: np.exp(values * self._unit) for name, values in columns.items()}
        outside = np.array([is_outside(fitted, g, x) for g, x in enumerate(change)])
        table = self.labelled(multiples | {"outside": outside}, fitted.species)
        table = self.noted(
            table, list(self._findings(change, outside & ~np.isnan(change), doubtful))
        )
        if not any(has_code(note, "fragile_links") for note in table.attrs["notes"]):
            table.attrs["notes"].append(_CAUSAL)
        return table


class Keystones(Question):
    """The long-run impact of holding each species in turn."""

    def __init__(self, fitted: Fitted, at: Any, log_base: float | None, factor: float) -> None:
        super().__init__(fitted, at)
        scales = scales_of(fitted, log_base)
        self._unit = scales.unit
        self._levels = requests.keystone_level(factor, fitted.species) / scales.unit

    def _impacts(self, system: System) -> tuple[FloatArray, what_if.Outcome]:
        found = what_if.each_held(system, self._levels)
        return what_if.impacts(found.change * self._unit), found

    def table(self, draws: FloatArray | None = None, alpha: float = 0.05) -> pd.DataFrame:
        fitted, species = self.fitted, self.fitted.species
        impact, (changes, radii) = self._impacts(self.systems(fitted.params))
        columns: dict[str, Any] = {"impact": impact}
        if draws is not None:
            drawn = self._impacts(self.systems(draws))[0]
            is_first = drawn == drawn.max(axis=-1, keepdims=True)
            columns["lower"], columns["upper"] = self.ends(drawn, alpha)
            columns["ranks_first"] = (is_first / is_first.sum(axis=-1, keepdims=True)).mean(axis=0)
        columns["most_changed"] = most_changed(changes * self._unit, species)
        columns["max_eigenvalue"], findings = radii, []
        if (unstable := np.isinf(columns.get("upper", impact))).any():
            findings.append(
                Finding(
                    "may_be_unstable",
                    f"With {listing(species[unstable.any(axis=0)])} held, the others may be "
                    f"unstable{_for_strata(fitted, unstable.any(axis=1))}, so that impact has no "
                    "bound.",
                )
            )
        outside = np.array([is_outside(fitted, g, x) for g, x in enumerate(changes)])
        if (leaves := (outside & ~np.isnan(changes)).any(axis=-1)).any():
            findings.append(
                Finding(
                    "outside_the_data",
                    f"Holding {listing(species[leaves.any(axis=0)])} takes some species beyond all "
                    "abundances that were seen. A factor nearer 1 gives the same ranks.",
                )
            )
        return self.noted(self.labelled(columns, species), findings)

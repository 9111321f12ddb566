"""Scenarios and keystones of a fit, with what their reader must be told."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, check_count, listing
from marstab._findings import Finding
from marstab.checks import verdicts
from marstab.checks.sensitivity import SensitivityAnalysis
from marstab.community import most_changed
from marstab.data.layout import Role
from marstab.dynamics import requests, ricker, what_if
from marstab.dynamics.measures import System
from marstab.fit import wording
from marstab.fit.fitted import Fitted
from marstab.hypothesis import links
from marstab.numerics import linalg
from marstab.what_if.courses import RaisedColumns, course
from marstab.what_if.question import Question
from marstab.what_if.scales import scales_of

_CAUSAL = "A scenario takes the links to be causal, and the model shows only that they predict."
_MATERIAL = 0.2  # of the largest contribution to any species' change, for a link to matter
PARTED = 1.1  # the ratio of two multiples, from which a reader is shown both


def is_outside(fitted: Fitted, stratum: int, change: FloatArray) -> BoolArray:
    """Whether each species' usual state plus its `change` lies beyond all those seen."""
    states = pd.DataFrame(fitted.panel.mean[fitted.panel.stratum_rows[stratum]])
    low, usual, high = (getattr(states, name)().to_numpy() for name in ("min", "mean", "max"))
    return ~((usual + change >= low) & (usual + change <= high))


def _fragile_links(
    analysis: SensitivityAnalysis, changes: FloatArray, held: BoolArray
) -> list[str]:
    """The links that carry much of the strata's `changes`, and are not robust."""
    fitted = analysis.amended
    cells, whose = links.free_between(fitted), fitted.panel.columns.species
    if not cells.any():
        return []
    carried = np.abs(fitted.at_means.coef * np.nan_to_num(changes, nan=1)[:, None, whose])
    # A product with a moderator is 0 at the moderator's mean.
    carried *= cells & ~held[:, None] & ~fitted.panel.columns.are(Role.PRODUCT)
    matters = (carried > _MATERIAL * carried.max(axis=(1, 2), keepdims=True))[cells]
    table = verdicts.of_links(analysis, 0.05, "fdr_bh").table
    fragile = table.index[matters & ~table["robust"]].to_frame()
    return list(dict.fromkeys(fragile["cause"] + " -> " + fragile["affected"]))


def _for_strata(fitted: Fitted, flagged: Any) -> str:
    return wording.where(fitted, np.flatnonzero(flagged).tolist())


class Asked(NamedTuple):
    """The arguments of `MAR1Results.scenario` that say what is done."""

    hold: Any
    harvest: Any
    covariates: Any
    steps: int | None
    duration: int | None


class _Readings(NamedTuple):
    """Each species' change if growth is linear in logs, and if it is linear in abundance."""

    logs: FloatArray
    ricker: FloatArray
    is_unstable: BoolArray  # whether the species that are not held have no long run


class Scenario(Question):
    """Each species' typical abundance as a multiple of its usual one."""

    def __init__(self, fitted: Fitted, at: Any, log_base: float | None, asked: Asked) -> None:
        super().__init__(fitted, at)
        self._unit, raised = (
            scales_of(fitted, log_base).unit,
            RaisedColumns(fitted, asked.covariates),
        )
        self._push = push = requests.push_of(
            asked.hold, asked.harvest, raised.changes(), fitted.species, self._unit
        )
        self._removes, self._course = bool(np.isinf(push.level).any()), None
        duration = None if asked.duration is None else check_count("duration", asked.duration)
        if asked.steps is not None:
            steps = check_count("steps", asked.steps, most=ricker.MOST_STEPS)
            self._course = list(course(push, raised, steps, duration))
        elif duration is not None:
            raise ValueError(
                "A change that is lifted leaves nothing in the long run. Pass steps too: the "
                "number after the change began at which to look."
            )

    def _readings(self, params: FloatArray) -> _Readings:
        system, push = self.systems(params), self._push
        if self._course is None:
            logs, radius = what_if.long_run(system, push)
            curved = ricker.long_run(system, push, self._unit).change
            is_unstable = ~linalg.inside_unit_circle(radius)
        else:
            logs = what_if.after(system, self._course)
            curved = ricker.after(system, self._course, self._unit)
            is_unstable = np.zeros(logs.shape[:-1], dtype=bool)
        return _Readings(logs + np.nan if self._removes else logs, curved, is_unstable)

    @cached_property
    def _at_fit(self) -> _Readings:
        return self._readings(self.fitted.params)

    @property
    def _change(self) -> FloatArray:
        return self._at_fit.ricker if self._removes else self._at_fit.logs

    @np.errstate(over="ignore")
    def _multiples(self, change: FloatArray) -> FloatArray:
        return np.exp(change * self._unit)

    def _about_readings(self) -> Iterator[str]:
        fitted, (logs, curved) = self.fitted, map(self._multiples, self._at_fit[:2])
        if self._removes:
            yield (
                "Logs cannot say what removal does, so only the column ricker has an answer. It "
                "takes growth to be linear in abundance."
            )
        cases = [
            f"{fitted.species[i]}{wording.where(fitted, [g])} at {curved[g, i]:.2g} and not "
            f"{logs[g, i]:.2g}"
            for g, i in np.argwhere((logs > PARTED * curved) | (curved > PARTED * logs)).tolist()
        ]
        if cases:
            yield (
                "If growth is linear in abundance and not in its log, which the data seldom show, "
                f"the column ricker holds. It has {listing(cases, 4)}."
            )

    def _findings(self, outside: BoolArray, doubtful: BoolArray) -> Iterator[str]:
        fitted = self.fitted
        if doubtful.any():
            is_so = "are" if self._at_fit.is_unstable[doubtful].all() else "may be"
            yield Finding(
                "may_be_unstable",
                f"The species that are not held {is_so} unstable{_for_strata(fitted, doubtful)}, "
                "so the long run cannot be trusted. Ask for a few steps instead.",
            )
        if outside.any():
            yield Finding(
                "outside_the_data",
                f"This scenario takes {listing(fitted.species[outside.any(axis=0)])} beyond all "
                f"abundances that were seen{_for_strata(fitted, outside.any(axis=1))}. The data "
                "say little there.",
            )
        yield from self._about_readings()
        yield _CAUSAL

    def about_links(self, analysis: SensitivityAnalysis) -> list[str]:
        changes = np.nan_to_num(self._change, nan=1, neginf=-1)
        if fragile := _fragile_links(analysis, changes, self._push.held):
            message = f"This scenario rests on links that are not robust: {listing(fragile, 6)}."
            return [Finding("fragile_links", message)]
        return []

    def table(self, draws: FloatArray | None = None, alpha: float = 0.05) -> pd.DataFrame:
        logs, curved, doubtful = self._at_fit
        columns = {"estimate": logs, "ricker": curved}
        if draws is not None:
            drawn = self._readings(draws)
            doubtful = doubtful | (drawn.is_unstable.mean(axis=0) > alpha / 2)
            one, other = self.ends(drawn.logs, alpha), self.ends(drawn.ricker, alpha)
            is_open = doubtful[:, None] & ~self._push.held
            columns["lower"] = np.where(is_open, -np.inf, np.fmin(one[0], other[0]))
            columns["upper"] = np.where(is_open, np.inf, np.fmax(one[1], other[1]))
        multiples = {name: self._multiples(values) for name, values in columns.items()}
        outside = np.array([is_outside(self.fitted, g, x) for g, x in enumerate(self._change)])
        table = self.labelled(multiples | {"outside": outside}, self.fitted.species)
        return self.noted(table, [*self._findings(outside & ~np.isnan(self._change), doubtful)])


class Keystones(Question):
    """The long-run impact of holding each species in turn."""

    def __init__(self, fitted: Fitted, at: Any, log_base: float | None, factor: float) -> None:
        super().__init__(fitted, at)
        self._unit = scales_of(fitted, log_base).unit
        self._levels = requests.keystone_level(factor, fitted.species) / self._unit

    def _about_ranking(self, impact: FloatArray) -> str:
        """Whether the species come in the same order if growth is linear in abundance."""
        fitted, solve = self.fitted, partial(ricker.long_run, unit=self._unit)
        changes = what_if.each_held(self.systems(fitted.params), self._levels, solve).change
        other = what_if.impacts(changes * self._unit)
        with np.errstate(invalid="ignore"):
            ahead, behind = (x[:, :, None] - x[:, None] for x in (impact, -other))
        if not (differs := ((ahead > 0) & (behind > 0)).any(axis=(1, 2))).any():
            return "The ranking is the same if growth is linear in abundance, and not in its log."
        g = int(differs.argmax())
        order = fitted.species[np.argsort(-other[g], kind="stable")]
        return Finding(
            "ranking_differs",
            f"The ranking{_for_strata(fitted, differs)} does not hold if growth is linear in "
            "abundance, and not in its log. It is then "
            f"{listing(order)}{wording.where(fitted, [g])}.",
        )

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
        columns["max_eigenvalue"], findings = radii, [self._about_ranking(impact)]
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

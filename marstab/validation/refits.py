"""One fold: a model and its simpler baselines, fitted to some rows and scored on others."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray, listing
from marstab.data.formula.design import Formula
from marstab.data.learnt import Learnt
from marstab.data.source import Source
from marstab.fit import fitting
from marstab.specification.definition import Definition, define
from marstab.specification.options import Options
from marstab.specification.specification import Specification
from marstab.statespace.smoother import Smoother
from marstab.validation import scores
from marstab.validation.folds import Fold


def _no_interactions(spec: Specification) -> Specification:
    panel = spec.panel
    absences = np.isin(np.arange(len(panel.covariates)), panel.absences)
    return spec.with_structure(spec.structure.fixing(coef=(panel.between, 0), C=(absences, 0)))


def _with_one_self_effect(spec: Specification, effect: float) -> Specification:
    structure, variables = spec.structure, len(spec.panel.variable_names)
    B = effect * np.eye(len(spec.panel.species))
    structure = structure.fixing(B=(True, B), C=(True, 0), Q=(~np.eye(variables, dtype=bool), 0))
    structure = structure.fixing(L=(True, 0), rho=(True, 0.5))
    return spec.with_structure(structure)


def _persistence(spec: Specification) -> Specification:
    """A random walk, whose forecast is the last value."""
    walk = _with_one_self_effect(spec, 1.0 if spec.panel.interval is None else 0.0)
    structure = walk.structure.fixing(A=(True, 0), V=(True, 0), G=(True, 0))
    choices = spec.choices._replace(start=spec.choices.start.replace("stationary", "conditional"))
    return Specification.of(replace(spec.panel, clusters=None), structure, choices)


def _mean(spec: Specification) -> Specification:
    return _with_one_self_effect(spec.with_panel(replace(spec.panel, interval=None)), 0.0)


BASELINES: dict[str, Callable[[Specification], Specification]] = {
    "no_interactions": _no_interactions,
    "persistence": _persistence,
    "mean": _mean,
}


class Scored(NamedTuple):
    rows: IntArray  # of the whole model's grid
    values: FloatArray  # (forecasters, fields of `Scores`, rows, replicates, surveys)
    unconverged: list[str]


def _some_rows(source: Source, rows: IntArray) -> Source:
    table = source.table.iloc[rows].reset_index(drop=True)
    return replace(source, table=table, keys=source.keys.take(rows), learnt=Learnt())


def _with_presence_known(definition: Definition) -> Source:
    """The source, with a column for when each species is present. Like a covariate, it is given."""
    source, panel = definition.source, definition.spec.panel
    if panel.present is None:
        return source
    by_row = panel.present[definition.labels.grid.slot]
    given = {"present": dict(zip(panel.species, by_row.T, strict=True))}
    measurement, table = source.measurement.changed(source.table, given)
    return replace(source, table=table, measurement=measurement)


def _forgetting(source: Source) -> Source:
    """`source` with formulas that have learnt nothing from their rows."""
    design = source.design
    formulas: dict[str, Any] = {
        name: replace(x, memory={}) for name, x in source.measurement.formulas.items()
    }
    if isinstance(design, Formula):
        design = replace(design, memory={})
    measurement = replace(source.measurement, **formulas)
    return replace(source, design=design, measurement=measurement)


@dataclass(frozen=True)
class Refits:
    """A task for `Runner.each`. The `forecasters` are "model" and keys of `BASELINES`."""

    source: Source
    options: Options
    slot: IntArray  # of each of the source's rows, on the whole model's grid
    fixed: Mapping[str, float]
    forecasters: tuple[str, ...]
    horizon: int
    starts: int

    @classmethod
    def of(
        cls,
        definition: Definition,
        fixed: Mapping[str, float],
        forecasters: tuple[str, ...],
        horizon: int,
        starts: int,
    ) -> "Refits":
        groups, spec = definition.spec.panel.strata, definition.spec
        reference = groups[spec.structure.reference] if groups else None
        options = replace(
            definition.options_on_grid, reference=reference, random_form=None, idle_levels=None
        )
        slot = definition.labels.grid.slot
        return cls(
            _with_presence_known(definition),
            options,
            slot,
            dict(fixed),
            forecasters,
            horizon,
            starts,
        )

    def _models(
        self, seen: BoolArray, needed: BoolArray
    ) -> tuple[Definition, Definition, IntArray]:
        """The model of the rows `seen`, that model with the `needed` rows too, and all its rows."""
        rows = np.append(np.flatnonzero(seen), np.flatnonzero(needed & ~seen))
        before = define(_forgetting(_some_rows(self.source, rows[: seen.sum()])), self.options)
        longer = _some_rows(self.source, rows)
        longer = replace(longer, design=before.source.design, measurement=before.source.measurement)
        before.source.check_new_rows(longer.table.iloc[seen.sum() :], replacing=False)
        longer = before.keeping_learnt(longer, appended=True)
        after = define(longer, before.options, for_fitting=False)
        unknown = set(after.spec.panel.strata) - set(before.spec.panel.strata)
        unknown = unknown or set(after.spec.structure.names) - set(before.spec.structure.names)
        if unknown:
            raise ValueError(f"Those rows say nothing of {listing(sorted(unknown), 4)}.")
        return before, after, rows

    def _forecaster(self, definition: Definition, name: str) -> Specification:
        names = definition.spec.structure.names
        spec = definition.spec.with_fixed({k: v for k, v in self.fixed.items() if k in names})
        return spec if name == "model" else BASELINES[name](spec)

    def _score(self, fold: Fold, rng: np.random.Generator) -> Scored:
        # Rows after the last that is scored cannot matter, and would only cost time.
        needed = self.slot <= np.flatnonzero(fold.scored)[-1]
        before, after, rows = self._models(fold.fitted[self.slot], needed)
        in_whole = np.full(len(after.spec.panel.stratum), -1)
        in_whole[after.labels.grid.slot] = self.slot[rows]
        scored, values, unconverged = (in_whole >= 0) & fold.scored[in_whole], [], []
        for name in self.forecasters:
            refit = fitting.refit(
                before, self.fixed, variant=BASELINES.get(name), starts=self.starts
            )
            estimate, spec = refit.estimate, self._forecaster(after, name)
            if estimate.sites is not None and spec.panel.sites is not None:
                spec = spec.with_deviations(spec.panel.sites.in_order(estimate.sites[0]))
            by_name = dict(zip(refit.structure.names, estimate.params, strict=True))
            smoother = Smoother(spec, np.array([by_name[x] for x in spec.structure.names]))
            # Every forecaster gets the same random numbers, so that their noise cancels.
            found = scores.score(smoother, scored, self.horizon, copy.deepcopy(rng))
            values.append(np.array(found)[:, scored])
            if not estimate.converged:
                unconverged.append(name)
        return Scored(in_whole[scored], np.array(values), unconverged)

    def __call__(self, fold: Fold, rng: np.random.Generator) -> Scored:
        try:
            return self._score(fold, rng)
        except ValueError as error:
            raise ValueError(
                f"Cannot validate with a fit to {fold.name}. {error} To fit more rows, raise "
                'initial, or with by="segments", folds.'
            ) from error

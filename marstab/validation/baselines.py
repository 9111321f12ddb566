"""Simpler models that a model must beat. Each sees the samples as the model does."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from marstab.specification.specification import Specification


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

"""Which rows each refit sees, and which of its forecasts are scored."""

from typing import NamedTuple

import numpy as np

from marstab._base import BoolArray, IntArray, check_choice, check_count, counted
from marstab._findings import Keyword
from marstab.specification import capabilities
from marstab.specification.definition import Definition

# The customary number.
USUAL_FOLDS = 10
_MOST_FOLDS = 1000


class Fold(NamedTuple):
    """Rows of the model's grid."""

    fitted: BoolArray
    scored: BoolArray  # each is forecast from `horizon` rows before
    name: str


class Plan(NamedTuple):
    folds: list[Fold]
    horizon: int
    by: str
    cluster: IntArray  # by row: its step of time, or else the segment that it is held out with


def _reached(definition: Definition, horizon: int) -> BoolArray:
    """The rows with data that `horizon` transitions lead to."""
    panel = definition.spec.panel
    since_first = np.arange(len(panel.stratum)) - panel.firsts[panel.run]
    return panel.seen & (since_first >= horizon)


def _how_many(folds: int, available: int, what: str) -> int:
    """Fewer than the usual number are taken without complaint, since that is the default."""
    if available < 2 or folds > max(available, USUAL_FOLDS):
        raise ValueError(
            f"That leaves {counted(available, what)} to score, too few "
            f"for folds={folds}. Lower folds, the horizon or initial."
        )
    return min(folds, available)


def _by_time(definition: Definition, horizon: int, initial: int | None, folds: int) -> Plan:
    capabilities.require(definition.spec, 'by="time"')
    grid, reached = definition.labels.grid, _reached(definition, horizon)
    step = grid.shared_steps(slice(None))
    initial = (step.max() + 1) // 2 if initial is None else check_count("initial", initial)
    origin = np.roll(step, horizon)
    # Rounding can give two rows one step, so a row that was fitted is ruled out as well.
    origins = np.unique(origin[reached & (origin >= initial - 1) & (step > origin)])
    parts = []
    for block in np.array_split(origins, _how_many(folds, len(origins), "step")):
        fitted, scored = step <= block[0], reached & np.isin(origin, block) & (step > origin)
        parts.append(Fold(fitted, scored, f"the first {counted(block[0] + 1, 'step')}"))
    return Plan(parts, horizon, "time", step)


def _by_segments(definition: Definition, horizon: int, folds: int) -> Plan:
    intercepts = definition.spec.intercepts
    capabilities.require(definition.spec, 'by="segments"')
    # The segments of one cluster share its intercepts, so they are held out together.
    segment = definition.labels.grid.segment if intercepts is None else intercepts.cluster_of_row(0)
    reached = _reached(definition, horizon)
    live = np.unique(segment[reached])
    if len(live) < 2:
        raise ValueError(
            f'by="segments" needs two or more segments of over {counted(horizon, "step")}. Pass '
            f'{Keyword("segments")} to the model, or use by="time".'
        )
    count = _how_many(folds, len(live), "segment")
    held = (np.isin(segment, live[k::count]) for k in range(count))
    parts = [Fold(~out, out & reached, f"fold {k + 1} of {count}") for k, out in enumerate(held)]
    return Plan(parts, horizon, "segments", segment)


def plan(definition: Definition, horizon: int, initial: int | None, folds: int, by: str) -> Plan:
    check_count("horizon", horizon, most=len(definition.spec.panel.stratum))
    check_count("folds", folds, most=_MOST_FOLDS)
    feedback = definition.source.design.feedback
    if feedback and (horizon > 1 or definition.options.missing_exog == "interpolate"):
        raise ValueError(
            f"{feedback[0]} is made from a species, so it would show a forecast the values that "
            f"it is to predict. Use horizon=1, and {Keyword('missing_exog', 'restart')}."
        )
    if check_choice("by", by, ("time", "segments")) == "time":
        return _by_time(definition, horizon, initial, folds)
    if initial is not None:
        raise ValueError('initial is for by="time". Leave it out.')
    return _by_segments(definition, horizon, folds)

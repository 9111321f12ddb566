"""The time to recover from a pulse, or from a course of treatment."""

from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray
from marstab.checks.envelope import Envelope
from marstab.checks.other_models import Refitted
from marstab.checks.sensitivity import SensitivityAnalysis
from marstab.dynamics import what_if
from marstab.dynamics.measures import System
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg
from marstab.resampling.intervals import Percentiles
from marstab.treatments import long_run
from marstab.treatments.effects import causes_of
from marstab.what_if.scales import units_of

LEFT = 0.1  # the share of its largest displacement at which a community has recovered
_LONGEST = 1000  # steps, after which it counts as never


class Recovery(NamedTuple):
    """The time to recover from one cause, in steps, with its interval."""

    label: str
    duration: int  # of its usual course
    steps: FloatArray  # by stratum
    ends: FloatArray  # as (2, strata)


def _usual_course(fitted: Fitted, column: int) -> int | None:
    """The median number of steps for which a switch is on, among the courses that end."""
    is_on, has_step = fitted.panel.filled_u[:, column] == 1, fitted.panel.has_step
    spell = np.cumsum((is_on != np.roll(is_on, 1)) | ~has_step)
    ended = np.roll(spell, 1)[has_step & ~is_on & np.roll(is_on, 1)]
    return round(np.median(np.bincount(spell)[ended])) if ended.size else None


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _steps(system: System, covariate: int, duration: int, unit: FloatArray) -> FloatArray:
    """The steps after a course of treatment until no species is over `LEFT` of its displacement.

    That is the largest in any species, at the end of the course or later. `covariate` is a column
    of the system's C. The result has the shape of the stack, and is infinite if there is no return.
    """
    p = system.n_species
    push = what_if.Push(
        np.zeros(p, bool), np.zeros(p), np.zeros(p), np.eye(system.C.shape[-1])[covariate]
    )
    state = what_if.state_after(system, [what_if.Phase(push, duration)])
    sizes = [np.abs(state[..., :p] * unit).max(axis=-1)]
    highest = sizes[0]
    while len(sizes) < _LONGEST and (system.stationary & (sizes[-1] > LEFT * highest / 20)).any():
        state = linalg.apply(system.B, state)
        sizes.append(np.abs(state[..., :p] * unit).max(axis=-1))
        highest = np.maximum(highest, sizes[-1])
    logs = np.log(np.array(sizes).clip(1e-300) / (LEFT * highest))
    last = len(logs) - 1 - (logs[::-1] > 0).argmax(axis=0)
    above, below = (
        np.take_along_axis(logs, np.minimum(last + k, len(logs) - 1)[None], 0)[0] for k in (0, 1)
    )
    has_returned = system.stationary & (last < len(logs) - 1)
    return np.where(has_returned, last + above / (above - below), np.inf)


def recovery(analysis: SensitivityAnalysis, label: str, alpha: float) -> Recovery | None:
    """The recovery from one cause; None unless the cause is a switch that is turned off again.

    Like the half-life, it is that of the model that leads, and its interval spans the others'.
    """
    amended, envelope = analysis.amended, Envelope(analysis)
    cause, unit = causes_of(amended)[label], np.nan_to_num(units_of(amended), nan=1)
    is_switch = cause.is_switch and amended.panel.is_exog[cause.columns[0]]
    duration = _usual_course(amended, cause.columns[0]) if is_switch else None
    if duration is None or amended.systems.no_measures:
        return None

    def steps(fitted: Fitted, params: FloatArray) -> FloatArray:
        covariate = fitted.panel.is_exog[: causes_of(fitted)[label].columns[0]].sum()
        return _steps(fitted.spec.systems(params), covariate, duration, unit)

    leader = envelope.headline.fitted if isinstance(envelope.headline, Refitted) else amended
    centre = steps(leader, leader.params)
    ends = [centre + np.zeros((2, 1))]
    for fitted in long_run.models_of(leader, analysis):
        if (draws := long_run.draws_of(fitted)) is None:
            return Recovery(label, duration, centre, ends[0] + np.nan)
        ends.append(Percentiles(steps(fitted, draws)).ends(alpha))
    return Recovery(label, duration, centre, np.array([np.min(ends, 0)[0], np.max(ends, 0)[1]]))

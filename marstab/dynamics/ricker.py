"""The same B, read as growth that is linear in abundance and not in its log.

With x the change in natural log abundance, one step is x' = x + (B - I)(exp(x) - 1) + g, as in
Ricker's model. That has the Jacobian B at the usual state, so the two readings agree for small
changes. All arguments and results are on the scale of the state, whose natural log is `unit`.
"""

from collections.abc import Sequence

import numpy as np

from marstab._base import FloatArray
from marstab.dynamics import what_if
from marstab.dynamics.measures import System
from marstab.dynamics.what_if import Outcome, Phase, Push
from marstab.numerics import linalg

MOST_STEPS = 10_000  # since each must be taken in turn
_CEILING = 50  # of a change in log abundance, which keeps its exponential finite
_FINENESS = 0.01  # in continuous time, the fastest rate times the length of one of Euler's steps


def _excess(change: FloatArray, unit: FloatArray) -> FloatArray:
    """The change in abundance, over the usual one, in the units that B acts on."""
    return np.expm1(np.minimum(change * unit, _CEILING)) / unit


@np.errstate(divide="ignore", invalid="ignore")
def long_run(system: System, push: Push, unit: FloatArray) -> Outcome:
    """At rest the excesses solve the equations that the logs solve in the other reading.

    A species whose abundance would be negative is lost. It is held at 0, and the rest solved again.
    """
    held, level = push.held, _excess(push.level, unit)
    while True:
        excess, radius = what_if.long_run(system, push._replace(held=held, level=level))
        multiple = np.where(held | np.isnan(excess), np.inf, 1 + excess * unit)
        is_lost = (multiple <= 0) & (multiple == multiple.min(axis=-1, keepdims=True))
        if not is_lost.any():
            change = np.where(excess <= -1 / unit, -np.inf, np.log1p(excess * unit) / unit)
            return Outcome(change, radius)
        held, level = held | is_lost, np.where(is_lost, -1 / unit, level)


def after(system: System, course: Sequence[Phase], unit: FloatArray) -> FloatArray:
    """Each species' change at the end of a course."""
    p, own, parts = system.n_species, system.rates or system, 1
    slopes = own.B[..., :p, :]
    if system.rates is None:
        slopes = slopes - np.eye(*slopes.shape[-2:])
    else:
        fastest = np.median(linalg.spectral_radius(slopes))
        parts = int(np.clip(fastest / _FINENESS, 1, MOST_STEPS / sum(x.steps for x in course)))
    units = unit[system.species_of_state]
    state = np.zeros(own.A.shape) + what_if.first_state(system, course[0].push)
    # Each further state of a model with lags is a copy of one that came before it.
    copied = own.B.reshape(-1, *own.B.shape[-2:])[0, p:].argmax(axis=-1)
    for push, steps in course:
        forcing = what_if.forcing(system, push)[..., :p]
        for _ in range(steps * parts):
            growth = linalg.apply(slopes, _excess(state, units)) + forcing
            now = np.where(push.held, push.level, state[..., :p] + growth / parts)
            state = np.concatenate([now, state[..., copied]], axis=-1)
    return state[..., :p]

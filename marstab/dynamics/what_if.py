"""What holding, harvesting or pushing some species does, and how steady their total is."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from marstab._base import BoolArray, FloatArray
from marstab.dynamics.measures import System
from marstab.numerics import linalg

PORTFOLIO = ("cv_total", "synchrony", "variance_ratio")


class Push(NamedTuple):
    """Lasting changes, on the scale of the state."""

    held: BoolArray  # by species
    level: FloatArray  # how far each of those is from its usual value
    growth: FloatArray  # what each of the others gains in a step, or in a unit of time
    covariates: FloatArray  # the change in each


class Phase(NamedTuple):
    """So many steps of one push."""

    push: Push
    steps: int


class Outcome(NamedTuple):
    """Each species' change, NaN where it has no limit; and the radius of the species not held."""

    change: FloatArray
    radius: FloatArray


def forcing(system: System, push: Push) -> FloatArray:
    """What the push adds to each state's growth, in a step or in a unit of time."""
    own = system.rates or system
    growth = linalg.padded_vector(push.growth, system.B.shape[-1])
    return growth + linalg.apply(own.C, push.covariates)


def _one_step(system: System, push: Push) -> tuple[FloatArray, FloatArray]:
    """T and c of the change from the usual course. A held species' row only sets its level."""
    own, size = system.rates or system, system.B.shape[-1]
    held, level = (linalg.padded_vector(part, size) for part in (push.held, push.level))
    T, c = own.B * ~held[..., None], forcing(system, push) * ~held
    if system.rates is not None:  # The level holds all through the step.
        flow = expm(linalg.padded(T, size + 1) + _last_column(c))
        T, c = flow[..., :size, :size] * ~held[..., None], flow[..., :size, size]
    return T, c + level * held


def _last_column(c: FloatArray) -> FloatArray:
    size = c.shape[-1] + 1
    return linalg.outer(linalg.padded_vector(c, size), np.eye(size)[-1])


@np.errstate(over="ignore", invalid="ignore")
def long_run(system: System, push: Push) -> Outcome:
    """Where a lasting push leads. Each system of a stack may have species of its own held."""
    T, c = _one_step(system, push)
    radius = linalg.spectral_radius(T)
    change = linalg.equilibrium(T, c[..., None], linalg.inside_unit_circle(radius))[..., 0]
    return Outcome(np.where(push.held, push.level, change[..., : system.n_species]), radius)


def first_state(system: System, push: Push) -> FloatArray:
    """The change in each state at step 0, from which species are held."""
    return linalg.padded_vector(np.where(push.held, push.level, 0), system.B.shape[-1])


@np.errstate(over="ignore", invalid="ignore")
def state_after(system: System, course: Sequence[Phase]) -> FloatArray:
    """The change in each state at the end of a course."""
    state = np.append(first_state(system, course[0].push), 1)
    for push, steps in course:
        T, c = _one_step(system, push)
        whole = linalg.padded(T, state.shape[-1]) + _last_column(c)
        whole[..., -1, -1] = 1
        state = linalg.apply(np.linalg.matrix_power(whole, steps), state)
    return state[..., :-1]


def after(system: System, course: Sequence[Phase]) -> FloatArray:
    """Each species' change at the end of a course."""
    return state_after(system, course)[..., : system.n_species]


def each_held(
    system: System, levels: FloatArray, solve: Callable[[System, Push], Outcome] = long_run
) -> Outcome:
    """The long run with each species in turn held at its level, along a new axis of the stack."""
    p, covariates = system.n_species, np.zeros(system.C.shape[-1])
    found = [solve(system, Push(x, levels, np.zeros(p), covariates)) for x in np.eye(p) > 0]
    changes, radii = zip(*found, strict=True)
    return Outcome(np.stack(changes, axis=-2), np.stack(radii, axis=-1))


def impacts(changes: FloatArray) -> FloatArray:
    """The root mean square of the others' changes in `each_held`; inf where they have no limit."""
    p = changes.shape[-1]
    size = np.sqrt((np.where(np.eye(p), 0, changes) ** 2).sum(axis=-1) / (p - 1))
    return np.where(np.isnan(size), np.inf, size)


def without_links(system: System) -> FloatArray:
    """B with no effect of one species on another, at any lag."""
    whose = np.array(system.species_of_state)
    return system.B * (whose[:, None] == whose)


@np.errstate(over="ignore", invalid="ignore")
def lognormal(course: FloatArray, V: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean of abundances, and their covariance over the products of those means.

    Their natural logs have the covariance V about a `course`, which is (..., times, species).
    """
    means = np.exp(course + linalg.diagonal(V)[..., None, :] / 2)
    mean = means.mean(axis=-2)
    relative = means / mean[..., None, :]
    return mean, relative.mT @ relative / course.shape[-2] * np.exp(V) - 1


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def portfolio(mean: FloatArray, relative_cov: FloatArray) -> FloatArray:
    """The `PORTFOLIO` along a last axis, from what `lognormal` gives. `mean` has any weights."""
    cov = relative_cov * linalg.outer(mean, mean)
    total, own = cov.sum(axis=(-2, -1)), linalg.diagonal(cov)
    values = np.sqrt(total) / mean.sum(axis=-1), total / np.sqrt(own).sum(axis=-1) ** 2
    return np.stack([*values, total / own.sum(axis=-1)], axis=-1)

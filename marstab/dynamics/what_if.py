"""What holding, harvesting or pushing some species does, and how steady their total is."""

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


class Outcome(NamedTuple):
    """Each species' change, NaN where it has no limit; and the radius of the species not held."""

    change: FloatArray
    radius: FloatArray


def _one_step(system: System, push: Push) -> tuple[FloatArray, FloatArray]:
    """T and c of the change from the usual course. A held species' row only sets its level."""
    own, size = system.rates or system, system.B.shape[-1]
    held, level, growth = (linalg.padded_vector(part, size) for part in push[:3])
    T, c = own.B * ~held[:, None], (growth + linalg.apply(own.C, push.covariates)) * ~held
    if system.rates is not None:  # The level holds all through the step.
        flow = expm(linalg.padded(T, size + 1) + _last_column(c))
        T, c = flow[..., :size, :size] * ~held[:, None], flow[..., :size, size]
    return T, c + level * held


def _last_column(c: FloatArray) -> FloatArray:
    size = c.shape[-1] + 1
    return linalg.outer(linalg.padded_vector(c, size), np.eye(size)[-1])


@np.errstate(over="ignore", invalid="ignore")
def outcome(system: System, push: Push, steps: int | None = None) -> Outcome:
    """After so many `steps`, or in the long run. Species are held from step 0."""
    (T, c), p = _one_step(system, push), system.n_species
    radius = linalg.spectral_radius(T)
    if steps is None:
        change = linalg.equilibrium(T, c[..., None], linalg.inside_unit_circle(radius))[..., 0]
    else:
        start = np.append(linalg.padded_vector(push.level * push.held, c.shape[-1]), 1)
        whole = linalg.padded(T, len(start)) + _last_column(c)
        whole[..., -1, -1] = 1
        change = np.linalg.matrix_power(whole, steps) @ start
    return Outcome(np.where(push.held, push.level, change[..., :p]), radius)


def each_held(system: System, levels: FloatArray) -> Outcome:
    """The long run with each species in turn held at its level, along a new axis of the stack."""
    p, covariates = system.n_species, np.zeros(system.C.shape[-1])
    found = [outcome(system, Push(x, levels, np.zeros(p), covariates)) for x in np.eye(p) > 0]
    changes, radii = zip(*found, strict=True)
    return Outcome(np.stack(changes, axis=-2), np.stack(radii, axis=-1))


def impacts(changes: FloatArray) -> FloatArray:
    """The root mean square of the others' changes in `each_held`; inf where they have no limit."""
    p = changes.shape[-1]
    size = np.sqrt(((changes * (1 - np.eye(p))) ** 2).sum(axis=-1) / (p - 1))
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

"""Proper scores of predicted distributions, one for each sample. Lower is better."""

from typing import NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray
from marstab.families.family import Gaussian, Samples
from marstab.numerics import linalg
from marstab.statespace.smoother import Smoother

LEVEL = 0.95  # of the interval whose coverage is counted


class Scores(NamedTuple):
    """Arrays shaped as the samples; NaN where there is no score."""

    mean: FloatArray  # the forecast itself
    squared_error: FloatArray
    crps: FloatArray
    log_score: FloatArray
    coverage: FloatArray


def _signals(smoother: Smoother, horizon: int) -> Gaussian:
    """Each sample's signal, given the rows up to `horizon` before its own."""
    spec, system, (mean, cov) = smoother.spec, smoother.system, smoother.states("predicted")
    for _ in range(horizon - 1):
        T, W = system.T[spec.dynamics.kinds.of_row], system.W[spec.dynamics.kinds.of_row]
        mean = system.c + linalg.apply(T, np.roll(mean, 1, axis=0))
        cov = T @ np.roll(cov, 1, axis=0) @ T.mT + W
    errors = linalg.diagonal(system.H)[spec.observation.kind]
    variance = linalg.diagonal(cov)[:, spec.observation.slot] + errors
    return Gaussian(*map(spec.panel.by_survey, (smoother.signal(mean), variance)))


def score(smoother: Smoother, rows: BoolArray, horizon: int, rng: np.random.Generator) -> Scores:
    """The scores of the samples in `rows`."""
    panel = smoother.spec.panel
    signals = smoother.one_step_signals if horizon == 1 else _signals(smoother, horizon)
    found = Scores(*np.full((len(Scores._fields), *panel.y.shape), np.nan))
    measured = panel.measured
    for family, own in panel.surveys.by_family():
        at = rows[:, None, None] & own & panel.by_survey(smoother.spec.counted)
        samples = Samples(panel.y, panel.size, smoother.family_params).at(at)
        belief = signals.at(at)
        found.mean[at] = family.mean(belief, samples.size, samples.params)
        found.squared_error[at] = (measured[at] - found.mean[at]) ** 2
        found.crps[at] = family.crps(samples, belief, rng)
        found.log_score[at] = -family.log_density(samples, belief)
        # A count spans a range of levels, and is covered as far as that lies in the interval.
        (low, high), tail = family.cdf_bounds(samples, belief), (1 - LEVEL) / 2
        inside = high.clip(tail, 1 - tail) - low.clip(tail, 1 - tail)
        is_point = high - low < 1e-12
        found.coverage[at] = np.where(
            is_point, (tail <= low) & (low <= 1 - tail), inside / (high - low + is_point)
        )
    return found

"""Paths into the future, and whether each has dipped under some limits."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import expm

from marstab._base import BoolArray, FloatArray
from marstab.numerics import linalg
from marstab.prediction.futures import Ahead

# In continuous time a step is cut into parts, in each of which the fastest mode moves by this
# share. Between the ends of so short a part, a path is nearly a Brownian bridge.
_FINENESS, _MOST_PARTS = 0.25, 200


def _noise(cov: FloatArray, paths: int, rng: np.random.Generator) -> FloatArray:
    """Normal draws from each of a stack of covariances, as (stack, paths, size)."""
    return rng.standard_normal((len(cov), paths, cov.shape[-1])) @ linalg.matrix_root(cov).mT


def _through_interval(
    ahead: Ahead,
    row: int,
    start: FloatArray,
    expected: FloatArray,
    limits: FloatArray,
    rng: np.random.Generator,
) -> tuple[FloatArray, BoolArray]:
    """In continuous time: the species at the end of a step, and whether each dipped on the way.

    They go from `start`, and without noise would reach `expected`. With J the response to a steady
    rate, the step has T = I + M J, and moves them by J times their rate of change at its start.
    """
    system, panel, p = ahead.system, ahead.spec.panel, start.shape[-1]
    assert system.J is not None
    kind = ahead.spec.dynamics.kinds.of_row[row]
    inverse = np.linalg.inv(system.J[:, kind])
    M = (system.T[:, kind, :p, :p] - np.eye(p)) @ inverse
    scale = 1 if panel.noise_scale is None else panel.noise_scale[row]
    diffusion = system.matrices.Q[:, panel.stratum[row], :p, :p] * scale**2
    assert panel.interval is not None
    fastest = np.median(linalg.spectral_radius(M)) * panel.interval[row]
    parts = int(np.clip(np.ceil(fastest / _FINENESS), 1, _MOST_PARTS))
    length = panel.interval[row] / parts
    J = expm((linalg.padded(M, 2 * p) + np.eye(2 * p, k=p)) * length)[:, :p, p:]
    root = J @ linalg.matrix_root(diffusion / length)
    variance = linalg.diagonal(diffusion)[:, None] * length
    rate, now, dipped = (expected - start) @ inverse.mT, start, np.zeros(start.shape, dtype=bool)
    for _ in range(parts):
        move = (rate + (now - start) @ M.mT) @ J.mT + rng.standard_normal(now.shape) @ root.mT
        # A bridge from a to b, above a limit, crosses it with the chance exp(-2 a b / variance).
        room = (now - limits).clip(0) * (now + move - limits).clip(0)
        dipped |= 2 * room <= variance * rng.standard_exponential(now.shape)
        now = now + move
    return now, dipped


@np.errstate(over="ignore", invalid="ignore")
def dips(
    ahead: Ahead, limits: FloatArray, paths: int, rng: np.random.Generator
) -> Iterator[BoolArray]:
    """For each row in turn, whether each species is under its limit: (stack, paths, species).

    `limits` are on the signals of the species' first surveys, as (rows, species); NaN for none.
    """
    system, panel, chosen = ahead.system, ahead.spec.panel, ahead.chosen
    p, kinds = len(panel.species), ahead.spec.dynamics.kinds.of_row
    stretch = np.cumsum(chosen.begins) - 1
    for row, begins, k, limit in zip(chosen.at, chosen.begins, stretch, limits, strict=True):
        if begins:
            state = ahead.origin.mean[:, k, None] + _noise(ahead.origin.cov[:, k], paths, rng)
        if system.d is not None:
            limit = limit - system.d[:, row, None, panel.surveys.leading]
        T, W, before = system.T[:, kinds[row]], system.W[:, kinds[row]], state[..., :p]
        expected, noise = system.c[:, row, None] + state @ T.mT, _noise(W, paths, rng)
        state = expected + noise
        if panel.interval is None:
            yield state[..., :p] < limit
            continue
        # A hidden driver's own noise reaches the species within the step.
        driven = noise[..., p:] @ np.linalg.pinv(W[:, p:, p:]) @ W[:, p:, :p]
        reached = expected[..., :p] + driven
        state[..., :p], dipped = _through_interval(ahead, row, before, reached, limit, rng)
        yield dipped

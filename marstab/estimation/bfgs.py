"""Dense BFGS within bounds.

SciPy's BFGS takes no bounds, and its update is cubic in the number of
parameters; L-BFGS-B needs ten times the evaluations on these likelihoods.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from marstab._base import FloatArray

Objective = Callable[[FloatArray], tuple[float, FloatArray]]
_PATIENCE = 3  # trials of one step
_STALLED = 60  # iterations whose heights differ by no more than the noise


class Optimum(NamedTuple):
    """Where a search ended."""

    point: FloatArray
    value: float
    converged: bool
    iterations: int
    evaluations: int


# From a point, its height and its slope: the known optimum that it is about to reach, if any.
EarlyStop = Callable[[FloatArray, float, FloatArray], Optimum | None]


def _direction(
    point: FloatArray, score: FloatArray, H: FloatArray, bounds: FloatArray
) -> FloatArray:
    """The quasi-Newton step, holding whatever would cross the bound it is on."""
    outward = (point >= bounds[1]) * 1.0 - (point <= bounds[0])
    held = outward * score > 0
    while True:
        step = H @ np.where(held, 0, score)
        if held.any():
            at = np.flatnonzero(held)
            step -= H[:, at] @ np.linalg.solve(H[at[:, None], at], step[at])
            step[at] = 0
        crossing = outward * step > 0
        if not crossing.any():
            return step
        held |= crossing


def maximise(
    objective: Objective,
    point: FloatArray,
    inverse_hessian: FloatArray,
    bounds: FloatArray,
    *,
    tolerance: float,
    maxiter: int,
    callback: Callable[[FloatArray], object] | None = None,
    noise: float = 0.0,
    careful: Objective | None = None,
    stop_early: EarlyStop | None = None,
) -> Optimum:
    """Maximise from `point` until a further step promises less than `tolerance`.

    An objective with `noise` is one that improves as it is called. Where heights differ by less
    than that, the slopes decide (Hager and Zhang 2005), and an optimum counts only once its height
    repeats. The `careful` form of it takes over once a step is hard to find. If the noise stalls
    the search, the tolerance widens to a twentieth of it.
    """
    H, fresh = np.array(inverse_hessian, order="F"), True
    bounded = bool(np.isfinite(bounds).any())
    point = point.clip(*bounds)
    value, score = objective(point)
    evaluations, repeated, heights = 1, np.inf, []
    for iteration in range(maxiter if value > -np.inf else 0):
        heights.append(value)
        if iteration > _STALLED and np.ptp(heights[-_STALLED:]) < noise:
            tolerance = max(tolerance, noise / 20)
        if stop_early and (known := stop_early(point, value, score)):
            return known._replace(iterations=iteration, evaluations=evaluations)
        step = _direction(point, score, H, bounds) if bounded else H @ score
        expected_gain = float(score @ step)
        if 0 <= expected_gain < 2 * tolerance:
            if noise and abs(value - repeated) > 2 * tolerance:
                repeated, (value, score) = value, objective(point)
                evaluations += 1
                continue
            return Optimum(point, value, True, iteration, evaluations)
        longest, found = np.inf, None
        if bounded:
            with np.errstate(divide="ignore", invalid="ignore"):
                room = (np.where(step > 0, bounds[1], bounds[0]) - point) / step
            longest = room[step != 0].min(initial=np.inf)
        # Bisect for the weak Wolfe conditions, which keep H positive definite.
        short, long, length = 0.0, np.inf, min(1.0, longest)
        for _ in range((_PATIENCE if careful else 30) if expected_gain > 0 else 0):
            trial = point + length * step
            if length == longest:  # land on the bound exactly
                hit = (step != 0) & (room <= longest * (1 + 1e-12))
                trial = np.where(hit, np.where(step > 0, bounds[1], bounds[0]), trial)
            loglike, gradient = objective(trial)
            evaluations += 1
            if abs(loglike - value) < noise:
                gain = length * (expected_gain + gradient @ step) / 2
            else:
                gain = loglike - value
            if gain >= 1e-4 * length * expected_gain and np.isfinite(gradient).all():
                found, short = (trial, loglike, gradient), length
                if gradient @ step < 0.9 * expected_gain or length == longest:
                    break
                length = min(4 * length, longest, (length + long) / 2)
            elif found:
                break
            else:
                long, fall = length, length * expected_gain - gain
                best = expected_gain * length**2 / (2 * fall) if fall > 0 else 0
                length = min(max(best, 0.1 * length), 0.5 * length)
        if found is None or (found[1] <= value - noise and short < longest):
            if careful:
                objective, careful = careful, None
                (value, score), evaluations = objective(point), evaluations + 1
                continue
            if fresh:  # rounding hides any further gain
                return Optimum(point, value, abs(expected_gain) < 1e-5, iteration, evaluations)
            H, fresh = np.array(inverse_hessian, order="F"), True
            continue
        moved, turned = found[0] - point, score - found[2]
        point, value, score = found
        curvature, fresh = float(moved @ turned), False
        if curvature > 1e-14 * expected_gain:
            pulled = H @ turned / curvature
            other = moved * (1 + turned @ pulled) / (2 * curvature) - pulled
            H = blas.dger(1.0, moved, other, a=H, overwrite_a=True)
            H = blas.dger(1.0, other, moved, a=H, overwrite_a=True)
        if callback is not None:
            callback(point)
    return Optimum(point, value, False, maxiter * (value > -np.inf), evaluations)

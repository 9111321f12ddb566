"""Draws whose percentiles cover the truth as often as they claim.

Estimates of B are biased, and stability measures are extremes and norms of B, so
the plain bootstrap's draws carry the bias twice. Here the errors of estimation
are measured again at bias-corrected parameters. For each measure, B then moves
along the path on which the data resist a change of that measure least, and a
value is kept if estimates made there could have given the one observed.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.dynamics import linalg
from marstab.dynamics.measures import AT_LEAST, Function, System
from marstab.inference.fitted import Fitted
from marstab.inference.parallel import Runner
from marstab.inference.resample import Replicates, successes

_MOST_DRAWS = 2000
_DAMPED = 0.6  # errors grow as B shrinks, so they are also measured at this share of it
_PROBE = 0.3  # the share of an error over which the path's direction is averaged
_STRIDES = 1 + 0.15 * np.arange(9)  # in standard errors


def _system(B: FloatArray, Q: FloatArray) -> System:
    return System(B, Q, B[..., 0], B[..., :0])


def _in_chunks(base: Function, B: FloatArray, Q: FloatArray) -> FloatArray:
    size, Q = max(500_000 // B[0].size, 1), np.broadcast_to(Q, B.shape)
    parts = (_system(B[i : i + size], Q[i : i + size]) for i in range(0, len(B), size))
    return np.concatenate([base(part) for part in parts])


class _Path:
    """The distribution of one measure's estimate as the true B moves."""

    def __init__(
        self, base: Function, B: FloatArray, Q: FloatArray, errors: FloatArray, noise: FloatArray
    ) -> None:
        # `errors` are those at B and at the damped B; `noise` the estimates of Q.
        self._base, self._B, self._Q, self._errors, self._noise = (base, B, Q, errors, noise)
        self._free = errors[0].any(axis=0)
        probes = errors[0, : max(150, 10 * self._free.sum())]
        self._probes = probes - probes.mean(axis=0)
        self._top, self._low = self.truth(B), self.truth(self._shrunk(B, _DAMPED))

    def truth(self, B: FloatArray) -> float:
        return float(self._base(_system(B, self._Q)))

    def estimates(self, B: FloatArray, truth: float) -> FloatArray:
        share = np.clip((self._top - truth) / max(self._top - self._low, 1e-9), 0, 1.5)
        errors = (1 - share) * self._errors[0] + share * self._errors[1]
        return _in_chunks(self._base, B + errors, self._noise)

    def _shrunk(self, B: FloatArray, factor: float) -> FloatArray:
        return np.where(self._free, factor * B, B)

    def step(self, B: FloatArray, truth: float, stride: float) -> FloatArray:
        """B moved by `stride` standard errors of the measure, or else rescaled."""
        if len(self._probes) >= 4 * self._free.sum():  # enough to find a direction
            values = _in_chunks(self._base, B + _PROBE * self._probes, self._Q)
            if values.std() > 0:
                # By Stein's lemma: the errors' covariance times the smoothed gradient.
                weights = (values - values.mean()) / values.std() / len(values)
                moved = B + stride * np.tensordot(weights, self._probes, 1)
                if (self.truth(moved) - truth) * stride > 0:
                    return moved
        return self._shrunk(B, 1 + 0.12 * stride)

    def invert(self, observed: float) -> FloatArray:
        """For each draw, the true value at which its quantile is the one observed."""
        first = self.estimates(self._B, self._top)
        truths, curves = [self._top], [np.sort(first)]
        spare = len(first) // 400  # the path need not chase the last few draws
        for side, edge in ((1, spare), (-1, -1 - spare)):
            B, truth, curve = self._B, self._top, curves[0]
            for number, stride in enumerate([*_STRIDES, 0, 0]):
                if side * (curve[edge] - observed) > 0:
                    break
                if stride:
                    B = self.step(B, truth, side * stride)
                else:  # the last resort: straight out, or straight in to zero
                    B = self._shrunk(B, 1.5 if side > 0 else 0.5 * (number == len(_STRIDES)))
                truth = self.truth(B)
                curve = np.sort(self.estimates(B, truth))
                truths.append(truth)
                curves.append(curve)
        order = np.argsort(truths, kind="stable")
        table = np.maximum.accumulate(np.array(curves)[order], axis=0)
        return _crossings(np.array(truths)[order], table, observed)[first.argsort().argsort()]


def _crossings(x: FloatArray, table: FloatArray, level: float) -> FloatArray:
    """Where each rising column of `table` meets `level`; an end of `x` if nowhere."""
    above: IntArray = (table < level).sum(axis=0)
    left, right = (above - 1).clip(0), above.clip(None, len(x) - 1)
    low, high = (np.take_along_axis(table, at[None], 0)[0] for at in (left, right))
    share = (level - low) / np.where(high > low, high - low, np.inf)
    return x[left] + share * (x[right] - x[left])


class Calibration:
    """Two more bootstraps, each no longer than the first."""

    def __init__(self, fitted: Fitted, draws: FloatArray, task: Replicates, run: Runner) -> None:
        self._fitted, self._task, self._run = fitted, task, run
        self._draws = draws[:_MOST_DRAWS]
        self._coordinates = fitted.spec.coordinates
        self._measures: dict[Function, FloatArray] = {}

    @cached_property
    def _corrected(self) -> FloatArray:
        """The estimate less its bias, as far as that leaves it stationary (Kilian)."""
        structure, convert = self._fitted.structure, self._coordinates
        point = convert.from_params(self._fitted.params)
        bias = convert.from_params(self._draws).mean(axis=0) - point
        spec, B = self._fitted.spec, self._fitted.systems.B
        limit = np.where(linalg.is_stationary(B), 0.999, linalg.spectral_radius(B))
        for share in np.linspace(1, 0, 21):
            moved = point - bias * np.where(structure.is_coefficient, share, 1)
            moved = np.where(structure.is_variance, np.maximum(moved, point / 2), moved)
            params = convert.to_params(moved.clip(structure.lower, structure.upper))
            radius = linalg.spectral_radius(structure.matrices(params).B)
            if (radius <= limit).all() and spec.allows(spec.state_space(params)):
                return params
        return self._fitted.params

    @cached_property
    def _damped(self) -> FloatArray:
        """`_corrected` with B shrunk, and intercepts that keep the means in place."""
        structure, panel = self._fitted.structure, self._fitted.panel
        m = structure.matrices(self._corrected)
        taken = (1 - _DAMPED) * m.B * (structure.index.B >= 0)
        m.A[:] += linalg.apply(taken, panel.group_means(panel.mean))
        m.B[:] -= taken
        return structure.nearest(m)

    def _refits(self, params: FloatArray) -> FloatArray:
        # Both use one stream of random numbers, so that their errors pair up.
        task = replace(self._task, truth=params)
        return self._run(task, len(self._draws), task.refitter.chunk, "calibrating", 1)

    @cached_property
    def _all_second(self) -> FloatArray:
        return self._refits(self._corrected)

    @cached_property
    def _second(self) -> FloatArray:
        return successes(self._all_second)

    @cached_property
    def _errors(self) -> FloatArray:
        """Errors in B at the corrected and the damped parameters: (2, draws, groups, p, p)."""
        good = np.isfinite(self._all_second).all(axis=1)
        first, second = (
            self._second - self._corrected,
            self._refits(self._damped)[good] - self._damped,
        )
        second = np.where(np.isnan(second), first, second)  # a failure borrows its twin
        index = self._fitted.structure.index.B
        return np.stack([part[:, index] * (index >= 0) for part in (first, second)])

    @cached_property
    def corrected_draws(self) -> FloatArray:
        """Valid parameter vectors, spread around the bias-corrected estimate."""
        structure = self._fitted.structure
        shift = (self._corrected - self._second.mean(axis=0)) * structure.is_coefficient
        shift[structure.at_bound(self._fitted.params)] = 0
        return (self._second + shift).clip(structure.lower, structure.upper)

    def params(self) -> FloatArray:
        """The estimate less each error; for variances, on the scale of cube roots."""
        structure, estimate = self._fitted.structure, self._fitted.params
        reflected = estimate - (self._second - self._corrected)
        roots = np.cbrt(estimate) - np.cbrt(self._second) + np.cbrt(self._corrected)
        reflected = np.where(structure.is_variance, roots.clip(0) ** 3, reflected)
        # Errors cut off by a bound cannot be turned round.
        cut = structure.at_bound(self._second).mean(axis=0) > 0.05
        cut |= self._fitted.errors.collapsed
        cut |= structure.is_variance & ((self._second < 1e-3 * estimate).mean(axis=0) > 0.05)
        return np.where(cut, self._second, reflected).clip(structure.lower, structure.upper)

    def measure(self, base: Function) -> FloatArray:
        """Draws of a base measure, as (draws, groups)."""
        if base not in self._measures:
            self._measures[base] = draws = self._invert(base)
            if base in AT_LEAST:  # quantile by quantile
                order, floor = (draws.argsort(axis=0), np.sort(self.measure(AT_LEAST[base]), 0))
                np.put_along_axis(draws, order, np.maximum(np.sort(draws, 0), floor), 0)
        return self._measures[base]

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def _invert(self, base: Function) -> FloatArray:
        structure, fitted = self._fitted.structure, self._fitted.matrices
        centre, index = structure.matrices(self._corrected), structure.index.noise
        columns = []
        for g in range(len(centre.B)):
            noise = np.where(index[g] < 0, centre.noise[g], self._second[:, index[g]])
            path = _Path(base, centre.B[g], centre.noise[g], self._errors[:, :, g], noise)
            columns.append(path.invert(float(base(_system(fitted.B[g], fitted.noise[g])))))
        return np.stack(columns, axis=-1)

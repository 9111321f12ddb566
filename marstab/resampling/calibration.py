"""Two more bootstraps, in which every data set is simulated from a truth of its own.

One set of truths and refits serves every quantity. `truths` says how they are drawn, and
`intervals.Inversion` how they become an interval.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray
from marstab._findings import Finding
from marstab.fit.fitted import Fitted
from marstab.fit.fitting import Twin
from marstab.fit.moderators import AT_MEANS, EvaluationPoints
from marstab.resampling import quantities
from marstab.resampling.intervals import Inversion
from marstab.resampling.quantities import Quantity
from marstab.resampling.replicates import AnyReplicates, successes
from marstab.resampling.runner import Runner
from marstab.resampling.truths import Candidates, bias_of, less_bias

_MOST_DRAWS = 1000  # in each set of truths
_FEWEST_DRAWS, _MOST_NUMBERS = 200, 3_000_000  # which limit that for very large models
_THRESHOLDED_LEVEL = 0.654  # of the normal quantile: 80% of those truths for a 95% interval
_NEAR_UNIT_ROOT = 3  # over the number of transitions


class CalibrationSample(NamedTuple):
    """What an `Inversion` is made of: as parameters, or as the values of a quantity."""

    observed: FloatArray  # one row
    truths: FloatArray
    estimates: FloatArray
    thresholded: FloatArray
    equalised: FloatArray

    def intervals(self) -> Inversion:
        """The pairs, widened for the two things that they underrate.

        Those are a strong direction that noise could hide, and the bias of an extreme among equals.
        """
        held = (self.thresholded, _THRESHOLDED_LEVEL), (self.equalised, 1.0)
        return Inversion(self.observed, self.truths, self.estimates, *held)

    def contrasts(
        self, difference: Callable[[FloatArray], FloatArray], biases_cancel: BoolArray
    ) -> Inversion:
        """Intervals for a `difference`. They hold the truths' own, unless its `biases_cancel`."""
        observed, truths, estimates = map(difference, (self.observed, self.truths, self.estimates))
        held = np.where(biases_cancel, np.nan, truths), 1.0
        return Inversion(observed, truths, estimates, held)


@dataclass(frozen=True)
class _Refits:
    """A task for a `Runner`: one data set and one refit at each of some truths."""

    task: AnyReplicates

    def __call__(self, truths: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.task.at(truths, len(truths), rng)


def _limit(fitted: Fitted, point: FloatArray | None) -> FloatArray:
    """The radius at which a return takes a third of the series, and so looks like none."""
    own = fitted.spec.systems(fitted.params, point).radius
    return np.maximum(1 - _NEAR_UNIT_ROOT / fitted.transitions, (1 + own) / 2)


class Calibration:
    """Without the `draws` of a first bootstrap of `fitted`, it runs that too.

    With a `twin`, the task and the draws are that one's. All that is handed out is of `fitted`.
    """

    def __init__(
        self,
        fitted: Fitted,
        task: AnyReplicates,
        n: int,
        run: Runner,
        draws: FloatArray | None = None,
        twin: Twin | None = None,
    ) -> None:
        self._simulated, self._back = twin or Twin(fitted, slice(None))
        self.is_quick = twin is not None  # Only a bootstrap that nobody asked for has a twin.
        self.fitted, self._task, self.run, self._draws = fitted, task, run, draws
        affordable = max(_MOST_NUMBERS // max(fitted.structure.size, 1), _FEWEST_DRAWS)
        self._count = min(n, _MOST_DRAWS, affordable)
        self.failures: list[Finding] = []  # of the refits that have been run so far

    @property
    def progress(self) -> bool | None:
        return self.run.progress

    @property
    def refit(self) -> str:
        return self._task.refit

    @property
    def kind(self) -> str:
        return self._task.simulator.kind

    @property
    def is_done(self) -> bool:
        return "_parameters" in vars(self)

    def _successes(self, draws: FloatArray) -> FloatArray:
        kept, failures = successes(draws)
        self.failures += failures
        return kept

    @cached_property
    def _first_draws(self) -> FloatArray:
        draws, task = self._draws, self._task
        if draws is None:
            draws = self._successes(self.run(task, self._count, task.chunk, "calibrating", 1))
        return draws[np.flatnonzero(np.isfinite(draws).all(axis=1))[: self._count]]

    @cached_property
    def _sets(self) -> Candidates:
        return Candidates(
            self._simulated, self._first_draws, self._task.simulator, self.run.generator(4)
        )

    @cached_property
    def _plausible(self) -> FloatArray:
        return self._sets.empirical_bayes(self.run.generator(2))

    @property
    def plausible_parameters(self) -> FloatArray:
        """The empirical-Bayes truths: the one source of draws for forecasts, risks and the like.

        The estimate less its errors would have links that are too strong, and risks too high.
        """
        return self._plausible[:, self._back]

    @cached_property
    def _bias_corrected(self) -> FloatArray:
        """Refits of series from the estimate less its bias, each less that bias again."""
        spec, params, limit = (
            self._simulated.spec,
            self._simulated.params,
            _limit(self._simulated, None),
        )
        bias = bias_of(spec, params, self._first_draws)
        (truth,) = less_bias(spec, params[None], bias, limit)
        task = replace(self._task, truth=truth if self._task.simulator.allows(truth) else params)
        draws = self._successes(self.run(task, self._count, task.chunk, "correcting", 5))
        return less_bias(spec, draws, bias, limit)[:, self._back]

    @cached_property
    def _parameters(self) -> CalibrationSample:
        truths, chunk = (
            np.vstack([self._sets.reflected, self._plausible]),
            self._task.chunk,
        )
        estimates = self.run.over(_Refits(self._task), truths, chunk, "calibrating", 3)
        good = np.isfinite(estimates).all(axis=1)
        parts = (
            self._simulated.params[None],
            truths[good],
            self._successes(estimates),
            self._sets.thresholded(),
            self._sets.equalised(),
        )
        return CalibrationSample._make(part[:, self._back] for part in parts)

    def sample(
        self, of: Quantity, at: EvaluationPoints = AT_MEANS
    ) -> tuple[CalibrationSample, float]:
        """The quantity's values, and the share of truths that were left out as unsettled."""
        fitted, params, progress = self.fitted, self._parameters, self.run.progress
        observed, truths, thresholded, equalised = (
            quantities.evaluate(fitted, of, part, progress, ranked=True, at=at)
            for part in (params.observed, params.truths, params.thresholded, params.equalised)
        )
        estimates = quantities.evaluate(
            fitted, of, params.estimates, progress, ranked=True, fill=True, at=at
        )
        partial = np.isnan(truths).any(axis=0) & ~np.isnan(observed[0])
        if not partial.any():
            return CalibrationSample(observed, truths, estimates, thresholded, equalised), 0.0
        # These have no value at a unit root and grow without bound near one.
        truths, thresholded, equalised = (
            np.where(partial & self._beyond(part, at, len(partial)), np.nan, values)
            for values, part in (
                (truths, params.truths),
                (thresholded, params.thresholded),
                (equalised, params.equalised),
            )
        )
        share = float(np.isnan(truths[:, partial]).mean(axis=0).max())
        return CalibrationSample(observed, truths, estimates, thresholded, equalised), share

    def bias_corrected(self, of: Quantity, at: EvaluationPoints) -> FloatArray:
        """The quantity's values in Kilian's second bootstrap."""
        params = self._bias_corrected
        values = quantities.evaluate(self.fitted, of, params, self.progress, ranked=True, at=at)
        partial = np.isnan(values).any(axis=0)
        if not partial.any():
            return values
        return np.where(partial & self._beyond(params, at, values.shape[1]), np.nan, values)

    @property
    def for_smooth_functions(self) -> FloatArray:
        """Parameters whose percentiles give intervals for any smooth function of them.

        A ridge biases an estimate by an amount that depends on the truth, so no correction fits.
        """
        is_shrunk = self.fitted.estimator.shrunk.any()
        return self.plausible_parameters if is_shrunk else self._bias_corrected

    def _beyond(self, params: FloatArray, at: EvaluationPoints, columns: int) -> BoolArray:
        spec = self.fitted.spec
        beyond = np.hstack(
            [quantities.radii(spec, params, z) > _limit(self.fitted, z) for z in at.arrays]
        )
        return beyond.repeat(columns // beyond.shape[1], axis=1)

"""Expectation propagation: normal stand-ins for the samples that are not normal.

The filter sees, in place of each count or censored value, a normal sample with a variance of
its own. A *sweep* improves all of them at once (Minka 2001):

1. Smooth. Leave out each stand-in in turn, which gives a normal belief about its signal.
2. Multiply that belief by the sample's true density, and find the total, mean and variance.
3. Choose the stand-in that would give the same mean and variance.

Once they have settled, the log-likelihood is the filter's, plus the log of each total over
the stand-in's own. Its gradient is the filter's with the stand-ins held.
"""

from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.families.family import Belief, Family, Samples, Tilted
from marstab.specification.parts.system import StateSpace
from marstab.specification.specification import Specification
from marstab.statespace.kalman import Passes

# Tolerances: the largest change that a sweep would still make, in standard deviations.
HURRIED, CAREFUL, EXACT = 0.3, 2e-3, 1e-9
_SETTLED = 1e-4  # below this, a sweep that does not help has met rounding error
_MOST_SWEEPS, _MOST_IN_A_CLIMB = 200, 25
_LARGEST = 1e12  # of a count
_LEAST_PRECISION = 1e-7  # of a stand-in: a sample that says nothing still needs a variance
_LEAST_VARIANCE = 1e-7  # of a belief


class _Kin(NamedTuple):
    """The samples of one family."""

    family: Family
    span: slice  # among all the stand-ins
    rows: IntArray
    series: IntArray
    samples: Samples


class Propagation:
    """A workspace in which `samples` are filtered and smoothed at one system after another.

    With `so_far`, each stand-in is chosen from the rows up to its own, as a filter must.
    If all samples are normal, there is one pass and nothing to choose.
    """

    def __init__(self, spec: Specification, samples: FloatArray, so_far: bool = False) -> None:
        self._passes: Passes | None = None
        self.system: StateSpace
        self._so_far = so_far
        self.use(spec, samples)

    def use(self, spec: Specification, samples: FloatArray) -> None:
        """Take other samples of the same model."""
        observation, seen = spec.observation, ~np.isnan(samples)
        self._spec, self.samples, self.settled = spec, samples.copy(), True
        self._kin: list[_Kin] = []
        count = 0
        for family, series in observation.families():
            rows, which = np.nonzero((spec.panel.not_normal & seen)[:, series])
            at = rows, series[which]
            if rows.size:
                # A simulated series may explode. A count this large is as good as exact, and
                # stays so when it is scaled down with its effort.
                scale = (samples[at] / _LARGEST).clip(1) if family.is_count else 1
                own = Samples(
                    samples[at] / scale, observation.size[at] / scale, np.zeros(len(rows))
                )
                self._kin.append(_Kin(family, slice(count, count + len(rows)), *at, own))
                count += len(rows)
        if self._passes is not None and not np.array_equal(self._passes.seen, seen):
            self._passes = None
        if self._passes is not None:
            self._passes.set_samples(samples)
        if self._kin:
            self._rows = np.concatenate([kin.rows for kin in self._kin])
            self._series = np.concatenate([kin.series for kin in self._kin])
            self._among_seen = (np.cumsum(seen).reshape(seen.shape) - 1)[self._rows, self._series]
        # Each stand-in's precision, and that times its value. They start the next `run`.
        self._next: FloatArray | None = None

    @property
    def has_stand_ins(self) -> bool:
        return bool(self._kin)

    @property
    def passes(self) -> Passes:
        assert self._passes is not None
        return self._passes

    def _pass(self, system: StateSpace) -> float:
        if self._passes is None:
            observation = self._spec.observation
            errors = observation.estimates_error or observation.has_offset
            errors |= not self._spec.panel.surveys.are_normal
            self._passes = Passes(self._spec, system, self.samples, errors)
        if self._kin:
            self._passes.set_samples(self.samples)
        value = self._passes.filter(system)
        if value > -np.inf and not self._so_far:
            self._passes.smooth()
        return value

    def _rough(self) -> FloatArray:
        values = np.concatenate([x.family.rough(*x.samples[:2]) for x in self._kin])
        variances = np.concatenate([x.family.rough_variance(x.samples) for x in self._kin])
        return np.array([1 / variances, values / variances])

    def _sweep(self, stand_ins: FloatArray, H: FloatArray) -> tuple[float, FloatArray, float]:
        """The filter's log-likelihood at `stand_ins`, better ones, and how far off those are."""
        precision, pull = stand_ins
        value, variance = pull / precision, 1 / precision
        self.samples[self._rows, self._series] = value
        self.system.H[self._rows, self._series, self._series] = H + variance
        height = self._pass(self.system)
        if height == -np.inf:
            return height, stand_ins, np.nan
        if self._so_far:
            u, D = self.passes.u_and_D_so_far(self.system)
        else:
            u, D = self.passes.u(), self.passes.D(self.system)
        u, D = u[self._among_seen], D[self._among_seen]
        belief = Belief(value - u / D, np.maximum(1 / D - variance, _LEAST_VARIANCE))
        near_variance = 1 / (1 / belief.variance + precision)
        near = Belief(near_variance * (belief.mean / belief.variance + pull), near_variance)
        self._tilted: list[Tilted] = [
            family.tilt(samples, belief.at(span), near.at(span))
            for family, span, _, _, samples in self._kin
        ]
        self._log_own = (np.log(D / (2 * np.pi)) - u**2 / D) / 2
        mean = np.concatenate([tilted.mean for tilted in self._tilted])
        spread = np.concatenate([tilted.variance for tilted in self._tilted])
        sharper = np.maximum(1 / spread - 1 / belief.variance, _LEAST_PRECISION)
        better = np.array([sharper, sharper * mean + (mean - belief.mean) / belief.variance])
        change = max(
            np.abs((sharper - precision) * near_variance).max(),
            np.sqrt(((mean - near.mean) ** 2 / near_variance).max()),
        )
        return height, better, float(change)

    @np.errstate(all="ignore")
    def run(self, system: StateSpace, tolerance: float = EXACT) -> float:
        """The log density of the samples; -inf if there is none.

        Sweeps stop once the next would change no stand-in by more than `tolerance`.
        Afterwards, `system`, `samples` and `passes` are those of the stand-ins.
        """
        self.system = system
        if not self._kin:
            return self._pass(system)
        for number, kin in enumerate(self._kin):
            if kin.family.has_dispersion:
                dispersion = self._spec.observation.dispersion(
                    system.matrices, kin.rows, kin.series
                )
                self._kin[number] = kin._replace(
                    samples=kin.samples._replace(dispersion=dispersion)
                )
        self.system, H = (
            system._replace(H=system.H.copy()),
            system.H[self._rows, self._series, self._series],
        )
        stand_ins, step, before = self._rough() if self._next is None else self._next, 1.0, np.inf
        for _ in range(_MOST_SWEEPS if tolerance < _SETTLED else _MOST_IN_A_CLIMB):
            height, better, change = self._sweep(stand_ins, H)
            if not np.isfinite(change + better.sum()):
                return -np.inf
            if change <= tolerance or _SETTLED > change > 0.9 * before:
                self.settled, self._next = True, better
                break
            if change > 0.7 * before:  # neighbours that all move at once can overshoot
                step = max(0.7 * step, 0.3)
            stand_ins, before = stand_ins + step * (better - stand_ins), change
        else:
            self.settled = False
        return height + float(self._corrections().sum())

    def _corrections(self) -> FloatArray:
        pairs = zip(self._kin, self._tilted, strict=True)
        true = [tilted.log_total + kin.family.constant(kin.samples) for kin, tilted in pairs]
        return np.concatenate(true) - self._log_own

    def terms(self) -> FloatArray:
        """Each row's part of the last `run`."""
        return self.passes.terms + np.bincount(self._rows, self._corrections(), len(self.samples))

    def by_dispersion(self) -> FloatArray | None:
        """The derivative of the last `run` by each sample's dispersion, as (rows, series)."""
        if not any(kin.family.has_dispersion for kin in self._kin):
            return None
        table = np.zeros(self.samples.shape)
        for (family, _, rows, series, samples), tilted in zip(self._kin, self._tilted, strict=True):
            if family.has_dispersion:
                table[rows, series] = family.by_dispersion(samples, tilted)
        return table

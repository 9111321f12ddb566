"""What a family must provide, with the normal family's answers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from marstab._base import BoolArray, FloatArray

NEVER_SEEN = "was never seen: it is zero in every sample"


class Samples(NamedTuple):
    """Samples of one family, as arrays that broadcast together."""

    y: FloatArray
    size: FloatArray  # the exposure, the trials, or the log of the limit of detection
    params: FloatArray  # the family's `parameters`, along one more axis at the end

    def at(self, chosen: BoolArray) -> "Samples":
        return Samples._make(part[chosen] for part in self)


class Gaussian(NamedTuple):
    """A normal distribution for each sample's signal: its state, offset and normal error."""

    mean: FloatArray
    variance: FloatArray

    def at(self, chosen: BoolArray | slice) -> "Gaussian":
        return Gaussian(self.mean[chosen], self.variance[chosen])


class Tilted(NamedTuple):
    """A `Gaussian` times the density of the sample."""

    log_total: FloatArray  # less the family's `constant`
    mean: FloatArray
    variance: FloatArray
    nodes: FloatArray | None = None  # of a quadrature, along the first axis
    weights: FloatArray | None = None


class Parameter(NamedTuple):
    """A parameter that a family has for each survey. With no `bounds`, it is like a variance."""

    name: str
    bounds: tuple[float, float] | tuple[()] = ()


class Fault(NamedTuple):
    """Rows that a family cannot take. `what` has a place for the survey's name."""

    rows: BoolArray
    what: str
    values: FloatArray | None
    remedy: str


class Family:
    """The normal family, whose sample is its signal. The others refine this.

    Expectation propagation assumes that a sample's density is log-concave in its signal. For any
    other, such as one with extra zeros, it would give a wrong score and still seem to converge.
    So each family states `is_log_concave`, and the tests check that it is so.
    """

    title = "normal"
    is_log_concave = True
    is_raw = False  # whether samples come as they were measured, and not as logs
    is_count = False  # whether they are whole numbers
    noun = "value"  # for one sample, in labels
    link = "log"  # what the state is of the mean of a raw sample

    parameters: tuple[Parameter, ...] = ()
    parameters_title = parameters_note = ""  # for a summary
    # An `added_variance` under this share of its species' variance counts as zero.
    negligible_share = 0.0

    def about_zero(self, names: str) -> str:
        """What it means that these of its `parameters` have gone to zero."""
        raise NotImplementedError

    def faults(self, y: FloatArray, size: FloatArray | None) -> Iterator[Fault]:
        """What is wrong with raw samples and their exposure, if they have any."""
        yield from ()

    def why_unbounded(self, y: FloatArray, size: FloatArray) -> str | None:
        """Why these samples would send the state to infinity, if they would."""
        return None if self.is_normal(y, size).any() else NEVER_SEEN

    def start_params(self, variance: float, mean: float) -> list[float]:
        """`parameters` that give about this `added_variance` to a sample with this mean."""
        return []

    def added_variance(self, params: FloatArray, mean: FloatArray) -> FloatArray:
        """The variance that `parameters` add to the log of a sample with this mean."""
        return np.zeros(mean.shape)

    def slope_of_log_variance(self, params: FloatArray, mean: FloatArray) -> FloatArray:
        """The derivatives of the log of `added_variance` by the `parameters`, on the last axis."""
        raise NotImplementedError

    def information(self, params: FloatArray, mean: float, precision: float) -> FloatArray:
        """One sample's rough information about `parameters`, if its log has this precision."""
        return np.zeros((0, 0))

    def is_normal(self, y: FloatArray, size: FloatArray) -> BoolArray:
        """The samples that the filter can take as they are."""
        return np.ones(y.shape, dtype=bool)

    def rough(self, y: FloatArray, size: FloatArray) -> FloatArray:
        """A finite guess at each signal, from arrays that are (rows, replicates, surveys)."""
        return y

    def rough_signal(self, samples: Samples) -> Gaussian:
        """A guess at the signal of each sample that is not normal, from that sample alone."""
        raise NotImplementedError

    def tilt(self, samples: Samples, prior: Gaussian, guess: Gaussian) -> Tilted:
        """`prior`, updated by samples that are not normal. `guess` is close to the answer."""
        raise NotImplementedError

    def constant(self, samples: Samples) -> FloatArray | float:
        """The terms of the log density that do not depend on the signal."""
        return 0.0

    def score(self, samples: Samples, tilted: Tilted) -> FloatArray:
        """The derivatives of each sample's log total by the `parameters`, along the last axis."""
        raise NotImplementedError

    def moments(
        self, signal: FloatArray, size: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of what is measured, given the signal."""
        return signal, np.zeros_like(signal)

    def mean(self, prior: Gaussian, size: FloatArray, params: FloatArray) -> FloatArray:
        """The mean of what is measured, given a normal distribution of the signal."""
        return prior.mean

    def draw(
        self, signal: FloatArray, size: FloatArray, params: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Samples, given their signals."""
        return signal

    def recorded(self, y: FloatArray, size: FloatArray) -> FloatArray:
        """Samples as the user would have them."""
        return y

    def cdf_bounds(self, samples: Samples, prior: Gaussian) -> tuple[FloatArray, FloatArray]:
        """The probabilities of a sample below each one, and of one no higher."""
        level = special.ndtr((samples.y - prior.mean) / np.sqrt(prior.variance))
        return level, level

    def log_density(self, samples: Samples, prior: Gaussian) -> FloatArray:
        """The log density of each sample, given a normal distribution of its signal."""
        gap, variance = samples.y - prior.mean, prior.variance
        found = -(np.log(2 * np.pi * variance) + gap**2 / variance) / 2
        if (other := ~self.is_normal(samples.y, samples.size)).any():
            some, prior = samples.at(other), prior.at(other)
            with np.errstate(all="ignore"):
                found[other] = self.tilt(some, prior, prior).log_total + self.constant(some)
        return found

    def crps(self, samples: Samples, prior: Gaussian, rng: np.random.Generator) -> FloatArray:
        """The continuous ranked probability score (Gneiting and Raftery 2007)."""
        spread = np.sqrt(prior.variance)
        z = (samples.y - prior.mean) / spread
        return spread * (z * (2 * special.ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)

    def quantile(
        self, level: float, priors: Gaussian, size: FloatArray, params: FloatArray
    ) -> FloatArray:
        """A quantile of what is measured, under an even mixture of the `priors`.

        They lie along the first axis, as does the `params` that go with each.
        """
        means, spreads = priors.mean, np.sqrt(priors.variance)
        each = means + special.ndtri(level) * spreads
        low, high = each.min(axis=0), each.max(axis=0)
        for _ in range(50 if len(means) > 1 else 0):
            middle = (low + high) / 2
            below = special.ndtr((middle - means) / spreads.clip(1e-150)).mean(axis=0) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return low

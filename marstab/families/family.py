"""What a family must provide, with the normal family's answers."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from marstab._base import BoolArray, FloatArray


class Samples(NamedTuple):
    """Samples of one family, as arrays that broadcast together."""

    y: FloatArray
    size: FloatArray  # the exposure, the trials, or the log of the limit of detection
    dispersion: FloatArray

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


class Family:
    """The normal family, whose sample is its signal. The others refine this."""

    title = "normal"
    is_count = False
    is_bounded = False  # by its size, which then counts trials
    has_dispersion = False

    def is_normal(self, y: FloatArray, size: FloatArray) -> BoolArray:
        """The samples that the filter can take as they are."""
        return np.ones(y.shape, dtype=bool)

    def rough(self, y: FloatArray, size: FloatArray) -> FloatArray:
        """A finite guess at each signal, from its own sample alone."""
        return y

    def rough_variance(self, samples: Samples) -> FloatArray:
        """The variance of that guess, for a sample that is not normal."""
        raise NotImplementedError

    def tilt(self, samples: Samples, prior: Gaussian, guess: Gaussian) -> Tilted:
        """`prior`, updated by samples that are not normal. `guess` is close to the answer."""
        raise NotImplementedError

    def constant(self, samples: Samples) -> FloatArray | float:
        """The terms of the log density that do not depend on the signal."""
        return 0.0

    def by_dispersion(self, samples: Samples, tilted: Tilted) -> FloatArray:
        """The derivative of the log total by the dispersion, if the family has one."""
        raise NotImplementedError

    def moments(
        self, signal: FloatArray, size: FloatArray, dispersion: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of what is measured, given the signal."""
        return signal, np.zeros_like(signal)

    def mean(self, prior: Gaussian, size: FloatArray, dispersion: FloatArray) -> FloatArray:
        """The mean of what is measured, given a belief about the signal."""
        return prior.mean

    def draw(
        self, signal: FloatArray, size: FloatArray, dispersion: FloatArray, rng: np.random.Generator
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
        """That of each sample, given a belief about its signal."""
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
        self, level: float, priors: Gaussian, size: FloatArray, dispersion: FloatArray
    ) -> FloatArray:
        """That of what is measured, under an even mixture of the `priors`.

        They lie along the first axis, as does the `dispersion` that goes with each.
        """
        means, spreads = priors.mean, np.sqrt(priors.variance)
        each = means + special.ndtri(level) * spreads
        low, high = each.min(axis=0), each.max(axis=0)
        for _ in range(50 if len(means) > 1 else 0):
            middle = (low + high) / 2
            below = special.ndtr((middle - means) / spreads.clip(1e-150)).mean(axis=0) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return low

"""A Poisson count, whose mean is its exposure times exp(z)."""

import numpy as np
from scipy import special

from marstab._base import FloatArray
from marstab.families.counts import LARGEST_LOG, Counts
from marstab.families.family import Samples


class Poisson(Counts):
    title = "Poisson"
    is_log_concave = True

    def kernel(self, samples: Samples, z: FloatArray) -> FloatArray:
        # Measured from the rough value, the two terms stay small however large the count.
        gap = z - self.rough(samples.y, samples.size)
        return samples.y * gap - (samples.y + 0.5) * np.expm1(gap)

    def constant(self, samples: Samples) -> FloatArray:
        y = samples.y
        return y * np.log(y + 0.5) - (y + 0.5) - special.gammaln(y + 1)

    def derivatives(self, samples: Samples, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = samples.size * np.exp(z)
        return samples.y - mean, mean

    def cdf(self, samples: Samples, z: FloatArray) -> FloatArray:
        return special.gammaincc(samples.y + 1, samples.size * np.exp(z))

    def moments(
        self, signal: FloatArray, size: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        mean = size * np.exp(signal)
        return mean, mean

    def draw(
        self, signal: FloatArray, size: FloatArray, params: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        mean = size * np.exp(signal)
        countable = mean < np.exp(LARGEST_LOG)
        return np.where(countable, rng.poisson(np.where(countable, mean, 0)), mean)

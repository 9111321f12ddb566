"""A count of successes among some trials, each with the log odds z."""

import numpy as np
from scipy import special

from marstab._base import FloatArray
from marstab.families.counts import Counts
from marstab.families.family import Samples


class Binomial(Counts):
    title = "binomial"
    is_bounded = True

    def rough(self, y: FloatArray, size: FloatArray) -> FloatArray:
        return np.log((y + 0.5) / (size - y + 0.5))

    def kernel(self, samples: Samples, z: FloatArray) -> FloatArray:
        return samples.y * z - samples.size * np.logaddexp(0, z)

    def constant(self, samples: Samples) -> FloatArray:
        y, trials = samples.y, samples.size
        return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)

    def derivatives(self, samples: Samples, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean, variance = self.moments(z, samples.size, samples.dispersion)
        return samples.y - mean, variance

    def cdf(self, samples: Samples, z: FloatArray) -> FloatArray:
        failures = samples.size - samples.y
        below = special.betainc(failures.clip(1), samples.y + 1, special.expit(-z))
        return np.where(failures == 0, 1, below)

    def moments(
        self, signal: FloatArray, size: FloatArray, dispersion: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        mean = size * special.expit(signal)
        return mean, mean * special.expit(-signal)

    def draw(
        self, signal: FloatArray, size: FloatArray, dispersion: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        known = np.isfinite(signal + size)
        trials, chance = np.where(known, size, 0), np.where(known, special.expit(signal), 0)
        return np.where(known, rng.binomial(trials.astype(np.int64), chance), np.nan)

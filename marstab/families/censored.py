"""A log abundance of which, below a limit of detection, only that much is known."""

import numpy as np
from scipy import special, stats

from marstab._base import BoolArray, FloatArray
from marstab.families.family import Family, Gaussian, Samples, Tilted

# A censored sample is held as the log of half its limit, which keeps every sample finite.
BELOW = np.log(2)


class Censored(Family):
    """`size` is the log of the limit."""

    title = "censored normal"
    is_log_concave = True

    def is_normal(self, y: FloatArray, size: FloatArray) -> BoolArray:
        return ~(y < size)

    def rough_signal(self, samples: Samples) -> Gaussian:
        return Gaussian(samples.y, np.ones(samples.y.shape))

    def tilt(self, samples: Samples, prior: Gaussian, guess: Gaussian) -> Tilted:
        """The moments of a truncated normal."""
        spread = np.sqrt(prior.variance)
        z = (samples.size - prior.mean) / spread
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        kept = (1 - hazard * (hazard + z)).clip(1e-8, 1)
        return Tilted(special.log_ndtr(z), prior.mean - spread * hazard, prior.variance * kept)

    def draw(
        self, signal: FloatArray, size: FloatArray, params: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        return np.where(signal < size, size - BELOW, signal)

    def recorded(self, y: FloatArray, size: FloatArray) -> FloatArray:
        return np.where(y < size, -np.inf, y)

    def cdf_bounds(self, samples: Samples, prior: Gaussian) -> tuple[FloatArray, FloatArray]:
        _, level = super().cdf_bounds(
            samples._replace(y=np.maximum(samples.y, samples.size)), prior
        )
        return np.where(samples.y < samples.size, 0, level), level

    def crps(self, samples: Samples, prior: Gaussian, rng: np.random.Generator) -> FloatArray:
        """The score of the value or the limit, whichever is higher, integrated from the limit."""
        whole = super().crps(samples._replace(y=np.maximum(samples.y, samples.size)), prior, rng)
        spread = np.sqrt(prior.variance)
        z = (samples.size - prior.mean) / spread
        below = z * special.ndtr(z) ** 2 + 2 * stats.norm.pdf(z) * special.ndtr(z)
        return whole - spread * (below - special.ndtr(np.sqrt(2) * z) / np.sqrt(np.pi))

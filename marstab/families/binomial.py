"""A count of successes among some trials, each with the log odds z."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from marstab._advice import Keyword
from marstab._base import FloatArray
from marstab.families.counts import Counts
from marstab.families.family import Fault, Gaussian, Samples


class Binomial(Counts):
    title = "binomial"
    is_log_concave = True
    link = "logit"

    def faults(self, y: FloatArray, size: FloatArray | None) -> Iterator[Fault]:
        yield from super().faults(y, size)
        if size is None:
            remedy = f"Pass {Keyword('exposure')}, which is 1 for presence and absence."
            yield Fault(np.isfinite(y), "{} is binomial, but has no number of trials", None, remedy)
            return
        remedy = f"Pass the number examined as {Keyword('exposure')}."
        yield Fault(size % 1 > 0, "The number of trials of {} is not whole", size, remedy)
        remedy = f"Mend the count, or the trials in {Keyword('exposure')}."
        yield Fault(y.round() > size, "{} has more successes than trials", y, remedy)

    def why_unbounded(self, y: FloatArray, size: FloatArray) -> str | None:
        return (
            "is a success in every trial" if (y == size).all() else super().why_unbounded(y, size)
        )

    def rough(self, y: FloatArray, size: FloatArray) -> FloatArray:
        return np.log((y + 0.5) / (size - y + 0.5))

    def kernel(self, samples: Samples, z: FloatArray) -> FloatArray:
        return samples.y * z - samples.size * np.logaddexp(0, z)

    def constant(self, samples: Samples) -> FloatArray:
        y, trials = samples.y, samples.size
        return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)

    def derivatives(self, samples: Samples, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean, variance = self.moments(z, samples.size, samples.params)
        return samples.y - mean, variance

    def cdf(self, samples: Samples, z: FloatArray) -> FloatArray:
        failures = samples.size - samples.y
        below = special.betainc(failures.clip(1), samples.y + 1, special.expit(-z))
        return np.where(failures == 0, 1, below)

    def _mean_cdf(self, samples: Samples, prior: Gaussian) -> FloatArray:
        return super()._mean_cdf(samples._replace(y=np.minimum(samples.y, samples.size)), prior)

    def moments(
        self, signal: FloatArray, size: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        mean = size * special.expit(signal)
        return mean, mean * special.expit(-signal)

    def draw(
        self, signal: FloatArray, size: FloatArray, params: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        known = np.isfinite(signal + size)
        trials, chance = np.where(known, size, 0), np.where(known, special.expit(signal), 0)
        return np.where(known, rng.binomial(trials.astype(np.int64), chance), np.nan)

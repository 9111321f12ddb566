"""What the families of whole numbers share."""

from abc import ABC
from collections.abc import Iterator

import numpy as np

from marstab._advice import Keyword
from marstab._base import BoolArray, FloatArray
from marstab.families.family import Fault, Gaussian, Samples
from marstab.families.quadrature import ByQuadrature

LARGEST_LOG = 35.0  # of an expected count; beyond this, floats cannot hold whole numbers
MOST_COUNTED = 1e12


class Counts(ByQuadrature, ABC):
    is_count = True
    noun = "count"

    def faults(self, y: FloatArray, size: FloatArray | None) -> Iterator[Fault]:
        yield from super().faults(y, size)
        remedy = (
            f"A {self.title} species needs the raw counts, and any effort in {Keyword('exposure')}."
        )
        yield Fault(np.abs(y - y.round()) > 1e-8, "{} is not a whole number", y, remedy)
        yield Fault(y > MOST_COUNTED, "{} is over 1e12, the limit,", y, "Take its log.")

    def rough(self, y: FloatArray, size: FloatArray) -> FloatArray:
        return np.log((y + 0.5) / size)

    def peak(self, samples: Samples) -> FloatArray:
        return self.rough(samples.y, samples.size)

    def _mean_cdf(self, samples: Samples, prior: Gaussian) -> FloatArray:
        possible = samples._replace(y=samples.y.clip(0))
        return np.where(samples.y < 0, 0, super()._mean_cdf(possible, prior))

    def cdf_bounds(self, samples: Samples, prior: Gaussian) -> tuple[FloatArray, FloatArray]:
        below = self._mean_cdf(samples._replace(y=samples.y - 1), prior)
        return below, self._mean_cdf(samples, prior)

    def quantile(
        self, level: float, priors: Gaussian, size: FloatArray, params: FloatArray
    ) -> FloatArray:
        signal = super().quantile(max(level, 0.5), priors, size, params)

        def reached(y: FloatArray) -> BoolArray:
            return ~(self._mean_cdf(Samples(y, size, params), priors).mean(axis=0) < level)

        high = np.ceil(self.moments(signal.clip(None, LARGEST_LOG), size, params[0])[0]) + 1
        low = np.full(high.shape, -1.0)
        while (short := ~reached(high) & (high < np.exp(LARGEST_LOG))).any():
            low, high = np.where(short, high, low), np.where(short, 4 * high, high)
        while (high - low > np.maximum(1, 1e-6 * high)).any():
            middle = np.ceil((low + high) / 2)
            enough = reached(middle)
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.abs(high)  # never -0

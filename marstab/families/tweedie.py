"""Biomass with exact zeros: a Poisson number of catches, each of a gamma-distributed size.

With the mean m, its variance is phi m^power, and 1 < power < 2 (Jørgensen 1987). The density has
a part that is free of m: a series over the number j of catches (Dunn and Smyth 2005).
"""

import numpy as np
from scipy import special

from marstab._base import FloatArray
from marstab.families.family import Gaussian, Parameter, Samples, Tilted
from marstab.families.quadrature import ByQuadrature

# Terms of each series, spaced about its largest one. The tests compare both with the whole sums.
_DENSITY_TERMS, _CDF_TERMS = 37, 25
_MOST_CATCHES = 1e9  # beyond this, the series loses its digits
# The middle of the power's range.
_FIRST_POWER = 1.5


def _catches(mean: FloatArray, phi: FloatArray, power: FloatArray) -> tuple[FloatArray, ...]:
    """The expected number of catches, and the shape and scale of each one's size."""
    number = mean ** (2 - power) / (phi * (2 - power))
    return number, (2 - power) / (power - 1), phi * (power - 1) * mean ** (power - 1)


def _around(centre: FloatArray, stride: FloatArray, count: int, least: int) -> FloatArray:
    """Whole numbers about `centre`, along a new first axis.

    Terms that are smooth over many numbers sum to `stride` times every stride-th of them.
    """
    first = np.maximum(np.round(centre) - count // 2 * stride, least)
    return first + np.multiply.outer(np.arange(count), stride)


class Tweedie(ByQuadrature):
    title = "Tweedie"
    noun = "biomass"
    is_log_concave = True
    # Nearer to 1 the density has many peaks, and nearer to 2 a zero is hardly possible.
    parameters = (Parameter("phi"), Parameter("power", (1.05, 1.95)))
    parameters_title = "Variance of the samples"
    parameters_note = "A sample with the mean m has the variance phi m^power."
    # The density's series loses digits as phi falls, so a search for phi = 0 stalls short of it.
    negligible_share = 1e-3

    def about_zero(self, names: str) -> str:
        return (
            f"The samples' own variance has gone to zero: {names}. The data cannot tell it from "
            "process noise. If there are no zeros, the logs give the same fit with less."
        )

    def start_params(self, variance: float, mean: float) -> list[float]:
        return [variance * mean ** (2 - _FIRST_POWER), _FIRST_POWER]

    def added_variance(self, params: FloatArray, mean: FloatArray) -> FloatArray:
        return params[..., 0] * mean ** (params[..., 1] - 2)

    def slope_of_log_variance(self, params: FloatArray, mean: FloatArray) -> FloatArray:
        return np.stack([1 / params[..., 0], np.log(mean)], axis=-1)

    def information(self, params: FloatArray, mean: float, precision: float) -> FloatArray:
        at = params, np.array(mean)
        gradient = self.added_variance(*at) * self.slope_of_log_variance(*at)
        return np.outer(gradient, gradient) * precision**2 / 2 + np.diag([0, 1])

    def rough(self, y: FloatArray, size: FloatArray) -> FloatArray:
        # A tenth of the typical catch stands in for a zero, whatever the units.
        typical = np.ma.median(np.ma.masked_where(~(y > 0), y / size), axis=(0, 1))
        return np.log(y / size + np.ma.filled(typical, 1.0) / 10)

    @staticmethod
    def _params(samples: Samples) -> tuple[FloatArray, FloatArray]:
        power = samples.params[..., 1]
        least = samples.y ** (2 - power) / _MOST_CATCHES + 1e-300
        return np.maximum(samples.params[..., 0], least), power

    def peak(self, samples: Samples) -> FloatArray:
        phi, power = self._params(samples)
        seldom_caught = np.log(phi * (2 - power) / 2) / (2 - power)  # half a catch is expected
        return np.maximum(np.log(samples.y.clip(1e-300)), seldom_caught) - np.log(samples.size)

    def _terms(self, samples: Samples, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """y m^(1 - power) / phi, and m^(2 - power) / phi."""
        (phi, power), log_mean = self._params(samples), z + np.log(samples.size)
        return samples.y * np.exp((1 - power) * log_mean) / phi, np.exp(
            (2 - power) * log_mean
        ) / phi

    def kernel(self, samples: Samples, z: FloatArray) -> FloatArray:
        (first, second), power = self._terms(samples, z), samples.params[..., 1]
        return first / (1 - power) - second / (2 - power)

    def derivatives(self, samples: Samples, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        (first, second), power = self._terms(samples, z), samples.params[..., 1]
        return first - second, (power - 1) * first + (2 - power) * second

    def _series(self, samples: Samples) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For samples above zero: numbers of catches, their chances, and the log of the sum."""
        y, (phi, power) = samples.y, self._params(samples)
        likeliest, shape, _ = _catches(y, phi, power)
        stride = np.floor(np.sqrt(likeliest * (power - 1)) / 1.1).clip(1)
        j = _around(likeliest, stride, _DENSITY_TERMS, 1)
        each = shape * np.log(y / (phi * (power - 1))) - np.log(phi * (2 - power))
        logs = j * each - special.gammaln(j + 1) - special.gammaln(j * shape)
        largest = logs.max(axis=0)
        terms = np.exp(logs - largest)
        total = terms.sum(axis=0)
        return j, terms / total, largest + np.log(total * stride / y)

    def constant(self, samples: Samples) -> FloatArray:
        found, caught = np.zeros(samples.y.shape), samples.y > 0
        found[caught] = self._series(samples.at(caught))[2]
        return found

    def _score_of_constant(self, samples: Samples) -> FloatArray:
        (phi, power), (j, chances, _) = self._params(samples), self._series(samples)
        weights, shape = j * chances, (2 - power) / (power - 1)
        by_shape = np.log(samples.y / (phi * (power - 1))) - special.digamma(j * shape)
        by_power = 1 / (2 - power) - shape / (power - 1) - by_shape / (power - 1) ** 2
        return np.column_stack([-weights.sum(0) * (1 + shape) / phi, (weights * by_power).sum(0)])

    def score(self, samples: Samples, tilted: Tilted) -> FloatArray:
        assert tilted.nodes is not None and tilted.weights is not None
        (phi, power), (first, second) = self._params(samples), self._terms(samples, tilted.nodes)
        kernel = self.kernel(samples, tilted.nodes)
        by_power = first / (1 - power) ** 2 - second / (2 - power) ** 2
        by_power -= kernel * (tilted.nodes + np.log(samples.size))
        found = np.column_stack([(tilted.weights * x).sum(0) for x in (-kernel / phi, by_power)])
        found[samples.y > 0] += self._score_of_constant(samples.at(samples.y > 0))
        return found

    def cdf(self, samples: Samples, z: FloatArray) -> FloatArray:
        number, shape, scale = _catches(samples.size * np.exp(z), *self._params(samples))
        number = number.clip(1e-300, _MOST_CATCHES)
        j = _around(number, np.round(np.sqrt(number) / 2.5).clip(1), _CDF_TERMS, 0)
        chance = special.softmax(j * np.log(number) - special.gammaln(j + 1), axis=0)
        return (chance * np.where(j > 0, special.gammainc(j * shape, samples.y / scale), 1)).sum(0)

    def cdf_bounds(self, samples: Samples, prior: Gaussian) -> tuple[FloatArray, FloatArray]:
        level = self._mean_cdf(samples, prior)
        return np.where(samples.y > 0, level, 0), level

    def moments(
        self, signal: FloatArray, size: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        mean = size * np.exp(signal)
        return mean, params[..., 0] * mean ** params[..., 1]

    def draw(
        self, signal: FloatArray, size: FloatArray, params: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        mean = size * np.exp(signal)
        number, shape, scale = _catches(mean, params[..., 0].clip(1e-300), params[..., 1])
        countable = number < _MOST_CATCHES
        caught = rng.poisson(np.where(countable, number, 0))
        return np.where(countable, rng.gamma(caught * shape) * scale, mean)

"""The families of whole numbers: Poisson, negative binomial and binomial."""

from abc import ABC
from collections.abc import Iterator

import numpy as np
from scipy import special

from marstab._base import BoolArray, FloatArray
from marstab._findings import Keyword
from marstab.families.family import Fault, Gaussian, Parameter, Samples, Tilted
from marstab.families.quadrature import ByQuadrature

LARGEST_LOG = 35.0  # of an expected count; beyond this, floats cannot hold whole numbers
MOST_COUNTED = 1e12


class Counts(ByQuadrature, ABC):
    """What the families of whole numbers share."""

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
        """Exact for one prior. A mixture has errors of its own, and would take too long."""
        if len(params) > 1:
            return super().quantile(level, priors, size, params)
        signal = priors.mean[0] + special.ndtri(max(level, 0.5)) * np.sqrt(priors.variance[0])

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


class Poisson(Counts):
    """A Poisson count, whose mean is its exposure times exp(z)."""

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


_LEAST = 1e-8  # of alpha; at zero, the formulas divide by it
_SMALL = 1e-3  # below this, a difference of digammas loses its digits, and a series takes over


class NegativeBinomial(Poisson):
    """A negative binomial count: a Poisson's mean m, and the variance m + alpha m^2."""

    title = "negative binomial"
    is_log_concave = True
    parameters = (Parameter("alpha"),)
    parameters_title = "Overdispersion"
    parameters_note = "A count with the mean m has the variance m + alpha m^2."

    def about_zero(self, names: str) -> str:
        return (
            f"The overdispersion has gone to zero: {names}. Those counts vary no more than a "
            f"Poisson's, so {Keyword('family', 'poisson')} gives the same fit with less."
        )

    def start_params(self, variance: float, mean: float) -> list[float]:
        return [variance]

    def added_variance(self, params: FloatArray, mean: FloatArray) -> FloatArray:
        return params[..., 0]

    def slope_of_log_variance(self, params: FloatArray, mean: FloatArray) -> FloatArray:
        return 1 / params[..., :1]

    def information(self, params: FloatArray, mean: float, precision: float) -> FloatArray:
        return np.array([[precision**2 / 2]])

    def kernel(self, samples: Samples, z: FloatArray) -> FloatArray:
        alpha = samples.params[..., 0].clip(_LEAST)
        odds = alpha * samples.size * np.exp(z)
        return -special.xlog1py(samples.y, 1 / odds) - np.log1p(odds) / alpha

    def constant(self, samples: Samples) -> FloatArray:
        y, shape = samples.y, 1 / samples.params[..., 0].clip(_LEAST)
        return -special.betaln(y + 1, shape) - np.log(y + shape)

    def score(self, samples: Samples, tilted: Tilted) -> FloatArray:
        assert tilted.nodes is not None
        y, alpha = samples.y, samples.params[..., 0].clip(_LEAST)
        exact = y / alpha - (special.digamma(y + 1 / alpha) - special.digamma(1 / alpha)) / alpha**2
        u = alpha * y
        stirling = (u - np.log1p(u)) / alpha**2 - y / (2 * (1 + u)) + (1 / (1 + u) ** 2 - 1) / 12
        w = alpha * samples.size * np.exp(tilted.nodes)
        of_kernel = (np.log1p(w) - (1 + u) * w / (1 + w)) / alpha**2
        of_constant = np.where(alpha < _SMALL, stirling, exact)
        return (of_constant + (tilted.weights * of_kernel).sum(axis=0))[..., None]

    def derivatives(self, samples: Samples, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        y, alpha, mean = samples.y, samples.params[..., 0], samples.size * np.exp(z)
        return (y - mean) / (1 + alpha * mean), mean * (1 + alpha * y) / (1 + alpha * mean) ** 2

    def cdf(self, samples: Samples, z: FloatArray) -> FloatArray:
        alpha = samples.params[..., 0].clip(_LEAST)
        return special.betainc(1 / alpha, samples.y + 1, 1 / (1 + alpha * samples.size * np.exp(z)))

    def moments(
        self, signal: FloatArray, size: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        mean = size * np.exp(signal)
        return mean, mean + params[..., 0] * mean**2

    def draw(
        self, signal: FloatArray, size: FloatArray, params: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        alpha = np.broadcast_to(params[..., 0].clip(_LEAST), signal.shape)
        return super().draw(signal, size * rng.gamma(1 / alpha, alpha), params, rng)


class Binomial(Counts):
    """A count of successes among some trials, each with the log odds z."""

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

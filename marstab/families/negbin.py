"""A negative binomial count: a Poisson's mean m, and the variance m + alpha m^2."""

import numpy as np
from scipy import special

from marstab._advice import Keyword
from marstab._base import FloatArray
from marstab.families.family import Parameter, Samples, Tilted
from marstab.families.poisson import Poisson

_LEAST = 1e-8  # of alpha; at zero, the formulas divide by it
_SMALL = 1e-3  # below this, a difference of digammas loses its digits, and a series takes over


class NegativeBinomial(Poisson):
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

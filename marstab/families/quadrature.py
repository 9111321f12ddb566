"""What the families of raw samples share: integrals over the signal, done by quadrature."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import special

from marstab._base import BoolArray, FloatArray
from marstab.families.family import NEVER_SEEN, Family, Fault, Gaussian, Samples, Tilted

_NODES, _WEIGHTS = special.roots_hermitenorm(15)
_POWERS = _NODES[:, None] ** np.arange(3)
_LOG_WEIGHTS = (np.log(_WEIGHTS / np.sqrt(2 * np.pi)) + _NODES**2 / 2)[:, None]
_MIDDLE = len(_NODES) // 2
_DRAWS = 2000  # for each score
_QUANTILE_DRAWS = 40_000  # which hold the level of a 97.5% quantile to about 0.001
_GRID = np.linspace(-6, 6, 61)  # in standard deviations

# Moments of samples reach far into the tail of the signal, and so take many more points.
WIDE_NODES, WIDE_WEIGHTS = special.roots_hermitenorm(60)
WIDE_WEIGHTS /= WIDE_WEIGHTS.sum()


def wide_nodes(prior: Gaussian) -> FloatArray:
    """The signals to which `WIDE_WEIGHTS` belong, along a new first axis."""
    return prior.mean + np.multiply.outer(WIDE_NODES, np.sqrt(prior.variance.clip(0)))


class ByQuadrature(Family, ABC):
    """A raw sample, never below zero, with a density given its signal z."""

    is_raw = True
    is_log_concave = False  # until a family states that it is

    @abstractmethod
    def kernel(self, samples: Samples, z: FloatArray) -> FloatArray:
        """The terms of the log density that depend on z."""

    @abstractmethod
    def derivatives(self, samples: Samples, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The first derivative of `kernel`, and minus the second."""

    @abstractmethod
    def cdf(self, samples: Samples, z: FloatArray) -> FloatArray:
        """The probability of a sample no higher than each of these, which are 0 or more."""

    @abstractmethod
    def peak(self, samples: Samples) -> FloatArray:
        """A finite signal at which each sample is about as likely as at any."""

    def faults(self, y: FloatArray, size: FloatArray | None) -> Iterator[Fault]:
        remedy = "If that is a code for missing, make it NaN; if these are logs, pass raw values."
        yield Fault(y < 0, "{} is negative", y, remedy)

    def why_unbounded(self, y: FloatArray, size: FloatArray) -> str | None:
        return None if y.any() else NEVER_SEEN

    def is_normal(self, y: FloatArray, size: FloatArray) -> BoolArray:
        return np.zeros(y.shape, dtype=bool)

    def rough_signal(self, samples: Samples) -> Gaussian:
        z = self.peak(samples)
        return Gaussian(z, 1 / self.derivatives(samples, z)[1])

    def _about(self, samples: Samples, prior: Gaussian, guess: Gaussian) -> Tilted:
        """Gauss-Hermite quadrature, with its nodes laid over `guess`."""
        spread, gap = np.sqrt(guess.variance), guess.mean - prior.mean
        z = guess.mean + _NODES[:, None] * spread
        # The log density of the prior is a quadratic in the nodes.
        quadratic = np.array([gap * gap, 2 * gap * spread, guess.variance]) / (-2 * prior.variance)
        logs = self.kernel(samples, z) + _POWERS @ quadratic + _LOG_WEIGHTS
        weights = np.exp(logs - logs[_MIDDLE])
        total, first, second = _POWERS.T @ weights
        shift = first / total
        return Tilted(
            logs[_MIDDLE] + np.log(total * spread / np.sqrt(prior.variance)),
            guess.mean + spread * shift,
            guess.variance * (second / total - shift**2),
            z,
            weights / total,
        )

    def _at_mode(self, samples: Samples, prior: Gaussian) -> Gaussian:
        """Laplace's approximation, by Newton's steps that bisect when they overshoot."""
        z = self.peak(samples)
        low, high = np.minimum(z, prior.mean) - 30, np.maximum(z, prior.mean) + 30
        for _ in range(60):
            slope, curvature = self.derivatives(samples, z)
            slope = slope - (z - prior.mean) / prior.variance
            precision = curvature + 1 / prior.variance
            if not (slope**2 > 1e-4 * precision).any():
                break
            low, high = np.where(slope > 0, z, low), np.where(slope > 0, high, z)
            z = z + (slope / precision).clip((low - z) / 2, (high - z) / 2)
        return Gaussian(z, 1 / precision)

    def tilt(self, samples: Samples, prior: Gaussian, guess: Gaussian) -> Tilted:
        tilted = self._about(samples, prior, guess)
        ratio = tilted.variance / guess.variance
        close = ((tilted.mean - guess.mean) ** 2 < guess.variance) & (ratio > 0.4) & (ratio < 2)
        if not close.all():
            some, prior = samples.at(~close), prior.at(~close)
            again = self._about(some, prior, self._at_mode(some, prior))
            for whole, part in zip(tilted, again, strict=True):
                np.asarray(whole)[..., ~close] = part
        return tilted

    def mean(self, prior: Gaussian, size: FloatArray, params: FloatArray) -> FloatArray:
        return np.tensordot(WIDE_WEIGHTS, self.moments(wide_nodes(prior), size, params)[0], 1)

    def _mean_cdf(self, samples: Samples, prior: Gaussian) -> FloatArray:
        """`cdf`, averaged over `prior`.

        Either can be far sharper than the other, so the grid has points on the scale of both.
        """
        spread, step = np.sqrt(prior.variance.clip(1e-20)), self.rough_signal(samples)
        grid = _GRID.reshape(-1, *[1] * prior.mean.ndim)
        at_step = (step.mean + grid * np.sqrt(step.variance) - prior.mean) / spread
        edges = np.sort(np.concatenate(np.broadcast_arrays(grid, at_step.clip(-6, 6))), axis=0)
        shares = np.diff(special.ndtr(edges), axis=0)
        z = prior.mean + spread * (edges[1:] + edges[:-1]) / 2
        return (shares * self.cdf(samples, z)).sum(axis=0) / shares.sum(axis=0)

    def quantile(
        self, level: float, priors: Gaussian, size: FloatArray, params: FloatArray
    ) -> FloatArray:
        """From draws of a fixed seed, since `cdf` would be needed at too many points."""
        found = np.empty(size.shape)
        part = np.arange(_QUANTILE_DRAWS) % len(params)
        scores = special.ndtri((np.arange(_QUANTILE_DRAWS) + 0.5) / _QUANTILE_DRAWS)
        for k in range(len(found)):
            signals = priors.mean[part, k] + np.sqrt(priors.variance[part, k]) * scores
            draws = self.draw(signals, size[k], params[part, k], np.random.default_rng(0))
            found[k] = np.quantile(draws, level, method="inverted_cdf")
        return found

    def crps(self, samples: Samples, prior: Gaussian, rng: np.random.Generator) -> FloatArray:
        """E|X - y| - E|X - X'| / 2, from draws whose signals lie at evenly spaced levels."""
        found, ranks = np.empty(len(samples.y)), np.arange(_DRAWS) + 0.5
        scores = special.ndtri(ranks / _DRAWS)
        for k, (y, size, params) in enumerate(zip(*samples, strict=True)):
            signals = prior.mean[k] + np.sqrt(prior.variance[k]) * scores
            draws = np.sort(self.draw(signals, np.array(size), params, rng))
            found[k] = np.abs(draws - y).mean() - draws @ (2 * ranks - _DRAWS) / _DRAWS**2
        return found

"""From the normal distribution of a row's signals to that of what would be measured."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from marstab._base import FloatArray, IntArray
from marstab.data.observation.surveys import Surveys
from marstab.families import NORMAL
from marstab.families.family import Gaussian
from marstab.families.quadrature import WIDE_NODES, WIDE_WEIGHTS, wide_nodes
from marstab.numerics import linalg
from marstab.statespace.smoother import Smoother

_ORDERS = np.arange(1, 41)
# Weights that turn a function's values at the nodes into its coefficients on Hermite's
# orthonormal polynomials.
_TO_HERMITE = (
    hermite_e.hermevander(WIDE_NODES, _ORDERS[-1])[:, 1:] / np.sqrt(special.factorial(_ORDERS))
).T * WIDE_WEIGHTS


class Predictive(NamedTuple):
    """An even mixture, along the first axis, of predictions of some rows."""

    surveys: Surveys
    size: FloatArray  # (rows, surveys)
    signal_only: bool  # if so, counts are expected counts, with no sampling of their own
    mean: FloatArray  # of the signals: (mixture, rows, surveys)
    cov: FloatArray
    params: FloatArray  # of the families: as `mean`, with one more axis

    @classmethod
    def of(
        cls, smoother: Smoother, at: IntArray, information_set: str, signal_only: bool
    ) -> "Predictive":
        panel, (mean, cov) = smoother.spec.panel, smoother.signals(information_set, not signal_only)
        parts = (part[None, at] for part in (mean, cov, smoother.family_params[:, 0]))
        return cls(panel.surveys, panel.size[at, 0], signal_only, *parts)

    @classmethod
    def mixture(cls, parts: list["Predictive"]) -> "Predictive":
        stacks = zip(*((part.mean, part.cov, part.params) for part in parts), strict=True)
        return cls(
            parts[0].surveys, parts[0].size, parts[0].signal_only, *map(np.concatenate, stacks)
        )

    def some(self, parts: slice) -> "Predictive":
        return self._replace(mean=self.mean[parts], cov=self.cov[parts], params=self.params[parts])

    @property
    def belief(self) -> Gaussian:
        return Gaussian(self.mean, linalg.diagonal(self.cov).clip(0))

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the covariance of what is measured, under each part of the mixture.

        Two functions of normals with the correlation r have the covariance sum(a[k] b[k] r^k),
        where a and b are their coefficients on Hermite's polynomials (Mehler's formula).
        """
        if not self.surveys.are_raw.any():
            return self.mean, self.cov
        signals, spread = wide_nodes(self.belief), np.sqrt(self.belief.variance).clip(1e-150)
        expected, noise = np.empty((2, *signals.shape))
        for family, own in self.surveys.by_family():
            given = signals[..., own], self.size[:, own], self.params[..., own, :]
            expected[..., own], noise[..., own] = family.moments(*given)
        mean, own_variance = (np.tensordot(WIDE_WEIGHTS, x, 1) for x in (expected, noise))
        correlation, cov = self.cov / linalg.outer(spread, spread), np.zeros(self.cov.shape)
        for order, terms in zip(_ORDERS, np.tensordot(_TO_HERMITE, expected, 1), strict=True):
            cov += linalg.outer(terms, terms) * correlation**order
        if not self.signal_only:
            own = np.arange(len(self.surveys.names))
            cov[..., own, own] += own_variance
        return mean, cov

    def quantile(self, level: float) -> FloatArray:
        """A quantile of each survey in each row; NaN where there is no prediction."""
        found = np.full(self.size.shape, np.nan)
        for family, own in self.surveys.by_family():
            at = own & np.isfinite(self.mean[0] + (self.size if family.is_raw else 0))
            belief = Gaussian._make(part[:, at] for part in self.belief)
            size, params = self.size[at], self.params[:, at]
            if self.signal_only:
                signal = NORMAL.quantile(level, belief, size, params)
                found[at] = family.moments(signal, size, params[0])[0]
            else:
                found[at] = family.quantile(level, belief, size, params)
        return found

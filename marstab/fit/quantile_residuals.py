"""Residuals that are standard normal if the model is right, whatever the family."""

import numpy as np
from scipy import special

from marstab._base import FloatArray
from marstab.families import NORMAL
from marstab.families.family import Gaussian, Samples
from marstab.statespace.smoother import Smoother

_FURTHEST = 1e-9  # the least probability in a tail that the quadrature can tell from none


def first_samples(smoother: Smoother, survey: int) -> tuple[Samples, Gaussian]:
    """A survey's first sample in each row, and its signal given the rows before.

    Replicates share a state, so their residuals would not be independent.
    """
    panel, signals = smoother.spec.panel, smoother.one_step_signals
    at = np.arange(len(panel.y)), np.isfinite(panel.y[..., survey]).argmax(axis=1), survey
    samples = Samples(panel.y[at], panel.size[at], smoother.family_params[at])
    return samples, Gaussian(signals.mean[at], signals.variance[at])


def standardised(smoother: Smoother, uniform: FloatArray) -> FloatArray:
    """One-step errors over their standard deviations, as (rows, surveys).

    A count or a censored value stands for a range of levels in its predicted distribution. It
    gets the normal score of one drawn from that range (Dunn and Smyth 1996), by its
    number in `uniform`.
    """
    z = smoother.residuals / smoother.residual_spread
    for j, family in enumerate(smoother.spec.panel.surveys.families):
        if family is not NORMAL:
            samples, belief = first_samples(smoother, j)
            known = np.isfinite(samples.y + belief.mean)
            low, high = family.cdf_bounds(samples.at(known), belief.at(known))
            level = low + uniform[known, j] * (high - low)
            z[known, j] = special.ndtri(level.clip(_FURTHEST, 1 - _FURTHEST))
    return z

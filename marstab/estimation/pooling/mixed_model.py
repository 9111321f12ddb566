"""The linear mixed model that stands in for the likelihood of the sites' B.

Near the fit, site k has the log-likelihood h' u - u' I u / 2 in the change u of its entries of B.
That change is X b + d, where b are the mean effects and any gradients, and d ~ N(0, S) with S
diagonal. With M = (1 + I S)^-1, integrating d out leaves the score M h and the information M I.
No I is inverted, so a site that says nothing of an entry does no harm.
"""

from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray
from marstab.numerics import linalg

_PRIOR_SITES = 4  # the weight, in sites, with which each variance is drawn to their common one
_PRIOR_DF = 0.75  # for each entry; see `shrunk`
_FIRST_VARIANCE, _SETTLED, _MOST_STEPS = 0.04, 1e-5, 300


class Pooled(NamedTuple):
    """The mixed model at some variances."""

    deviations: FloatArray  # (sites, entries)
    df: FloatArray  # of the deviations of each entry, in effect
    centred_score: FloatArray  # h - I X b
    covariance: FloatArray  # of b


class MixedModel(NamedTuple):
    """h, I and X, each with a first axis of sites. The entries are standardised."""

    score: FloatArray
    information: FloatArray
    design: FloatArray

    def at(self, variances: FloatArray) -> Pooled:
        h, information, X = self
        M = np.linalg.inv(np.eye(len(variances)) + information * variances)
        weighted = M @ information @ X
        covariance = np.linalg.pinv(np.tensordot(X, weighted, ((0, 1), (0, 1))), 1e-12, True)
        means = covariance @ np.tensordot(linalg.apply(M, h), X, 2)
        centred = h - linalg.apply(information, X @ means)
        # What the means use up is taken off, as in the restricted likelihood.
        left = linalg.diagonal(M @ information) - (weighted @ covariance * weighted).sum(axis=-1)
        deviations = variances * linalg.apply(M, centred)
        return Pooled(deviations, variances * left.sum(axis=0).clip(0), centred, covariance)

    def shrunk(self) -> Pooled:
        """The solution at variances that take a spread within chance as none.

        At the best variances, the B of 8 sites that are alike errs by 40% more than one B for all.
        Tests keep those, since they must allow for a spread that the data do not rule out.
        """
        return self.at(self.variances(_PRIOR_DF * self.score.shape[1]))

    def variances(self, prior_df: float = 1e-9) -> FloatArray:
        """Those of the restricted likelihood, by Schall's (1991) iteration, drawn together."""
        variances = np.full(self.score.shape[1], _FIRST_VARIANCE)
        for _ in range(_MOST_STEPS):
            deviations, df, _, _ = self.at(variances)
            squares, before = (deviations**2).sum(axis=0), variances
            common = squares.sum() / (df.sum() + prior_df)
            variances = (squares + _PRIOR_SITES * common) / (df + _PRIOR_SITES)
            if np.abs(np.sqrt(variances) - np.sqrt(before)).max() < _SETTLED:
                break
        return variances

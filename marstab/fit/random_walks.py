"""Models in which the user has fixed that a disturbance never fades."""

import numpy as np

from marstab.fit.fitted import Fitted


def has_fixed_unit_root(fitted: Fitted) -> bool:
    """Whether the largest eigenvalue is 1 in every stratum. No free estimate is so exactly."""
    is_bound = (fitted.structure.at_bound(fitted.params) & fitted.spec.effects.all).any()
    is_one = np.allclose(fitted.systems.radius, 1, rtol=0, atol=1e-9)
    return bool(fitted.is_estimated and is_one and not is_bound)


def is_random_walk(fitted: Fitted) -> bool:
    """Whether B is fixed at the identity."""
    B, p = fitted.systems.B, len(fitted.species)
    is_identity = np.allclose(B[..., :p, :], np.eye(p, B.shape[-1]), rtol=0, atol=1e-12)
    return is_identity and not fitted.spec.effects.all.any()

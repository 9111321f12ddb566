"""Kilian's (1998) bootstrap after bootstrap, for smooth functions of the parameters."""

import numpy as np

from marstab._base import FloatArray
from marstab.resampling.quantities import radii
from marstab.specification.specification import Specification

_SHARES = np.linspace(1, 0.1, 10)  # of the bias, tried in turn


def bias_of(spec: Specification, params: FloatArray, draws: FloatArray) -> FloatArray:
    """That of the estimate `params`, in the coordinates, where variances stay positive."""
    return spec.coordinates.from_params(draws).mean(axis=0) - spec.coordinates.from_params(params)


def corrected(
    spec: Specification, params: FloatArray, bias: FloatArray, limit: FloatArray
) -> FloatArray:
    """A stack of `params`, each less as much of the `bias` as keeps its radii under `limit`."""
    points, found = spec.coordinates.from_params(params), params.copy()
    rows = np.arange(len(params))  # those that are not yet corrected
    for share in _SHARES:
        moved = (points[rows] - share * bias).clip(spec.structure.lower, spec.structure.upper)
        moved = spec.coordinates.to_params(moved)
        inside = (radii(spec, moved) < limit).all(axis=1)
        found[rows[inside]], rows = moved[inside], rows[~inside]
        if not rows.size:
            break
    return found

"""Coordinates in which every point is a valid model.

Variances are squares and correlated blocks are Cholesky products. Unlike logs,
these reach a variance of zero at a finite point, with a finite gradient.
"""

import numpy as np

from marstab._base import FloatArray
from marstab.specification.parameters import Structure


def _cholesky(blocks: FloatArray) -> FloatArray:
    """Lower factors of covariances that may be singular."""
    try:
        return np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(blocks)
        root = vectors * np.sqrt(values.clip(0))[..., None, :]
        return np.linalg.qr(root.mT).R.mT


class Coordinates:
    """The optimiser's coordinates for a structure."""

    def __init__(self, structure: Structure) -> None:
        squares = structure.is_variance.copy()
        self._blocks = []
        for size in sorted({len(block) for block in structure.blocks}):
            index = np.stack([b for b in structure.blocks if len(b) == size])
            self._blocks.append((index, np.tri(size), np.tri(size, dtype=bool)))
            squares[index] = False
        self._squares = np.flatnonzero(squares)

    def to_params(self, point: FloatArray) -> FloatArray:
        params = point.copy()
        params[..., self._squares] **= 2
        for index, lower, _ in self._blocks:
            factor = point[..., index] * lower
            params[..., index] = factor @ factor.mT
        return params

    def from_params(self, params: FloatArray) -> FloatArray:
        point = params.copy()
        point[..., self._squares] = np.sqrt(params[..., self._squares].clip(0))
        for index, _, below in self._blocks:
            point[..., index[:, below]] = _cholesky(params[..., index])[..., below]
        return point

    def pull_back(self, point: FloatArray, gradient: FloatArray) -> FloatArray:
        """Gradients (last axis) in these coordinates, from those by parameter."""
        result = gradient.copy()
        result[..., self._squares] *= 2 * point[self._squares]
        for index, lower, below in self._blocks:
            # A covariance fills two cells and a variance one.
            twice = gradient[..., index] * (1 + np.eye(len(lower)))
            result[..., index[:, below]] = (twice @ (point[index] * lower))[..., below]
        return result

    def jacobian(self, point: FloatArray) -> FloatArray:
        """Derivative of each parameter (row) by each coordinate."""
        return self.pull_back(point, np.eye(len(point)))

"""Coordinates in which every point is a valid model.

Variances are squares and correlated blocks are Cholesky products. Unlike logs,
these reach a variance of zero at a finite point, with a finite gradient.
"""

import numpy as np

from marstab._base import FloatArray
from marstab.numerics.grouping import average
from marstab.specification.structure import Structure


def _cholesky(blocks: FloatArray) -> FloatArray:
    """Lower factors of covariances that may be singular."""
    try:
        return np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(blocks)
        root = vectors * np.sqrt(values.clip(0))[..., None, :]
        return np.linalg.qr(root.mT).R.mT


class Coordinates:
    """The optimiser's coordinates for a structure. Points may be stacks.

    A Tweedie's phi has units that depend on its power. So its coordinate is the root of
    phi m^(power - 2), where m is the survey's mean in `mean_samples`, and that has none.
    """

    def __init__(self, structure: Structure, mean_samples: FloatArray | None = None) -> None:
        cells = structure.index.family
        has_power = (cells >= 0).all(axis=-1) & (mean_samples is not None)
        self._phi, first = np.unique(cells[has_power][:, 0], return_index=True)
        self._power, self._log_mean = cells[has_power][first, -1], np.zeros(0)
        if mean_samples is not None:
            which = np.searchsorted(self._phi, cells[has_power][:, 0])
            self._log_mean = average(np.log(mean_samples[has_power]), which, len(first))
        squares = structure.is_variance.copy()
        for block in structure.blocks:
            squares[block] = False
        self._squares = np.flatnonzero(squares)
        free = [block for block in structure.blocks if block[0, 0] != block[1, 1]]
        self._blocks = []
        for size in sorted({len(block) for block in free}):
            index = np.stack([block for block in free if len(block) == size])
            self._blocks.append((index, np.tri(size), np.tri(size, dtype=bool)))
        # With one variance v and one covariance c among p species, the coordinates are
        # the roots of the two eigenvalues, v + (p - 1) c and v - c.
        self._equal = [
            (block[0, :2], np.array([[1, len(block) - 1], [1, -1]]))
            for block in structure.blocks
            if block[0, 0] == block[1, 1]
        ]

    def _unit_of_phi(self, values: FloatArray) -> FloatArray:
        return np.exp((2 - values[..., self._power]) * self._log_mean)

    def to_params(self, point: FloatArray) -> FloatArray:
        params = point.copy()
        params[..., self._squares] **= 2
        if self._phi.size:
            params[..., self._phi] *= self._unit_of_phi(point)
        for index, lower, _ in self._blocks:
            factor = point[..., index] * lower
            params[..., index] = factor @ factor.mT
        for pair, to_eigenvalues in self._equal:
            params[..., pair] = point[..., pair] ** 2 @ np.linalg.inv(to_eigenvalues).T
        return params

    def from_params(self, params: FloatArray) -> FloatArray:
        point = params.copy()
        point[..., self._squares] = np.sqrt(params[..., self._squares].clip(0))
        if self._phi.size:
            point[..., self._phi] /= np.sqrt(self._unit_of_phi(params))
        for index, _, below in self._blocks:
            point[..., index[:, below]] = _cholesky(params[..., index])[..., below]
        for pair, to_eigenvalues in self._equal:
            point[..., pair] = np.sqrt((params[..., pair] @ to_eigenvalues.T).clip(0))
        return point

    def pull_back(self, point: FloatArray, gradient: FloatArray) -> FloatArray:
        """Turn gradients by the parameters (last axis) into gradients by these coordinates."""
        result = gradient.copy()
        result[..., self._squares] *= 2 * point[self._squares]
        if self._phi.size:
            unit = self._unit_of_phi(point)
            result[..., self._phi] *= unit
            by_power = -gradient[..., self._phi] * point[self._phi] ** 2 * unit * self._log_mean
            np.add.at(result.T, self._power, by_power.T)
        for index, lower, below in self._blocks:
            # A covariance fills two cells and a variance one.
            twice = gradient[..., index] * (1 + np.eye(len(lower)))
            result[..., index[:, below]] = (twice @ (point[index] * lower))[..., below]
        for pair, to_eigenvalues in self._equal:
            result[..., pair] = (
                gradient[..., pair] @ np.linalg.inv(to_eigenvalues) * 2 * point[pair]
            )
        return result

    def jacobian(self, point: FloatArray) -> FloatArray:
        """Derivative of each parameter (row) by each coordinate."""
        return self.pull_back(point, np.eye(len(point)))

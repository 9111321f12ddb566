"""Symmetric matrices that are block-diagonal but for a border, as when groups share an effect.

Each block is eliminated by itself, which leaves the Schur complement of the border. So the
arithmetic of a solution is linear in the number of blocks.
"""

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.numerics.grouping import positions_by_label
from marstab.numerics.solve import scaled_inverse, solve


class Bordered:
    """The pattern of such matrices. `owner` has the block of each row, or -1 for the border."""

    def __init__(self, owner: IntArray) -> None:
        self._border = np.flatnonzero(owner < 0)
        blocks = [at for at in positions_by_label(owner) if owner[at[0]] >= 0]
        sizes = sorted({len(at) for at in blocks})
        self._stacks = [np.array([at for at in blocks if len(at) == size]) for size in sizes]

    def solve(self, matrix: FloatArray, right: FloatArray) -> FloatArray:
        """The x with `matrix` x = `right`. Both may have a stack in front."""
        border, eliminated = self._border, []
        schur, rest = matrix[..., border[:, None], border], right[..., border, None]
        for at in self._stacks:
            side = matrix[..., at[..., None], border]
            both = np.concatenate([side, right[..., at, None]], axis=-1)
            eliminated.append(solve(matrix[..., at[..., None], at[:, None]], both))
            carried = (side.mT @ eliminated[-1]).sum(axis=-3)
            schur, rest = schur - carried[..., :-1], rest - carried[..., -1:]
        x, shared = np.empty(right.shape), solve(schur, rest)
        x[..., border] = shared[..., 0]
        for at, found in zip(self._stacks, eliminated, strict=True):
            x[..., at] = found[..., -1] - (found[..., :-1] @ shared[..., None, :, :])[..., 0]
        return x

    def inverse(self, matrix: FloatArray) -> FloatArray:
        """The inverse of one positive definite matrix, whose scales may differ widely."""
        border = self._border
        own = [scaled_inverse(matrix[at[..., None], at[:, None]]) for at in self._stacks]
        response = np.zeros((len(matrix), len(border)))  # of every row, to the border's
        response[border] = np.eye(len(border))
        for at, block in zip(self._stacks, own, strict=True):
            response[at] = -block @ matrix[at[..., None], border]
        whole = response @ scaled_inverse(matrix[border] @ response) @ response.T
        for at, block in zip(self._stacks, own, strict=True):
            whole[at[..., None], at[:, None]] += block
        return whole

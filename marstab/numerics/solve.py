"""Stacks of normal equations: plain, with bounds, or block-diagonal but for a border.

Each block is eliminated by itself, which leaves the Schur complement of the border. So the
arithmetic of a solution is linear in the number of blocks.
"""

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.numerics.grouping import positions_by_label
from marstab.numerics.linalg import apply, diagonal, outer

_FULL_EXCHANGES = 10


def solve(matrix: FloatArray, right: FloatArray) -> FloatArray:
    """Solve a stack of linear systems. A singular one gives NaN, and spares the others."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrix).sign == 0)[..., None, None]
        mended = np.where(singular, np.eye(matrix.shape[-1]), matrix)
        return np.where(singular, np.nan, np.linalg.solve(mended, right))


def inverse(matrix: FloatArray) -> FloatArray:
    """Inverse of each matrix; NaN if it has none."""
    return solve(matrix, np.broadcast_to(np.eye(matrix.shape[-1]), matrix.shape))


def solve_bounded(
    gram: FloatArray, right: FloatArray, lower: FloatArray, upper: FloatArray
) -> FloatArray:
    """The x between `lower` and `upper` that minimises x'Gx/2 - x'b, exactly.

    By block principal pivoting (Júdice and Pires), on the whole stack at once.
    """
    if np.isinf(lower).all() and np.isinf(upper).all():
        return solve(gram, right[..., None])[..., 0]
    shape, size = right.shape, right.shape[-1]
    gram = np.broadcast_to(gram, (*shape, size)).reshape(-1, size, size)
    right, lower, upper = (
        np.broadcast_to(part, shape).reshape(-1, size) for part in (right, lower, upper)
    )
    side = -(lower == upper).astype(int)  # -1 at the lower bound, 1 at the upper
    solution, todo = np.full(right.shape, np.nan), np.arange(len(right))
    for attempt in range(100 + 20 * size):
        G, b, low, high, at = (part[todo] for part in (gram, right, lower, upper, side))
        free = at == 0
        held = np.where(free, 0, np.where(at < 0, low, high))
        reduced = np.where(free[:, :, None] & free[:, None, :], G, np.eye(size))
        x = solve(reduced, np.where(free, b - apply(G, held), held)[..., None])[..., 0]
        slope = apply(G, x) - b
        slack = 1e-11 * (np.abs(b) + np.abs(diagonal(G) * x))
        wrong = np.where(free, (x < low) | (x > high), (at * slope > slack) & (low < high))
        if attempt >= _FULL_EXCHANGES:  # one at a time cannot cycle
            wrong &= wrong.cumsum(axis=1) == 1
        side[todo] = np.where(wrong, np.where(free, np.where(x < low, -1, 1), 0), at)
        done = ~wrong.any(axis=1)
        solution[todo[done]] = x[done]
        todo = todo[~done]
        if not todo.size:
            break
    return solution.reshape(shape)


def scaled_inverse(matrix: FloatArray) -> FloatArray:
    """Inverse of each positive definite matrix, whose scales may differ widely."""
    size = np.sqrt(diagonal(matrix))
    scale = outer(size, size)
    inverse = np.linalg.inv(matrix / scale + 1e-12 * np.eye(size.shape[-1]))
    return (inverse + inverse.mT) / 2 / scale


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

"""Stacks of normal equations, with and without bounds."""

import numpy as np

from marstab._base import FloatArray
from marstab.numerics.linalg import apply, diagonal, outer

_FULL_EXCHANGES = 10


def solve(matrix: FloatArray, right: FloatArray) -> FloatArray:
    """As NumPy's, but a singular matrix gives NaN and spares the rest of its stack."""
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

"""Linear algebra on stacks of matrices."""

from typing import Any

import numpy as np

from marstab._base import BoolArray, FloatArray

# An eigenvalue of exactly 1 is often computed a few roundings below it.
_UNIT_ROOT = 1 - 1e-10
_SMALL = 64  # entries of a matrix


def spectral_radius(B: FloatArray) -> FloatArray:
    """Largest modulus of the eigenvalues."""
    return np.abs(np.linalg.eigvals(B)).max(axis=-1)


def inside_unit_circle(modulus: FloatArray) -> BoolArray:
    """Whether a mode with this modulus dies away."""
    return modulus < _UNIT_ROOT


def is_stationary(B: FloatArray) -> BoolArray:
    """Whether every eigenvalue lies inside the unit circle."""
    return inside_unit_circle(spectral_radius(B.real))


def apply(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    """Matrix times vector, for stacks of both."""
    return (matrix @ vector[..., None])[..., 0]


def outer(left: FloatArray, right: FloatArray) -> FloatArray:
    """Outer product, for stacks of vectors."""
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: FloatArray) -> FloatArray:
    """Diagonal of each matrix."""
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def padded(matrix: FloatArray, size: int) -> FloatArray:
    """Each matrix as the upper left corner of a larger one of zeros."""
    larger = np.zeros((*matrix.shape[:-2], size, size), matrix.dtype)
    larger[..., : matrix.shape[-2], : matrix.shape[-1]] = matrix
    return larger


def padded_vector(vector: Any, size: int, fill: float = 0) -> Any:
    """Each vector as the start of a longer one."""
    longer = np.full((*vector.shape[:-1], size), fill, vector.dtype)
    longer[..., : vector.shape[-1]] = vector
    return longer


def lyapunov(B: FloatArray, Q: FloatArray, stationary: BoolArray | None = None) -> FloatArray:
    """The V with V = B V B' + Q; NaN where B is not stationary.

    One small system is solved by the vec formula (Ives et al. 2003, eq. 17). That needs a matrix
    of size p^4, so for any other the number of terms in the sum of B^t Q B'^t is doubled at each
    pass. Unlike SciPy's solver, both take stacks and are safe for complex steps.
    """
    keep = (is_stationary(B) if stationary is None else stationary)[..., None, None]
    power, total, size = np.where(keep, B, 0), Q, B.shape[-1] ** 2
    if B.shape == Q.shape and B.size == size <= _SMALL:
        kron = (power[..., :, None, :, None] * power[..., None, :, None, :]).reshape(size, size)
        total = np.linalg.solve(np.eye(size) - kron, Q.ravel()).reshape(B.shape)
    else:
        for _ in range(64):
            total = total + power @ total @ np.ascontiguousarray(power.mT)
            power = power @ power
            if np.abs(power).max(initial=0) < 1e-9:
                break
    return np.where(keep, (total + total.mT) / 2, np.nan)


def equilibrium(
    B: FloatArray, forcing: FloatArray, stationary: BoolArray | None = None
) -> FloatArray:
    """(I - B)^-1 times the matrix `forcing`; NaN where B is not stationary."""
    keep = (is_stationary(B) if stationary is None else stationary)[..., None, None]
    solved = np.linalg.solve(np.eye(B.shape[-1]) - np.where(keep, B, 0), forcing)
    return np.where(keep, solved, np.nan)


def cofactors(B: FloatArray) -> FloatArray:
    """The transposed adjugate, det(B) B^-T, which exists for singular B too."""
    left, values, right = np.linalg.svd(B)
    others = np.where(np.eye(B.shape[-1], dtype=bool), 1, values[..., None, :])
    sign = np.linalg.det(left) * np.linalg.det(right)
    return sign[..., None, None] * (left * others.prod(axis=-1)[..., None, :]) @ right


def matrix_root(cov: FloatArray) -> FloatArray:
    """Symmetric square root of a covariance, which may be singular."""
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT


def powers(B: FloatArray, steps: int) -> FloatArray:
    """B^0 to B^steps, along a new axis before the last two."""
    stack = [np.broadcast_to(np.eye(B.shape[-1]), B.shape)]
    for _ in range(steps):
        stack.append(B @ stack[-1])
    return np.stack(stack, axis=-3)


def eigenbasis(B: FloatArray) -> tuple[Any, Any, Any]:
    """Eigenvalues by falling modulus, unit eigenvectors, and their inverse.

    The inverse is NaN where B is defective, so that the vectors span too little.
    """
    values, vectors = np.linalg.eig(B)
    order = np.lexsort((-values.imag, -values.real, -np.abs(values).round(12)))
    values = np.take_along_axis(values, order, -1).astype(complex)
    vectors = np.take_along_axis(vectors, order[..., None, :], -1)
    spans = (np.linalg.svd(vectors, compute_uv=False)[..., -1] > 1e-7)[..., None, None]
    inverse = np.linalg.inv(np.where(spans, vectors, np.eye(B.shape[-1])))
    return values, vectors, np.where(spans, inverse, np.nan)


def is_covariance(matrix: FloatArray) -> bool:
    """Whether every matrix is symmetric with no negative eigenvalue."""
    if not np.isfinite(matrix).all():
        return False
    slack = 1e-8 * np.abs(matrix).max(initial=0)
    symmetric = np.abs(matrix - matrix.mT).max(initial=0) <= slack
    return bool(symmetric and (np.linalg.eigvalsh(matrix) >= -slack).all())

"""How a system moves: its modes, and its response to noise and perturbation."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.numerics import linalg

# A cycle shows if it keeps so much of a perturbation after a step, and after half a period.
_LASTING, _OVERSHOOT = 0.5, 0.1


def transition(
    B: FloatArray, Q: FloatArray, drift: FloatArray, x0: FloatArray, steps: int
) -> tuple[FloatArray, FloatArray]:
    """Mean and covariance at 0 to `steps` steps after the state `x0`."""
    mean, cov = [np.broadcast_to(x0, B.shape[:-1])], [np.zeros(B.shape)]
    for _ in range(steps):
        mean.append(drift + linalg.apply(B, mean[-1]))
        cov.append(B @ cov[-1] @ B.mT + Q)
    return np.stack(mean, axis=-2), np.stack(cov, axis=-3)


def propagate(T: FloatArray, which: IntArray, has_step: BoolArray, path: FloatArray) -> FloatArray:
    """Turn the forcing in `path` into x[t] = T[which[t]] x[t-1] + forcing[t], in place.

    `path` is (rows, paths, states), and a row that is not `has_step` keeps its forcing.
    `T` is (kinds, states, states), or has one such stack for each path.
    """
    rows, going = np.flatnonzero(~has_step), np.append(has_step, False)
    shared = T.ndim == 3
    turned = np.ascontiguousarray(T.mT if shared else T.swapaxes(0, 1))

    def step(before: FloatArray, kind: Any) -> FloatArray:
        if shared:
            return before @ turned[kind]
        return np.einsum("...ij,...j->...i", turned[kind], before)

    if len(rows) == 1:
        for t, kind in enumerate(which.tolist()[1:], 1):
            path[t] += step(path[t - 1], kind)
        return path
    while (rows := rows[going[rows + 1]] + 1).size:  # all runs step together
        path[rows] += step(path[rows - 1], which[rows])
    return path


@np.errstate(divide="ignore", invalid="ignore")
def modes(B: FloatArray, Q: FloatArray) -> dict[str, Any]:
    """Each eigenvalue with its period and the stationary variance along its vector.

    Both members of a complex pair carry the variance of their whole plane
    (Ives et al. 2003, eqs. 22 and 23).
    """
    values, _, inverse = linalg.eigenbasis(B)
    modulus = np.abs(values)
    noise = linalg.diagonal(inverse @ Q @ inverse.conj().mT).real
    noise = noise * np.where(values.imag == 0, 1, 2)
    settles = linalg.inside_unit_circle(modulus)
    return {
        "real": values.real,
        "imag": values.imag,
        "modulus": modulus,
        "period": 2 * np.pi / np.abs(np.angle(values)),
        "noise_variance": noise,
        "variance": np.where(settles, noise / (1 - modulus**2), np.nan),
    }


def shocks(Q: FloatArray, kind: str) -> FloatArray:
    """Independent unit shocks, one a species, that together make up Q."""
    if kind == "symmetric":
        return linalg.matrix_root(Q)
    try:
        return np.linalg.cholesky(Q)
    except np.linalg.LinAlgError:
        raise ValueError(
            'Q is singular, so it has no Cholesky factor. Pass shocks="symmetric".'
        ) from None


def forecast_variance(B: FloatArray, impact: FloatArray, steps: int) -> FloatArray:
    """Forecast-error variance due to each shock, 1 to `steps` steps ahead."""
    responses = linalg.powers(B, steps - 1) @ impact[..., None, :, :]
    return np.cumsum(responses**2, axis=-3)


def stationary_variance(B: FloatArray, impact: FloatArray) -> FloatArray:
    """Stationary variance of each species (row) due to each shock (column)."""
    stationary = linalg.is_stationary(B)
    parts = [
        linalg.diagonal(linalg.lyapunov(B, linalg.outer(shock, shock), stationary))
        for shock in np.moveaxis(impact, -1, 0)
    ]
    return np.stack(parts, axis=-1)


def worst_perturbation(B: FloatArray, steps: int, p: int) -> FloatArray:
    """The unit perturbation of the `p` species that is largest after `steps`."""
    direction = np.linalg.svd(np.linalg.matrix_power(B, steps)[..., :p, :p]).Vh[..., 0, :]
    largest = np.abs(direction).argmax(axis=-1)[..., None]
    return direction * np.sign(np.take_along_axis(direction, largest, -1))


def growth_rate(steps: Iterable[FloatArray]) -> FloatArray:
    """The log growth, for each step, of a perturbation if these matrices come round for ever."""
    product, log_size, count = None, 0.0, 0
    for B in steps:
        product = B if product is None else B @ product
        size = np.abs(product).max(axis=(-2, -1)).clip(1e-300)
        product = product / size[..., None, None]
        log_size, count = log_size + np.log(size), count + 1
    assert product is not None
    with np.errstate(divide="ignore"):
        return (log_size + np.log(linalg.spectral_radius(product))) / count


@np.errstate(divide="ignore", over="ignore")
def visible_period(B: FloatArray) -> FloatArray:
    """The period of the most lasting mode that overshoots enough to be seen; NaN if none does.

    Estimates nearly always have complex eigenvalues, most of which die away before they turn.
    """
    values = np.linalg.eigvals(B)
    modulus, period = np.abs(values), 2 * np.pi / np.abs(np.angle(values))
    shows = np.isfinite(period) & (modulus >= _LASTING) & (modulus ** (period / 2) >= _OVERSHOOT)
    best = np.where(shows, modulus, -1).argmax(axis=-1)[..., None]
    return np.take_along_axis(np.where(shows, period, np.nan), best, -1)[..., 0]

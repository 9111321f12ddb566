"""Simulated communities and series for the studies here."""

import numpy as np
import pandas as pd
from scipy import linalg

# The calibration was tuned on these five, and on random systems from other seeds.
NAMED = {
    "wolf-moose": ([[0.6, 0.2], [-0.1, 0.8]], [0.15, 0.03]),
    "cycle": ([[0.77, -0.23], [0.215, 0.66]], [0.3, 0.4]),
    "tied": (0.5 * np.eye(4), [1.0] * 4),
    "high planktivory": (
        [[0.5, 0, 0, 0], [-0.077, 0.61, -0.019, 0], [0, 0.33, 0.95, 0], [0, 0.1, 0, 0.56]],
        [0.8, 0.3, 1.2, 0.4],
    ),
    "low planktivory": (
        [[0.5, -0.36, 0, 0], [0, 0.072, -0.019, -0.1], [0, 0, 0.76, 0], [0, 0.1, 0, 0.56]],
        [0.8, 0.3, 0.6, 0.4],
    ),
}
SEED = 20261225


def named(name):
    B, q = NAMED[name]
    return np.array(B, float), np.array(q)


def random_system(p, seed, share=0.5, size=0.4, own=(0.1, 0.85)):
    """A stationary B in which a `share` of the effects are there, and the variances of Q."""
    rng, B = np.random.default_rng([SEED, p, seed]), np.eye(p)
    while np.abs(np.linalg.eigvals(B)).max() > 0.93 or (B.all() and share < 1):
        B = rng.uniform(-size, size, (p, p)) * (rng.random((p, p)) < share)
        np.fill_diagonal(B, rng.uniform(*own, p))
    return B, rng.uniform(0.2, 1, p)


def turning(p, modulus):
    """A B whose singular values and eigenvalues all have one size, and the variances of Q."""
    rng = np.random.default_rng([SEED, p])
    rotation = np.linalg.qr(rng.normal(size=(p, p)))[0]
    rotation[:, 0] *= np.linalg.det(rotation)
    return modulus * rotation, rng.uniform(0.2, 1, p)


def with_slow_mode(p, slow, seed):
    """One species that nothing else affects returns slowly, and the rest quickly."""
    B, q = random_system(p, seed, size=0.2, own=(0.2, 0.6))
    B[0] = slow * np.eye(p)[0]
    return B, q


def nearly_singular(p, seed):
    """A random B whose least singular value is 0.005, and the variances of Q."""
    B, q = random_system(p, seed)
    left, values, right = np.linalg.svd(B)
    return left * np.append(values[:-1], 0.005) @ right, q


def series(B, q, rows, rng, heavy=False, forcing=0):
    """A stationary series; heavy tails are Student's t with 4 degrees of freedom."""
    shape = (rows + 100, len(B))
    noise = rng.standard_t(4, shape) / np.sqrt(2) if heavy else rng.normal(size=shape)
    x = noise * np.sqrt(q)
    x[100:] += forcing
    for t in range(1, len(x)):
        x[t] += B @ x[t - 1]
    return x[100:]


def three_counted():
    """A B whose largest eigenvalue has the modulus 0.74, and the variances of Q."""
    B = np.array([[0.7, -0.2, 0], [0.2, 0.6, -0.1], [0, 0.2, 0.5]])
    return 0.74 * B / np.abs(np.linalg.eigvals(B)).max(), np.full(3, 0.25)


def measured(x, family, level, rng):
    """Samples of the states `x`, as a formula, a table and keywords.

    `level` is the median count, or the share of values that are censored.
    """
    names = [f"y{i + 1}" for i in range(x.shape[1])]
    if family == "censored":
        limit = np.exp(np.quantile(x, level))
        table = pd.DataFrame(np.exp(x) * (np.exp(x) >= limit), columns=names)
        formula = " + ".join(f"log({name})" for name in names)
        return formula, table, {"zeros": "censored", "detection_limit": limit}
    mean = level * np.exp(x)
    if family == "negbin":
        mean = mean * rng.gamma(5, 0.2, x.shape)
    return " + ".join(names), pd.DataFrame(rng.poisson(mean), columns=names), {"family": family}


def stepping(B, q, rng, second=0):
    """A series with its own B in each row, and with `second` as the effects two steps back."""
    x = rng.normal(size=B.shape[:2]) * np.sqrt(q)
    for t in range(2, len(x)):
        x[t] += B[t] @ x[t - 1] + np.dot(second, x[t - 2])
    return x


def at_uneven_times(M, S, intervals, rng):
    """A stationary series of dx = M x dt + dW, where dW has the covariance S dt."""
    V = linalg.solve_continuous_lyapunov(M, -S)
    x = [rng.multivariate_normal(np.zeros(len(M)), V)]
    for T in linalg.expm(M * intervals[1:, None, None]):
        x.append(rng.multivariate_normal(T @ x[-1], V - T @ V @ T.T))
    return np.array(x)


def sparse_web(p, rng):
    """A stationary B in which each species is affected by about two others, by 0.3 or -0.3."""
    B = np.eye(p)
    while np.abs(np.linalg.eigvals(B)).max() > 0.9:
        B = rng.choice([-0.3, 0.3], (p, p)) * (rng.random((p, p)) < min(2 / p, 0.3))
        np.fill_diagonal(B, rng.uniform(0.2, 0.6, p))
    return B


def ricker(B, spread, rows, rng):
    """The logs of a Ricker web whose equilibrium is 1, where its Jacobian is B."""
    x = rng.normal(0, spread, (rows + 50, len(B)))
    for t in range(1, len(x)):
        x[t] += x[t - 1] + (B - np.eye(len(B))) @ np.expm1(x[t - 1])
    return x[50:]


def cages(B, q, count, rows, rng):
    """Stationary series whose means have the standard deviation 1, and their labels."""
    x = np.vstack([series(B, q, rows, rng) + rng.normal(size=len(B)) for _ in range(count)])
    return x, np.arange(count).repeat(rows)

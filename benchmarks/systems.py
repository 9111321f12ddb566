"""Simulated communities and series for the studies here."""

import numpy as np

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


def series(B, q, rows, rng, heavy=False, forcing=0):
    """A stationary series; heavy tails are Student's t with 4 degrees of freedom."""
    shape = (rows + 100, len(B))
    noise = rng.standard_t(4, shape) / np.sqrt(2) if heavy else rng.normal(size=shape)
    x = noise * np.sqrt(q)
    x[100:] += forcing
    for t in range(1, len(x)):
        x[t] += B @ x[t - 1]
    return x[100:]

"""Simulated communities that break the model in one way each, and the ways they are sampled.

Three to six species are sampled monthly 40 to 200 times. Self-effects are 0.3 to 0.8, and the
noise is correlated by 0 to 0.6. A fault makes 20 to 50% of each species' variance.
"""

import numpy as np
import pandas as pd
from scipy import linalg

from marstab import MAR1

FAULTS = (
    *("nothing", "season", "trend", "shift", "changing_variance", "outliers"),
    *("obs_error", "hidden_driver", "mixture"),
)
DESIGNS = ("complete", "gaps", "summers", "counts")
BURN_IN = 48


def community(rng, p, has_links):
    """B and Q. With links there are as many as species, of 0.2 to 0.4 and either sign."""
    while True:
        B = np.diag(rng.uniform(0.3, 0.8, p))
        if has_links:
            cells = rng.choice(np.flatnonzero(1 - np.eye(p)), p, replace=False)
            B.flat[cells] = rng.uniform(0.2, 0.4, p) * rng.choice([-1, 1], p)
        if np.abs(np.linalg.eigvals(B)).max() < 0.9:
            correlation = rng.uniform(0, 0.6)
            return B, 0.16 * (correlation + (1 - correlation) * np.eye(p))


def through(B, pushes):
    x = pushes.copy()
    for t in range(1, len(x)):
        x[t] += B @ x[t - 1]
    return x


def omitted(rng, fault, B, rows):
    """What a fault adds to each species' log abundance, at any scale."""
    p, t = len(B), np.arange(-BURN_IN, rows)[:, None]
    signs = rng.choice([-1, 1], p)
    if fault == "season":  # a bloom in growth, which peaks in each species' own month
        return through(B, np.exp(2 * np.cos(2 * np.pi * (t - rng.uniform(3, 8, p)) / 12)))
    if fault == "trend":
        return t * signs
    if fault == "shift":
        return (t >= rng.uniform(0.25, 0.75) * rows) * signs
    if fault == "hidden_driver":
        driver = through(np.array([[rng.uniform(0.6, 0.9)]]), rng.normal(size=t.shape))
        return through(B, driver * signs)
    return rng.normal(size=(len(t), p))


def states(rng, fault, B, Q, rows):
    noise = rng.multivariate_normal(np.zeros(len(B)), Q, rows + BURN_IN)
    if fault == "changing_variance":
        start = BURN_IN + rng.integers(rows - rows // 4)
        noise[start : start + rows // 4] *= 3
    x, spread = through(B, noise)[BURN_IN:], np.sqrt(np.diag(linalg.solve_discrete_lyapunov(B, Q)))
    parts = {"mixture": ["obs_error", "hidden_driver", "season"]}.get(fault, [fault])
    for part in [] if fault in ("nothing", "changing_variance", "outliers") else parts:
        share = rng.uniform(0.2, 0.5, len(B)) / (2 if fault == "mixture" else 1)
        added = omitted(rng, part, B, rows)[BURN_IN:]
        x += (
            (added - added.mean(axis=0)) / added.std(axis=0) * spread * np.sqrt(share / (1 - share))
        )
    return x, spread


def sampled(rng, x, design):
    """A model of the states `x`, as that design would see them."""
    names = [f"s{i}" for i in range(x.shape[1])]
    data = pd.DataFrame(x, columns=names)
    keywords = {"time": "date"}
    if design == "gaps":
        data = data.mask(rng.random(x.shape) < 0.1)
    if design == "counts":
        data[:], keywords["family"] = rng.poisson(30 * np.exp(x)), "poisson"
    data["date"] = pd.date_range("1990-01", periods=len(x), freq="MS")
    if design == "summers":
        data = data[data["date"].dt.month.between(4, 9)].assign(year=data["date"].dt.year)
        keywords["segments"] = "year"
    return MAR1.from_formula(" + ".join(names), data, **keywords)


def data_set(rng, fault, design, has_links):
    """A model, and its true B. Summers are April to September of twice as many months."""
    p, rows = rng.integers(3, 7), rng.integers(40, 201)
    B, Q = community(rng, p, has_links)
    x, spread = states(rng, fault, B, Q, 2 * rows if design == "summers" else rows)
    if fault == "outliers":  # one failed haul, in a summer month, that catches little of anything
        row = 12 * rng.integers(len(x) // 12) + rng.integers(4, 8)
        share = rng.uniform(0.2, 0.5, p)
        x[row] -= spread * np.sqrt(rows * share / (1 - share))
    return sampled(rng, x, design), B

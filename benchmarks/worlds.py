"""Simulated studies that break the model in one way each, or in none. Each world has five cells.

Unless a world says otherwise, three to six species are sampled monthly. Self-effects are 0.3 to
0.8, the noise is correlated by 0 to 0.6, and a fault makes 20 to 50% of each species' variance. A
web has as many links as species, of 0.2 to 0.4 and either sign.
"""

from functools import partial
from typing import NamedTuple

import mechanistic
import numpy as np
import pandas as pd
from scipy import linalg

from marstab import MAR1

BURN_IN = 48
# The ways of sampling one series, with their fewest and most months.
DESIGNS = {
    "short": (40, 80),
    "long": (80, 200),
    "gaps": (40, 200),
    "summers": (80, 400),
    "counts": (40, 200),
}
LENGTHS = {f"{rows} rows": rows for rows in (40, 60, 100, 150, 200)}
PANELS = {f"{k} plots x {n}": (k, n) for k, n in [(5, 30), (10, 12), (12, 20), (24, 8), (24, 20)]}
SHORT = {f"{k} plots x {n}": (k, n) for k, n in [(60, 3), (30, 3), (40, 4), (15, 5), (40, 5)]}


class Study(NamedTuple):
    """A model of simulated data, and the truth. Where no B is true it is only the links."""

    model: MAR1
    B: np.ndarray
    max_eigenvalue: float


def _study(model, B):
    return Study(model, B, np.abs(np.linalg.eigvals(B)).max())


def community(rng, p, has_links):
    """B and Q."""
    while True:
        B = np.diag(rng.uniform(0.3, 0.8, p))
        if has_links:
            cells = rng.choice(np.flatnonzero(1 - np.eye(p)), p, replace=False)
            B.flat[cells] = rng.uniform(0.2, 0.4, p) * rng.choice([-1, 1], p)
        if np.abs(np.linalg.eigvals(B)).max() < 0.9:
            correlation = rng.uniform(0, 0.6)
            return B, 0.16 * (correlation + (1 - correlation) * np.eye(p))


def through(B, pushes):
    """The states that some pushes lead to. Time is the first axis, and species the last."""
    x = pushes.copy()
    for t in range(1, len(x)):
        x[t] += x[t - 1] @ B.T
    return x


def _omitted(rng, fault, B, rows):
    """What a fault adds to each species' log abundance, at any scale."""
    p, t = len(B), np.arange(-BURN_IN, rows)[:, None]
    signs = rng.choice([-1, 1], p)
    if fault == "season":  # a bloom in growth, which peaks in each species' own month
        return through(B, np.exp(2 * np.cos(2 * np.pi * (t - rng.uniform(3, 8, p)) / 12)))
    if fault == "trend":
        return t * signs
    if fault == "shift":
        return (t >= rng.uniform(0.25, 0.75) * rows) * signs
    if fault == "driver":
        driver = through(np.array([[rng.uniform(0.6, 0.9)]]), rng.normal(size=t.shape))
        return through(B, driver * signs)
    return rng.normal(size=(len(t), p))


def _states(rng, fault, B, Q, rows):
    noise = rng.multivariate_normal(np.zeros(len(B)), Q, rows + BURN_IN)
    if fault == "changing variance":
        start = BURN_IN + rng.integers(rows - rows // 4)
        noise[start : start + rows // 4] *= 3
    x, spread = through(B, noise)[BURN_IN:], np.sqrt(np.diag(linalg.solve_discrete_lyapunov(B, Q)))
    share = rng.uniform(0.2, 0.5, len(B))
    size = spread * np.sqrt(share / (1 - share))
    if fault == "outlier":  # one failed haul, in a summer month, that catches little of anything
        x[12 * rng.integers(rows // 12) + rng.integers(4, 8)] -= size * np.sqrt(min(rows, 200))
    elif fault not in ("nothing", "changing variance"):
        added = _omitted(rng, fault, B, rows)[BURN_IN:]
        x += (added - added.mean(axis=0)) / added.std(axis=0) * size
    return x


def sampled(rng, x, design, time="date", **keywords):
    """A model of the states `x`, as a design would see them. `time` names dates or numbers."""
    names = [f"s{i}" for i in range(x.shape[1])]
    data, dates = pd.DataFrame(x, columns=names), pd.date_range("1990", periods=len(x), freq="MS")
    if design == "gaps":
        data = data.mask(rng.random(x.shape) < 0.1)
    if design == "counts":
        data[:], keywords["family"] = rng.poisson(30 * np.exp(x.clip(max=9))), "poisson"
    data[time] = dates if time == "date" else np.arange(len(x))
    if design == "summers":  # April to September
        data = data.assign(summer=dates.year)[(dates.month >= 4) & (dates.month <= 9)]
        keywords["segments"] = "summer"
    return MAR1.from_formula(" + ".join(names), data, time=time, **keywords)


def faulty(rng, design, has_links, fault, numbered=False):
    """Half of the numbered months are in a column whose name does not say what they are."""
    B, Q = community(rng, rng.integers(3, 7), has_links)
    x = _states(rng, fault, B, Q, rng.integers(*DESIGNS[design]))
    return _study(sampled(rng, x, design, rng.choice(["month", "t"]) if numbered else "date"), B)


def slow(rng, design, has_links, own, error=0.0):
    """Three species with one self-effect. A variance of `error` times Q is in every sample."""
    B, Q = own * np.eye(3), community(rng, 3, False)[1] / (4 if own > 0.9 else 1)
    x = through(B, rng.multivariate_normal(np.zeros(3), Q, 100 + rng.integers(*DESIGNS[design])))
    x = x[100:] - x[100] * (own == 1) + rng.normal(0, np.sqrt(error * Q[0, 0]), x[100:].shape)
    # In half of the studies, the user has fixed the links at 0.
    return _study(sampled(rng, x, design, B="diagonal" if rng.random() < 0.5 else None), B)


def logged_counts(rng, design, has_links):
    """Counts with a median of 3 to 12, to which 1 is added before the log."""
    B, Q = community(rng, rng.integers(3, 7), has_links)
    x = _states(rng, "nothing", B, Q, LENGTHS[design])
    return _study(MAR1(np.log1p(rng.poisson(rng.uniform(3, 12, len(B)) * np.exp(x)))), B)


def shares(rng, design, has_links):
    """One slow, common taxon among others. Half of the studies have reads, less the last taxon."""
    B, Q = community(rng, rng.integers(4, 7), has_links)
    B[0, 0] = 0.9
    abundances = np.exp(_states(rng, "nothing", B, Q, LENGTHS[design]) + 2 * np.eye(len(B))[0])
    parts = pd.DataFrame(abundances / abundances.sum(axis=1, keepdims=True)).add_prefix("s")
    if rng.random() < 0.5:
        return _study(MAR1.from_formula(" + ".join(f"log({x})" for x in parts), parts), B)
    depth = rng.integers(20_000, 60_000, len(parts))
    reads = pd.DataFrame(rng.multinomial(depth, parts), columns=parts.columns).assign(reads=depth)
    formula = " + ".join(parts.columns[:-1])
    return _study(
        MAR1.from_formula(formula, reads, family="poisson", exposure="reads"), B[:-1, :-1]
    )


def cycling(rng, design, has_links, simulate):
    p = rng.integers(3, 5)
    x = simulate(rng, p, LENGTHS[design])
    x, truth = x if isinstance(x, tuple) else (x, np.nan)
    return Study(MAR1(x), np.eye(p), truth)


def plots(rng, design, has_links, fault):
    """Yearly samples of two to four species, in plots along a line."""
    (count, years), (B, Q) = (PANELS | SHORT)[design], community(rng, rng.integers(2, 5), has_links)
    noise = rng.multivariate_normal(np.zeros(len(B)), Q, (years + BURN_IN, count + 1))
    noise, shared = noise[:, 1:], noise[:, :1]
    if fault == "shared years":
        noise = noise + rng.uniform(0.5, 1) * shared
    if fault == "nearby":
        distance = np.abs(np.arange(count)[:, None] - np.arange(count))
        noise = np.linalg.cholesky(np.exp(-distance / rng.uniform(2, 6))) @ noise
    x = through(B, noise)[BURN_IN:]
    if fault == "own means":  # Rich plots are rich in every species.
        x += rng.normal(0, rng.uniform(0.3, 0.8), (count, 1)) + rng.normal(0, 0.15, x.shape[1:])
    index = pd.MultiIndex.from_product([range(2000, 2000 + years), range(count)])
    data = pd.DataFrame(x.reshape(-1, len(B)), index).add_prefix("s").rename_axis(["year", "plot"])
    return _study(MAR1(data.reset_index(), time="year", segments="plot"), B)


_FAULTS = ("nothing", "season", "trend", "shift", "changing variance", "outlier", "driver")
# By name: a function of a generator, a cell and whether there are links; and the cells.
WORLDS = {
    **{fault: (partial(faulty, fault=fault), DESIGNS) for fault in _FAULTS},
    "numbered season": (partial(faulty, fault="season", numbered=True), DESIGNS),
    "sampling error": (partial(faulty, fault="error"), DESIGNS),
    "self-effects 0.95": (partial(slow, own=0.95), DESIGNS),
    "random walks": (partial(slow, own=1.0), DESIGNS),
    "0.9 with sampling error": (partial(slow, own=0.9, error=1.5), DESIGNS),
    "logged small counts": (logged_counts, LENGTHS),
    "shares": (shares, LENGTHS),
    "overcompensation": (partial(cycling, simulate=mechanistic.overcompensating), LENGTHS),
    "unseen predators": (partial(cycling, simulate=mechanistic.prey_of_unseen_predators), LENGTHS),
    "stage structure": (partial(cycling, simulate=mechanistic.stage_structured), LENGTHS),
    "independent plots": (partial(plots, fault="nothing"), PANELS),
    "shared years": (partial(plots, fault="shared years"), PANELS),
    "nearby plots": (partial(plots, fault="nearby"), PANELS),
    "plots' own means": (partial(plots, fault="own means"), PANELS),
    "short panels": (partial(plots, fault="own means"), SHORT),
}

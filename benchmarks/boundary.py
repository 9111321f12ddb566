"""Default fits whose sampling variances are estimated, on simulated series. See study.py.

Each data set has a web of its own: self-effects of 0.3 to 0.8, about two links to a species of up
to 0.35, and noise that is correlated by 0.3. Every data set counts, and an interval that is missing
counts as a miss. Q is singular if its least eigenvalue is under a hundredth of the true one.
"""

import time
from functools import partial

import numpy as np
import study

from marstab import MAR1, Community


def web(p, rng):
    B = np.eye(p)
    while np.abs(np.linalg.eigvals(B)).max() > 0.9:
        B = rng.uniform(-0.35, 0.35, (p, p)) * (rng.random((p, p)) < min(0.6, 2 / p + 0.05))
        np.fill_diagonal(B, rng.uniform(0.3, 0.8, p))
    spread = np.sqrt(rng.uniform(0.1, 0.3, p))
    return B, np.outer(spread, spread) * (0.7 * np.eye(p) + 0.3)


def sampled(family, x, rng):
    p = x.shape[1]
    if family == "error":
        errors = rng.normal(size=x.shape) * np.sqrt(rng.uniform(0.05, 0.2, p))
        return MAR1(x + errors, obs_error="diagonal")
    if family == "negbin":
        shape = 1 / rng.uniform(0.05, 0.25, p)
        counts = rng.poisson(10 * np.exp(x) * rng.gamma(shape, 1 / shape, x.shape))
        return MAR1(counts, family=family)
    # With a power of 1.5, each catch is exponential.
    root, phi = np.sqrt(3 * np.exp(x)), rng.uniform(0.3, 0.8, p)
    return MAR1(rng.gamma(rng.poisson(2 * root / phi) * 1.0) * phi * root / 2, family=family)


def with_intervals(fit, rng):
    """The interval of max_eigenvalue from 1,000 replicates, and the time that it takes."""
    began = time.process_time()
    table = fit.bootstrap(1000, rng=rng, progress=False).conf_int(of="stability")
    return *table.loc["max_eigenvalue", ["lower", "upper"]], time.process_time() - began


def one(family, p, rows, rng):
    B, Q = web(p, rng)
    x, own = Community(B, Q).simulate(rows, rng=rng).to_numpy(), np.eye(p, dtype=bool).ravel()
    model, began = sampled(family, x, rng), time.process_time()
    fit = model.fit()
    seconds, plain = time.process_time() - began, fit._fitted.plain.matrices
    lower, upper = fit.conf_int().filter(like="B[", axis=0).to_numpy().T
    covered = (lower <= B.ravel()) & (B.ravel() <= upper)
    low, high, wait = with_intervals(fit, rng)
    least = 0.01 * np.linalg.eigvalsh(Q)[0]
    return {
        "penalised": fit._fitted.estimate.replaced is not None,
        "singular, plain": np.linalg.eigvalsh(plain.Q[0])[0] < least,
        "singular": np.linalg.eigvalsh(fit.Q)[0] < least,
        "error, plain": np.sqrt(np.mean((plain.B[0] - B) ** 2)),
        "error": np.sqrt(np.mean((fit.B.to_numpy() - B) ** 2)),
        "links": covered[~own].mean(),
        "self-effects": covered[own].mean(),
        "max_eigenvalue": low <= np.abs(np.linalg.eigvals(B)).max() <= high,
        "width of links": np.median((upper - lower)[~own]),
        "width of self-effects": np.median((upper - lower)[own]),
        "width of max_eigenvalue": high - low,
        "within 10 times": wait <= 10 * with_intervals(MAR1(x).fit(), rng)[2],
        "seconds to fit": seconds,
    }


SIZES = [(3, 60), (3, 180), (6, 120), (6, 360)]
SMALLER = [(4, 40)]
CELLS = {
    f"{family}, {p} x {rows}": partial(one, family, p, rows)
    for p, rows in SIZES + SMALLER
    for family in ("error", "negbin", "tweedie")
}


def report(table):
    found = study.means(table)
    study.show(found.iloc[:, :8])
    study.show(found.iloc[:, 8:])
    study.show(found[~found.index.str.endswith(" x 40")].mean())


if __name__ == "__main__":
    study.main("boundary", CELLS, report)

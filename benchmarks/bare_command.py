"""`marstab counts.csv` on simulated whole counts, beside other families. See study.py.

Each data set has two or three species and 40 to 120 years. Their self-effects are 0.3 to 0.9, and
the standard deviation of their yearly noise is 0.15 to 0.5. Overdispersed counts are negative
binomial, with an alpha of 0.05 to 0.3. The interval is that of the answer, for max_eigenvalue.
A data set about which the command asks is run with the command that it offers.
"""

import shlex
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import study

from marstab import Community
from marstab.cli.command import Obstructed, analysis_of

RULES = {
    "bare": [],
    "Poisson": ["--family", "poisson"],
    "logs": ["--family", "normal", "--zeros", "half_min"],
}


def one(rng, rule, median, is_overdispersed):
    p, rows = rng.integers(2, 4), rng.integers(40, 121)
    B = np.eye(p)
    while (radius := np.abs(np.linalg.eigvals(B)).max()) > 0.95:
        B = rng.uniform(-0.3, 0.3, (p, p)) * (rng.random((p, p)) < 0.5)
        np.fill_diagonal(B, rng.uniform(0.3, 0.9, p))
    x = Community(B, np.diag(rng.uniform(0.15, 0.5, p) ** 2)).simulate(rows, rng=rng)
    shape = 1 / rng.uniform(0.05, 0.3, p)
    clumping = rng.gamma(shape, 1 / shape, x.shape) if is_overdispersed else 1
    counts = pd.DataFrame(rng.poisson(median * np.exp(x) * clumping)).add_prefix("s")
    with tempfile.TemporaryDirectory() as folder:
        counts.assign(year=range(1900, 1900 + rows)).to_csv(Path(folder, "x.csv"), index=False)
        arguments, began = [str(Path(folder, "x.csv")), *RULES[rule]], time.process_time()
        try:
            found = analysis_of(arguments).evidence.stability
        except Obstructed as refusal:
            found = analysis_of(shlex.split(str(refusal).splitlines()[-1])[1:]).evidence.stability
    low, high = (np.nan, np.nan) if found.ends is None else found.ends[0]
    error = np.abs(np.linalg.eigvals(found.system.B[0])).max() - radius
    return {
        "covered": low <= radius <= high,
        "width": min(high, 1) - low,
        "bias": error,
        "absolute error": abs(error),
        "seconds": time.process_time() - began,
    }


CELLS = {
    f"{rule}: {kind}, median {median}": partial(
        one, rule=rule, median=median, is_overdispersed=kind == "overdispersed"
    )
    for rule in RULES
    for kind in ("Poisson", "overdispersed")
    for median in (2, 12, 100, 2000)
}


def report(table):
    study.show(study.means(table))
    study.show(table.groupby(lambda cell: cell.partition(":")[0], sort=False).mean())


if __name__ == "__main__":
    study.main("bare_command", CELLS, report)

"""Whether scenario and portfolio intervals cover, and whether risks come true as often as given.

    python benchmarks/what_if.py run [STUDY ...] [--seed 1] [--blocks 4]
    python benchmarks/what_if.py report [--seed 1]

Each data set has a web of its own from worlds.py, of two to four species, and 30 or 100 complete
rows. A block is 100 of them, and a file in benchmarks/results/ that `run` skips if it is there.
"""

import argparse
import warnings
import zlib
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from worlds import BURN_IN, community, through

from marstab import MAR1, Community

RESULTS, BLOCK, AHEAD = Path(__file__).with_name("results"), 100, 10


def drawn(rng, rows):
    """A true community, a fit of its first `rows`, and the abundances of the steps after those."""
    B, Q = community(rng, rng.integers(2, 5), has_links=True)
    names = [f"s{i}" for i in range(len(B))]
    x = through(B, rng.multivariate_normal(np.zeros(len(B)), Q, BURN_IN + rows + AHEAD))
    data = pd.DataFrame(np.exp(x[BURN_IN:]), columns=names)
    fit = MAR1.from_formula(" + ".join(f"log({name})" for name in names), data[:rows]).fit()
    return Community(B, Q, species=names), fit, data[rows - 1 :]


def intervals(rng, rows):
    """The first species is halved, or a tenth of it is taken. The others' intervals are judged."""
    truth, fit, _ = drawn(rng, rows)
    boot, row = fit.bootstrap(400, rng=rng), {}
    asked = {
        "hold": {"hold": {"s0": 0.5}},
        "hold, 5 steps": {"hold": {"s0": 0.5}, "steps": 5},
        "harvest": {"harvest": {"s0": 0.1}},
    }
    for name, how in asked.items():
        table, value = boot.scenario(**how)[1:], truth.scenario(**how)[1:]
        if value.notna().all():
            row[name] = ((table["lower"] <= value) & (value <= table["upper"])).mean()
            row[f"{name}: no end"] = np.isinf(table["upper"]).mean()
    table, value = boot.portfolio(), truth.portfolio()["estimate"]
    return row | dict((table["lower"] <= value) & (value <= table["upper"]))


def true_risk(truth, start, limit, paths=5000):
    B, root = truth.B.to_numpy(), np.linalg.cholesky(truth.Q)
    x, under = np.log(start.to_numpy()), False
    for noise in np.random.default_rng(0).standard_normal((AHEAD, paths, len(B))):
        x = x @ B.T + noise @ root.T
        under |= x[:, 0] < np.log(limit)
    return under.mean()


def risks(rng, rows):
    """The threshold lies under the first species' last value by 0 to 2.5 of its deviations."""
    truth, fit, later = drawn(rng, rows)
    spread = np.sqrt(truth.stationary_cov().iloc[0, 0])
    limit = later["s0"].iloc[0] * np.exp(-rng.uniform(0, 2.5) * spread)
    row = {"happened": (later["s0"] < limit).any(), "true": true_risk(truth, later.iloc[0], limit)}
    for name, n in (("risk", 100), ("as known", 0)):
        row[name] = fit.risk({"s0": limit}, AHEAD, bootstrap=n, rng=rng)["s0"].iloc[-1]
    return row


STUDIES = {"intervals": intervals, "risks": risks}


def run(studies, seed, blocks):
    RESULTS.mkdir(exist_ok=True)
    for block, study, rows in product(range(blocks), studies or STUDIES, (30, 100)):
        path = RESULTS / f"what_if-{seed}-{study}-{rows}-{block}.csv"
        if not path.exists():
            rng = np.random.default_rng(zlib.crc32(path.name.encode()))
            found = [STUDIES[study](own, rows) for own in rng.spawn(BLOCK)]
            pd.DataFrame(found, dtype=float).assign(rows=rows).to_csv(path, index=False)


def report(seed):
    def read(study):
        return pd.concat(map(pd.read_csv, RESULTS.glob(f"what_if-{seed}-{study}-*.csv")))

    cells = read("intervals").groupby("rows")
    print(cells.mean().assign(n=cells.size()).T.round(3))
    table = read("risks").reset_index(drop=True)
    bins = table.groupby(["rows", pd.cut(table["risk"], np.linspace(0, 1, 6), include_lowest=True)])
    print(bins[["risk", "happened"]].mean().assign(n=bins.size()).round(3))
    errors = table[["risk", "as known"]].sub(table["happened"], axis=0) ** 2
    errors["gain"] = errors["as known"] - errors["risk"]
    # That is the gain in expectation, which is free of the luck of what happened.
    distances = table[["risk", "as known"]].sub(table["true"], axis=0) ** 2
    errors["expected gain"] = distances["as known"] - distances["risk"]
    print("Brier scores", errors.groupby(table["rows"]).agg(["mean", "sem"]).round(4), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("action", choices=["run", "report"])
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--blocks", type=int, default=4)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    run(args.studies, args.seed, args.blocks) if args.action == "run" else report(args.seed)

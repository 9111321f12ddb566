"""How often the 95% intervals cover the truth, on simulated series.

    python benchmarks/coverage_study.py [--series 300] [--replicates 399] [--jobs 2]

Prints the tables of docs/uncertainty.md. The seed and the ten random systems are
not those on which the method was chosen.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import marstab

SEED = 20261224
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


def systems():
    """The five named systems, and two random ones each of 2 to 6 species."""
    found = {name: (np.array(B, float), np.array(q)) for name, (B, q) in NAMED.items()}
    rng = np.random.default_rng(SEED)
    for p, letter in itertools.product(range(2, 7), "ab"):
        B = np.eye(p)
        while np.abs(np.linalg.eigvals(B)).max() > 0.93 or B.all():
            B = rng.uniform(-0.4, 0.4, (p, p)) * (rng.random((p, p)) < 0.5)
            np.fill_diagonal(B, rng.uniform(0.1, 0.85, p))
        found[f"random {p}{letter}"] = B, rng.uniform(0.1, 1, p)
    return found


def series(B, q, rows, heavy, rng):
    """A stationary series; heavy tails are Student's t with 4 degrees of freedom."""
    shape = (rows + 100, len(B))
    noise = rng.standard_t(4, shape) / np.sqrt(2) if heavy else rng.normal(size=shape)
    x = noise * np.sqrt(q)
    for t in range(1, len(x)):
        x[t] += B @ x[t - 1]
    return x[100:]


def constraints(B):
    """The true zeros; for a system with none, the true signs."""
    cells = [(i, j) for i, j in np.ndindex(B.shape) if i != j]
    zeros = [f"y{j + 1} -> y{i + 1} = 0" for i, j in cells if B[i, j] == 0]
    signs = [f"y{j + 1} -> y{i + 1} {'>=' if B[i, j] > 0 else '<='} 0" for i, j in cells]
    return zeros or signs


def judge(model, B, q, replicates, rng):
    """For each measure and method: whether it covers, and its width."""
    truth = marstab.Community(B, q).stability()
    results = model.fit(starts=1)
    boot, rows = results.bootstrap(replicates, rng=rng), []
    cells = {f"B[y{i + 1},y{j + 1}]": value for (i, j), value in np.ndenumerate(B)}
    for method in ("auto", "percentile"):
        table = boot.conf_int(of="stability", method=method)
        for name, (_, low, high) in zip(
            table.index.get_level_values(-1), table.to_numpy(), strict=True
        ):
            rows.append((name, method, low <= truth[name] <= high, high - low))
        table = boot.conf_int(method=method)
        true = np.array([cells.get(name.split(".")[-1], np.nan) for name in table.index])
        _, low, high = table.to_numpy()[np.isfinite(true)].T
        true = true[np.isfinite(true)]
        covered = np.mean((low <= true) & (true <= high))
        rows.append(("entries of B", method, covered, np.median(high - low)))
    return rows


def plain(B, q, transitions, constrained, heavy, rng):
    x = series(B, q, transitions + 1, heavy, rng)
    return marstab.MAR1(x, constraints=constraints(B) if constrained else None)


def field(B, q, transitions, error, rng):
    """Two groups of five segments each, with or without known observation error."""
    length = transitions // 5 + 1
    x = np.vstack([series(B, q, length, False, rng) for _ in range(10)])
    segment = np.arange(10).repeat(length)
    return marstab.MAR1(
        x + rng.normal(size=x.shape) * np.sqrt(error * q),
        segments=segment,
        groups=np.where(segment < 5, "one", "two"),
        process_cov="diagonal",
        constraints=constraints(B) if not B.all() else None,
        obs_error=np.diag(error * q) if error else None,
    )


def cell(build, B, q, settings, count, replicates, seed):
    """One cell's coverage and median width, by measure and method."""
    rng, rows = np.random.default_rng(seed), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(count):
            rows += judge(build(B, q, *settings, rng), B, q, replicates, rng)
    table = pd.DataFrame(rows, columns=["measure", "method", "covered", "width"])
    table["width"] = table["width"].fillna(np.inf)  # both ends infinite
    summary = {"covered": "mean", "width": "median"}
    return table.groupby(["measure", "method"], sort=False).agg(summary).unstack(sort=False)


def study(build, cells, names, count, replicates, jobs):
    every = systems()
    tasks = (
        delayed(cell)(build, *every[key[0]], key[1:], count, replicates, [SEED, len(names), n])
        for n, key in enumerate(cells)
    )
    return pd.concat(Parallel(jobs, verbose=5)(tasks), keys=cells, names=names)


def report(table):
    covered, by = table["covered"].astype(float), {"level": "measure", "sort": False}
    long = table.xs(100, level="transitions")["width"]
    ratio = long["auto"] / long["percentile"]
    columns = {
        "mean": covered["auto"].groupby(**by).mean(),
        "worst": covered["auto"].groupby(**by).min(),
        "percentile mean": covered["percentile"].groupby(**by).mean(),
        "percentile worst": covered["percentile"].groupby(**by).min(),
        "width median": ratio.groupby(**by).median(),
        "width worst": ratio.groupby(**by).max(),
    }
    print(pd.DataFrame(columns).round(3).to_string())
    print("Coverage under 0.85:", covered[covered["auto"] < 0.85].round(3).to_string())
    print("Width over 1.6:", ratio[ratio > 1.6].round(2).to_string(), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=300)
    parser.add_argument("--replicates", type=int, default=399)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--block", choices=["plain", "field"], action="append")
    parser.add_argument("--save", help="a prefix for CSV files of every cell")
    args = parser.parse_args()
    both = (False, True)
    blocks = {
        "plain": (
            plain,
            list(itertools.product(systems(), (30, 100), both, both)),
            ["system", "transitions", "constrained", "heavy tails"],
            args.series,
            args.replicates,
        ),
        # Refits by the filter cost a hundred times more, so this block is smaller.
        "field": (
            field,
            list(itertools.product(["wolf-moose", "random 3a"], (30, 100), (0, 0.25))),
            ["system", "transitions", "error ratio"],
            args.series // 3,
            args.replicates // 4,
        ),
    }
    for name in args.block or blocks:
        table = study(*blocks[name], args.jobs)
        if args.save:
            table.to_csv(f"{args.save}{name}.csv")
        report(table)


if __name__ == "__main__":
    main()

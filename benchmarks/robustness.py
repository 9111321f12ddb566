"""What becomes of links and stability when the model is not true, on the series of faulty.py.

    python benchmarks/robustness.py run [STUDY ...] [--seed 1] [--blocks 4]
    python benchmarks/robustness.py report [--seed 1]

A block is 50 data sets of one cell, and a file in benchmarks/results/ that `run` skips if it is
there; delete any empty one after an interruption.
Complete logs get twice as many blocks as each other design. The rules were fixed on seed 0.
"""

import argparse
import time
import warnings
import zlib
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from faulty import BURN_IN, DESIGNS, FAULTS, community, data_set, sampled, through

RESULTS, BLOCK = Path(__file__).with_name("results"), 50
AMENDED = ("season", "trend", "shift")


def false_links(rng, fault, design):
    """One community with no link."""
    model, _ = data_set(rng, fault, design, has_links=False)
    found = model.fit(starts=1).robustness()
    row = dict(found.links[["supported", "amended", "robust"]].any())
    return row | {"named": found.checks["flagged"].get(fault, np.nan)}


def power(rng, fault, design):
    """One web: the shares of its links that are found, and whether the answer has any doubt."""
    model, B = data_set(rng, fault, design, has_links=True)
    fit = model.fit(starts=1)
    found, real = fit.robustness(), B[~np.eye(len(B), dtype=bool)] != 0
    row = dict(found.links.loc[real, ["supported", "amended", "robust"]].mean())
    text = str(fit.answer(intervals=False))
    return row | {"doubt": "casts doubt" in text or found.checks["flagged"].any()}


def stability(rng, fault, design):
    """The error of max_eigenvalue in a web, as written and as amended, and its interval."""
    model, B = data_set(rng, fault, design, has_links=True)
    fit, truth, row = model.fit(starts=1), np.abs(np.linalg.eigvals(B)).max(), {}
    amended = fit.robustness(rivals=False).model.fit(starts=1)
    table = amended.bootstrap(200, rng=rng).conf_int(of="stability").loc["max_eigenvalue"]
    row["bias as written"] = fit.stability()["max_eigenvalue"] - truth
    row["bias"] = table["estimate"] - truth
    return row | {"covered": table["lower"] <= truth <= table["upper"]}


def breaks(rng, fault, design):
    """A web whose intercepts step in the middle half, as much as in a shift, or do not."""
    p, rows = rng.integers(3, 7), rng.integers(40, 201) * (2 if design == "summers" else 1)
    B, Q = community(rng, p, has_links=True)
    noise, date = (
        rng.multivariate_normal(np.zeros(p), Q, rows + BURN_IN),
        rows * rng.uniform(1, 3) // 4,
    )
    if fault == "shift":
        share, spread = rng.uniform(0.2, 0.5, p), through(B, noise).std(axis=0)
        step = 2 * spread * np.sqrt(share / (1 - share)) * rng.choice([-1, 1], p)
        noise[BURN_IN + int(date) :] += (np.eye(p) - B) @ step
    model = sampled(rng, through(B, noise)[BURN_IN:], design)
    table = model.find_breaks(rng=rng, n=99, most=3 if fault == "shift" else 1).table
    row = {"found": len(table) > 0}
    if fault == "shift" and len(table):
        months = pd.date_range("1990-01", periods=rows, freq="MS")[int(date) :]
        first = months[months.month.isin(range(5, 10))][0] if design == "summers" else months[0]
        row["covered"] = ((table["lower"] <= first) & (table["upper"] >= first)).any()
    return row


STUDIES = {
    "false_links": (false_links, FAULTS),
    "power": (power, ["nothing"]),
    "stability": (stability, AMENDED),
    "breaks": (breaks, ["nothing", "shift"]),
}


def run(studies, seed, blocks):
    RESULTS.mkdir(exist_ok=True)
    for block, study, design in product(range(2 * blocks), studies or STUDIES, DESIGNS):
        one, faults = STUDIES[study]
        for fault in faults if design == "complete" or block < blocks else []:
            path = RESULTS / f"robustness-{seed}-{study}-{fault}-{design}-{block}.csv"
            if path.exists():
                continue
            path.touch()  # Another process can then share the work.
            rng, rows = np.random.default_rng(zlib.crc32(path.name.encode())), []
            for own in rng.spawn(BLOCK):
                began = time.process_time()
                try:
                    row = one(own, fault, design) | {"refused": False}
                except ValueError:
                    row = {"refused": True}
                rows.append(row | {"seconds": time.process_time() - began})
            labels = {"study": study, "fault": fault, "design": design}
            pd.DataFrame(rows, dtype=float).assign(**labels).to_csv(path, index=False)


def report(seed):
    paths = [path for path in RESULTS.glob(f"robustness-{seed}-*.csv") if path.stat().st_size]
    for study, table in pd.concat(map(pd.read_csv, paths)).groupby("study"):
        table = table.dropna(axis=1, how="all").drop(columns="study")
        cells = pd.concat([table, table.assign(design="all")]).groupby(["fault", "design"])
        print(study, cells.mean().assign(n=cells.size()).round(3).to_string(), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("action", choices=["run", "report"])
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--blocks", type=int, default=4)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    run(args.studies, args.seed, args.blocks) if args.action == "run" else report(args.seed)

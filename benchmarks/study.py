"""What the simulation studies share: seeded blocks of data sets, which can be resumed.

    python benchmarks/NAME.py run [CELL ...] [--seed 1] [--sets 200] [--jobs 2]
    python benchmarks/NAME.py report [--seed 1]

A cell is chosen by any part of its name. Each finished block is a file in benchmarks/results/,
which `run` skips. Rules are tuned on seed 0, and the figures in the manual are of seed 1.
"""

import argparse
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

RESULTS, BLOCK = Path(__file__).with_name("results"), 10


def _run_block(path, cell, one, entropy):
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        rows = [one(rng) for rng in np.random.default_rng(entropy).spawn(BLOCK)]
    pd.DataFrame(rows, dtype=float).assign(cell=cell).to_csv(path.with_suffix(".part"), index=False)
    path.with_suffix(".part").rename(path)


def main(name, cells, report):
    """`cells` maps names to functions from a generator to one data set's row of numbers.

    `report` prints what it makes of all the rows, which are indexed by their cell.
    """
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["run", "report"])
    parser.add_argument("cells", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    folder = RESULTS / f"{name}-{args.seed}"
    folder.mkdir(parents=True, exist_ok=True)
    chosen = [cell for cell in cells if not args.cells or any(part in cell for part in args.cells)]
    todo = []
    for block in range(args.sets // BLOCK if args.action == "run" else 0):
        for cell in chosen:
            key = zlib.crc32(cell.encode())
            if not (path := folder / f"{key:08x}-{block}.csv").exists():
                todo.append(delayed(_run_block)(path, cell, cells[cell], [args.seed, key, block]))
    Parallel(args.jobs, batch_size=1)(todo)
    table = pd.concat(map(pd.read_csv, sorted(folder.glob("*.csv")))).set_index("cell")
    report(table.loc[[cell for cell in chosen if cell in table.index]])


def means(table):
    """Each cell's means, and its number of data sets."""
    cells = table.dropna(axis=1, how="all").groupby("cell", sort=False)
    return cells.mean().assign(sets=cells.size())


def show(table, digits=3):
    print(table.round(digits).to_string(), end="\n\n")

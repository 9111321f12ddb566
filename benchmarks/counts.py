"""Counts and censored values: bias, speed beside TMB, and growth with the rows.

    python benchmarks/counts.py [bias] [tmb] [scaling]

`tmb` reads ../shared/data and ../shared/tmb, and needs R with the packages TMB, RcppEigen and
jsonlite. The coverage of intervals is in refits.py.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from speed import DATA, at_most, faster, peak, row, timed
from systems import SEED, measured, series, three_counted
from threadpoolctl import threadpool_limits

from marstab import MAR1, read_table

CELLS = [("poisson", 1), ("poisson", 3), ("poisson", 20), ("negbin", 3), ("censored", 0.3)]


def portal():
    long = read_table(DATA / "portal_rodents_long.csv").query("treatment == 'control'")
    keys = ["newmoon", "plots_trapped"]
    return long.pivot(index=keys, columns="species", values="count").reset_index()


def bias(count=200):
    """The mean error of max_eigenvalue, whose true value is 0.74, from 150 rows."""
    (B, q), rows = three_counted(), {}
    logs = " + ".join(f"log(y{i + 1})" for i in range(len(B)))
    for number, (family, level) in enumerate(CELLS):
        rng, found = np.random.default_rng([SEED, number]), []
        for _ in range(count):
            formula, table, keywords = measured(series(B, q, 150, rng), family, level, rng)
            right = MAR1.from_formula(formula, table, process_cov="diagonal", **keywords)
            logged = MAR1.from_formula(logs, table, process_cov="diagonal", zeros="half_min")
            fits = logged.fit(), right.fit(starts=2)
            found.append(
                [*(x.stability()["max_eigenvalue"] - 0.74 for x in fits), fits[1].converged]
            )
        rows[family, level] = [*np.mean(found, axis=0), np.std(found, axis=0)[1]]
    print(pd.DataFrame(rows, ["logged", "ours", "converged", "our sd"]).T.round(3))


def tmb():
    species, wide = ["DM", "DO", "OT", "PP"], portal()
    grid = wide.set_index("newmoon").reindex(
        range(wide["newmoon"].min(), wide["newmoon"].max() + 1)
    )
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(
            DATA.parent / "tmb", folder, dirs_exist_ok=True, copy_function=shutil.copyfile
        )
        table = grid[species].assign(effort=grid["plots_trapped"].fillna(1))
        table.to_csv(Path(folder) / "portal.csv", index=False, na_rep="NA")

        def R(*arguments):
            return subprocess.check_output(["Rscript", *arguments], cwd=folder, text=True)

        R("-e", 'TMB::compile("counts.cpp", "-O2")')
        for family, target in (("poisson", 5), ("negbin", 10)):
            runs = [json.loads(R("counts.R", "portal.csv", family)) for _ in range(3)]
            theirs = min(runs, key=lambda run: run["cpu_seconds"])
            options = {"time": "newmoon", "exposure": "plots_trapped", "process_cov": "diagonal"}
            options |= {"family": family, "initialization": (theirs["first_mean"], 4)}

            def fit(starts, options=options):
                return MAR1.from_formula(" + ".join(species), wide, **options).fit(
                    starts=starts, boundary="allow"
                )

            ours, results = timed(lambda: fit(1), 5)
            assert_allclose(results.B, theirs["B"], atol=0.01)
            faster(f"Portal, {family}, one start, against TMB", ours, theirs["cpu_seconds"], target)
            results.bootstrap(1)  # the curvature that all refits share
            refit = (
                timed(lambda results=results: results.bootstrap(100, refit="full", rng=0))[0] / 100
            )
            at_most(f"Portal, {family}, a refit against one start", refit, ours, 0.2)
            at_most(
                f"Portal, {family}, a refit against fit()", refit, timed(lambda: fit(None))[0], 0.2
            )


def scaling():
    rng, figures = np.random.default_rng(SEED), []
    for rows in (1000, 10_000):
        table = measured(series(*three_counted(), rows, rng), "poisson", 3, rng)[1]

        def job(table=table):
            return MAR1(table, family="poisson").fit(starts=1)

        figures.append((timed(job, 3)[0], peak(job)))
    time, memory = np.divide(figures[1], figures[0])
    seconds, found = (
        (f"{x[0]:.3g} s" for x in figures[::-1]),
        f"{time:.1f}x the time, {memory:.1f}x the memory",
    )
    row("10x the rows, Poisson counts", *seconds, found, "at most 12", max(time, memory) <= 12)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name in sys.argv[1:] or ["bias", "tmb", "scaling"]:
            {"bias": bias, "tmb": tmb, "scaling": scaling}[name]()

"""The wait for a checked answer, on one core.

    python benchmarks/checked_waits.py [PART OF A NAME]

It reads real series from ../shared/data. Each summary has every rival and interval.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from counts import DATA
from speed import simulated
from threadpoolctl import threadpool_limits

import marstab
from marstab import MAR1


def l4():
    """The twelve taxa with the fewest zeros, as monthly means."""
    table = pd.read_csv(DATA / "l4_all_dates.csv").drop(columns="surface.temp")
    month = pd.to_datetime(table.pop("date")).dt.to_period("M").dt.to_timestamp()
    monthly = table.groupby(month).mean().rename(columns=lambda name: name.replace(".", "_"))
    taxa = ((monthly == 0).sum() / monthly.notna().sum()).nsmallest(12).index
    formula = " + ".join(f"log({name})" for name in taxa) + ' ~ harmonic(date, "year", 2)'
    return MAR1.from_formula(formula, monthly.reset_index(), time="date", zeros="censored")


def oleron():
    table = pd.read_csv(DATA / "rephy_oleron.csv")
    formula = " + ".join(table.columns[2:-2]) + " ~ TEMP + SALI"
    return MAR1.from_formula(formula, table, time="t", groups="site")


def plots(years, count, p, of_means, missing=0.0):
    """A chain of links, in plots that share their years and have means of their own."""
    rng, B = np.random.default_rng(0), 0.5 * np.eye(p) + 0.2 * np.eye(p, k=1)
    x = rng.normal(0, 0.3, (years, count, p)) + rng.normal(0, 0.3, (years, 1, p))
    x += rng.normal(0, of_means, (count, p))
    for year in range(1, years):
        x[year] += x[year - 1] @ B.T
    index = pd.MultiIndex.from_product([range(years), range(count)], names=["year", "plot"])
    table = pd.DataFrame(x.reshape(-1, p), index, [f"s{i}" for i in range(p)])
    table = table.mask(rng.random(table.shape) < missing)
    return MAR1(table.reset_index(), time="year", segments="plot")


def counts():
    x = simulated(8, 120)[0]
    return MAR1(
        np.random.default_rng(0).poisson(20 * np.exp(x / 2)), family="poisson", shrink="ridge"
    )


MODELS = {
    "Complete logs, 6 x 200": lambda: MAR1(simulated(6, 200)[0]),
    "Complete logs, 15 x 200": lambda: MAR1(simulated(15, 200)[0]),
    "L4, 12 taxa by month, with censored zeros and a season": l4,
    "Oleron, 11 taxa at three sites": oleron,
    "20 plots x 30 years x 15 species": lambda: plots(30, 20, 15, 0.2),
    "3 stations x 300 times x 4 species, with gaps": lambda: plots(300, 3, 4, 0, 0.05),
    "Counts of 8 species x 120, with the ridge": counts,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"marstab {marstab.__version__}\n\n| Model | Fit | Summary |\n|---|---|---|")
    with threadpool_limits(1):
        str(MAR1(simulated(2, 50)[0]).fit().summary())  # The first call imports some modules.
        for name in (name for name in MODELS if "".join(sys.argv[1:2]) in name):
            began = time.perf_counter()
            results = MODELS[name]().fit()
            fitted = time.perf_counter()
            assert "Not checked" not in str(results.summary())
            print(
                f"| {name} | {fitted - began:.2g} s | {time.perf_counter() - fitted:.2g} s |",
                flush=True,
            )

"""How long fits in continuous time take on real series, which are read from ../shared/data.

    python benchmarks/uneven.py

The coverage of intervals is in the blocks "lags", "moderators", "presence" and "continuous time"
of coverage_study.py.
"""

import warnings

import pandas as pd
from speed import DATA, row, timed
from threadpoolctl import threadpool_limits

import marstab

TAXA = [
    "cnidarian",
    "chaetognath",
    "calanoid.lg",
    "calanoid.sm",
    "cyclopoid",
    "poecilostom",
    "diatom",
    "dino",
]


def l4():
    data = pd.read_csv(DATA / "l4_all_dates.csv", parse_dates=["date"])
    formula = " + ".join(f"log(`{name}`)" for name in TAXA) + " ~ harmonic(date, 'year')"
    options = {"time": "date", "step": "7D", "zeros": "missing", "duplicates": "mean"}
    return marstab.MAR1.from_formula(formula, data, continuous=True, **options).fit()


def anomauth():
    data, options = (
        pd.read_csv(DATA / "anomauth.csv"),
        {"time": "time", "segments": "id", "step": 1},
    )
    formula = "anomia + authoritarianism ~ 1"
    return marstab.MAR1.from_formula(formula, data, continuous=True, **options).fit()


if __name__ == "__main__":
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", marstab.MarstabWarning)
        for name, job, limit in [
            ("anomauth's 2,722 series", anomauth, 5),
            ("L4, eight taxa", l4, 10),
        ]:
            seconds, results = timed(job, 1)
            assert results.converged
            row(
                name,
                f"{seconds:.3g} s",
                "",
                f"{len(results.peaks)} starts",
                f"{limit} s",
                seconds <= limit,
            )

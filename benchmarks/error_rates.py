"""False alarms on simulated data: of contrasts, and of model selection.

    python benchmarks/error_rates.py

Prints the tables of docs/uncertainty.md and docs/choosing.md.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from systems import NAMED, SEED, series

import marstab


def contrasts(name, lengths, count=150):
    """How often two identical communities are found to differ, at the 5% level."""
    B, q = map(np.array, NAMED[name])
    rng, rejected = np.random.default_rng([SEED, *lengths]), []
    warnings.simplefilter("ignore")
    for _ in range(count):
        x = np.vstack([series(B, q, n + 1, rng) for n in lengths])
        results = marstab.MAR1(x, groups=np.repeat(["a", "b"], np.add(lengths, 1))).fit()
        rejected.append(results.bootstrap(199, rng=rng).contrast("a", "b")["pvalue"] < 0.05)
    return pd.DataFrame(rejected).mean()


def false_interactions(p, transitions, count=200):
    """The mean number of effects between independent species that each criterion keeps."""
    rng, found = np.random.default_rng([SEED, p, transitions]), []
    for _ in range(count):
        model = marstab.MAR1(series(0.5 * np.eye(p), np.ones(p), transitions + 1, rng))
        best = {ic: model.select(ic, starts=50, delta=0).best for ic in ("aic", "aicc", "bic")}
        found.append({ic: p * (p - 1) - len(chosen.constraints) for ic, chosen in best.items()})
    return pd.DataFrame(found).mean()


def table(study, cells, names):
    rows = Parallel(2)(delayed(study)(*cell) for cell in cells)
    found = pd.DataFrame(rows, pd.MultiIndex.from_tuples(cells, names=names))
    print(found.round(3).to_string(), found.mean().round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    systems, lengths = ["wolf-moose", "tied", "high planktivory"], [(30, 30), (100, 100), (30, 90)]
    table(contrasts, list(itertools.product(systems, lengths)), ["system", "transitions"])
    table(
        false_interactions, list(itertools.product((4, 8), (50, 200))), ["species", "transitions"]
    )

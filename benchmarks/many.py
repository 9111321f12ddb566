"""Many species and many cages: forecasts, false discoveries, bias and speed.

    python benchmarks/many.py [plankton] [discoveries] [short_series] [speed] [rodents]

`plankton` and `rodents` read ../shared/data. The coverage of intervals is in the block "shrunk"
of coverage_study.py, and for cages in refits.py.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from counts import portal
from speed import DATA, at_most, row, timed
from systems import SEED, cages, named, ricker, series, sparse_web
from threadpoolctl import threadpool_limits

from marstab import MAR1

AHEAD = 100  # rows scored after each window


def plankton():
    """Squared one-step error over that of no interactions, in windows of three sites' series."""
    data, found = pd.read_csv(DATA / "rephy_oleron.csv"), {}
    formula = f"{' + '.join(data.columns[2:-2])} ~ TEMP + SALI"
    for rows in (50, 100, 300):
        for name, shrink in (("free", None), ("ridge", "ridge")):
            errors = []
            for _, site in data.groupby("site"):
                for start in range(0, len(site) - rows - AHEAD + 1, 50):
                    window = site[start : start + rows + AHEAD]
                    model = MAR1.from_formula(
                        formula, window, time="t", process_cov="diagonal", shrink=shrink
                    )
                    errors.append(model.cross_validate(initial=rows, folds=1).table["rmse"] ** 2)
            total = sum(errors)
            found[rows, name] = total["model"] / total["no_interactions"]
    print(pd.Series(found).unstack().round(3))


def discoveries(count=200):
    """The mean share of supported links that are false, and of true ones that are found."""
    cells = [
        ("linear", *size) for size in [(5, 50), (5, 100), (15, 50), (15, 100), (30, 50), (30, 100)]
    ]
    cells += [("Ricker", 5, 100), ("Ricker", 15, 100), ("Ricker", 30, 100)]
    found = {}
    for number, (kind, p, rows) in enumerate(cells):
        rng, shares = np.random.default_rng([SEED, number]), []
        for _ in range(count if p < 30 else count // 2):
            B = sparse_web(p, rng)
            x = series(B, np.ones(p), rows, rng) if kind == "linear" else ricker(B, 0.15, rows, rng)
            true, shares = B[~np.eye(p, dtype=bool)] != 0, [*shares, []]
            for shrink in ("ridge", None):
                said = (
                    MAR1(x, process_cov="diagonal", shrink=shrink)
                    .fit()
                    .links(check=False)["supported"]
                    .to_numpy()
                )
                shares[-1] += [
                    (said & ~true).sum() / max(said.sum(), 1),
                    said[true].mean() if true.any() else np.nan,
                ]
        found[kind, p, rows] = np.nanmean(shares, axis=0)
    print(
        pd.DataFrame(found, ["ridge: false", "ridge: found", "free: false", "free: found"]).T.round(
            3
        )
    )


def short_series(count=200):
    """The mean of B from 20 cages of 10 rows: of its first entry, and its largest bias."""
    found = {}
    for number, B in enumerate([np.array([[0.6]]), named("wolf-moose")[0]]):
        rng, estimates = np.random.default_rng([SEED, number]), []
        for _ in range(count):
            x, labels = cages(B, np.full(len(B), 0.25), 20, 10, rng)
            ways = {
                "pooled": MAR1(x, segments=labels),
                "an intercept each": MAR1(x, groups=labels, varying="A"),
                "random": MAR1(x, random=labels),
            }
            estimates.append([x.fit(starts=2).B.to_numpy()[: len(B)] for x in ways.values()])
        for name, mean in zip(ways, np.mean(estimates, axis=0), strict=True):
            found[len(B), name] = mean[0, 0], np.abs(mean - B).max()
    print(pd.DataFrame(found, ["B[0, 0], truly 0.6", "largest bias"]).T.round(3))


def speed():
    rng = np.random.default_rng(SEED)
    x = series(sparse_web(50, rng), np.ones(50), 200, rng)

    def analysis():
        model = MAR1(x, shrink="ridge")
        return model.fit().links(check=False), model.cross_validate().table

    took = timed(analysis, 2)[0]
    row(
        "50 species x 200 rows, ridge: fit, links and ten folds",
        f"{took:.3g} s",
        "",
        "",
        "5 s",
        took < 5,
    )
    times = []
    for count in (50, 500):
        y, labels = cages(*named("wolf-moose"), count, 10, rng)
        times.append(timed(lambda y=y, labels=labels: MAR1(y, random=labels).fit(), 2)[0])
    at_most("500 cages with random intercepts, against 50", times[1], times[0], 12)


def rodents():
    """All ten, the eight that were caught most often, and the eight that were caught least."""
    wide = portal()
    ranked = (wide.iloc[:, 2:] > 0).mean().sort_values().index
    sets = {"eight commonest": ranked[-8:], "eight rarest": ranked[:8], "ten": ranked}
    options = {"time": "newmoon", "family": "negbin", "exposure": "plots_trapped"}
    ridge = {"shrink": "ridge"}
    for which, species in sets.items():
        for more in (ridge | {"present": "span"}, ridge, {}):
            took, results = timed(
                MAR1.from_formula(" + ".join(species), wide, **options, **more).fit
            )
            state = "converged" if results.converged else "not converged"
            limit = 60 if more and results.converged else 20
            name = f"The {which} Portal rodents, negative binomial, {more}"
            row(name, f"{took:.3g} s", "", state, f"{limit} s", took < limit)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jobs = {job.__name__: job for job in (plankton, discoveries, short_series, speed, rodents)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or jobs:
            jobs[name]()

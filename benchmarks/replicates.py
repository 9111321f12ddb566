"""Replicate plots on simulated data: false links, false treatment effects, bias and speed.

    python benchmarks/replicates.py [years] [sites] [extinctions] [doubts] [speed] [--seed 1]

Each finished cell is a file in benchmarks/results/, which a later run reads, so it can be stopped
and resumed. Seed 0 was for tuning.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from speed import at_most, row, timed
from systems import SEED
from threadpoolctl import threadpool_limits

from marstab import MAR1

RESULTS = Path(__file__).with_name("results")
KEYS = {"time": "year", "segments": "plot"}
APART, LINKED = np.diag([0.6, 0.4]), np.array([[0.6, 0.2], [-0.2, 0.5]])


def plots(B, count, rows, rng, shared=0, memory=0, spread=0, levels=0):
    """A table of plots, and each one's B.

    A part of the noise is `shared`, and that part keeps `memory` of itself from year to year.
    The entries of B have the standard deviation `spread`, and the plots' means `levels`.
    """
    p, own = len(B), B + rng.normal(0, spread, (count, *B.shape))
    while (wild := np.abs(np.linalg.eigvals(own)).max(axis=1) > 0.98).any():
        own[wild] = B + rng.normal(0, spread, (wild.sum(), p, p))
    x, year = rng.normal(0, 0.5 * np.sqrt(1 - shared), (rows + 40, count, p)), np.zeros(p)
    for t in range(1, len(x)):
        year = memory * year + rng.normal(0, 0.5 * np.sqrt(shared * (1 - memory**2)), p)
        x[t] += year + (own @ x[t - 1, ..., None])[..., 0]
    x = (x[40:] + rng.normal(0, levels, (count, p))).swapaxes(0, 1).reshape(-1, p)
    plot = np.arange(count).repeat(rows)
    labels = {"plot": plot, "year": np.tile(range(rows), count), "kind": plot % 2}
    table = pd.DataFrame(x, columns=list("abc"[:p])).assign(**labels)
    return table.assign(z=rng.normal(size=count)[plot]), own


def counted(table, rng):
    """The table with Poisson counts, whose median is 8."""
    return table.assign(**{name: rng.poisson(8 * np.exp(table[name])) for name in "ab"})


def shared_years(rng, family, count, shared, memory):
    table = plots(APART, count, 20, rng, shared, memory)[0]
    table = table if family == "normal" else counted(table, rng)
    found = {}
    for name, how in (("independent", False), ("time_effects", True)):
        results = MAR1.from_formula("a + b", table, family=family, time_effects=how, **KEYS)
        found[name] = results.fit(starts=1).links(check=False)["supported"].any()
    return found


def differing_sites(rng, family, count, rows, spread):
    table, own = plots(LINKED, count, rows, rng, spread=spread, levels=0.5)
    x = table[["a", "b"]].to_numpy().reshape(count, rows, 2)
    before, after = (y - y.mean(axis=1, keepdims=True) for y in (x[:, :-1], x[:, 1:]))
    separate = np.linalg.solve(before.mT @ before, before.mT @ after).mT
    table = table if family == "normal" else counted(table, rng)

    def fit(**options):
        return MAR1.from_formula("a + b", table, time="year", family=family, **options).fit(
            starts=1
        )

    one, pooled = fit(random="plot"), fit(random_B="plot")
    treated, graded = fit(random_B="plot", groups="kind"), fit(random_B="plot", moderators="~ z")
    gradients = graded.links(check=False)["pvalue"].loc[[("a", "b:z"), ("b", "a:z")]]
    estimates = separate, one.B.to_numpy(), pooled.random_B.to_numpy().reshape(own.shape)
    errors = [np.sqrt(((B - own) ** 2).mean()) for B in estimates]
    bias = pd.Series((pooled.B.to_numpy() - own.mean(axis=0)).ravel()).add_prefix("bias ")
    return {
        "treatment": (treated.group_differences(check=False)["pvalue"] < 0.05).mean(),
        "gradient": (gradients < 0.05).mean(),
        **dict(zip(("own error", "one B's", "pooled"), errors, strict=True)),
        **bias,
        "converged": pooled.converged and treated.converged and graded.converged,
    }


def dying_cages(rng, zeros):
    """Sixty cages of 15 weeks with a self-effect of 0.9, which die out under an abundance of 1."""
    x = rng.normal(0, 0.8, (15, 60))
    x[0] = rng.normal(2.5, 0.5, 60).clip(0.1)
    for t in range(1, len(x)):
        x[t] += 0.9 * x[t - 1]
    n = np.exp(x) * (np.minimum.accumulate(x) >= 0)
    table = pd.DataFrame({"n": n.T.ravel(), "plot": np.arange(60).repeat(15)})
    table["year"], limit = np.tile(range(15), 60), 1.0 if zeros == "censored" else None
    if zeros == "lost":  # A blank in place of the zero hides the step into extinction.
        table, zeros = table.replace({"n": {0: np.nan}}), "missing"
    model = MAR1.from_formula(
        "log(n)", table, present="span", zeros=zeros, detection_limit=limit, **KEYS
    )
    return {"bias": model.fit(starts=1).B.iloc[0, 0] - 0.9}


def doubt(rng, check, count, rows, size):
    """Whether a check is flagged, where the fault that it looks for has this `size`."""
    fault = {"shared_times": "shared", "segment_B": "spread", "segment_means": "levels"}[check]
    table, options = plots(LINKED, count, rows, rng, **{fault: size})[0], {}
    if check == "segment_means":
        table["block"], options = table["plot"] // 4, {"random": "block"}
        table[["a", "b"]] += rng.normal(0, 0.5, (count // 4, 2))[table["block"]]
    checks = MAR1.from_formula("a + b", table, **KEYS, **options).fit(starts=1).diagnostics()
    return {"flagged": getattr(checks, check)["flagged"].any()}


def cell(job, settings, seed, count=200):
    path = RESULTS / f"replicates-{seed}" / f"{job.__name__} {' '.join(map(str, settings))}.csv"
    if not path.exists():
        warnings.simplefilter("ignore")
        rng = np.random.default_rng([SEED, seed, *path.name.encode()])
        table = pd.DataFrame([job(rng, *settings) for _ in range(count)]).astype(float)
        path.parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(path, index=False)
    return pd.read_csv(path).mean()


def study(job, cells, seed):
    found = Parallel(2)(delayed(cell)(job, settings, seed) for settings in cells)
    table = pd.DataFrame(found, pd.MultiIndex.from_tuples(cells))
    print(
        table.round(3).to_string(),
        table.groupby(level=0).mean().round(3).to_string(),
        sep="\n",
        flush=True,
    )


def years(seed):
    logs = [(n, *x) for n in (3, 10, 30) for x in ((0, 0), (0.3, 0), (0.6, 0), (0.6, 0.7))]
    counts = [(3, 0.3, 0), (3, 0.6, 0.7), (10, 0, 0), (10, 0.6, 0.7), (30, 0.6, 0)]
    study(shared_years, [("normal", *x) for x in logs] + [("poisson", *x) for x in counts], seed)


def sites(seed):
    logs = [(40, 15, 0.15), (20, 40, 0.15), (20, 15, 0.15), (8, 40, 0.15), (8, 15, 0), (20, 40, 0)]
    study(differing_sites, [("poisson", 12, 25, 0.15), *(("normal", *x) for x in logs)], seed)


def extinctions(seed):
    study(dying_cages, [("censored",), ("missing",), ("lost",)], seed)


def doubts(seed):
    shapes = [(12, 30), (12, 12), (20, 24), (40, 10), (20, 40)]
    clear = {"shared_times": 0.3, "segment_B": 0.2, "segment_means": 0.7}
    for sizes in (dict.fromkeys(clear, 0), clear):
        study(
            doubt,
            [(check, *shape, size) for check, size in sizes.items() for shape in shapes],
            seed,
        )


def speed(seed):
    def fit(B, count, rows, **options):
        table = plots(B, count, rows, np.random.default_rng(seed), spread=0.1, levels=0.5)[0]
        results = MAR1(
            table[list("abc"[: len(B)])], time=table["year"], random_B=table["plot"], **options
        ).fit()
        return results, str(results.summary(check=False))

    few, many = (timed(lambda count=count: fit(LINKED, count, 20))[0] for count in (20, 200))
    at_most("200 sites with random_B, against 20", many, few, 12)
    B = np.array([[0.6, 0.2, 0], [-0.2, 0.5, 0], [0, 0.2, 0.4]])
    took = timed(lambda: fit(B, 60, 17)[0].bootstrap(1000, rng=0).conf_int(of="stability"))[0]
    row(
        "60 cages of 3 species, a fit and 1,000 replicates",
        f"{took:.3g} s",
        "",
        "",
        "60 s",
        took < 60,
    )


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (years, sites, extinctions, doubts, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name in args.jobs or jobs:
            jobs[name](args.seed)

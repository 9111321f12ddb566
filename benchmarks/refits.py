"""Where intervals from refit="states" cover, on simulated series.

    python benchmarks/refits.py run [CELL ...] [--series 200] [--refit states] [--seed 2]
    python benchmarks/refits.py report

Every series is bootstrapped by `--refit`, and is marked with what "auto" would choose for it.
Each finished cell is a file in benchmarks/results/, and `run` skips those, so it can be stopped
and resumed. The seed gives the systems too. The rule of "auto" was chosen on seed 0.
"""

import argparse
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from coverage_study import MEASURES, RESULTS, judged
from joblib import Parallel, delayed
from scipy import linalg
from systems import SEED, at_uneven_times, cages, measured, random_system, series

import marstab
from marstab import MAR1, Community

REPLICATES = 299
METHODS = ("auto", "percentile")


def table(x):
    return pd.DataFrame(x, columns=[f"y{i + 1}" for i in range(x.shape[1])])


def with_gaps(x, share, rng):
    return np.where(rng.random(x.shape) < share, np.nan, x)


def logs(B, q, rng, rows, gaps=0, error=0, known=True, **options):
    """`error` is the variance of observation over that of the process."""
    x = series(B, q, rows, rng) + rng.normal(size=(rows, len(B))) * np.sqrt(error * q)
    if error:
        options["obs_error"] = np.diag(error * q) if known else "diagonal"
    return MAR1(with_gaps(x, gaps, rng), **options), B, q


def counts(B, q, rng, rows, family, level, **options):
    formula, data, keywords = measured(series(B, q / 2, rows, rng), family, level, rng)
    return MAR1.from_formula(formula, data, process_cov="diagonal", **keywords, **options), B, q / 2


def in_cages(B, q, rng, gaps=0):
    x, labels = cages(B, q, 20, 10, rng)
    return MAR1(with_gaps(x, gaps, rng), random=labels), B, q


def uneven(B, q, rng, rows, error=0):
    M, intervals = B - np.eye(len(B)), rng.choice([0.4, 0.7, 1, 1.5, 2.5], rows)
    x = at_uneven_times(M, np.diag(q), intervals, rng)
    x += rng.normal(size=x.shape) * np.sqrt(error * q)
    options = {"obs_error": np.diag(error * q)} if error else {}
    model = MAR1(x, time=intervals.cumsum().round(1), step=1, continuous=True, **options)
    V, T = linalg.solve_continuous_lyapunov(M, -np.diag(q)), linalg.expm(M)
    return model, T, V - T @ V @ T.T


def driven(B, q, rng, rows):
    """A persistent covariate, of which a fifth is missing."""
    u = series(np.array([[0.7]]), np.array([0.5]), rows, rng)
    x = series(B, q, rows, rng, forcing=0.4 * u * np.sqrt(q))
    data = table(x).assign(u=with_gaps(u, 0.2, rng))
    latent = {"u": marstab.LatentCovariate(order=(1, 0, 0))}
    return MAR1.from_formula(" + ".join(table(x)) + " ~ u", data, latent=latent), B, q


def dying_out(B, q, rng):
    """Eight cages, in which the second species is there for 12 of the 20 rows."""
    there, x = np.arange(20) < 12, np.vstack([series(B, q, 20, rng) for _ in range(8)])
    x = x.reshape(8, 20, -1)
    for t in range(13, 20):
        x[:, t, 0] = B[0, 0] * x[:, t - 1, 0] + rng.normal(0, np.sqrt(q[0]), 8)
    x[:, ~there, 1] = np.nan
    return MAR1(np.vstack(x), segments=np.arange(8).repeat(20), present="span"), B, q


# For each cell: the number of species, how a series is made, and with what.
CELLS = {
    "Complete logs, 3 x 40": (3, logs, {"rows": 40}),
    "A quarter missing, 3 x 100": (3, logs, {"rows": 100, "gaps": 0.25}),
    "Half missing, 2 x 60": (2, logs, {"rows": 60, "gaps": 0.5}),
    "Known error, 3 x 100": (3, logs, {"rows": 100, "error": 0.5}),
    "Known error, 2 x 40": (2, logs, {"rows": 40, "error": 0.5}),
    "Estimated error, 2 x 200": (2, logs, {"rows": 200, "error": 0.5, "known": False}),
    "Poisson, median 3, 2 x 100": (2, counts, {"rows": 100, "family": "poisson", "level": 3}),
    "Poisson, median 1, 2 x 100": (2, counts, {"rows": 100, "family": "poisson", "level": 1}),
    "Negative binomial, median 10, 2 x 150": (
        2,
        counts,
        {"rows": 150, "family": "negbin", "level": 10},
    ),
    "30% censored, 2 x 100": (2, counts, {"rows": 100, "family": "censored", "level": 0.3}),
    "20 cages, 2 x 10": (2, in_cages, {}),
    "Continuous time, 2 x 80": (2, uneven, {"rows": 80}),
    "A latent covariate, 2 x 100": (2, driven, {"rows": 100}),
    "Extinctions in 8 cages, 2 x 20": (2, dying_out, {}),
    "Two lags and gaps, 2 x 100": (2, logs, {"rows": 100, "gaps": 0.2, "lags": 2}),
    "Two lags and known error, 2 x 150": (2, logs, {"rows": 150, "error": 0.3, "lags": 2}),
    "The ridge and known error, 4 x 100": (4, logs, {"rows": 100, "error": 0.3, "shrink": "ridge"}),
    "The ridge and Poisson, median 3, 3 x 100": (
        3,
        counts,
        {"rows": 100, "family": "poisson", "level": 3, "shrink": "ridge"},
    ),
    "20 cages and gaps, 2 x 10": (2, in_cages, {"gaps": 0.15}),
    "Continuous time and known error, 2 x 100": (2, uneven, {"rows": 100, "error": 0.3}),
}


def intervals(boot, B, Q):
    truth, p = Community(B, Q).stability(), len(B)
    for method in METHODS:
        found = boot.conf_int(of="stability", method=method).dropna(subset="estimate")
        for name in found.index.intersection(MEASURES):
            yield judged(name, method, found.loc[name], truth[name])
        found = boot.conf_int(method=method).filter(regex=r"^[BM]\[y\d+,y\d+\]$", axis=0)
        true = (linalg.logm(B).real if found.index[0][0] == "M" else B).ravel()
        own = np.eye(p, dtype=bool).ravel()
        yield judged("self-effects", method, found[own], true[own])
        yield judged("other effects", method, found[~own], true[~own])


def one_series(cell, system, refit, rng):
    _, make, options = CELLS[cell]
    model, B, Q = make(*system, rng, **options)
    results = model.fit(starts=1)
    auto = results.bootstrap(2, rng=0).refit
    boot = results.bootstrap(REPLICATES, refit=refit, rng=rng)
    return [(auto, *row) for row in intervals(boot, B, Q)]


def run_cell(path, cell, count, refit, seed):
    key, rows = zlib.crc32(cell.encode()), []
    system = random_system(CELLS[cell][0], key + seed, own=(0.4, 0.85))
    warnings.simplefilter("ignore")
    for number in range(count):
        try:
            found = one_series(
                cell, system, refit, np.random.default_rng([SEED, seed, key, number])
            )
        except ValueError as error:
            if 'refit="states"' not in str(error) and "refits failed" not in str(error):
                raise
            found = [("refused", "none", "none", np.nan, np.nan, np.nan)]
        rows += [(cell, number, *row) for row in found]
    columns = ["cell", "series", "auto", "quantity", "method", "covered", "width", "score"]
    pd.DataFrame(rows, columns=columns).to_csv(path.with_suffix(".part"), index=False)
    path.with_suffix(".part").rename(path)


def run(folder, names, count, refit, seed):
    folder.mkdir(parents=True, exist_ok=True)
    paths = {cell: folder / f"{zlib.crc32(cell.encode()):08x}.csv" for cell in names or CELLS}
    Parallel(2, verbose=1)(
        delayed(run_cell)(path, cell, count, refit, seed)
        for cell, path in paths.items()
        if not path.exists()
    )


def summary(rows):
    """Mean and worst coverage over the quantities, and the score over the percentile's."""
    means = rows.groupby(["cell", "method", "quantity"])[["covered", "score"]].mean()
    ours, theirs = (means.xs(x, level="method") for x in METHODS)
    covered = ours["covered"].groupby("cell")
    return pd.DataFrame(
        {
            "series": rows.groupby("cell")["series"].nunique(),
            "mean": covered.mean(),
            "worst": covered.min(),
            "self-effects": ours["covered"].xs("self-effects", level="quantity"),
            "other effects": ours["covered"].xs("other effects", level="quantity"),
            "percentile": theirs["covered"].groupby("cell").mean(),
            "score": np.exp(np.log(ours["score"] / theirs["score"]).groupby("cell").mean()),
        }
    )


def report(folder):
    rows = pd.concat(map(pd.read_csv, sorted(folder.glob("*.csv"))))
    for auto in ("states", "full"):
        if (rows["auto"] == auto).any():
            print(f'Series for which "auto" takes "{auto}"')
            print(summary(rows[rows["auto"] == auto]).reindex(CELLS).round(2).to_string(), "\n")
    print("Refused:", rows[rows["auto"] == "refused"].groupby("cell").size().to_dict())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["run", "report"])
    parser.add_argument("cells", nargs="*")
    parser.add_argument("--series", type=int, default=200)
    parser.add_argument("--refit", default="states")
    parser.add_argument("--seed", type=int, default=2)
    args = parser.parse_args()
    where = Path(RESULTS, f"refit-{args.refit}-{args.seed}")
    if args.action == "run":
        run(where, args.cells, args.series, args.refit, args.seed)
    else:
        report(where)

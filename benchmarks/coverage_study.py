"""How often 95% intervals cover the truth on simulated series, and how they score.

    python benchmarks/coverage_study.py run [BLOCK ...] [--jobs 2]
    python benchmarks/coverage_study.py report

Each finished cell is a file in benchmarks/results/, and `run` skips those, so it can be
stopped and resumed. It judges the default intervals on complete logs. refits.py has the rest.

An interval's score is its width plus 40 times the distance by which it misses.
"""

import argparse
import warnings
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import linalg
from systems import (
    NAMED,
    SEED,
    named,
    nearly_singular,
    random_system,
    series,
    stepping,
    turning,
    with_slow_mode,
)

import marstab
from marstab import MAR1, Community

RESULTS = Path(__file__).with_name("results")
# Every other measure is a rising function of one of these, and so covers just as often.
MEASURES = ["det_per_species", "max_eigenvalue", "reactivity_mean", "reactivity_log"]
METHODS = ("auto", "percentile")
SERIES = 200  # in each cell


def judged(quantity, method, table, truth):
    """One row of results; for several values, their means."""
    lower, upper, truth = (np.ravel(x) for x in (table["lower"], table["upper"], truth))
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    score, covered = upper - lower + 40 * miss, miss <= 1e-12
    return quantity, method, covered.mean(), (upper - lower).mean(), score.mean()


def entries(B, index):
    """The true values of the parameters in `index` that are cells of B; NaN for others."""
    cells = {f"B[y{i + 1},y{j + 1}]": value for (i, j), value in np.ndenumerate(B)}
    return np.array([cells.get(name.split(".")[-1], np.nan) for name in index])


def measures_and_entries(boot, B, q):
    truth = Community(B, q).stability()
    for method in METHODS:
        table = boot.conf_int(of="stability", method=method)
        for name in MEASURES:
            rows = table[table.index.get_level_values(-1) == name]
            yield judged(name, method, rows, truth[name])
        table = boot.conf_int(method=method)
        true = entries(B, table.index)
        own = np.isfinite(entries(np.where(np.eye(len(B)), 1, np.nan), table.index))
        for name, rows in (("self-effects", own), ("other effects", np.isfinite(true) & ~own)):
            if rows.any():
                yield judged(name, method, table[rows], true[rows])


def true_constraints(B):
    """The true zeros; for a system with none, the true signs."""
    cells = [(i, j) for i, j in np.ndindex(B.shape) if i != j]
    zeros = [f"y{j + 1} -> y{i + 1} = 0" for i, j in cells if B[i, j] == 0]
    signs = [f"y{j + 1} -> y{i + 1} {'>=' if B[i, j] > 0 else '<='} 0" for i, j in cells]
    return zeros or signs


def exact(system, transitions, n, rng, constrained=False):
    """Constrained models also get heavy-tailed noise."""
    x = series(*system, transitions + 1, rng, heavy=constrained)
    model = MAR1(x, constraints=true_constraints(system[0]) if constrained else None)
    return measures_and_entries(model.fit().bootstrap(n, rng=rng), *system)


def shrunk(system, transitions, n, rng):
    model = MAR1(series(*system, transitions + 1, rng), shrink="ridge")
    return measures_and_entries(model.fit().bootstrap(n, rng=rng), *system)


def delayed_effects(B, second, rows, n, rng):
    p = len(B)
    x = stepping(np.tile(B, (rows + 100, 1, 1)), 1, rng, second)[100:]
    boot, companion = MAR1(x, lags=2).fit().bootstrap(n, rng=rng), np.eye(2 * p, k=-p)
    companion[:p] = np.hstack([B, second])
    V = linalg.solve_discrete_lyapunov(companion, np.diag(np.arange(2 * p) < p) * 1.0)
    truth = {
        "max_eigenvalue": np.abs(np.linalg.eigvals(companion)).max(),
        "reactivity_mean": -p / np.trace(V[:p, :p]),
    }
    for method in METHODS:
        table = boot.conf_int(of="stability", method=method)
        for name, value in truth.items():
            yield judged(name, method, table.loc[name], value)
        table = boot.conf_int(method=method).filter(like="B[", axis=0)
        cells = [(name[3], name[6], "t-2" in name) for name in table.index]
        true = [companion[int(i) - 1, int(j) - 1 + p * back] for i, j, back in cells]
        yield judged("entries of B", method, table, true)


def moderated(B, slope, rows, n, rng):
    """A season of twelve steps, in a moderator whose zero lies far from its data."""
    z = np.sin(np.arange(rows + 48) * np.pi / 6)
    steps = B + z[:, None, None] * slope
    names = [f"y{i + 1}" for i in range(len(B))]
    data = pd.DataFrame(stepping(steps, 1, rng) + 3, columns=names).assign(z=12 + 5 * z)[48:]
    model = MAR1.from_formula(" + ".join(names), data, moderators="~ z")
    boot, product = (
        model.fit().bootstrap(n, rng=rng),
        np.linalg.multi_dot(steps[:48:-1]),
    )
    warm, cold = (Community(B + z * slope, 1).stability() for z in (0.8, -0.8))
    exponent = np.log(np.abs(np.linalg.eigvals(product)).max()) / (rows - 1)
    for method in METHODS:
        table = boot.conf_int(of="stability", method=method, at={"z": 16})
        gap = boot.contrast({"z": 16}, {"z": 8}, method=method)
        for name in MEASURES:
            yield judged(name, method, table.loc[name], warm[name])
            yield judged(f"contrast of {name}", method, gap.loc[name], (warm - cold)[name])
        table = boot.conf_int(of="lyapunov_exponent", method=method)
        yield judged("lyapunov_exponent", method, table, exponent)


FUNCTIONS = {
    "amplification(3)": lambda community: community.amplification(3).iloc[3],
    "stationary variance": lambda community: community.stationary_cov().iloc[0, 0],
}


def functions(system, transitions, n, rng):
    boot = MAR1(series(*system, transitions + 1, rng)).fit().bootstrap(n, rng=rng)
    for name, function in FUNCTIONS.items():
        for method in METHODS:
            table = boot.conf_int(of=function, method=method)
            yield judged(name, method, table, function(Community(*system)))


def long_term(system, transitions, n, rng):
    (B, q), u = system, rng.normal(size=transitions + 1)
    C = 0.3 * np.sqrt(q)
    boot = MAR1(series(B, q, len(u), rng, forcing=np.outer(u, C)), u).fit().bootstrap(n, rng=rng)
    for method in (*METHODS, "calibrated"):
        table = boot.conf_int(of="long_term_change", method=method)
        yield judged("long_term_change", method, table, np.linalg.solve(np.eye(len(B)) - B, C))


def selection(one, other, rows, ic, n, rng):
    """Two lakes, compared through the selection bootstrap."""
    x = np.vstack([series(B, np.full(len(B), 0.3), rows, rng) for B in (one, other)])
    model = MAR1(x, groups=np.repeat(["one", "other"], rows), process_cov="diagonal")
    boot = model.select(ic, starts=20, delta=0).bootstrap(n, starts=5, rng=rng)
    gap = Community(other, 0.3).stability() - Community(one, 0.3).stability()
    for method in METHODS:
        table = boot.contrast("other", "one", method=method)
        for name in MEASURES:
            yield judged(f"contrast of {name}", method, table.loc[[name]], gap[name])
        table = boot.conf_int(method=method).filter(like="other.B[", axis=0)
        yield judged("entries of B", method, table, other.ravel())


def blocks():
    """For each block: the number of replicates, and its cells."""
    few = {name: named(name) for name in NAMED} | {
        f"random {p}": random_system(p, 0) for p in range(2, 7)
    }
    sparse = partial(random_system, share=0.2, size=0.3, own=(0.3, 0.7))
    weak = np.array([[0.5, -0.2, 0], [0.2, 0.5, 0], [0, 0.25, 0.5]])
    return {
        "2 to 6 species": (
            199,
            {
                f"{name}, {rows}, {'constrained' if tied else 'free'}": partial(
                    exact, system, rows, constrained=tied
                )
                for name, system in few.items()
                for rows in (30, 100)
                for tied in (False, True)
            },
        ),
        "10 and 15 species": (
            199,
            {
                "10 sparse, 60": partial(exact, sparse(10, 11), 60),
                "10 dense, 100": partial(exact, random_system(10, 12, 1, 0.2, (0.2, 0.7)), 100),
                "10 strong, 100": partial(exact, random_system(10, 15, 1, 0.3, (0.2, 0.5)), 100),
                "15 sparse, 100": partial(exact, sparse(15, 13), 100),
                "15 weak, 100": partial(exact, random_system(15, 14, 1, 0.1, (0.4, 0.6)), 100),
            },
        ),
        "30 species": (
            99,
            {"30 sparse, 200": partial(exact, random_system(30, 16, 0.07, 0.3, (0.3, 0.7)), 200)},
        ),
        "shrunk": (
            99,
            {
                "15 sparse, 100": partial(shrunk, sparse(15, 23), 100),
                "15 weak, 50": partial(shrunk, random_system(15, 24, 1, 0.1, (0.4, 0.6)), 50),
                "15 sparse, 14": partial(shrunk, sparse(15, 25), 14),
            },
        ),
        "one slow mode": (
            199,
            {
                f"{p} species, {slow}, {rows}": partial(exact, with_slow_mode(p, slow, 5), rows)
                for p, slow, rows in [(2, 0.95, 100), (3, 0.9, 40), (5, 0.97, 100), (8, 0.9, 60)]
            },
        ),
        "tied eigenvalues": (
            199,
            {
                f"{p} species, {b}, {rows}": partial(
                    exact, (b * np.eye(p), np.linspace(0.3, 1, p)), rows
                )
                for p, b, rows in [(2, 0.7, 40), (3, 0.3, 50), (6, 0.6, 50), (8, 0.4, 100)]
            },
        ),
        "nearly singular": (
            199,
            {
                f"{p} species, {rows}": partial(exact, nearly_singular(p, 4), rows)
                for p, rows in [(3, 50), (6, 100)]
            },
        ),
        "cycles": (
            199,
            {
                f"{p} species, {b}, {rows}": partial(exact, turning(p, b), rows)
                for p, b, rows in [(2, 0.8, 50), (4, 0.7, 100), (8, 0.8, 100)]
            },
        ),
        "lags": (
            199,
            {
                "a delayed cycle, 50": partial(delayed_effects, [[0.9]], [[-0.55]], 50),
                "pair, 80": partial(delayed_effects, weak[:2, :2], [[0.25, 0], [0.2, -0.3]], 80),
                "three with no second lag, 100": partial(delayed_effects, weak, 0 * weak, 100),
            },
        ),
        "moderators": (
            199,
            {
                "pair, 96": partial(moderated, weak[:2, :2], np.array([[0.3, 0], [-0.2, 0.1]]), 96),
                "three that do not change, 120": partial(moderated, weak, 0 * weak, 120),
            },
        ),
        "functions": (
            199,
            {
                f"random {p}, {rows}": partial(functions, random_system(p, 8), rows)
                for p, rows in [(2, 40), (4, 100), (6, 50)]
            },
        ),
        "long-term change": (
            199,
            {
                f"random {p}, {rows}": partial(
                    long_term, random_system(p, 9, own=(0.4, 0.85)), rows
                )
                for p, rows in [(2, 50), (2, 200), (4, 50), (6, 100)]
            },
        ),
        "selection": (
            99,
            {
                "0.70 and 0.85, AIC": partial(
                    selection, np.diag([0.7, 0.2]), np.diag([0.85, 0.2]), 60, "aic"
                ),
                "equal, BIC": partial(selection, weak[:2, :2], weak[:2, :2], 50, "bic"),
                "weak effects in one, BIC": partial(selection, 0.5 * np.eye(3), weak, 50, "bic"),
            },
        ),
    }


def run_cell(path, block, cell, job, n):
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", marstab.MarstabWarning)
        for number in range(SERIES):
            rng = np.random.default_rng([SEED, 2, zlib.crc32(f"{block}{cell}".encode()), number])
            rows += job(n, rng)
    table = pd.DataFrame(rows, columns=["quantity", "method", "covered", "width", "score"])
    summary = table.groupby(["quantity", "method"], sort=False).agg(
        covered=("covered", "mean"), width=("width", "median"), score=("score", "mean")
    )
    summary.assign(block=block, cell=cell).to_csv(path.with_suffix(".part"))
    path.with_suffix(".part").rename(path)


def run(names, label, jobs):
    folder, todo = RESULTS / label, []
    folder.mkdir(parents=True, exist_ok=True)
    for block, (n, cells) in blocks().items():
        for cell, job in cells.items():
            path = folder / f"{zlib.crc32(f'{block}{cell}'.encode()):08x}.csv"
            if (not names or block in names) and not path.exists():
                todo.append(delayed(run_cell)(path, block, cell, job, n))
    Parallel(jobs, verbose=1)(todo)


def read(label):
    files = sorted((RESULTS / label).glob("*.csv"))
    table = pd.concat(map(pd.read_csv, files))
    return table.set_index(["block", "quantity", "cell", "method"]).unstack("method")


def report(label):
    ours = read(label)
    table = pd.concat(
        {
            "mean": ours["covered", "auto"],
            "percentile": ours["covered", "percentile"],
            "width": ours["width", "auto"] / ours["width", "percentile"],
            "score": ours["score", "auto"],
            "percentile score": ours["score", "percentile"],
        },
        axis=1,
    )
    by_block = table.groupby(["block", "quantity"])
    means = by_block.mean().assign(worst=by_block["mean"].min(), width=by_block["width"].median())
    for name in means.filter(like=" score"):
        means[name] = means["score"] / means[name]
    means = means.drop(columns="score").rename(columns=lambda x: x.replace(" score", " ratio"))
    print(means.round(2).to_string(), "\n")
    # A rival's infinite score would make any method look perfect, so it is left out.
    ratios = np.log(means.filter(like="ratio").replace(0, np.nan)).groupby("block").mean()
    print("Geometric means of the score ratios:", np.exp(ratios).round(2).to_string(), sep="\n")
    print(table.groupby("quantity")["mean"].agg(["mean", "min"]).round(3).to_string(), "\n")
    if "calibrated" in ours["covered"]:
        print(ours.dropna(subset=[("covered", "calibrated")]).round(2).to_string(), "\n")
    print("Under 0.88:", table["mean"][table["mean"] < 0.88].round(3).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["run", "report"])
    parser.add_argument("blocks", nargs="*")
    parser.add_argument("--label", default="current")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    if args.action == "run":
        run(args.blocks, args.label, args.jobs)
    else:
        report(args.label)

"""What a user waits for each kind of model.

    python benchmarks/waits.py

It reads real series from ../shared/data. The last column divides the time of the replicates by
that of the same job on complete logs of the same size.
"""

import warnings

import numpy as np
import pandas as pd
from counts import DATA, portal
from speed import simulated, three_lakes, timed
from threadpoolctl import threadpool_limits

from marstab import MAR1, read_table

REPLICATES = 1000


def rodents(species, **options):
    return MAR1.from_formula(species, portal(), time="newmoon", exposure="plots_trapped", **options)


def with_gaps(p, rows):
    x = simulated(p, rows)[0]
    return MAR1(x.mask(np.random.default_rng(0).random(x.shape) < 0.05))


def cages():
    x = simulated(2, 600)[0]
    levels = np.random.default_rng(0).normal(size=(60, 2)).repeat(10, axis=0)
    return MAR1(x + levels, random=np.arange(600) // 10)


def uneven():
    x = simulated(4, 600)[0]
    kept = np.sort(np.random.default_rng(0).choice(600, 200, replace=False))
    return MAR1(x.iloc[kept], time=kept, step=1, continuous=True)


def moderated():
    x = simulated(4, 200)[0].assign(u=np.sin(np.arange(200)))
    return MAR1.from_formula("y1 + y2 + y3 + y4", x, moderators="~ u", lags=2)


def mvgams_example():
    table = read_table(DATA / "portal_mvgam.csv")
    formula = "DM + DO + PB + PP ~ mintemp"
    return MAR1.from_formula(formula, table, time="time", family="poisson", shrink="ridge")


MODELS = {
    "Complete logs, 4 species x 200 rows": lambda: MAR1(simulated(4, 200)[0]),
    "The same with two lags and a moderator": moderated,
    "Three lakes of 4 species, with constraints": three_lakes,
    "Complete logs, 30 x 200, with the ridge": lambda: MAR1(simulated(30, 200)[0], shrink="ridge"),
    "Gaps, 4 x 200": lambda: with_gaps(4, 200),
    "Gaps, 15 x 200": lambda: with_gaps(15, 200),
    "Known observation error, 4 x 200": lambda: MAR1(simulated(4, 200, 0.2)[0], obs_error=0.2),
    "Estimated observation error, 4 x 200": lambda: MAR1(
        simulated(4, 200, 0.5)[0], obs_error="diagonal"
    ),
    "60 cages x 10 rows, 2 species, random intercepts": cages,
    "Continuous time, 4 x 200": uneven,
    "Poisson counts, 2 Portal rodents x 268": lambda: rodents("DM + PP", family="poisson"),
    "Poisson counts, mvgam's 4 Portal rodents, with the ridge": mvgams_example,
    "Negative binomial, 4 Portal rodents x 268": lambda: rodents(
        "DM + DO + OT + PP", family="negbin", process_cov="diagonal"
    ),
}


def wait(seconds):
    return f"{seconds:.2g} s" if seconds < 95 else f"{seconds / 60:.0f} min"


def resampling(results):
    seconds, table = timed(lambda: results.bootstrap(REPLICATES, rng=0).conf_int(of="stability"))
    assert pd.notna(table.filter(like="max_eigenvalue", axis=0)).all(axis=None)
    return seconds


def row(name, make):
    def fit():
        results = make().fit()
        return results, str(results.summary(check=False))

    to_fit, (results, _) = timed(fit, 2)
    assert results.converged
    refit = results.bootstrap(2, rng=0).refit
    to_resample = resampling(results)
    complete = MAR1(simulated(len(results.B.columns), results.nobs)[0]).fit()
    ratio = to_resample / resampling(complete)
    print(f"| {name} | {wait(to_fit)} | {wait(to_resample)} | {refit} | {ratio:.1f} |", flush=True)


def questions():
    """Each question of complete logs, 6 x 200, whose model leaves out a shift."""
    data = np.exp(simulated(6, 200)[0].add(3.0 * (np.arange(200) >= 120), axis=0) / 3)
    data["date"] = pd.date_range("1990-01", periods=200, freq="MS")
    model = MAR1.from_formula(" + ".join(f"log(y{i + 1})" for i in range(6)), data, time="date")
    fit = model.fit()
    boot, below = fit.bootstrap(REPLICATES, rng=0), {"y1": data["y1"].iloc[-1] / 2}
    jobs = {
        "`links()`": lambda: model.fit().links(),
        "All of `robustness()`": lambda: str(model.fit().robustness()),
        "`find_breaks()`": lambda: str(model.find_breaks()),
        "A bootstrap's first `scenario`": lambda: boot.scenario({"y1": 0.5}),
        "Its `keystones`": boot.keystones,
        "Its `portfolio`": boot.portfolio,
        "Its `variance_partition`": boot.variance_partition,
        "`risk`, for 20 steps": lambda: fit.risk(below, 20, rng=0),
    }
    for name, job in jobs.items():
        print(f"| {name} | {wait(timed(job, 1)[0])} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        f"| Model | Fit, with errors | {REPLICATES:,} replicates, with intervals | Refit | Ratio |"
    )
    print("|---|---|---|---|---|")
    with threadpool_limits(1):
        for name, make in MODELS.items():
            row(name, make)
        questions()

"""Whether the intervals of scenarios cover, and risks come true as often as given. See study.py.

The cells "hold" have 100 rows of an ecological model, with noise of 15%. The first species is held
at a half and a tenth of its usual abundance, and the others' intervals are judged. The truth is the
change in their geometric means in a long simulation. "Logs" is the interval of the model as written
that takes growth to be linear in logs alone. Widths are of natural logs.

The other cells have a linear web from worlds.py, of two to four species, and 30 or 100 rows.
"""

from functools import partial

import mechanistic
import numpy as np
import pandas as pd
import study
from worlds import BURN_IN, community, through

from marstab import MAR1, Community
from marstab.what_if.scenarios import Asked, Scenario

AHEAD, NOISE, REPLICATES = 10, 0.15, 400
TRUTHS = {
    "Gompertz": (mechanistic.gompertz, 3),
    "Ricker": (mechanistic.ricker, 3),
    "Beverton-Holt": (mechanistic.beverton_holt, 3),
    "predator and prey": (mechanistic.predator_and_prey, 2),
    "saturating predator": (mechanistic.saturating_predator, 2),
}


def fit_of(x):
    data = pd.DataFrame(np.exp(x)).add_prefix("s")
    return MAR1.from_formula(" + ".join(f"log({name})" for name in data), data).fit()


def of_logs_alone(boot, multiple):
    calibration = boot._bootstrap.calibration
    question = Scenario(calibration.fitted, None, None, Asked({"s0": multiple}, *[None] * 4))
    drawn = question._readings(calibration.for_smooth_functions)
    is_open = drawn.is_unstable.mean() > 0.025
    return question.ends(drawn.logs, 0.05)[:, 0, 1:] + np.where(is_open, [[-np.inf], [np.inf]], 0)


def holds(rng, truth):
    make, p = TRUTHS[truth]
    rates, noise = make(rng), rng.normal(0, NOISE, (300, 200, p))
    free = mechanistic.course(rates, noise)[100:]
    boot, usual, row = fit_of(free[100:, 0]).bootstrap(REPLICATES, rng=rng), free.mean((0, 1)), {}
    for name, multiple in (("half", 0.5), ("tenth", 0.1)):
        held = mechanistic.course(rates, noise, usual[0] + np.log(multiple))[100:]
        change = (held.mean(axis=(0, 1)) - usual)[1:]
        default = np.log(boot.scenario({"s0": multiple})[["lower", "upper"]].to_numpy()[1:].T)
        for label, (lower, upper) in (("", default), (", logs", of_logs_alone(boot, multiple))):
            row[f"{name}{label}"] = np.mean((lower <= change) & (change <= upper))
            row[f"width, {name}{label}"] = np.median(upper - lower)
    return row


def drawn(rng, rows):
    """A true community, a fit of its first `rows`, and the logs from the last of those on."""
    B, Q = community(rng, rng.integers(2, 5), has_links=True)
    x = through(B, rng.multivariate_normal(np.zeros(len(B)), Q, BURN_IN + rows + AHEAD))[BURN_IN:]
    truth = Community(B, Q, species=[f"s{i}" for i in range(len(B))])
    return truth, fit_of(x[:rows]), x[rows - 1 :]


def linear(rng, rows):
    """The first species is halved, or a tenth of it is taken. The others' intervals are judged."""
    truth, fit, _ = drawn(rng, rows)
    boot, row = fit.bootstrap(REPLICATES, rng=rng), {}
    asked = {
        "hold": {"hold": {"s0": 0.5}},
        "hold, 5 steps": {"hold": {"s0": 0.5}, "steps": 5},
        "harvest": {"harvest": {"s0": 0.1}},
    }
    for name, how in asked.items():
        table, value = boot.scenario(**how)[1:], truth.scenario(**how)[1:]
        if value.notna().all():
            row[name] = ((table["lower"] <= value) & (value <= table["upper"])).mean()
            row[f"{name}: no end"] = np.isinf(table["upper"]).mean()
    table, value = boot.portfolio(), truth.portfolio()["estimate"]
    return row | dict((table["lower"] <= value) & (value <= table["upper"]))


def risks(rng, rows):
    """The threshold lies under the first species' last value by 0 to 2.5 of its deviations."""
    truth, fit, later = drawn(rng, rows)
    limit = later[0, 0] - rng.uniform(0, 2.5) * np.sqrt(truth.stationary_cov().iloc[0, 0])
    B, root = truth.B.to_numpy(), np.linalg.cholesky(truth.Q)
    x, under = later[0], False
    for noise in rng.standard_normal((AHEAD, 5000, len(B))):
        x = x @ B.T + noise @ root.T
        under |= x[:, 0] < limit
    risk = fit.risk({"s0": np.exp(limit)}, AHEAD, bootstrap=100, rng=rng)["s0"].iloc[-1]
    return {"risk": risk, "true risk": under.mean()}


CELLS = {f"hold: {truth}": partial(holds, truth=truth) for truth in TRUTHS} | {
    f"{one.__name__}: {rows} rows": partial(one, rows=rows)
    for one in (linear, risks)
    for rows in (30, 100)
}


def report(table):
    for name, rows in table.groupby(table.index.str.partition(":").get_level_values(0), sort=False):
        if name == "risks":
            bins = pd.cut(rows["risk"], np.linspace(0, 1, 6), include_lowest=True)
            cells = rows.groupby(["cell", bins], observed=True)
            study.show(cells[["risk", "true risk"]].mean().assign(sets=cells.size()))
            continue
        found = study.means(rows)
        widths = found.filter(like="width").columns
        found[widths] = rows.groupby("cell")[widths].median()
        study.show(found)


if __name__ == "__main__":
    study.main("what_if", CELLS, report)

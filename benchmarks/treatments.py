"""False effects of treatments, and the coverage of long-run effects and growth. See study.py.

All data are simulated. A data set counts as false if any effect of its idle treatment is supported.
"""

from functools import partial

import numpy as np
import pandas as pd
import study
from worlds import BURN_IN, community, through

from marstab import MAR1


def fitted(x, right, columns, **keywords):
    """A fit of logs `x`, which are (years, plots, species), with `columns` as (years, plots)."""
    years, plots, p = x.shape
    index = pd.MultiIndex.from_product([range(years), range(plots)], names=["year", "plot"])
    data = pd.DataFrame(np.exp(x.reshape(-1, p)), index).add_prefix("s")
    left = " + ".join(f"log({name})" for name in data)
    data = data.assign(
        **{k: np.broadcast_to(v, (years, plots)).ravel() for k, v in columns.items()}
    )
    keywords |= {"time": "year", "segments": "plot" if plots > 1 else None}
    return MAR1.from_formula(f"{left} ~ {right}", data.reset_index(), **keywords).fit(starts=1)


def noise(rng, Q, years, plots=1):
    return rng.multivariate_normal(np.zeros(len(Q)), Q, (years + BURN_IN, plots))


def false_effects(results):
    as_written, checked = (results.effects(check=x)["supported"].any() for x in (False, True))
    term = results.wald_test_terms().table["pvalue"].iloc[0] < 0.05
    return {"false, as written": as_written, "false": checked, "false term": term}


def covered(lower, truth, upper, name):
    lower, upper = np.asarray(lower), np.asarray(upper)
    return {
        name: np.mean((lower <= truth) & (truth <= upper)),
        "no end": np.isinf(upper - lower).mean(),
    }


def long_run(results, B, c):
    table = results.effects()
    lower, upper = (np.log(table[f"long_run_{end}"]) / table["per"] for end in ("lower", "upper"))
    truth = np.linalg.solve(np.eye(len(B)) - B, c)
    return covered(lower, truth, upper, "long run") | {"found": table["supported"].mean()}


def plots(rng, count, size, error=0.0):
    """Half of some plots, of 5 to 20 years and with means of their own, are treated all along."""
    (B, Q), years = community(rng, rng.integers(2, 4), True), rng.integers(5, 21)
    treated, c = np.arange(count) % 2, size * rng.choice([-1, 1], len(B))
    x = through(B, noise(rng, Q, years, count) + treated[:, None] * c)[BURN_IN:]
    x += rng.normal(0, rng.uniform(0.1, 0.6), x.shape[1:]) + rng.normal(0, error, x.shape)
    results = fitted(x, "treated", {"treated": treated})
    return long_run(results, B, c) if size else false_effects(results)


def step(rng, own, error=0.0):
    """One series of 30 to 100 years, with a step in its middle half that does nothing."""
    p, years = rng.integers(1, 4), rng.integers(30, 101)
    B, Q = own * np.eye(p), community(rng, p, False)[1] / 4
    x = through(B, noise(rng, Q, years))[BURN_IN:] + rng.normal(0, error, (years, 1, p))
    after = np.arange(years) >= rng.uniform(0.25, 0.75) * years
    return false_effects(fitted(x, "after", {"after": after[:, None] * 1.0}))


def series(rng, kind, error=0.0, **keywords):
    """One series of 40 to 150 years, driven by the weather or by a step."""
    (B, Q), years = community(rng, rng.integers(2, 4), True), rng.integers(40, 151)
    u, c = rng.normal(size=years + BURN_IN), 0.3 * rng.choice([-1, 1], len(B))
    if kind == "step":
        u, c = 1.0 * (np.arange(-BURN_IN, years) >= years // 2), 2 * c
    x = through(B, noise(rng, Q, years) + u[:, None, None] * c)[BURN_IN:]
    x += rng.normal(0, error, x.shape)
    return long_run(fitted(x, "u", {"u": u[BURN_IN:, None]}, **keywords), B, c)


def growth(rng, kind, years):
    """One population that changes by up to 5% a year, with noise of 10% and any error of 15%."""
    rate, own = rng.uniform(-0.05, 0.05), rng.uniform(0.3, 0.8) if "trend" in kind else 1
    x = through(np.array([[own]]), rng.normal(0, 0.1, (years + BURN_IN, 1)))[BURN_IN:, 0]
    x = x - x[0] * (own == 1) + rate * np.arange(years)
    data, keywords = pd.DataFrame({"year": range(years)}), {"time": "year"}
    data["n"] = np.exp(x + rng.normal(0, 0.15, years) * ("error" in kind))
    keywords |= {"obs_error": "diagonal"} if "error" in kind else {}
    formula = "log(n) ~ year" if "trend" in kind else "log(n)"
    keywords |= {} if "trend" in kind else {"B": "identity"}
    if "counts" in kind:
        data["n"], formula, keywords["family"] = rng.poisson(60 * np.exp(x)), "n", "poisson"
    if "uneven" in kind:
        data = data[rng.random(years) < 0.6]
        keywords |= {"continuous": True, "step": 1}
    table = MAR1.from_formula(formula, data, **keywords).fit(starts=1).growth()
    return covered(table["lower"], rate, table["upper"], "growth")


CELLS = {
    **{f"idle: {k} plots": partial(plots, count=k, size=0) for k in (6, 12, 40)},
    **{f"idle: a step, self-effects {b}": partial(step, own=b) for b in (0.9, 1.0)},
    "idle: a step, self-effects 0.9 and error": partial(step, own=0.9, error=0.25),
    "real: 12 plots": partial(plots, count=12, size=0.3),
    "real: 12 plots, with error left out": partial(plots, count=12, size=0.3, error=0.3),
    **{f"real: {kind}": partial(series, kind=kind) for kind in ("weather", "step")},
    "real: weather, with error left out": partial(series, kind="weather", error=0.3),
    "real: weather, with known error": partial(series, kind="weather", error=0.3, obs_error=0.09),
    **{
        f"growth: {kind}, {years} years": partial(growth, kind=kind, years=years)
        for kind, years in [
            ("walk", 20),
            ("walk and error", 20),
            ("walk and error", 50),
            ("walk and counts", 30),
            ("uneven walk", 40),
            ("trend", 30),
            ("trend and error", 50),
        ]
    },
}


def report(table):
    for _, rows in table.groupby(table.index.str.partition(":").get_level_values(0), sort=False):
        study.show(study.means(rows))


if __name__ == "__main__":
    study.main("treatments", CELLS, report)

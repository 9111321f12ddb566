"""Data and models that many tests use. All series made here are simulated."""

import itertools
import json
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import marstab

ROOT = Path(__file__).parents[1]
B2 = np.array([[0.6, 0.2], [-0.1, 0.8]])
B3 = np.array([[0.5, -0.3, 0.0], [0.25, 0.6, 0.0], [0.0, 0.3, 0.4]])
LAKES = "log(large) + log(small) + log(daphnia) + log(non_daphnia) ~ nutrient + log(fish)"
GUILDS = {"phyto": ["large", "small"], "zoo": ["daphnia", "non_daphnia"]}
BIOLOGY = ["fish -> phyto = 0", "nutrient -> zoo = 0", "daphnia <-> non_daphnia = 0"]

# Ives et al. (2003), table 1. Paul is the reference lake.
TABLE_1 = {
    "Paul": [[0.5, 0, 0, 0], [0, 0.61, -0.019, 0], [0, 0, 0.76, 0], [0, 0.1, 0, 0.56]],
    "Peter": [[0.5, 0, 0, 0], [-0.077, 0.61, -0.019, 0], [0, 0.33, 0.95, 0], [0, 0.1, 0, 0.56]],
    "West Long": [[0.5, -0.36, 0, 0], [0, 0.072, -0.019, -0.1], [0, 0, 0.76, 0], [0, 0.1, 0, 0.56]],
}
TABLE_1_C = [[0.19, 0], [0.31, 0], [0, -0.14], [0, -0.047]]
TABLE_1_RULES = [
    *BIOLOGY,
    "zoo -> large = 0",
    "large -> zoo = 0",
    "large -> small = 0 @ Paul, West Long",
    "small -> daphnia = 0 @ Paul, West Long",
    "small -> large = 0 @ Paul, Peter",
    "non_daphnia -> small = 0 @ Paul, Peter",
    "small -> small varies @ West Long",
    "daphnia -> daphnia varies @ Peter",
]


def shared(name):
    """A file of real data, which is read in place."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"../shared/data/{name} is not beside this checkout")
    return path


def real(name):
    return pd.read_csv(shared(name))


def reference(name):
    return json.loads(shared(f"reference/{name}.json").read_text())


def portal():
    """The Portal rodents on the control plots, with a column for each species."""
    long = marstab.read_table(shared("portal_rodents_long.csv")).query("treatment == 'control'")
    return long.pivot(
        index=["newmoon", "plots_trapped"], columns="species", values="count"
    ).reset_index()


def series(B=B2, rows=100, seed=0, error=0.0, effect=None):
    """Species a, b, ... with unit noise, and with `effect` a covariate u."""
    rng, p = np.random.default_rng(seed), len(B)
    u, x = rng.normal(size=rows + 30), rng.normal(size=(rows + 30, p))
    x += 0 if effect is None else np.outer(u, effect)
    for t in range(1, len(x)):
        x[t] += np.asarray(B) @ x[t - 1]
    x += np.sqrt(error) * rng.normal(size=x.shape)
    frame = pd.DataFrame(x[30:], columns=list("abcdefgh"[:p]))
    return frame if effect is None else frame.assign(u=u[30:])


def sites(B=B2, rows=(60, 45), seed=0, **options):
    """Sites north and south, in segments of 15 steps."""
    parts = [
        series(B, n, [seed, i], **options).assign(site=name, t=range(n), part=np.arange(n) // 15)
        for i, (name, n) in enumerate(zip(("north", "south"), rows, strict=True))
    ]
    return pd.concat(parts, ignore_index=True)


def cages(count=20, rows=10, B=((0.6,),), seed=0, spread=0.5):
    """Cages whose intercepts have the standard deviation `spread`, and are in `level`."""
    rng, B = np.random.default_rng(seed), np.array(B)
    levels = rng.normal(0, spread, (count, len(B)))
    parts = [
        (series(B, rows, [seed, k]) / 2 + np.linalg.solve(np.eye(len(B)) - B, level)).assign(
            cage=f"c{k}", t=range(rows), level=level[0]
        )
        for k, level in enumerate(levels)
    ]
    return pd.concat(parts, ignore_index=True)


def changing(rows=200, seed=0, second=0.0, slope=0.0, B=((0.6, 0.2), (-0.2, 0.4))):
    """x[t] = (B + u slope) x[t-1] + second x[t-2] + u / 2 + w, where a number is a diagonal."""
    rng = np.random.default_rng(seed)
    u, x = rng.uniform(-1, 1, rows + 30), rng.normal(size=(rows + 30, 2))
    for t in range(2, len(x)):
        x[t] += (
            np.dot(B, x[t - 1])
            + u[t] * np.dot(slope, x[t - 1])
            + np.dot(second, x[t - 2])
            + u[t] / 2
        )
    return pd.DataFrame({"a": x[30:, 0], "b": x[30:, 1], "u": u[30:], "t": range(rows)})


def coming_and_going(rows=200, seed=0, there=(0.4, 1), B=((0.5, -0.3), (0.2, 0.5))):
    """Abundances of a and of b, which is 0 outside the share of the rows that is `there`."""
    rng, t = np.random.default_rng(seed), np.arange(rows)
    has, x = (t >= there[0] * rows) & (t < there[1] * rows), rng.normal(0, 0.4, (rows, 2))
    for k in t[1:]:
        x[k] += np.dot(B, x[k - 1] * [1, has[k - 1]]) + [0.5 * (not has[k - 1]), 0]
    return pd.DataFrame(
        {"a": np.exp(x[:, 0] + 3), "b": np.exp(x[:, 1] + 3) * has, "t": t, "has_b": has}
    )


def web(p=8, rows=80, seed=0):
    """Each species raises the next by 0.3."""
    B = 0.4 * np.eye(p) + 0.3 * np.eye(p, k=-1)
    return marstab.Community(B, np.linspace(0.5, 2, p)).simulate(rows, rng=seed), B


def regression(x):
    """The regressors, the responses, and each equation's prior precision at a strength of 1."""
    values, spread = x.to_numpy(), x.std(ddof=0).to_numpy()
    precision = (spread / spread[:, None]) ** 2 * (1 - np.eye(len(spread)))
    return sm.add_constant(values[:-1]), values[1:], np.insert(precision, 0, 0, axis=1)


OPTIONS = {
    "lags": 2,
    "moderators": "~ u",
    "continuous": True,
    "random": "cage",
    "shrink": "ridge",
    "present": {"b": "has_b"},
    "latent": {"v": marstab.LatentCovariate((1, 0, 0), "estimated")},
    "noise_scale": "u",
    "factors": 1,
}
REFUSED = [{"continuous", x} for x in ("lags", "latent", "present")] + [{"present", "lags"}]


def fitting(count):
    """The sets of so many `OPTIONS` that fit."""
    sets = itertools.combinations(OPTIONS, count)
    return [names for names in sets if not any(pair <= set(names) for pair in REFUSED)]


def with_options(names, n_cages=8, rows=9, seed=0):
    """Cages of a and b, with covariates u and v, and the keywords for the `OPTIONS` named."""
    rng, parts, B = np.random.default_rng(seed), [], np.array([[0.6, 0.3], [-0.2, 0.4]])
    for cage in range(n_cages):
        u, v = rng.uniform(1, 3, rows), series([[0.6]], rows, [seed, cage])["a"].to_numpy()
        x = rng.normal(0, 0.5, (rows, 2)) + np.outer(u, [0.3, 0]) + np.outer(v, [0, 0.4])
        x += rng.normal(0, 0.4, 2) * ("random" in names)
        if "factors" in names:
            x += 0.3 * series([[0.8]], rows, [seed, cage, 1]).to_numpy() * [1, 0.7]
        has_b = np.ones(rows, dtype=bool)
        if "present" in names:
            has_b[[slice(3), slice(-3, None), slice(3, 6), slice(0)][cage % 4]] = False
        for t in range(1, rows):
            x[t] += (B + 0.1 * (u[t] - 2) * np.array([[1, 0], [2, 0]])) @ (
                x[t - 1] * [1, has_b[t - 1]]
            )
        steps = rng.choice([0.5, 1, 1.7, 6] if "continuous" in names else [1], rows)
        v = v + rng.normal(0, 0.5, rows)
        table = {"a": x[:, 0] + 2, "b": np.where(has_b, x[:, 1] - 1, np.nan), "u": u, "v": v}
        parts.append(pd.DataFrame(table).assign(cage=cage, t=steps.cumsum(), has_b=has_b))
    keywords = {"time": "t", "step": 1, "segments": "cage"} | {x: OPTIONS[x] for x in names}
    return pd.concat(parts, ignore_index=True), keywords


def measured(x, kind, seed=0):
    """The states `x` as counts or censored values: a formula's left side, a table and keywords."""
    rng = np.random.default_rng(seed)
    effort = rng.integers(1, 6, len(x))
    mean = np.exp(x).mul(effort, axis=0)
    options, left = {"family": kind, "exposure": "effort"}, " + ".join(x)
    if kind == "censored":
        options = {"zeros": "censored", "detection_limit": 0.7, "exposure": "effort"}
        values, left = mean.where(mean >= 0.7, 0), " + ".join(f"log({name})" for name in x)
    elif kind == "binomial":
        values = rng.binomial(effort[:, None], 1 / (1 + np.exp(-x)))
    else:
        values = rng.poisson(mean * (rng.gamma(1 / 0.3, 0.3, x.shape) if kind == "negbin" else 1))
    table = pd.DataFrame(values, x.index, x.columns, float)
    return left, table.assign(effort=effort), options


def lakes_model(lakes=None, formula=LAKES, **options):
    lakes = marstab.datasets.simulated_lakes() if lakes is None else lakes
    keys = {"time": "date", "step": "7D", "segments": "year", "groups": "lake"}
    return marstab.MAR1.from_formula(formula, lakes, guilds=GUILDS, **keys, **options)


def lake_washington(right, species, **options):
    """1981-85, with the temperatures of a year earlier, as in the published fit."""
    raw, scaled = real("lake_washington_raw.csv"), real("lake_washington_trans.csv")
    data = raw[raw["Year"].between(1981, 1985)].assign(
        temp=scaled.loc[scaled["Year"] >= 1980, "Temp"].to_numpy()[:60], t=range(1, 61)
    )
    return marstab.MAR1.from_formula(
        " + ".join(f"center(log({name}))" for name in species) + f" ~ {right} - 1",
        data,
        zeros="missing",
        process_cov="diagonal",
        guilds={"phyto": species[:3], "zoo": species[3:]},
        obs_error={"phyto": "phyto", "zoo": "zoo"},
        **options,
    )


def by_name(model, **matrices):
    """A model's parameters from whole matrices; `words` says whose a shared one is."""
    rows, words = model.endog_names, matrices.pop("words", {})
    params = {}
    for name in model.param_names:
        letter, _, inside = name[:-1].partition("[")
        first, *second = words.get(inside, inside).split(",", 1)
        value = np.asarray(matrices[letter])[rows.index(first)]
        if np.ndim(value):
            columns = model.exog_names if letter == "C" else rows
            value = value[columns.index(second[0] if second else first)]
        params[name] = value
    return pd.Series(params)


def sweep(cases, every):
    """The `cases` of a long sweep, of which all but one in `every` are marked as thorough."""
    thorough = pytest.mark.thorough
    return [pytest.param(x, marks=thorough) if k % every else x for k, x in enumerate(cases)]


def may_warn(*messages):
    """Lets a test pass over those of our warnings that match. Any other fails it."""
    rules = [f"ignore:.*{message}:marstab.MarstabWarning" for message in messages]
    return pytest.mark.filterwarnings(*rules)


@contextmanager
def warns(*messages):
    """Expects our warnings to be just those that match `messages`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", marstab.MarstabWarning)
        yield
    texts = [str(x.message) for x in caught if issubclass(x.category, marstab.MarstabWarning)]
    assert all(any(re.search(message, text) for text in texts) for message in messages), texts
    assert all(any(re.search(message, text) for message in messages) for text in texts), texts


def plots(count=6, years=15, shared=0.5, B=B2, seed=0, spread=0.0):
    """Plots with a `shared` part of their noise, and with B's entries scattered by `spread`."""
    rng, p = np.random.default_rng(seed), len(B)
    own = B + rng.normal(0, spread, (count, p, p))
    x = np.sqrt(1 - shared) * rng.normal(size=(years + 30, count, p))
    x = (x + np.sqrt(shared) * rng.normal(size=(years + 30, 1, p))) / 2
    for t in range(1, len(x)):
        x[t] += (own @ x[t - 1, ..., None])[..., 0]
    table = pd.DataFrame(x[30:].swapaxes(0, 1).reshape(-1, p), columns=list("abc"[:p]))
    plot = np.arange(count).repeat(years)
    treatment = np.where(plot % 2, "warm", "cold")
    table = table.assign(plot=plot, year=np.tile(2000 + np.arange(years), count), kind=treatment)
    table.attrs["B"] = own.tolist()
    return table


def usable(model, table):
    """The columns of `table` that a forecast of `model` can take as its exog."""
    source = model._definition.source
    names = {*source.inputs, *source.key_columns.values()} - set(source.design.left)
    return table[[name for name in table if name in names]]

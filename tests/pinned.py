"""Fits that span the options, and what is recorded of them and of the public names.

    python tests/pinned.py FOLDER

records a release. Run it on that release's code, once. All series are simulated.
"""

import importlib
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from support import (
    B3,
    BIOLOGY,
    ROOT,
    cages,
    changing,
    coming_and_going,
    lakes_model,
    measured,
    plots,
    series,
    sites,
)

import marstab
from marstab import MAR1, LatentCovariate

SITES = {"time": "t", "groups": "site", "segments": "part"}


def with_gaps(data):
    data = data.copy()
    data.loc[[0, 7, 20, 21, 70], "b"] = np.nan
    data.loc[[21, 33], "a"] = np.nan
    return data


def driven(**options):
    return MAR1.from_formula("a + b ~ u", series(effect=[1, -0.5], error=0.3), **options)


def seasonal():
    data = series(effect=[1, -0.5])
    data[["a", "b"]] = np.exp(data[["a", "b"]]).round(1)
    data["date"] = pd.date_range("1990-01-01", periods=100, freq="MS")
    formula = "log(a) + log(b) ~ standardize(u) + harmonic(date, 'year')"
    return MAR1.from_formula(formula, data, time="date", zeros="half_min")


def replicated():
    state, rng = series().assign(t=range(100)), np.random.default_rng(1)
    data = pd.concat([state, state[::2]], ignore_index=True)
    data[["a", "b"]] += rng.normal(0, 0.5, (150, 2))
    return MAR1(data, time="t", duplicates="replicates", obs_error="diagonal")


def counts(kind, **options):
    left, table, keywords = measured(0.6 * series(rows=80) + (kind == "negbin"), kind)
    return MAR1.from_formula(left, table, **keywords, **options)


def surveyed():
    data, rng = series(error=0.2), np.random.default_rng(2)
    data["c"] = series()["a"] + rng.normal(0.5, 0.4, 100)
    return MAR1(data, states={"a": ["a", "c"]}, obs_error="scalar")


def moving(data=None, **options):
    data = changing(100, slope=[[0.2, 0], [0.1, -0.1]]) if data is None else data
    return MAR1.from_formula("a + b ~ u", data, time="t", **options)


def arriving(**options):
    # Blanks in place of the zeros leave the step into extinction out, as it was before 1.0.
    data = coming_and_going(100, there=(0.2, 0.8)).replace({"b": {0: np.nan}})
    return MAR1.from_formula("log(a) + log(b)", data, time="t", present="span", **options)


def caged(**options):
    data = cages(15, 12, B=[[0.6, 0.2], [-0.1, 0.4]]).drop(columns="level")
    return MAR1(data, time="t", random="cage", **options)


def biomass():
    """A Poisson number of gamma-sized catches in each sample, which is a Tweedie."""
    rng, x = np.random.default_rng(3), 0.6 * series(rows=80)
    catches = rng.poisson(3 * np.exp(x / 2))
    data = pd.DataFrame(rng.gamma(2 * catches, np.exp(x / 2) / 6), columns=x.columns)
    return MAR1(data, family="tweedie", process_cov="scalar")


def driven_by_a_hidden_factor():
    data = series([[0.5, 0], [0, 0.3]], 150) + series([[0.8]], 150, 1).to_numpy() * [1, 0.7]
    return MAR1(data, factors=1, B="diagonal", process_cov="diagonal")


def with_noise_scale():
    data = changing(100).assign(scale=1 + np.arange(100) % 3)
    return MAR1.from_formula("a + b ~ u", data, time="t", noise_scale="scale")


def in_plots(data, **options):
    return MAR1.from_formula("a + b", data, time="year", segments="plot", **options)


RULES = ["a -> b = b -> c", "c -> a >= 0", "c -> b = 0"]
FITS = {
    "plain": lambda: MAR1(series(B3)).fit(),
    "seasonal": lambda: seasonal().fit(),
    "constrained": lambda: MAR1(series(B3), constraints=RULES).fit(),
    "least_squares": lambda: MAR1(with_gaps(series(B3)), constraints=RULES).fit_cls(),
    "lakes": lambda: lakes_model(constraints=BIOLOGY).fit(),
    "separate_groups": lambda: MAR1.from_formula("a + b", with_gaps(sites()), **SITES).fit(),
    "replicates": lambda: replicated().fit(),
    "stationary": lambda: driven(initialization="stationary", obs_error=0.3, trend="n").fit(),
    "estimated_start": lambda: driven(initialization="estimated", obs_error=0.3).fit(),
    "known_start": lambda: driven(initialization=([0, 1], 2.0), obs_ratio=0.3).fit(),
    "observation_covariate": lambda: driven(covariates_in="observation", obs_error=0.3).fit(),
    "latent": lambda: driven(latent={"u": LatentCovariate((2, 0, 0), 0.1)}, obs_error=0.3).fit(),
    "held_robust": lambda: driven(process_cov="scalar").fit_constrained(
        {"B[a,b]": 0.1}, cov_type="robust"
    ),
    "poisson": lambda: counts("poisson").fit(),
    "negbin": lambda: counts("negbin", process_cov="scalar").fit(),
    "binomial": lambda: counts("binomial", process_cov="scalar").fit(),
    "censored": lambda: counts("censored").fit(),
    "surveys": lambda: surveyed().fit(),
    "ridge": lambda: MAR1(series(B3), shrink="ridge").fit(),
    "ridge_with_gaps": lambda: MAR1(with_gaps(series(B3)), shrink="ridge").fit(),
    "random": lambda: caged().fit(),
    "random_stationary": lambda: caged(initialization="stationary").fit(),
    "lags": lambda: moving(lags={"a": 3}, obs_error=0.1).fit(),
    "moderators": lambda: moving(moderators="~ u").fit(),
    "lags_and_moderators": lambda: moving(lags=2, moderators="~ u", obs_error=0.1).fit(),
    "present": lambda: arriving(obs_error=0.01).fit(),
    "continuous": lambda: moving(changing(150).query("t % 7 != 3"), continuous=True, step=1).fit(),
    "time_effects": lambda: in_plots(plots(), time_effects=True).fit(),
    "random_B": lambda: in_plots(plots(10, 20, 0, spread=0.15), random_B="plot").fit(),
    "breaks": lambda: moving(breaks={50: ("A", "B")}).fit(),
    "factors": lambda: driven_by_a_hidden_factor().fit(),
    "noise_scale": lambda: with_noise_scale().fit(),
    "tweedie": lambda: biomass().fit(boundary="allow"),
}


def outputs(results):
    """Each kind of number that a fit gives, flattened."""
    names = {"u", "nutrient", "fish"} if results.model.exog_names else set()
    future = {name: [0.5, 2.0] for name in names if results.model.exog_names[0] != "a absent"}
    if "effort" in str(results.model):
        future["effort"] = [2, 3]
    # These are two of CHANGELOG.md's steps for 1.0.0: a scale of 1, and no column that is not used.
    future["scale"] = [1, 1]
    future = {k: x for k, x in future.items() if re.search(rf"\b{k}\b", str(results.model))}
    forecast = results.get_forecast(2, exog=pd.DataFrame(future) if future else None, bootstrap=0)
    found = {
        "params": results.params,
        "bse": results.bse,
        "criteria": [results.llf, results.aic, results.aicc, results.bic, results.hqic],
        "stability": results.stability(),
        "stationary_cov": results.stationary_cov(),
        "forecast": forecast.predicted_mean,
        "forecast_se": forecast.se_mean,
        "smoothed": results.states.smoothed.iloc[::10],
        "resid": results.resid.iloc[::10],
        "rsquared": results.rsquared,
        "impulse": results.impulse_responses(2),
    }
    flat = {name: np.ravel(values).tolist() for name, values in found.items()}
    return {"names": list(results.params.index), "cov_type": results.cov_type, **flat}


def find(path):
    """The object at a dotted path."""
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [item.name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for item in inspect.signature(function).parameters.values()
    ]


def public_names():
    """The members of everything on the API page, with the arguments of each function."""
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    paths = re.findall(r"auto(?:class|function):: ([\w.]+)", page)
    paths += [f"marstab.datasets.{name}" for name in marstab.datasets.__all__]
    found = {}
    for path in paths:
        owner = find(path)
        if inspect.isfunction(owner):
            found[path] = {"__call__": arguments(owner)}
            continue
        names = [name for name in dir(owner) if not name.startswith("_")]
        if f"{path}()" not in page and "Warning" not in path:
            names.append("__init__")
        members = {name: getattr(owner, name) for name in names}
        found[path] = {
            name: arguments(member)
            if inspect.isfunction(member) or inspect.ismethod(member)
            else []
            for name, member in members.items()
        }
    return found


def attributes():
    """The public attributes of one instance of each class."""
    results = MAR1(series()).fit()
    selection = results.model.select()
    made = [results, results.model, results.bootstrap(50), selection, selection.bootstrap(5)]
    made += [results.test_reactivity(20), results.profile("B[a,b]"), results.diagnostics()]
    made += [results.get_forecast(), results.news(series(rows=101)), results.summary()]
    made += [results.model.cross_validate(), results.community()]
    made += [results.robustness(), results.model.find_breaks(n=19)]
    return {type(x).__name__: [name for name in dir(x) if name[0] != "_"] for x in made}


def flags():
    text = subprocess.check_output([sys.executable, "-m", "marstab", "--help"], text=True)
    return sorted(set(re.findall(r"--[a-z][a-z-]*[a-z]", text)))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, fit in FITS.items():
        results = fit()
        results.save(folder / f"{name}.pickle")
        (folder / f"{name}.json").write_text(json.dumps(outputs(results)) + "\n")
    record = {"names": public_names(), "attributes": attributes(), "flags": flags()}
    (folder / "public.json").write_text(json.dumps(record) + "\n")

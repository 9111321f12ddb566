"""The chance that a species has fallen under a threshold by each step."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from marstab._base import FloatArray, check_count, listing
from marstab._findings import Finding
from marstab.dynamics import requests
from marstab.dynamics.responses import propagate
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg
from marstab.prediction import futures, rows
from marstab.resampling.runner import Runner
from marstab.statespace import simulator
from marstab.statespace.smoother import Smoother
from marstab.what_if.question import Scales

_PATHS, _MOST_NUMBERS = 20_000, 20_000_000  # in all, unless that would take more numbers


def _limits(chosen: rows.Rows, scales: Scales, below: Any) -> FloatArray:
    """Each species' threshold in each row, on the scale of its first survey's signal; or NaN."""
    fitted, panel = chosen.fitted, chosen.fitted.panel
    given, leading = requests.by_name("below", below, fitted.species), panel.surveys.leading
    if np.isnan(given).all() or (given <= 0).any():
        raise ValueError("below must give some species an abundance above 0, as in {'wolf': 10}.")
    efforts = np.where(panel.surveys.are_raw, panel.size[chosen.at, 0], 1)[:, leading]
    limits = np.log(given / efforts) / scales.unit + scales.origin
    begins = chosen.begins
    now = fitted.smoother.signals("filtered", False).mean[chosen.at[begins] - 1][:, leading]
    for row, i in np.argwhere(now < limits[begins]):
        abundance = np.exp(scales.logs(now))[row, i] * efforts[begins][row, i]
        raise ValueError(
            f"{fitted.species[i]} is under {given[i]:g} already, at {abundance:.3g} "
            f"{fitted.labels.grid.keys.where(chosen.at[begins][row] - 1)}. Give a lower threshold."
        )
    return limits


def _lost_to_harvest(smoother: Smoother, chosen: rows.Rows, growth: FloatArray) -> FloatArray:
    """The change in each species' state in each row, if its growth changes from the first on."""
    system, kind = smoother.system, smoother.spec.dynamics.kinds.of_row[chosen.at]
    forcing = np.tile(growth, (len(kind), 1)) if system.J is None else system.J[kind] @ growth
    path = linalg.padded_vector(forcing, system.T.shape[-1])[:, None]
    return propagate(system.T, kind, ~chosen.begins, path)[:, 0, : len(growth)]


def _so_far(values: FloatArray, chosen: rows.Rows) -> FloatArray:
    """The largest of `values` up to each row, within each stratum."""
    parts = np.split(values, np.flatnonzero(chosen.begins)[1:])
    return np.concatenate([np.maximum.accumulate(part) for part in parts])


@np.errstate(divide="ignore", invalid="ignore")
def _chances(
    smoother: Smoother, chosen: rows.Rows, limits: FloatArray, paths: int, rng: np.random.Generator
) -> FloatArray:
    """Of being under in each row, exactly; then of having been, and of any, by simulation."""
    spec, leading = smoother.spec, smoother.spec.panel.surveys.leading
    mean, cov = (part[chosen.at] for part in smoother.signals("predicted", False))
    now = special.ndtr((limits - mean[:, leading]) / np.sqrt(linalg.diagonal(cov)[:, leading]))
    stretch = chosen.at, smoother.states("predicted")
    signals = simulator.simulate(
        spec, smoother.updated_system, paths, rng, stretch=stretch, signal_only=True
    )
    under = (signals[..., leading] < limits[:, None]) & spec.panel.is_present[chosen.at, None]
    ever = _so_far(np.dstack([under, under.any(axis=-1)]), chosen)
    return np.hstack([np.nan_to_num(now), ever.mean(axis=1)])


def risk(
    fitted: Fitted,
    chosen: rows.Rows,
    scales: Scales,
    below: Any,
    harvest: Any,
    bootstrap: int,
    run: Runner,
) -> pd.DataFrame:
    """A column for each species that is given in `below`, and one for any of them."""
    limits, p = _limits(chosen, scales, below), len(fitted.species)
    growth = requests.harvest_of(harvest, fitted.species) / scales.unit
    params, failures = None, list[Finding]()
    if check_count("bootstrap", bootstrap, 0):
        params, failures = futures.plausible_parameters(fitted, bootstrap, 0, run)
    every, rng = futures.smoothers(chosen, params), run.generator(1)
    count = len(list(futures.smoothers(chosen)) if params is None else params)
    paths = max(min(_PATHS, _MOST_NUMBERS // (len(chosen.at) * p)) // count, 1)
    total = np.zeros((len(chosen.at), 2 * p + 1))
    for smoother in every:
        shift = _lost_to_harvest(smoother, chosen, growth) if growth.any() else 0
        total += _chances(smoother, chosen, limits - shift, paths, rng) / count
    now, ever, of_any = total[:, :p], total[:, p:-1], total[:, -1]
    # The exact chances take the error of simulation out of the first step, and bound the others.
    ever = _so_far(np.where(chosen.begins[:, None], now, np.maximum(now, ever)), chosen)
    asked_for = np.isfinite(limits).any(axis=0)
    table = pd.DataFrame(ever[:, asked_for].clip(0, 1), chosen.labels, fitted.species[asked_for])
    table.insert(
        len(table.columns), "any", of_any.clip(ever.max(axis=1), ever.sum(axis=1)).clip(0, 1), True
    )
    table.attrs["notes"] = failures
    lowest = np.nanmin(fitted.panel.mean, axis=0)
    if (unseen := fitted.species[np.nan_to_num(limits, nan=np.inf).max(axis=0) < lowest]).size:
        table.attrs["notes"].append(
            Finding(
                "outside_the_data",
                f"{listing(unseen)} was never seen as low as its threshold, so that risk is "
                "extrapolated.",
            )
        )
    return table

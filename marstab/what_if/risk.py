"""The chance that a species has fallen under a threshold by each step."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from marstab._base import BoolArray, FloatArray, check_count, listing
from marstab._findings import Finding
from marstab.checks.sensitivity import kept_analysis
from marstab.dynamics import requests
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg
from marstab.prediction import futures, rows
from marstab.prediction.futures import Ahead
from marstab.resampling.runner import Runner
from marstab.what_if.checked import about_amendments
from marstab.what_if.dips import dips
from marstab.what_if.question import told_apart
from marstab.what_if.scales import Scales, scales_of

_PATHS, _MOST_NUMBERS = 20_000, 20_000_000  # in all, unless that would take more numbers
_ANY = "any"


class Asked(NamedTuple):
    """The arguments of `MAR1Results.risk` that say what the risk is of."""

    below: Any
    steps: Any
    scope: rows.Scope
    harvest: Any
    log_base: float | None


def _limits(chosen: rows.Rows, scales: Scales, below: FloatArray) -> FloatArray:
    """Each species' threshold in each row, on the scale of its first survey's signal; or NaN."""
    fitted, efforts = chosen.fitted, chosen.efforts[:, chosen.fitted.panel.surveys.leading]
    lacking = np.isnan(efforts) & np.isfinite(below) & fitted.panel.is_present[chosen.at]
    if lacking.any():
        names = listing(fitted.definition.source.measurement.columns_of("exposure"))
        raise ValueError(
            f"The threshold of {fitted.species[lacking.any(axis=0)][0]} is in the units of the "
            "data, "
            f'so it needs the future effort. Pass exog, with the column {names}; or "mean".'
        )
    return np.log(below / efforts) / scales.unit + scales.origin


def _under_already(chosen: rows.Rows, limits: FloatArray, below: FloatArray) -> BoolArray:
    """The species in each row that are absent, or that were under their limits at the start.

    A threshold that all the segments are under already is refused, as a likely mistake.
    """
    fitted, begins = chosen.fitted, chosen.begins
    lasts, leading = chosen.at[begins] - 1, fitted.panel.surveys.leading
    is_under = fitted.smoother.signals("filtered", False).mean[lasts][:, leading] < limits[begins]
    is_absent = ~fitted.panel.is_present[chosen.at]
    for i in np.flatnonzero((is_under & ~is_absent[begins]).all(axis=0)):
        raise ValueError(
            f"{fitted.species[i]} is under {below[i]:g} already, "
            f"{fitted.labels.grid.keys.where(lasts[0])}. Give a lower threshold."
        )
    return (is_under[np.cumsum(begins) - 1] | is_absent) & np.isfinite(below)


def _harvested(ahead: Ahead, growth: FloatArray) -> Ahead:
    """With a change in each species' growth, in all the rows to come."""
    system, at = ahead.system, ahead.chosen.at
    kinds, c = ahead.spec.dynamics.kinds.of_row[at], system.c.copy()
    c[:, at, : len(growth)] += growth if system.J is None else system.J[..., kinds, :, :] @ growth
    return ahead._replace(system=system._replace(c=c))


def _so_far(values: FloatArray, chosen: rows.Rows) -> FloatArray:
    """The largest of `values` up to each row, within each segment."""
    parts = np.split(values, np.flatnonzero(chosen.begins)[1:])
    return np.concatenate([np.maximum.accumulate(part) for part in parts])


@np.errstate(divide="ignore", invalid="ignore")
def _chances(ahead: Ahead, limits: FloatArray, paths: int, rng: np.random.Generator) -> FloatArray:
    """Of being under in each row, exactly; then of having been, and of any, by simulation.

    They are summed over the stack of parameters.
    """
    leading, (mean, cov) = ahead.spec.panel.surveys.leading, ahead.signals(with_error=False)
    now = special.ndtr((limits - mean[..., leading]) / np.sqrt(linalg.diagonal(cov)[..., leading]))
    asked_for, simulated = (
        np.isfinite(limits).any(axis=0),
        np.zeros((len(limits), len(leading) + 1)),
    )
    every = zip(ahead.chosen.begins, dips(ahead, limits, paths, rng), strict=True)
    for row, (begins, under) in enumerate(every):
        if begins:
            ever = np.zeros((*under.shape[:2], asked_for.sum()), dtype=bool)
        ever |= under[..., asked_for]
        simulated[row, :-1][asked_for] = ever.sum(axis=(0, 1)) / paths
        simulated[row, -1] = ever.any(axis=-1).sum() / paths
    return np.hstack([np.nan_to_num(now).sum(axis=0), simulated])


def _about_extrapolation(fitted: Fitted, limits: FloatArray, under: BoolArray) -> Iterator[Finding]:
    highest = np.where(np.isnan(limits) | under, -np.inf, limits).max(axis=0)
    is_unseen = np.isfinite(highest) & (highest < np.nanmin(fitted.panel.mean, axis=0))
    if is_unseen.any():
        yield Finding(
            "outside_the_data",
            f"{listing(fitted.species[is_unseen])} was never seen as low as its threshold, so that "
            "risk is extrapolated.",
        )


def risk(fitted: Fitted, asked: Asked, check: bool, bootstrap: int, run: Runner) -> pd.DataFrame:
    """A column for each species that has a threshold, and one for any of them."""
    species, scales = fitted.species, scales_of(fitted, asked.log_base, with_levels=True)
    below, p = requests.by_name("below", asked.below, species), len(species)
    if np.isnan(below).all() or (below <= 0).any():
        raise ValueError("below must give some species an abundance above 0, as in {'wolf': 10}.")
    growth = requests.harvest_of(asked.harvest, species) / scales.unit
    scope = asked.scope._replace(every_segment=True)
    if (analysis := kept_analysis(fitted) if check else None) is not None:
        fitted, scope = analysis.amended, scope._replace(steady=analysis.amendments.trend)
    chosen = rows.ahead(fitted, asked.steps, scope)
    limits = _limits(chosen, scales, below)
    under = _under_already(chosen, limits, below)
    params, failures = None, list[Finding]()
    if check_count("bootstrap", bootstrap, 0):
        params, failures = futures.plausible_parameters(fitted, bootstrap, 0, run)
    count, rng = futures.number_of_draws(chosen, params), run.generator(1)
    paths = max(min(_PATHS, _MOST_NUMBERS // (len(chosen.at) * p)) // count, 1)
    every = (_harvested(ahead, growth) for ahead in futures.ahead(chosen, params))
    total = np.sum([_chances(ahead, limits, paths, rng) for ahead in every], axis=0) / count
    now, ever, of_any = total[:, :p], total[:, p:-1], total[:, -1]
    # The exact chances bound the others. In whole steps they are all there is to the first one.
    is_exact = chosen.begins[:, None] & (fitted.panel.interval is None)
    ever = _so_far(np.maximum(np.where(is_exact, now, np.maximum(now, ever)), under), chosen)
    names = [told_apart(name, [_ANY], "species") for name in species[np.isfinite(below)]]
    columns = pd.Index(names, name=species.name)
    table = pd.DataFrame(ever[:, np.isfinite(below)].clip(0, 1), chosen.labels, columns)
    table[_ANY] = of_any.clip(ever.max(axis=1), ever.sum(axis=1)).clip(0, 1)
    table.attrs["notes"] = [
        *about_amendments(analysis),
        *failures,
        *_about_extrapolation(fitted, limits, under),
    ]
    return table

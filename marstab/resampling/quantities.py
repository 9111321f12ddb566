"""What a bootstrap can be asked about, as a table with a row for each parameter vector."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, IntArray, check_choice
from marstab._findings import Finding, withheld_warnings
from marstab._progress import progress_bar
from marstab.community import Community, Setting, community_of
from marstab.dynamics import measures, responses
from marstab.dynamics.measures import System
from marstab.fit.fitted import Fitted, with_level
from marstab.fit.moderators import AT_MEANS, EvaluationPoints, for_communities
from marstab.specification.specification import Specification

LYAPUNOV = "lyapunov_exponent"
RADIUS = "radius"  # max_eigenvalue alone, which costs far less than all the measures
NAMED = ("params", "stability", "eigenvalues", "long_term_change", "sensitivity", LYAPUNOV)
Quantity = str | Callable[[Community], Any]
ARE_DETERMINANTS = np.array(
    [measure.base is measures.det_per_species for measure in measures.MEASURES.values()]
)
HUGE = 1e290  # stands for infinity, where infinite values must be put in order
# A system beyond a unit root is drawn back to this radius, where it needs a finite value.
_JUST_STATIONARY = 0.999


def check_quantity(of: Any) -> Quantity:
    return of if callable(of) else check_choice("of", of, NAMED)


def in_chunks(
    spec: Specification, draws: FloatArray, most: int = 10_000, at: FloatArray | None = None
) -> Iterator[System]:
    """The systems of `draws`, a few megabytes at a time."""
    size = int(np.clip(500_000 // spec.structure.n_cells, 1, most))
    return (spec.systems(draws[i : i + size], at) for i in range(0, len(draws), size))


def radii(spec: Specification, draws: FloatArray, at: FloatArray | None = None) -> FloatArray:
    """The largest modulus of each system's eigenvalues, as (draws, strata)."""
    return np.concatenate([system.radius for system in in_chunks(spec, draws, at=at)])


def _lyapunov_exponents(spec: Specification, draws: FloatArray) -> FloatArray:
    """Along each stratum's own sequence of moderators, as (draws, strata)."""
    panel, exponents = spec.panel, []
    if spec.choices.no_measures:
        return np.full((len(draws), panel.n_strata), np.nan)
    for g in range(panel.n_strata):
        alone, _, own = spec.of_strata(np.array([g]))
        z = alone.panel.filled_u[alone.panel.has_step][:, panel.moderators]
        m = alone.structure.matrices(draws[:, own])
        sequence = z if z.size else [None]
        exponents.append(responses.growth_rate(alone.dynamics.system(m, at).B for at in sequence))
    return np.hstack(exponents)


def flat(value: Any) -> pd.Series:
    """Any function's result as one labelled column."""
    if isinstance(value, pd.DataFrame):
        index = with_level(value.index, value.columns.to_flat_index())
        return pd.Series(value.to_numpy(float).ravel(), index)
    if isinstance(value, pd.Series | dict):
        return pd.Series(value, dtype=float)
    values = np.asarray(value, dtype=float)
    return pd.Series(values.ravel(), None if values.ndim else ["value"])


def _function(of: Quantity) -> Callable[[Community], Any]:
    return of if callable(of) else getattr(Community, of)


def estimate(
    fitted: Fitted, of: Quantity, at: EvaluationPoints = AT_MEANS
) -> tuple[pd.Series, list[Finding]]:
    """The quantity at the fit, and what a `Community` has to say of it."""
    if at is not AT_MEANS and of in ("params", LYAPUNOV):
        raise ValueError(f"of={of!r} does not depend on at. Leave that out.")
    if of == LYAPUNOV:
        values, index = evaluate(fitted, of, fitted.params[None])[0], pd.Index([of], name="measure")
        return fitted.concat([pd.Series([value], index) for value in values]), []
    if of == "params":
        return pd.Series(fitted.params, pd.Index(fitted.structure.names, name="parameter")), []
    return for_communities(fitted, lambda community: flat(_function(of)(community)), at)


def coefficients(community: Community) -> pd.DataFrame:
    return pd.concat([community.B, community.C], axis=1)


def _of_stack(of: Quantity, system: System, setting: Setting) -> FloatArray:
    count = len(system.B)
    if of == "stability":
        return measures.stability(system)
    if not callable(of) or of is coefficients:  # these take the whole stack at once
        return _function(of)(community_of(system, setting)).to_numpy().reshape(count, -1)
    values = [of(community_of(system[draw], setting)) for draw in range(count)]
    rows = [np.asarray(flat(v) if isinstance(v, dict) else v, float).ravel() for v in values]
    if len({len(row) for row in rows}) > 1:
        raise ValueError(
            "The function must return as many numbers for every draw. For an interval for "
            'each eigenvalue, pass of="eigenvalues".'
        )
    return np.array(rows)


def _ranked(of: Quantity, system: System, setting: Setting, fill: bool) -> FloatArray:
    """Values in which a non-stationary system is the least stable, the more so the further out.

    With `fill`, what it has no value for is taken just inside the unit circle.
    """
    system = replace(system, at_limits=True)
    values = _of_stack(of, system, setting)
    if np.isposinf(values).any():
        values = np.where(np.isposinf(values), HUGE * system.radius[:, None], values)
    rows = np.flatnonzero(np.isnan(values).any(axis=1))
    if fill and (rows := rows[~system[rows].stationary]).size:
        beyond = system[rows]
        inside = replace(beyond, B=beyond.B * (_JUST_STATIONARY / beyond.radius)[:, None, None])
        values = values.copy()
        values[rows] = np.where(
            np.isnan(values[rows]), _of_stack(of, inside, setting), values[rows]
        )
    return values


def evaluate(
    fitted: Fitted,
    of: Quantity,
    draws: FloatArray,
    progress: bool | None = False,
    *,
    ranked: bool = False,
    fill: bool = False,
    at: EvaluationPoints = AT_MEANS,
) -> FloatArray:
    """The quantity at each of `draws`, with points and strata side by side. See `_ranked`."""
    if of == "params":
        return draws
    if of == RADIUS:
        return radii(fitted.spec, draws)
    if of == LYAPUNOV:
        return _lyapunov_exponents(fitted.spec, draws)
    if len(at.values) > 1:
        each = (EvaluationPoints((point,)) for point in at.values)
        return np.hstack(
            [evaluate(fitted, of, draws, progress, ranked=ranked, fill=fill, at=x) for x in each]
        )
    parts = []
    # The caller counts the NaNs. A bar shows only if this turns out to be long.
    with withheld_warnings(), progress_bar(len(draws), "evaluating", progress and None) as bar:
        for system in in_chunks(fitted.spec, draws, 200 if callable(of) else 10_000, at.arrays[0]):
            stacks = [(system.of_stratum(g), setting) for g, setting in enumerate(fitted.settings)]
            found = [_ranked(of, *x, fill) if ranked else _of_stack(of, *x) for x in stacks]
            parts.append(np.hstack(found))
            bar.update(len(system.B))
    return np.concatenate(parts)


def may_vanish(
    fitted: Fitted, of: Quantity, draws: FloatArray, alpha: float, at: EvaluationPoints
) -> IntArray:
    """The places of the values that are 0 at a singular B, wherever det(B) has both signs.

    They are absolute values, so no draw reaches 0, however plausible that is.
    """
    if of not in ("stability", "eigenvalues") or fitted.systems.no_measures or fitted.systems.past:
        return np.zeros(0, dtype=np.intp)
    B = np.concatenate([fitted.spec.systems(draws, point).B for point in at.arrays], axis=1)
    negative = (np.linalg.slogdet(B).sign < 0).mean(axis=0)
    is_smallest = np.arange(B.shape[-1]) == B.shape[-1] - 1
    vanishes = ARE_DETERMINANTS if of == "stability" else is_smallest
    return np.flatnonzero(np.outer(np.minimum(negative, 1 - negative) > alpha / 2, vanishes))

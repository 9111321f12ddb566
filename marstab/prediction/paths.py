"""Simulated paths and impulse responses."""

from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, check_length
from marstab.dynamics import responses
from marstab.dynamics.inputs import as_array, is_labelled, variable_number
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg
from marstab.numerics.grouping import positions_by_label
from marstab.prediction import futures, rows
from marstab.resampling.runner import check_replicates
from marstab.statespace import simulator


def _given_shocks(
    what: str, given: Any, chosen: rows.Rows, count: int, names: pd.Index
) -> FloatArray | None:
    """The user's shocks, the same on every path: (rows, paths, names)."""
    if given is None:
        return None
    if isinstance(given, pd.Series | pd.DataFrame) and set(given.index) == set(chosen.labels):
        given = given.loc[chosen.labels]
    if isinstance(given, pd.DataFrame) and is_labelled(given):
        given = given.reset_index(drop=True)
    else:
        given = np.reshape(np.asarray(given), (len(given), -1))
    values = as_array(what, given, range(len(chosen.at)), names)
    return np.repeat(values[:, None], count, axis=1)


def _paths(
    chosen: rows.Rows,
    count: int,
    shocks: simulator.Shocks,
    params: FloatArray | None,
    rng: np.random.Generator,
) -> FloatArray:
    """Every series in the rows `chosen`. Each path has one future, and one of any `params`."""
    values = np.empty((len(chosen.at), count, chosen.fitted.panel.series.shape[1]))
    every = futures.smoothers(chosen, None if params is None else params[:count])
    if params is None:
        listed = list(every)
        which = rng.integers(len(listed), size=count) if listed[1:] else np.zeros(count, np.intp)
        every = (listed[number] for number in np.unique(which))
    else:
        which = np.arange(count) % len(params)
    for smoother, paths in zip(every, positions_by_label(which), strict=True):
        process, errors, first = shocks
        process, errors = (x if x is None else x[:, paths] for x in (process, errors))
        values[:, paths] = simulator.simulate(
            smoother.spec,
            smoother.updated_system,
            len(paths),
            rng,
            simulator.Shocks(process, errors, first),
            (chosen.at, smoother.states("predicted")),
        )
    return values


def simulate(
    fitted: Fitted,
    length: int,
    anchor: Any,
    scope: rows.Scope,
    *,
    measurement_shocks: Any,
    state_shocks: Any,
    initial_state: Any,
    repetitions: int | None,
    params: FloatArray | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    names = fitted.surveys.append(fitted.variables[len(fitted.species) :])
    check_length("nsimulations", length, len(names))
    chosen = rows.from_anchor(fitted, length, anchor, scope)
    spec = chosen.fitted.spec
    count = check_replicates(1 if repetitions is None else repetitions, 4 * length * len(names))
    process = _given_shocks("state_shocks", state_shocks, chosen, count, fitted.variables)
    errors = _given_shocks("measurement_shocks", measurement_shocks, chosen, count, names)
    if initial_state is not None:
        initial_state = as_array("initial_state", initial_state, spec.dynamics.layout.names)
    shocks = simulator.Shocks(
        # As in statsmodels, a row of shocks moves the next row's state.
        process=None if process is None else np.roll(process, 1, axis=0),
        observation=None if errors is None else errors[..., spec.observation.column],
        first_state=initial_state,
    )
    values = _paths(chosen, count, shocks, params, rng)
    values = values[..., spec.observation.reported]
    for j, family in enumerate(spec.panel.surveys.families):
        values[..., j] = family.recorded(values[..., j], spec.panel.size[chosen.at, :1, j])
    values[spec.panel.lacks_obs_covariates[chosen.at, 0], :, : len(fitted.surveys)] = np.nan
    values[spec.panel.idle[chosen.at]] = np.nan
    row, survey = np.nonzero(spec.panel.absent_surveys[chosen.at])
    values[row, :, survey] = np.nan
    if repetitions is not None:
        names = pd.MultiIndex.from_product([names, pd.RangeIndex(count, name="repetition")])
    return pd.DataFrame(values.mT.reshape(len(values), -1), chosen.labels, names)


def impulse_responses(
    fitted: Fitted, steps: int, impulse: Any, orthogonalized: bool, cumulative: bool, group: Any
) -> pd.DataFrame:
    names, dynamics, p = fitted.variables, fitted.spec.dynamics, len(fitted.species)
    T, Q = dynamics.responding(fitted.matrices), fitted.matrices.Q.copy()
    Q[:, :p, :p] = fitted.systems.Q[:, :p, :p]  # In continuous time the cells hold rates.
    index = pd.RangeIndex(check_length("steps", steps, len(names) ** 2, 0) + 1, name="step")
    if isinstance(impulse, str | int | np.integer):
        impulse = np.eye(len(names))[variable_number(names, impulse)]
    shock = as_array("impulse", impulse, names)
    impact = dynamics.impact(fitted.matrices)[:, : T.shape[-1]]

    def respond(g: int) -> pd.DataFrame:
        push = responses.shocks(Q[g], "cholesky") @ shock if orthogonalized else shock
        path = (linalg.powers(T[g], steps) @ impact[g] @ push)[:, :p]
        return pd.DataFrame(path.cumsum(axis=0) if cumulative else path, index, fitted.species)

    return fitted.by_stratum(respond) if group is None else respond(fitted.stratum_number(group))

"""Results: simulated paths and impulse responses."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import MAX_ROWS, FloatArray, Seed, check_count
from marstab.dynamics import linalg, responses
from marstab.dynamics.inputs import as_array
from marstab.estimation.simulate import propagate
from marstab.front import rows
from marstab.front.prediction import Predicting, variable_number
from marstab.inference.parallel import check_replicates


def _noise(
    given: Any, what: str, root: FloatArray, names: pd.Index, count: int, rng: Any
) -> FloatArray:
    """The user's shocks, or draws by each row's covariance `root`: (rows, count, variables)."""
    if given is None:
        return rng.standard_normal((len(root), count, len(names))) @ root
    values = as_array(what, np.reshape(given, (len(given), -1)), range(len(root)), names)
    return np.repeat(values[:, None], count, axis=1)


class Simulating(Predicting):
    """Paths of the fitted system."""

    def _simulated_rows(self, count: int, anchor: Any, *scope: Any) -> rows.Rows:
        model, fitted = self.model, self._fitted
        if isinstance(anchor, str) and anchor == "end":
            return rows.ahead(model, fitted, count, *scope)
        start = 0 if anchor is None or anchor == "start" else anchor
        every = rows.between(model, fitted, None, None, None, *scope[1:]).at
        if not rows.is_position(fitted, start):
            start = len(every) - rows.from_on(fitted, every, start)[::-1].cumprod().sum()
        start = int(start + len(every) * (start < 0))
        return rows.between(model, fitted, start, start + count - 1, *scope)

    def simulate(
        self,
        nsimulations: int,
        measurement_shocks: Any = None,
        state_shocks: Any = None,
        initial_state: Any = None,
        anchor: Any = None,
        repetitions: int | None = None,
        exog: Any = None,
        *,
        rng: Seed = None,
        group: Any = None,
        segment: Any = None,
    ) -> pd.DataFrame:
        """Simulate observations, with the data's own covariates and segments but no gaps.

        Parameters
        ----------
        nsimulations : int
            Number of rows; with ``anchor="end"``, for each group.
        measurement_shocks, state_shocks : array_like, optional
            Noise to use in place of random draws, a row for each step. As in
            statsmodels, a row of `state_shocks` moves the next row's state.
        initial_state : array_like, optional
            The state in the first row. By default it is drawn, given earlier data.
        anchor : {"start", "end"}, int or time
            Where to begin; ``"end"`` is the step after the data.
        repetitions : int, optional
            Number of paths, which become an inner level of the columns.
        exog, group, segment
            As for `get_prediction`.
        rng : int or Generator, optional
            Seed.

        Returns
        -------
        DataFrame
            The species, and then any latent covariates.
        """
        if check_count("nsimulations", nsimulations) > MAX_ROWS:
            raise ValueError(f"nsimulations may be at most {MAX_ROWS:,}.")
        fitted, at, index = self._simulated_rows(nsimulations, anchor, exog, group, segment)
        form, m, names = fitted.form, fitted.matrices, fitted.variables
        count = check_replicates(
            1 if repetitions is None else repetitions, 4 * len(at) * len(names)
        )
        generator, group_of = np.random.default_rng(rng), fitted.panel.group[at]
        linked = fitted.panel.linked[at] & (np.diff(at, prepend=-2) == 1)
        shocks, errors = (
            _noise(given, what, linalg.matrix_root(cov)[group_of], names, count, generator)
            for given, what, cov in (
                (state_shocks, "state_shocks", m.Q),
                (measurement_shocks, "measurement_shocks", m.R),
            )
        )
        if state_shocks is not None:
            shocks = np.roll(shocks, 1, axis=0)
        forcing = shocks @ form.latent.impact(m)[group_of].mT + fitted.system.intercept[at, None]
        begins = at[~linked]
        spread = linalg.matrix_root(fitted.filtered.predicted_state_cov.T[begins])
        forcing[~linked] = generator.standard_normal(forcing[~linked].shape) @ spread
        forcing[~linked] += fitted.filtered.predicted_state.T[begins, None]
        if initial_state is not None:
            forcing[0] = as_array("initial_state", initial_state, self.model.state_names)
        part = replace(fitted.panel, group=group_of, linked=linked)
        values = propagate(part, fitted.system.T, forcing)[..., form.latent.slots] + errors
        if form.has_offset:
            values[..., : form.p] += fitted.system.offset[at, None]
        values[fitted.panel.idle[at]] = np.nan
        if repetitions is not None:
            names = pd.MultiIndex.from_product([names, pd.RangeIndex(count, name="repetition")])
        return pd.DataFrame(values.mT.reshape(len(at), -1), index, names)

    def impulse_responses(
        self,
        steps: int = 1,
        impulse: Any = 0,
        orthogonalized: bool = False,
        cumulative: bool = False,
        *,
        group: Any = None,
    ) -> pd.DataFrame:
        """Response of each species to one shock, at steps 0 to `steps`.

        Parameters
        ----------
        steps : int
            The last step.
        impulse : str, int or array_like
            The species or latent covariate that is raised by 1, or a shock to each.
        orthogonalized : bool
            Shock a column of Q's Cholesky factor instead.
        cumulative : bool
            Sum the responses over steps.
        group : optional
            Give only this group's.

        Returns
        -------
        DataFrame
        """
        fitted, names = self._fitted, self._fitted.variables
        index = pd.RangeIndex(check_count("steps", steps, 0) + 1, name="step")
        if isinstance(impulse, str | int | np.integer):
            impulse = np.eye(len(names))[variable_number(names, impulse)]
        shock = as_array("impulse", impulse, names)

        def respond(g: int) -> pd.DataFrame:
            Q = fitted.matrices.Q[g]
            push = responses.shocks(Q, "cholesky") @ shock if orthogonalized else shock
            push = fitted.form.latent.impact(fitted.matrices)[g] @ push
            path = (linalg.powers(fitted.system.T[g], steps) @ push)[:, : fitted.form.p]
            return pd.DataFrame(path.cumsum(axis=0) if cumulative else path, index, fitted.species)

        return fitted.by_group(respond) if group is None else respond(fitted.group_number(group))

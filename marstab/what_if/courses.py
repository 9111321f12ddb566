"""What a scenario does at each step: the push, its lifting, and the timing of lagged covariates."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray
from marstab.dynamics import requests
from marstab.dynamics.what_if import Phase, Push
from marstab.fit.fitted import Fitted
from marstab.specification.definition import panel_of
from marstab.what_if.scales import require_own_units


class RaisedColumns:
    """Some raw columns with a number added, and what that does to the covariates made from them."""

    def __init__(self, fitted: Fitted, given: Any) -> None:
        self._fitted, source = fitted, fitted.definition.source
        moderating = source.measurement.columns_of("moderators")
        right = [name for name in source.design.right if name not in source.key_columns.values()]
        names = pd.Index(dict.fromkeys([*right, *moderating]))
        added = pd.Series(requests.by_name("covariates", given, names, "column"), names).dropna()
        for name in added.index:
            if name in moderating:
                raise ValueError(
                    f"{name} is a moderator, and changes B too. Compare values of at=."
                )
            if not pd.api.types.is_numeric_dtype(source.table[name]):
                raise ValueError(f"{name} is no column of numbers, so nothing can be added to it.")
        require_own_units(fitted, added.index)
        self._added, self.reach = added, fitted.labels.longest_lag if len(added) else 0
        if len(added):
            source.check_new_rows(self._table(np.ones(len(source.table), bool)), replacing=True)

    def _table(self, is_raised: BoolArray) -> pd.DataFrame:
        table = self._fitted.definition.source.table
        return table.assign(**{k: table[k] + x * is_raised for k, x in self._added.items()})

    def changes(self, window: tuple[bool, ...] = (True,)) -> FloatArray:
        """Each stratum's mean change in each covariate, as (strata, covariates).

        `window` says whether the columns were raised in each of the last steps, the latest last.
        It is laid along each segment again and again, and read in the rows where it ends.
        """
        fitted, definition, panel = self._fitted, self._fitted.definition, self._fitted.panel
        if self._added.empty or not any(window):
            return np.zeros(fitted.covariate_means.shape)
        window, grid = (True,) if all(window) else window, fitted.labels.grid
        phase = grid.position % len(window)
        source = replace(definition.source, table=self._table(np.array(window)[phase[grid.slot]]))
        raised = definition.keeping_learnt(source, appended=False)
        change = panel_of(raised, definition.options_on_grid)[0].u - panel.u
        change[phase != len(window) - 1] = np.nan
        return np.nan_to_num(panel.stratum_means(change)[:, panel.is_exog])


def course(push: Push, raised: RaisedColumns, steps: int, duration: int | None) -> Iterator[Phase]:
    """The phases of a push that acts on steps 1 to `duration`, up to the last of `steps`."""
    last, reach = steps if duration is None else duration, raised.reach
    lifted = Push(
        np.zeros_like(push.held), np.zeros_like(push.level), 0 * push.growth, push.covariates
    )
    windows = (
        tuple(1 <= earlier <= last for earlier in range(step - reach, step + 1))
        for step in range(1, steps + 1)
    )
    for window, alike in groupby(windows):
        own = push if window[-1] else lifted
        yield Phase(own._replace(covariates=raised.changes(window)), len(list(alike)))

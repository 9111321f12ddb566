"""What new and revised data did to the estimates of some rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray
from marstab.estimation.kalman import Loader
from marstab.estimation.statespace import StateSpace
from marstab.front.rows import Rows
from marstab.inference.bootstrap.quantities import with_level
from marstab.inference.fitted import Fitted
from marstab.report.tables import Summarised, Summary, block

_MAX_UPDATES = 2000


def _previous_form(old: Fitted, new: Fitted) -> StateSpace:
    """The old data on the rows of the new."""
    at = new.labels.grid.index.get_indexer(old.labels.grid.index)
    kept = old.panel.seen | (at >= 0)
    if (at[kept] < 0).any() or old.panel.y.shape[1] > new.panel.y.shape[1]:
        raise ValueError("The updated data must have every row of the previous data.")
    y, u = np.full_like(new.panel.y, np.nan), new.panel.u.copy()
    y[at[kept], : old.panel.y.shape[1]] = old.panel.y[kept]
    u[:, new.panel.latent] = np.nan
    u[at[kept]] = np.where(np.isnan(old.panel.u[kept]), u[at[kept]], old.panel.u[kept])
    return StateSpace(replace(new.panel, y=y, u=u), new.structure)


class News(Summarised):
    """The effect of a change in the data, under the names that statsmodels uses.

    Attributes
    ----------
    prev_impacted_forecasts, post_impacted_forecasts : DataFrame
        Expected log abundances before and after.
    total_impacts, update_impacts, revision_impacts : DataFrame
        Their difference; the part due to new values; and the part due to changed
        ones, or to a new segment's start.
    update_realized, update_forecasts, news : Series
        Each new value, what was expected of it, and the difference.
    weights : DataFrame
        The effect of one unit of each piece of news (row) on each estimate.
    """

    def __init__(self, old: Fitted, impacted: Rows, species: list[int]) -> None:
        new = impacted.fitted
        form, before = new.form, _previous_form(old, new)
        names = new.species[species]

        def expected(these: StateSpace) -> FloatArray:
            system = these.system(new.params)
            return these.signal(system, Loader(these).new(system).smooth().smoothed_state.T)

        def table(signal: FloatArray) -> pd.DataFrame:
            return pd.DataFrame(signal[impacted.at][:, species], impacted.labels, names)

        fresh = form.observed & ~before.observed
        if fresh.sum() > _MAX_UPDATES:
            raise ValueError(
                f"There are {fresh.sum():,} new values; the limit is {_MAX_UPDATES:,}."
            )
        revised = expected(form.with_obs(np.where(fresh, np.nan, form.obs)))
        self.prev_impacted_forecasts = table(expected(before))
        self.post_impacted_forecasts = table(expected(form))
        self.total_impacts = self.post_impacted_forecasts - self.prev_impacted_forecasts
        self.revision_impacts = table(revised) - self.prev_impacted_forecasts
        self.update_impacts = self.total_impacts - self.revision_impacts

        updates = with_level(new.labels.grid.index, new.variables[form.variable])[fresh.ravel()]
        self.update_realized = pd.Series(form.obs[fresh], updates, name="observed")
        self.update_forecasts = pd.Series(revised[fresh], updates, name="expected")
        self.news = (self.update_realized - self.update_forecasts).rename("news")
        weights = np.empty((len(updates), self.total_impacts.size))
        for weight, cell in zip(weights, np.argwhere(fresh), strict=True):
            obs = np.where(fresh, revised, form.obs)  # the smoother is linear in these
            obs[tuple(cell)] += 1
            weight[:] = table(expected(form.with_obs(obs)) - revised).to_numpy().ravel()
        self.weights = pd.DataFrame(weights, updates, with_level(impacted.labels, names))

    @property
    def impacts(self) -> pd.DataFrame:
        """The estimates and the impacts side by side."""
        parts: dict[str, Any] = {
            "estimate (prev)": self.prev_impacted_forecasts,
            "impact of revisions": self.revision_impacts,
            "impact of news": self.update_impacts,
            "total impact": self.total_impacts,
            "estimate (new)": self.post_impacted_forecasts,
        }
        flat = {name: part.to_numpy().ravel() for name, part in parts.items()}
        return pd.DataFrame(flat, self.weights.columns)

    def summary(self) -> Summary:
        """The impacts and the news."""
        updates = pd.concat([self.update_realized, self.update_forecasts, self.news], axis=1)
        return Summary("News", [block("Impacts", self.impacts), block("New values", updates)])

"""What new and revised data did to the estimates of some rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, as_list, check_choice, check_count, copied_property
from marstab.dynamics.inputs import variable_number
from marstab.fit.fitted import Fitted, with_level
from marstab.prediction import rows
from marstab.report.blocks import block
from marstab.report.tables import Summarised, Summary
from marstab.specification import capabilities
from marstab.specification.specification import Specification
from marstab.statespace.smoother import Smoother

_MAX_UPDATES = 2000


def _on_new_rows(old: Fitted, new: Fitted) -> Specification:
    """The old data on the rows of the new."""
    at = new.labels.grid.index.get_indexer(old.labels.grid.index)
    kept = old.panel.seen | (at >= 0)
    if (at[kept] < 0).any() or old.panel.y.shape[1] > new.panel.y.shape[1]:
        raise ValueError("The updated data must have every row of the previous data.")
    empty = new.panel.with_series(np.full(new.panel.series.shape, np.nan))
    y, u = empty.y, empty.u
    y[at[kept], : old.panel.y.shape[1]] = old.panel.y[kept]
    u[at[kept]] = np.where(np.isnan(old.panel.u[kept]), u[at[kept]], old.panel.u[kept])
    levels = old.panel.moments if old.panel.strata == new.panel.strata else None
    return new.spec.with_panel(replace(empty, y=y, u=u, learnt_moments=levels))


class News(Summarised):
    """The effect of a change in the data, under the names that statsmodels uses."""

    def __init__(self, old: Fitted, impacted: rows.Rows, species: list[int]) -> None:
        self._new, self._impacted, self._species = impacted.fitted, impacted, species
        self._before, self._samples = _on_new_rows(old, self._new), self._new.spec.samples
        self._fresh = self._new.spec.counted & ~self._before.counted
        if self._fresh.sum() > _MAX_UPDATES:
            raise ValueError(
                f"There are {self._fresh.sum():,} new values; the limit is {_MAX_UPDATES:,}."
            )
        self._revised = self._expected(self._new.spec, np.where(self._fresh, np.nan, self._samples))
        names = self._new.surveys.append(self._new.variables[len(self._new.species) :])
        series = names[self._new.spec.observation.column]
        self._updates = with_level(self._new.labels.grid.index, series)[self._fresh.ravel()]

    def _expected(self, spec: Specification, samples: FloatArray | None = None) -> FloatArray:
        smoother = Smoother(spec, self._new.params, samples)
        return smoother.signal(smoother.states("smoothed").mean)

    def _table(self, signal: FloatArray) -> pd.DataFrame:
        at, labels = self._impacted.at, self._impacted.labels
        return pd.DataFrame(
            signal[at][:, self._species], labels.copy(), self._new.surveys[self._species]
        )

    @copied_property
    def prev_impacted_forecasts(self) -> pd.DataFrame:
        """Expected log abundances before the change."""
        return self._table(self._expected(self._before))

    @copied_property
    def post_impacted_forecasts(self) -> pd.DataFrame:
        """Expected log abundances after it."""
        return self._table(self._expected(self._new.spec))

    @property
    def total_impacts(self) -> pd.DataFrame:
        """The later forecasts less the earlier ones."""
        return self.post_impacted_forecasts - self.prev_impacted_forecasts

    @property
    def revision_impacts(self) -> pd.DataFrame:
        """The part of it due to changed values, or to a new segment's start."""
        return self._table(self._revised) - self.prev_impacted_forecasts

    @property
    def update_impacts(self) -> pd.DataFrame:
        """The part of it due to new values."""
        return self.total_impacts - self.revision_impacts

    @property
    def update_realized(self) -> pd.Series:
        """Each new value."""
        return pd.Series(self._samples[self._fresh], self._updates.copy(), name="observed")

    @property
    def update_forecasts(self) -> pd.Series:
        """What was expected of it."""
        return pd.Series(self._revised[self._fresh], self._updates.copy(), name="expected")

    @property
    def news(self) -> pd.Series:
        """Each new value, less what was expected."""
        return (self.update_realized - self.update_forecasts).rename("news")

    @property
    def _estimates(self) -> pd.MultiIndex:
        return with_level(self._impacted.labels, self._new.surveys[self._species])

    @copied_property
    def weights(self) -> pd.DataFrame:
        """The effect of one unit of each run of news (row) on each estimate."""
        weights = np.empty((len(self._updates), len(self._estimates)))
        for weight, cell in zip(weights, np.argwhere(self._fresh), strict=True):
            # The smoother is linear in the samples.
            samples = np.where(self._fresh, self._revised, self._samples)
            samples[tuple(cell)] += 1
            change = self._expected(self._new.spec, samples) - self._revised
            weight[:] = self._table(change).to_numpy().ravel()
        return pd.DataFrame(weights, self._updates, self._estimates)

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
        return pd.DataFrame(flat, self._estimates)

    def summary(self) -> Summary:
        """The impacts and the news."""
        updates = pd.concat([self.update_realized, self.update_forecasts, self.news], axis=1)
        return Summary("News", [block("Impacts", self.impacts), block("New values", updates)])


def in_order(one: Fitted, other: Fitted, comparison_type: str | None) -> tuple[Fitted, Fitted]:
    """The earlier and the later of two fits. `comparison_type` says which `other` is."""
    if not other.all_params.equals(one.all_params):
        raise ValueError(
            "news compares data under the same parameters. Make the comparison with "
            "append or apply, without refit."
        )
    if comparison_type is None:
        mine, theirs = (np.isfinite(fitted.panel.series).sum() for fitted in (one, other))
        if mine == theirs:
            raise ValueError(
                'Say which data are the later: pass comparison_type="updated" or "previous".'
            )
        comparison_type = "updated" if theirs > mine else "previous"
    check_choice("comparison_type", comparison_type, ("previous", "updated"))
    return (one, other) if comparison_type == "updated" else (other, one)


def news(
    old: Fitted,
    new: Fitted,
    start: Any,
    end: Any,
    periods: int | None,
    species: Any,
    scope: rows.Scope,
) -> News:
    for fitted in (old, new):
        capabilities.require(fitted.spec, "news")
    if start is None and end is None:
        impacted = rows.ahead(new, periods or 1, scope)
    elif periods is None:
        impacted = rows.between(new, start, end, scope)
    elif end is None:
        impacted = rows.from_anchor(new, check_count("periods", periods), start, scope)
    else:
        raise ValueError("Give periods with start, and not with end.")
    if impacted.other_futures:
        raise ValueError('news needs one future of the covariates: pass a table, or exog="mean".')
    names = new.surveys
    return News(old, impacted, [variable_number(names, x) for x in as_list(species) or names])

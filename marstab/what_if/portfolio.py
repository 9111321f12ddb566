"""How steady the species' total is."""

from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray
from marstab.community import PORTFOLIO_INDEX
from marstab.data.panel import over_replicates
from marstab.dynamics import requests, what_if
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg
from marstab.resampling.intervals import widened_for_curvature
from marstab.specification.structure import Matrices
from marstab.what_if.scales import scales_of
from marstab.what_if.variation import OfVariation, Sources


class Portfolio(OfVariation):
    """The measures of the total, in a typical label of any random intercepts."""

    def __init__(self, fitted: Fitted, at: Any, log_base: float | None, weights: Any) -> None:
        super().__init__(fitted, at)
        scales = scales_of(fitted, log_base, with_levels=True)
        self._scales, self._weights = scales, requests.weights_of(weights, fitted.species)
        columns = np.concatenate([np.zeros(0, dtype=np.intp), *self.terms.values()])
        self._columns = columns[fitted.panel.in_state[columns]]

    def _moments(self, sources: Sources, centre: FloatArray) -> tuple[FloatArray, FloatArray]:
        panel, unit = self.fitted.panel, self._scales.unit
        V = (sources.of_noise() + sources.of_drivers()) * linalg.outer(unit, unit)
        course = sources.course(self._columns) if self._columns.size else None
        found = []
        for g, rows in enumerate(panel.stratum_rows):
            states = centre[:, g, None] + (0 if course is None else course[:, rows])
            found.append(what_if.lognormal(self._scales.logs(states), V[:, g]))
        means, covs = zip(*found, strict=True)
        return np.stack(means, axis=1), np.stack(covs, axis=1)

    def _linked(self, m: Matrices) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The long-run states, and the abundances' means and relative covariance, with links."""
        whole, is_exog = Sources(self, m, links=True), self.fitted.panel.is_exog
        in_state = whole.system.A + linalg.apply(whole.system.C, self.means[:, is_exog])
        states = linalg.equilibrium(whole.system.B, in_state[..., None])
        centre = states[..., : len(self._weights), 0]
        return centre, *self._moments(whole, centre)

    def _values(self, m: Matrices) -> FloatArray:
        _, mean, cov = self._linked(m)
        return what_if.portfolio(mean * self._weights, cov)

    def _without_links(self) -> FloatArray:
        """The fit's measures if the species kept their means, and did not affect each other."""
        m = self.fitted.spec.structure.matrices(self.fitted.params[None])
        centre, mean, _ = self._linked(m)
        cov = self._moments(Sources(self, m, links=False), centre)[1]
        return what_if.portfolio(mean * self._weights, cov)[0]

    def _observed(self, g: int) -> FloatArray:
        """The portfolio's measures in the samples themselves, from rows that have every species."""
        panel, rows = self.fitted.panel, self.fitted.panel.stratum_rows[g]
        surveys = panel.surveys
        counts = over_replicates(panel.y / np.nan_to_num(panel.size, nan=1), axis=1)[
            :, surveys.leading
        ]
        values = np.where(
            surveys.are_raw[surveys.leading], counts, np.exp(self._scales.logs(panel.mean))
        )
        table = pd.DataFrame(np.where(panel.is_present, values, 0)[rows]).dropna()
        if len(table) < 3:
            return np.full(len(PORTFOLIO_INDEX), np.nan)
        mean = table.mean().to_numpy()
        label = (
            0 * table.index
            if panel.clusters is None
            else panel.clusters.number[rows, -1][table.index]
        )
        relative = (table / table.groupby(label).transform("mean")).fillna(1)
        return what_if.portfolio(mean * self._weights, relative.cov().to_numpy())

    def table(self, draws: FloatArray | None = None, alpha: float = 0.05) -> pd.DataFrame:
        (estimate,) = self.evaluate(self.fitted.params[None])
        columns, drawn = {"estimate": estimate}, None
        if draws is not None:
            drawn = self.evaluate(draws)
            ranked, centre = drawn.copy(), self.evaluate(np.median(draws, axis=0)[None])
            # A total that never settles is the least steady.
            ranked[np.isnan(drawn[..., 0]), 0] = np.inf
            ends = widened_for_curvature(ranked.reshape(len(ranked), -1), centre.ravel(), alpha)
            columns["lower"], columns["upper"] = ends
        observed = np.array([self._observed(g) for g in range(len(estimate))])
        table = self.labelled(
            columns | {"no_links": self._without_links(), "observed": observed}, PORTFOLIO_INDEX
        )
        return self.noted(table, self._findings(drawn, alpha))

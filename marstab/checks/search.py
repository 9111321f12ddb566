"""Breaks found one at a time (Bai and Perron 1998), with p-values by simulation."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._base import IntArray, check_memory, withheld_warnings
from marstab.checks.scan import Scan
from marstab.data.time.grid import show
from marstab.estimation.base import FitOptions
from marstab.fit import fitting
from marstab.fit.fitted import Fitted
from marstab.resampling.replicates import simulated_pvalue
from marstab.specification.definition import Definition
from marstab.statespace.simulator import Simulator

_CHUNK = 50  # data sets that are simulated at a time


class Break(NamedTuple):
    """A date, by its number among the times, and what is known of it."""

    date: int
    pvalue: float
    ratios: pd.Series  # by the numbers of all the dates that were tried


class Search:
    """Breaks in the matrices of some `letters`, besides any that the model has."""

    def __init__(
        self, definition: Definition, fixed: Mapping[str, float], letters: str, trim: float
    ) -> None:
        self.definition, self._fixed, self.letters, self._trim = definition, fixed, letters, trim
        self.times = pd.Index(definition.labels.grid.keys.time).unique().sort_values()
        panel, index = definition.spec.panel, definition.spec.structure.index
        columns = panel.n_groups * index.coef.shape[-1]
        changing = columns if {"B", "C"} & set(letters) else panel.n_groups + len(panel.species)
        numbers = 8 * len(panel.group) * changing * columns
        check_memory(numbers, "The search for breaks", "Let fewer matrices vary, or fit a part.")

    def with_breaks(self, changes: Mapping[int, str]) -> Definition:
        """The model in which some matrices change at each of some dates."""
        options = self.definition.options_to_refit
        added = {show(self.times[date]): letters for date, letters in changes.items() if letters}
        breaks = (options.breaks or {}) | added
        return self.definition.with_options(replace(options, breaks=breaks or None))

    def fit(self, changes: Mapping[int, str]) -> Fitted:
        with withheld_warnings():
            return fitting.fit(self.with_breaks(changes), self._fixed, FitOptions(starts=1))

    def _simulated(
        self, null: Fitted, scan: Scan, dates: IntArray, n: int, rng: np.random.Generator
    ) -> Iterator[float]:
        simulator = Simulator(null.spec)
        for start in range(0, n, _CHUNK):
            for series in simulator(null.params, min(_CHUNK, n - start), rng).swapaxes(0, 1):
                yield scan.ratios(null.panel.with_series(series), dates).max()

    def _next(self, found: list[Break], n: int, rng: np.random.Generator) -> Break | None:
        """The best further break, tested against the fit that has those `found`."""
        null = self.fit(dict.fromkeys((x.date for x in found), self.letters))
        scan = Scan(null.definition, self.letters)
        if not (dates := scan.dates(self._trim)).size:
            return None
        ratios = pd.Series(scan.ratios(null.panel, dates), dates)
        self.with_breaks({ratios.idxmax(): self.letters})  # A model that cannot break is refused.
        draws = np.nan_to_num(list(self._simulated(null, scan, dates, n, rng)), nan=np.inf)
        return Break(ratios.idxmax(), simulated_pvalue(draws, ratios.max()), ratios)

    def _dated_again(self, one: Break, others: list[Break]) -> Break:
        """A break's date given all the others, of which the first search knew nothing."""
        definition = self.with_breaks(dict.fromkeys((x.date for x in others), self.letters))
        scan = Scan(definition, self.letters)
        dates, fixed = scan.dates(self._trim / 3), np.sort([x.date for x in others])
        dates = dates[fixed.searchsorted(dates) == fixed.searchsorted(one.date)]
        ratios = pd.Series(scan.ratios(definition.spec.panel, dates), dates)
        best = ratios[np.intersect1d(dates, [*scan.dates(self._trim), one.date])].idxmax()
        return Break(best, one.pvalue, ratios)

    def run(
        self, alpha: float, most: int, n: int, rng: np.random.Generator
    ) -> tuple[list[Break], Break | None]:
        """The breaks that are supported, in order of time, and the best one that is not."""
        found, rejected = list[Break](), None
        while len(found) < most and (best := self._next(found, n, rng)) is not None:
            if best.pvalue > alpha:
                rejected = best
                break
            found.append(best)
        if not found and rejected is None:
            raise ValueError(
                "No date leaves enough rows on both sides in every group. Lower trim, or let fewer "
                "matrices vary."
            )
        for k in range(len(found)):
            found[k] = self._dated_again(found[k], found[:k] + found[k + 1 :])
        return sorted(found, key=lambda x: x.date), rejected

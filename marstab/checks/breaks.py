"""Breaks found one at a time (Bai and Perron 1998), with p-values by simulation."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from marstab._base import FloatArray, check_memory
from marstab.checks.scan import Scan
from marstab.checks.slow_null import SlowNull
from marstab.data.time.grid import show
from marstab.fit import fitting
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg
from marstab.resampling.replicates import simulated_pvalue
from marstab.specification.definition import Definition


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
        numbers = 8 * Scan(definition, letters).numbers
        check_memory(numbers, "The search for breaks", "Let fewer matrices vary, or fit a part.")

    def with_breaks(self, changes: Mapping[int, str]) -> Definition:
        """The model in which some matrices change at each of some dates."""
        options = self.definition.options_to_refit
        added = {show(self.times[date]): letters for date, letters in changes.items() if letters}
        breaks = (options.breaks or {}) | added
        return self.definition.with_options(replace(options, breaks=breaks or None))

    def fit(self, changes: Mapping[int, str]) -> Fitted:
        return fitting.refit(self.with_breaks(changes), self._fixed)

    def _next(self, found: list[Break], n: int, rng: np.random.Generator) -> Break | None:
        """The best further break, tested against a slow community with the breaks `found`."""
        definition = self.with_breaks(dict.fromkeys((x.date for x in found), self.letters))
        scan = Scan(definition, self.letters)
        if not (dates := scan.dates(self._trim)).size:
            return None
        ratios = pd.Series(scan.ratios(definition.spec.panel.mean[None], dates)[0], dates)
        self.with_breaks({ratios.idxmax(): self.letters})  # A model that cannot break is refused.
        null = SlowNull(definition)
        draws = null.statistics(lambda series: scan.ratios(series, dates).max(axis=1), n, rng)
        return Break(ratios.idxmax(), simulated_pvalue(draws, ratios.max()), ratios)

    def _dated_again(self, one: Break, others: list[Break]) -> Break:
        """A break's date given all the others, of which the first search knew nothing."""
        definition = self.with_breaks(dict.fromkeys((x.date for x in others), self.letters))
        scan = Scan(definition, self.letters)
        dates, fixed = scan.dates(self._trim / 3), np.sort([x.date for x in others])
        dates = dates[fixed.searchsorted(dates) == fixed.searchsorted(one.date)]
        ratios = pd.Series(scan.ratios(definition.spec.panel.mean[None], dates)[0], dates)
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


def tests(search: Search, date: int, dates: list[int]) -> dict[str, list[Any]]:
    """For each matrix, the test that it stays the same at `date` while all others change."""
    spec = search.definition.spec
    every = "ABCQ" if (spec.structure.index.C[..., spec.panel.is_exog] >= 0).any() else "ABQ"
    others, found = dict.fromkeys(dates, search.letters), {x: [np.nan] * 3 for x in every}
    with suppress(ValueError):  # A regime is too short for so many parameters.
        full = search.fit(others | {date: every})
        found["A"] = _of_means(full, show(search.times[date]))
        for letter in every[1:]:
            restricted = search.fit(others | {date: every.replace(letter, "")})
            df = full.n_parameters - restricted.n_parameters
            statistic = 2 * (full.plain.llf - restricted.plain.llf) * _sims_correction(full)
            found[letter] = [statistic, df, stats.chi2.sf(statistic, df)]
    return found


def _of_means(full: Fitted, date: str) -> list[Any]:
    """Wald's test that the regimes on both sides of `date` have the same long-run means.

    A itself is the step from log abundances of 0, which changes with B and with their units.
    """
    panel, regimes, p = full.panel, full.panel.regimes, len(full.species)
    assert regimes is not None
    before = regimes.dates.index(date) + np.arange(0, panel.n_strata, panel.n_regimes)
    u = full.covariate_means.mean(axis=0)

    def change(params: FloatArray) -> FloatArray:
        system = full.spec.systems(params)
        means = linalg.equilibrium(system.B, (system.A + system.C @ u)[..., None])[:, :p, 0]
        return (means[before + 1] - means[before]).ravel()

    slopes = approx_fprime(full.params, change).reshape(-1, len(full.params))
    cov, found = (
        slopes @ np.nan_to_num(full.errors.cov(full.cov_type)) @ slopes.T,
        change(full.params),
    )
    if not np.isfinite(cov).all():
        return [np.nan] * 3
    statistic = found @ np.linalg.pinv(cov, 1e-8, hermitian=True) @ found * _sims_correction(full)
    df = np.linalg.matrix_rank(cov, rtol=1e-8, hermitian=True)
    return [statistic, df, stats.chi2.sf(statistic, df)]


def _sims_correction(full: Fitted) -> float:
    """What a statistic is multiplied by, for the parameters that were estimated."""
    return 1 - full.n_parameters / full.counted.sum()

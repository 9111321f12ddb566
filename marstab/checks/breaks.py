"""Breaks found one at a time (Bai and Perron 1998), with p-values by simulation."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from marstab._base import BoolArray, FloatArray, IntArray, check_memory
from marstab.checks.regression import Regression, by_parameter, from_each_time_on
from marstab.data.panel import Panel
from marstab.data.time.grid import show
from marstab.fit import fitting
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg
from marstab.numerics.grouping import totals
from marstab.resampling.replicates import simulated_pvalue
from marstab.specification.definition import Definition
from marstab.specification.regimes import changing_columns
from marstab.statespace.simulator import Simulator


def _interpolated(values: FloatArray) -> FloatArray:
    values, rows = values.copy(), np.arange(len(values))
    for column in values.T:
        if (seen := np.isfinite(column)).any() and not seen.all():
            column[:] = np.interp(rows, rows[seen], column[seen])
    return np.nan_to_num(values)


class Scan:
    """Least squares on the samples as they are, with gaps bridged by straight lines.

    With complete logs that is the model itself. Otherwise it is only a statistic, whose
    distribution comes from treating simulated samples in the same way.
    """

    def __init__(self, definition: Definition, letters: str) -> None:
        self._panel, self._letters = definition.spec.panel, letters
        self.time: IntArray = pd.factorize(definition.labels.grid.keys.time, sort=True)[0]
        self.live = self._panel.has_step & self._panel.seen
        structure = definition.spec.structure
        ones = np.ones((len(self.time), structure.index.coef.shape[-1]))
        marks = by_parameter(self._panel, structure, ones)
        self._marks = np.hstack(marks)  # the rows of each regressor
        self._column = np.arange(len(marks)).repeat([part.shape[1] for part in marks])
        self._changes = changing_columns(self._panel, definition.names, letters)[self._column]

    def regression(self, panel: Panel) -> Regression:
        """That of each row of `panel`, which has this model's design, on the row before."""
        x, u = _interpolated(panel.mean), _interpolated(panel.u)
        causes = np.column_stack([np.roll(x, 1, axis=0), u])
        table = np.column_stack([np.ones(len(x)), causes - causes.mean(axis=0)])
        weight = self.live * np.sqrt(panel.weights / panel.step_lengths**2)
        return Regression(x, table[:, self._column] * self._marks, weight)

    def _of_coefficients(self, regression: Regression, dates: IntArray) -> FloatArray:
        z = regression.x[:, self._changes] * regression.weight[:, None]
        z = z / np.linalg.norm(z, axis=0).clip(1e-300)
        others = np.hstack([z, regression.basis, regression.white])
        sums = from_each_time_on(linalg.outer(z, others), self.time)[dates]
        own, known, scores = np.split(sums, np.cumsum([z.shape[1], regression.basis.shape[1]]), -1)
        gram = own - known @ known.mT + 1e-9 * np.eye(z.shape[1])
        left = np.eye(scores.shape[-1]) - scores.mT @ np.linalg.solve(gram, scores)
        return -self.live.sum() * np.linalg.slogdet(left).logabsdet

    def _of_noise(self, regression: Regression, dates: IntArray) -> FloatArray:
        white, group = regression.white, self._panel.stratum
        # Each group's residuals are first given the same covariance.
        cov = totals(linalg.outer(white, white), group, group.max() + 1)
        cov /= np.bincount(group, self.live).clip(1)[:, None, None]
        white = linalg.apply(np.linalg.pinv(linalg.matrix_root(cov))[group], white)
        later = from_each_time_on(linalg.outer(white, white), self.time)
        steps = from_each_time_on(self.live * 1.0, self.time)

        def deviance(products: FloatArray, count: FloatArray) -> FloatArray:
            return count * np.linalg.slogdet(products / count[..., None, None]).logabsdet

        before = deviance(later[0] - later[dates], steps[0] - steps[dates])
        return deviance(later[0], steps[0]) - before - deviance(later[dates], steps[dates])

    def ratios(self, panel: Panel, dates: IntArray) -> FloatArray:
        """Twice the gain in log-likelihood from a break at each of `dates`, which number times."""
        regression, found = self.regression(panel), np.zeros(len(dates))
        if self._changes.any():
            found += self._of_coefficients(regression, dates)
        return found + self._of_noise(regression, dates) if "Q" in self._letters else found

    def dates(self, trim: float) -> IntArray:
        """Those that leave a share `trim` of each group's steps, and enough rows, on both sides."""
        panel, p = self._panel, len(self._panel.species)
        least = 1 + len(np.unique(self._column[self._changes])) + p * ("Q" in self._letters)
        by_group = np.eye(panel.n_strata)[panel.stratum] * self.live[:, None]
        later = from_each_time_on(by_group, self.time)
        sides = np.stack([later, later[0] - later]).reshape(2, len(later), -1, panel.n_regimes)
        needed = np.maximum(trim * sides[:, 0].sum(axis=(0, 2)), least)
        allowed: BoolArray = (sides.min(axis=0).max(axis=-1) >= needed).all(axis=-1)
        return np.flatnonzero(allowed & (np.bincount(self.time, self.live) > 0))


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
        columns = panel.n_strata * index.coef.shape[-1]
        changing = columns if {"B", "C"} & set(letters) else panel.n_strata + len(panel.species)
        numbers = 8 * len(panel.stratum) * changing * columns
        check_memory(numbers, "The search for breaks", "Let fewer matrices vary, or fit a part.")

    def with_breaks(self, changes: Mapping[int, str]) -> Definition:
        """The model in which some matrices change at each of some dates."""
        options = self.definition.options_to_refit
        added = {show(self.times[date]): letters for date, letters in changes.items() if letters}
        breaks = (options.breaks or {}) | added
        return self.definition.with_options(replace(options, breaks=breaks or None))

    def fit(self, changes: Mapping[int, str]) -> Fitted:
        return fitting.refit(self.with_breaks(changes), self._fixed)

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

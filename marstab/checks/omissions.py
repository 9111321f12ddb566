"""The search for what a model leaves out: wild spells, failed samples and terms in time."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.checks.regression import UNTESTED, Regression, Test, from_each_time_on
from marstab.checks.seasons import Season
from marstab.data.formula.functions import Functions
from marstab.data.time.grid import Grid
from marstab.numerics.grouping import average, totals

# The level of each check. It is strict, so that with six of them a true model is seldom amended.
LEVEL = 0.01
DEVIANCE_95 = 7.35  # by which a date may fall short of the best (Eo and Morley 2015)
_NEIGHBOURS = 5  # on each side of a row
# More shifts than these would describe a trend or a slow drift. The search for outliers must end.
_MOST_SHIFTS, _MOST_OUTLIERS = 3, 20
_MOST_PULSES = 4  # With more outliers than this, the noise itself has heavy tails.
EDGE = 0.1  # the share of the times at each end in which no shift is sought


class Term(NamedTuple):
    """A trend, or a shift in level at the time of some row."""

    name: str
    row: int = 0


class Omissions(NamedTuple):
    """The tests for what a model leaves out, by name, and what the flagged ones found.

    Their p-values are from tables, and not from simulation.
    """

    tests: dict[str, Test]
    season: Season | None = None
    terms: tuple[Term, ...] = ()  # the clearest first
    outliers: Mapping[int, float] = {}  # rows, the clearest first, with Bonferroni's p-values
    scale: FloatArray | None = None  # of each row's noise
    tamed: Regression | None = None  # with wild rows weighted down, and with any season

    @property
    def pulses(self) -> tuple[int, ...]:
        """The outliers that an amended model gives a term of their own."""
        return tuple(self.outliers)[:_MOST_PULSES]


class Clock:
    """The times of a grid's rows, in the forms that the checks need."""

    def __init__(self, grid: Grid, has_step: BoolArray) -> None:
        self.grid, self._has_step, times = grid, has_step, grid.keys.time
        self.number: IntArray = pd.factorize(times, sort=True)[0]
        self.trend = Functions("the trend", grid, np.arange(len(times)), "raise", {}).standardize(
            times
        )

    def with_next(self, rows: tuple[int, ...]) -> BoolArray:
        """Some rows, and those that they lead to."""
        marked = np.isin(np.arange(len(self.number)), rows)
        return marked | (np.roll(marked, 1) & self._has_step)

    def columns(self, terms: Sequence[Term]) -> FloatArray:
        """A shift has a step, and the pulse that takes the species to their new level at once."""
        found = [np.empty((len(self.number), 0))]
        for name, row in terms:
            after, at = self.number >= self.number[row], self.number == self.number[row]
            found += [self.trend] if name == "trend" else [after, at]
        return np.column_stack(found)


def _pvalue_of_largest(statistic: float, df: int) -> float:
    """The p-value of the largest chi-squared over the dates, by DeLong's (1981) formula."""
    value, span = max(statistic, df + 2), 2 * np.log((1 - EDGE) / EDGE)
    tail = stats.chi2.pdf(value, df) * ((value - df) * span + 2)
    return 1.0 if statistic < value else min(tail, 1)


def find_shift(regression: Regression, time: IntArray) -> tuple[Test, int]:
    """The clearest step in level, with a p-value that allows for the search, and a row of it."""
    weight, white, k = regression.weight, regression.white, regression.basis.shape[1]
    rows = np.column_stack([weight, regression.basis, white]) * weight[:, None]
    pulse, step = totals(rows, time, time.max() + 1), from_each_time_on(rows, time)
    share = step[:, 0] / step[0, 0]
    dates = np.flatnonzero((pulse[:, 0] > 0) & (np.minimum(share, 1 - share) >= EDGE))
    sums = np.stack([pulse[dates], step[dates]], axis=1)
    known, scores = sums[..., 1 : 1 + k], sums[..., 1 + k :]
    gram = np.minimum(sums[:, :, None, 0], sums[:, None, :, 0]) - known @ known.mT
    is_new = np.linalg.eigvalsh(gram)[:, 0] > 1e-6 * pulse[dates, 0]
    if not is_new.any():
        return UNTESTED, 0
    dates, gram, scores = dates[is_new], gram[is_new], scores[is_new]
    left = gram - scores @ scores.mT
    of_step = regression.bartlett(np.log(gram[:, 1, 1] / left[:, 1, 1].clip(1e-300)), 1)
    # The pulse would take a failed sample for a shift, so it only helps to date one.
    with_pulse = np.linalg.det(left) / np.linalg.det(gram)
    date = dates[np.where(of_step >= of_step.max() - DEVIANCE_95, with_pulse, np.inf).argmin()]
    test = Test(of_step.max(), _pvalue_of_largest(of_step.max(), white.shape[1]))
    return test, int(np.argmax((time == date) & (weight > 0)))


def find_terms(
    regression: Regression,
    clock: Clock,
    season: Season | None,
    names: Collection[str] = ("trend", "shift"),
    level: float = LEVEL,
) -> Omissions:
    """Add the clearest of the season, a trend and a shift, for as long as one is flagged."""
    offered = {"season": season.columns} if season else {}
    offered |= {"trend": clock.trend[:, None]} if "trend" in names else {}
    tests, terms, row = dict[str, Test](), list[Term](), 0
    while regression.can_test:
        now = {name: regression.test(columns) for name, columns in offered.items()}
        shifts = sum(term.name == "shift" for term in terms)
        if "shift" in names and shifts < _MOST_SHIFTS:
            now["shift"], row = find_shift(regression, clock.number)
        tests |= {name: test for name, test in now.items() if name != "shift" or not shifts}
        # Only the first shift is sought at a looser level, since each is one more search.
        flagged = [name for name, test in now.items() if test.pvalue < (LEVEL if terms else level)]
        if not flagged:
            break
        if (clearest := min(flagged, key=lambda name: now[name].pvalue)) != "season":
            terms.append(Term(clearest, row))
        regression = regression.adding(offered.pop(clearest, clock.columns(terms[-1:])))
    return Omissions(tests, None if "season" in offered else season, tuple(terms))


def _around(values: FloatArray, group: IntArray) -> FloatArray:
    """The sum of each value's neighbours within its group."""
    total = np.zeros(len(values))
    for distance in range(1, _NEIGHBOURS + 1):
        same = group[distance:] == group[:-distance]
        total[distance:] += values[:-distance] * same
        total[:-distance] += values[distance:] * same
    return total


def _changing_variance(regression: Regression, grid: Grid) -> tuple[Test, FloatArray]:
    """A rank test of whether residuals are like their neighbours in size; and the sizes."""
    pvalues, tick = regression.row_pvalues(), grid.shared_steps(slice(None))
    rows = np.flatnonzero(np.isfinite(pvalues))
    # Parallel segments share their times, and so their neighbours.
    place = grid.group * (tick.max() + 1) + tick
    cells, first, cell = np.unique(place[rows], return_index=True, return_inverse=True)
    group, count = grid.group[rows][first], len(cells)
    pairs = _around(np.ones(count), group)
    if count < 4 * _NEIGHBOURS or not pairs.all():
        return UNTESTED, np.ones(len(tick))
    by_group = pd.Series(average(pvalues[rows, None], cell, count)[:, 0]).groupby(group)
    sizes = by_group.transform("size").to_numpy()
    ranks = (by_group.rank().to_numpy() - (sizes + 1) / 2) / np.sqrt((sizes**2 - 1) / 12)
    statistic = (ranks @ _around(ranks, group) + (pairs / sizes).sum()) / np.sqrt(2 * pairs.sum())
    seen = np.isfinite(regression.y[rows]).mean(axis=1)
    squares = average(((regression.white[rows] ** 2).sum(axis=1) / seen)[:, None], cell, count)
    spread = np.sqrt(_around(squares[:, 0], group) / pairs)
    spread /= pd.Series(spread).groupby(group).transform("median").to_numpy()
    scale = np.interp(place, cells, spread).round(2).clip(0.01)
    return Test(statistic, stats.norm.sf(statistic)), scale


def _outliers(regression: Regression, clock: Clock, alpha: float) -> tuple[Test, dict[int, float]]:
    """The rows that fail Bonferroni's test, each judged without those found before."""
    tests, found = list[Test](), dict[int, float]()
    while len(found) < _MOST_OUTLIERS and regression.df > regression.y.shape[1] + 1:
        pvalues = regression.row_pvalues()
        row = int(np.nanargmin(pvalues))
        size = stats.norm.isf(pvalues[row] / 2)
        tests.append(Test(size, min(pvalues[row] * np.isfinite(pvalues).sum(), 1)))
        if tests[-1].pvalue >= alpha:
            break
        found[row] = tests[-1].pvalue
        regression = regression.weighted(~clock.with_next(tuple(found))).balanced(clock.grid.group)
    return next(iter(tests), UNTESTED), found


def _with_season(regression: Regression, found: Omissions) -> Regression:
    return regression if found.season is None else regression.adding(found.season.columns)


def find_omissions(
    regression: Regression, clock: Clock, season: Season | None, in_time: bool, alpha: float
) -> Omissions:
    """Each check in the light of the others. Terms `in_time` are sought unless that is False.

    `alpha` is the level for outliers. All else is sought at `LEVEL`.
    """
    found = find_terms(regression, clock, season) if in_time else Omissions({})
    amended = _with_season(regression, found).adding(clock.columns(found.terms))
    of_variance, scale = UNTESTED, np.ones(len(clock.number))
    if amended.can_test:
        of_variance, scale = _changing_variance(amended, clock.grid)
    varies = of_variance.pvalue < LEVEL
    weight = 1 / scale if varies else np.ones(len(scale))
    of_outliers, outliers = _outliers(amended.weighted(weight), clock, alpha)
    if in_time and (varies or outliers):  # A wild stretch or a failed sample can mimic a term.
        regression = regression.weighted(weight * ~clock.with_next(tuple(outliers)[:_MOST_PULSES]))
        regression = regression.balanced(clock.grid.group)
        found = find_terms(regression, clock, season)
    return found._replace(
        tests=found.tests | {"changing_variance": of_variance, "outliers": of_outliers},
        outliers=outliers,
        scale=scale if varies else None,
        tamed=_with_season(regression, found),
    )

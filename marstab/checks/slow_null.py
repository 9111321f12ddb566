"""Series with no trend and no break, from the slowest system that the data allow.

A slow community wanders, and its wandering looks like a trend or a shift. So does that of a
community which only looks quick because its samples have errors. Tables of critical values assume
a quick return, and a simulation from the fit assumes the fit's, which is biased that way too.

So each species is fitted by itself as an AR(1) seen with error, by restricted likelihood on a grid.
The null takes the slowest self-effect within a deviance of 1, and the residuals' correlation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg as scipy_linalg

from marstab._base import FloatArray, IntArray, Seed
from marstab._progress import tick
from marstab.checks.omissions import EDGE, Clock
from marstab.checks.regression import Test, basis_of
from marstab.checks.scan import Scan, columns_by_parameter, sets_of_rows
from marstab.data.time.grid import Grid
from marstab.numerics import linalg
from marstab.numerics.grouping import average
from marstab.resampling.replicates import simulated_pvalue
from marstab.specification.canonical import order_of
from marstab.specification.definition import Definition

_SELF_EFFECTS = np.array(
    [0, 0.2, 0.35, 0.5, 0.6, 0.7, 0.78, 0.85, 0.9, 0.93, 0.955, 0.975, 0.99, 0.998]
)
_ERRORS = np.array([0, 0.3, 1, 3, 10])  # variances, over that of one step's noise
_ALLOWED = 1.0  # the deviance, which is one standard error
_DRAWS, _DRAWS_IF_LARGE, _LARGE = 199, 99, 5000  # the last in values
# These bound the cost. Only the smoothest covariates can hide a slow return, and the statistics of
# neighbouring dates are nearly equal.
_MOST_COLUMNS, _MOST_DATES = 6, 100
_CHUNK_NUMBERS = 1_000_000


def _steps_since(grid: Grid) -> FloatArray:
    """The time from each row's predecessor, in steps; infinite where a series begins afresh.

    A group's summers are one series with winters between them, but its parallel plots are not.
    """
    since = np.diff(grid.step.count(grid.keys.time), prepend=-np.inf).astype(float)
    begins = grid.position == 0
    is_first = np.diff(grid.group, prepend=-1) != 0
    overlaps = np.bincount(grid.group, begins & ~is_first & (since <= 0)) > 0
    if grid.interval is None:
        since = np.where(begins, since, 1.0)
    return np.where(is_first | (begins & overlaps[grid.group]), np.inf, since)


class _Alone(NamedTuple):
    """One species' self-effect, its share of error, and its standardised innovations."""

    self_effect: float
    error: float
    innovations: FloatArray


def _deviances(values: FloatArray, since: FloatArray) -> FloatArray:
    """Minus twice the restricted log-likelihood of the last column, regressed on the others.

    There is one for each self-effect and error. The inverse K of an AR(1)'s correlations has three
    diagonals, and that with error is K (I + h K)^-1. All are solved as one long banded system.
    """
    b = _SELF_EFFECTS[:, None, None]
    phi, h = b**since, _ERRORS[:, None] * (1 - b**2)
    scale = 1 / (1 - phi**2)
    middle, beside = scale + np.roll(scale - 1, -1, axis=-1), -phi * scale
    bands = np.reshape([h * beside, 1 + h * middle], (2, -1))
    root = scipy_linalg.cholesky_banded(bands, check_finite=False)
    solved = scipy_linalg.cho_solve_banded((root, False), np.tile(values.T, h.size).T, True, False)
    solved = solved.T.reshape(-1, *h.shape[:2], len(values)).transpose(1, 2, 0, 3)
    weighted = middle[:, 0, :, None] * values + beside[:, 0, :, None] * np.roll(values, 1, axis=0)
    weighted += np.roll(beside[:, 0, :, None] * values, -1, axis=1)
    products = solved @ weighted[:, None]
    of_means = np.linalg.slogdet(products[..., :-1, :-1]).logabsdet
    left = np.linalg.slogdet(products).logabsdet - of_means
    size = 2 * np.log(root[1]).reshape(*left.shape, -1).sum(axis=-1) - np.log(scale).sum(axis=-1)
    return size + of_means + (len(values) - values.shape[1] + 1) * left


def _alone(y: FloatArray, design: FloatArray, since: FloatArray) -> _Alone:
    seen, innovations = np.flatnonzero(np.isfinite(y)), np.zeros(len(y))
    basis = basis_of(design[seen]) if seen.size else design[:0]
    if len(seen) < basis.shape[1] + 3:
        return _Alone(_SELF_EFFECTS[-1], 0, innovations)
    series, clock = (
        np.cumsum(np.isinf(since))[seen],
        np.cumsum(np.where(np.isinf(since), 0, since))[seen],
    )
    since = np.where(np.diff(series, prepend=-1) == 0, np.diff(clock, prepend=0), np.inf)
    left = y[seen] - basis @ (basis.T @ y[seen])
    # Only the smoothest columns can be mistaken for a slow return, and each costs time.
    rough = np.diff(basis, axis=0)
    smooth = np.linalg.eigh(rough.T @ rough).eigenvectors[:, :_MOST_COLUMNS]
    values = np.column_stack([basis @ smooth, left])
    deviances = _deviances(values, since)
    slowest = np.flatnonzero(deviances.min(axis=1) <= deviances.min() + _ALLOWED).max(initial=0)
    b = _SELF_EFFECTS[slowest]
    steps = (left - b**since * np.roll(left, 1)) / np.sqrt(1 - b ** (2 * since))
    innovations[seen] = steps / np.linalg.norm(steps).clip(1e-300)
    return _Alone(b, _ERRORS[deviances[slowest].argmin()], innovations)


class SlowNull:
    """The null of a model, whose means may also follow some `known` columns."""

    def __init__(self, definition: Definition, known: FloatArray | None = None) -> None:
        spec, grid = definition.spec, definition.labels.grid
        self._panel = panel = spec.panel
        self._order = order_of(panel, grid.segment)
        self._since, self._sets = _steps_since(grid), sets_of_rows(spec)
        self._self_effects, self._errors = np.empty((2, *panel.mean.shape))
        self._roots, self._scale = [], np.ones(panel.mean.shape)
        for rows in self._sets:
            design = self._means(definition, rows, known)
            fits = [_alone(y, design, self._since[rows]) for y in panel.mean[rows].T]
            b, errors, innovations = map(np.array, zip(*fits, strict=True))
            self._self_effects[rows], self._errors[rows] = b, errors
            correlations = innovations @ innovations.T
            np.fill_diagonal(correlations, 1)
            self._roots.append(linalg.matrix_root(correlations))
            self._scale[rows] = self._sizes_by_stratum(innovations.T, panel.stratum[rows])
        if panel.noise_scale is not None:
            self._scale *= panel.noise_scale[:, None] / np.sqrt(np.mean(panel.noise_scale**2))

    @staticmethod
    def _sizes_by_stratum(innovations: FloatArray, stratum: IntArray) -> FloatArray:
        squares = np.where(innovations == 0, np.nan, innovations**2)
        own, whole = (average(squares, x, x.max() + 1)[x] for x in (stratum, 0 * stratum))
        return np.sqrt(np.nan_to_num(own / whole, nan=1))

    @staticmethod
    def _means(definition: Definition, rows: IntArray, known: FloatArray | None) -> FloatArray:
        """The columns that a species' level may follow."""
        spec, panel = definition.spec, definition.spec.panel
        columns, marks = columns_by_parameter(spec, rows)
        inputs = np.column_stack(
            [np.ones(len(rows)), 0 * panel.filled(panel.mean)[rows], panel.filled_u[rows]]
        )
        parts = [(inputs[:, columns] * marks)[:, panel.columns.species[columns] < 0]]
        if spec.intercepts is not None:
            cluster = spec.intercepts.cluster_of_row()[rows]
            parts.append(cluster[:, None] == np.unique(cluster))
        return np.hstack(parts if known is None else [*parts, known[rows]])

    def statistics(
        self, statistic: Callable[[FloatArray], FloatArray], n: int, rng: np.random.Generator
    ) -> FloatArray:
        """A statistic of each of `n` data sets. One that has no value counts as the largest."""
        size, found = max(_CHUNK_NUMBERS // self._errors.size, 1), []
        for start in range(0, n, size):
            found.append(statistic(self._series(min(size, n - start), rng)))
            tick()
        return np.nan_to_num(np.concatenate(found), nan=np.inf)

    def _series(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Series with the data's gaps, as (data sets, rows, species)."""
        white = rng.standard_normal((2, count, *self._errors.shape))
        noise, errors = self._order.dealt(white, self._order.species)
        for rows, root in zip(self._sets, self._roots, strict=True):
            noise[:, rows] = noise[:, rows] @ root
        b = self._self_effects
        phi = b ** self._since[:, None]
        series = noise * np.sqrt(1 - phi**2) * self._scale
        for row in np.flatnonzero(np.isfinite(self._since)):
            series[:, row] += phi[row] * series[:, row - 1]
        series += errors * np.sqrt(self._errors * (1 - b**2)) * self._scale
        return series + 0 * self._panel.mean


def simulated_test(
    definition: Definition, name: str, known: FloatArray, clock: Clock, rng: Seed
) -> Test:
    """The test of a "trend" or a "shift", beside the model's own terms and some `known` ones."""
    scan = Scan(definition, "A", known)
    dates = scan.middle_dates(EDGE)
    dates = dates[:: 1 + len(dates) // _MOST_DATES]

    def statistic(series: FloatArray) -> FloatArray:
        if name == "trend":
            return scan.of_column(series, clock.trend)
        return scan.ratios(series, dates).max(axis=1)

    observed = float(statistic(definition.spec.panel.mean[None])[0])
    count = _DRAWS_IF_LARGE if definition.spec.panel.mean.size > _LARGE else _DRAWS
    draws = SlowNull(definition, known).statistics(statistic, count, np.random.default_rng(rng))
    return Test(observed, simulated_pvalue(draws, observed))

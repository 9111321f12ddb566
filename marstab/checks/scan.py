"""Statistics of a trend or a break, for the data and for whole stacks of simulated series.

They come from least squares on the samples as they are, with gaps bridged by straight lines. With
complete logs that is the model itself. Otherwise it is only a statistic, whose distribution comes
from treating simulated series in the same way. Series here are (data sets, rows, species).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.checks.regression import from_each_time_on
from marstab.numerics import linalg
from marstab.numerics.grouping import components, positions_by_label, totals
from marstab.specification.definition import Definition
from marstab.specification.regimes import changing_columns
from marstab.specification.specification import Specification

_CHUNK_NUMBERS = 2_000_000


def sets_of_rows(spec: Specification) -> list[IntArray]:
    """The rows of each set of groups that share some of B, or share time effects."""
    panel, index = spec.panel, spec.structure.index.B
    group, count = panel.stratum // panel.n_regimes, len(panel.group_rows)
    if panel.times is not None:
        return [np.arange(len(group))]
    stratum, params = np.nonzero(index >= 0)[0], index[index >= 0]
    label = components(stratum // panel.n_regimes, count + params, count + spec.structure.size)
    return positions_by_label(label[group])


def columns_by_parameter(spec: Specification, rows: IntArray) -> tuple[IntArray, BoolArray]:
    """Each column of [A, B, C] once for each set of strata that share it, and that set's rows."""
    strata, place = np.unique(spec.panel.stratum[rows], return_inverse=True)
    index, columns, marks = spec.structure.index.coef[strata], [], []
    for j in range(index.shape[-1]):
        sets, which = (
            np.unique(index[..., j], axis=0, return_inverse=True) if strata[1:].size else ([0], [0])
        )
        columns += [j] * len(sets)
        marks.append(np.ravel(which)[place, None] == np.arange(len(sets)))
    return np.array(columns), np.hstack(marks)


def _orthonormal(columns: FloatArray, lengths: FloatArray | None = None) -> FloatArray:
    """For each of a stack, columns with the same span. Any that are left over are 0."""
    lengths = np.linalg.norm(columns, axis=-2, keepdims=True) if lengths is None else lengths
    columns = columns / lengths.clip(1e-300)
    values, vectors = np.linalg.eigh(columns.mT @ columns)
    return columns @ (vectors * np.where(values > 1e-11, values, np.inf)[..., None, :] ** -0.5)


class _Bridge:
    """Straight lines across the gaps of some columns."""

    def __init__(self, seen: BoolArray) -> None:
        rows = np.arange(len(seen))[:, None]
        before = np.maximum.accumulate(np.where(seen, rows, -1))
        after = np.minimum.accumulate(np.where(seen, rows, len(seen))[::-1])[::-1]
        self._before = np.where(before < 0, after, before).clip(0, len(seen) - 1)
        self._after = np.where(after == len(seen), self._before, after)
        self._share = (rows - self._before) / (self._after - self._before).clip(1)
        self._is_needed = not seen.all()

    def __call__(self, values: FloatArray) -> FloatArray:
        if not self._is_needed:
            return values
        left, right = (
            values[..., at, np.arange(at.shape[1])] for at in (self._before, self._after)
        )
        return np.nan_to_num(left + self._share.clip(0, 1) * (right - left))


class _Solved(NamedTuple):
    """A stack of regressions. Each row has been multiplied by its weight."""

    past: FloatArray  # the regressors that are made from the species
    basis: FloatArray  # of what those add to the others
    white: FloatArray  # the residuals, turned into orthonormal columns


class _Part:
    """The regression of one set of groups."""

    def __init__(self, scan: "Scan", rows: IntArray, changes: BoolArray, known: FloatArray) -> None:
        panel = self._panel = scan.spec.panel
        self.rows, self.time, self._live = rows, scan.time[rows], scan.live[rows]
        self.weight = (self._live * np.sqrt(panel.weights / panel.step_lengths**2)[rows])[:, None]
        self._bridge, self._u = _Bridge(np.isfinite(panel.mean[rows])), panel.filled_u[rows]
        columns, marks = columns_by_parameter(scan.spec, rows)
        is_past = panel.columns.species[columns] >= 0
        inputs = np.column_stack(
            [np.ones(len(rows)), 0 * panel.filled(panel.mean)[rows], self._u - self._u.mean(axis=0)]
        )
        given = inputs[:, columns[~is_past]] * marks[:, ~is_past] * self.weight
        self._given = _orthonormal(np.hstack([given, known[rows] * self.weight]))
        self._changing_inputs = given[:, changes[columns[~is_past]]]
        of_species = np.flatnonzero(panel.columns.species >= 0)
        self._past, self._marks = of_species.searchsorted(columns[is_past]), marks[:, is_past]
        self._regressors = panel.regressors.centred(
            np.zeros(len(panel.species)), self._u.mean(axis=0)
        )
        self._past_changes = changes[columns[is_past]]
        self.n_changing = self._changing_inputs.shape[1] + int(self._past_changes.sum())
        self.width = len(columns) + known.shape[1] + len(panel.species) + self.n_changing

    def _left(self, columns: FloatArray) -> FloatArray:
        return columns - self._given @ (self._given.T @ columns)

    def solved(self, series: FloatArray) -> _Solved:
        x = self._bridge(series[:, self.rows])
        x = x - x.mean(axis=1, keepdims=True)
        made = np.moveaxis(self._regressors.values(x.mT, self._u), 0, -1)
        past = np.concatenate([np.roll(x, 1, axis=1), made], axis=-1)
        past = past[..., self._past] * self._marks * self.weight
        basis = _orthonormal(self._left(past), np.linalg.norm(past, axis=1, keepdims=True))
        left = self._left(x * self.weight)
        return _Solved(past, basis, _orthonormal(left - basis @ (basis.mT @ left)))

    def _gain(self, own: FloatArray, known: FloatArray, scores: FloatArray) -> FloatArray:
        """Twice the gain in log-likelihood from some columns, given their cross-products."""
        gram = own - known @ known.mT + 1e-9 * np.eye(own.shape[-1])
        left = np.eye(scores.shape[-1]) - scores.mT @ np.linalg.solve(gram, scores)
        return -self._live.sum() * np.linalg.slogdet(left).logabsdet

    def _with_all(self, z: FloatArray, solved: _Solved) -> tuple[FloatArray, FloatArray, IntArray]:
        """`z` at unit length, all that it is multiplied by, and where the parts of that begin."""
        z = np.broadcast_to(z, (len(solved.past), *z.shape[-2:]))
        z = z / np.linalg.norm(z, axis=1, keepdims=True).clip(1e-300)
        given = np.broadcast_to(self._given, (len(z), *self._given.shape))
        others = np.concatenate([z, given, solved.basis, solved.white], axis=-1)
        return z, others, np.array([z.shape[-1], others.shape[-1] - solved.white.shape[-1]])

    def of_column(self, solved: _Solved, column: FloatArray) -> FloatArray:
        z, others, parts = self._with_all(column[self.rows, None] * self.weight, solved)
        return self._gain(*np.split(z.mT @ others, parts, axis=-1))

    def of_coefficients(self, solved: _Solved, dates: IntArray) -> FloatArray:
        inputs = np.broadcast_to(
            self._changing_inputs, (len(solved.past), *self._changing_inputs.shape)
        )
        z = np.concatenate([inputs, solved.past[..., self._past_changes]], axis=-1)
        z, others, parts = self._with_all(z, solved)
        # Each row counts for every date up to its own time.
        between = np.searchsorted(dates, self.time, side="right") - 1
        sums = np.zeros((len(dates), len(z), z.shape[-1], others.shape[-1]))
        for at in positions_by_label(between):
            if between[at[0]] >= 0:
                sums[between[at[0]]] = z[:, at].mT @ others[:, at]
        return self._gain(*np.split(sums[::-1].cumsum(axis=0)[::-1], parts, axis=-1)).T

    def of_noise(self, solved: _Solved, dates: IntArray, n_times: int) -> FloatArray:
        white = solved.white.swapaxes(0, 1)
        stratum = np.unique(self._panel.stratum[self.rows], return_inverse=True)[1]
        # Each stratum's residuals are first given the same covariance.
        cov = totals(linalg.outer(white, white), stratum, stratum.max() + 1)
        cov /= np.bincount(stratum, self._live).clip(1)[:, None, None, None]
        white = linalg.apply(np.linalg.pinv(linalg.matrix_root(cov))[stratum], white)
        later, steps = (
            totals(x, self.time, n_times)[::-1].cumsum(axis=0)[::-1]
            for x in (linalg.outer(white, white), self._live[:, None] * 1.0)
        )

        def deviance(products: FloatArray, count: FloatArray) -> FloatArray:
            return count * np.linalg.slogdet(products / count[..., None, None]).logabsdet

        before = deviance(later[0] - later[dates], steps[0] - steps[dates])
        return (deviance(later[0], steps[0]) - before - deviance(later[dates], steps[dates])).T


class Scan:
    """The matrices of some `letters` may break. Any `known` columns are in every regression.

    Groups that share no part of B are regressed apart, so that the cost is linear in them.
    """

    def __init__(
        self, definition: Definition, letters: str, known: FloatArray | None = None
    ) -> None:
        self.spec, self._letters, panel = definition.spec, letters, definition.spec.panel
        self.time: IntArray = pd.factorize(definition.labels.grid.keys.time, sort=True)[0]
        self.live = panel.has_step & panel.seen
        self._changes = changing_columns(panel, definition.names, letters)
        known = np.empty((len(self.time), 0)) if known is None else known
        self._parts = [_Part(self, rows, self._changes, known) for rows in sets_of_rows(self.spec)]

    @property
    def numbers(self) -> int:
        """How many the largest part holds for one data set."""
        p, times = len(self.spec.panel.species), self.time.max() + 1
        noise = p * p * ("Q" in self._letters)
        return max(
            len(x.rows) * (x.width + noise) + times * x.n_changing * x.width for x in self._parts
        )

    def _in_chunks(self, series: FloatArray) -> Iterator[tuple[slice, _Part, _Solved]]:
        size = max(_CHUNK_NUMBERS // self.numbers, 1)
        for start in range(0, len(series), size):
            for part in self._parts:
                yield slice(start, start + size), part, part.solved(series[start : start + size])

    def of_column(self, series: FloatArray, column: FloatArray) -> FloatArray:
        """For each data set, twice the gain in log-likelihood from one more regressor."""
        found = np.zeros(len(series))
        for sets, part, solved in self._in_chunks(series):
            found[sets] += part.of_column(solved, column)
        return found

    def ratios(self, series: FloatArray, dates: IntArray) -> FloatArray:
        """The likelihood ratio of a break at each of `dates`, as (data sets, dates).

        The dates are numbers of times.
        """
        found = np.zeros((len(series), len(dates)))
        for sets, part, solved in self._in_chunks(series):
            if part.n_changing:
                found[sets] += part.of_coefficients(solved, dates)
            if "Q" in self._letters:
                found[sets] += part.of_noise(solved, dates, self.time.max() + 1)
        return found

    def dates(self, trim: float) -> IntArray:
        """The dates that leave a share `trim` of each group's steps, and enough, on each side."""
        panel, p = self.spec.panel, len(self.spec.panel.species)
        least = 1 + self._changes.sum() + p * ("Q" in self._letters)
        cells = np.zeros((self.time.max() + 1, panel.n_strata))
        np.add.at(cells, (self.time, panel.stratum), self.live)
        later = cells[::-1].cumsum(axis=0)[::-1]
        sides = np.stack([later, later[0] - later]).reshape(2, len(later), -1, panel.n_regimes)
        needed = np.maximum(trim * sides[:, 0].sum(axis=(0, 2)), least)
        allowed: BoolArray = (sides.min(axis=0).max(axis=-1) >= needed).all(axis=-1)
        return np.flatnonzero(allowed & (cells.sum(axis=1) > 0))

    def middle_dates(self, edge: float) -> IntArray:
        """The dates that leave a share `edge` of all the steps on each side."""
        later = from_each_time_on(self.live * 1.0, self.time)
        share = later / later[0]
        return np.flatnonzero(np.minimum(share, 1 - share) >= edge)

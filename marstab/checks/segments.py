"""Whether segments are the replicates that a model takes them for: independent, and alike."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from marstab._base import FloatArray, IntArray, listing
from marstab._findings import Finding, passing
from marstab.data.formula.design import Formula
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg
from marstab.numerics.grouping import average, totals

_FEWEST_SEGMENTS = 4
_COLUMNS = ["statistic", "pvalue"]


def _f_test(explained: float, df: float, left: float, residual_df: float) -> tuple[float, float]:
    if min(df, residual_df) < 2 or left <= 0:
        return np.nan, np.nan
    ratio = explained / df / (left / residual_df)
    return ratio, stats.f.sf(ratio, df, residual_df)


def _centred(values: FloatArray, label: IntArray) -> FloatArray:
    return values - average(values, label, label.max(initial=0) + 1)[label]


def shared_times(fitted: Fitted, z: FloatArray) -> pd.DataFrame:
    """The analysis of variance of each survey's residuals `z` by time, within groups."""
    panel, grid = fitted.panel.without_regimes, fitted.labels.grid
    table = pd.DataFrame(np.nan, fitted.surveys, _COLUMNS)
    if panel.times is not None or not grid.keys.timed or not grid.has_several_segments:
        return table
    cell = np.unique(
        grid.shared_steps(slice(None)) * panel.n_groups + panel.group, return_inverse=True
    )[1]
    for name, values in zip(fitted.surveys, z.T, strict=True):
        rows = np.isfinite(values)
        whole, left = ((_centred(values[rows], x[rows]) ** 2).sum() for x in (panel.group, cell))
        groups, cells = (len(np.unique(x[rows])) for x in (panel.group, cell))
        table.loc[name] = _f_test(whole - left, cells - groups, left, rows.sum() - cells)
    return table


def _explained(x: FloatArray, z: FloatArray, label: IntArray) -> tuple[float, int]:
    """The sum of squares that slopes on `x` for each `label` explain, and their number."""
    count = label.max() + 1
    products, score = totals(linalg.outer(x, x), label, count), totals(x * z[:, None], label, count)
    inverse = np.linalg.pinv(products, 1e-9, hermitian=True)
    return (score * linalg.apply(inverse, score)).sum(), round((inverse * products).sum())


def segment_B(fitted: Fitted, z: FloatArray) -> pd.DataFrame:
    """The F test of giving each segment, or label of `random`, its own row of B."""
    panel, intercepts, p = fitted.panel, fitted.spec.intercepts, len(fitted.species)
    table = pd.DataFrame(np.nan, fitted.surveys, _COLUMNS)
    unit = fitted.labels.grid.segment if intercepts is None else intercepts.cluster_of_row()
    if panel.sites is not None or unit[-1] + 1 < max(_FEWEST_SEGMENTS, len(panel.spans) + 2):
        return table
    past = fitted.smoother.past[:, :p] / np.sqrt(panel.moments.variance[:, :p].mean(axis=0))
    for name, i, values in zip(fitted.surveys, panel.surveys.species, z.T, strict=True):
        x = past * (fitted.structure.index.B[panel.group, i] >= 0)
        rows = np.isfinite(values + x.sum(axis=1))
        rows &= np.bincount(unit, rows)[unit] >= p + 3
        if rows.any():
            x, own = _centred(x[rows], unit[rows]), _centred(values[rows], unit[rows])
            (by_unit, many), (by_group, few) = (
                _explained(x, own, k[rows]) for k in (unit, panel.group)
            )
            residual_df = rows.sum() - len(np.unique(unit[rows])) - many
            table.loc[name] = _f_test(
                by_unit - by_group, many - few, own @ own - by_unit, residual_df
            )
    return table


def about_extinctions(fitted: Fitted) -> Iterator[Finding]:
    """Species that die out with no zero in the likelihood to show their crash."""
    panel, surveys = fitted.panel, fitted.panel.surveys
    unseen = panel.was_present & ~panel.is_present & ~np.roll(panel.only_zeros, 1, axis=0)
    if unseen.any():
        has_logs = isinstance(fitted.definition.source.design, Formula) and surveys.are_normal
        names = listing(fitted.species[unseen.any(axis=0)])
        yield Finding(
            "left_out",
            f"The step into extinction is left out for {names} ({unseen.sum()} in all). Those "
            "steps are crashes, so the self-effects are too low, and the return looks too fast.",
            [passing(zeros="censored")] * has_logs,
            "A first zero that is censored, or a count, keeps that step.",
        )

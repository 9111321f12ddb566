"""Whether segments are the replicates that a model takes them for: independent, and alike."""

import numpy as np
import pandas as pd

from marstab._base import FloatArray, IntArray
from marstab._findings import Keyword
from marstab.checks.regression import Regression
from marstab.checks.residuals import RowHistory
from marstab.checks.subject import Outcome, Subject, by_species
from marstab.data.layout import Role
from marstab.fit.fitted import Fitted
from marstab.numerics.grouping import average

# Fewer segments say next to nothing of a variance among them.
_FEWEST_SEGMENTS = 4
# In so many plots of so few steps, a test seldom shows the plots' own means, however large.
_PLOTS_OF_A_PANEL, _SHORT_PANEL = 5, 8
_COLUMNS = ["statistic", "pvalue"]


def _centred(values: FloatArray, label: IntArray) -> FloatArray:
    return values - average(values, label, label.max(initial=0) + 1)[label]


def _about_labels(fitted: Fitted, keyword: str) -> str:
    """The way out, for segments whose labels are in no column that a remedy could name."""
    has_column = "segment" in fitted.definition.source.key_columns
    return "" if has_column else f"Pass their labels as {Keyword(keyword)}."


def shared_times(subject: Subject) -> Outcome:
    """The analysis of variance of each survey's residuals by time, within groups."""
    fitted = subject.fitted
    panel, grid = fitted.panel.without_regimes, fitted.labels.grid
    table = pd.DataFrame(np.nan, fitted.surveys, _COLUMNS)
    if panel.times is None and grid.keys.timed and grid.has_several_segments:
        place = grid.shared_steps(slice(None)) * panel.n_strata + panel.stratum
        time, ones = np.unique(place, return_inverse=True)[1], np.ones((len(place), 1))
        for name, z in zip(fitted.surveys, subject.z.T, strict=True):
            table.loc[name] = Regression.of_one(z, ones, ones).split_test(panel.stratum, time)
    replaces = f"{Keyword('time_effects', True)} replaces any covariate that all segments share."
    return by_species(
        table,
        subject.alpha,
        "shared_times",
        "The segments' residuals move together for {}: they share their good and bad times. "
        "Counted as independent, they invent links and make intervals too narrow.",
        replaces if fitted.panel.is_exog.any() else "",
    )


def segment_B(subject: Subject) -> Outcome:
    """The F test of giving each segment, or label of `random`, its own row of B."""
    fitted = subject.fitted
    panel, intercepts, p = fitted.panel, fitted.spec.intercepts, len(fitted.species)
    table = pd.DataFrame(np.nan, fitted.surveys, _COLUMNS)
    unit = fitted.labels.grid.segment if intercepts is None else intercepts.cluster_of_row()
    if panel.sites is None and unit[-1] + 1 >= max(_FEWEST_SEGMENTS, len(panel.group_rows) + 2):
        past = fitted.smoother.past[:, :p] / np.sqrt(panel.moments.variance[:, :p].mean(axis=0))
        for name, i, z in zip(fitted.surveys, panel.surveys.species, subject.z.T, strict=True):
            x = past * (fitted.structure.index.B[panel.stratum, i] >= 0)
            rows = np.isfinite(z + x.sum(axis=1))
            rows &= np.bincount(unit, rows)[unit] >= p + 3
            if rows.any():
                own = unit[rows]
                x = _centred(x[rows], own)
                within = Regression.of_one(_centred(z[rows], own), x, x)
                table.loc[name] = within.split_test(panel.stratum[rows], own, len(np.unique(own)))
    return by_species(
        table,
        subject.alpha,
        "segment_B",
        "The segments differ in B, in the effects on {}. With one B for them all, links, "
        "treatments and gradients are tested as if each row were a replicate.",
        _about_labels(fitted, "random_B"),
    )


def segment_means(subject: Subject) -> Outcome:
    """The one-sided test of adding the mean of a segment's earlier values.

    That mean helps to predict if each segment has a level of its own. The species' own second lag
    is allowed for.
    """
    fitted, past = subject.fitted, RowHistory.of(subject.fitted)
    segment, intercepts = fitted.labels.grid.segment, fitted.spec.intercepts
    label = 0 * segment if intercepts is None else intercepts.cluster_of_row()
    earlier = pd.DataFrame(past.regressors[:, fitted.panel.columns.are(Role.SPECIES)])
    so_far = earlier.groupby(segment).cumsum() / earlier.notna().groupby(segment).cumsum()

    def of_group(rows: slice) -> pd.DataFrame:
        table = pd.DataFrame(np.nan, fitted.surveys, _COLUMNS)
        if len(np.unique(segment[rows])) >= len(np.unique(label[rows])) + 2:
            for j, i in enumerate(fitted.panel.surveys.species):
                regressors = np.column_stack([past.regressors, past.further_back[:, i]])
                slope, (statistic, pvalue) = past._replace(regressors=regressors).test(
                    subject.z, rows, j, so_far.to_numpy()[rows, i, None]
                )
                one_sided = pvalue / 2 if slope > 0 else 1 - pvalue / 2
                table.iloc[j] = np.sign(slope) * np.sqrt(statistic), one_sided
        return table

    outer = fitted.definition.source.measurement.random_levels
    within = f" within each {outer[-1]}" if outer else ""
    return by_species(
        subject.by_group(of_group),
        subject.alpha,
        "segment_means",
        f"The segments differ in their means{within} for {{}}. Pooling them is taken for a slow "
        "return, and understates stability.",
        _about_labels(fitted, "random"),
    )


def is_short_panel(fitted: Fitted) -> bool:
    """Whether short segments run side by side, and share their intercepts."""
    grid, panel = fitted.labels.grid, fitted.panel
    if panel.clusters is not None or panel.sites is not None:
        return False
    steps = np.bincount(grid.segment, panel.has_step & panel.seen)
    ticks = grid.shared_steps(slice(None))
    are_parallel = not grid.keys.timed or len(np.unique(ticks)) <= len(ticks) / 2
    has_few_means = len(np.unique(fitted.structure.index.A[:, 0])) <= len(steps) / 2
    is_short = len(steps) >= _PLOTS_OF_A_PANEL and np.median(steps) < _SHORT_PANEL
    return bool(is_short and are_parallel and has_few_means)

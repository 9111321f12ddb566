"""Tables for a paper, after tables 1 and 3 of Ives et al. (2003)."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, as_list, check_choice, check_count
from marstab.dynamics.measures import MEASURES
from marstab.fit import goodness, tables
from marstab.fit.fitted import Fitted
from marstab.hypothesis import parameters
from marstab.narrative import estimates, matrices, summary
from marstab.narrative.stars import stars
from marstab.report.blocks import Block
from marstab.report.tables import Summary

USUAL_MEASURES = (
    "max_eigenvalue",
    "return_time",
    "det_per_species",
    "reactivity_mean",
    "reactivity_worst",
)


def _matrix(
    fitted: Fitted, cells: FloatArray, starred: BoolArray, of_species: bool, digits: int
) -> tuple[list[Block], bool]:
    """The effects of species or of covariates, and whether any of them is shared."""
    chosen, causes = tables.columns_of(fitted.panel, of_species)
    if not causes:
        return [], False
    index, cells = fitted.structure.index.coef[..., chosen], cells[:, :, chosen]
    marks = np.where(starred[..., chosen], "*", "")
    shown = matrices.as_text(
        index,
        cells[..., 0],
        fitted.panel.species,
        "{:g}".format,
        lambda cell: (
            matrices.with_interval(cells[cell.at], digits) + marks[cell.at] + "†" * cell.is_shared
        ),
    )
    title = "Effects of species" if of_species else "Effects of covariates"
    if fitted.panel.interval is not None:
        title += " on rates of change"
    titles = {
        g: f"{title}: {fitted.strata[g]}" if len(shown.rows) > 1 else title for g in shown.rows
    }
    blocks = [Block(titles[g], ["Affected", *causes], rows) for g, rows in shown.rows.items()]
    return blocks, shown.any_shared


def coefficient_table(
    fitted: Fitted, ends: FloatArray, alpha: float, legend: list[str], digits: int
) -> Summary:
    """The coefficients as a table for a paper.

    `ends` has each free parameter's interval, and `legend` says what kind of interval that is.
    """
    check_count("digits", digits, 0, 10)
    matrices_and_ends = fitted.matrices, *parameters.intervals_by_cell(fitted, ends)
    cells = np.stack([m.coef for m in matrices_and_ends], axis=-1)
    starred, of_stars = stars(fitted, cells[..., 1], cells[..., 2], alpha, check=True)
    parts = [_matrix(fitted, cells, starred, of_species, digits) for of_species in (True, False)]
    blocks = [part for own, _ in parts for part in own]
    key = "Rows are affected by columns. A value with no interval was fixed, or is on a bound."
    if any(is_shared for _, is_shared in parts):
        key += " † marks an estimate that is shared with another cell or group."
    if fitted.panel.moderators.size:
        key += f" {estimates.about_moderators(fitted)}"
    if not fitted.estimate.converged:
        key += f" {summary.NOT_CONVERGED}"
    shares = goodness.pooled(fitted).iterrows()
    rows = [[str(name), *(matrices.rounded(x, digits) for x in row)] for name, row in shares]
    title = "Variance explained" + (", pooled over the groups" if fitted.strata[1:] else "")
    fit = Block(title, ["Species", "Total R²", "Conditional R²"], rows, [key, *of_stars, *legend])
    return Summary("Interactions and effects of covariates", [*blocks, fit])


def stability_table(
    fitted: Fitted,
    table_of: Callable[[str], pd.DataFrame],
    legend_of: Callable[[pd.DataFrame], list[str]],
    measures: Any,
    digits: int,
) -> Summary:
    """`table_of` "stability" or "eigenvalues" has the estimates, and perhaps their intervals."""
    check_count("digits", digits, 0, 10)
    rows, notes, names = [], ["Lower means more stable."], [*MEASURES, "eigenvalues"]

    @cache
    def by_stratum(of: str) -> FloatArray:
        table = table_of(of)
        notes.extend(legend_of(table))
        values = table.to_numpy()
        return values.reshape(fitted.panel.n_strata, -1, values.shape[1]).swapaxes(0, 1)

    for name in as_list(measures) or USUAL_MEASURES:
        if check_choice("measures", name, names) == "eigenvalues":
            found = {f"Eigenvalue {k}, modulus": x for k, x in enumerate(by_stratum(name), 1)}
        else:
            found = {MEASURES[name].title: by_stratum("stability")[names.index(name)]}
        rows += [
            [title, *(matrices.with_interval(x, digits) for x in values)]
            for title, values in found.items()
        ]
    header = ["Measure", *(map(str, fitted.strata) if fitted.strata else ["Estimate"])]
    notes += summary.stability_notes(fitted)
    return Summary("Stability", [Block("", header, rows, list(dict.fromkeys(notes)))])

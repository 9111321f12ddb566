"""Fits to a window that moves through time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from marstab._base import IntArray, counted, warn, withheld_warnings
from marstab.checks.omissions import LEVEL, find_shift
from marstab.checks.regression import is_affordable
from marstab.checks.scan import Scan
from marstab.data.panel import Labels
from marstab.dynamics import measures
from marstab.estimation.base import FitOptions
from marstab.estimation.dispatch import choose
from marstab.fit.fitted import Fitted
from marstab.resampling.runner import Runner, progress_bar
from marstab.result_classes.bootstrap import bootstrap
from marstab.specification import capabilities, remedies
from marstab.specification.constraints.names import cell_name, matrix_letters
from marstab.specification.definition import Definition
from marstab.specification.specification import Specification


def _windows(labels: Labels, span: slice, window: int, stride: int) -> Iterator[IntArray]:
    """The rows of each run of `window` sampled steps. Parallel segments share steps."""
    rows, step = np.arange(span.start, span.stop), labels.grid.shared_steps(span)
    if window > step.max() + 1:
        raise ValueError(
            f"The window of {window} steps is longer than the data's {step.max() + 1}."
        )
    for end in range(window, step.max() + 2, stride):
        yield rows[(step >= end - window) & (step < end)]


def _describe(fitted: Fitted, n: int, alpha: float, run: Runner) -> dict[str, float]:
    """One window's coefficients and measures, with intervals if `n` is not 0."""
    structure = fitted.structure
    kept = structure.is_coefficient
    names = [*np.array(structure.names, dtype=object)[kept], *measures.MEASURES]
    values = [*fitted.params[kept], *measures.stability(fitted.systems)[0]]
    row = dict(zip(names, values, strict=True)) | {"converged": fitted.estimate.converged}
    if n:
        boot = bootstrap(fitted, n, "auto", "observed", "auto", run)
        table = pd.concat([boot.conf_int(alpha)[kept], boot.conf_int(alpha, of="stability")])
        for side in ("lower", "upper"):
            row |= table[side].add_suffix(f"_{side}").to_dict()
        row["n_failed"] = boot.n_failed
    return row


def _alone(spec: Specification, g: int) -> Specification:
    """One group's model, with no group in its names."""
    alone, prefix = spec.of_groups(np.array([g])).spec, f"{(spec.panel.groups or [''])[g]}."
    names = tuple(name.removeprefix(prefix) for name in alone.structure.names)
    structure, panel = replace(alone.structure, names=names), replace(alone.panel, groups=())
    return Specification.of(panel, structure, spec.choices)


def _fit_window(definition: Definition, alone: Specification, rows: IntArray) -> Fitted:
    has_step = alone.panel.contiguous[rows] & (np.diff(rows, prepend=-2) == 1)
    panel = alone.panel.take(rows, has_step, alone.first_state.takes_first_row)
    estimator, labels = choose(alone.with_panel(panel)), definition.labels
    with remedies.checking(definition.source, definition.options):
        estimator.check()
    ungrouped = replace(labels, grid=replace(labels.grid, groups=()))
    return Fitted(definition, ungrouped, estimator, estimator.fit(FitOptions(starts=3)))


def _with_tied_cells(table: pd.DataFrame, columns: pd.Index, alone: Specification) -> pd.DataFrame:
    """`table` with the coefficients that only other groups estimate, at their values here."""
    structure, names = alone.structure, [*alone.panel.species, *alone.panel.covariates]
    params = table.reindex(columns=list(structure.names)).fillna(0).to_numpy(float)
    coef, fitted = structure.matrices(params).coef[:, 0], table.notna().sum(axis=1) > 1
    letters = matrix_letters(alone.panel)
    for i, j in np.ndindex(coef.shape[1:]):
        name = cell_name(letters[j], names, i, j)
        if name in columns and name not in table:
            table[name] = np.where(fitted, coef[:, i, j], np.nan)
    return table


def _warn_of_shift(definition: Definition) -> None:
    if not is_affordable(definition.spec.panel, definition.spec.structure):
        return
    scan = Scan(definition, "A")
    regression = scan.regression(definition.spec.panel)
    if regression.can_test and (shift := find_shift(regression, scan.time))[0].pvalue < LEVEL:
        warn(
            f"The mean seems to step {definition.labels.grid.keys.where(shift[1])}. Windows that "
            "span a step return more slowly, which makes a hump that looks like critical slowing "
            "down and is not. See find_breaks()."
        )


def rolling(
    definition: Definition,
    fixed: Mapping[str, float],
    window: int,
    stride: int,
    n: int,
    alpha: float,
    run: Runner,
) -> pd.DataFrame:
    """A row for each window of each group, labelled by the window's last time."""
    spec, grid = definition.spec.with_fixed(fixed), definition.labels.grid
    capabilities.require(spec, "rolling")
    _warn_of_shift(definition)
    spans, refusals, tables = spec.panel.spans, [], []
    windows = [list(_windows(definition.labels, span, window, stride)) for span in spans]
    models, total = [_alone(spec, g) for g in range(len(spans))], sum(map(len, windows))
    # The table's columns say what the warnings would.
    with progress_bar(total, "rolling", run.progress) as bar, withheld_warnings():
        for alone, span, in_group in zip(models, spans, windows, strict=True):
            rows = []
            for at in in_group:
                try:
                    fitted = _fit_window(definition, alone, at - span.start)
                    rows.append(_describe(fitted, n, alpha, replace(run, progress=False)))
                except ValueError as error:
                    refusals.append(f"The first ends {grid.keys.where(at[-1])}: {error}")
                    rows.append({"converged": False})
                bar.update()
            ends = [grid.keys.time.iloc[at].max() for at in in_group]
            tables.append(pd.DataFrame(rows, pd.Index(ends, name=grid.keys.time.name)))
    if len(refusals) == total:
        raise ValueError(f"No window can be fitted. {refusals[0]}")
    if refusals:
        warn(f"{counted(len(refusals), 'window')} cannot be fitted, and are NaN. {refusals[0]}")
    if unsettled := sum((~table["converged"]).sum() for table in tables) - len(refusals):
        warn(f"{counted(unsettled, 'window')} did not converge; see the column converged.")
    if not grid.groups:
        return tables[0]
    columns = pd.Index([name for table in tables for name in table])
    tables = [_with_tied_cells(table, columns, x) for table, x in zip(tables, models, strict=True)]
    return pd.concat(tables, keys=list(grid.groups), names=["group"])

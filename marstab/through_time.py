"""Stability through time: along the sequence of the moderators, and in a moving window."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import IntArray, check_alpha, counted, listing
from marstab._findings import Either, Finding, StationarityWarning
from marstab._progress import progress_bar
from marstab.checks.breaks import Scan
from marstab.checks.omissions import EDGE, Clock
from marstab.checks.regression import is_affordable
from marstab.checks.slow_null import simulated_test
from marstab.community import MEASURE_INDEX
from marstab.data.panel import Labels
from marstab.dynamics import measures
from marstab.files import columns
from marstab.fit import fitting, wording
from marstab.fit.fitted import Fitted
from marstab.fit.moderators import EvaluationPoints, need_moderators
from marstab.report import inference_figures
from marstab.resampling.bootstrap import Bootstrap, about_selection
from marstab.resampling.runner import Runner
from marstab.specification import capabilities
from marstab.specification.constraints.names import cell_name, matrix_letters
from marstab.specification.definition import Definition
from marstab.specification.specification import Specification

_DRAWN = ["max_eigenvalue", "det_per_species", "reactivity_log"]
_DRAWN_WITH_LAGS = ["max_eigenvalue", "reactivity_mean"]

_LEVEL_OF_SHIFT = 0.05  # of the simulated test, from which rolling() warns


def stability_over_time(fitted: Fitted, boot: Bootstrap | None, alpha: float) -> pd.DataFrame:
    """The measures of each row's own B, and with `boot` their intervals."""
    need_moderators(fitted, "stability_over_time")
    check_alpha(alpha)
    panel, suffixes = fitted.panel, [""] if boot is None else ["", "_lower", "_upper"]
    z = panel.u[:, panel.moderators]
    rows = np.flatnonzero(np.isfinite(z).all(axis=1))
    distinct, which = np.unique(z[rows].round(10), axis=0, return_inverse=True)
    found = np.empty((len(distinct), len(suffixes), panel.n_strata, len(MEASURE_INDEX)))
    shows_bar = False if boot is None else boot.calibration.progress and None
    with progress_bar(len(distinct), "evaluating", shows_bar) as bar:
        for own, point in zip(found, distinct, strict=True):
            own[0] = measures.stability(fitted.spec.systems(fitted.params, point))
            if boot is not None:
                own[1:] = boot.stability_ends(EvaluationPoints((tuple(point),)), alpha)
            bar.update(1)
    values = np.full((len(z), len(suffixes) * len(MEASURE_INDEX)), np.nan)
    values[rows] = found[which.ravel(), :, panel.stratum[rows]].reshape(len(rows), -1)
    names = pd.Index(
        [name + suffix for suffix in suffixes for name in MEASURE_INDEX], name="measure"
    )
    table = fitted.by_row(values, names)
    findings = []
    if reason := fitted.systems.no_measures or (fitted.systems.past and measures.NEEDS_ONE_LAG):
        findings.append(Finding("no_measures", reason))
    if count := int((table["max_eigenvalue"] >= 1).sum()):
        findings.append(
            Finding(
                "not_stationary",
                f"B is not stationary in {count} of {len(table)} steps, where return_time and "
                f"reactivity_mean are NaN.{Either(' lyapunov_exponent() covers all the steps.')}",
                category=StationarityWarning,
            )
        )
    table.attrs["notes"] = [*findings, *(about_selection(fitted) if boot else ())]
    return table


def plot(fitted: Fitted, table: pd.DataFrame, against: str | None, fig: Any) -> Any:
    """`table` against time, or against one of the moderators' own columns."""
    source = fitted.definition.source
    if against is not None:
        known = source.measurement.columns_of("moderators")
        if against not in known:
            raise ValueError(f"against must be a column of the moderators: {listing(known)}.")
        raw = pd.Series(columns.column(source.table, against).to_numpy(), fitted.labels.grid.slot)
        x = raw.groupby(level=0).first().reindex(np.flatnonzero(fitted.reported))
        outer = [table.index.get_level_values("group")] if fitted.labels.grid.groups else []
        table = table.set_index([*outer, pd.Index(x, name=against)])[
            x.notna().to_numpy()
        ].sort_index()
    names = _DRAWN_WITH_LAGS if fitted.systems.past else _DRAWN
    return inference_figures.curves(table, wording.scales(names), fig)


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
        boot = Bootstrap.of(fitted, n, run)
        of_params, of_measures = (boot.conf_int(of, alpha).table for of in ("params", "stability"))
        table = pd.concat([of_params[kept], of_measures])
        for side in ("lower", "upper"):
            row |= table[side].add_suffix(f"_{side}").to_dict()
        row["n_failed"] = n - len(boot.draws)
    return row


def _alone(spec: Specification, g: int) -> Specification:
    """One group's model, with no group in its names."""
    alone, prefix = spec.of_strata(np.array([g])).spec, f"{(spec.panel.strata or [''])[g]}."
    names = tuple(name.removeprefix(prefix) for name in alone.structure.names)
    structure, panel = replace(alone.structure, names=names), replace(alone.panel, strata=())
    return Specification.of(panel, structure, spec.choices)


def _fit_window(definition: Definition, alone: Specification, rows: IntArray) -> Fitted:
    has_step = alone.panel.contiguous[rows] & (np.diff(rows, prepend=-2) == 1)
    panel = alone.panel.take(rows, has_step, alone.first_state.takes_first_row)
    refit = fitting.refit(definition, {}, variant=lambda _: alone.with_panel(panel), starts=3)
    return replace(refit, labels=replace(refit.labels, grid=replace(refit.labels.grid, groups=())))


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


def _about_shift(definition: Definition) -> Iterator[Finding]:
    if not is_affordable(definition.spec.panel, definition.spec.structure):
        return
    grid, panel, scan = definition.labels.grid, definition.spec.panel, Scan(definition, "A")
    dates, no_terms = scan.middle_dates(EDGE), np.empty((len(scan.time), 0))
    if panel.times is not None or not dates.size:
        return
    test = simulated_test(definition, "shift", no_terms, Clock(grid, panel.has_step), 0)
    if test.pvalue <= _LEVEL_OF_SHIFT:
        row = np.argmax(scan.time == dates[scan.ratios(panel.mean[None], dates).argmax()])
        yield Finding(
            "shift",
            f"The mean seems to step {grid.keys.where(int(row))}. Windows that "
            "span a step return more slowly, which makes a hump that looks like critical slowing "
            "down and is not. See find_breaks().",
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
    findings = list(_about_shift(definition))
    spans, refusals, tables = spec.panel.group_rows, [], []
    windows = [list(_windows(definition.labels, span, window, stride)) for span in spans]
    models, total = [_alone(spec, g) for g in range(len(spans))], sum(map(len, windows))
    with progress_bar(total, "rolling", run.progress) as bar:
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
        findings.append(
            Finding(
                "windows_refused",
                f"{counted(len(refusals), 'window')} cannot be fitted, and are NaN. {refusals[0]}",
            )
        )
    if unsettled := sum((~table["converged"]).sum() for table in tables) - len(refusals):
        findings.append(
            Finding(
                "not_converged",
                f"{counted(unsettled, 'window')} did not converge; see the column converged.",
            )
        )
    whole = tables[0]
    if grid.groups:
        columns = pd.Index([name for table in tables for name in table])
        pairs = zip(tables, models, strict=True)
        tables = [_with_tied_cells(table, columns, alone) for table, alone in pairs]
        whole = pd.concat(tables, keys=list(grid.groups), names=["group"])
    whole.attrs["notes"] = findings
    return whole

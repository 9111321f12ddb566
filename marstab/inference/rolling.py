"""Fits to a window that moves through time."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from marstab._base import IntArray, MarstabWarning, counted, warn
from marstab.data.panel import Labels
from marstab.dynamics import measures
from marstab.estimation.fit import maximum
from marstab.estimation.statespace import StateSpace
from marstab.inference.bootstrap.resample import Replicates, refitter_of, simulator_of
from marstab.inference.bootstrap.results import BootstrapResults
from marstab.inference.fitted import Fitted
from marstab.inference.parallel import Runner, one_thread, progress_bar


def _windows(labels: Labels, span: slice, window: int, stride: int) -> Iterator[IntArray]:
    """The rows of each run of `window` sampled steps. Parallel segments share steps."""
    grid, rows = labels.grid, np.arange(span.start, span.stop)
    clock = grid.step.count(grid.keys.time.iloc[span])
    step = rows - rows[0]
    if (np.diff(clock) <= 0).any():
        step = np.unique(np.round(clock - clock.min()), return_inverse=True)[1]
    if window > step.max() + 1:
        raise ValueError(
            f"The window of {window} steps is longer than the data's {step.max() + 1}."
        )
    for end in range(window, step.max() + 2, stride):
        yield rows[(step >= end - window) & (step < end)]


def _describe(fitted: Fitted, n: int, alpha: float, run: Runner) -> dict[str, float]:
    """One window's coefficients and measures, with intervals if `n` is not 0."""
    structure, m = fitted.structure, fitted.matrices
    kept = structure.is_coefficient
    names = [*np.array(structure.names, dtype=object)[kept], *measures.MEASURES]
    values = [*fitted.params[kept], *measures.stability(measures.System(m.B[0], m.noise[0]))]
    row = dict(zip(names, values, strict=True)) | {"converged": fitted.estimate.converged}
    if n:
        task = Replicates(simulator_of(fitted, "auto", "observed"), refitter_of(fitted))
        boot = BootstrapResults(fitted, task, n, run)
        table = pd.concat([boot.conf_int(alpha)[kept], boot.conf_int(alpha, of="stability")])
        for side in ("lower", "upper"):
            row |= table[side].add_suffix(f"_{side}").to_dict()
        row["n_failed"] = boot.n_failed
    return row


def rolling(
    form: StateSpace, labels: Labels, window: int, stride: int, n: int, alpha: float, run: Runner
) -> list[pd.DataFrame]:
    """For each group, a row for each window, labelled by the window's last time."""
    if form.structure.start == "estimated":
        raise ValueError('Each window has its own first row: use initialization="conditional".')
    grid, panel, refusals, tables = labels.grid, form.panel, [], []
    windows = [list(_windows(labels, span, window, stride)) for span in form.spans]
    alone, total = (replace(labels, grid=replace(grid, groups=())), sum(map(len, windows)))
    with (
        progress_bar(total, "rolling", run.progress) as bar,
        one_thread(),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", MarstabWarning)  # the table's columns say it all
        for g, own in enumerate(windows):
            structure, rows = form.structure.of_group(g), []
            prefix = f"{grid.groups[g]}." if grid.groups else ""
            structure = replace(
                structure, names=tuple(x.removeprefix(prefix) for x in structure.names)
            )
            for at in own:
                linked = panel.linked[at] & (np.diff(at, prepend=-2) == 1)
                part = StateSpace(
                    panel.take(at, linked, structure.start == "conditional"), structure
                )
                try:
                    fitted = Fitted(
                        part, maximum(part, (), starts=3), alone, {}, np.ones(len(at), bool)
                    )
                    rows.append(_describe(fitted, n, alpha, replace(run, progress=False)))
                except ValueError as error:
                    refusals.append(f"The first ends {grid.keys.where(at[-1])}: {error}")
                    rows.append({"converged": False})
                bar.update()
            ends = pd.Index([grid.keys.time.iloc[at].max() for at in own], name=grid.keys.time.name)
            tables.append(pd.DataFrame(rows, ends))
    if len(refusals) == total:
        raise ValueError(f"No window can be fitted. {refusals[0]}")
    if refusals:
        warn(f"{counted(len(refusals), 'window')} cannot be fitted, and are NaN. {refusals[0]}")
    if unsettled := sum((~table["converged"]).sum() for table in tables) - len(refusals):
        warn(f"{counted(unsettled, 'window')} did not converge; see the column converged.")
    return tables

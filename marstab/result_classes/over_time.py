"""Stability along the observed sequence of the moderators."""

from typing import Any

import numpy as np
import pandas as pd

from marstab._advice import Either
from marstab._base import StationarityWarning, check_alpha, listing, warn
from marstab.community import MEASURE_INDEX
from marstab.dynamics import measures
from marstab.files import columns
from marstab.fit import wording
from marstab.fit.fitted import Fitted
from marstab.fit.moderators import EvaluationPoints, need_moderators
from marstab.report import inference_figures
from marstab.resampling import notes
from marstab.resampling.runner import progress_bar
from marstab.result_classes.bootstrap import BootstrapResults

_DRAWN = ["max_eigenvalue", "det_per_species", "reactivity_log"]
_DRAWN_WITH_LAGS = ["max_eigenvalue", "reactivity_mean"]


def stability_over_time(
    fitted: Fitted, boot: BootstrapResults | None, alpha: float
) -> pd.DataFrame:
    """The measures of each row's own B, and with `boot` their intervals."""
    need_moderators(fitted, "stability_over_time")
    check_alpha(alpha)
    panel, suffixes = fitted.panel, [""] if boot is None else ["", "_lower", "_upper"]
    z = panel.u[:, panel.moderators]
    rows = np.flatnonzero(np.isfinite(z).all(axis=1))
    distinct, which = np.unique(z[rows].round(10), axis=0, return_inverse=True)
    found = np.empty((len(distinct), len(suffixes), panel.n_groups, len(MEASURE_INDEX)))
    shows_bar = False if boot is None else boot._calibration.progress and None
    with progress_bar(len(distinct), "evaluating", shows_bar) as bar:
        for own, point in zip(found, distinct, strict=True):
            own[0] = measures.stability(fitted.spec.systems(fitted.params, point))
            if boot is not None:
                own[1:] = boot._ends(EvaluationPoints((tuple(point),)), alpha)
            bar.update(1)
    values = np.full((len(z), len(suffixes) * len(MEASURE_INDEX)), np.nan)
    values[rows] = found[which.ravel(), :, panel.group[rows]].reshape(len(rows), -1)
    names = pd.Index(
        [name + suffix for suffix in suffixes for name in MEASURE_INDEX], name="measure"
    )
    table = fitted.by_row(values, names)
    if reason := fitted.systems.no_measures or (fitted.systems.past and measures.NEEDS_ONE_LAG):
        warn(reason)
    if count := int((table["max_eigenvalue"] >= 1).sum()):
        warn(
            f"B is not stationary in {count} of {len(table)} steps, where return_time and "
            f"reactivity_mean are NaN.{Either(' lyapunov_exponent() covers all the steps.')}",
            StationarityWarning,
        )
    for finding in notes.about_model(fitted) if boot else ():
        warn(*finding)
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

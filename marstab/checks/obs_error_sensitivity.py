"""Stability under several assumed sizes of observation error (Ives et al. 2003, figure 8)."""

from typing import Any

import numpy as np
import pandas as pd

from marstab._base import as_list, listing
from marstab._findings import ConvergenceWarning, Finding, StationarityWarning
from marstab.community import MEASURE_INDEX
from marstab.dynamics import measures
from marstab.fit import fitting
from marstab.fit.fitted import Fitted


def by_ratio(fitted: Fitted, ratios: Any) -> pd.DataFrame:
    definition, ratios = fitted.definition, as_list(ratios)
    if not ratios:
        raise ValueError("ratios is empty. Pass some, such as [0, 0.5, 1].")
    values = np.full((fitted.panel.n_strata, len(ratios), len(MEASURE_INDEX)), np.nan)
    llf, converged, failed = np.full(len(ratios), np.nan), np.zeros(len(ratios), bool), []
    findings = []
    for row, ratio in enumerate(ratios):
        if ratio == 0 and fitted.panel.has_replicates:
            findings.append(
                Finding(
                    "replicates_need_error",
                    "Replicates that differ rule out a ratio of 0, so that row is NaN.",
                )
            )
            continue
        changed = definition.with_options(definition.options.with_obs_ratio(ratio))
        refit = fitting.refit(changed, fitted.fixed, starts=None)
        values[:, row] = measures.stability(refit.systems)
        llf[row], converged[row] = refit.plain.llf, refit.estimate.converged
        if not refit.systems.stationary.all():
            findings.append(
                Finding(
                    "not_stationary",
                    f"B is not stationary at the ratio {ratio}.",
                    category=StationarityWarning,
                )
            )
        if not converged[row]:
            failed.append(ratio)
    if failed:
        findings.append(
            Finding(
                "not_converged",
                f"The fit did not converge at the ratios {listing(failed)}.",
                category=ConvergenceWarning,
            )
        )
    index = pd.Index(ratios, name="ratio", dtype=float)
    tables = (pd.DataFrame(part, index, MEASURE_INDEX) for part in values)
    table = fitted.concat([part.assign(llf=llf, converged=converged) for part in tables])
    table.attrs["notes"] = findings
    return table

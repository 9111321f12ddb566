"""Information criteria, on the usual scale."""

from typing import Any

import numpy as np

from marstab.fit.fitted import Fitted

CRITERIA = ("aic", "aicc", "bic", "hqic")


def penalty(name: str, k: Any, values: int, rows: int) -> Any:
    """What `k` parameters add to -2 log L, with so many values and rows in it."""
    if name == "aicc":
        residual_df = np.asarray(values - k - 1)
        return np.where(residual_df > 0, 2 * k * values / residual_df.clip(1), np.inf)
    if name == "aic":
        return 2.0 * k
    return k * (np.log(rows) if name == "bic" else 2 * np.log(np.log(max(rows, 2))))


def criterion(fitted: Fitted, name: str) -> float:
    """A fit's criterion. Empty rows and given first rows do not count."""
    values, rows = int(fitted.counted.sum()), int(fitted.counted.any(axis=1).sum())
    return float(penalty(name, fitted.n_parameters, values, rows) - 2 * fitted.llf)

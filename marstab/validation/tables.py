"""Mean scores, and their differences with standard errors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.stats.sandwich_covariance import S_hac_simple

from marstab._base import FloatArray, IntArray
from marstab.validation.scores import Scores


def standard_error(differences: FloatArray, cluster: IntArray, lags: int | None) -> float:
    """The standard error of the mean of `differences`, which are summed within each cluster.

    With `lags`, clusters are steps of time, and at least so many neighbours may be correlated
    (Newey and West 1987). The lags grow with the sums' own autocorrelation (Andrews 1991).
    """
    cluster = np.unique(cluster, return_inverse=True)[1]
    sums, n = np.bincount(cluster, differences - differences.mean()), cluster.max() + 1
    if n < 2 or not sums.any():
        return 0.0 if n > 1 else np.nan
    width = 0
    if lags is not None:
        memory = np.clip(sums[1:] @ sums[:-1] / (sums @ sums), 0, 0.95)
        wanted = 1.1447 * (4 * memory**2 / (1 - memory**2) ** 2 * n) ** (1 / 3)
        width = int(min(max(2 * lags, np.ceil(wanted)), n // 2))
    # The second factor makes up for the mean's having been taken out.
    variance = S_hac_simple(sums, width).item() * n / max(n - 1 - width, 1)
    return float(np.sqrt(variance) / len(differences))


def table(
    names: Sequence[str], scores: Sequence[Scores], cluster: IntArray, lags: int | None
) -> pd.DataFrame:
    """A row for each forecaster, with its differences from the first.

    `cluster` is shaped as the scores. Only the samples that all have scored are used.
    """
    columns: dict[str, FloatArray] = {}
    for field, title in (
        ("squared_error", "rmse"),
        ("crps", "crps"),
        ("log_score", "log_score"),
        ("coverage", "coverage"),
    ):
        values = np.array([getattr(one, field) for one in scores])
        common = ~np.isnan(values).any(axis=0)
        values = values[:, common]
        means = values.mean(axis=1) if common.any() else np.full(len(values), np.nan)
        columns[title] = means = np.sqrt(means) if title == "rmse" else means
        if title != "coverage":
            errors = [
                standard_error(x, cluster[common], lags) if x.size else np.nan
                for x in values - values[0]
            ]
            # A difference of squares is that of the roots times their sum.
            columns[f"{title}_diff"] = means - means[0]
            columns[f"{title}_se"] = np.array(errors) / (means + means[0] if title == "rmse" else 1)
    order = sorted(columns, key=lambda name: name.endswith(("_diff", "_se")))
    return pd.DataFrame(columns, pd.Index(names, name="forecast"))[order]

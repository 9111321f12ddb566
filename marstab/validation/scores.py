"""Proper scores of predicted distributions, and tables of their means. Lower is better."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.sandwich_covariance import S_hac_simple

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.families.family import Gaussian, Samples
from marstab.numerics import linalg
from marstab.statespace.smoother import Smoother

LEVEL = 0.95  # of the interval whose coverage is counted


class Scores(NamedTuple):
    """Arrays shaped as the samples; NaN where there is no score."""

    mean: FloatArray  # the forecast itself
    squared_error: FloatArray
    crps: FloatArray
    log_score: FloatArray
    coverage: FloatArray


def _signals(smoother: Smoother, horizon: int) -> Gaussian:
    """Each sample's signal, given the rows up to `horizon` before its own."""
    spec, system, (mean, cov) = smoother.spec, smoother.system, smoother.states("predicted")
    for _ in range(horizon - 1):
        T, W = system.T[spec.dynamics.kinds.of_row], system.W[spec.dynamics.kinds.of_row]
        mean = system.c + linalg.apply(T, np.roll(mean, 1, axis=0))
        cov = T @ np.roll(cov, 1, axis=0) @ T.mT + W
    errors = linalg.diagonal(system.H)[spec.observation.kind]
    variance = linalg.diagonal(cov)[:, spec.observation.slot] + errors
    return Gaussian(*map(spec.panel.by_survey, (smoother.signal(mean), variance)))


def score(smoother: Smoother, rows: BoolArray, horizon: int, rng: np.random.Generator) -> Scores:
    """The scores of the samples in `rows`."""
    panel = smoother.spec.panel
    signals = smoother.one_step_signals if horizon == 1 else _signals(smoother, horizon)
    found = Scores(*np.full((len(Scores._fields), *panel.y.shape), np.nan))
    measured = panel.measured
    for family, own in panel.surveys.by_family():
        at = rows[:, None, None] & own & panel.by_survey(smoother.spec.counted)
        samples = Samples(panel.y, panel.size, smoother.family_params).at(at)
        belief = signals.at(at)
        found.mean[at] = family.mean(belief, samples.size, samples.params)
        found.squared_error[at] = (measured[at] - found.mean[at]) ** 2
        found.crps[at] = family.crps(samples, belief, rng)
        found.log_score[at] = -family.log_density(samples, belief)
        # A count spans a range of levels, and is covered as far as that lies in the interval.
        (low, high), tail = family.cdf_bounds(samples, belief), (1 - LEVEL) / 2
        inside = high.clip(tail, 1 - tail) - low.clip(tail, 1 - tail)
        is_point = high - low < 1e-12
        found.coverage[at] = np.where(
            is_point, (tail <= low) & (low <= 1 - tail), inside / (high - low + is_point)
        )
    return found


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


def score_table(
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

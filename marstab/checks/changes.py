"""Which matrices changed at a break."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from marstab._base import FloatArray
from marstab.checks.search import Search
from marstab.data.time.grid import show
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg


def tests(search: Search, date: int, dates: list[int]) -> dict[str, list[Any]]:
    """For each matrix, the test that it stays the same at `date` while all others change."""
    spec = search.definition.spec
    every = "ABCQ" if (spec.structure.index.C[..., spec.panel.is_exog] >= 0).any() else "ABQ"
    others, found = dict.fromkeys(dates, search.letters), {x: [np.nan] * 3 for x in every}
    with suppress(ValueError):  # A regime is too short for so many parameters.
        full = search.fit(others | {date: every})
        found["A"] = _of_means(full, show(search.times[date]))
        for letter in every[1:]:
            restricted = search.fit(others | {date: every.replace(letter, "")})
            df = full.n_parameters - restricted.n_parameters
            statistic = 2 * (full.llf - restricted.llf) * _sims_correction(full)
            found[letter] = [statistic, df, stats.chi2.sf(statistic, df)]
    return found


def _of_means(full: Fitted, date: str) -> list[Any]:
    """Wald's test that the regimes on both sides of `date` have the same long-run means.

    A itself is the step from log abundances of 0, which changes with B and with their units.
    """
    panel, regimes, p = full.panel, full.panel.regimes, len(full.species)
    assert regimes is not None
    before = regimes.dates.index(date) + np.arange(0, panel.n_groups, panel.n_regimes)
    u = full.covariate_means.mean(axis=0)

    def change(params: FloatArray) -> FloatArray:
        system = full.spec.systems(params)
        means = linalg.equilibrium(system.B, (system.A + system.C @ u)[..., None])[:, :p, 0]
        return (means[before + 1] - means[before]).ravel()

    slopes = approx_fprime(full.params, change).reshape(-1, len(full.params))
    cov, found = (
        slopes @ np.nan_to_num(full.errors.cov(full.cov_type)) @ slopes.T,
        change(full.params),
    )
    if not np.isfinite(cov).all():
        return [np.nan] * 3
    statistic = found @ np.linalg.pinv(cov, 1e-8, hermitian=True) @ found * _sims_correction(full)
    df = np.linalg.matrix_rank(cov, rtol=1e-8, hermitian=True)
    return [statistic, df, stats.chi2.sf(statistic, df)]


def _sims_correction(full: Fitted) -> float:
    """What a statistic is multiplied by, for the parameters that were estimated."""
    return 1 - full.n_parameters / full.counted.sum()

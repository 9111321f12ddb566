"""What a check is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import FloatArray, Seed, listing
from marstab._findings import Finding
from marstab.checks.omissions import LEVEL, Clock, Omissions, find_omissions
from marstab.checks.regression import UNTESTED, Regression, Test, is_affordable
from marstab.data.time.grid import show
from marstab.fit.fitted import Fitted


@dataclass(frozen=True)
class Subject:
    """A fit to be checked, with what several checks share. Each part is computed when needed."""

    fitted: Fitted
    alpha: float = LEVEL  # each check's chance of a false alarm, over all species and groups
    rng: Seed = 0  # of the residuals of counts and censored values
    lags: int = 5  # the longest, of the residuals' correlations
    period: Any = None  # of the season

    @cached_property
    def z(self) -> FloatArray:
        """The standardised residuals, as (rows, surveys)."""
        fitted = self.fitted
        return fitted.standardised if self.rng == 0 else fitted.standardised_with(self.rng)

    @cached_property
    def regression(self) -> Regression | None:
        """That of the residuals on the model's own regressors; None if it would be too large."""
        if not is_affordable(self.fitted.panel, self.fitted.structure):
            return None
        return Regression.of_residuals(self.fitted, self.z)

    @cached_property
    def omissions(self) -> Omissions:
        """Terms in time, changing variance and outliers, each sought in the light of the others."""
        if self.regression is None:
            return Omissions({})
        panel = self.fitted.panel
        clock = Clock(self.fitted.labels.grid, panel.has_step)
        return find_omissions(self.regression, clock, self.period, panel.times is None, self.alpha)

    def by_group(self, compute: Callable[[slice], Any]) -> Any:
        """`compute` on the rows of each of the user's groups, under an outer level if need be."""
        return self.fitted.concat_groups([compute(span) for span in self.fitted.panel.group_rows])


class Outcome(NamedTuple):
    """What one check found."""

    findings: Sequence[Finding] = ()  # empty unless it is flagged
    test: Test = UNTESTED  # over all the species at once
    table: pd.DataFrame | None = None  # with a row for each species, pair or outlier


def flagged(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """`table`, with whether each ``pvalue`` is under `alpha` after Holm's correction."""
    # statsmodels' version runs the garbage collector at every call.
    pvalues = table["pvalue"].to_numpy()
    order = np.argsort(pvalues)[: np.isfinite(pvalues).sum()]
    below = pvalues[order] * np.arange(len(order), 0, -1) <= alpha
    return table.assign(flagged=np.isin(np.arange(len(table)), order[below.cumprod() > 0]))


def in_words(index: pd.Index) -> str:
    """Some rows of a table, as in 'daphnia (Peter), small (Paul)'."""
    keys = index.to_frame(index=False)
    if "cause" in keys:
        keys["affected"] = keys.pop("cause").astype(str) + " -> " + keys["affected"]
    words = [
        f"{show(last)} ({', '.join(map(show, outer))})" if outer else show(last)
        for *outer, last in keys.itertuples(index=False)
    ]
    return listing(words, 6)


def by_species(
    table: pd.DataFrame, alpha: float, code: str, problem: str, other_way: str = ""
) -> Outcome:
    """The outcome of a `table` of p-values. `problem` has a place for the rows that are flagged."""
    table, tested = flagged(table, alpha), table.dropna(subset="pvalue")
    if tested.empty:
        return Outcome(table=table)
    clearest = tested.iloc[tested["pvalue"].argmin()]
    test = Test(clearest.get("statistic", np.nan), min(len(tested) * clearest["pvalue"], 1))
    if not table["flagged"].any():
        return Outcome((), test, table)
    where = in_words(table.index[table["flagged"]])
    return Outcome([Finding(code, problem.replace("{}", where), other_way=other_way)], test, table)

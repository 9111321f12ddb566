"""What a check is given, and what it gives back."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, Seed, listing
from marstab._findings import Finding, Remedy
from marstab.checks.equations import Equations, further_back
from marstab.checks.omissions import LEVEL, Clock, Omissions, Term, find_omissions, find_terms
from marstab.checks.other_models import OtherModel
from marstab.checks.regression import UNTESTED, Regression, Test, is_affordable
from marstab.checks.seasons import Calendar
from marstab.checks.slow_null import simulated_test
from marstab.data.learnt import Learnt
from marstab.data.time.grid import show
from marstab.fit import fitting
from marstab.fit.fitted import Fitted
from marstab.fit.random_walks import is_random_walk
from marstab.hypothesis import links
from marstab.specification.definition import define

SUGGESTED = 0.02  # the level at which the tables make a trend or a shift an alternative
CANDIDATE = 0.05  # the p-value up to which a link is free in the rivals


def at_zero(fitted: Fitted, params: BoolArray) -> dict[str, float]:
    """Values to hold, by name: the fit's fixed ones, and 0 for each of `params` that may be 0."""
    structure = fitted.structure
    allowed = params & (structure.lower <= 0) & (structure.upper >= 0)
    return {**fitted.fixed, **{structure.names[at]: 0.0 for at in np.flatnonzero(allowed)}}


def sparse_fit(fitted: Fitted, weak: BoolArray) -> Fitted:
    """With so few links it needs no ridge. Its likelihood must rank models, so B is one for all."""
    definition, fixed = fitted.definition, at_zero(fitted, weak)
    source, options = definition.source, replace(definition.options_to_refit, shrink=None)
    if source.measurement.random_B or definition.options.shrink:
        levels = source.measurement.random_levels
        measured = replace(source.measurement, random=levels or None, random_B=None)
        definition = define(replace(source, measurement=measured, learnt=Learnt()), options)
    return fitting.refit(definition.with_boundary("allow"), fixed, quick=True)


@dataclass(frozen=True)
class Subject:
    """A fit to be checked, with what several checks share. Each part is computed when needed."""

    fitted: Fitted
    alpha: float = LEVEL  # each check's chance of a false alarm, over all species and groups
    rng: Seed = 0  # of the residuals of counts and censored values
    lags: int = 5  # the longest, of the residuals' correlations
    period: Any = None  # of the season

    def at_level(self, alpha: float) -> "Subject":
        """This subject with another level, for every test but the test of outliers."""
        other = copy(self)
        object.__setattr__(other, "alpha", alpha)
        return other

    @cached_property
    def z(self) -> FloatArray:
        """The standardised residuals, as (rows, surveys)."""
        fitted = self.fitted
        return fitted.standardised if self.rng == 0 else fitted.standardised_with(self.rng)

    @cached_property
    def regression(self) -> Regression | None:
        """The residuals regressed on the model's regressors; None if that would be too large."""
        if not is_affordable(self.fitted.panel, self.fitted.structure):
            return None
        return Regression.of_residuals(self.fitted, self.z)

    @cached_property
    def omissions(self) -> Omissions:
        """Terms in time, changing variance and outliers, each sought in the light of the others."""
        if self.regression is None:
            return Omissions({})
        panel, season = self.fitted.panel, None
        calendar = Calendar(self.fitted.labels.grid, panel.has_step)
        if in_time := panel.times is None:
            past = np.hstack([panel.filled(further_back(self.fitted, more)) for more in (1, 2)])
            season = calendar.season(self.period, self.regression, past)
        found = find_omissions(self.regression, self.clock, season, in_time, self.alpha)
        if found.season is None:
            return found
        with_terms = self.regression.adding(self.clock.columns(found.terms))
        return found._replace(season=calendar.sharpened(found.season, with_terms, LEVEL))

    @cached_property
    def clock(self) -> Clock:
        return Clock(self.fitted.labels.grid, self.fitted.panel.has_step)

    @cached_property
    def simulated(self) -> dict[Term, Test]:
        """The simulated test of each term that the tables suggest, up to the first that fails."""
        found, tests = self.omissions, dict[Term, Test]()
        for count, term in enumerate(found.terms):
            known = self.clock.columns(found.terms[:count])
            known = known if found.season is None else np.hstack([known, found.season.columns])
            tests[term] = simulated_test(
                self.fitted.definition, term.name, known, self.clock, self.rng
            )
            if not tests[term].pvalue <= LEVEL:
                break
        return tests

    def established(self, name: str) -> list[Term]:
        """The trend, or the shifts, that even a slow community would hardly show by chance."""
        return [x for x, test in self.simulated.items() if x.name == name and test.pvalue <= LEVEL]

    def suggested(self, name: str) -> Omissions:
        """The trend, or the shifts, that the tables suggest if the other is not sought."""
        return self._suggested.get(name, Omissions({}))

    @cached_property
    def _suggested(self) -> dict[str, Omissions]:
        tamed = self.omissions.tamed
        if tamed is None or self.fitted.panel.times is not None or is_random_walk(self.fitted):
            return {}
        return {x: find_terms(tamed, self.clock, None, [x], SUGGESTED) for x in ("trend", "shift")}

    @cached_property
    def weak_links(self) -> BoolArray:
        """The parameters of the links that no claim could be made of."""
        fitted, structure = self.fitted, self.fitted.structure
        cells = links.free_between(fitted)
        is_weak = ~(links.links(fitted, CANDIDATE, None)["pvalue"].to_numpy() <= CANDIDATE)
        return structure.uses(structure.index.coef[cells][is_weak]) & fitted.spec.effects.between

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.fitted, self.z, self.weak_links & self.fitted.estimator.shrunk)

    @cached_property
    def sparse(self) -> Fitted:
        """The fit with only the clearer links, from which the rivals that need a search start."""
        return sparse_fit(self.fitted, self.weak_links)

    def by_group(self, compute: Callable[[slice], Any]) -> Any:
        """`compute` on the rows of each of the user's groups, under an outer level if need be."""
        return self.fitted.concat_groups([compute(span) for span in self.fitted.panel.group_rows])


class Outcome(NamedTuple):
    """What one check found."""

    findings: Sequence[Finding] = ()  # empty unless it is flagged
    test: Test = UNTESTED  # over all the species at once
    table: pd.DataFrame | None = None  # with a row for each species, pair or outlier
    # What follows is of an alternative or a rival.
    is_plausible: bool = False
    kept: FloatArray | None = None  # the share of each link's t statistic that is left beside it
    model: OtherModel | None = None
    remedy: Remedy | None = None  # that makes the model, if a user could type it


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

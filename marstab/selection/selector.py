"""One run of model selection: a search, and where needed a refit of its leaders."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from marstab._base import FloatArray, IntArray, check_choice, check_count, is_number
from marstab._progress import progress_bar
from marstab.estimation.dispatch import choose
from marstab.estimation.gls import ConditionalLeastSquares
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.moments import observed_moments, rough_moments
from marstab.fit import fitting
from marstab.fit.goodness import penalty
from marstab.selection.search import Search, leaders
from marstab.selection.terms import Terms
from marstab.specification.definition import Definition
from marstab.specification.specification import Specification
from marstab.statespace.simulator import Simulator

MAX_TERMS = 1500
_NEAR = 1  # the screen's order is rough, so a round that ends just beyond delta is not the last
_SCREENING_MARGIN = 20  # least squares is biased here, so the screen lets more through
_MOST_ROUNDS = 25  # of refitting the leaders
_MOST_ENUMERATED = 500_000  # choices; and in each replicate of a bootstrap:
_MOST_ENUMERATED_QUICKLY = 4000
# About what one start costs. It only decides how many starts a replicate can afford.
_SWEEPS_FROM_A_START = 5


class Ranking(NamedTuple):
    """Models from best to worst, with parameters in the full model's terms."""

    models: IntArray
    criterion: FloatArray
    params: FloatArray
    starts: int  # random ones; 0 if every model was accounted for
    finished: bool  # False if the search stopped while it was still finding models
    refitted: int = 0
    unconverged: int = 0


class _Refit(NamedTuple):
    criterion: float
    params: FloatArray
    converged: bool


@dataclass(frozen=True)
class Selector:
    """The settings of a search."""

    definition: Definition
    ic: str
    self_effects: bool
    starts: int
    delta: float
    most: int
    leaders: int

    def __post_init__(self) -> None:
        check_choice("ic", self.ic, ("aic", "aicc", "bic"))
        if not is_number(self.delta) or not 0 <= self.delta < np.inf:
            raise ValueError(f"delta must be a number, zero or more, not {self.delta!r}.")
        check_count("starts", self.starts, most=100_000)
        check_count("max_models", self.most, most=100_000)
        check_count("leaders", self.leaders, most=10_000)

    @property
    def spec(self) -> Specification:
        return self.definition.spec

    @cached_property
    def terms(self) -> Terms:
        terms = Terms(self.spec.structure, self.self_effects)
        if len(terms.params) > MAX_TERMS:
            raise ValueError(
                f"There are {len(terms.params):,} coefficients to search; the limit is "
                f"{MAX_TERMS:,}. Rule some out with constraints."
            )
        return terms

    @cached_property
    def _solver(self) -> LeastSquares:
        return LeastSquares(self.spec.structure)

    @cached_property
    def method(self) -> str:
        """The estimator that ranks the models: least squares wherever that uses all the data."""
        estimator = choose(self.spec)
        return ConditionalLeastSquares.name if estimator.solves_directly else estimator.name

    @property
    def only_screens(self) -> bool:
        """Whether least squares only picks the models to fit by another estimator."""
        return self.method != ConditionalLeastSquares.name

    @cached_property
    def _penalty(self) -> Callable[[Any], Any]:
        counted = self.spec.counted
        return partial(penalty, self.ic, values=counted.sum(), rows=counted.any(axis=1).sum())

    def _search(self, spec: Specification) -> Search:
        moments = observed_moments(spec.panel)
        if self.only_screens and (moments[:, 0, 0] < 2 * len(moments[0])).any():
            moments = rough_moments(spec.panel)
        return Search(self.terms, self._solver, moments, self._penalty)

    def _refit(self, spec: Specification, model: IntArray, starts: int | None) -> _Refit:
        structure, position = self.terms.structure_of(model)
        refit = fitting.refit(
            self.definition.with_boundary("allow"),
            {},
            variant=lambda _: spec.with_structure(structure),
            starts=starts,
            method=self.method,
        )
        criterion = float(self._penalty(structure.size) - 2 * refit.llf)
        return _Refit(criterion, np.append(refit.params, 0)[position], refit.estimate.converged)

    def _refit_leaders(self, spec: Specification, screened: Ranking, thorough: bool) -> Ranking:
        """Refit in rounds, until a whole round brings no model within or near `delta`."""
        fits: list[_Refit] = []
        with progress_bar(None, "refitting the leaders", None if thorough else False) as bar:
            for first in range(0, len(screened.models), self.leaders):
                for model in screened.models[first : first + self.leaders]:
                    fits.append(self._refit(spec, model, 1))
                    bar.update()
                criteria = np.array([fit.criterion for fit in fits])
                beyond = criteria[first:].min() - criteria.min() - self.delta
                if beyond > _NEAR * thorough:
                    break
        finished = beyond > 0 or (screened.finished and len(fits) < _MOST_ROUNDS * self.leaders)
        if thorough:  # the winner gets all its starts, as in fit()
            best = int(criteria.argmin())
            fits[best] = self._refit(spec, screened.models[best], None)
        criterion, params, converged = map(np.array, zip(*fits, strict=True))
        order = leaders(criterion, self.delta, self.most)
        return screened._replace(
            models=screened.models[order],
            criterion=criterion[order],
            params=params[order],
            finished=finished,
            refitted=len(fits),
            unconverged=int((~converged[order]).sum()),
        )

    def rank(self, spec: Specification, rng: np.random.Generator, thorough: bool) -> Ranking:
        """The best models for the data in `spec`; only the very best unless `thorough`."""
        search, refits = self._search(spec), self.only_screens or bool(self.terms.tied.any())
        delta, most = (self.delta, self.most) if thorough else (0.0, 1)
        if refits:
            delta = delta + _SCREENING_MARGIN
            most = self.leaders * (_MOST_ROUNDS if thorough else 1)
        if search.can_enumerate(_MOST_ENUMERATED if thorough else _MOST_ENUMERATED_QUICKLY):
            models, starts, finished = search.enumerate(delta, most), 0, True
        else:
            starts = min(self.starts, max(search.affordable_sweeps // _SWEEPS_FROM_A_START, 2))
            optima = search.descend(self.terms.random(starts, rng))
            models, finished = search.around(optima, delta, most)
        params = self._solver.pack(search.moments, search.coefficients(models))
        ranking = Ranking(models, search.score(models), params, starts, finished)
        return self._refit_leaders(spec, ranking, thorough) if refits else ranking


@dataclass(frozen=True)
class Reselections:
    """A task for a `Runner`: the best model of each data set simulated at `truth`."""

    simulator: Simulator
    selector: Selector
    truth: FloatArray
    chunk = 10

    def __call__(self, count: int, rng: np.random.Generator) -> FloatArray:
        series, spec = self.simulator(self.truth, count, rng), self.selector.spec
        params = np.full((count, len(self.truth)), np.nan)
        for row, one in zip(params, series.swapaxes(0, 1), strict=True):
            own = spec.with_series(one)
            if np.nanmax(np.abs(own.panel.mean)) < 1e6:  # else the series has exploded
                with suppress(ValueError):  # which is a fit that leaves no noise
                    ranking = self.selector.rank(own, rng, thorough=False)
                    row[:] = np.nan if ranking.unconverged else ranking.params[0]
        return params

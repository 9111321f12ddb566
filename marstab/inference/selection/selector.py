"""One run of model selection: a search, and where needed a refit of its leaders."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, check_choice, check_count, is_number
from marstab.estimation.choice import choose
from marstab.estimation.estimator import Effort
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.moments import observed_moments, rough_moments
from marstab.inference.criteria import penalty
from marstab.inference.selection.search import Search, leaders
from marstab.inference.selection.terms import Terms
from marstab.specification.specification import Specification

MAX_TERMS = 1500
_SCREENING_MARGIN = 20  # least squares is biased here, so the screen lets more through


class Ranking(NamedTuple):
    """Models from best to worst, with parameters in the full model's terms."""

    models: BoolArray
    criterion: FloatArray
    params: FloatArray
    exact: bool
    unconverged: int = 0


@dataclass(frozen=True)
class Selector:
    """The settings of a search."""

    spec: Specification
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
        check_count("starts", self.starts)
        check_count("max_models", self.most)
        check_count("leaders", self.leaders)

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
    def by_filter(self) -> bool:
        """Whether the leaders must be refitted by maximum likelihood."""
        return not choose(self.spec).solves_directly

    @cached_property
    def _penalty(self) -> Callable[[Any], Any]:
        counted = self.spec.counted
        return partial(penalty, self.ic, values=counted.sum(), rows=counted.any(axis=1).sum())

    def _moments(self, spec: Specification) -> FloatArray:
        moments = observed_moments(spec.panel)
        too_few = self.by_filter and (moments[:, 0, 0] < 2 * len(moments[0])).any()
        return rough_moments(spec.panel) if too_few else moments

    def _refit(
        self, spec: Specification, model: BoolArray, starts: int | None
    ) -> tuple[float, FloatArray, bool]:
        """A model's criterion and parameters by its own estimator, and whether it converged."""
        structure, position = self.terms.structure_of(model)
        if self.by_filter:
            estimate = choose(spec.with_structure(structure)).fit(Effort(starts=starts))
            llf = max((end.converged, end.llf) for end in estimate.peaks)[1]
            params, converged = estimate.params, estimate.converged
        else:
            solver, moments = LeastSquares(structure), self._moments(spec)[None]
            (params,), (converged,) = solver.fit(moments, gls=False)
            llf = solver.log_likelihood(moments, params[None])[0]
        criterion = float(self._penalty(structure.size) - 2 * llf)
        return criterion, np.append(params, 0)[position], bool(converged)

    def rank(self, spec: Specification, rng: np.random.Generator, thorough: bool) -> Ranking:
        """The best models for the data in `spec`; only the very best unless `thorough`."""
        moments = self._moments(spec)
        search = Search(self.terms, self._solver, moments, self._penalty)
        refits = self.by_filter or bool(self.terms.tied.any())
        delta, most = (self.delta, self.most) if thorough else (0.0, 1)
        if refits:
            delta, most = (
                delta + _SCREENING_MARGIN,
                self.leaders if self.by_filter else 10 * self.leaders,
            )
        if search.separable:
            models = search.enumerate(delta, most)
        else:
            random = rng.random((self.starts, len(self.terms.params))) < 0.5
            models = search.around(search.descend(random), delta, most)
        if not refits:
            params = self._solver.pack(moments, search.coefficients(models))
            return Ranking(models, search.score(models), params, search.separable)
        fits = [self._refit(spec, model, 1) for model in models]
        if thorough and self.by_filter:  # the winner gets all its starts, as in fit()
            best = int(np.argmin([fit[0] for fit in fits]))
            fits[best] = self._refit(spec, models[best], None)
        criterion, params, converged = map(np.array, zip(*fits, strict=True))
        order = leaders(criterion, self.delta, self.most)
        failed = int((~converged[order]).sum())
        return Ranking(models[order], criterion[order], params[order], False, failed)


@dataclass(frozen=True)
class Reselector:
    """The refitter that selects a model anew for each data set."""

    selector: Selector
    chunk = 10

    def log_likelihoods(self, series: FloatArray, near: FloatArray) -> FloatArray:
        raise NotImplementedError("Models of different sizes have no likelihoods to compare.")

    def params(self, series: FloatArray, near: FloatArray) -> FloatArray:
        selector = replace(self.selector, delta=0.0)
        params = np.full((series.shape[1], len(near.T)), np.nan)
        for row, one in zip(params, series.swapaxes(0, 1), strict=True):
            if np.nanmax(np.abs(one)) < 1e6:  # else the series has exploded
                spec = selector.spec.with_series(one)
                ranking = selector.rank(spec, np.random.default_rng(0), thorough=False)
                row[:] = np.nan if ranking.unconverged else ranking.params[0]
        return params

"""The search for the models with the lowest criterion, by conditional least squares."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.moments import residual_products
from marstab.numerics import linalg
from marstab.selection.equations import equations
from marstab.selection.terms import OWN, Effect, Terms, canonical, n_parameters

_CHUNK_NUMBERS = 2_000_000
_OPENED = 250  # models whose neighbours are scored together
# Arithmetic allowed to the random starts, and again to the neighbours of the best. It is
# reached only with many groups, and takes some seconds.
_BUDGET = 3e10


def leaders(scores: FloatArray, delta: float, most: int) -> IntArray:
    """Where the `most` lowest scores within `delta` of the best stand, best first."""
    order = np.argsort(scores, kind="stable")[:most]
    return order[scores[order] <= scores[order[0]] + delta]


def _distinct(models: IntArray) -> IntArray:
    """Where each distinct model first stands."""
    padded = np.ascontiguousarray(np.column_stack([models, np.ones(len(models), np.int8)]))
    return np.unique(padded.view(f"V{padded.shape[1]}"), return_index=True)[1]


class _Position:
    """A stack of models, with the residual cross-products that they leave."""

    def __init__(self, search: "Search", models: IntArray) -> None:
        self.models, self.sizes = models, search.terms.sizes(models)
        coef = search.coefficients(models)
        p = coef.shape[2]
        # Each residual is a combination of the regression's columns, with these weights.
        weights = np.concatenate([-coef, np.broadcast_to(np.eye(p), (*coef.shape[:3], p))], -1)
        self.crossed = weights @ search.moments
        self.products = self.crossed @ weights.mT
        self.score = search.criterion(self.products, self.sizes)


class _Trials(NamedTuple):
    """For each model of a `_Position`, what some other states of one effect would give."""

    states: IntArray
    score: FloatArray
    sizes: IntArray
    crossed: FloatArray  # the rows that change
    products: FloatArray


class Search:
    """The models that `terms` allow, on one set of cross-products."""

    def __init__(
        self, terms: Terms, solver: LeastSquares, moments: FloatArray, penalty: Callable[[Any], Any]
    ) -> None:
        self.terms, self._solver, self.moments = terms, solver, moments
        self._equations = equations(terms, solver, moments)
        self._counts = moments[:, 0, 0]
        always = terms.structure.size - len(terms.params)
        # An infinite AICc is made merely huge, so that smaller models still win.
        sizes = always + np.arange(len(terms.params) + 1)
        self._penalty = np.minimum(penalty(sizes), 1e12 * (sizes + 1))

    def can_enumerate(self, most: int) -> bool:
        """Whether the deviance is a sum over species, with at most `most` choices in all."""
        structure = self.terms.structure
        variances = linalg.diagonal(structure.index.noise)
        owners = sum(structure.uses(of_species) for of_species in variances.T)
        separable = structure.diagonal_Q and np.max(owners) <= 1 and not self.terms.tied.any()
        return bool(separable and sum(x.n_choices for x in self._equations) <= most)

    @property
    def affordable_sweeps(self) -> int:
        """How many times the budget allows every move of a model to be tried."""
        cost = sum(x.size**3 * 2 * (x.span.stop - x.span.start) for x in self._equations)
        return max(int(_BUDGET // max(cost, 1)), 1)

    def coefficients(self, models: IntArray) -> FloatArray:
        return np.stack([solve(models[:, solve.span]) for solve in self._equations], axis=2)

    def criterion(self, products: FloatArray, sizes: IntArray) -> FloatArray:
        deviance = self._solver.deviance(products, self._counts)
        return np.fmin(deviance, np.inf) + self._penalty[sizes]  # NaN becomes infinite

    def _parts(self, models: IntArray) -> list[IntArray]:
        numbers = len(models) * self.moments.size * len(self.moments)
        return np.array_split(models, min(numbers // _CHUNK_NUMBERS + 1, len(models)))

    def score(self, models: IntArray) -> FloatArray:
        """The criterion of each model."""
        return np.concatenate([_Position(self, part).score for part in self._parts(models)])

    def _try(self, at: _Position, effect: Effect, states: IntArray) -> _Trials:
        """Score `states`, which are (models, trials, terms). Only one species is refitted."""
        i, solve, (count, trials, _) = effect.species, self._equations[effect.species], states.shape
        choices = at.models[:, None, solve.span].repeat(trials, axis=1)
        start = effect.terms.start - solve.span.start
        choices[..., start : start + effect.size] = states
        coef = solve(choices.reshape(count * trials, -1))
        weights = np.zeros((*coef.shape[:2], self.moments.shape[-1]))
        weights[..., : coef.shape[-1]], weights[..., coef.shape[-1] + i] = -coef, 1
        crossed = (weights.swapaxes(0, 1) @ self.moments).swapaxes(0, 1)
        weights, crossed = (x.reshape(count, trials, *x.shape[1:]) for x in (weights, crossed))
        row = np.einsum("sgpc,stgc->stgp", at.crossed, weights)
        row[..., i] = np.einsum("stgc,stgc->stg", crossed, weights)
        products = at.products[:, None].repeat(trials, axis=1)
        products[..., i, :] = products[..., i] = row
        sizes = (at.sizes - n_parameters(at.models[:, effect.terms]))[:, None] + n_parameters(
            states
        )
        return _Trials(states, self.criterion(products, sizes), sizes, crossed, products)

    @staticmethod
    def _take_best(at: _Position, effect: Effect, trials: _Trials) -> None:
        rows = np.flatnonzero(trials.score.min(axis=1) < at.score - 1e-9)
        best = rows, trials.score[rows].argmin(axis=1)
        at.models[rows, effect.terms], at.score[rows] = trials.states[best], trials.score[best]
        at.sizes[rows], at.products[rows] = trials.sizes[best], trials.products[best]
        at.crossed[rows, :, effect.species] = trials.crossed[best]

    def _improve(self, models: IntArray) -> None:
        """Make the best move of each effect in turn, in place."""
        at = _Position(self, models)
        for effect in self.terms.effects:
            before, score = models[:, effect.terms].copy(), at.score.copy()
            trials = self._try(at, effect, effect.neighbours(before))
            self._take_best(at, effect, trials)
            if effect.size > 3:
                # Among many groups, make every group's own best move at once.
                shape = len(models), len(effect.states) - 1, effect.size
                gains = score[:, None, None] - trials.score[:, : shape[1] * shape[2]].reshape(shape)
                steps = np.where(gains.max(axis=1) > 0, gains.argmax(axis=1) + 1, 0)
                low = effect.states.start
                together = canonical((before - low + steps) % len(effect.states) + low)
                self._take_best(at, effect, self._try(at, effect, together[:, None]))

    def descend(self, models: IntArray) -> IntArray:
        """The distinct local optima below `models` (Ives et al. 2003)."""
        settled = []
        while len(models):
            before = models[_distinct(models)]
            models = before.copy()
            for part in self._parts(models):
                self._improve(part)
            changed = (models != before).any(axis=1)
            settled.append(models[~changed])
            models = models[changed]
        found = np.concatenate(settled)
        return found[_distinct(found)]

    def _neighbours(self, models: IntArray, limit: float) -> Iterator[tuple[IntArray, FloatArray]]:
        """The models one move from these whose criterion is within `limit`, with that."""
        for part in self._parts(models):
            at = _Position(self, part)
            for effect in self.terms.effects:
                trials = self._try(at, effect, effect.neighbours(part[:, effect.terms]))
                close = np.nonzero(trials.score <= limit)
                others = part[close[0]]
                others[:, effect.terms] = trials.states[close]
                yield others, trials.score[close]

    def around(self, models: IntArray, delta: float, most: int) -> tuple[IntArray, bool]:
        """`models` and their neighbours, and theirs, while within `delta` of the best.

        Also whether that came to its end within the budget.
        """
        scores, opened = self.score(models), np.full(len(models), delta == 0)
        allowed = self.affordable_sweeps
        while True:
            order = leaders(scores, delta, most)
            models, scores, opened = models[order], scores[order], opened[order]
            fresh = np.flatnonzero(~opened)[: min(_OPENED, allowed)]
            if not fresh.size:
                return models, bool(opened.all())
            opened[fresh], allowed = True, allowed - len(fresh)
            found = [(models, scores), *self._neighbours(models[fresh], scores[0] + delta)]
            models, scores = map(np.concatenate, zip(*found, strict=True))
            at = _distinct(models)
            opened = np.append(opened, np.zeros(len(models) - len(opened), dtype=bool))[at]
            models, scores = models[at], scores[at]

    def _contenders(self, deviance: FloatArray, size: Any, delta: float, most: int) -> Any:
        """The partial models that some completion could bring within `delta` of the best."""
        slopes = np.diff(self._penalty) if len(self._penalty) > 1 else np.zeros(1)
        best = np.full(size.max() + 1, np.inf)
        np.minimum.at(best, size, deviance)
        extra = np.subtract.outer(*[np.arange(len(best))] * 2)
        rival = (best - np.minimum(slopes.min() * extra, slopes.max() * extra)).min(axis=1)
        order = np.lexsort((deviance, size))
        rank = np.arange(len(order)) - np.searchsorted(size[order], size[order])
        return order[(deviance[order] <= rival[size[order]] + delta) & (rank < most)]

    def enumerate(self, delta: float, most: int) -> IntArray:
        """The best models for certain, if the search `can_enumerate`."""
        full = np.full((1, len(self.terms.params)), OWN, dtype=np.int8)
        products = residual_products(self.moments, self.coefficients(full))
        reference, c = self._solver.deviance(products, self._counts), products.shape[-1]
        models, total, sizes = full[:, :0], np.zeros(1), np.zeros(1, dtype=np.intp)
        for i, solve in enumerate(self._equations):
            choices, parts = solve.every_choice(), []
            columns = np.append(np.arange(len(self.moments[0]) - c), i - c)
            moments = self.moments[:, columns[:, None], columns]
            for part in np.array_split(choices, len(choices) * products.size // _CHUNK_NUMBERS + 1):
                trial, coef = products.repeat(len(part), axis=0), solve.solve(part)[:, :, None]
                trial[:, :, i, i] = residual_products(moments, coef)[..., 0, 0]
                parts.append(self._solver.deviance(trial, self._counts) - reference)
            deviance = np.nan_to_num(np.concatenate(parts), nan=np.inf)
            counts = solve.sizes(choices)
            kept = self._contenders(deviance, counts, delta, most)
            total = np.add.outer(total, deviance[kept]).ravel()
            sizes = np.add.outer(sizes, counts[kept]).ravel()
            at = self._contenders(total, sizes, delta, most)
            models = np.hstack([models[at // len(kept)], choices[kept[at % len(kept)]]])
            total, sizes = total[at], sizes[at]
        return models[leaders(total + self._penalty[sizes], delta, most)]

"""The search for the models with the lowest criterion, by conditional least squares."""

from collections.abc import Callable
from typing import Any

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.dynamics import linalg
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.moments import residual_products
from marstab.inference.selection.terms import Terms, equations

_EXACT_TERMS, _EXACT_CHOICES = 16, 500_000  # in one equation; in all of them
_CHUNK_NUMBERS = 2_000_000
_OPENED = 250  # models whose neighbours are scored together


def leaders(scores: FloatArray, delta: float, most: int) -> IntArray:
    """Where the `most` lowest scores within `delta` of the best stand, best first."""
    order = np.argsort(scores, kind="stable")[:most]
    return order[scores[order] <= scores[order[0]] + delta]


def _distinct(models: BoolArray) -> Any:
    """Where each distinct model first stands."""
    packed = np.packbits(np.column_stack([models, np.ones(len(models), dtype=bool)]), axis=1)
    return np.unique(np.ascontiguousarray(packed).view(f"V{packed.shape[1]}"), return_index=True)[1]


class Search:
    """The models that `terms` allow, on one set of cross-products."""

    def __init__(
        self, terms: Terms, solver: LeastSquares, moments: FloatArray, penalty: Callable[[Any], Any]
    ) -> None:
        self.terms, self._solver, self._moments = terms, solver, moments
        self._equations = equations(terms, solver, moments)
        self._counts = moments[:, 0, 0]
        always = terms.structure.size - len(terms.params)
        # An infinite AICc is made merely huge, so that smaller models still win.
        sizes = always + np.arange(len(terms.params) + 1)
        self._penalty = np.minimum(penalty(sizes), 1e12 * (sizes + 1))

    @property
    def separable(self) -> bool:
        """Whether the deviance is a sum over species with few enough terms each."""
        structure, sizes = self.terms.structure, [e.size for e in self._equations]
        variances = linalg.diagonal(structure.index.noise)
        owners = sum(structure.uses(own) for own in variances.T)
        return bool(
            structure.diagonal_Q
            and np.max(owners) <= 1
            and not self.terms.tied.any()
            and max(sizes) <= _EXACT_TERMS
            and sum(2**size for size in sizes) <= _EXACT_CHOICES
        )

    def coefficients(self, models: BoolArray) -> FloatArray:
        pairs = zip(self._equations, self.terms.spans, strict=True)
        return np.stack([solve(models[:, span]) for solve, span in pairs], axis=2)

    def _score(self, products: FloatArray, sizes: IntArray) -> FloatArray:
        deviance = self._solver.deviance(products, self._counts)
        return np.fmin(deviance, np.inf) + self._penalty[sizes]  # NaN becomes infinite

    def _parts(self, models: BoolArray) -> list[BoolArray]:
        return np.array_split(models, len(models) * self._moments.size // _CHUNK_NUMBERS + 1)

    def score(self, models: BoolArray) -> FloatArray:
        """The criterion of each model."""
        scores = [
            self._score(residual_products(self._moments, self.coefficients(part)), part.sum(axis=1))
            for part in self._parts(models)
        ]
        return np.concatenate(scores)

    def _sweep(self, models: BoolArray, keep: bool) -> FloatArray:
        """The criterion with each term switched in turn. If `keep`, a gain is kept in place."""
        coef = self.coefficients(models)
        p, c = coef.shape[2:]
        # Each residual is a combination of the regression's columns, with these weights.
        weights = np.concatenate([-coef, np.broadcast_to(np.eye(p), (*coef.shape[:3], p))], -1)
        crossed = weights @ self._moments
        products = crossed @ weights.mT
        sizes, trials = models.sum(axis=1), np.empty(models.shape)
        score = self._score(products, sizes)
        for i, (solve, span) in enumerate(zip(self._equations, self.terms.spans, strict=True)):
            own = weights[:, :, i].copy()
            for term in range(span.start, span.stop):
                models[:, term] ^= True
                own[..., :c] = -solve(models[:, span])
                turned = (own.swapaxes(0, 1) @ self._moments).swapaxes(0, 1)
                row = np.einsum("sgpc,sgc->sgp", crossed, own)
                row[..., i] = np.einsum("sgc,sgc->sg", turned, own)
                before = products[:, :, i].copy()
                products[:, :, i] = products[..., i] = row
                change = np.where(models[:, term], 1, -1)
                trials[:, term] = trial = self._score(products, sizes + change)
                better = np.flatnonzero((trial < score - 1e-9) & keep)
                models[:, term] ^= True
                if better.size:
                    models[better, term] ^= True
                    sizes[better] += change[better]
                    score[better], before[better] = trial[better], row[better]
                    crossed[better, :, i] = turned[better]
                products[:, :, i] = products[..., i] = before
        return trials

    def descend(self, models: BoolArray) -> BoolArray:
        """The distinct local optima below `models` (Ives et al. 2003)."""
        settled = []
        while len(models):
            before = models[_distinct(models)]
            models = before.copy()
            for part in self._parts(models):
                self._sweep(part, keep=True)
            changed = (models != before).any(axis=1)
            settled.append(models[~changed])
            models = models[changed]
        found = np.concatenate(settled)
        return found[_distinct(found)]

    def around(self, models: BoolArray, delta: float, most: int) -> BoolArray:
        """`models` and their neighbours, and theirs, while within `delta` of the best."""
        scores, opened = self.score(models), np.full(len(models), delta == 0)
        while True:
            order = leaders(scores, delta, most)
            models, scores, opened = models[order], scores[order], opened[order]
            fresh = np.flatnonzero(~opened)[:_OPENED]
            if not fresh.size:
                return models
            opened[fresh] = True
            trials = np.concatenate([self._sweep(x, False) for x in self._parts(models[fresh])])
            rows, terms = np.nonzero(trials <= scores[0] + delta)
            others = models[fresh[rows]]
            others[np.arange(len(rows)), terms] ^= True
            models, scores = (
                np.concatenate([models, others]),
                np.append(scores, trials[rows, terms]),
            )
            at = _distinct(models)
            models, scores, opened = models[at], scores[at], np.append(opened, rows < 0)[at]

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

    def enumerate(self, delta: float, most: int) -> BoolArray:
        """The best models for certain, if the search is `separable`."""
        full = np.ones((1, len(self.terms.params)), dtype=bool)
        products = residual_products(self._moments, self.coefficients(full))
        reference = self._solver.deviance(products, self._counts)
        models, total, c = (full[:, :0], np.zeros(1), self.terms.structure.index.coef.shape[-1])
        for i, solve in enumerate(self._equations):
            choices, parts = solve.every_choice(), []
            columns = np.append(np.arange(c), c + i)
            own = self._moments[:, columns[:, None], columns]
            for part in np.array_split(choices, len(choices) * products.size // _CHUNK_NUMBERS + 1):
                trial = products.repeat(len(part), axis=0)
                trial[:, :, i, i] = residual_products(own, solve.solve(part)[:, :, None])[..., 0, 0]
                parts.append(self._solver.deviance(trial, self._counts) - reference)
            deviance = np.nan_to_num(np.concatenate(parts), nan=np.inf)
            kept = self._contenders(deviance, choices.sum(axis=1), delta, most)
            total = np.add.outer(total, deviance[kept]).ravel()
            size = np.add.outer(models.sum(axis=1), choices[kept].sum(axis=1)).ravel()
            at = self._contenders(total, size, delta, most)
            models = np.hstack([models[at // len(kept)], choices[kept[at % len(kept)]]])
            total = total[at]
        total = total + self._penalty[models.sum(axis=1)]
        return models[leaders(total, delta, most)]

"""One species' least squares, from cross-products, for any states of its terms."""

import math
from functools import cached_property

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.estimation.least_squares import LeastSquares
from marstab.numerics.solve import solve_bounded
from marstab.selection.terms import SHARED, Terms, targets_among

_TABLED = 1024  # an equation with so few choices is solved for all of them at once
_CHUNK_NUMBERS = 500_000


class Equation:
    """One species' regression under each choice of terms, with the solutions kept."""

    def __init__(self, terms: Terms, species: int, moments: FloatArray, held: FloatArray) -> None:
        structure, self.span = terms.structure, terms.spans[species]
        self.effects = terms.of_species(species)
        index = structure.index.coef[:, species]
        free, searched = (index >= 0) & ~terms.tied[index], terms.params[self.span]
        params = np.append(searched, np.setdiff1d(index[free], searched))
        self.size = len(params)
        self._select = (index[..., None] == params) * 1.0  # (groups, cells, parameters)
        self._fixed = np.where(free, 0, held[:, species])
        c = index.shape[-1]
        xx = moments[:, :c, :c]
        right = moments[:, c + species, None, :c] - self._fixed[:, None] @ xx
        self._gram = (self._select.mT @ xx @ self._select).sum(axis=0)
        self._right = (right @ self._select).sum(axis=0)[0]
        self._bounds = structure.lower[params], structure.upper[params]
        self._known: dict[bytes, FloatArray] = {}
        self._states = [effect.states for effect in self.effects for _ in range(effect.size)]
        self._radix = [len(states) for states in self._states]
        self._lowest = np.array([states.start for states in self._states], dtype=np.int8)

    @property
    def n_choices(self) -> int:
        return math.prod(effect.n_choices for effect in self.effects)

    def every_choice(self) -> IntArray:
        choices = np.zeros((1, 0), dtype=np.int8)
        for more in (effect.choices for effect in self.effects):
            choices = np.hstack([choices.repeat(len(more), 0), np.tile(more, (len(choices), 1))])
        return choices

    def sizes(self, choices: IntArray) -> IntArray:
        """How many parameters the terms have in each choice."""
        target = targets_among(choices, self.effects, self.span.start)
        return (target == np.arange(choices.shape[1])).sum(axis=1)

    def solve(self, choices: IntArray) -> FloatArray:
        """Coefficients for each row of `choices`, as (choices, groups, cells)."""
        if len(choices) > 1 and len(choices) * self.size**2 > _CHUNK_NUMBERS:
            return np.concatenate([self.solve(half) for half in np.array_split(choices, 2)])
        target = np.tile(np.arange(self.size), (len(choices), 1))
        target[:, : choices.shape[1]] = targets_among(choices, self.effects, self.span.start)
        kept = target == np.arange(self.size)
        gram, right = self._gram, self._right * kept
        if (choices == SHARED).any():
            merge = (target[..., None] == np.arange(self.size)) * 1.0
            gram, right = merge.mT @ gram @ merge, self._right @ merge
        gram = np.where(kept[:, :, None] & kept[:, None, :], gram, np.eye(self.size))
        values = np.take_along_axis(solve_bounded(gram, right, *self._bounds), target, axis=1)
        return self._fixed + np.tensordot(values * (target >= 0), self._select, (1, 2))

    @cached_property
    def _table(self) -> tuple[FloatArray, IntArray]:
        """The solution for every set of states, and what each term adds to its row number."""
        every = np.indices(self._radix).reshape(len(self._radix), math.prod(self._radix)).T
        strides = np.cumprod([1, *self._radix[:0:-1]])[::-1][: len(self._radix)]
        return self.solve(every + self._lowest), strides

    def __call__(self, choices: IntArray) -> FloatArray:
        if math.prod(self._radix) <= _TABLED and (len(choices) >= 100 or "_table" in vars(self)):
            table, strides = self._table
            return table.take((choices - self._lowest) @ strides, axis=0)
        keys = [choice.tobytes() for choice in choices]
        if len(self._known) * self._fixed.size > 20 * _CHUNK_NUMBERS:
            self._known.clear()
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        if new:
            self._known.update(zip(new, self.solve(choices[list(new.values())]), strict=True))
        return np.array([self._known[key] for key in keys])


def equations(terms: Terms, solver: LeastSquares, moments: FloatArray) -> list[Equation]:
    """Every species' equation. Parameters that tie cells together keep their estimates."""
    held = solver.coefficients(moments) if terms.tied.any() else terms.structure.constant.coef
    return [Equation(terms, i, moments, held) for i in range(len(terms.spans))]

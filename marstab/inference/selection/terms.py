"""What a search can switch on and off, and least squares for any choice of it."""

from functools import cached_property

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.solve import solve_bounded
from marstab.specification.parameters import Structure

_TABLED = 10  # an equation with so few terms is solved for every choice at once
_CHUNK = 2048


class Terms:
    """The searchable parameters. One that is off is zero, or equals its `parent`.

    A parent is the reference group's own parameter for the same cell. A model is
    a row of booleans, one for each term.
    """

    def __init__(self, structure: Structure, self_effects: bool) -> None:
        self.structure, index = structure, structure.index.coef
        g, i, j = np.nonzero(index >= 0)
        param, size = index[g, i, j], structure.size
        self.row, self.column = np.full((2, size), -1)
        self.row[param], self.column[param] = i, j
        elsewhere = (self.row[param] != i) | (self.column[param] != j)
        self.tied = np.bincount(param, elsewhere, size) > 0  # across different cells
        alone = np.bincount(param, minlength=size) == 1
        alone &= ~structure.uses(index[structure.told_to_vary])
        effects = (self.column > 0) & ~self.tied
        parent = index[structure.reference, self.row, self.column]
        differs = effects & alone & (parent >= 0) & (parent != np.arange(size))
        for bounds in (structure.lower, structure.upper, self.tied):
            differs &= bounds == bounds[parent]
        self.parent = np.where(differs, parent, -1)
        can_vanish = effects & (structure.lower <= 0) & (structure.upper >= 0)
        can_vanish &= self_effects | (self.column != self.row + 1)
        params = np.flatnonzero(differs | can_vanish)
        self.params = params[np.lexsort((differs[params], self.column[params], self.row[params]))]
        ends = np.searchsorted(self.row[self.params], range(index.shape[1] + 1))
        self.spans = [slice(a, b) for a, b in zip(ends[:-1], ends[1:], strict=True)]

    def targets(self, params: IntArray, on: BoolArray) -> IntArray:
        """What each of `params` becomes, as a position among them or -1 for zero."""
        parent = np.where(self.parent[params] < 0, -1, np.searchsorted(params, self.parent[params]))
        inherited = np.where(on[..., parent] & (parent >= 0), parent, -1)
        return np.where(on, np.arange(len(params)), inherited)

    def structure_of(self, model: BoolArray) -> tuple[Structure, IntArray]:
        """A model's own structure, and where each parameter of the full one is in it."""
        on = np.ones(self.structure.size, dtype=bool)
        on[self.params] = model
        return self.structure.merging(self.targets(np.arange(len(on)), on))


class Equation:
    """One species' regression, solved from cross-products for any choice of its terms."""

    def __init__(self, terms: Terms, species: int, moments: FloatArray, held: FloatArray) -> None:
        structure, self._terms = terms.structure, terms
        index = structure.index.coef[:, species]
        free = (index >= 0) & ~terms.tied[index]
        self._params = params = np.unique(index[free])
        self._switches = np.searchsorted(params, terms.params[terms.spans[species]])
        self._select = (index[..., None] == params) * 1.0  # (groups, cells, parameters)
        self._fixed = np.where(free, 0, held[:, species])
        c = index.shape[-1]
        xx = moments[:, :c, :c]
        right = moments[:, c + species, None, :c] - self._fixed[:, None] @ xx
        self._gram = (self._select.mT @ xx @ self._select).sum(axis=0)
        self._right = (right @ self._select).sum(axis=0)[0]
        self._bounds = structure.lower[params], structure.upper[params]
        self._known: dict[bytes, FloatArray] = {}
        self.size = len(self._switches)
        self._bits = 1 << np.arange(min(self.size, _TABLED))

    def every_choice(self) -> BoolArray:
        return (np.arange(2**self.size)[:, None] >> np.arange(self.size) & 1).astype(bool)

    def solve(self, choices: BoolArray) -> FloatArray:
        """Coefficients for each row of `choices`, as (choices, groups, cells)."""
        if len(choices) > _CHUNK:
            parts = np.array_split(choices, len(choices) // _CHUNK + 1)
            return np.concatenate([self.solve(part) for part in parts])
        size = len(self._params)
        on = np.ones((len(choices), size), dtype=bool)
        on[:, self._switches] = choices
        gram, right, merge = self._gram, self._right * on, None
        if (self._terms.parent[self._params] >= 0).any():
            merge = (self._terms.targets(self._params, on)[..., None] == np.arange(size)) * 1.0
            gram, right = merge.mT @ gram @ merge, self._right @ merge
        gram = np.where(on[:, :, None] & on[:, None, :], gram, np.eye(size))
        values = solve_bounded(gram, right, *self._bounds)
        if merge is not None:
            values = (merge @ values[..., None])[..., 0]
        return self._fixed + np.tensordot(values, self._select, (1, 2))

    @cached_property
    def _table(self) -> FloatArray:
        return self.solve(self.every_choice())

    def __call__(self, choices: BoolArray) -> FloatArray:
        """`solve`, remembering what it has solved."""
        if self.size <= _TABLED and (len(choices) >= 100 or "_table" in vars(self)):
            return self._table.take(choices @ self._bits, axis=0)
        keys = [choice.tobytes() for choice in choices]
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        if new:
            self._known.update(zip(new, self.solve(choices[list(new.values())]), strict=True))
        return np.array([self._known[key] for key in keys])


def equations(terms: Terms, solver: LeastSquares, moments: FloatArray) -> list[Equation]:
    """Every species' equation. Parameters that tie cells together keep their estimates."""
    held = solver.coefficients(moments) if terms.tied.any() else terms.structure.constant.coef
    return [Equation(terms, i, moments, held) for i in range(len(terms.spans))]

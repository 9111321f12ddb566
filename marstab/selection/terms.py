"""What a search can change.

A *term* is a parameter of the full model that may be left out, or shared with the same
effect in other groups. A *model* is a row with the state of each term.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

from marstab._base import IntArray
from marstab.numerics.grouping import positions_by_label
from marstab.specification.structure import Structure

ZERO, OWN, SHARED = 0, 1, 2
_MOST_PAIRED = 6  # groups; among more, trying every pair would cost too much


def n_parameters(states: IntArray) -> IntArray:
    """How many parameters one effect has, in these states along the last axis."""
    return (states == OWN).sum(axis=-1) + (states == SHARED).any(axis=-1)


def canonical(states: IntArray) -> IntArray:
    """`states` of one effect, with a value that nobody shares called a group's own."""
    alone = (states == SHARED).sum(axis=-1, keepdims=True) == 1
    return np.where(alone & (states == SHARED), OWN, states).astype(np.int8)


@dataclass(frozen=True)
class Effect:
    """The terms of one cell in the several groups. Those that are SHARED have one value."""

    species: int
    terms: slice
    can_vanish: bool

    @property
    def size(self) -> int:
        return self.terms.stop - self.terms.start

    @property
    def states(self) -> range:
        return range(ZERO if self.can_vanish else OWN, (SHARED if self.size > 1 else OWN) + 1)

    @property
    def n_choices(self) -> int:
        others = len(self.states) - (self.size > 1)
        lone_shares = self.size * others ** (self.size - 1) if self.size > 1 else 0
        return len(self.states) ** self.size - lone_shares

    @property
    def choices(self) -> IntArray:
        """Every distinct set of states."""
        every = np.array(list(product(self.states, repeat=self.size)), dtype=np.int8)
        return np.unique(canonical(every), axis=0)

    @cached_property
    def _turns(self) -> IntArray:
        """Steps through `states` that change one term."""
        steps = range(1, len(self.states))
        return np.concatenate([step * np.eye(self.size, dtype=np.int8) for step in steps])

    @cached_property
    def _sharers(self) -> IntArray:
        """The sets of terms that a move may make the sharing ones: all, or any pair."""
        pairs = combinations(range(self.size), 2) if 2 < self.size <= _MOST_PAIRED else ()
        return np.array(
            [np.isin(range(self.size), members) for members in (range(self.size), *pairs)]
        )

    def neighbours(self, states: IntArray) -> IntArray:
        """For each row of `states`, those one move away: first the moves of a single term."""
        low, now = self.states.start, states[:, None]
        turned = (now - low + self._turns) % len(self.states) + low
        if self.size == 1:
            return turned
        shared = np.where(self._sharers, SHARED, np.minimum(now, OWN))
        together = [np.full_like(now, low)]
        if self.size > 3 and self.can_vanish:
            together.append(np.where(now == ZERO, ZERO, SHARED))
        return canonical(np.concatenate([turned, shared, *together], axis=1))


class Terms:
    """The searchable parameters, by species and then by effect. No group is special."""

    def __init__(self, structure: Structure, self_effects: bool) -> None:
        self.structure, index, size = structure, structure.index.coef, structure.size
        g, i, j = np.nonzero(index >= 0)
        param = index[g, i, j]
        self.row, self.column = np.full((2, size), -1)
        self.row[param], self.column[param] = i, j
        elsewhere = (self.row[param] != i) | (self.column[param] != j)
        self.tied = np.bincount(param, elsewhere, size) > 0  # across different cells
        can_vanish = (structure.lower <= 0) & (structure.upper >= 0)
        can_vanish &= self_effects | (self.column != self.row + 1)

        # Parameters of one cell can be shared if their bounds agree and no rule parts them.
        candidates = np.flatnonzero((self.column > 0) & ~self.tied & ~structure.is_time_effect)
        apart = structure.uses(index[structure.told_to_vary]) * (1 + np.arange(size))
        keys = np.column_stack([self.row, self.column, apart, structure.lower, structure.upper])
        label = np.unique(keys[candidates], axis=0, return_inverse=True)[1].ravel()
        self.effects: list[Effect] = []
        params: list[int] = []
        for members in (candidates[at] for at in positions_by_label(label)):
            if len(members) > 1 or can_vanish[members[0]]:
                terms = slice(len(params), len(params) + len(members))
                self.effects.append(Effect(self.row[members[0]], terms, can_vanish[members[0]]))
                params += members.tolist()
        self.params = np.array(params, dtype=np.intp)
        ends = np.searchsorted(self.row[self.params], range(index.shape[1] + 1))
        self.spans = [slice(a, b) for a, b in zip(ends[:-1], ends[1:], strict=True)]

    def of_species(self, species: int) -> list[Effect]:
        return [effect for effect in self.effects if effect.species == species]

    def sizes(self, models: IntArray) -> IntArray:
        """How many parameters the terms of each model have."""
        shares = ((models[:, x.terms] == SHARED).any(axis=1) for x in self.effects if x.size > 1)
        return (models == OWN).sum(axis=1) + sum(shares)

    def random(self, count: int, rng: np.random.Generator) -> IntArray:
        models = np.empty((count, len(self.params)), dtype=np.int8)
        for effect in self.effects:
            states = rng.integers(effect.states.start, effect.states.stop, (count, effect.size))
            models[:, effect.terms] = canonical(states)
        return models

    def targets(self, models: IntArray) -> IntArray:
        """The parameter of the full model that each one becomes in each model; -1 for zero."""
        target = np.tile(np.arange(self.structure.size), (len(models), 1))
        found = targets_among(models, self.effects, 0)
        target[:, self.params] = np.append(self.params, -1)[found]
        return target

    def structure_of(self, model: IntArray) -> tuple[Structure, IntArray]:
        """A model's own structure, and where each parameter of the full one is in it."""
        return self.structure.merging(self.targets(model[None])[0])


def targets_among(states: IntArray, effects: list[Effect], first: int) -> IntArray:
    """Which column of `states`, the terms from `first` on, each becomes; -1 for zero."""
    target = np.where(states == ZERO, -1, np.arange(states.shape[1]))
    for effect in effects:
        if effect.size > 1:
            columns = slice(effect.terms.start - first, effect.terms.stop - first)
            shared = states[:, columns] == SHARED
            head = columns.start + shared.argmax(axis=1, keepdims=True)
            target[:, columns] = np.where(shared, head, target[:, columns])
    return target

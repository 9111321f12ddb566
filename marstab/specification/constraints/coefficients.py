"""Rules and groups compiled to a map from the cells of A, B and C to parameters."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.numerics.grouping import components
from marstab.specification.constraints.names import Names
from marstab.specification.constraints.rules import Rule


class CoefficientMap(NamedTuple):
    """Arrays of shape (groups, species, 1 + species + covariates)."""

    label: IntArray  # equal for cells that share a parameter; -1 if fixed
    constant: FloatArray  # a cell is this plus `weight` times its label's value
    weight: FloatArray
    lower: FloatArray  # of the cell
    upper: FloatArray
    told_to_vary: BoolArray


def _conflict(one: Rule, other: Rule, cell: Any, names: Names) -> ValueError:
    cause = [*names.species, *names.covariates][cell[2] - 1]
    return ValueError(
        f"The constraints {one.text!r} and {other.text!r} contradict each other on "
        f"{cause} -> {names.species[cell[1]]}. Drop one, or narrow it."
    )


def _targets(rule: Rule, ids: IntArray, reference: int) -> IntArray:
    """The cells of a rule, as (groups, cells)."""
    groups = list(range(len(ids)) if rule.groups is None else rule.groups)
    if rule.kind == "same" and len(groups) == 1:
        groups.append(reference)
    rows, columns = np.array(rule.cells, dtype=np.intp).reshape(-1, 2).T
    return ids[np.array(groups)[:, None], rows, columns + 1]


def _classes(
    rules: Sequence[Rule], ids: IntArray, pooled: BoolArray, reference: int, names: Names
) -> tuple[IntArray, BoolArray]:
    """Which cells are one parameter, and which a rule says are a group's own."""
    targets = [(rule, _targets(rule, ids, reference)) for rule in rules]
    told, ties = np.zeros(ids.size, dtype=bool), []
    pooled = pooled.ravel().copy()
    for rule, cells in targets:
        # A value or a tie for one group takes that group out of a shared parameter.
        if rule.kind == "varies" or (rule.groups and rule.kind in ("=", "shared", "related")):
            pooled[cells] = False
        told[cells] |= rule.kind == "varies"
        if rule.kind in ("shared", "same"):
            head = cells[:, :1] if rule.kind == "shared" else cells[:1]
            ties.append(np.stack(np.broadcast_arrays(head, cells)).reshape(2, -1))
    for rule, cells in targets:
        if rule.kind == "same" and told[cells].any():
            cell = cells[told[cells]][0]
            other = next(r for r, c in targets if r.kind == "varies" and cell in c)
            raise _conflict(rule, other, np.unravel_index(cell, ids.shape), names)
    pooled = pooled.reshape(ids.shape)
    heads = np.take_along_axis(ids, pooled.argmax(axis=0)[None], 0)
    ties.append(np.stack([np.broadcast_to(heads, ids.shape)[pooled], ids[pooled]]))
    one, other = np.concatenate(ties, axis=1)
    return components(one, other, ids.size), told.reshape(ids.shape)


class _Ties:
    """Every cell as constant + weight * x, with one x for each label, and limits on x.

    A fixed value is a pair of limits with no room between them.
    """

    def __init__(self, label: IntArray, shape: tuple[int, ...], names: Names) -> None:
        self.label, self._shape, self._names = label, shape, names
        self.constant, self.weight = np.zeros(len(label)), np.ones(len(label))
        self.lower, self.upper = np.full((2, len(label)), [[-np.inf], [np.inf]])
        self._set_by = np.full((2, len(label)), None)  # the rule behind each limit

    def relate(self, rule: Rule, cells: IntArray) -> list[tuple[int, float]]:
        """Tie `cells` as `rule` says. Where they were tied already, that can fix a cell."""
        fixed = []
        for factor, shift, cell in zip(rule.factors, rule.shifts, cells.tolist(), strict=True):
            # The relation is left * x + gap = right * (this cell's x).
            left, right = rule.factors[0] * self.weight[cells[0]], factor * self.weight[cell]
            gap = rule.factors[0] * self.constant[cells[0]] + rule.shifts[0]
            gap -= factor * self.constant[cell] + shift
            if self.label[cell] != self.label[cells[0]]:
                moved = self.label == self.label[cell]
                self.constant[moved] += self.weight[moved] * gap / right
                self.weight[moved] *= left / right
                self.label[moved] = self.label[cells[0]]
            elif not np.isclose(left, right, 1e-12, 0):
                fixed.append((cell, self.constant[cell] + self.weight[cell] * gap / (right - left)))
            elif abs(gap) > 1e-12:
                raise ValueError(
                    f"The constraint {rule.text!r} cannot hold, given the other ties between "
                    "its effects. Drop one of them."
                )
        return fixed

    def limit(self, rule: Rule, cells: IntArray, kind: str, value: float) -> None:
        """Narrow the limits so that each of `cells` is =, >= or <= `value`."""
        label, rising = self.label[cells], self.weight[cells] > 0
        x = (value - self.constant[cells]) / self.weight[cells]
        raises = ((kind == "=") | (rising == (kind == ">="))) & (x > self.lower[label])
        lowers = ((kind == "=") | (rising == (kind == "<="))) & (x < self.upper[label])
        np.maximum.at(self.lower, label[raises], x[raises])
        np.minimum.at(self.upper, label[lowers], x[lowers])
        self._set_by[0, label[raises]] = self._set_by[1, label[lowers]] = rule
        crossed = cells[self.lower[label] > self.upper[label] + 1e-12]
        if crossed.size:
            from_below, from_above = self._set_by[:, self.label[crossed[0]]]
            earlier = from_above if from_below is rule else from_below
            raise _conflict(earlier, rule, np.unravel_index(crossed[0], self._shape), self._names)


def compile_rules(
    rules: Sequence[Rule], names: Names, varying: Collection[str], reference: int, intercept: bool
) -> CoefficientMap:
    """Apply every rule, refusing any two that cannot both hold."""
    p, k = len(names.species), len(names.covariates)
    shape = (max(len(names.groups), 1), p, 1 + p + k)
    ids = np.arange(np.prod(shape)).reshape(shape)
    shared = ~names.vary(varying)
    label, told = _classes(rules, ids, np.broadcast_to(shared, shape), reference, names)

    ties, implied = _Ties(label, shape, names), []
    for rule in rules:
        if rule.kind == "related":
            for cells in _targets(rule, ids, reference):
                implied += [(rule, *found) for found in ties.relate(rule, cells)]
    for rule, cell, value in implied:
        ties.limit(rule, np.array([cell]), "=", value)
    for rule in rules:
        if rule.kind in ("=", ">=", "<="):
            ties.limit(rule, _targets(rule, ids, reference).ravel(), rule.kind, rule.value)
    if not intercept:
        ties.limit(Rule('trend="n"', "=", []), ids[..., 0].ravel(), "=", 0.0)

    label, constant, weight = (x.reshape(shape) for x in (ties.label, ties.constant, ties.weight))
    ends = constant + weight * np.stack([ties.lower[label], ties.upper[label]])
    fixed = ties.lower[label] >= ties.upper[label]
    return CoefficientMap(
        label=np.where(fixed, -1, label),
        constant=np.where(fixed, ends[0], constant) + 0.0,
        weight=np.where(fixed, 0, weight),
        lower=ends.min(axis=0),
        upper=ends.max(axis=0),
        told_to_vary=told,
    )

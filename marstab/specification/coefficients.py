"""Rules and groups compiled to a map from the cells of A, B and C to parameters."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.specification.names import Names
from marstab.specification.rules import Rule


class CoefficientMap(NamedTuple):
    """Arrays of shape (groups, species, 1 + species + covariates)."""

    label: IntArray  # equal for cells that share a parameter; -1 if fixed
    value: FloatArray  # of the fixed cells
    lower: FloatArray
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
        if rule.kind == "varies" or (rule.groups and rule.kind in ("=", "shared")):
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
    pairs = np.concatenate(ties, axis=1)
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(ids.size,) * 2)
    return connected_components(graph, directed=False)[1], told.reshape(ids.shape)


def compile_rules(
    rules: Sequence[Rule], names: Names, varying: Collection[str], reference: int, intercept: bool
) -> CoefficientMap:
    """Apply every rule, refusing any two that cannot both hold."""
    p, k = len(names.species), len(names.covariates)
    shape = (max(len(names.groups), 1), p, 1 + p + k)
    ids = np.arange(np.prod(shape)).reshape(shape)
    shared = np.array([matrix not in varying for matrix in "A" + "B" * p + "C" * k])
    label, told = _classes(rules, ids, np.broadcast_to(shared, shape), reference, names)

    # Each rule narrows an interval; a fixed value is an interval of no width.
    lower, upper = np.full((2, ids.size), [[-np.inf], [np.inf]])
    set_lower, set_upper = np.zeros((2, ids.size), dtype=int)
    for number, rule in enumerate(rules):
        if rule.kind not in ("=", ">=", "<="):
            continue
        cells = _targets(rule, ids, reference).ravel()
        own = label[cells]
        if rule.kind != "<=":
            raised = own[lower[own] < rule.value]
            lower[raised], set_lower[raised] = rule.value, number
        if rule.kind != ">=":
            lowered = own[upper[own] > rule.value]
            upper[lowered], set_upper[lowered] = rule.value, number
        for cell in cells[lower[own] > upper[own]][:1]:
            one, other = sorted((set_lower[label[cell]], set_upper[label[cell]]))
            raise _conflict(rules[one], rules[other], np.unravel_index(cell, shape), names)
    label = label.reshape(shape).astype(np.intp)
    if not intercept:
        lower[label[..., 0]] = upper[label[..., 0]] = 0
    lower, upper = lower[label], upper[label]
    fixed = lower == upper
    value = np.where(fixed, lower, 0)
    return CoefficientMap(np.where(fixed, -1, label), value, lower, upper, told)

"""From a model's keywords to its `Structure`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from marstab._base import FloatArray, IntArray, as_list, is_number, warn
from marstab.specification import rules, variances
from marstab.specification.coefficients import CoefficientMap, compile_rules
from marstab.specification.latent import LatentCovariate
from marstab.specification.names import Names, cell_name
from marstab.specification.options import Options
from marstab.specification.parameters import Matrices, Structure


class Cells(NamedTuple):
    """One matrix for each group, as in `Structure`."""

    number: IntArray  # of the parameter; -1 if there is none
    constant: FloatArray
    weight: FloatArray

    @classmethod
    def of(cls, number: IntArray, fixed: FloatArray | float = 0.0) -> "Cells":
        """Cells that are a parameter itself, or else `fixed`."""
        return cls(number, np.where(number < 0, fixed, 0.0), (number >= 0) * 1.0)


class _Vector:
    """The parameter vector, as it is put together."""

    def __init__(self, groups: Sequence[str], varying: list[str]) -> None:
        self.groups, self.varying = groups, varying
        self.names: list[str] = []
        self.bounds: list[tuple[float, float]] = []

    def add(self, name: str, group: int | None, *bounds: float) -> int:
        own = group is not None and len(self.groups) > 1
        self.names.append(f"{self.groups[group or 0]}.{name}" if own else name)
        self.bounds.append((bounds[0], bounds[1]) if bounds else (-np.inf, np.inf))
        return len(self.names) - 1

    def add_each(self, names: list[str], matrix: str, *bounds: float) -> IntArray:
        """Parameters for each group, or for all, as (groups, names)."""
        count = max(len(self.groups), 1)
        owners = list(range(count)) if matrix in self.varying else [None]
        added = [[self.add(name, g, *bounds) for name in names] for g in owners]
        return np.broadcast_to(np.array(added, dtype=np.intp), (count, len(names)))

    def add_pattern(self, pattern: variances.Pattern, matrix: str) -> Cells:
        added = self.add_each(pattern.names, matrix)
        index = np.column_stack([added, np.full(len(added), -1)])[:, pattern.label]
        return Cells.of(index, pattern.value)

    def add_coefficients(self, cells: CoefficientMap, names: Names) -> Cells:
        """A parameter for each set of tied cells, named after the first and equal to it."""
        label, p = cells.label, len(names.species)
        causes = [*names.species, *names.covariates]
        matrix = np.array([0] + [1] * p + [2] * len(names.covariates))
        g, i, j = np.nonzero(label >= 0)
        order = np.argsort(matrix[j], kind="stable")
        g, i, j = g[order], i[order], j[order]
        _, heads, member = np.unique(label[g, i, j], return_index=True, return_inverse=True)
        spans_groups = np.bincount(member, g != g[heads][member], len(heads)) > 0
        number, taken = np.empty(len(heads), dtype=np.intp), set()
        for which in np.argsort(heads).tolist():
            cell = g[heads[which]], i[heads[which]], j[heads[which]]
            name = cell_name(causes, p, cell[1], cell[2])
            owner = cell[0]
            if spans_groups[which] and name not in taken:
                taken.add(name)
                owner = None
            number[which] = self.add(name, owner, cells.lower[cell], cells.upper[cell])
        index, constant, weight = np.full(label.shape, -1), cells.constant.copy(), 0 * cells.weight
        head = tuple(axis[heads][member] for axis in (g, i, j))
        index[g, i, j] = number[member]
        weight[g, i, j] = cells.weight[g, i, j] / cells.weight[head]
        constant[g, i, j] -= weight[g, i, j] * cells.constant[head]
        return Cells(index, constant, weight)

    def add_arma(self, latent: Mapping[str, LatentCovariate]) -> IntArray:
        width = 1 + max((x.order[0] + x.order[2] for x in latent.values()), default=0)
        index = np.full((max(len(self.groups), 1), len(latent), width), -1)
        for row, (name, covariate) in enumerate(latent.items()):
            ar, differences, ma = covariate.order
            if not differences:
                index[:, row, :1] = self.add_each([f"A[{name}]"], "A")
            terms = [f"ar{lag + 1}[{name}]" for lag in range(ar)]
            index[:, row, 1 : 1 + ar] = self.add_each(terms, "B")
            terms = [f"ma{lag + 1}[{name}]" for lag in range(ma)]
            # Outside these bounds lies a mirror image of the same process.
            bounds = (-1.0, 1.0) if ma == 1 else ()
            index[:, row, 1 + ar : 1 + ar + ma] = self.add_each(terms, "B", *bounds)
        return index


def _ratios(options: Options, names: Names, latent: Mapping[str, Any]) -> FloatArray:
    ratio = options.obs_ratio
    if options.obs_error is not None or any(x.obs_error is not None for x in latent.values()):
        raise ValueError(
            "obs_ratio sets the observation error of every species and latent "
            "covariate, so it cannot be combined with an obs_error. Keep one."
        )
    ratios = [ratio] * (len(names.species) + len(latent))
    if isinstance(ratio, Mapping):
        own = {name: value for name, value in ratio.items() if name not in latent}
        ratios = variances.by_species("obs_ratio", own, names)
        ratios += [ratio.get(name) for name in latent]
    if not all(is_number(value) and 0 <= value < np.inf for value in ratios):
        raise ValueError(
            "obs_ratio must be a number, zero or more, or a mapping with one for each "
            f"species and latent covariate, not {ratio!r}."
        )
    return np.array(ratios, dtype=float)


def _coefficients(options: Options, names: Names, reference: int) -> CoefficientMap:
    every_rule = [
        *rules.from_tables(options.B, options.C, names),
        *(rules.parse(text, names) for text in as_list(options.constraints)),
    ]
    if options.reference is None and len(names.groups) > 2:
        for rule in every_rule:
            if rule.kind == "same" and rule.groups and len(rule.groups) == 1:
                warn(
                    f"The constraint {rule.text!r} ties that group to {names.groups[0]}, only "
                    "because it comes first in the data. Pass reference=, or name both groups."
                )
    return compile_rules(every_rule, names, options.varying, reference, options.trend == "c")


def build_structure(
    options: Options, names: Names, pieces: Sequence[tuple[int, str] | None]
) -> Structure:
    """Compile the keywords.

    `pieces` has the group and label of each piece whose first state is estimated,
    or None for one with no data.
    """
    given = options.latent or {}
    latent = {name: given[name] for name in names.covariates if name in given}
    reference = 0
    if options.reference is not None:
        reference = names.group(options.reference, " for reference")
    coefficients = _coefficients(options, names, reference)

    vector = _Vector(names.groups, as_list(options.varying))
    coef = vector.add_coefficients(coefficients, names)
    arma = Cells.of(vector.add_arma(latent))
    noise = variances.diagonal("Q", [f"{name},{name}" for name in latent])
    noise = variances.beside(variances.process_pattern(options.process_cov, names), noise)
    Q = vector.add_pattern(noise, "Q")
    if options.obs_ratio is None:
        errors = [
            name if x.obs_error == "estimated" else x.obs_error or 0.0 for name, x in latent.items()
        ]
        error = variances.observation_pattern(options.obs_error, names)
        R = vector.add_pattern(variances.beside(error, variances.diagonal("R", errors)), "R")
    else:
        ratios = np.diag(_ratios(options, names, latent))
        R = Cells(np.where(ratios > 0, Q.number, -1), ratios * Q.constant, ratios * Q.weight)
    x0 = np.full((len(pieces), len(names.species)), -1)
    for row, piece in zip(x0, pieces, strict=True):
        if piece is not None:
            row[:] = [vector.add(f"x0[{s}{piece[1]}]", piece[0]) for s in names.species]

    for name, count in Counter(vector.names).most_common(1):
        if count > 1:
            raise ValueError(f"Two parameters would be called {name}. Rename a column.")
    lower, upper = np.array(vector.bounds, dtype=float).reshape(-1, 2).T
    cells = Matrices(coef=coef, Q=Q, R=R, arma=arma, x0=Cells.of(x0))
    index, constant, weight = map(Matrices._make, zip(*cells, strict=True))
    return Structure(
        index,
        constant,
        weight,
        names=tuple(vector.names),
        lower=lower,
        upper=upper,
        reference=reference,
        told_to_vary=coefficients.told_to_vary,
    )

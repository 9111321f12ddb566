"""From a model's keywords to its `Structure`."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._base import FloatArray, IntArray, as_list
from marstab._findings import Finding, Keyword
from marstab.data.layout import Role
from marstab.data.observation.surveys import OFFSET, Surveys
from marstab.data.panel import Panel
from marstab.data.source import Source
from marstab.families import MOST_PARAMETERS
from marstab.specification.constraints import implied, rules, variances
from marstab.specification.constraints.coefficients import CoefficientMap, compile_rules
from marstab.specification.constraints.names import (
    RATES,
    Names,
    about_words,
    cell_name,
    matrix_letters,
)
from marstab.specification.constraints.rules import Rule
from marstab.specification.options import LatentCovariate, Options
from marstab.specification.structure import Matrices, Structure
from marstab.specification.transforms.further_states import MEMORY_BOUNDS


class CellMap(NamedTuple):
    """One matrix for each group, as in `Structure`."""

    number: IntArray  # of the parameter; -1 if there is none
    constant: FloatArray
    weight: FloatArray

    @classmethod
    def of(cls, number: IntArray, fixed: FloatArray | float = 0.0) -> "CellMap":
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

    def add_pattern(self, pattern: variances.Pattern, matrix: str) -> CellMap:
        added = self.add_each(pattern.names, matrix)
        index = np.column_stack([added, np.full(len(added), -1)])[:, pattern.label]
        return CellMap.of(index, pattern.value)

    def add_coefficients(
        self, cells: CoefficientMap, names: Names, letters: Sequence[str]
    ) -> CellMap:
        """A parameter for each set of tied cells, named after the first and equal to it."""
        label = cells.label
        causes = [*names.species, *names.covariates]
        matrix = pd.factorize(np.array(letters))[0]
        g, i, j = np.nonzero(label >= 0)
        order = np.argsort(matrix[j], kind="stable")
        g, i, j = g[order], i[order], j[order]
        _, heads, member = np.unique(label[g, i, j], return_index=True, return_inverse=True)
        spans_groups = np.bincount(member, g != g[heads][member], len(heads)) > 0
        number, taken = np.empty(len(heads), dtype=np.intp), set()
        for which in np.argsort(heads).tolist():
            cell = g[heads[which]], i[heads[which]], j[heads[which]]
            name = cell_name(letters[cell[2]], causes, cell[1], cell[2])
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
        return CellMap(index, constant, weight)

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


def _about_reference(options: Options, every_rule: list[Rule], names: Names) -> Iterator[Finding]:
    if options.reference is None and len(names.groups) > 2:
        for rule in every_rule:
            if rule.kind == "same" and rule.groups and len(rule.groups) == 1:
                yield Finding(
                    "implicit_reference",
                    f"The constraint {rule.text!r} ties that group to {names.groups[0]}, only "
                    f"because it comes first in the data. Pass {Keyword('reference')}, or name "
                    "both groups.",
                )


def _observation_effects(
    vector: _Vector, own_rules: list[Rule], surveys: Surveys, names: Names, reference: int
) -> CellMap:
    """The cells of D, which are compiled like a C beside a fixed A and B."""
    m = len(surveys.names)
    if not surveys.covariates:
        return CellMap.of(np.full((max(len(names.groups), 1), m, 0), -1))
    fixed = [Rule("no such effect", "=", list(np.ndindex(m, m)))]
    if not surveys.are_the_species and surveys.covariates[0] == OFFSET:
        cells = [(int(j), m) for j in surveys.leading]
        fixed.append(Rule("the first column of a state has no offset", "=", cells))
    varying = ["C"] if "D" in vector.varying else []
    compiled = compile_rules([*fixed, *own_rules], names, varying, reference, intercept=False)
    return CellMap._make(
        part[..., 1 + m :]
        for part in vector.add_coefficients(compiled, names, ["D"] * len(names.letters))
    )


def _family_parameters(vector: _Vector, surveys: Surveys) -> CellMap:
    """The cells of the families' parameters, which vary between groups if R does."""
    index = np.full((max(len(vector.groups), 1), len(surveys.names), MOST_PARAMETERS), -1)
    for family, own in surveys.by_family():
        for k, (name, bounds) in enumerate(family.parameters):
            names = [f"{name}[{survey}]" for survey in compress(surveys.names, own)]
            index[:, own, k] = vector.add_each(names, "R", *bounds)
    return CellMap.of(index)


def _random_intercepts(
    vector: _Vector, options: Options, noise: variances.Pattern, panel: Panel
) -> tuple[CellMap, CellMap]:
    """V and G, which all groups share. They join the species that Q joins, if clusters allow."""
    species, names, p = panel.species, panel.intercept_names, len(panel.species)
    V = np.full((panel.n_strata, len(names), len(names)), -1)
    G = np.full((panel.n_strata, len(names), p if names else 0), -1)
    for level, (correlated, differing) in enumerate(options.random_form or []):
        joined, first = np.eye(p, dtype=bool) | ((noise.label[:p, :p] >= 0) & correlated), level * p
        for i, j in np.argwhere(np.triu(joined)):
            at = vector.add(f"V[{names[first + i]},{species[j]}]", None)
            V[:, first + i, first + j] = V[:, first + j, first + i] = at
        if options.start == "conditional":
            for i, j in np.argwhere(joined & np.isin(species, differing)):
                G[:, first + i, j] = vector.add(f"G[{names[first + i]},{species[j]}]", None)
    return CellMap.of(V), CellMap.of(G)


def _hidden_drivers(vector: _Vector, panel: Panel) -> tuple[CellMap, CellMap]:
    """L and rho, which vary between groups if C does."""
    species, factors = panel.species, panel.factor_names
    if len(factors) > len(species):
        raise ValueError(
            f"{Keyword('factors', len(factors))} is more drivers than the {len(species)} species "
            "can tell apart. Use fewer."
        )
    L = vector.add_each([f"L[{name},{factor}]" for name in species for factor in factors], "C")
    rho = vector.add_each([f"rho[{factor}]" for factor in factors], "C", *MEMORY_BOUNDS)
    return CellMap.of(L.reshape(len(L), len(species), len(factors))), CellMap.of(rho)


def build_structure(
    options: Options,
    panel: Panel,
    names: Names,
    observed: Names,
    runs: Sequence[tuple[int, str] | None],
    source: Source,
) -> tuple[Structure, list[Finding]]:
    """Compile the keywords, and find those that may not mean what the user thinks.

    `observed` has the names of the observation equation. `runs` has the group and label of
    each run whose first state is estimated, or None for one with no data.
    """
    given = options.latent or {}
    latent = {name: given[name] for name in names.covariates if name in given}
    reference = 0
    if options.reference is not None:
        reference = names.group(options.reference, " for reference")
    tabled = rules.from_tables(options.B, options.C, names)
    of_state, of_samples = rules.parse_all(as_list(options.constraints), names, observed)
    uses = {rule.label: len(rule.cells) for rule in tabled if rule.label}
    findings = [
        *about_words(uses, "B= or C=", "leave its cell empty to estimate it, or put a number"),
        *_about_reference(options, of_state + of_samples, names),
    ]
    of_state, intercept = tabled + of_state, options.trend == "c"
    of_state += implied.fixed_slopes(of_state, panel)
    of_state.append(implied.of_idle_levels(options.idle_levels, names, of_state))
    own_moderators = (reference,) if {"B", "C"} & set(options.varying) else None
    of_state += implied.of_time_effects(panel, intercept, own_moderators)
    coefficients = compile_rules(of_state, names, options.varying, reference, intercept)
    if panel.present is not None:
        coefficients = implied.without_idle_shifts(coefficients, panel, source)

    vector = _Vector(names.groups, as_list(options.varying))
    coef = vector.add_coefficients(coefficients, names, matrix_letters(panel))
    D = _observation_effects(vector, of_samples, panel.surveys, observed, reference)
    arma = CellMap.of(vector.add_arma(latent))
    noise = variances.diagonal("Q", [f"{name},{name}" for name in latent])
    noise = variances.beside(variances.process_pattern(options.process_cov, names), noise)
    if panel.interval is not None:
        noise = noise._replace(names=[RATES["Q"] + name[1:] for name in noise.names])
    Q = vector.add_pattern(noise, "Q")
    if options.obs_ratio is None:
        R = vector.add_pattern(
            variances.error_pattern(options, panel.surveys, observed, latent), "R"
        )
    else:
        ratios = np.diag(variances.error_ratios(options, panel.surveys, observed, latent))
        own = CellMap._make(
            part[:, panel.variable_of_error[:, None], panel.variable_of_error] for part in Q
        )
        R = CellMap(
            np.where(ratios > 0, own.number, -1), ratios * own.constant, ratios * own.weight
        )
    family = _family_parameters(vector, panel.surveys)
    V, G = _random_intercepts(vector, options, noise, panel)
    L, rho = _hidden_drivers(vector, panel)
    x0 = np.full((len(runs), len(names.species)), -1)
    for row, run in zip(x0, runs, strict=True):
        if run is not None:
            row[:] = [vector.add(f"x0[{s}{run[1]}]", run[0]) for s in names.species]

    for name, count in Counter(vector.names).most_common(1):
        if count > 1:
            raise ValueError(f"Two parameters would be called {name}. Rename a column.")
    lower, upper = np.array(vector.bounds, dtype=float).reshape(-1, 2).T
    p = len(names.species)
    deviations = (
        np.zeros((0, p, p))
        if panel.sites is None
        else panel.sites.in_order(source.learnt.deviations)
    )
    dB = CellMap.of(np.full(deviations.shape, -1), deviations)
    cells = Matrices(coef, Q, R, D, family, V, G, arma, L, rho, dB, CellMap.of(x0))
    index, constant, weight = map(Matrices._make, zip(*cells, strict=True))
    findings += variances.about_mapping("process_cov", options.process_cov, names)
    findings += variances.about_mapping("obs_error", options.obs_error, observed)
    structure = Structure(
        index,
        constant,
        weight,
        names=tuple(vector.names),
        lower=lower,
        upper=upper,
        reference=reference,
        told_to_vary=coefficients.told_to_vary,
        time_columns=panel.columns.of(Role.TIME),
        leverage=np.bincount(panel.stratum, panel.leverage, panel.n_strata),
    )

    return structure, findings

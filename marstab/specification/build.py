"""From a model's keywords to its `Structure`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from marstab._base import FloatArray, IntArray, as_list, check_choice, is_number
from marstab.dynamics.inputs import as_array, as_covariance
from marstab.specification import rules, variances
from marstab.specification.coefficients import CoefficientMap, compile_rules
from marstab.specification.latent import LatentCovariate
from marstab.specification.names import Names
from marstab.specification.parameters import Matrices, Structure


@dataclass(frozen=True)
class Options:
    """The keywords of `MAR1` other than the data."""

    step: Any = None
    reference: Any = None
    varying: Any = ("A", "B", "Q")
    duplicates: str = "raise"
    trend: str = "c"
    covariates_in: Any = "state"
    missing_exog: str = "raise"
    guilds: Any = None
    constraints: Any = None
    B: Any = None
    C: Any = None
    process_cov: Any = "unstructured"
    obs_error: Any = None
    obs_ratio: Any = None
    latent: Any = None
    initialization: Any = "conditional"

    def __post_init__(self) -> None:
        check_choice("trend", self.trend, ("c", "n"))
        for matrix in as_list(self.varying):
            check_choice("varying", matrix, tuple("ABCQR"))
        if not isinstance(self.guilds or {}, Mapping):
            raise TypeError('guilds must be a mapping, as in {"zoo": ["a", "b"]}.')
        latent = self.latent or {}
        if not isinstance(latent, Mapping) or not all(
            isinstance(item, LatentCovariate) for item in latent.values()
        ):
            raise TypeError('latent must be a mapping: {"fish": LatentCovariate()}.')
        start = self.initialization
        if not (isinstance(start, tuple | list) and len(start) == 2):
            choices = ("conditional", "stationary", "estimated")
            check_choice("initialization", start, choices)

    @property
    def start(self) -> str:
        """The kind of initialization."""
        return self.initialization if isinstance(self.initialization, str) else "known"

    @property
    def guild_members(self) -> dict[str, list[str]]:
        return {
            str(guild): [str(name) for name in as_list(members)]
            for guild, members in (self.guilds or {}).items()
        }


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

    def add_pattern(self, pattern: variances.Pattern, matrix: str) -> tuple[Any, Any]:
        added = self.add_each(pattern.names, matrix)
        index = np.column_stack([added, np.full(len(added), -1)])[:, pattern.label]
        return index, np.where(index < 0, pattern.value, 1.0)

    def add_coefficients(self, cells: CoefficientMap, names: Names) -> IntArray:
        label, p = cells.label, len(names.species)
        causes = ["", *(f",{name}" for name in [*names.species, *names.covariates])]
        matrix = np.array([0] + [1] * p + [2] * len(names.covariates))
        g, i, j = np.nonzero(label >= 0)
        order = np.argsort(matrix[j], kind="stable")
        g, i, j = g[order], i[order], j[order]
        _, heads, member = np.unique(label[g, i, j], return_index=True, return_inverse=True)
        spans = np.bincount(member, g != g[heads][member], len(heads)) > 0
        number, taken = np.empty(len(heads), dtype=np.intp), set()
        for which in np.argsort(heads).tolist():
            cell = g[heads[which]], i[heads[which]], j[heads[which]]
            name = f"{'ABC'[matrix[cell[2]]]}[{names.species[cell[1]]}{causes[cell[2]]}]"
            common = spans[which] and name not in taken
            taken |= {name} if common else set()
            owner = None if common else cell[0]
            number[which] = self.add(name, owner, cells.lower[cell], cells.upper[cell])
        index = np.full(label.shape, -1)
        index[g, i, j] = number[member]
        return index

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


def _prior(options: Options, names: Names) -> tuple[FloatArray, FloatArray] | None:
    if options.start != "known":
        return None
    mean, cov = options.initialization
    mean = [mean] * len(names.species) if is_number(mean) else mean
    return (
        as_array("The initial mean", mean, names.species),
        as_covariance("The initial covariance", cov, names.species),
    )


def build_structure(
    options: Options, names: Names, pieces: Sequence[tuple[int, str] | None]
) -> Structure:
    """Compile the keywords. `pieces` has each piece's group and label; None if idle."""
    varying, given = as_list(options.varying), options.latent or {}
    latent = {name: given[name] for name in names.covariates if name in given}
    if options.start == "stationary" and any(x.order[1] for x in latent.values()):
        raise ValueError(
            "A differenced latent covariate has no stationary distribution: use "
            'initialization="conditional".'
        )
    reference = 0
    if options.reference is not None:
        reference = names.group(options.reference, " for reference")
    every_rule = [
        *rules.from_table("B", options.B, names),
        *rules.from_table("C", options.C, names),
        *(rules.parse(text, names) for text in as_list(options.constraints)),
    ]
    cells = compile_rules(every_rule, names, varying, reference, options.trend == "c")

    vector = _Vector(names.groups, varying)
    coef = vector.add_coefficients(cells, names)
    arma = vector.add_arma(latent)
    noise = variances.diagonal("Q", [f"{name},{name}" for name in latent])
    noise = variances.beside(variances.process_pattern(options.process_cov, names), noise)
    Q, Q_value = vector.add_pattern(noise, "Q")
    if options.obs_ratio is None:
        errors = [
            name if x.obs_error == "estimated" else x.obs_error or 0.0 for name, x in latent.items()
        ]
        error = variances.observation_pattern(options.obs_error, names)
        error = variances.beside(error, variances.diagonal("R", errors))
        R, R_value = vector.add_pattern(error, "R")
    else:
        R_value = Q_value * np.diag(_ratios(options, names, latent))
        R = np.where(R_value > 0, Q, -1)
    x0 = np.full((len(pieces) * (options.start == "estimated"), len(names.species)), -1)
    for row, piece in zip(x0, pieces, strict=False):
        if piece is not None:
            row[:] = [vector.add(f"x0[{s}{piece[1]}]", piece[0]) for s in names.species]

    for name, count in Counter(vector.names).most_common(1):
        if count > 1:
            raise ValueError(f"Two parameters would be called {name}. Rename a column.")
    lower, upper = np.array(vector.bounds, dtype=float).reshape(-1, 2).T
    coef_value = np.where(coef < 0, cells.value, 1.0)
    return Structure(
        index=Matrices(coef, Q, R, arma, x0),
        value=Matrices(coef_value, Q_value, R_value, (arma >= 0) * 1.0, (x0 >= 0) * 1.0),
        names=tuple(vector.names),
        lower=lower,
        upper=upper,
        orders=tuple(x.order for x in latent.values()),
        start=options.start,
        prior=_prior(options, names),
        reference=reference,
        told_to_vary=cells.told_to_vary,
    )

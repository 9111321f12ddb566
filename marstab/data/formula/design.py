"""Species and covariates from a table's columns, directly or through a formula."""

import builtins
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from pandas.api import types

from marstab._base import BoolArray, FloatArray, IntArray, listing, unknown
from marstab.data.formula import syntax
from marstab.data.formula.functions import NAMES, RENAMING, Coded, Functions, is_stateful
from marstab.data.formula.zeros import ZeroError
from marstab.data.time.grid import Grid, grid_in_order
from marstab.data.time.parse import kind_of
from marstab.files import columns

_COMPARISON = re.compile(r"[=!]=|[<>]|\bisin\(")
_ASKS_MISSING = re.compile(r"fill|isna|notna|isnull|notnull")


class Values(NamedTuple):
    """Species and covariates in each row."""

    y: FloatArray
    u: FloatArray
    species: list[str]
    covariates: list[str]
    aliases: dict[str, list[str]]  # other names for sets of covariates
    notes: list[str]
    reach: int = 0  # the longest lag
    levels: FloatArray | None = None  # as u: a number for the levels of each term's factors


def _stack(arrays: list[FloatArray], rows: int) -> FloatArray:
    return np.column_stack(arrays) if arrays else np.empty((rows, 0))


@dataclass(frozen=True)
class Columns:
    """Columns taken as they are."""

    species: list[str]
    covariates: list[str]

    @property
    def left(self) -> list[str]:
        """The columns that the species are made from."""
        return self.species

    @property
    def right(self) -> list[str]:
        """The columns that the covariates are made from."""
        return self.covariates

    @property
    def columns(self) -> list[str]:
        """Every column that the user's table had."""
        return self.species + self.covariates

    @property
    def feedback(self) -> list[str]:
        """The terms on the right that are made from a species."""
        return []

    def check_new_rows(self, old: pd.DataFrame, new: pd.DataFrame, replacing: bool) -> None:
        """Plain columns mean the same whatever the other rows are."""

    def term(self, species: str) -> syntax.Factor | None:
        """How a species is written; None, since these are taken as they are."""
        return None

    def censors_species(self, species: str) -> bool:
        return False

    def evaluate(self, table: pd.DataFrame, grid: Grid, slot: IntArray, strict: bool) -> Values:
        def numbers(names: list[str]) -> FloatArray:
            arrays = [
                columns.numeric(table[name], name, lambda r: grid.keys.where(slot[r]))
                for name in names
            ]
            return _stack(arrays, len(table))

        y, u = numbers(self.species), numbers(self.covariates)
        return Values(y, u, self.species, self.covariates, {}, [])


def _short_names(factors: list[syntax.Factor], species: list[str] | None = None) -> list[str]:
    """Each factor's variable, where that is plain and unique, or else its label.

    The factors are covariates if the names of the `species` are given.
    """
    short = [
        next(iter(f.variables.values()))
        if len(f.variables) == 1 and not (f.calls & RENAMING and species is not None)
        else f.label
        for f in factors
    ]
    uses = Counter(short + (species or []))
    return [s if uses[s] == 1 else f.label for s, f in zip(short, factors, strict=True)]


@dataclass(frozen=True)
class Formula:
    """A formula, the outside names it uses, and what it learnt from its first data."""

    text: str
    known: list[str]  # columns
    zeros: Any
    intercept: bool  # False if trend="n" has removed it
    scope: dict[str, Any]
    memory: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def terms(self) -> syntax.Sides:
        return syntax.parse(self.text, self.known, needs_left=False)

    @property
    def left(self) -> list[str]:
        """The columns that the species are made from."""
        return syntax.variables_of(self.terms.species)

    @property
    def right(self) -> list[str]:
        """The columns that the covariates are made from."""
        return syntax.variables_of(self.terms.factors)

    @property
    def columns(self) -> list[str]:
        """Every column that the user's table had."""
        return self.known

    @property
    def feedback(self) -> list[str]:
        """The terms on the right that are made from a species."""
        uses = Counter(name for factor in self.terms.species for name in factor.measured)
        species = {name for name, count in uses.items() if count == 1}
        return [f.label for f in self.terms.factors if species & set(f.variables.values())]

    @cached_property
    def _by_species(self) -> dict[str, syntax.Factor]:
        return dict(zip(self.species, self.terms.species, strict=True))

    @property
    def species(self) -> list[str]:
        return _short_names(list(self.terms.species))

    def term(self, species: str) -> syntax.Factor | None:
        """How a species is written."""
        return self._by_species[species]

    def censors(self, factor: syntax.Factor) -> bool:
        """Whether a zero in this factor means that it was below a limit of detection."""
        return self.zeros == "censored" and factor.is_plain_log and factor in self.terms.species

    def censors_species(self, species: str) -> bool:
        return self.censors(self._by_species[species])

    def check_new_rows(self, old: pd.DataFrame, new: pd.DataFrame, replacing: bool) -> None:
        """Refuse a term, such as u - u.mean(), that `new` rows would give another meaning."""
        for factor in [*self.terms.species, *self.terms.factors]:
            foreign = [
                name for name in factor.calls - NAMES if not is_stateful(self.scope.get(name))
            ]
            if not (foreign or factor.has_attribute):
                continue
            try:
                both = self._alone(factor, pd.concat([old, new], ignore_index=True))
                pairs = [(both[: len(old)], self._alone(factor, old))]
                if replacing:
                    pairs.append((both[len(old) :], self._alone(factor, new)))
            except (ValueError, TypeError):
                continue  # It is a factor, or has a fault that the panel will report by row.
            if any((np.abs(one - other) > 1e-9 * (1 + np.abs(one))).any() for one, other in pairs):
                raise ValueError(
                    f"{factor.label} depends on the other rows, so with new rows it would not "
                    "mean what it did in the fit. Write it with center() or standardize(), "
                    "which remember their first data, or compute the column beforehand."
                )

    def value_at_one(self, species: str) -> float:
        """What a species' term makes of an abundance of 1. It is 0 unless the log is centred."""
        factor = self._by_species[species]
        ones = pd.DataFrame(1.0, pd.RangeIndex(2), list(factor.variables.values()))
        return float(self._alone(factor, ones)[0])

    def _alone(self, factor: syntax.Factor, table: pd.DataFrame) -> FloatArray:
        """One factor's numbers, with the rows taken in order."""
        grid = grid_in_order(table.index)
        tools = Functions(
            factor.label, grid, grid.slot, self.zeros, self.memory, self.censors(factor)
        )
        return np.asarray(self._run(factor, table, tools), dtype=float)

    def _run(self, factor: syntax.Factor, table: pd.DataFrame, tools: Functions) -> Any:
        names = tools.namespace(self.scope)
        for name in sorted(factor.calls | factor.others):
            if name not in names and not (hasattr(builtins, name) and name in factor.calls):
                kind, known = ("column", self.known)
                if name in factor.calls:
                    kind, known = ("function", sorted(names))
                raise ValueError(unknown(kind, name, known, " in the formula"))
        names |= {key: table[name] for key, name in factor.variables.items()}
        try:
            with np.errstate(all="ignore"):
                value = eval(factor.code, names)
        except (
            TypeError,
            AttributeError,
            LookupError,
            ArithmeticError,
            RuntimeError,
            patsy.PatsyError,
        ) as error:
            for name in factor.variables.values():
                if kind_of(table[name]) == "numbers":
                    tools.numbers(table[name])
            raise ValueError(f"Cannot evaluate {factor.label}: {error}.") from error
        if np.shape(value.data if isinstance(value, Coded) else value)[:1] != (len(table),):
            raise ValueError(f"{factor.label} must give one value for each row.")
        if isinstance(value, pd.Series | pd.DataFrame) and set(value.index) == set(table.index):
            return value.loc[table.index]
        return value

    def _numbers(
        self, value: Any, factor: syntax.Factor, table: pd.DataFrame, tools: Functions
    ) -> FloatArray:
        array = columns.numeric(value, factor.label, tools.where)
        lost = np.isnan(array)
        if lost.any() and not (tools.notes or tools.reach):
            lost &= table[list(factor.variables.values())].notna().all(axis=1).to_numpy()
            if lost.any() and factor.variables:
                raise ValueError(
                    f"{factor.label} is undefined {tools.where(columns.first(lost))}, "
                    "though its columns have values. Change the transform or the value."
                )
        return array

    def evaluate(self, table: pd.DataFrame, grid: Grid, slot: IntArray, strict: bool) -> Values:
        """If `strict`, a comparison with a missing value is missing, and not False."""
        left, right = list(self.terms.species), self.terms.factors
        tools, values, undefined = {}, dict[str, Any](), list[ZeroError]()
        for factor in left + right:
            tools[factor.label] = tool = Functions(
                factor.label, grid, slot, self.zeros, self.memory, self.censors(factor)
            )
            try:
                value = self._run(factor, table, tool)
            except ZeroError as error:
                undefined.append(error)
                continue
            if factor in right and _is_factor(value):
                values[factor.label] = _levels(value, tool)
            elif tool.censors:
                values[factor.label] = value
            elif np.ndim(value) == 1 and not isinstance(value, Coded):
                values[factor.label] = self._numbers(value, factor, table, tool)
            elif factor in right:
                values[factor.label] = pd.DataFrame(value, dtype=float)
            else:
                raise ValueError(f"The species {factor.label} must be one numeric column.")
            if (
                strict
                and _COMPARISON.search(factor.label)
                and not _ASKS_MISSING.search(factor.label)
            ):
                lacking = table[list(factor.variables.values())].isna().any(axis=1).to_numpy()
                values[factor.label] = _without(values[factor.label], lacking & (not tool.reach))
        if undefined:
            raise ZeroError.joined(undefined)
        species = _short_names(left)
        names = dict(zip([f.label for f in right], _short_names(right, species), strict=True))
        u, covariates, aliases, levels = self._combine(values, names, len(table))
        return Values(
            _stack([values[f.label] for f in left], len(table)),
            u,
            species,
            covariates,
            aliases,
            [note for tool in tools.values() for note in tool.notes],
            max((tool.reach for tool in tools.values()), default=0),
            levels,
        )

    def _combine(
        self, values: Mapping[str, Any], names: Mapping[str, str], rows: int
    ) -> tuple[FloatArray, list[str], dict[str, list[str]], FloatArray]:
        """Let patsy code the factors and multiply out the terms."""
        if not names:
            return np.empty((rows, 0)), [], {}, np.empty((rows, 0))
        terms = {
            patsy.Term([patsy.LookupFactor(names[f.label]) for f in term]): term
            for term in self.terms.covariates
        }
        data, missing, renamed = {}, {}, {}
        for label, name in names.items():
            value = values[label]
            if isinstance(value, Coded):
                missing[label] = value.data.isna().to_numpy()
                filled = value.data.where(~missing[label], value.levels[0])
                data[name] = patsy.builtins.C(filled, value.contrast, value.levels)
                continue
            data[name] = np.asarray(value)
            missing[label] = np.isnan(data[name].reshape(rows, -1)).any(axis=1)
            for j, part in enumerate(getattr(value, "columns", [])):
                renamed[f"{name}[{j}]"] = f"{name}[{part}]"
        intercept = [patsy.INTERCEPT] if self.intercept and self.terms.intercept else []
        matrix = patsy.dmatrix(
            patsy.ModelDesc([], intercept + list(terms)),
            data,
            NA_action=patsy.NAAction(NA_types=[]),
        )
        labels = matrix.design_info.column_names
        for old, new in renamed.items():
            labels = [label.replace(old, new) for label in labels]
        u, aliases = np.array(matrix), dict[str, list[str]]()
        levels = np.full(u.shape, np.nan)
        for term, factors in terms.items():
            span = matrix.design_info.term_slices[term]
            u[np.any([missing[f.label] for f in factors], axis=0), span] = np.nan
            if coded := [x.data for f in factors if isinstance(x := values[f.label], Coded)]:
                crossed = pd.MultiIndex.from_arrays(coded).factorize()[0]
                levels[:, span] = crossed[:, None]
            words = {":".join(f.label for f in factors), term.name()}
            for factor in factors:
                words |= set(factor.variables.values()) | (factor.calls & RENAMING)
            for word in words:
                aliases.setdefault(word, []).extend(labels[span])
        levels[np.isnan(u)] = np.nan
        own = slice(len(intercept), None)
        return u[:, own], labels[own], aliases, levels[:, own]


def _without(value: Any, rows: BoolArray) -> Any:
    """A factor's value, made missing in `rows`."""
    if isinstance(value, Coded):
        return value._replace(data=value.data.mask(rows))
    return np.where(rows, np.nan, value) if np.ndim(value) == 1 else value


def _is_factor(value: Any) -> bool:
    if isinstance(value, Coded):
        return True
    if np.ndim(value) != 1 or kind_of(value) != "numbers":
        return False
    series = pd.Series(value).dropna()
    if types.is_numeric_dtype(series) or series.empty:
        return False
    if isinstance(series.dtype, pd.CategoricalDtype):
        return True
    # Numbers with a few words among them are a faulty column, not a factor.
    return bool(pd.to_numeric(series, errors="coerce").isna().mean() > 0.5)


def _levels(value: Any, tools: Functions) -> Coded:
    """A factor with its levels settled and checked."""
    data, contrast, given = value if isinstance(value, Coded) else Coded(value)
    data = columns.whole_again(pd.Series(data))
    levels = tools.remember(
        lambda: pd.factorize(data, sort=True)[1].tolist() if given is None else list(given)
    )
    new = (data.notna() & ~data.isin(levels)).to_numpy()
    if new.any():
        row = columns.first(new)
        raise ValueError(
            f"{tools.label} has the level {data.iloc[row]!r} {tools.where(row)}, for "
            f"which the model has no coefficient. Its levels are {listing(levels)}."
        )
    return Coded(data.astype(object), contrast, levels)

"""The left side as samples of families, each checked against how it was taken."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, IntArray, check_choice, counted
from marstab._findings import Keyword, left_out
from marstab.data.formula.design import Formula, Values
from marstab.data.observation.surveys import (
    OFFSET,
    Conditions,
    SurveyNames,
    Surveys,
    join_into_states,
)
from marstab.data.source import Source
from marstab.data.time.grid import Grid, show
from marstab.families import CENSORED, FAMILIES, NORMAL
from marstab.families.censored import BELOW
from marstab.families.family import Family
from marstab.files import columns

_MOST_LEVELS = 100


class LeftSide(NamedTuple):
    """What the keywords say of the columns on the left side."""

    species: list[str]
    seen: IntArray  # the species of each
    names: SurveyNames
    families: list[Family]

    @classmethod
    def of(
        cls,
        surveys: list[str],
        family: Any,
        states: Mapping[Any, Any],
        guilds: Mapping[str, Sequence[str]],
    ) -> "LeftSide":
        species, seen = join_into_states(surveys, states)
        names = SurveyNames(surveys, [species[i] for i in seen], guilds)
        chosen = names.each("family", family, "normal")
        return cls(
            species,
            seen,
            names,
            [FAMILIES[check_choice("family", x, list(FAMILIES))] for x in chosen],
        )


class Sampled(NamedTuple):
    """Arrays here have a row for each of the user's rows and each empty step."""

    y: FloatArray
    species: list[str]
    surveys: Surveys
    conditions: Conditions
    aliases: dict[str, list[str]]  # for sets of the causes in D
    efforts: FloatArray  # the exposure of each survey in each row; 1 if it has none


class Sampler:
    """Reads one model's samples. What it does to them goes in `notes`."""

    def __init__(
        self, source: Source, table: pd.DataFrame, grid: Grid, slot: IntArray, notes: list[str]
    ) -> None:
        self._source, self._table, self._grid, self._slot = source, table, grid, slot
        self._measurement, self._notes = source.measurement, notes

    def _where(self, row: int) -> str:
        return self._grid.keys.where(self._slot[row])

    def _refuse(self, rows: BoolArray, fault: str, values: FloatArray | None, remedy: str) -> None:
        if rows.any():
            row = columns.first(rows)
            value = "" if values is None else f"{values[row]:g} "
            where = f"{counted(rows.sum(), 'row')} (first {value}{self._where(row)})"
            raise ValueError(f"{fault} in {where}. {remedy}")

    def _amounts(self, keyword: str, given: str | float) -> tuple[str, FloatArray]:
        """What to call a column or a number in messages, and its values."""
        if isinstance(given, str):
            name, values = given, columns.numeric(self._table[given], given, self._where)
        elif not 0 <= given < np.inf:
            raise ValueError(f"{keyword} must be a number, zero or more, not {given!r}.")
        else:
            name, values = keyword, np.full(len(self._table), given)
        remedy = f"{keyword} cannot be below zero. If that is a code for missing, make it NaN."
        self._refuse(values < 0, f"{name} is negative", values, remedy)
        return name, values

    def _effort(self, name: str, y: FloatArray, family: Family, given: Any) -> FloatArray:
        """Each sample's exposure; NaN where there was none, and there `y` is made missing."""
        label, effort = self._amounts("exposure", given)
        # With no effort, a count of zero is no sample. Nor is a zero under a log.
        nothing = (y == 0) if family.is_raw else np.isneginf(y)
        unsampled = (effort == 0) & nothing
        self._refuse(
            ~np.isnan(y) & ~(effort > 0) & ~unsampled,
            f"{name} has a value but {label} is zero or missing",
            None,
            "Give that sample's effort, or make its value NaN.",
        )
        if unsampled.any():
            self._notes.append(
                left_out(f"{name}: {counted(unsampled.sum(), 'zero')} with no effort left out.")
            )
            y[unsampled] = np.nan
        return np.where(effort > 0, effort, np.nan)

    def _raw(self, name: str, y: FloatArray, family: Family, exposure: Any) -> FloatArray:
        """Check the raw samples `y`, and give their sizes."""
        if (term := self._source.design.term(name)) and term.takes_log:
            raise ValueError(
                f"{term.label} is a log, but its family is {family.title}, which needs the raw "
                f"values, and any effort in {Keyword('exposure')}."
            )
        size = None if exposure is None else self._effort(name, y, family, exposure)
        for rows, what, values, remedy in family.faults(y, size):
            self._refuse(rows, what.format(name), values, remedy)
        if family.is_count:
            y.round(out=y)
        return np.ones(len(y)) if size is None else size

    def _check_natural_log(self, name: str) -> None:
        term = self._source.design.term(name)
        if (
            term
            and (term.calls - {"log", "center"} or term.has_attribute)
            and not term.is_plain_log
        ):
            raise ValueError(
                f"exposure and obs_cv act on natural logs, and {name} is written {term.label}. "
                "Write it with log()."
            )

    def _limits(self, name: str, y: FloatArray, given: Any) -> FloatArray:
        """The log of each sample's limit of detection. A zero is -inf in `y`."""
        zero, smallest = np.isneginf(y), y[np.isfinite(y)].min(initial=np.inf)
        limit, said = np.full(len(y), np.nan), "its smallest positive value"
        if given is not None:
            said, amounts = self._amounts("detection_limit", given)
            limit = np.log(np.where(amounts > 0, amounts, np.nan))
            fault = f"{name} is zero but {said} is zero or missing"
            self._refuse(zero & np.isnan(limit), fault, None, "Give that sample's limit.")
            self._refuse(
                ~zero & (y < limit - 1e-9),
                f"{name} is below its limit of detection",
                np.exp(y),
                "Write 0 for a value that was not detected, or lower detection_limit.",
            )
            smallest = np.fmin.reduce(limit, initial=smallest)
        assert isinstance(self._source.design, Formula)
        smallest = self._source.design.memory.setdefault(f"{name}#limit", float(smallest))
        if smallest == np.inf:
            raise ValueError(f"{name} was never seen: it has no positive value. Leave it out.")
        if zero.any():
            zeros, design = counted(zero.sum(), "zero"), self._source.design
            if not design.censors_species(name):
                zeros += " at the end of a span"
            elif given is None:
                said += f", {np.exp(smallest):.4g}"
            self._notes.append(f"{name}: {zeros} taken as below {said}.")
        limit = np.where(np.isnan(limit), smallest, limit)
        return np.where(zero, limit, np.fmin(limit, y))

    def _logs(
        self, name: str, y: FloatArray, exposure: Any, limit: Any, crashes: BoolArray
    ) -> tuple[Family, FloatArray]:
        """Make `y` the logs for a unit of exposure, and give its family and sizes."""
        y[crashes] = -np.inf
        effort = 0.0 if exposure is None else np.log(self._effort(name, y, NORMAL, exposure))
        family, size = NORMAL, np.full(len(y), np.nan)
        if self._source.design.censors_species(name) or crashes.any():
            limits = self._limits(name, y, limit)
            if limit is not None or np.isneginf(y).any():
                family, size = CENSORED, limits - effort
                y[:] = np.where(np.isneginf(y), limits - BELOW, y)
        y -= effort
        return family, size

    def _known_variance(self, name: str, y: FloatArray, variance: Any, cv: Any) -> FloatArray:
        if variance is not None and cv is not None:
            raise ValueError(f"obs_variance and obs_cv both give the error of {name}. Keep one.")
        if variance is None and cv is None:
            return np.zeros(len(y))
        label, values = self._amounts(
            *(("obs_variance", variance) if cv is None else ("obs_cv", cv))
        )
        fault, remedy = f"{name} has a value but {label} is missing", "Fill it in, with 0 for none."
        self._refuse(np.isfinite(y) & np.isnan(values), fault, None, remedy)
        return values if cv is None else np.log1p(values**2)

    def _for_logs(
        self, keyword: str, names: SurveyNames, allowed: Sequence[bool], what: str
    ) -> Any:
        """A keyword's value for each survey. A single value goes only to the `allowed` surveys."""
        given = getattr(self._measurement, keyword)
        values = names.each(keyword, given)
        named = isinstance(given, Mapping) or not any(allowed)
        for name, value, can in zip(names.surveys, values, allowed, strict=True):
            if value is not None and named and not can:
                raise ValueError(f"{keyword} is for {what}, and {name} is not one. Leave it out.")
        return [value if can else None for value, can in zip(values, allowed, strict=True)]

    def _covariates(self, y: FloatArray, has_offsets: bool, may_drop: bool) -> Values:
        """The causes in D. A sample that lacks one is refused, or is left out if it `may_drop`."""
        formula, rows = self._measurement.obs_formula, len(y)
        values = Values(y, np.empty((rows, 0)), [], [], {}, [])
        if formula is not None:
            values = formula.evaluate(self._table, self._grid, self._slot, True)
            self._notes += values.notes
            has_offsets &= formula.terms.intercept
        for name, column in zip(values.covariates, values.u.T, strict=True):
            lacking = np.isnan(column) & np.isfinite(y).any(axis=1)
            if not may_drop:
                remedy = (
                    f"Fill it in, or pass {Keyword('missing_exog', 'restart')} to leave those "
                    "samples out."
                )
                self._refuse(lacking, f"{name}, in obs_formula, is missing", None, remedy)
            if lacking.any():
                self._notes.append(
                    left_out(f"{counted(lacking.sum(), 'sample')} left out for want of {name}.")
                )
                y[lacking] = np.nan
        if not has_offsets:
            return values
        if OFFSET in values.covariates:
            raise ValueError(f"With states, D has a cause called {OFFSET}. Rename that column.")
        u = np.column_stack([np.ones(rows), values.u])
        return values._replace(u=u, covariates=[OFFSET, *values.covariates])

    def _error_levels(self, y: FloatArray) -> tuple[FloatArray | None, tuple[str, ...]]:
        """Each row's level of obs_error_by as a number, NaN if it has none, and the levels."""
        name = self._measurement.obs_error_by
        if name is None:
            return None, ()
        labels = columns.whole_again(self._table[name])
        lacking = labels.isna().to_numpy() & np.isfinite(y).any(axis=1)
        self._refuse(lacking, f"{name} is missing", None, "Every sample needs its level.")
        codes, levels = pd.factorize(labels.map(show, na_action="ignore"), sort=True)
        if len(levels) > _MOST_LEVELS:
            raise ValueError(
                f"{name} has {len(levels):,} levels, and the limit for obs_error_by is "
                f"{_MOST_LEVELS}. If it holds each sample's variance, pass it as "
                f"{Keyword('obs_variance')}."
            )
        return np.where(codes < 0, np.nan, codes), tuple(levels)

    def read(
        self, values: Values, left: LeftSide, may_drop: bool, censored: BoolArray | None
    ) -> Sampled:
        """`censored` marks the user's rows in which a zero under a log ends a presence."""
        (species, seen, names, families), y = left, values.y.copy()
        crashes = np.zeros(y.shape, dtype=bool)
        if censored is not None:
            crashes[: len(censored)] = censored
        families = list(families)
        logged = [not family.is_raw for family in families]
        censors = [self._source.design.censors_species(name) for name in names.surveys]
        exposures = names.each("exposure", self._measurement.exposure)
        limits = self._for_logs(
            "detection_limit", names, censors, f"a log with {Keyword('zeros', 'censored')}"
        )
        variances, cvs = (
            self._for_logs(keyword, names, logged, "a species on the log scale")
            for keyword in ("obs_variance", "obs_cv")
        )
        size, known = np.empty((2, *y.shape))
        for j, name in enumerate(names.surveys):
            if families[j].is_raw:
                size[:, j] = self._raw(name, y[:, j], families[j], exposures[j])
            else:
                if exposures[j] is not None or cvs[j] is not None:
                    self._check_natural_log(name)
                families[j], size[:, j] = self._logs(
                    name, y[:, j], exposures[j], limits[j], crashes[:, j]
                )
            known[:, j] = self._known_variance(name, y[:, j], variances[j], cvs[j])
        _check_scales(names.surveys, families, seen)
        causes = self._covariates(y, len(species) < len(seen), may_drop)
        level, levels = self._error_levels(y)
        surveys = Surveys(
            tuple(names.surveys), seen, tuple(families), tuple(causes.covariates), levels
        )
        conditions = Conditions(
            None if surveys.are_normal else size,
            known if any(x is not None for x in [*variances, *cvs]) else None,
            causes.u if causes.covariates else None,
            level,
        )
        efforts = [self._amounts("exposure", 1 if x is None else x)[1] for x in exposures]
        return Sampled(y, species, surveys, conditions, causes.aliases, np.column_stack(efforts))


def _check_scales(names: Sequence[str], families: Sequence[Family], species: IntArray) -> None:
    """Refuse a state that one survey sees as a log and another as a logit."""
    first: dict[int, int] = {}
    for j, i in enumerate(species.tolist()):
        k = first.setdefault(i, j)
        if families[j].link != families[k].link:
            raise ValueError(
                f"{names[k]} and {names[j]} cannot see one state: that of a binomial is a logit, "
                "and the other's a log. Give them a state each."
            )

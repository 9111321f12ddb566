"""The user's rows as given: a private copy, from which any panel can be rebuilt."""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import as_list, counted, listing
from marstab._findings import Finding, Keyword, to_be_warned_of
from marstab.data.formula import functions, syntax
from marstab.data.formula.design import Columns, Formula
from marstab.data.formula.zeros import check_zeros
from marstab.data.learnt import Learnt
from marstab.data.observation.measurement import (
    BY_SURVEY,
    FORMULAS,
    Measurement,
    own_column,
    with_ratios,
)
from marstab.data.observation.measurement import KEYWORDS as MEASUREMENT_KEYWORDS
from marstab.data.time.grid import Keys
from marstab.data.time.keys import (
    aligned,
    column_names,
    find_keys,
    keys_in,
    with_crossed,
)
from marstab.data.time.parse import holds_times
from marstab.files import columns
from marstab.files.values import LIMIT_SUFFIX

MAX_SPECIES = 500


@dataclass(frozen=True)
class Source:
    """The columns that a model uses, each row's keys, and how to read the columns."""

    table: pd.DataFrame
    keys: Keys
    key_columns: dict[str, str]  # by role, for keys that were given by name
    design: Columns | Formula
    notes: tuple[str, ...] = ()  # from read_table and prepare, and about the keys
    findings: tuple[Finding, ...] = ()  # about the keys of the rows that were given last
    # False in files of format 1, whose estimates rest on covariates that were interpolated
    # or left out even where they follow from the time.
    fills_exactly: bool = True
    # False in files of formats 3 and 4, whose estimates leave out the first zero after a span,
    # and may have a shift for an absence that rests on zeros alone.
    counts_extinctions: bool = True
    # False in files of formats 5 to 7, which count that zero only if it is a count or censored.
    censors_extinctions: bool = True
    measurement: Measurement = field(default_factory=Measurement)
    learnt: Learnt = field(default_factory=Learnt)

    @property
    def inputs(self) -> list[str]:
        """The columns that covariates and the conditions of samples are made from."""
        return list(dict.fromkeys(self.design.right + self.measurement.columns))

    @property
    def designs(self) -> list[Columns | Formula]:
        return [self.design, *self.measurement.formulas.values()]

    def check_new_rows(self, new: pd.DataFrame, replacing: bool) -> None:
        """Refuse a term that `new` rows would give another meaning."""
        for design in self.designs:
            design.check_new_rows(self.table, new, replacing)


def as_frame(values: Any, prefix: str) -> pd.DataFrame:
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if not isinstance(values, Mapping) and np.ndim(values) not in (1, 2):
        raise ValueError("The data must be a table: a row for each time.")
    frame = pd.DataFrame(values)
    frame.attrs = getattr(values, "attrs", {})
    if frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        return frame.set_axis([f"{prefix}{j + 1}" for j in frame.columns], axis=1)
    return frame.set_axis([str(name) for name in frame.columns], axis=1)


def make_source(
    data: pd.DataFrame, given: Mapping[str, Any], design: Columns | Formula, measured: Measurement
) -> Source:
    data = with_ratios(data, measured.columns_of("exposure"))
    measured = measured.with_own_columns(data.columns, design.species)
    amounts = [name for keyword in BY_SURVEY for name in measured.columns_of(keyword)]
    given = dict(given)
    if given["segment"] is None and (levels := measured.random_levels):
        inner = columns.column(data, levels[-1], " for random").to_numpy()
        outer = pd.DataFrame({name: columns.column(data, name, " for random") for name in levels})
        given["segment"] = (
            levels if (outer.groupby(inner).nunique() > 1).any(axis=None) else levels[-1]
        )
    for role in ("segment", "group"):
        if names := column_names(given[role], data):
            data, given[role] = with_crossed(data, names, role)
    keys, named, notes = find_keys(data, given, design.left + amounts)
    uses = {
        name: f" for {key}" for key in MEASUREMENT_KEYWORDS for name in measured.columns_of(key)
    }
    uses = dict.fromkeys(design.left + design.right, " in the formula") | uses
    table = {
        name: columns.column(data, name, use).reset_index(drop=True) for name, use in uses.items()
    }
    if named.get("time") in table:
        table[named["time"]] = keys.time
    frame = pd.DataFrame(table, keys.time.index, copy=True)
    earlier = [x if isinstance(x, str) else str(x) for x in as_list(data.attrs.get("notes"))]
    findings = tuple(to_be_warned_of(notes))
    return Source(frame, keys, named, design, (*earlier, *notes), findings, measurement=measured)


def check_species(count: int) -> None:
    """Refuse no species, or too many."""
    if not 0 < count <= MAX_SPECIES:
        raise ValueError(
            f"The data have {count:,} species: give 1 to {MAX_SPECIES}. Species go in "
            "columns and times in rows; marstab.prepare pools taxa into guilds."
        )


def side_by_side(endog: Any, exog: Any) -> tuple[pd.DataFrame, list[str]]:
    """One table of both, and the names of the covariates."""
    data = as_frame(endog, "y")
    if exog is None:
        return data, []
    extra = as_frame(exog, "x")
    if len(extra) != len(data):
        raise ValueError(f"exog has {counted(len(extra), 'row')} and endog {len(data)}.")
    if isinstance(exog, pd.Series | pd.DataFrame):
        extra = aligned(extra, data, "exog")
    both = data.columns.intersection(extra.columns)
    if len(both):
        raise ValueError(f"{listing(both)} is in both endog and exog. Rename one.")
    joined = pd.concat([data, extra.set_axis(data.index)], axis=1)
    joined.attrs = data.attrs
    return joined, list(extra.columns)


def from_arrays(
    endog: Any, exog: Any, keywords: Mapping[str, Any], outside: Mapping[str, Any]
) -> Source:
    """Abundances and covariates as they are. A column that a keyword names is no species."""
    (data, covariates), given = side_by_side(endog, exog), keys_in(keywords)
    measured, data = with_measurement(Measurement(), data, keywords, outside)
    named = [value for value in given.values() if isinstance(value, str)] + measured.columns
    named += [name for value in given.values() for name in column_names(value, data) or []]
    named += [own_column(x, name) for x in data for name in measured.columns if name not in data]
    if given["time"] is None and any(dtype.kind not in "biuf" for dtype in data.dtypes):
        named += [name for name, values in data.items() if holds_times(values)][:1]
    species = [name for name in data.columns if name not in covariates + named]
    check_species(len(species))
    return make_source(data, given, Columns(species, covariates), measured)


def _refuse_random_effects(terms: syntax.Sides, data: pd.DataFrame, text: str) -> None:
    for factor in terms.factors:
        kinds = {data[name].dtype.kind for name in factor.variables.values() if name in data}
        if factor.has_bar and (kinds != {"b"} or len(factor.variables) < 2):
            written = re.search(r"\([^()]*\|[^()]*\)", text)
            raise ValueError(
                f"{written[0] if written else factor.label} is a random effect, and a formula "
                "takes only one term of intercepts, such as + (1|cage) or + (1|block/cage). To let "
                f"the species' effects differ between cages, pass {Keyword('random_B', 'cage')}. "
                "For a logical or, write I(a | b)."
            )


def _formula(
    text: str, data: pd.DataFrame, zeros: Any, outside: Mapping[str, Any]
) -> tuple[Formula, pd.DataFrame]:
    """A formula, and `data` with a column for each name in `outside` that has a value a row."""
    known = [*data.columns, *(name for name in data.index.names if name)]
    terms = syntax.parse(text, known, needs_left=False)
    scope = {}
    for factor in [*terms.species, *terms.factors]:
        for name in ((factor.calls - functions.NAMES) | factor.others) & outside.keys():
            value = outside[name]
            if isinstance(value, np.ndarray | pd.Series) and value.shape == (len(data),):
                data = data.assign(**{name: np.asarray(aligned(value, data, name))})
                known.append(name)
            elif isinstance(value, pd.DataFrame) and len(value) == len(data):
                scope[name] = aligned(value, data, name).reset_index(drop=True).copy()
            elif isinstance(value, np.ndarray | pd.Series | pd.DataFrame | list | dict | set):
                scope[name] = copy.deepcopy(value)
            else:
                scope[name] = value
    _refuse_random_effects(terms, data, text)
    return Formula(text, known, check_zeros(zeros), True, scope), data


def with_measurement(
    old: Measurement, data: pd.DataFrame, keywords: Mapping[str, Any], outside: Mapping[str, Any]
) -> tuple[Measurement, pd.DataFrame]:
    """The measurement `old` updated by its own `keywords`, and `data` with any new columns."""
    given = {name: keywords[name] for name in MEASUREMENT_KEYWORDS if name in keywords}
    for name in FORMULAS:
        if (text := given.get(name)) is not None:
            if not isinstance(text, str) or text.rpartition("~")[0].strip():
                raise ValueError(
                    f'{name} must be a right side, as in "~ gear + temp", not {text!r}.'
                )
            given[name], data = _formula(f"~ {text.strip(' ~')}", data, "raise", outside)
    return old.changed(data, given)


def _with_limit_columns(measured: Measurement, design: Formula) -> Measurement:
    """By default, a species' limits of detection are in the column that read_table made."""
    if measured.detection_limit is not None or design.zeros != "censored":
        return measured
    logged = syntax.variables_of(filter(design.censors, design.terms.species))
    found = {name: name + LIMIT_SUFFIX for name in logged if name + LIMIT_SUFFIX in design.known}
    return replace(measured, detection_limit=found or None)


def from_formula(
    text: str, data: Any, keywords: Mapping[str, Any], outside: Mapping[str, Any]
) -> Source:
    """A formula on `data`. Names that are no column are looked up in `outside`."""
    if not isinstance(data, pd.DataFrame | Mapping):
        raise TypeError(
            f"data must be a DataFrame, not {type(data).__name__}. To read a file, "
            "use marstab.read_table."
        )
    data, (text, terms) = as_frame(data, "y"), syntax.keyword_terms(text)
    for name, column in terms.items():
        if keywords[name] is not None:
            raise ValueError(
                f"The formula gives {Keyword(name, column)}, which is passed too. Keep one."
            )
    keywords = {**keywords, **terms}
    if "exposure" in terms and "binomial" in str(keywords["family"]):
        raise ValueError(
            f"A binomial's trials are no offset: pass {Keyword('exposure', terms['exposure'])}."
        )
    check_species(len(syntax.parse(text, list(data.columns)).species))
    design, data = _formula(text, data, keywords["zeros"], outside)
    measured, data = with_measurement(Measurement(), data, keywords, outside)
    return make_source(data, keys_in(keywords), design, _with_limit_columns(measured, design))

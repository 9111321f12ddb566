"""The user's rows as given: a private copy, from which any panel can be rebuilt."""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._advice import Keyword
from marstab._base import as_list, counted, listing
from marstab.data.formula import functions, syntax
from marstab.data.formula.design import Columns, Formula
from marstab.data.formula.zeros import check_zeros
from marstab.data.learnt import Learnt
from marstab.data.observation.measurement import BY_SURVEY, FORMULAS, Measurement, own_column
from marstab.data.observation.measurement import KEYWORDS as MEASUREMENT_KEYWORDS
from marstab.data.time.grid import Keys, show
from marstab.data.time.keys import (
    CROSS,
    KEYWORDS,
    aligned,
    column_names,
    find_keys,
    keys_in,
    numbered_on,
    with_crossed,
)
from marstab.data.time.parse import as_times, days, holds_times, kind_of
from marstab.data.time.steps import Step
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
    notes: tuple[str, ...] = ()  # from read_table and prepare
    # False in files of format 1, whose estimates rest on covariates that were interpolated
    # or left out even where they follow from the time.
    fills_exactly: bool = True
    # False in files of formats 3 and 4, whose estimates leave out the first zero after a span,
    # and may have a shift for an absence that rests on zeros alone.
    counts_extinctions: bool = True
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


def _frame(values: Any, prefix: str) -> pd.DataFrame:
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if not isinstance(values, Mapping) and np.ndim(values) not in (1, 2):
        raise ValueError("The data must be a table: a row for each time.")
    frame = pd.DataFrame(values)
    frame.attrs = getattr(values, "attrs", {})
    if frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        return frame.set_axis([f"{prefix}{j + 1}" for j in frame.columns], axis=1)
    return frame.set_axis([str(name) for name in frame.columns], axis=1)


def _source(
    data: pd.DataFrame, given: Mapping[str, Any], design: Columns | Formula, measured: Measurement
) -> Source:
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
    earlier = map(str, as_list(data.attrs.get("notes")))
    return Source(frame, keys, named, design, (*earlier, *notes), measurement=measured)


def check_species(count: int) -> None:
    """Refuse no species, or too many."""
    if not 0 < count <= MAX_SPECIES:
        raise ValueError(
            f"The data have {count:,} species: give 1 to {MAX_SPECIES}. Species go in "
            "columns and times in rows; marstab.prepare pools taxa into guilds."
        )


def _joined(endog: Any, exog: Any) -> tuple[pd.DataFrame, list[str]]:
    """One table of both, and the names of the covariates."""
    data = _frame(endog, "y")
    if exog is None:
        return data, []
    extra = _frame(exog, "x")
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
    (data, covariates), given = _joined(endog, exog), keys_in(keywords)
    measured, data = _measured(Measurement(), data, keywords, outside)
    named = [value for value in given.values() if isinstance(value, str)] + measured.columns
    named += [name for value in given.values() for name in column_names(value, data) or []]
    named += [own_column(x, name) for x in data for name in measured.columns if name not in data]
    if given["time"] is None and any(dtype.kind not in "biuf" for dtype in data.dtypes):
        named += [name for name, values in data.items() if holds_times(values)][:1]
    species = [name for name in data.columns if name not in covariates + named]
    check_species(len(species))
    return _source(data, given, Columns(species, covariates), measured)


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


def _measured(
    old: Measurement, data: pd.DataFrame, keywords: Mapping[str, Any], outside: Mapping[str, Any]
) -> tuple[Measurement, pd.DataFrame]:
    """`old` with those of `keywords` that are its own, and `data` with any new columns."""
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
    data, (text, terms) = _frame(data, "y"), syntax.keyword_terms(text)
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
    measured, data = _measured(Measurement(), data, keywords, outside)
    return _source(data, keys_in(keywords), design, _with_limit_columns(measured, design))


def _by_name(frame: pd.DataFrame, raw: Any, names: list[str], what: str) -> pd.DataFrame:
    """`frame`, whose columns take `names` in order if `raw` had none."""
    if isinstance(raw, pd.Series) and raw.index.isin(names).any():
        return _frame(raw.to_frame().T.infer_objects(), "y")  # one row of a table
    fields = getattr(getattr(raw, "dtype", None), "names", None)
    unnamed = not (isinstance(raw, pd.DataFrame | Mapping) or fields or getattr(raw, "name", 0))
    if unnamed and frame.shape[1] != len(names):
        raise ValueError(f"{what} must have the columns {listing(names)}.")
    return frame.set_axis(names, axis=1) if unnamed else frame


def other_rows(source: Source, endog: Any, exog: Any, keywords: Mapping[str, Any]) -> Source:
    """New rows, read as those of `source` were but for any `keywords`."""
    design, given = source.design, keys_in(keywords)
    if exog is not None:
        exog = _by_name(_frame(exog, "x"), exog, design.right, "exog")
    data = _joined(_by_name(_frame(endog, "y"), endog, design.left, "endog"), exog)[0]
    measured, data = _measured(source.measurement, data, keywords, {})
    roles, found = source.keys.roles(), {}
    for role, keyword in KEYWORDS.items():
        found[role] = value = given.get(role)
        name = source.key_columns.get(role)
        if value is not None and role not in roles:
            raise ValueError(f"The model has no {keyword}.")
        if value is None and name in [*data.columns, *data.index.names] and name:
            found[role] = name
        elif value is None and name and set(name.split(CROSS)) <= set(data.columns):
            found[role] = name.split(CROSS)
        elif value is None and role != "time" and role in roles:
            raise ValueError(
                f"The model has {keyword}: pass {keyword}= for the new rows"
                + (f", or include the column {name!r}." if name else ".")
            )
        elif value is not None and np.ndim(value) == 0 and value not in data.columns:
            found[role] = [value] * len(data)
    new = _source(data, found, design, measured)
    old_time, new_time = source.keys.time, new.keys.time
    if source.keys.timed and (not new.keys.timed or kind_of(old_time) != kind_of(new_time)):
        raise ValueError(
            f"The new rows need times of the same kind as {old_time.name!r}: pass "
            f"{Keyword('time')}."
        )
    name = getattr(source.keys.dates, "name", None)
    if name and name in [*data.columns, *data.index.names]:
        dates = columns.column(data, name).reset_index(drop=True)
        new = replace(new, keys=replace(new.keys, dates=dates))
    return replace(new, key_columns=source.key_columns)


def join(source: Source, table: pd.DataFrame, keys: Keys) -> Source:
    """`source` with more rows after its own."""
    old, new = source.keys.roles(), keys.roles()
    both = {}
    for role, key in old.items():
        both[role] = pd.concat([key, new[role]], ignore_index=True).rename(key.name)
        if isinstance(key.dtype, pd.CategoricalDtype):
            order = dict.fromkeys([*key.cat.categories, *new[role].unique()])
            both[role] = both[role].astype(pd.CategoricalDtype(list(order)))
    rows = pd.RangeIndex(len(both["time"]))
    added = table.set_axis(rows[len(source.table) :])
    stacked = {
        name: pd.concat([values, added[name]]) if name in added else values.reindex(rows)
        for name, values in source.table.items()
    }
    return replace(
        source,
        table=pd.DataFrame(stacked, rows),
        keys=replace(source.keys, **both, dates=None),
    )


def continued(source: Source, new: Source, step: Step) -> Source:
    """`source` with the rows of `new`, which must come later, after its own."""
    longer, n_old = join(source, new.table, new.keys), len(source.table)
    keys = longer.keys
    if not keys.timed:
        keys = numbered_on(keys, source.keys, new.keys, step)
    is_new = np.arange(len(keys.time)) >= n_old
    rank = pd.Series(pd.factorize(keys.time, sort=True)[0])
    last_old = rank.mask(is_new).groupby(keys.segment_numbers()).transform("max")
    early = is_new & (rank <= last_old).to_numpy()
    if early.any():
        raise ValueError(
            f"The new row {keys.where(columns.first(early))} is not later than the data "
            "already there. To revise old rows, pass the whole table to apply()."
        )
    return replace(longer, keys=keys)


def _check_times(dates: pd.Series, keys: Keys, step: Step) -> None:
    """Refuse future covariates whose times are not those to be forecast."""
    if kind_of(dates) != kind_of(keys.time):
        return
    if step.has_spans:
        off = step.count(dates) != step.count(keys.time)
    elif kind_of(dates) != "numbers":
        length = step.size * {"month": 30, "day": 0.5}.get(step.unit, 0)
        off = np.abs(days(dates) - days(keys.time)) > length
    else:
        off = np.abs(dates.to_numpy() - keys.time.to_numpy()) > step.size / 2
    if off.any():
        row = columns.first(off)
        raise ValueError(
            f"exog is dated {show(pd.Index(dates)[row])} where the forecast is "
            f"{keys.where(row)}. Give one row for each step after the data, in order."
        )


def _in_time_order(frame: pd.DataFrame, time: str | None, keys: Keys, step: Step) -> pd.DataFrame:
    """Future covariates, matched with the rows at `keys` by their times if they have any."""
    labels = frame.get(time, frame.index.get_level_values(-1))
    stated = time in [*frame.columns, *filter(None, frame.index.names)]
    dated = holds_times(pd.Series(labels)) and kind_of(keys.time) != "numbers"
    if not (dated or stated or set(labels) == set(keys.time)):
        return frame
    labels = as_times(pd.Series(labels), columns.by_label(frame.index))
    group = np.zeros(len(frame)) if keys.group is None else pd.factorize(keys.group)[0]
    order = np.lexsort((pd.factorize(labels, sort=True)[0], group))
    _check_times(labels.iloc[order], keys, step)
    return frame.iloc[order]


def future(source: Source, keys: Keys, exog: Any, step: Step) -> Source:
    """`source` with empty rows at `keys`, whose covariates `exog` gives by name."""
    rows = len(keys.time)
    own = {name: keys.roles()[role] for role, name in source.key_columns.items()}
    needed = [n for n in source.inputs if n not in [*own, *source.design.left]]
    table = pd.DataFrame(index=pd.RangeIndex(rows))
    if exog is not None:
        if not needed:
            raise ValueError("The model needs no future covariates: leave exog out.")
        frame = _by_name(_frame(exog, "x"), exog, needed, "exog")
        if len(frame) != rows:
            raise ValueError(f"exog has {counted(len(frame), 'row')}: give {rows}, one a step.")
        frame = _in_time_order(frame, source.key_columns.get("time"), keys, step)
        table = frame[[n for n in needed if n in frame]].reset_index(drop=True)
    table = table.assign(**own)
    source.check_new_rows(table, replacing=False)
    return join(source, table, keys)

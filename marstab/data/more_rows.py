"""Further rows of a model: others, later ones, and empty ones to forecast."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import counted, listing
from marstab._findings import Keyword, to_be_warned_of
from marstab.data.observation.measurement import OVER, with_ratios
from marstab.data.source import Source, as_frame, make_source, side_by_side, with_measurement
from marstab.data.time.grid import Keys, show
from marstab.data.time.keys import CROSS, KEYWORDS, keys_in, numbered_on
from marstab.data.time.parse import as_times, days, holds_times, kind_of
from marstab.data.time.steps import Step
from marstab.files import columns


def _by_name(frame: pd.DataFrame, raw: Any, names: list[str], what: str) -> pd.DataFrame:
    """`frame`, whose columns take `names` in order if `raw` had none."""
    if isinstance(raw, pd.Series) and raw.index.isin(names).any():
        return as_frame(raw.to_frame().T.infer_objects(), "y")  # one row of a table
    fields = getattr(getattr(raw, "dtype", None), "names", None)
    unnamed = not (isinstance(raw, pd.DataFrame | Mapping) or fields or getattr(raw, "name", 0))
    if unnamed and frame.shape[1] != len(names):
        raise ValueError(f"{what} must have the columns {listing(names)}.")
    return frame.set_axis(names, axis=1) if unnamed else frame


def other_rows(source: Source, endog: Any, exog: Any, keywords: Mapping[str, Any]) -> Source:
    """New rows, read as those of `source` were but for any `keywords`."""
    design, given = source.design, keys_in(keywords)
    if exog is not None:
        exog = _by_name(as_frame(exog, "x"), exog, design.right, "exog")
    data = side_by_side(_by_name(as_frame(endog, "y"), endog, design.left, "endog"), exog)[0]
    measured, data = with_measurement(source.measurement, data, keywords, {})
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
    new = make_source(data, found, design, measured)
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
    notes: list[str] = []
    if not keys.timed:
        keys = numbered_on(keys, source.keys, new.keys, step, notes)
    is_new = np.arange(len(keys.time)) >= n_old
    rank = pd.Series(pd.factorize(keys.time, sort=True)[0])
    last_old = rank.mask(is_new).groupby(keys.segment_numbers()).transform("max")
    early = is_new & (rank <= last_old).to_numpy()
    if early.any():
        raise ValueError(
            f"The new row {keys.where(columns.first(early))} is not later than the data "
            "already there. To revise old rows, pass the whole table to apply()."
        )
    return replace(longer, keys=keys, findings=(*new.findings, *to_be_warned_of(notes)))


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
    segment = pd.factorize(keys.segment_numbers())[0]
    order = np.lexsort((pd.factorize(labels, sort=True)[0], segment))
    _check_times(labels.iloc[order], keys, step)
    return frame.iloc[order]


def _refuse_unused(frame: pd.DataFrame, source: Source, usable: list[str], what: str) -> None:
    """Refuse values that would be dropped: those of any column but the `usable` and the keys."""
    keys = [
        key.name for key in (*source.keys.roles().values(), source.keys.dates) if key is not None
    ]
    parts = [part for name in usable for part in name.split(OVER)]
    harmless = {*usable, *parts, *keys, *source.keys.roles(), *source.key_columns.values()}
    for name in (x for x in frame if x not in harmless and frame[x].notna().any()):
        if name in source.design.left:
            raise ValueError(
                f"exog has values of {name}, which is a species. Leave that column out; or, to "
                "forecast the others from it, pass it to get_forecast as given=."
            )
        raise ValueError(
            f"{what} has values of {name}, which the model cannot use. Leave that column out. It "
            f"takes {listing(usable)}."
        )


def _future_values(
    source: Source, keys: Keys, step: Step, values: Any, usable: list[str], what: str
) -> pd.DataFrame:
    """The `usable` columns of a table that the user passed as `what`, for the rows at `keys`."""
    frame, rows = _by_name(as_frame(values, "x"), values, usable, what), len(keys.time)
    if len(frame) != rows:
        raise ValueError(f"{what} has {counted(len(frame), 'row')}: give {rows}, one a step.")
    _refuse_unused(frame, source, usable, what)
    frame = with_ratios(_in_time_order(frame, source.key_columns.get("time"), keys, step), usable)
    return frame[[name for name in usable if name in frame]].reset_index(drop=True)


def future(source: Source, keys: Keys, exog: Any, step: Step, given: Any = None) -> Source:
    """`source` with rows at `keys`, whose covariates are in `exog` and any species in `given`."""
    own = {name: keys.roles()[role] for role, name in source.key_columns.items()}
    needed = [n for n in source.inputs if n not in [*own, *source.design.left]]
    table = pd.DataFrame(index=pd.RangeIndex(len(keys.time)))
    if exog is not None:
        if not needed:
            raise ValueError("The model needs no future covariates: leave exog out.")
        table = _future_values(source, keys, step, exog, needed, "exog")
    if given is not None:
        table = table.join(_future_values(source, keys, step, given, source.design.left, "given"))
    table = table.assign(**own)
    source.check_new_rows(table, replacing=False)
    return join(source, table, keys)

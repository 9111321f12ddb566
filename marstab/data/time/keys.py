"""Each row's time, segment and group: as the user names them, or as the table shows them."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import MAX_ROWS, FloatArray, listing
from marstab._findings import Finding, Keyword
from marstab.data.time import parse
from marstab.data.time.grid import Keys, label_numbers, make_grid, show
from marstab.data.time.steps import Step, are_one_step
from marstab.files import columns, dates, headers

_NEVER_RESTART = ("time", "year", "date", "year and month", "generation", "moon")
CROSS = ":"
KEYWORDS = {"time": "time", "segment": "segments", "group": "groups"}


class Found(NamedTuple):
    keys: Keys
    columns: dict[str, str]  # by role, for keys that are columns or levels of the index
    notes: list[str]


def keys_in(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The time, segment and group among some keywords, by role."""
    return {role: keywords.get(name) for role, name in KEYWORDS.items()}


def aligned(values: Any, data: pd.DataFrame, what: str) -> Any:
    """`values` in the order of `data`, if both have labels."""
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    if not labelled or values.index.equals(data.index):
        return values
    default = pd.RangeIndex(len(data))
    if values.index.is_unique and data.index.isin(values.index).all():
        return values.loc[data.index]
    if values.index.equals(default) or data.index.equals(default):
        return values
    raise ValueError(
        f"The index of {what} is not that of the abundances. Give them the same "
        f"index, or pass {what} as an array to match rows by position."
    )


def _as_labels(key: pd.Series, role: str, where: columns.Where) -> pd.Series:
    if key.isna().any():
        raise ValueError(
            f"{key.name} is missing {where(columns.first(key.isna().to_numpy()))}. "
            f"Every row needs its {role}."
        )
    if types.is_numeric_dtype(key):
        return key
    labels = pd.Series(key.unique()).astype(str)
    twins = labels[labels.str.strip().str.casefold().duplicated(keep=False)]
    if len(twins) and (labels.str.len() > 1).all():
        raise ValueError(
            f"{key.name} has labels that differ only in case or spaces: "
            f"{listing(map(repr, twins))}. Spell each {role} one way."
        )
    return key.map(str) if any(isinstance(label, tuple) for label in key.unique()) else key


def column_names(value: Any, data: pd.DataFrame) -> list[str] | None:
    """`value` if it lists columns. A list as long as the rows has their labels."""
    is_short = isinstance(value, list | tuple) and 0 < len(value) != len(data)
    return list(value) if is_short and all(isinstance(name, str) for name in value) else None


def with_crossed(data: pd.DataFrame, names: Sequence[str], role: str) -> tuple[pd.DataFrame, str]:
    """`data` with a column, such as a:b, that labels each combination of `names`; and its name."""
    if len(names) == 1:
        return data, names[0]
    parts = [_key(role, name, data, []).astype(object).map(show) for name in names]
    labels = parts[0].str.cat(parts[1:], sep=CROSS)
    if labels.nunique() < len(pd.concat(parts, axis=1).drop_duplicates()):
        raise ValueError(
            f"Two combinations of {listing(names)} would have one label. Take the {CROSS!r} out of "
            "their values."
        )
    name = CROSS.join(names)
    return data.assign(**{name: labels.to_numpy()}), name


def _key(role: str, value: Any, data: pd.DataFrame, notes: list[str]) -> pd.Series:
    keyword, where = KEYWORDS[role], columns.by_label(data.index)
    if isinstance(value, str):
        key = columns.column(data, value, f" for {keyword}")
    elif np.ndim(value) != 1 or len(value) != len(data):
        raise ValueError(
            f"{keyword} must be one column's name, or one value for each of the {len(data)} rows."
        )
    else:
        key = columns.with_numpy_types(pd.Series(aligned(value, data, keyword)))
    key = key.rename(role if key.name is None else str(key.name)).reset_index(drop=True)
    if role != "time":
        return _as_labels(key, role, where)
    time = parse.as_times(key, where)
    notes += parse.about_plain_numbers(time)
    if types.is_numeric_dtype(key) and columns.is_temporal(time):
        notes.append(f"{key.name} spells a calendar: {key[0]} is {show(time[0])}.")
    return time


def _intervals(time: Any, segment: Any) -> FloatArray:
    """From each row to the next of its segment, in the order of the rows."""
    numbers = np.asarray(time if parse.kind_of(time) == "numbers" else parse.days(time), float)
    order = np.argsort(segment, kind="stable")
    return np.diff(numbers[order])[np.diff(segment[order]) == 0]


def _read(values: pd.Series, dayfirst: bool | None = None) -> pd.Series | None:
    try:
        return parse.as_times(values, str, dayfirst)
    except ValueError:
        return None


def _in_row_order(values: pd.Series, segment: Any, steps: Any = 1) -> pd.Series | None:
    """`values` as times, if some reading puts the rows of each segment `steps` apart; or None."""
    for dayfirst in (True, False):
        time = _read(values, dayfirst)
        if time is not None and are_one_step(_intervals(time[: len(segment)], segment) / steps):
            return time
    return None


def _dates_rows(values: pd.Series, segment: Any) -> bool:
    """Whether `values` are times of rows, and not of segments, as a date of planting is."""
    if not parse.holds_times(values) or values.notna().mean() < 0.9:
        return False
    sizes = values.groupby(segment).agg(["nunique", "size"])
    return not sizes["nunique"].max() == 1 < sizes["size"].max()


def _counts_time(values: pd.Series, segment: Any) -> bool:
    """Whether numbers under the name of a time could be the time of each row."""
    unit = headers.time_unit(values.name)
    if not unit or not types.is_numeric_dtype(values) or values.isna().any():
        return False
    if pd.DataFrame({"segment": segment, "time": values.to_numpy()}).duplicated().any():
        return False
    # Days, weeks and months may start again each year, and so are trusted only in order.
    intervals = _intervals(values, segment)
    in_order = bool((intervals > 0).all() or (intervals < 0).all())
    return in_order or unit in (*_NEVER_RESTART, headers.OCCASION)


def _levels(data: pd.DataFrame) -> list[pd.Series]:
    """The levels of the index, innermost first, unless it only numbers the rows."""
    if data.index.name is None and data.index.equals(pd.RangeIndex(len(data))):
        return []
    levels = (data.index.get_level_values(at) for at in reversed(range(data.index.nlevels)))
    return [pd.Series(level) for level in levels]


def _is_unnamed_time(level: pd.Series, segment: Any) -> bool:
    """Whether a numeric index is more than the row numbers of some larger table."""
    if level.name is not None or level.dtype.kind not in "if" or level.isna().any():
        return False
    if level.dtype.kind == "f" or parse.spelt_calendar(level) is not None:
        return True
    return bool(level.between(1800, 2100).all() and (_intervals(level, segment) > 0).all())


def _starts_again(values: pd.Series, segment: Any) -> bool:
    """Whether years or the like fall from one row to the next, as if series were stacked."""
    is_clock = headers.time_unit(values.name) in _NEVER_RESTART and values.dtype.kind in "if"
    return is_clock and bool((_intervals(values, segment) < 0).any())


def _may_count_time(values: pd.Series) -> bool:
    """Whether a column is named like a time. A season or a moon with fractions is a covariate."""
    unit, seen = headers.time_unit(values.name), values.dropna()
    is_measured = seen.dtype.kind == "f" and (seen % 1 != 0).any()
    return bool(unit and len(seen)) and not (is_measured and unit in (headers.OCCASION, "moon"))


def time_candidates(data: pd.DataFrame, taken: Collection[Any], segment: Any) -> list[list[str]]:
    """The columns that may be the time, for the library and the command alike.

    These are dates; or else one set of columns that spell a date; or else any named like a time.
    A count of visits may hide a gap that a calendar shows, so it stands back for one that serves.
    """
    single = data.loc[:, ~data.columns.duplicated(keep=False)].reset_index(drop=True)
    free = [name for name in single if name not in taken]
    if dated := [[name] for name in free if _dates_rows(single[name], segment)]:
        return dated
    if calendar := dates.calendar_columns(single, taken):
        return [calendar]
    named = [name for name in free if _may_count_time(single[name])]
    clocks = [name for name in named if headers.time_unit(name) != headers.OCCASION]
    has_clock = any(_counts_time(single[name], segment) for name in clocks)
    return [[name] for name in (clocks if has_clock else named)]


def _check_no_visit_is_skipped(values: pd.Series, segment: Any) -> None:
    """Refuse to close up visits that are numbered anew in each year, and skip some numbers."""
    if headers.time_unit(values.name) != headers.OCCASION or values.dtype.kind not in "iu":
        return
    intervals = _intervals(values, segment)
    if (
        2 * (intervals == 1).sum() > len(intervals)
        and not np.isin(intervals, [1, -np.ptp(values)]).all()
    ):
        raise ValueError(
            f"{values.name} counts visits and skips some, so the rows are not one step apart. Name "
            f"the column of times in {Keyword('time')}. If {values.name} starts again in each year "
            f"or plot, pass {Keyword('time', values.name)}, and name those in "
            f"{Keyword('segments')}."
        )


def _from_columns(
    data: pd.DataFrame, taken: Collection[Any], segment: Any, notes: list[str]
) -> list[pd.Series]:
    """The values of those `time_candidates` that give each row of a segment a time of its own."""
    found, candidates = [], time_candidates(data, taken, segment)
    for names in candidates:
        values = data[names[0]].reset_index(drop=True)
        if names[1:]:
            with suppress(ValueError):  # Then they spell no date after all.
                values = dates.calendar(data, names).reset_index(drop=True).rename("-".join(names))
            if values.groupby(segment).nunique().sum() == len(values):
                found.append(values)
        elif parse.holds_times(values) or _counts_time(values, segment):
            found.append(values)
        elif _starts_again(values, segment):
            message = (
                f"{names[0]} starts again, yet the rows were taken as one series in order. If they "
                f"are several, pass {Keyword('time')} with {Keyword('groups')} or "
                f"{Keyword('segments')}."
            )
            notes.append(Finding("times_start_again", message))
    for names in candidates if not found else []:
        _check_no_visit_is_skipped(data[names[0]], segment)
    return found


def _unstated_time(
    data: pd.DataFrame, taken: Collection[Any], segment: Any, notes: list[str]
) -> tuple[pd.Series | None, bool]:
    """Any times that the table holds, and whether they say more than the order of its rows.

    If they do not, results keep their row numbers.
    """
    levels = [level for level in _levels(data) if level.name not in taken]
    for level in levels:
        if _dates_rows(level, segment) and _read(level) is not None:
            return level, True
    candidates = [level for level in levels if _dates_rows(level, segment)]
    candidates += _from_columns(data, taken, segment, notes)
    if not any(map(parse.holds_times, candidates)):
        candidates += [level for level in levels if _counts_time(level, segment)]
    candidates = candidates or [level for level in levels if _is_unnamed_time(level, segment)]
    for values in candidates:
        if _in_row_order(values, segment) is not None:
            return values, False
    if len(candidates) > 1:
        raise ValueError(
            f"{listing(values.name for values in candidates)} could each be the time, and the "
            f"rows are not one step apart in any. Say which with {Keyword('time')}."
        )
    return (candidates[0], True) if candidates else (None, False)


def _row_numbers(index: pd.Index, segment: Any, notes: list[str]) -> pd.Series:
    """Times for rows in order: their labels, if those count up evenly."""
    if index.dtype.kind == "i":
        labels = pd.Series(index, name=index.name or "time")
        gaps = np.unique(_intervals(index, segment))
        if len(gaps) == 1 and gaps[0] > 0:
            return labels
        skips = len(gaps) > 1 and not segment.any() and index.is_monotonic_increasing
        if skips or (len(gaps) and labels.between(1800, 2100).all()):
            fault = "skips some numbers" if gaps.min() > 0 else "is out of order"
            message = (
                f"The index {fault}, yet the rows were taken to be one step apart. If that is "
                f"wrong, pass {Keyword('time')}."
            )
            notes.append(Finding("uneven_index", message))
    return pd.Series(0, pd.RangeIndex(len(index))).groupby(segment).cumcount().rename("time")


def numbered_on(both: Keys, old: Keys, new: Keys, step: Step, notes: list[str]) -> Keys:
    """The keys of `old` and then `new` rows, with row numbers that run on from the old ones.

    If both have `dates`, the numbers skip the steps that those skip.
    """
    segment, n_old = both.segment_numbers(), len(old.time)
    position, both_dates = pd.Series(segment).groupby(segment).cumcount().to_numpy(), None
    if old.dates is not None and new.dates is not None:
        both_dates = pd.concat([old.dates, new.dates], ignore_index=True)
        steps = _intervals(old.time, segment[:n_old]) / step.size
        time = _in_row_order(both_dates, segment[:n_old], steps)
        if time is None:
            raise ValueError(
                f"Cannot read the new rows' {both_dates.name} as the old rows' was read. Fill it "
                "in and write it alike, or leave it out to take the rows as one step apart."
            )
        dated = replace(both, time=time, timed=True)
        grid = make_grid(dated, make_grid(dated.take(slice(n_old)), None).step)
        position = grid.position[grid.slot]
    elif new.timed and _in_row_order(new.time, segment[n_old:]) is None:
        message = (
            "The model only counts its rows, so the new ones are taken as one step apart, which "
            f"by their {new.time.name} they are not. Fit the model with {Keyword('time')}."
        )
        notes.append(Finding("new_rows_uneven", message))
    # Each new row is counted from the last old one of its segment, if it has any.
    is_old = np.arange(len(segment)) < n_old
    ends = pd.DataFrame({"number": old.time, "position": position[is_old]})
    ends = ends.groupby(segment[is_old]).last().reindex(segment[~is_old])
    steps = position[~is_old] - ends["position"].fillna(-1)
    numbers = np.append(old.time, ends["number"].fillna(-step.size) + step.size * steps)
    return replace(
        both, time=pd.Series(numbers.astype(np.int64), name=old.time.name), dates=both_dates
    )


def find_keys(data: pd.DataFrame, given: Mapping[str, Any], species: Collection[str] = ()) -> Found:
    """The checked keys, from names or values by role. No column in `species` is the time."""
    if not 0 < len(data) <= MAX_ROWS:
        raise ValueError(f"The data have {len(data):,} rows: give 1 to {MAX_ROWS:,}.")
    notes: list[str] = []
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    keys = {role: _key(role, v, data, notes) for role, v in given.items() if v is not None}
    outer = keys.get("segment"), keys.get("group")
    if "time" in keys:
        return Found(Keys(keys["time"], *outer, timed=True), named, notes)
    segment, last = label_numbers(outer, len(data)), data.index.get_level_values(-1)
    dated = columns.is_temporal(last)
    taken = [*named.values(), *species]
    found, is_needed = (last, True) if dated else _unstated_time(data, taken, segment, notes)
    if found is None or not is_needed:
        numbers = _row_numbers(data.index, segment, notes)
        return Found(Keys(numbers, *outer, timed=False, dates=found), named, notes)
    time = _key("time", found.array if found.name is None else pd.Index(found), data, notes)
    if found.name in [*data.columns, *filter(None, data.index.names)]:
        named["time"] = time.name
    if not dated:
        notes.append(f"Took the time from {found.name or 'the index'}.")
    return Found(Keys(time, *outer, timed=True, guessed=not dated), named, notes)

"""Future covariates that the user did not give: at their means, or drawn from the past."""

from dataclasses import replace

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, IntArray, check_choice
from marstab._findings import Keyword
from marstab.data import more_rows
from marstab.data.gaps import exact_values
from marstab.data.time import parse
from marstab.data.time.grid import Grid, Keys, make_grid
from marstab.fit.fitted import Fitted
from marstab.numerics.grouping import positions_by_label

_FUTURES = 30  # that "resample" draws
_YEAR = 365.25  # days


def _needed(fitted: Fitted) -> list[str]:
    """The raw columns without which a row cannot be predicted."""
    given, measured = fitted.definition.source, fitted.definition.source.measurement
    others = [measured.columns_of(name) for name in ("moderators", "exposure", "obs_formula")]
    known = [
        *given.key_columns.values(),
        *given.design.left,
        *(fitted.definition.options.latent or {}),
    ]
    return [name for name in dict.fromkeys(sum(others, given.design.right)) if name not in known]


def _following_from_time(fitted: Fitted, keys: Keys, names: list[str]) -> pd.DataFrame:
    """Future values of the columns that the calendar or the segment decides, such as the month."""
    given, rows = fitted.definition.source, len(keys.time)
    longer = more_rows.join(given, pd.DataFrame(index=range(rows)), keys).keys
    grid = make_grid(longer, fitted.labels.grid.step, rounded=fitted.panel.interval is None)
    old, found = replace(grid, slot=grid.slot[:-rows]), {}
    place = np.flatnonzero(old.empty).searchsorted(grid.slot[-rows:])
    for name in names:
        exact = exact_values(given.table[name], old)
        if exact is not None and exact[0].iloc[place].notna().all():
            found[name] = exact[0].iloc[place].to_numpy()
    return pd.DataFrame(found, range(rows))


def _whole_years(past: pd.Series, future: pd.Series, rng: np.random.Generator) -> IntArray:
    """For each future year a past one, and in that the rows nearest in the calendar."""
    then, now = parse.as_dates(past), parse.as_dates(future)
    years, found = positions_by_label(then.year), np.empty((_FUTURES, len(now)), dtype=np.intp)
    for ahead in positions_by_label(now.year):
        wanted = now.day_of_year.to_numpy()[ahead, None]
        gaps = [np.abs(then.day_of_year.to_numpy()[rows] - wanted) for rows in years]
        nearest = np.array(
            [rows[gap.argmin(axis=1)] for rows, gap in zip(years, gaps, strict=True)]
        )
        worst: FloatArray = np.array([gap.min(axis=1).max() for gap in gaps])
        covering = nearest[worst <= np.median(worst) + _YEAR / 12]
        found[:, ahead] = covering[
            rng.permutation(max(_FUTURES, len(covering)))[:_FUTURES] % len(covering)
        ]
    return found


def _blocks(past: int, future: int, rng: np.random.Generator) -> IntArray:
    """Runs of consecutive rows, whose first rows are spread evenly over the past."""
    block, within = np.divmod(np.arange(future), round(2 * past ** (1 / 3)))
    starts = np.linspace(0, past, _FUTURES, False)[:, None] + rng.uniform(0, past, block[-1] + 1)
    return (rng.permuted(starts, axis=0).astype(np.intp)[:, block] + within) % past


def _from_past(
    fitted: Fitted, past: pd.DataFrame, future: pd.Series, how: str
) -> list[pd.DataFrame]:
    """The futures of one segment, from some `past` rows in the order of the grid."""
    if how == "mean":
        if words := [name for name in past if not pd.api.types.is_numeric_dtype(past[name])]:
            raise ValueError(
                f"{words[0]} is a factor, and has no mean. Pass {Keyword('exog', 'resample')}, or "
                "a table of the future values."
            )
        return [pd.DataFrame(dict(past.mean()), range(len(future)))]
    past, rng = past.dropna(), np.random.default_rng(0)
    if past.empty:
        raise ValueError("No past row has every covariate. Pass a table of the future values.")
    times = fitted.definition.source.keys.time[past.index]
    is_seasonal = parse.kind_of(times) == "dates" and parse.as_dates(times).month.nunique() > 1
    if is_seasonal and np.ptp(parse.days(times)) > 1.5 * _YEAR:
        return [past.iloc[rows] for rows in _whole_years(times, future, rng)]
    return [past.iloc[rows] for rows in _blocks(len(past), len(future), rng)]


def _own_past(grid: Grid, end: int) -> BoolArray:
    """The slots that a segment's future is drawn from, which is the one that has the slot `end`.

    A plot has others beside it, and only its own past. A summer has the summers before it too.
    """
    own, group = grid.segment == grid.segment[end], grid.group == grid.group[end]
    tick = grid.shared_steps(slice(None))
    return own if grid.keys.timed and np.isin(tick[group & ~own], tick[own]).any() else group


def futures(fitted: Fitted, keys: Keys, ends: IntArray, how: str) -> list[pd.DataFrame | None]:
    """Equally likely tables for the rows at `keys`. Each row follows the slot that `ends` has."""
    check_choice("exog", how, ("mean", "resample"))
    if not (needed := _needed(fitted)):
        return [None]
    certain, grid = _following_from_time(fitted, keys, needed), fitted.labels.grid
    if not (others := [name for name in needed if name not in certain]):
        return [certain]
    table = fitted.definition.source.table[others].iloc[np.argsort(grid.slot, kind="stable")]
    by_segment = [
        _from_past(
            fitted, table[_own_past(grid, end)[np.sort(grid.slot)]], keys.time[ends == end], how
        )
        for end in np.unique(ends)
    ]
    return [
        pd.concat(parts, ignore_index=True).join(certain) for parts in zip(*by_segment, strict=True)
    ]

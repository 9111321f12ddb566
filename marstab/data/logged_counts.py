"""Values that were logged, or were not, where a family would be right."""

from collections.abc import Iterator

import numpy as np
from pandas.api import types

from marstab._advice import Keyword
from marstab._base import BoolArray, FloatArray, listing
from marstab.data.panel import Panel
from marstab.data.source import Source
from marstab.data.time.grid import Grid
from marstab.families import NORMAL

_FEWEST = 10  # values, below which nothing is said
_SMALL = 5  # a quarter of the counts under this, and their noise rivals the dynamics
_MANY = 0.1  # the share of zeros that matters


def _are_whole(values: FloatArray) -> bool:
    whole = (np.abs(values - values.round()) < 1e-6) & (values > -0.5)
    return bool(values.size and whole.all())


def _before_the_log(
    source: Source, name: str, logs: FloatArray, absent: BoolArray
) -> FloatArray | None:
    """A survey's amounts: from the table if the formula logs them, or else if they are whole."""
    term = source.design.term(name)
    if term is not None and not term.is_column:
        if len(term.measured) != 1 or not term.takes_log:
            return None
        column = source.table[next(iter(term.measured))][~absent]
        return column.dropna().to_numpy(float) if types.is_numeric_dtype(column) else None
    for base in (np.e, 10):
        amounts = base ** logs.clip(None, 99)
        for shift in (0, 0.5):
            above_least = amounts[amounts > amounts.min()] - shift
            if (
                len(np.unique(above_least.round())) > 2
                and above_least.min() > 0.5
                and _are_whole(above_least)
            ):
                return amounts - shift
    return None


def _share_replaced(
    source: Source, name: str, logs: FloatArray, amounts: FloatArray | None
) -> float:
    """The share of zeros; or, for logs made elsewhere, of ties at the least value."""
    term = source.design.term(name)
    if amounts is not None and term is not None and not term.is_column:
        return float((amounts == 0).mean())
    ties = (logs == logs.min()).sum()
    return ties / len(logs) if ties > 2 else 0.0


def about_logs(source: Source, panel: Panel, grid: Grid) -> Iterator[str]:
    """At most one warning for each survey, with those of a kind said together."""
    unlogged, small, replaced, shifted = [], [], [], []
    for j, (name, family) in enumerate(
        zip(panel.surveys.names, panel.surveys.families, strict=True)
    ):
        logs, term = panel.y[..., j][np.isfinite(panel.y[..., j])], source.design.term(name)
        if family is not NORMAL or len(logs) < _FEWEST:
            continue
        amounts = _before_the_log(source, name, logs, panel.absent_surveys[grid.slot, j])
        share = _share_replaced(source, name, logs, amounts)
        if (term is None or term.is_column) and _are_whole(logs):
            unlogged.append(name)
        elif (
            amounts is not None
            and _are_whole(amounts[amounts > amounts.min()])
            and np.quantile(amounts, 0.25) < _SMALL
        ):
            small.append(f"{name} (median {np.median(amounts):.3g})")
        elif (
            term is not None
            and term.shift
            and amounts is not None
            and (share or np.quantile(amounts, 0.25) < term.shift)
        ):
            shifted.append(term.label)
        elif share >= _MANY:
            replaced.append(f"{name} ({share:.0%})")
    as_counts = (
        f"pass the counts with no log and {Keyword('family', 'negbin')}, with any effort in "
        f"{Keyword('exposure')}"
    )
    as_censored = f"write log(name) and pass {Keyword('zeros', 'censored')}"
    if unlogged:
        yield (
            f"The values of {listing(unlogged)} are whole numbers, yet are taken to be logs "
            f"already. If they are counts, pass {Keyword('family', 'negbin')}, or take their logs."
        )
    if small:
        yield (
            f"The values of {listing(small)} look like small counts. Their logs are mostly "
            f"sampling noise, so stability will be overstated. Instead, {as_counts}."
        )
    if shifted:
        yield (
            f"{listing(shifted)} adds a constant, which flattens the low values, so stability "
            f"will be overstated. For counts, {as_counts}. For amounts, {as_censored}."
        )
    if replaced:
        yield (
            f"Many values of {listing(replaced)} were zeros or a limit, and were replaced or left "
            f"out, so stability will be overstated. For counts, {as_counts}. For a limit of "
            f"detection, {as_censored}."
        )

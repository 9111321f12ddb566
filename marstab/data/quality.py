"""Data that can be fitted, but probably should not be as they are."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import BoolArray, FloatArray, listing
from marstab._findings import Finding, Keyword, passing, to_be_warned_of
from marstab.data import presence
from marstab.data.formula.design import Formula
from marstab.data.formula.syntax import variables_of
from marstab.data.panel import Panel
from marstab.data.source import Source
from marstab.data.time.grid import Grid
from marstab.families import NORMAL
from marstab.files import headers, quality
from marstab.files.columns import Where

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


def about_logs(source: Source, panel: Panel, grid: Grid) -> Iterator[Finding]:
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
            Finding(
                "unlogged_counts",
                f"The values of {listing(unlogged)} are whole numbers, yet are taken to be logs "
                f"already. If they are counts, pass {Keyword('family', 'negbin')}, or take their "
                "logs.",
            )
        )
    if small:
        yield (
            Finding(
                "logged_small_counts",
                f"The values of {listing(small)} look like small counts. Their logs are mostly "
                f"sampling noise, so stability will be overstated. Instead, {as_counts}.",
            )
        )
    if shifted:
        yield (
            Finding(
                "shifted_logs",
                f"{listing(shifted)} adds a constant, which flattens the low values, so stability "
                f"will be overstated. For counts, {as_counts}. For amounts, {as_censored}.",
            )
        )
    if replaced:
        yield (
            Finding(
                "replaced_zeros",
                f"Many values of {listing(replaced)} were zeros or a limit, and were replaced or "
                f"left out, so stability will be overstated. For counts, {as_counts}. For a limit "
                f"of detection, {as_censored}.",
            )
        )


# In fewer rows, columns can look tied or collinear by chance.
_FEWEST_ROWS = 10
# A sum that varies by less than this share of what its parts would give is a fixed total.
_FIXED_TOTAL = 0.03
_STRAINED = 0.2  # the share of visits that rounding may move
_COLLINEAR = 1e-4  # the least eigenvalue of the species' correlations


def in_columns(columns: Iterable[pd.Series], where: Where, notes: Sequence[str]) -> list[Finding]:
    """Codes for missing values, and near twins among labels, unless `notes` have them already."""
    said = [(x.code, x.facts) for x in to_be_warned_of(notes)]
    found: list[Finding] = []
    for values in columns:
        if types.is_numeric_dtype(values):
            numbers = values.to_numpy(float, na_value=np.nan)
            found += quality.about_codes(numbers, values.name, where)
        else:
            found += quality.about_labels(values)
    return [x for x in found if (x.code, x.facts) not in said]


def _digits_as_slopes(source: Source) -> Iterator[Finding]:
    names = source.design.right
    if isinstance(source.design, Formula):
        bare = [factor for factor in source.design.terms.factors if not factor.calls]
        names = variables_of(bare)
    for name in dict.fromkeys(names):
        if types.is_numeric_dtype(source.table[name]):
            continue
        values = source.table[name].dropna()
        text = types.is_string_dtype(values) and not isinstance(values.dtype, pd.CategoricalDtype)
        if text and len(values) and values.str.fullmatch(r"\s*\d+\s*").all():
            yield (
                Finding(
                    "digits_as_text",
                    f"{name} holds digits as text ({listing(map(repr, values.unique()), 3)}), and "
                    f"gets one slope. If they are labels, write C({name}) in a formula; if they "
                    "are amounts, convert them to numbers.",
                )
            )


def _mostly_one_value(panel: Panel) -> Iterator[Finding]:
    shares = {}
    surveys = panel.surveys
    for name, family, values in zip(surveys.names, surveys.families, panel.rough.T, strict=True):
        seen = values[np.isfinite(values)]
        if len(seen) >= _FEWEST_ROWS and family is NORMAL:
            shares[name] = np.unique(seen, return_counts=True)[1].max() / len(seen)
    if names := [f"{name} ({share:.0%})" for name, share in shares.items() if share > 0.5]:
        yield (
            Finding(
                "mostly_one_value",
                f"Most samples of {listing(names)} have one value, as when zeros or a limit of "
                "detection were filled in. The effects of and on such a species are unreliable, "
                "and so are the measures. Pool it with others, or leave it out.",
            )
        )


def _has_fixed_total(values: FloatArray) -> bool:
    return bool(values.sum(axis=1).std() < _FIXED_TOTAL * np.sqrt(values.var(axis=0).sum()))


def _collinear(source: Source, panel: Panel) -> Iterator[Finding]:
    whole = np.isfinite(panel.mean).all(axis=1)
    if len(panel.species) < 2 or whole.sum() < max(_FEWEST_ROWS, 2 * len(panel.species)):
        return
    logs = (panel.mean - panel.moments.mean[panel.stratum, : len(panel.species)])[whole]
    amounts, design = [np.exp(panel.mean[whole].clip(-99, 99))], source.design
    # The columns count too, unless the species are ratios to one of them, which is the remedy.
    if isinstance(design, Formula) and len(design.left) == len(panel.species):
        given = [source.table[name] for name in design.left]
        if all(map(types.is_numeric_dtype, given)):
            raw = np.column_stack([values.to_numpy(float, na_value=np.nan) for values in given])
            amounts.append(raw[np.isfinite(raw).all(axis=1)])
    if _has_fixed_total(logs) or any(x.size and _has_fixed_total(x) for x in amounts):
        yield (
            Finding(
                "fixed_total",
                f"{listing(panel.species)} add up to the same total in every sample, as "
                "proportions and centred log-ratios do. They are collinear, so B and its measures "
                "mean nothing. Fit abundances if you have them; or else the logs of the ratios to "
                "one species, as in log(a / c) + log(b / c), which give the dynamics of "
                "composition only.",
            )
        )
    elif logs.std(axis=0).all():
        values, vectors = np.linalg.eigh(np.corrcoef(logs.T))
        if values[0] < _COLLINEAR:
            names = np.array(panel.species)[np.abs(vectors[:, 0]) > 0.05]
            yield (
                Finding(
                    "collinear_species",
                    f"{listing(names)} are collinear but for rounding, so their effects cannot be "
                    "told apart and reactivity means nothing. If one follows from the others, as a "
                    "total or a ratio does, leave it out.",
                )
            )


def _rounding(grid: Grid) -> Iterator[Finding]:
    if grid.interval is None and grid.strained >= max(_STRAINED * len(grid.slot), 3):
        yield Finding(
            "rounded_times",
            f"Rounding to steps of {grid.step} merges {grid.strained:,} of {len(grid.slot):,} "
            "visits, or moves them by over a quarter of a step, which blurs the dynamics.",
            [passing(continuous=True)],
        )


def _effort_as_covariate(source: Source, panel: Panel) -> Iterator[Finding]:
    if panel.surveys.are_raw.any() and source.measurement.exposure is None:
        for name in filter(headers.names_an_effort, source.design.right):
            yield Finding(
                "effort_as_covariate",
                f"{name} is named like an effort. On the right side it would change the "
                "population and not its catch, which biases B. Take it out of the formula.",
                [passing(exposure=name)],
            )


def in_model(source: Source, panel: Panel, grid: Grid) -> Iterator[Finding]:
    """All that is suspect in the columns that a model uses."""
    labels = [key for key in (source.keys.group, source.keys.segment) if key is not None]
    named = [key for key in labels if not types.is_numeric_dtype(key)]
    own = [
        values for name, values in source.table.items() if name not in source.key_columns.values()
    ]
    yield from in_columns([*own, *named], source.keys.where, source.notes)
    yield from _digits_as_slopes(source)
    yield from about_logs(source, panel, grid)
    yield from presence.about_runs(source, grid, panel)
    yield from _rounding(grid)
    yield from _effort_as_covariate(source, panel)
    yield from _mostly_one_value(panel)
    yield from _collinear(source, panel)

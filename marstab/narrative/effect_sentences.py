"""What the treatments and the environment do, and how fast the species grow, as sentences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from marstab._base import FloatArray, confidence, counted, listing
from marstab._findings import Either
from marstab.fit import wording
from marstab.fit.fitted import Fitted
from marstab.fit.wording import rounded
from marstab.narrative import check_sentences
from marstab.narrative.check_sentences import allowing_for
from marstab.narrative.evidence import Evidence
from marstab.treatments.effects import TAKEN_FOR_LOGS, causes_of
from marstab.treatments.whole_plots import whole_plots
from marstab.what_if.scales import are_taken_for_logs, units_of

_MOST_EFFECTS, _MOST_GROWING = 4, 6


def _signed(value: float, unit: str) -> str:
    if np.isinf(value):
        return "no limit"
    return f"{'+' if value > 0 else ''}{rounded(value)}{unit}"


def _change(values: FloatArray, unit: str, words: tuple[str, str]) -> tuple[str, str]:
    """An estimate and the ends of its interval in words, such as '13% lower' and '3% to 22%'.

    An interval that holds 0 has the signs of its ends.
    """
    size, ends = f"{rounded(abs(values[0]))}{unit} {words[bool(values[0] > 0)]}", values[1:]
    if np.isnan(ends).any():
        return size, "not known"
    if ends[0] < 0 < ends[1]:
        return size, " to ".join(_signed(end, unit) for end in ends)
    return size, " to ".join(_signed(x, unit).lstrip("+") for x in sorted(np.abs(ends)))


def _rows(fitted: Fitted, table: pd.DataFrame) -> pd.DataFrame:
    """The table with plain columns for its labels, and `g` for the stratum."""
    strata = np.arange(len(table)) // (len(table) // fitted.panel.n_strata)
    return table.reset_index([x for x in ("term", "species") if x in table.index.names]).assign(
        g=strata
    )


def _of_effect(fitted: Fitted, row: pd.Series, strata: list[int], alpha: float) -> str:
    """The sentence on one row of the table of effects. It begins in lower case."""
    cause, species = causes_of(fitted)[row["term"]], row["species"]
    where, level = wording.where(fitted, strata), f"{confidence(alpha)} interval"
    if np.isnan(row["estimate"]):
        return f"the growth of {species} depends on {cause.label}{where}."
    unit, values = (
        units_of(fitted)[fitted.species.get_loc(species)],
        row[["estimate", "lower", "upper"]],
    )
    mark, words = "" if np.isnan(unit) else "%", ("lower", "higher")
    direct = values.to_numpy(float)
    size, interval = _change(
        direct if np.isnan(unit) else 100 * np.expm1(direct * unit), mark, words
    )
    given = f"with {cause.label}"
    if not cause.is_switch:
        given = f"with {cause.label} higher by {rounded(cause.per)}, its standard deviation"
    later = f"after {wording.exact_duration(fitted)}"
    if fitted.panel.interval is not None:
        later = f"for each {wording.exact_duration(fitted).removeprefix('one ')} at first"
    if not fitted.panel.in_state[cause.columns[0]]:
        return f"{given}, {species} is seen to be {size}{where} ({level} {interval})."
    text = f"{given}, {species} is {size}{where} {later} ({level} {interval})"
    if np.isfinite(row["long_run"]) and len(strata) == 1:
        multiples = row[["long_run", "long_run_lower", "long_run_upper"]].to_numpy(float)
        size, interval = _change(100 * (multiples - 1), "%", words)
        text += f", and {size} in the long run ({interval})"
    return f"{text}."


def _about_replicates(fitted: Fitted, labels: list[str]) -> Iterator[str]:
    plots, causes = whole_plots(fitted), causes_of(fitted)
    word = fitted.definition.source.key_columns.get("segment", "segment")
    given = {x: plots[causes[x].columns[0]] for x in labels if causes[x].columns[0] in plots}
    if alone := [label for label, found in given.items() if not (found.df > 0).any()]:
        yield f"With no {word} to replicate it, {listing(alone)} cannot be tested."
    elif given:
        yield f"Whole {word}s are the replicates of {listing(given)}."


def _about_recoveries(evidence: Evidence) -> Iterator[str]:
    fitted = evidence.fitted
    for label, duration, steps, ends in evidence.recoveries:
        g = int(steps.argmax())
        after = f"After {wording.exact_duration(fitted, duration)} of {label}"
        where = wording.where(fitted, np.flatnonzero(steps == steps[g]).tolist())
        if np.isinf(steps[g]):
            yield f"{after}, the estimates have no recovery{where}."
            continue
        shown = [
            wording.in_time_units(fitted, x) if np.isfinite(x) else "never" for x in ends[:, g]
        ]
        interval = f" ({confidence(evidence.alpha)} interval {' to '.join(shown)})"
        yield (
            f"{after}, nine tenths of the displacement{where} are gone in "
            f"{wording.duration(fitted, steps[g])}{interval * (not np.isnan(ends[:, g]).any())}."
        )


def about_effects(evidence: Evidence) -> Iterator[str]:
    """The supported effects of the terms that are no calendar, the surest first."""
    fitted, table, analysis = evidence.fitted, evidence.effects, evidence.analysis
    if table is None or analysis is None:
        return
    rows = _rows(fitted, table).dropna(subset="pvalue").sort_values("pvalue", kind="stable")
    # Strata that share an effect have one sentence.
    distinct = rows.groupby(["term", "species", "pvalue"], sort=False)
    supported = [part for _, part in distinct if part["supported"].all()]
    labels, amendments = list(table.index.unique("term")), check_sentences.amendments(analysis)
    for place, part in enumerate(supported[:_MOST_EFFECTS]):
        text = _of_effect(fitted, part.iloc[0], part["g"].tolist(), evidence.alpha)
        yield allowing_for(amendments * (place == 0), text)
    tested = f"{counted(len(distinct), 'effect')} of {listing(labels, 4)}"
    if supported:
        more = f" {Either('effects()', '--full')} has them all." * (len(supported) > _MOST_EFFECTS)
        verb = "is" if len(supported) == 1 else "are"
        yield f"Of {tested}, {len(supported)} {verb} supported.{more}"
        yield from [TAKEN_FOR_LOGS] * are_taken_for_logs(fitted)
    elif len(distinct):
        yield allowing_for(amendments, f"of {tested}, none is supported.")
    yield from _about_replicates(fitted, labels)
    yield from _about_recoveries(evidence)


def about_growth(evidence: Evidence) -> Iterator[str]:
    """Each species' growth, the fastest decline first."""
    if evidence.growth is None:
        return
    fitted, level = evidence.fitted, f"{confidence(evidence.alpha)} interval"
    rows = (
        _rows(fitted, evidence.growth)
        .dropna(subset="estimate")
        .sort_values("estimate", kind="stable")
    )
    for _, row in rows[:_MOST_GROWING].iterrows():
        is_known = not np.isnan(row["percent"])
        names = (
            ["percent", "percent_lower", "percent_upper"]
            if is_known
            else ["estimate", "lower", "upper"]
        )
        values, each = row[names].to_numpy(float), f"each {wording.time_unit(fitted)[1]}"
        size, interval = _change(values, "%" * is_known, ("falls", "grows"))
        amount, verb = size.split()
        who = f"{row['species']}{wording.where(fitted, [row['g']])}"
        if values[1] > 0 or values[2] < 0:
            yield f"In the long run {who} {verb} by {amount} {each} ({level} {interval})."
        else:
            yield (
                f"The data do not show whether {who} grows or falls. Its change is put at "
                f"{_signed(values[0], '%' * is_known)} {each} ({level} {interval})."
            )
    if len(rows) > _MOST_GROWING:
        yield f"{Either('growth()', '--full')} has {len(rows) - _MOST_GROWING} more."
    if len(rows) and are_taken_for_logs(fitted):
        yield TAKEN_FOR_LOGS

"""Which species affect which, and whether strata differ in that, as sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._base import FloatArray, confidence, counted, listing
from marstab._findings import Either
from marstab.checks.table import in_words
from marstab.fit import wording
from marstab.fit.fitted import Fitted
from marstab.fit.random_walks import is_random_walk
from marstab.fit.wording import rounded
from marstab.hypothesis import links
from marstab.narrative import check_sentences
from marstab.narrative.check_sentences import allowing_for
from marstab.narrative.evidence import Evidence

_MOST_LINKS, _MOST_LOSSES, _MOST_DIFFERENCES = 5, 3, 3


class _Link(NamedTuple):
    """One supported effect. `values` are its estimate and the ends of its interval."""

    strata: list[int]
    affected: int
    column: int  # of [A, B, C]
    values: FloatArray


def _distinct(fitted: Fitted, table: pd.DataFrame) -> pd.DataFrame:
    """A row for each link, with one for all the strata that share it."""
    cells = links.free_between(fitted)
    g, i, j = np.nonzero(cells)
    names = table.index.to_frame(index=False).astype(str)
    table = table.reset_index(drop=True).assign(
        arrow=names["cause"] + " -> " + names["affected"],
        g=g,
        i=i,
        j=j,
        at=fitted.structure.index.coef[cells],
    )
    return table.assign(link=table.groupby(["i", "j", "at"]).ngroup())


def _size(values: FloatArray, unit: str, alpha: float) -> tuple[str, str]:
    """A supported link's size in words, such as '13% lower', and its interval of one sign."""
    low, high = sorted(np.abs(values[1:]))
    way = "higher" if values[0] > 0 else "lower"
    interval = f"{confidence(alpha)} interval {rounded(low)}{unit} to {rounded(high)}{unit}"
    return f"{rounded(abs(values[0]))}{unit} {way}", interval


def _per_cent(effect: FloatArray, of_cause: float, of_affected: float) -> FloatArray:
    """The change in the species affected when the cause doubles, from the bases of their logs."""
    return 100 * (of_affected ** (effect * np.log(2) / np.log(of_cause)) - 1)


def _sentence(fitted: Fitted, link: _Link, alpha: float) -> str:
    """The sentence on one supported link. It begins in lower case."""
    panel = fitted.panel
    species = panel.columns.species[link.column]
    cause, affected = fitted.species[species], fitted.species[link.affected]
    where = wording.where(fitted, link.strata)
    made = panel.regressors.where(panel.columns.covariates[panel.regressors.column] == link.column)
    if made.moderated.column.size:
        size, interval = _size(link.values, "", alpha)
        moderator = panel.covariates[made.moderator[0]]
        return (
            f"the effect of {cause} on {affected}{where} is {size} for each unit of {moderator} "
            f"({interval})."
        )
    later = f"{wording.exact_duration(fitted, made.order)} later"
    bases = wording.log_base(fitted, species), wording.log_base(fitted, link.affected)
    change, (size, interval) = f"a rise of 1 in {cause}", _size(link.values, "", alpha)
    if not wording.is_as_given(fitted, species):  # the name alone would suggest individuals
        change += ", on the model's scale,"
    if panel.interval is not None:
        affected, later = (
            f"the growth rate of {affected}",
            f"per {wording.exact_duration(fitted).removeprefix('one ')}",
        )
        if bases[0] and bases[1]:
            change = f"doubling {cause}"
            per_doubling = np.log(2) * np.log(bases[1]) / np.log(bases[0])
            size, interval = _size(link.values * per_doubling, "", alpha)
    elif bases[0] and bases[1]:
        change = f"doubling {cause}"
        size, interval = _size(_per_cent(link.values, bases[0], bases[1]), "%", alpha)
    text = f"{where.lstrip()}, {change}" if where else change
    return f"{text} predicts that {affected} is {size} {later} ({interval})."


def _if_logs(fitted: Fitted, link: _Link, alpha: float) -> Iterator[str]:
    """Columns that the user made may be scaled, so per cents come with that condition."""
    if link.column > len(fitted.species) or fitted.panel.interval is not None:
        return
    if wording.is_as_given(fitted, link.column - 1) and wording.is_as_given(fitted, link.affected):
        size = _size(_per_cent(link.values, np.e, np.e), "%", alpha)[0]
        yield (
            f"If the columns are logs and not scaled, doubling {fitted.species[link.column - 1]} "
            f"predicts that {fitted.species[link.affected]} is {size}"
            f"{wording.where(fitted, link.strata)}."
        )


def _why_not_tested(fitted: Fitted) -> Iterator[str]:
    if len(fitted.species) == 1 or is_random_walk(fitted):
        return
    if not links.free_between(fitted).any():
        yield "The model estimates no effect between species."
    else:
        yield "No link is tested, since that needs estimates with standard errors."


def _arrows(fitted: Fitted, rows: pd.DataFrame) -> str:
    """Some links, each with the strata that it is in."""
    each = [
        f"{link['arrow'].iloc[0]}{wording.where(fitted, link['g'].tolist())}"
        for _, link in rows.groupby("link", sort=False)
    ]
    return listing(each, _MOST_LINKS)


def _surest(fitted: Fitted, supported: pd.DataFrame) -> Iterator[_Link]:
    """The robust links come first."""
    ranked = supported.sort_values("robust", ascending=False, kind="stable")
    for number in ranked["link"].unique()[:_MOST_LINKS]:
        rows = ranked[ranked["link"] == number]
        values = rows[["estimate", "lower", "upper"]].to_numpy()[0]
        yield _Link(rows["g"].tolist(), rows["i"].iloc[0], rows["j"].iloc[0], values)


def _tally(table: pd.DataFrame, alpha: float) -> str:
    tried, supported, robust = (
        table.loc[rows, "link"].nunique()
        for rows in (slice(None), table["supported"], table["robust"])
    )
    text = (
        f"Of {counted(tried, 'possible link')}, {supported:,} {'is' if supported == 1 else 'are'} "
        f"supported at {100 * alpha:g}% false discoveries"
    )
    if robust == supported:
        text += ", and robust"
    else:
        text += f", and {robust or 'none'} of those {'are' if robust > 1 else 'is'} robust"
    shown = f" The surest {_MOST_LINKS} are above." * (supported > _MOST_LINKS)
    return f"{text}.{shown} A link predicts, and need not be causal."


def _lost(fitted: Fitted, table: pd.DataFrame) -> Iterator[str]:
    """The links that something else would explain."""
    lost = table[table["lost_to"].map(len) > 0]
    is_of_shares = lost["lost_to"].map(lambda names: "fixed_total" in names).astype(bool)
    if is_of_shares.any():
        yield (
            "These are shares of a total, of which one must fall as another rises, so no link is "
            "robust. A measured total would settle it, as in offset(log(reads / load))."
        )
    lost = lost[~is_of_shares].sort_values("supported", ascending=False, kind="stable")
    kinds = list(lost.groupby(["supported", "lost_to"], sort=False))
    for (is_supported, names), rows in kinds[:_MOST_LOSSES]:
        words = in_words(fitted, names, "or")
        verdict = "Not robust" if is_supported else "Not supported"
        yield f"{verdict}, since {words} could explain it: {_arrows(fitted, rows)}."
    if kinds[_MOST_LOSSES:]:
        yield f"{Either('links()', '--full')} has what other links are lost to."


def about_links(evidence: Evidence) -> Iterator[str]:
    """The supported links, the surest first, and then those that are lost."""
    fitted, alpha = evidence.fitted, evidence.alpha
    if evidence.links is None or evidence.analysis is None:
        yield from _why_not_tested(fitted)
        return
    table = _distinct(fitted, evidence.links.table.assign(lost_to=evidence.links.lost_to))
    table = table.sort_values("pvalue", kind="stable")
    amendments = check_sentences.amendments(evidence.analysis)
    surest = list(_surest(fitted, table[table["supported"]]))
    for place, link in enumerate(surest):
        yield allowing_for(amendments * (place == 0), _sentence(fitted, link, alpha))
    if surest:
        yield from _if_logs(fitted, surest[0], alpha)
        at_means = " Plain effects are at the moderators' means." * bool(
            fitted.panel.moderators.size
        )
        yield _tally(table, alpha) + at_means
    else:
        tried = f"{table['link'].nunique():,} possible"
        lead = allowing_for(amendments, f"no link between species is supported, of {tried}.")
        yield f"{lead} That does not show that there is none."
    yield from _lost(fitted, table)


def about_differences(evidence: Evidence) -> Iterator[str]:
    """Which effects differ from the reference stratum's."""
    fitted, table = evidence.fitted, evidence.differences
    if table is None or table.empty:
        return
    clear = table[table["supported"]].sort_values("pvalue", kind="stable")
    base = wording.stratum_name(fitted, fitted.structure.reference)
    if clear.empty:
        yield f"No effect differs clearly from that in {base} ({len(table):,} compared)."
        return
    cases = []
    for (*outer, affected, cause), row in clear[:_MOST_DIFFERENCES].iterrows():
        where = wording.where(
            fitted, [fitted.stratum_number(tuple(outer) if outer[1:] else outer[0])]
        )
        cases.append(
            f"{cause} -> {affected} is {row['own']:.2f}{where} against {row['reference']:.2f}"
        )
    if len(clear) > len(cases):
        cases.append(f"and {len(clear) - len(cases):,} more")
    yield f"Some effects differ from those in {base}: {'; '.join(cases)}."

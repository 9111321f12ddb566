"""Which species affect which, and whether strata differ in that, as sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._base import FloatArray, confidence, counted, listing
from marstab.checks.sensitivity import Sensitivity
from marstab.fit import wording
from marstab.fit.fitted import Fitted
from marstab.fit.wording import rounded
from marstab.hypothesis import differences, links
from marstab.narrative import check_sentences
from marstab.narrative.evidence import Evidence

_MOST_LINKS, _MOST_DIFFERENCES = 5, 3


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
    table = table.reset_index(drop=True).assign(
        g=g, i=i, j=j, at=fitted.structure.index.coef[cells]
    )
    return table.assign(link=table.groupby(["i", "j", "at"]).ngroup())


def _size(values: FloatArray, unit: str, alpha: float) -> tuple[str, str]:
    """Such as '13% lower', and its interval. A supported link's has one sign."""
    low, high = sorted(np.abs(values[1:]))
    way = "higher" if values[0] > 0 else "lower"
    interval = f"{confidence(alpha)} interval {rounded(low)}{unit} to {rounded(high)}{unit}"
    return f"{rounded(abs(values[0]))}{unit} {way}", interval


def _per_cent(effect: FloatArray, of_cause: float, of_affected: float) -> FloatArray:
    """The change in the species affected when the cause doubles, from the bases of their logs."""
    return 100 * (of_affected ** (effect * np.log(2) / np.log(of_cause)) - 1)


def _sentence(fitted: Fitted, link: _Link, alpha: float) -> str:
    panel, step = fitted.panel, wording.step_name(fitted)
    species = panel.columns.species[link.column]
    cause, affected = fitted.species[species], fitted.species[link.affected]
    where = wording.where(fitted, link.strata)
    made = panel.regressors.where(panel.columns.covariates[panel.regressors.column] == link.column)
    if made.moderated.column.size:
        size, interval = _size(link.values, "", alpha)
        moderator = panel.covariates[made.moderator[0]]
        return (
            f"The effect of {cause} on {affected}{where} is {size} for each unit of {moderator} "
            f"({interval})."
        )
    later = f"one {step} later" if made.order == 1 else f"{made.order} {step}s later"
    bases = wording.log_base(fitted, species), wording.log_base(fitted, link.affected)
    change, (size, interval) = f"a rise of 1 in {cause}", _size(link.values, "", alpha)
    if not wording.is_as_given(fitted, species):  # the name alone would suggest individuals
        change += ", on the model's scale,"
    if panel.interval is not None:
        affected, later = f"the growth rate of {affected}", f"per {step}"
    elif bases[0] and bases[1]:
        change = f"doubling {cause}"
        size, interval = _size(_per_cent(link.values, bases[0], bases[1]), "%", alpha)
    text = f"{where.lstrip()}, {change}" if where else change
    return f"{text[0].upper()}{text[1:]} predicts that {affected} is {size} {later} ({interval})."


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
    if len(fitted.species) == 1:
        return
    if not links.free_between(fitted).any():
        yield "The model estimates no effect between species."
    elif fitted.definition.options.selected:
        yield (
            "This model's links were chosen because they looked strong, so it cannot test them. "
            "The full model's answer says which are supported."
        )
    else:
        yield "No link is tested, since that needs estimates with standard errors."


def _surest(fitted: Fitted, table: pd.DataFrame, alpha: float, claim: str) -> Iterator[str]:
    """The `claim` about the links that `table` marks as supported, and then the surest of them."""
    table = _distinct(fitted, table)
    supported = table[table["supported"]].sort_values("pvalue", kind="stable")
    count = supported["link"].nunique()
    tried = f"{counted(table['link'].nunique(), 'effect')} between species"
    if not count:
        yield f"No link among {tried} is {claim}. That does not show that there is none."
        return
    lead = f"{count:,} of {tried} {'is' if count == 1 else 'are'} {claim}."
    if count > _MOST_LINKS:
        lead += f" These are the surest {_MOST_LINKS}."
    if fitted.panel.moderators.size:
        lead += " Plain effects are at the moderators' means."
    yield f"{lead} An effect is predictive, and need not be causal."
    found = []
    for number in supported["link"].unique()[:_MOST_LINKS]:
        rows = supported[supported["link"] == number]
        values = rows[["estimate", "lower", "upper"]].to_numpy()[0]
        found.append(_Link(rows["g"].tolist(), rows["i"].iloc[0], rows["j"].iloc[0], values))
        yield _sentence(fitted, found[-1], alpha)
    yield from _if_logs(fitted, found[0], alpha)


def about_links(evidence: Evidence, caveat: str) -> Iterator[str]:
    """The supported links, the surest first."""
    fitted, table, alpha = evidence.tested, evidence.links, evidence.alpha
    if table is None:
        yield from _why_not_tested(fitted)
        return
    claim = f"supported, at {100 * alpha:g}% false discoveries"
    yield from _surest(fitted, table, alpha, claim + caveat * bool(table["supported"].any()))


def _lost(fitted: Fitted, table: pd.DataFrame) -> Iterator[str]:
    """The links that do not survive, by what else would explain them."""
    names = table.index.to_frame()
    arrows = names["cause"].astype(str) + " -> " + names["affected"].astype(str)
    table = _distinct(fitted, table.assign(arrow=arrows))
    lost = table[table["lost_to"].map(len) > 0].sort_values("pvalue", kind="stable")
    for explanations, rows in lost.groupby("lost_to", sort=False):
        each = [
            f"{link['arrow'].iloc[0]}{wording.where(fitted, link['g'].tolist())}"
            for _, link in rows.groupby("link", sort=False)
        ]
        words = check_sentences.in_words(list(explanations))
        yield f"Lost to {words}: {listing(each, _MOST_LINKS)}."


def about_robust_links(shown: Evidence, sensitivity: Sensitivity) -> Iterator[str]:
    """The robust links, as the amended model has them, and then those that were lost."""
    if shown.links is None:
        yield from _why_not_tested(shown.tested)
        return
    robust = sensitivity.links["robust"].reindex(shown.links.index, fill_value=False)
    word = "robust" if any(sensitivity.rivals.values()) else "supported after the checks"
    claim = f"{word}, at {100 * shown.alpha:g}% false discoveries"
    yield from _surest(shown.tested, shown.links.assign(supported=robust), shown.alpha, claim)
    yield from _lost(sensitivity.fitted, sensitivity.links.assign(lost_to=sensitivity.lost_to))


def about_differences(evidence: Evidence, caveat: str) -> Iterator[str]:
    """Which effects differ from the reference stratum's."""
    fitted, table = evidence.tested, evidence.differences
    if table is None:
        return
    pairs = differences.with_reference(fitted)
    cells = differences.can_differ(fitted, pairs)
    table = table.assign(g=np.array(pairs)[np.nonzero(cells)[0], 0])
    clear = table[table["supported"]].sort_values("pvalue", kind="stable").reset_index()
    base = wording.stratum_name(fitted, fitted.structure.reference)
    if clear.empty:
        yield f"No effect differs clearly from that in {base} ({len(table):,} compared)."
        return
    cases = [
        f"{row.cause} -> {row.affected} is {row.own:.2f}{wording.where(fitted, [row.g])} "
        f"against {row.reference:.2f}"
        for row in clear[:_MOST_DIFFERENCES].itertuples()
    ]
    if len(clear) > len(cases):
        cases.append(f"and {len(clear) - len(cases):,} more")
    yield f"Some effects differ from those in {base}{caveat}: {'; '.join(cases)}."

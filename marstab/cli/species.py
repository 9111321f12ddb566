"""For the command: which columns are species, and whether they are counts.

A column is left out unasked only if it cannot be a species. A name that suggests something else
makes the command ask, since `rain frog` and the code `PH` are species too.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import listing
from marstab._findings import Keyword, Remedy, passing, refusal
from marstab.cli import layouts
from marstab.data.formula.syntax import quote
from marstab.files import headers, numerals, quality
from marstab.files.columns import is_temporal
from marstab.files.reading import File, check_columns

# Any of these words in a name raises a doubt. The list need not be complete: a table with one such
# column is shown to the user whole.
_DOUBTFUL_WORDS = {
    "a measurement": "temp temperature sst precip precipitation rain rainfall snow wind discharge "
    "ph tp salinity depth nutrient nutrients phosph phosphorus nitrogen nitrate phosphate oxygen "
    "secchi conductivity turbidity humidity",
    "a coordinate": "lat latitude lon lng longitude easting northing utm elevation altitude",
    "a treatment": "treatment trt dose",
    "a total": "total sum",
    "an error": "se sd cv sem stderr stdev std var variance error ci lcl ucl lower upper",
}
_OF_ERRORS = frozenset(_DOUBTFUL_WORDS["an error"].split())
# The most species in an offered command, so that it answers within a minute. Counts cost more.
_MOST_OFFERED, _MOST_COUNTS_OFFERED = 8, 4
_MOST_NAMED = 6  # doubts in a message


class Guess(NamedTuple):
    """The species, and by column the reason for leaving out each other one."""

    species: list[str]
    reasons: dict[str, str]


def are_counts(values: pd.Series) -> bool:
    """Whether a column holds whole numbers, none of them negative."""
    seen = values.dropna()
    return types.is_numeric_dtype(seen) and bool(((seen % 1 == 0) & (seen >= 0)).all())


def _words(name: str) -> list[str]:
    """The words of a name, without the number that the reader adds to a repeated name."""
    return headers.words(re.sub(r"\.\d+$", "", name))


def _is_code(name: str) -> bool:
    """Whether a name could be a species' code, as MO and ID could."""
    return len(name) <= 3 and name.isupper()


def _reason_in_name(name: str, columns: Collection[str]) -> str | None:
    """Why a column is no species, if its whole name leaves no doubt."""
    if re.fullmatch(r"column \d+", name):
        return "has no name"
    if _is_code(name):
        return None
    if headers.time_unit(name):
        return "is named like a time"
    if headers.names_a_label(name):
        return "is named like a label"
    stem = [word for word in _words(name) if word not in _OF_ERRORS]
    if stem and stem != _words(name) and stem in map(_words, columns):
        return "is the error of another column"
    return None


def _doubt_in_name(name: str) -> str | None:
    words = _words(name)
    kinds = [kind for kind, known in _DOUBTFUL_WORDS.items() if set(known.split()) & set(words)]
    kinds += ["an effort"] * headers.names_an_effort(name)
    kinds += ["a time"] * bool(headers.time_unit(name) or headers.unit_of(name))
    kinds += ["a label"] * headers.names_a_label(name)
    kinds += ["a coordinate"] * (words == ["long"])
    kinds += ["a temperature"] * (words[-1:] == ["t"])
    return f"is named like {kinds[0]}" if kinds else None


def _check_for_codes(values: pd.Series) -> None:
    """Stop at a word or a number that may stand for a missing value among abundances."""
    name, seen = values.name, values.dropna()
    if types.is_numeric_dtype(values):
        least = seen.min()
        if not (least < 0 <= seen[seen > least].min()):
            return
        if least not in quality.codes_among(seen.to_numpy(float)):
            return
        code, what = f"{least:g}", f"{least:g}"
    else:
        is_number = seen.map(lambda cell: bool(numerals.readings(cell)))
        words = seen[~is_number].unique()
        if not (is_number.mean() >= 0.5 or (is_number.sum() > 2 and len(words) <= 3)):
            return
        code, what = words[0], f"text such as {words[0]!r}"
    raise refusal(
        "code_among_numbers",
        f"{name} has {what} among its numbers. Mend those cells, or leave the column out with "
        f"{Keyword('species')}.",
        passing(na_values=code),
    )


def _reason_in_values(values: pd.Series, labels: pd.DataFrame, order: pd.Series) -> str | None:
    """Why these values are no abundances, if they show it."""
    seen = values.dropna()
    if is_temporal(values):
        return "holds dates"
    if seen.nunique() < 2 and not layouts.is_text(values):
        return "is constant" if len(seen) else "is empty"
    if not types.is_numeric_dtype(values):
        return "holds text"
    for label, key in labels.items():
        within = seen.groupby(key, observed=True)
        if within.nunique().max() == 1 and within.size().median() > 2:
            return f"is constant in each {label}"
    for steps in (_in_order(seen, order).diff().dropna(), seen.diff().dropna()):
        if len(steps) > 5 and steps.mode()[0] != 0 and (steps == steps.mode()[0]).mean() > 0.8:
            return "counts up evenly, like a time"
    return None


def _in_order(seen: pd.Series, order: pd.Series) -> pd.Series:
    return seen.loc[order.loc[seen.index].sort_values(kind="stable").index]


def _doubt_in_values(values: pd.Series, order: pd.Series) -> str | None:
    seen = values.dropna()
    if len(seen) > 20 and max(_in_order(seen, order).diff().min(), seen.diff().min()) > 0:
        return "rises in every row, as a time does"
    if len(seen) >= 20 and seen.min() > 0 and (seen.diff().dropna() != 0).mean() <= 0.1:
        return "seldom changes, as a treatment does"
    return None


def too_rare(table: pd.DataFrame) -> dict[str, str]:
    """The species that were found too seldom to fit unasked, each with the reason."""
    found, taken, samples = (table > 0).sum(), table.count(), table.notna().any(axis=1).sum()
    rare = table.columns[(3 * found < taken) | (5 * found < samples)]
    return {name: f"was found in only {found[name]:,} of {samples:,} samples" for name in rare}


def _commonest(table: pd.DataFrame) -> list[str]:
    """The species that an offered command can hold, in their own order."""
    found = (table != 0).where(table.notna(), False).sum().astype(int)
    most = _MOST_COUNTS_OFFERED if all(table.apply(are_counts)) else _MOST_OFFERED
    return list(table.columns[table.columns.isin(found.nlargest(most).index)])


def _about_the_most(table: pd.DataFrame) -> str:
    count = len(_commonest(table))
    offer = f" To be quick, the command below has only the {count} that were found most often."
    return offer if count < table.shape[1] else ""


def ask_which(table: pd.DataFrame, doubts: dict[str, str]) -> None:
    """Stop, and offer the columns of `table` that there is no doubt about."""
    sure = [name for name in table if name not in doubts]
    unsigned = [name for name in table if not (table[name] < 0).any()]
    offers = [_commonest(table[names]) for names in (sure, unsigned) if names]
    why = [f"{name} {doubt}" for name, doubt in doubts.items()][:_MOST_NAMED]
    more = f"; and {len(doubts) - len(why):,} more are in doubt" if len(doubts) > len(why) else ""
    rest = f" The other candidates are {listing(sure, 30)}." if sure else ""
    raise refusal(
        "unsure_species",
        f"Which columns are species? {'; '.join(why)}{more}.{rest} Name them in "
        f"{Keyword('species')}, and any covariates in {Keyword('covariates')}."
        f"{_about_the_most(table[sure or unsigned or list(table)])}",
        *(passing(species=names) for names in offers),
    )


def _look_logged(table: pd.DataFrame) -> bool:
    """Whether many columns have negative values, or all are the logs of whole numbers."""
    if 2 * (table < 0).any().sum() >= table.shape[1]:
        return True
    values = table.stack().dropna().to_numpy(float)
    amounts = np.exp(values.clip(max=12))
    return values.max() < 12 and np.allclose(amounts, amounts.round(), rtol=0, atol=1e-3)


def _as_they_are(table: pd.DataFrame, covariates: list[str]) -> Remedy:
    """A formula that takes no logs."""
    right = f" ~ {' + '.join(map(quote, covariates))}" if covariates else ""
    return passing(formula=" + ".join(map(quote, _commonest(table))) + right)


def _settle(table: pd.DataFrame, doubts: dict[str, str], covariates: list[str]) -> list[str]:
    """The columns to leave out for their negative values. It raises unless the rest are sure.

    `doubts` are those that single columns raise by themselves.
    """
    plain = table.drop(columns=list(doubts))
    signed = [name for name in plain if (plain[name] < 0).any()]
    counts = [name for name in plain if are_counts(plain[name])]
    if plain.shape[1] and not counts and _look_logged(plain):
        raise refusal(
            "logged_already",
            f"The values of {listing(plain)} are negative in places, or are the logs of whole "
            f"numbers, so they seem to be logs already. If some are plain abundances, name those "
            f"in {Keyword('species')}.{_about_the_most(plain)}",
            _as_they_are(plain, covariates),
        )
    # Beside counts, a column with many negative values is neither a count nor its log.
    left_out = [name for name in signed if counts and (plain[name] < 0).sum() > 1]
    table = table.drop(columns=left_out)
    for name in plain.columns.drop([*left_out, *counts]):
        if name in signed:
            doubts[name] = "has negative values"
        elif counts:
            doubts[name] = f"has fractions, where {counts[0]} has counts"
    if doubts := too_rare(table) | doubts:
        ask_which(table, doubts)
    return left_out


def species_columns(
    file: File, taken: Collection[str], order: pd.Series, covariates: list[str]
) -> Guess:
    """The columns of abundances. Where a column could be one or not, this raises.

    `taken` are the columns that have other roles, and `order` is the time of each row.
    """
    table = file.table
    labelling = [
        name
        for name, values in table.items()
        if headers.names_a_label(name)
        or layouts.is_text(values)
        or (name in taken and values.nunique() < len(table) / 3 and not headers.time_unit(name))
    ]
    reasons: dict[str, str | None] = {}
    for name in (name for name in table if name not in taken):
        reasons[name] = _reason_in_name(name, table.columns)
        if not (reasons[name] or _doubt_in_name(name) or is_temporal(table[name])):
            check_columns(file, [name])
            _check_for_codes(table[name])
        others = table[[label for label in labelling if label != name]]
        reasons[name] = reasons[name] or _reason_in_values(table[name], others, order)
    species = [name for name, reason in reasons.items() if not reason]
    for name in species if len(species) > 2 else []:
        if np.allclose(2 * table[name], table[species].sum(axis=1, skipna=False), equal_nan=True):
            reasons[name] = "is the sum of the others"
    species = [name for name in species if not reasons[name]]
    if not species:
        why = listing((f"{name} {reason}" for name, reason in reasons.items()), 20)
        raise ValueError(
            f"No column looks like abundances ({why or 'none is left'}). Give a formula."
        )
    doubts = {x: _doubt_in_name(x) or _doubt_in_values(table[x], order) for x in species}
    doubts |= {f"{x}.1": f"is a second {x!r}" for x in file.repeated if f"{x}.1" in species}
    signed = _settle(table[species], {name: why for name, why in doubts.items() if why}, covariates)
    reasons |= dict.fromkeys(signed, "has negative values")
    species = [name for name in species if name not in signed]
    return Guess(species, {name: reason for name, reason in reasons.items() if reason})

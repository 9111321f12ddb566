"""For the command: typed names matched to a file's headers, and columns given roles."""

import re
from collections.abc import Callable, Collection
from typing import Any

import pandas as pd
from pandas.api import types

from marstab._base import listing, unknown
from marstab.files.columns import by_label, is_temporal, numeric

_BOOKKEEPING = re.compile(
    r"(.*[ _.])?(year|yr|month|day|doy|week|date|time|step|period|id)([ _.](number|no|of year))?"
    r"|t|site|plot|cage|station|sample|replicate|rep|index|column \d+"
)
_ENVIRONMENT = re.compile(
    r"(?<![a-z])(temp|temperature|precip|precipitation|rain|rainfall|ph|tp|salinity|depth"
    r"|nutrients?|phosph|phosphorus|nitrogen|lat|latitude|lon|longitude|effort)(?![a-z])"
)


def _folded(name: Any) -> str:
    return " ".join(str(name).split()).casefold()


def header(name: str, headers: Collection[str], kind: str = "column") -> str:
    """The header that `name` means, in spite of case and stray spaces."""
    found = [name] if name in headers else [h for h in headers if _folded(h) == _folded(name)]
    if len(found) > 1:
        raise ValueError(f"{name!r} could be {listing(map(repr, found))}. Type it exactly.")
    if not found:
        raise ValueError(unknown(kind, name, headers))
    return found[0]


def respelled(text: str, headers: Collection[str], quote: Callable[[str], str]) -> str:
    """A formula or a constraint with each name spelt as its header is."""
    named = [name for name in headers if re.search(r"[^\W\d]", name)]
    spellings = (
        r"\s+".join(map(re.escape, h.split())) for h in sorted(named, key=len, reverse=True)
    )
    pattern = (
        r"`([^`]+)`|\"[^\"]*\"|'[^']*'|@.*|\s(?:same|varies)\s*$"
        rf"|(?<![\w.])({'|'.join(spellings) or '(?!)'})(?![\w.]|\s*\()"
    )

    def spell(match: re.Match[str]) -> str:
        typed = match[1] or match[2]
        if not typed or _folded(typed) not in map(_folded, headers):
            return match[0]
        name = header(typed, headers)
        return name if typed == name and match[2] and name.isidentifier() else quote(name)

    return re.sub(pattern, spell, text, flags=re.IGNORECASE)


def time_columns(table: pd.DataFrame, taken: Collection[str]) -> list[str]:
    """The column, or the year and month, that plainly give the time; or none."""
    dated = [name for name in table if is_temporal(table[name])]
    if len(dated) > 1:
        raise ValueError(f"{listing(dated)} all hold dates. Say which is the time with time=.")
    known = {_folded(name): name for name in table}
    if not dated and "year" in known and "month" in known:
        return [known[part] for part in ("year", "month", "day") if part in known]
    counters = [
        known[word] for word in ("time", "t", "step", "year", "week", "day") if word in known
    ]
    counters = [name for name in counters if name not in taken]
    if not dated and len(counters) > 1:
        raise ValueError(f"{listing(counters)} could each be the time. Say which with time=.")
    return dated or counters


def abundance_columns(table: pd.DataFrame, taken: Collection[str]) -> list[str]:
    """The numeric columns that are never negative, and not named like anything else."""
    found = []
    for name, values in table.drop(columns=list(taken)).items():
        folded = _folded(name)
        if is_temporal(values) or _BOOKKEEPING.fullmatch(folded) or _ENVIRONMENT.search(folded):
            continue
        if not types.is_numeric_dtype(values):
            if pd.to_numeric(values.dropna(), errors="coerce").notna().mean() >= 0.5:
                numeric(values, name, by_label(table.index))  # refuses, naming the text
        elif values.notna().any() and not (values < 0).any():
            found.append(name)
    if not found:
        raise ValueError(f"None of {listing(table)} looks like abundances. Give a formula.")
    return found

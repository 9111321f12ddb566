"""What a column's name says about it."""

import re
from typing import Any

_DATE_WORDS = frozenset(["date", "dates", "datum", "dato", "fecha", "datetime", "timestamp"])
_EFFORT_WORDS = frozenset(["effort", "trapped", "hauls", "traps"])
_UNITS = {
    "time": "time t step timestep generation",
    "year": "year years yr",
    "month": "month months",
    "week": "week weeks wk isoweek",
    "day": "day days",
    "hour": "hour hours",
    "day of year": "doy yday",
    "year and month": "yearmonth yearmon yrmo yyyymm",
}
_UNIT_OF_WORD = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_FILLERS = frozenset(["no", "nr", "number", "sample", "sampling", "survey", "census", "elapsed"])


def words(name: Any) -> list[str]:
    """The words of a name, in lower case, without a unit in brackets."""
    text = re.sub(r"(?<=\S)\s*[(\[].*[)\]]\s*$", "", str(name))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).casefold())


def names_a_date(name: Any) -> bool:
    return not _DATE_WORDS.isdisjoint(words(name)) or words(name) == ["sampledate"]


def names_an_effort(name: Any) -> bool:
    return not _EFFORT_WORDS.isdisjoint(words(name)) or words(name) in (["area"], ["volume"])


def time_unit(name: Any) -> str | None:
    """What a column so named counts, such as "year" or "date"; None if it is no time."""
    if names_a_date(name):
        return "date"
    own = [word for word in words(name) if word not in _FILLERS]
    if own in (["day", "of", "year"], ["julian", "day"]):
        return "day of year"
    if own in (["decimal", "year"], ["iso", "week"]):
        return own[1]
    if "".join(own) in _UNIT_OF_WORD:
        return _UNIT_OF_WORD["".join(own)]
    qualified = own[1:2] and own[1] in ("since", "after", "in", "step", "point", *_UNIT_OF_WORD)
    return "time" if qualified and own[0] in _UNIT_OF_WORD else None

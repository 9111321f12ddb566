"""What a column's name says about it."""

import re
from typing import Any

_DATE_WORDS = frozenset(["date", "dates", "datum", "dato", "fecha", "datetime", "timestamp"])
_EFFORT_WORDS = frozenset(["effort", "trapped", "hauls", "traps"])
# An occasion is counted, and its number says nothing of when in the year it fell.
OCCASION = "occasion"
# The one list of the names of times. It serves to find a time, and to leave it out of the species.
_UNITS = {
    "time": "time t step timestep",
    "year": "year years yr yrs",
    "quarter": "quarter quarters qtr qtrs",
    "month": "month months mo",
    "moon": "moon moons newmoon newmoons newmoonnumber lunar",
    "fortnight": "fortnight fortnights",
    "week": "week weeks wk wks isoweek",
    "day": "day days",
    "hour": "hour hours hr hrs",
    "minute": "minute minutes",
    "generation": "generation generations",
    "day of year": "doy yday julian julianday dayofyear",
    "year and month": "yearmonth yearmon yrmo yyyymm",
    OCCASION: "census period visit round season session occasion",
}
_UNIT_OF_WORD = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_FILLERS = frozenset(
    ["no", "nr", "num", "number", "sample", "sampling", "survey", "study", "elapsed", "decimal"]
)
_LABELS = frozenset(
    [
        "id",
        "site",
        "plot",
        "subplot",
        "cage",
        "station",
        "sample",
        "replicate",
        "rep",
        "index",
        "block",
        "tank",
        "jar",
        "haul",
        "tow",
        "trap",
        "transect",
        "quadrat",
        "treatment",
        "trt",
    ]
)


def words(name: Any) -> list[str]:
    """The words of a name, in lower case, without a unit in brackets."""
    text = re.sub(r"(?<=\S)\s*[(\[].*[)\]]\s*$", "", str(name))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).casefold())


def names_a_date(name: Any) -> bool:
    return not _DATE_WORDS.isdisjoint(words(name)) or words(name) == ["sampledate"]


def names_an_effort(name: Any) -> bool:
    return not _EFFORT_WORDS.isdisjoint(words(name)) or words(name) in (["area"], ["volume"])


def names_a_label(name: Any) -> bool:
    """Whether a whole name is that of a plot, a sample or the like, as "Plot no" is."""
    own = [word for word in words(name) if word not in ("no", "nr", "number")]
    return bool(own) and (_LABELS.issuperset(own) or (len(own) > 1 and own[-1] == "id"))


def time_unit(name: Any) -> str | None:
    """What a column so named counts, such as "year" or "date"; None if it is no time."""
    if names_a_date(name):
        return "date"
    own = [word for word in words(name) if word not in _FILLERS]
    own = [word for word in own if _UNIT_OF_WORD.get(word) != OCCASION] or own[:1]
    if "".join(own) in _UNIT_OF_WORD:
        return _UNIT_OF_WORD["".join(own)]
    qualified = own[1:2] and own[1] in ("since", "after", "in", "step", "point", *_UNIT_OF_WORD)
    return "time" if qualified and own[0] in _UNIT_OF_WORD else None


def unit_of(name: Any) -> str | None:
    """The length of time that any word of a name gives, such as "day" for "time (days)"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold()
    for unit in map(_UNIT_OF_WORD.get, re.findall(r"[a-z]+", text)):
        if unit not in (None, "time", "year and month", OCCASION):
            return "day" if unit == "day of year" else unit
    return None

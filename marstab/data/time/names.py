"""What the name of a column of times says about its unit."""

import re
from typing import Any

_SPELLINGS = {
    "year": r"years?|yrs?",
    "quarter": r"quarters?|qtrs?",
    "moon": r"(new)?moons?|lunar",
    "month": r"months?|mo",
    "fortnight": r"fortnights?",
    "week": r"weeks?|wks?",
    "day": r"days?|doy|julian",
    "hour": r"hours?|hrs?",
    "minute": r"minutes?",
    "generation": r"generations?",
}


def words_of(name: Any) -> list[str]:
    """Those of a name such as "week_no" or "SampleDay", in lower case."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())


def unit_of(name: Any) -> str | None:
    """Such as "week", for numbered times called "week_no"."""
    for word in words_of(name):
        for unit, pattern in _SPELLINGS.items():
            if re.fullmatch(pattern, word):
                return unit
    return None

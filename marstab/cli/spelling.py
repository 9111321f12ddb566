"""For the command: typed names matched to a file's headers."""

import re
from collections.abc import Callable, Collection
from typing import Any

from marstab._base import listing, unknown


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


def names_in(text: str, headers: Collection[str]) -> list[str]:
    """The headers in a list with commas. A header may have commas itself."""
    known, parts, found = set(map(_folded, headers)), text.split(","), []
    while parts:
        lengths = range(len(parts), 0, -1)
        length = next((k for k in lengths if _folded(",".join(parts[:k])) in known), 1)
        found.append(header(",".join(parts[:length]), headers))
        parts = parts[length:]
    return found

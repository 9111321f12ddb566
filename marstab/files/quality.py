"""Cells that can be read, but may not mean what they say."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, listing
from marstab._findings import Finding, Keyword
from marstab.files.columns import Where

_NINES = re.compile(r"-9+(\.9+)?|99+(\.9+)?")


def _is_code(end: float, values: FloatArray) -> bool:
    """Whether the least or the greatest value is all nines, and stands clear of the rest."""
    text = f"{end:.10g}"
    if not _NINES.fullmatch(text) or len(others := values[values != end]) < 2:
        return False
    gap, copies = np.abs(others - end).min(), len(values) - len(others)
    if text.count("9") < 3:  # -9 and 99 are often real
        return (end < 0 <= others.min()) or (copies > 1 and gap > np.ptp(others))
    return copies > 2 or gap > np.ptp(others) / 2 or (end < 0 <= others.min())


def codes_among(values: FloatArray) -> list[float]:
    """The values, such as -999 and 999.99, that look like codes for a missing one."""
    seen = values[np.isfinite(values)]
    ends = {min(seen.min(), 0), max(seen.max(), 0)} if seen.size else set()
    return [float(end) for end in sorted(ends) if _is_code(end, seen)]


def about_codes(values: FloatArray, name: Any, where: Where) -> Iterator[Finding]:
    for code in codes_among(values):
        rows = np.flatnonzero(values == code)
        more = f" and in {len(rows) - 5} more rows" if len(rows) > 5 else ""
        yield (
            Finding(
                "missing_code",
                f"{name} has {code:.10g}, which looks like a code for a missing value: "
                f"{'; '.join(map(where, rows[:5]))}{more}. If it is, make it NaN, or read the file "
                f"with {Keyword('na_values', code)}.",
                column=name,
                value=code,
            )
        )


def about_labels(values: pd.Series) -> Iterator[Finding]:
    labels = pd.Series([label for label in values.dropna().unique() if isinstance(label, str)])
    squeezed = pd.Series(["".join(label.split()) for label in labels])
    if len(twins := labels[squeezed.duplicated(keep=False)]):
        yield (
            Finding(
                "twin_labels",
                f"{values.name} has labels that differ only in spaces, and they are kept apart: "
                f"{listing(map(repr, twins))}. If they mean the same, spell them one way.",
                column=values.name,
            )
        )

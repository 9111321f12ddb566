"""What a summary is made of: titled tables of strings, and sentences."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Block(NamedTuple):
    """A titled table, sentences, or both. The first `stubs` columns are labels.

    A table with no header is a list of facts, whose last column may run over several lines.
    """

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()
    stubs: int = 1


def number(value: Any) -> str:
    """A value with about three figures; text as it is."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return str(value).removesuffix(" 00:00:00")
    value = float(value)
    if value != 0 and not 1e-3 <= abs(value) < 1e6:
        return f"{value:.2g}"
    return f"{value + 0.0:.{3 if abs(value) < 100 else 2}f}"


def block(title: str, frame: Any, *notes: str, most: int = 400) -> Block:
    """A labelled table as a block, cut short after `most` rows."""
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    labels = [key if frame.index.nlevels > 1 else (key,) for key in frame.index[:most]]
    header = [str(name or "") for name in frame.index.names] + list(map(str, frame.columns))
    values = frame.iloc[:most].itertuples(index=False, name=None)
    rows = [
        [f"{x:g}" if isinstance(x, float) else number(x) for x in label] + [number(x) for x in row]
        for label, row in zip(labels, values, strict=True)
    ]
    if len(frame) > most:
        notes = (f"The first {most} of {len(frame):,} rows.", *notes)
    return Block(title, header, rows, notes, frame.index.nlevels)


def column_pages(widths: Sequence[float], stubs: int, room: float) -> list[list[int]]:
    """The columns of a table in sets that each fit `room`, with the labels in every set."""
    pages = [list(range(stubs))]
    for j in range(stubs, len(widths)):
        if len(pages[-1]) > stubs and sum(widths[i] for i in [*pages[-1], j]) > room:
            pages.append(list(range(stubs)))
        pages[-1].append(j)
    return pages

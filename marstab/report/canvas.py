"""What all figures share: matplotlib on demand, colours, and safe labels."""

import re
import textwrap
from collections.abc import Iterator
from typing import Any

from marstab._base import require

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE = _COLOURS[:2]
GREY = "#777777"
MAX_PANELS, _FEW_PANELS = 60, 12


def style(number: int) -> dict[str, str]:
    """A colour and a marker, so that colour is never the only cue."""
    return {"color": _COLOURS[number % 7], "marker": "os^Dv<>P"[number % 8]}


def text(name: Any, width: int = 20) -> str:
    """A user's name as plain text: wrapped, and never read as mathematics."""
    pieces = re.split(r"(?<=[_.\s])", str(name))
    lines = [""]
    for piece in pieces:
        if lines[-1] and len(lines[-1] + piece) > width + 1:
            lines.append("")
        lines[-1] += piece
    wrapped = "\n".join(part for line in lines for part in textwrap.wrap(line, width + 4))
    # A legend hides any label that begins with an underscore.
    return (f" {wrapped}" if wrapped.startswith("_") else wrapped).replace("$", r"\$")


def _figure(size: tuple[float, float]) -> Any:
    return require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")


def axes(ax: Any, size: tuple[float, float] = (6, 4.5)) -> Any:
    """`ax`, or new axes."""
    return _figure(size).add_subplot() if ax is None else ax


def panels(fig: Any, count: int, columns: int, size: tuple[float, float]) -> tuple[Any, list[Any]]:
    """`fig`, or a new figure, with `count` panels of `size` inches each."""
    if count > MAX_PANELS:
        raise ValueError(
            f"That figure would have {count} panels; the limit is {MAX_PANELS}. Choose "
            "some species, or one group."
        )
    columns = min(columns, count)
    rows = -(-count // columns)
    fig = _figure((size[0] * columns + 0.5, size[1] * rows + 0.6)) if fig is None else fig
    axes = [fig.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes if count > _FEW_PANELS else []:
        ax.locator_params(nbins=3)
    return fig, axes


def by_level(table: Any, level: str) -> Iterator[tuple[Any, Any]]:
    """The parts of a table by one level of its index, or the whole if it has none."""
    if level not in table.index.names:
        yield None, table
        return
    for name, part in table.groupby(level=level, sort=False, observed=True):
        yield name, part.droplevel(level) if part.index.nlevels > 1 else part


def titled(title: str, group: Any) -> str:
    return title if group is None else f"{title}: {text(group, 40)}"


def legend_below(fig: Any, ax: Any, title: str | None = None) -> None:
    """One legend for the figure, of what is labelled in `ax`, unless it would be too long."""
    handles, labels = ax.get_legend_handles_labels()
    if 1 < len(labels) <= 16:
        place = "outside lower center" if fig.get_constrained_layout() else "lower center"
        fig.legend(handles, labels, loc=place, ncols=4, frameon=False, fontsize=9, title=title)

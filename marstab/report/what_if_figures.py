"""Figures of scenarios, risks and shares of variance."""

from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, confidence
from marstab.report import canvas
from marstab.report.canvas import BLUE, GREY, ORANGE, style, text
from marstab.report.time_axis import TimeAxis

_HATCHES = ("", "//", "..", "xx")  # so that colour is never the only cue
_MOST_EFFECTS = 24  # that are drawn, the surest first
_MOST_LABELLED = 12  # curves; a longer legend would hide them


def _rows(table: pd.DataFrame, ax: Any) -> Any:
    """Axes with a labelled row for each of the table's."""
    ax = canvas.axes(ax, (6.5, 1.9 + 0.3 * len(table)))
    names = [", ".join(map(str, row)) for row in table.index.to_frame().to_numpy(object)]
    ax.set_yticks(range(len(table)), [text(name, 40) for name in names])
    ax.set_ylim(len(table) - 0.5, -0.5)
    return ax


def _log_axis(ax: Any, values: FloatArray, table: pd.DataFrame) -> tuple[float, float]:
    """Lay out an axis of multiples, and give the edges that endless intervals are drawn to."""
    shown = np.append(values[np.isfinite(values) & (values > 0)], 1)
    edges = shown.min() / 1.3, shown.max() * 1.3
    ax.axvline(1, color=GREY, lw=0.8)
    level = (
        f", with its {confidence(table.attrs['alpha'])} interval" if "alpha" in table.attrs else ""
    )
    ax.set(xscale="log", xlabel=f"multiple of the usual abundance{level}")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("{x:g}" if edges[1] / edges[0] < 8 else "")
    if 8 <= edges[1] / edges[0] < 300:
        ax.locator_params(axis="x", subs=(1, 2, 5))
    return edges


def _interval(ax: Any, row: int, ends: FloatArray, edges: tuple[float, float], colour: str) -> None:
    ax.plot(ends.clip(*edges), [row] * len(ends), color=colour)
    for edge, arrow, end in zip(edges, "<>", ends, strict=False):
        if end in (0, np.inf):
            ax.plot(edge, row, arrow, color=colour, mfc="white")


def scenario(table: pd.DataFrame, ax: Any) -> Any:
    """Each multiple on a log scale. An open arrow is an interval with no end."""
    if "outside" not in getattr(table, "columns", ()):
        raise ValueError("table must be what scenario() returned.")
    ax, values = _rows(table, ax), table.drop(columns="outside").to_numpy()
    edges = _log_axis(ax, values, table)
    for row, (found, outside) in enumerate(zip(values, table["outside"], strict=True)):
        colour, label = (ORANGE, "beyond the data") if outside else (BLUE, "within the data")
        _interval(ax, row, found[2:], edges, colour)
        is_new = outside not in table["outside"].to_numpy()[:row]
        ax.plot(found[0], row, "os"[outside], color=colour, label=label if is_new else None)
    ricker = table["ricker"].to_numpy()
    parted = np.flatnonzero(~np.isclose(ricker, table["estimate"], rtol=0.01, equal_nan=True))
    if parted.size:
        marks = {"color": "black", "mfc": "white", "label": "if growth is linear in abundance"}
        ax.plot(ricker[parted].clip(*edges), parted, "D", ms=5, **marks)
    ax.legend(fontsize=8)
    return ax


def effects(table: pd.DataFrame, ax: Any) -> Any:
    """The long-run multiples, filled where the effect on one step is supported."""
    names = ["long_run", "long_run_lower", "long_run_upper"]
    shown = table.dropna(subset="long_run")
    if shown.empty:
        raise ValueError("No effect has a long run to draw. The column estimate has one step's.")
    surest = shown["pvalue"].rank(method="first", na_option="bottom") <= _MOST_EFFECTS
    shown = shown[surest]
    ax, values = _rows(shown, ax), shown[names].to_numpy()
    edges, supported = _log_axis(ax, values, table), shown["supported"].to_numpy()
    for row, ends in enumerate(values[:, 1:]):
        _interval(ax, row, ends, edges, BLUE if supported[row] else GREY)
    for chosen, colour, face, label in (
        (supported, BLUE, BLUE, "direct effect supported"),
        (~supported, GREY, "white", "not supported"),
    ):
        ax.plot(values[chosen, 0], np.flatnonzero(chosen), "o", color=colour, mfc=face, label=label)
    ax.set_title("Effects in the long run, through the whole web", fontsize=11)
    ax.legend(fontsize=8)
    return ax


def risk(table: pd.DataFrame, ax: Any) -> Any:
    """A curve of risk for each species, group and segment. One species needs no curve for "any"."""
    if "any" not in getattr(table, "columns", ()):
        raise ValueError("table must be what risk() returned.")
    table = table.iloc[:, :1] if len(table.columns) == 2 else table
    ax, axis = canvas.axes(ax, (6, 3.5)), TimeAxis(table, may_skip=False)
    outer = [x for x in table.index.names[:-1] if table.index.get_level_values(x).nunique() > 1]
    for keys, part in table.groupby(outer, sort=False, observed=True) if outer else [((), table)]:
        for name, curve in part.items():
            label = canvas.titled(text(name), ", ".join(map(str, keys)) or None)
            ax.plot(axis.place(part), curve, ms=3, label=label, **style(len(ax.lines)))
    if table.index.get_level_values(-1).dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    axis.label(ax)
    ax.set(xlabel=text(table.index.names[-1]), ylabel="chance of having been\nunder the threshold")
    ax.set_ylim(bottom=0)
    if len(ax.lines) <= _MOST_LABELLED:
        ax.legend(fontsize=8)
    return ax


def shares(table: pd.DataFrame, ax: Any) -> Any:
    ax, left, right = _rows(table, ax), *np.zeros((2, len(table)))
    for number, (source, values) in enumerate(table.fillna(0).items()):
        if values.any():
            colour, hatch = style(number)["color"], _HATCHES[number % len(_HATCHES)]
            marks = {
                "color": colour,
                "hatch": hatch,
                "edgecolor": "white",
                "label": text(source, 30),
            }
            ax.barh(range(len(table)), values, left=np.where(values < 0, left, right), **marks)
            left, right = left + values.clip(upper=0), right + values.clip(lower=0)
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set_xlabel("share of the variance")
    if ax.patches:
        ax.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax

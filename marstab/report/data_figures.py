"""Figures of series through time: the data, the fit and forecasts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, confidence, require
from marstab.report import canvas
from marstab.report.canvas import BLUE, GREY, by_level, text
from marstab.report.time_axis import TimeAxis

_MOST_BANDS = 2  # of segments that run side by side; more would hide each other


def _segments(table: Any) -> list[FloatArray]:
    """The positions of each segment's rows."""
    rows = np.arange(len(table))
    if "segment" not in table.index.names:
        return [rows]
    codes = pd.factorize(table.index.get_level_values("segment"))[0]
    return np.split(rows, np.flatnonzero(np.diff(codes)) + 1)


def _side_by_side(x: FloatArray) -> int:
    """The most rows that lie at one time."""
    return int(np.unique(x[np.isfinite(x)], return_counts=True)[1].max(initial=1))


def _lines(ax: Any, x: FloatArray, y: FloatArray, segments: list[FloatArray]) -> None:
    """A line for each segment: the more of them at once, the thinner and fainter."""
    crowd = _side_by_side(x)
    look = (
        {"lw": 1} if crowd <= _MOST_BANDS else {"lw": 0.5, "alpha": np.clip(15 / crowd, 0.03, 0.8)}
    )
    paths = [np.column_stack([x[rows], y[rows]]) for rows in segments]
    lines = require("matplotlib.collections", "plot").LineCollection(paths, color=BLUE, **look)
    ax.add_collection(lines)
    ax.autoscale_view()


def _panels(fig: Any, labels: list[str], groups: list[Any]) -> tuple[Any, list[Any]]:
    """A row of panels for each label, and a column for each group."""
    columns = len(groups) if len(groups) > 1 else 1 + (len(labels) > 5)
    size = max(8 / columns, 3.0), 1.7 if len(labels) > 1 else 2.6
    fig, axes = canvas.panels(fig, len(labels) * len(groups), columns, size)
    for number, ax in enumerate(axes):
        row, column = divmod(number, len(groups))
        ax.tick_params(labelsize=8)
        if column == 0:
            ax.set_ylabel(text(labels[row], 16), fontsize=9)
        if row == 0 and groups[column] is not None:
            ax.set_title(text(groups[column], 30), fontsize=10)
    return fig, axes


def series(
    tables: list[pd.DataFrame], labels: Mapping[str, str], what: str, alpha: float, fig: Any
) -> Any:
    """`tables` are the data, the line of `what`, and the lower and upper edges of its band."""
    whole = pd.concat(tables, axis=1, keys=range(4))
    groups, names = list(by_level(whole, "group")), list(labels)
    axis, bands = TimeAxis(whole[0]), f", with {confidence(alpha)} bands"
    fig, axes = _panels(fig, list(labels.values()), [group for group, _ in groups])
    for number, ax in enumerate(axes):
        name, table = names[number // len(groups)], groups[number % len(groups)][1]
        data, centre, lower, upper = (table[k][name].to_numpy(float) for k in range(4))
        x, segments = axis.place(table), _segments(table)
        if _side_by_side(x) > _MOST_BANDS:
            bands = ", a line for each segment"
            ax.plot(x, data, ".", color=GREY, ms=2, mew=0, zorder=1)
            _lines(ax, x, centre, segments)
        elif axis.is_uneven:
            bands = f", with {confidence(alpha)} bars"
            ax.plot(x, data, ".", color="black", ms=3, zorder=3)
            ax.vlines(x, lower, upper, color=BLUE, alpha=0.3, lw=1.5)
            ax.plot(x, centre, "_", color=BLUE, ms=4)
        else:
            ax.plot(x, data, ".", color="black", ms=3, zorder=3)
            for rows in segments:
                ax.fill_between(x[rows], lower[rows], upper[rows], color=BLUE, alpha=0.25, lw=0)
            _lines(ax, x, centre, segments)
        if number >= len(groups):  # a species that arrives late still has the whole axis
            ax.sharex(axes[number % len(groups)])
    for ax in axes:
        ax.autoscale_view()
        axis.label(ax)
    fig.suptitle(f"Data (dots) and {what}{bands}", fontsize=11)
    time = text(whole.index.names[-1] or "step", 40)
    fig.supxlabel(
        f"{time} (dotted lines skip times with no data)" if axis.skips else time, fontsize=9
    )
    return fig


def slowest_mode(path: pd.Series, fig: Any) -> Any:
    """Each group's path along its slowest mode, on one scale."""
    groups, axis = list(by_level(path, "group")), TimeAxis(path)
    fig, axes = canvas.panels(fig, len(groups), 1 + (len(groups) > 5), (6.5, 1.6))
    reach = 1.05 * np.nan_to_num(path.abs().max(), nan=1)
    for ax, (group, own) in zip(axes, groups, strict=True):
        ax.axhline(0, color=GREY, lw=0.6)
        _lines(ax, axis.place(own), own.to_numpy(), _segments(own))
        ax.set(ylim=(-reach, reach), ylabel="" if group is None else text(group))
        axis.label(ax)
    fig.suptitle("Distance from the mean along the slowest mode, in shocks", fontsize=11)
    return fig

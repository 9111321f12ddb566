"""Figures of intervals, tests and measures along some axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from marstab.report import canvas
from marstab.report.canvas import BLUE, GREY, ORANGE, by_level, style, text, times


def stability(table: pd.DataFrame, fig: Any) -> Any:
    """A panel for each measure, with each group's estimate and any interval."""
    measures = list(by_level(table, "measure"))
    height = 0.9 + 0.3 * len(measures[0][1])
    fig, axes = canvas.panels(fig, len(measures), 4, (2.6, height))
    for number, (ax, (measure, part)) in enumerate(zip(axes, measures, strict=True)):
        finite = part.to_numpy()[np.isfinite(part.to_numpy())]
        low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
        edges = low - 0.1 * (high - low), high + 0.1 * (high - low)
        for row, (_, values) in enumerate(part.iterrows()):
            marks = style(row)
            if "lower" in values:
                ends = values[["lower", "upper"]].to_numpy()
                ax.plot(ends.clip(*edges), [row, row], color=marks["color"])
                for edge, arrow, end in zip(edges, "<>", ends, strict=True):
                    if np.isinf(end):  # an open arrow for an interval with no end
                        ax.plot(edge, row, arrow, color=marks["color"], mfc="white")
            ax.plot(values["estimate"], row, **marks)
        named = "group" in table.index.names and number % 4 == 0
        ax.set_yticks(range(len(part)), [text(name) * named for name in part.index])
        ax.set_ylim(len(part) - 0.5, -0.5)
        ax.set_title(measure, fontsize=10)
        ax.locator_params(axis="x", nbins=4)
    level = f"; {100 * (1 - table.attrs['alpha']):g}% intervals" if table.attrs else ""
    fig.supxlabel(f"lower means more stable{level}", fontsize=10)
    return fig


def null_distribution(draws: pd.Series, table: pd.DataFrame, fig: Any) -> Any:
    """Each group's simulated statistics, and the one observed."""
    fig, axes = canvas.panels(fig, len(table), 3, (3.8, 2.8))
    parts = zip(axes, by_level(draws, "group"), table.itertuples(), strict=True)
    for ax, (group, values), found in parts:
        ax.hist(values, bins=40, color=BLUE, alpha=0.6, label="if just not reactive")
        ax.axvline(found.statistic, color=ORANGE, lw=2, label="observed")
        whose = "" if group is None else f"{text(group, 24)}: "
        ax.set(xlabel="reactivity_log", yticks=[], title=f"{whose}p = {found.pvalue:.3g}")
    axes[0].legend(fontsize=8)
    return fig


def profile(deviance: pd.Series, interval: pd.Series, level: float, ax: Any) -> Any:
    """The profile deviance, with the interval that `level` cuts from it."""
    ax = canvas.axes(ax, (5.5, 3.8))
    deviance = deviance[deviance < 4 * level]
    ax.plot(deviance.index, deviance, color=BLUE)
    ax.axhline(level, color=GREY, ls="--", lw=1)
    for end in interval[np.isfinite(interval)]:
        ax.axvline(end, color=ORANGE, ls=":")
    ax.set(xlabel=text(interval.name, 60), ylabel="twice the fall in log-likelihood")
    return ax


def curves(table: pd.DataFrame, names: Sequence[str], fig: Any) -> Any:
    """A panel for each of `names`, with a line and any band for each group."""
    fig, axes = canvas.panels(fig, len(names), 3, (3.8, 2.9))
    groups = list(by_level(table, "group"))
    for ax, name in zip(axes, names, strict=True):
        for number, (group, part) in enumerate(groups):
            x, marks = times(part), style(number)
            ax.plot(x, part[name], ms=3, lw=1, label=text(group), **marks)
            if f"{name}_lower" in part:
                ends = part[f"{name}_lower"], part[f"{name}_upper"]
                ax.fill_between(x, *ends, color=marks["color"], alpha=0.2, lw=0)
        canvas.thin_ticks(ax, times(table))
        ax.set(title=text(name, 36), xlabel=text(table.index.names[-1]))
    if 1 < len(groups) <= 8:
        axes[0].legend(fontsize=8)
    return fig


def score_differences(table: pd.DataFrame, fig: Any) -> Any:
    """A panel for each score, with each rival's difference from the model."""
    fig, axes = canvas.panels(fig, 3, 3, (3.0, 2.2))
    for ax, name in zip(axes, ("rmse", "crps", "log_score"), strict=True):
        rows = range(len(table))
        ax.errorbar(table[f"{name}_diff"], rows, xerr=2 * table[f"{name}_se"], fmt="o", color=BLUE)
        ax.axvline(0, color=GREY, lw=1)
        ax.set_yticks(rows, [text(rival) if ax is axes[0] else "" for rival in table.index])
        ax.set(ylim=(len(table) - 0.5, -0.5), title=name)
        ax.locator_params(axis="x", nbins=4)
    fig.supxlabel(
        "score less the model's, with 2 standard errors; above 0 favours the model", fontsize=10
    )
    return fig

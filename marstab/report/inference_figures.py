"""Figures of intervals, tests and measures along some axis."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import confidence
from marstab.report import canvas
from marstab.report.canvas import BLUE, GREY, ORANGE, by_level, style, text
from marstab.report.time_axis import TimeAxis

_MOST_LINKS = 24
# A legend outside its panel, where it can hide no interval.
_BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "fontsize": 8,
    "frameon": False,
}


class Scale(NamedTuple):
    """What a quantity is called in words, and the values to mark on its axis."""

    title: str
    landmarks: Sequence[float] = ()


def stability(table: pd.DataFrame, scales: Mapping[str, Scale], fig: Any) -> Any:
    """A panel for each measure, with each group's estimate and any interval."""
    parts, columns = dict(by_level(table, "measure")), 4 if len(scales) in (4, 7, 8) else 3
    height = 1.1 + 0.3 * len(table) / len(parts)
    fig, axes = canvas.panels(fig, len(scales), columns, (2.5 if len(scales) > 1 else 5, height))
    for number, (ax, (measure, scale)) in enumerate(zip(axes, scales.items(), strict=True)):
        part = parts[measure]
        for landmark in scale.landmarks:
            ax.axvline(landmark, color=GREY, lw=0.8, ls="--")
        finite = np.append(part.to_numpy()[np.isfinite(part.to_numpy())], scale.landmarks)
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
        named = table.index.nlevels > 1 and number % columns == 0
        names = [" ".join(map(str, row)) for row in part.index.to_frame().to_numpy(object)]
        ax.set_yticks(range(len(part)), [text(name) if named else "" for name in names])
        ax.set_ylim(len(part) - 0.5, -0.5)
        ax.set_title(text(scale.title, 24), fontsize=10)
        ax.locator_params(axis="x", nbins=4)
    level = f"; {confidence(table.attrs['alpha'])} intervals" if table.attrs else ""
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


def curves(table: pd.DataFrame, scales: Mapping[str, Scale], fig: Any) -> Any:
    """A panel for each column in `scales`, with a line and any band for each group."""
    fig, axes = canvas.panels(fig, len(scales), 3, (3.2, 2.8))
    groups, axis = list(by_level(table, "group")), TimeAxis(table, may_skip=False)
    for ax, (name, scale) in zip(axes, scales.items(), strict=True):
        for number, (group, part) in enumerate(groups):
            x, marks = axis.place(part), style(number)
            ax.plot(x, part[name], ms=3, lw=1, label=text(group), **marks)
            if f"{name}_lower" in part:
                ends = part[f"{name}_lower"], part[f"{name}_upper"]
                ax.fill_between(x, *ends, color=marks["color"], alpha=0.2, lw=0)
        for landmark in scale.landmarks:
            ax.axhline(landmark, color=GREY, lw=0.8, ls="--")
        axis.label(ax)
        ax.set_title(text(scale.title, 26), fontsize=10)
        ax.set_xlabel(text(table.index.names[-1]))
    if 1 < len(groups) <= 8:
        axes[0].legend(fontsize=8)
    return fig


def score_differences(table: pd.DataFrame, fig: Any) -> Any:
    """A panel for each score, with each rival's difference from the model."""
    fig, axes = canvas.panels(fig, 3, 3, (3.0, 2.2))
    titles = {"rmse": "Root mean squared error", "crps": "CRPS", "log_score": "Log score"}
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        rows = range(len(table))
        ax.errorbar(table[f"{name}_diff"], rows, xerr=2 * table[f"{name}_se"], fmt="o", color=BLUE)
        ax.axvline(0, color=GREY, lw=1)
        ax.set_yticks(rows, [text(rival) if ax is axes[0] else "" for rival in table.index])
        ax.set(ylim=(len(table) - 0.5, -0.5), title=title)
        ax.locator_params(axis="x", nbins=4)
    fig.supxlabel(
        "score less the model's, with 2 standard errors; above 0 favours the model", fontsize=10
    )
    return fig


def _link_names(index: pd.Index) -> list[str]:
    return [
        text(f"{cause} \N{RIGHTWARDS ARROW} {affected}" + "".join(f" ({x})" for x in group), 60)
        for *group, affected, cause in index
    ]


def links(table: pd.DataFrame, alpha: float, ax: Any) -> Any:
    """The surest effects between species with their intervals, filled if they are robust."""
    shown = table.sort_values("pvalue", kind="stable")[:_MOST_LINKS].sort_values("estimate")
    ax = canvas.axes(ax, (6.5, 1.5 + 0.22 * len(shown)))
    rows, supported = np.arange(len(shown)), shown["supported"].to_numpy()
    ax.axvline(0, color=GREY, lw=0.8)
    ax.hlines(rows, shown["lower"], shown["upper"], np.where(supported, BLUE, GREY), lw=1.2)
    estimates, robust = shown["estimate"].to_numpy(), shown["robust"].to_numpy()
    for chosen, colour, face, label in (
        (robust, BLUE, BLUE, "robust"),
        (supported & ~robust, BLUE, "white", "supported"),
        (~supported, GREY, "white", "neither"),
    ):
        ax.plot(estimates[chosen], rows[chosen], "o", color=colour, mfc=face, ms=5, label=label)
    ax.set_yticks(rows, _link_names(shown.index), size=8)
    ax.legend(**_BESIDE)
    which = (
        "Effects"
        if len(shown) == len(table)
        else f"The surest {len(shown)} of {len(table)} effects"
    )
    ax.set_title(f"{which} between species", fontsize=11)
    ax.set(xlabel=f"estimate, with its {confidence(alpha)} interval", ylim=(-0.8, len(shown) - 0.2))
    return ax


def links_by_model(
    tables: Mapping[str, pd.DataFrame], robust: pd.Series, alpha: float, ax: Any
) -> Any:
    """The links that are surest in any model, each with an interval for every model."""
    surest = pd.concat([table["pvalue"] for table in tables.values()], axis=1).min(axis=1)
    index = surest.sort_values(kind="stable").index[: _MOST_LINKS // 2]
    ax, rows = canvas.axes(ax, (6.5, 1.8 + 0.42 * len(index))), np.arange(len(index))
    ax.axvline(0, color=GREY, lw=0.8)
    for number, (name, table) in enumerate(tables.items()):
        shown, marks = table.reindex(index), style(number)
        places = rows + min(0.18, 0.8 / len(tables)) * (number - (len(tables) - 1) / 2)
        ax.hlines(places, shown["lower"], shown["upper"], marks["color"], lw=1.2)
        ax.plot(shown["estimate"], places, ls="", ms=4, label=name, **marks)
    ax.set_yticks(rows, _link_names(index), size=8)
    for label, is_robust in zip(ax.get_yticklabels(), robust[index], strict=True):
        label.set_fontweight("bold" if is_robust else "normal")
    ax.set_title("Links under each model; robust ones in bold", fontsize=11)
    ax.set(xlabel=f"estimate, with its {confidence(alpha)} interval", ylim=(len(index) - 0.5, -0.5))
    ax.legend(**_BESIDE)
    return ax


def break_dates(curves: pd.DataFrame, table: pd.DataFrame, ax: Any) -> Any:
    """The likelihood ratio of each date for each break, and the intervals of those in `table`."""
    ax, axis = canvas.axes(ax, (6.5, 3.5)), TimeAxis(curves, may_skip=False)
    for number, (name, curve) in enumerate(curves.items()):
        ax.plot(
            axis.place(curve), curve, lw=1.2, color=style(number)["color"], label=text(name, 40)
        )
    for number, ends in enumerate(table[["lower", "upper"]].itertuples(index=False)):
        span = axis.place(pd.Series(0, pd.Index(ends)))
        ax.axvspan(*span, color=style(number)["color"], alpha=0.2)
    axis.label(ax)
    ax.set(xlabel="first time of the new regime", ylabel="twice the gain in log-likelihood")
    ax.legend(fontsize=8)
    return ax


def pooling(table: pd.DataFrame, fig: Any) -> Any:
    """A panel for each effect, with a line for each label from its own estimate to the pooled."""
    effects = table.groupby(level=["affected", "cause"], sort=False)
    columns = table.index.get_level_values("cause").nunique()
    fig, axes = canvas.panels(fig, len(effects), max(columns, 2), (2.8, 2.4))
    for ax, ((affected, cause), effect) in zip(axes, effects, strict=True):
        for number, (group, part) in enumerate(by_level(effect, "group")):
            lines = ax.plot([0, 1], part.to_numpy().T, ms=3, lw=0.7, alpha=0.7, **style(number))
            lines[0].set_label(text(group))
        ax.set_xticks([0, 1], ["own rows", "pooled"])
        title = f"{cause} \N{RIGHTWARDS ARROW} {affected}"
        ax.set_title(text(title, 26), fontsize=10)
        ax.set_xlim(-0.3, 1.3)
    canvas.legend_below(fig, axes[0])
    return fig

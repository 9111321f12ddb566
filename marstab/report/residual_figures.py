"""Figures that check a fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from marstab.report import canvas
from marstab.report.canvas import BLUE, GREY, ORANGE, by_level, style, text
from marstab.report.time_axis import TimeAxis

_BINS = 6


def overview(
    z: pd.DataFrame, predicted: pd.DataFrame, acf: pd.DataFrame, band: pd.DataFrame, fig: Any
) -> Any:
    """A row of four panels for each species."""
    fig, axes = canvas.panels(fig, 4 * z.shape[1], 4, (2.5, 1.6 if z.shape[1] > 1 else 2.6))
    axis = TimeAxis(z)
    for row, name in enumerate(z.columns):
        through, against, quantiles, lags = own = axes[4 * row : 4 * row + 4]
        parts = zip(*(by_level(t[name], "group") for t in (z, predicted, acf, band)), strict=False)
        for number, ((group, values), (_, mean), (_, rho), (_, limit)) in enumerate(parts):
            marks = {**style(number), "ls": "", "ms": 2.5}
            through.plot(axis.place(values), values, label=text(group), **marks)
            against.plot(mean, values, **marks)
            seen = np.sort(values.dropna())
            quantiles.plot(stats.norm.ppf((np.arange(len(seen)) + 0.5) / len(seen)), seen, **marks)
            lags.plot(rho.index, rho, **marks | {"ms": 4})
            for side in (-1, 1):
                lags.plot(rho.index, side * limit, ":", color=marks["color"], lw=1)
        for ax in (through, against, lags):
            ax.axhline(0, color=GREY, lw=0.6)
        quantiles.axline((0, 0), slope=1, color=GREY, lw=0.6)
        lags.locator_params(axis="x", integer=True)
        axis.label(through)
        through.set_ylabel(text(name, 15), fontsize=9)
        titles = ("Residuals", "By prediction", "Normal quantiles", "Autocorrelation")
        for ax, title in zip(own, titles, strict=True):
            ax.set_title(title if row == 0 else "", fontsize=10)
            ax.tick_params(labelsize=7)
    canvas.legend_below(fig, axes[0])
    return fig


def by_lag(values: pd.DataFrame, band: pd.DataFrame, title: str, fig: Any) -> Any:
    """A panel for each species, with each group's correlations and their limits."""
    fig, axes = canvas.panels(fig, values.shape[1], 4, (2.4, 2.1))
    for ax, name in zip(axes, values.columns, strict=True):
        groups = list(
            zip(by_level(values[name], "group"), by_level(band[name], "group"), strict=True)
        )
        for number, ((group, own), (_, limit)) in enumerate(groups):
            marks = style(number)
            x = own.index + 0.5 * (number - (len(groups) - 1) / 2) / len(groups)
            ax.vlines(x, 0, own, color=marks["color"], lw=1)
            ax.plot(x, own, ls="", ms=4, label=text(group), **marks)
            ax.plot(own.index, np.outer(limit, [-1, 1]), ":", color=marks["color"], lw=1)
        ax.axhline(0, color=GREY, lw=0.6)
        ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="lag")
        ax.set_title(text(name), fontsize=10)
    fig.suptitle(f"{title}; dotted lines are 95% limits", fontsize=11)
    canvas.legend_below(fig, axes[0])
    return fig


def against(z: pd.DataFrame, causes: pd.DataFrame, fig: Any) -> Any:
    """Each species' residuals (row) against each cause (column), with their means in bins."""
    fig, axes = canvas.panels(fig, z.shape[1] * causes.shape[1], causes.shape[1], (1.7, 1.5))
    for number, ax in enumerate(axes):
        row, column = divmod(number, causes.shape[1])
        pairs = np.column_stack([causes.iloc[:, column], z.iloc[:, row]])
        pairs = pd.DataFrame(pairs, columns=["x", "z"]).dropna()
        means = pairs.groupby(np.ceil(_BINS * pairs["x"].rank(pct=True))).mean()
        ax.axhline(0, color=GREY, lw=0.6)
        ax.plot(pairs["x"], pairs["z"], ".", color=BLUE, ms=3, alpha=0.5, mew=0)
        ax.plot(means["x"], means["z"], "o-", color=ORANGE, ms=3, lw=1.2)
        ax.tick_params(labelsize=7)
        if column == 0:
            ax.set_ylabel(text(z.columns[row], 15), fontsize=9)
        if row == z.shape[1] - 1:
            ax.set_xlabel(text(causes.columns[column], 15), fontsize=9)
    fig.suptitle(
        "Residuals (rows) against each cause;\nlines join the means of equal shares", fontsize=11
    )
    return fig


def frequencies(table: pd.DataFrame, fig: Any) -> Any:
    """For each species, how often counts of each size were seen and were expected."""
    parts = list(by_level(table, "species"))
    fig, axes = canvas.panels(fig, len(parts), 3, (3.2, 2.5))
    for ax, (name, part) in zip(axes, parts, strict=True):
        x = range(len(part))
        ax.bar(x, part["observed"], color=BLUE, alpha=0.5, label="observed")
        ax.plot(x, part["expected"], "o-", color=ORANGE, ms=4, label="expected one step ahead")
        ax.set_xticks(x, part.index, rotation=45, ha="right", rotation_mode="anchor", size=8)
        ax.set(xlabel="count", ylabel="samples")
        ax.set_title(text(name, 30), fontsize=10)
    canvas.legend_below(fig, axes[0])
    return fig

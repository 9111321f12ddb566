"""Figures of the data and of the residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from marstab.report import canvas
from marstab.report.canvas import BLUE, GREY, by_level, style, text, times


def fit(tables: list[pd.DataFrame], fig: Any = None) -> Any:
    """`tables` are the observations, a line, and the lower and upper edges of its band."""
    groups = list(by_level(pd.concat(tables, axis=1, keys=range(4)), "group"))
    names = list(tables[0].columns)
    columns = len(groups) if len(groups) > 1 else 1 + (len(names) > 5)
    fig, axes = canvas.panels(fig, len(names) * len(groups), columns, (max(9 / columns, 3.6), 1.7))
    for number, ax in enumerate(axes):
        name, (group, table) = (names[number // len(groups)], groups[number % len(groups)])
        for _, part in by_level(table, "segment"):
            x, centre = times(part), part[1][name]
            ax.fill_between(x, part[2][name], part[3][name], color=BLUE, alpha=0.25, lw=0)
            ax.plot(x, centre, color=BLUE, lw=1)
            ax.plot(x, part[0][name], ".", color="black", ms=3)
        canvas.thin_ticks(ax, times(table))
        if number % len(groups) == 0:
            ax.set_ylabel(text(name, 15), fontsize=9)
        if group is not None and number < len(groups):
            ax.set_title(text(group, 30))
    return fig


def diagnostics(
    z: pd.DataFrame, predicted: pd.DataFrame, acf: pd.DataFrame, band: pd.DataFrame, fig: Any
) -> Any:
    """A row of four panels for each species."""
    fig, axes = canvas.panels(fig, 4 * z.shape[1], 4, (3.0, 1.7 if z.shape[1] > 1 else 2.6))
    for row, name in enumerate(z.columns):
        through, against, quantiles, lags = own = axes[4 * row : 4 * row + 4]
        parts = zip(*(by_level(t[name], "group") for t in (z, predicted, acf, band)), strict=False)
        for number, ((group, values), (_, mean), (_, rho), (_, limit)) in enumerate(parts):
            marks = {**style(number), "ls": "", "ms": 2.5}
            through.plot(times(values), values, label=text(group), **marks)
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
        canvas.thin_ticks(through, times(z))
        through.set_ylabel(text(name, 15), fontsize=9)
        titles = ("Residuals", "By prediction", "Normal quantiles", "Autocorrelation")
        for ax, title in zip(own, titles, strict=True):
            ax.set_title(title if row == 0 else "", fontsize=10)
    handles, labels = axes[0].get_legend_handles_labels()
    if "group" in z.index.names and len(labels) <= 8:
        place = "outside lower center" if fig.get_constrained_layout() else "lower center"
        fig.legend(handles, labels, loc=place, ncols=4, frameon=False, markerscale=2)
    return fig

"""Figures of how a system moves: around its mean, back to it, and when it is pushed."""

from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, require
from marstab.report import canvas
from marstab.report.canvas import BLUE, GREY, ORANGE, by_level, style, text

_ARROWS = 10


def _ellipse(ax: Any, mean: Any, cov: Any, **look: Any) -> None:
    """The region that holds 95% of a normal distribution."""
    spread, directions = np.linalg.eigh(cov)
    width, height = 2 * np.sqrt(-2 * np.log(0.05) * spread.clip(0))
    angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
    ellipse = require("matplotlib.patches", "plot").Ellipse
    ax.add_patch(ellipse(tuple(mean), width, height, angle=angle, **look))


def ellipse(mean: pd.Series, cov: Any, path: Any, spreads: Any, group: Any, ax: Any) -> Any:
    """Two species' stationary distribution, and the way back to it."""
    ax = canvas.axes(ax, (5.5, 5))
    _ellipse(ax, mean, cov, color=BLUE, alpha=0.25, lw=0, label="stationary, 95%")
    for step in 2 ** np.arange(int(np.log2(len(path) - 1)) + 1):
        _ellipse(ax, path[step], spreads[step], fill=False, color=ORANGE, lw=0.8, alpha=0.7)
    ax.plot(*path.T, "o-", color=ORANGE, ms=3, label="return, step by step")
    ax.plot(*mean, "+", color="black", ms=10)
    ax.annotate("start", path[0], (4, 4), textcoords="offset points", size=9)
    ax.legend(fontsize=8)
    x, y = (text(name, 40) for name in mean.index)
    ax.set(xlabel=x, ylabel=y, title=canvas.titled("Return to the stationary distribution", group))
    return ax


def stationary(
    mean: pd.Series, covs: tuple[Any, Any], points: FloatArray, expected: FloatArray, ax: Any
) -> Any:
    """`covs` are of the community and of its noise. `expected` is a step on from each point."""
    ax = canvas.axes(ax, (5.2, 5))
    ax.plot(*points.T, ".", color=GREY, ms=3, label="simulated")
    _ellipse(ax, mean, covs[0], fill=False, color=BLUE, lw=1.5, label="stationary, 95%")
    _ellipse(ax, mean, covs[1], color=BLUE, alpha=0.25, lw=0, label="noise of one step, 95%")
    for row in np.linspace(0, len(points) - 1, _ARROWS).astype(int):
        look = {"arrowstyle": "-|>", "color": ORANGE, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", expected[row], points[row], arrowprops=look)
    ax.plot([], [], color=ORANGE, label="expected next step")
    ax.legend(fontsize=8)
    x, y = (text(name, 40) for name in mean.index)
    ax.set(xlabel=x, ylabel=y, title="The stationary distribution")
    ax.set_aspect("equal", "datalim")
    return ax


def trajectories(mean: pd.DataFrame, spread: FloatArray, paths: FloatArray, fig: Any) -> Any:
    """For each species, some `paths` over their mean and its bands of 1 and 2 `spread`."""
    fig, axes = canvas.panels(fig, mean.shape[1], 3, (3.8, 2.8))
    for i, (ax, name) in enumerate(zip(axes, mean.columns, strict=True)):
        for width in (spread[:, i], 2 * spread[:, i]):
            ends = mean[name] - width, mean[name] + width
            ax.fill_between(mean.index, *ends, color=BLUE, alpha=0.15, lw=0)
        ax.plot(mean.index, paths[..., i].T, color=GREY, lw=0.5)
        ax.plot(mean.index, mean[name], color=BLUE, lw=2)
        ax.set(xlabel="step", ylabel=text(name, 30))
    fig.suptitle("Paths, their mean, and 1 and 2 standard deviations", fontsize=10)
    return fig


def responses(table: pd.DataFrame, push: str, fig: Any) -> Any:
    """A panel for each cause, with a line for each species affected."""
    fig, axes = canvas.panels(fig, table.shape[1], 4, (2.6 if table.shape[1] > 1 else 4, 2.7))
    for ax, cause in zip(axes, table.columns, strict=True):
        ax.axhline(0, color=GREY, lw=0.6)
        for number, (name, own) in enumerate(by_level(table[cause], "affected")):
            ax.plot(own.index, own, ms=3, lw=1, label=text(name), **style(number))
        ax.set_title(f"{push} {text(cause)}", fontsize=10)
        ax.locator_params(axis="x", integer=True)
        ax.set_xlabel("step")
    axes[0].set_ylabel("change in log abundance")
    canvas.legend_below(fig, axes[0], "affected")
    return fig

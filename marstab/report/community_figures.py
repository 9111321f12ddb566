"""Figures of a system: its matrices, its web, its eigenvalues, and how it moves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, require
from marstab.report import canvas
from marstab.report.canvas import BLUE, GREY, ORANGE, by_level, style, text


def heat_map(table: pd.DataFrame, shades: FloatArray, key: str, title: str, ax: Any) -> Any:
    """A matrix in numbers, over the colours of `shades`, which `key` names."""
    rows, columns = table.shape
    ax = canvas.axes(ax, (min(3.8 + 0.55 * columns, 16), min(2.3 + 0.42 * rows, 14)))
    reach = np.nan_to_num(np.abs(shades)).max() or 1.0
    image = ax.imshow(shades, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    ax.figure.colorbar(image, ax=ax).set_label(key, fontsize=8)
    for (i, j), value in np.ndenumerate(table.to_numpy()):
        if value and columns <= 24:
            label = f"{value:.{2 + (abs(value) < 0.01)}f}"
            label = label if 5e-4 <= abs(value) < 100 else f"{value:.0e}"
            colour = "white" if abs(shades[i, j]) > 0.6 * reach else "black"
            ax.text(j, i, label, ha="center", va="center", color=colour, size=8)
    if columns > rows:
        ax.axvline(rows - 0.5, color="black", lw=1.5)
    size = 9 if columns <= 24 else 5
    causes = [text(name, 45) for name in table.columns]
    ax.set_xticks(
        range(columns), causes, rotation=45, ha="right", rotation_mode="anchor", size=size
    )
    ax.set_yticks(range(rows), [text(name, 28) for name in table.index], size=size)
    ax.set(xlabel="cause", ylabel="affected", title=title)
    return ax


def network(B: pd.DataFrame, is_solid: BoolArray, threshold: float, title: str, ax: Any) -> Any:
    """Species on a ring, with an arrow from each cause to what it affects."""
    ax = canvas.axes(ax, (7.5, 6.5) if len(B) > 6 else (6, 5))
    angle = np.pi / 2 - 2 * np.pi * np.arange(len(B)) / len(B)
    spots = np.column_stack([np.cos(angle), np.sin(angle)])
    between = B.to_numpy() * (1 - np.eye(len(B)))
    # The heads differ as well as the colours, for a page that is printed in grey.
    kinds = {True: (BLUE, "-|>", "raises"), False: (ORANGE, "-[,widthB=0.45,lengthB=0", "lowers")}
    for i, j in np.argwhere(np.abs(between) > threshold):
        colour, head, _ = kinds[bool(between[i, j] > 0)]
        strength = abs(between[i, j]) / np.abs(between).max()
        arrow = {
            "arrowstyle": head,
            "connectionstyle": "arc3,rad=0.12",
            "color": colour,
            "ls": "-" if is_solid[i, j] else (0, (3, 2)),
            "lw": 0.4 + 2.8 * strength,
            "alpha": 0.35 + 0.65 * strength,
            "shrinkA": 17,
            "shrinkB": 17,
            "mutation_scale": 14,
        }
        ax.annotate("", spots[i], spots[j], arrowprops=arrow)
    ax.scatter(*spots.T, s=800, color="white", edgecolor="black", zorder=3)
    for name, own, (x, y) in zip(B.index, np.diag(B), spots, strict=True):
        ax.text(x, y, f"{own:.2f}", ha="center", va="center", size=8, zorder=4)
        side = "center" if abs(x) < 0.1 else ("left" if x > 0 else "right")
        level = "center" if abs(y) < 0.6 else ("bottom" if y > 0 else "top")
        ax.text(1.17 * x, 1.17 * y, text(name, 16), ha=side, va=level, size=9)
    for colour, _, label in kinds.values():
        ax.plot([], [], color=colour, label=label)
    if ((np.abs(between) > threshold) & ~is_solid).any():
        ax.plot([], [], color=GREY, ls="--", label="supported, not robust")
    ax.legend(loc="lower right", frameon=False, title="circles: self-effects", title_fontsize=8)
    ax.set(xlim=(-1.9, 1.9), ylim=(-1.6, 1.55), aspect=1, title=title)
    ax.axis("off")
    return ax


def eigenvalues(values: Mapping[Any, Any], clouds: Mapping[Any, Any], ax: Any) -> Any:
    """Each group's eigenvalues, over those of its bootstrap draws."""
    ax, turn = canvas.axes(ax, (5.5, 5)), np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax.plot(turn.real, turn.imag, color="black", lw=1)
    ax.axhline(0, color=GREY, lw=0.5)
    ax.axvline(0, color=GREY, lw=0.5)
    for number, (group, own) in enumerate(values.items()):
        marks = style(number)
        if group in clouds:
            cloud = clouds[group].ravel()
            ax.plot(cloud.real, cloud.imag, ".", color=marks["color"], ms=3.5, alpha=0.25, mew=0)
        ax.plot(own.real, own.imag, ls="", mec="black", ms=8, zorder=3, label=text(group), **marks)
    if 1 < len(values) <= 8:
        ax.legend(loc="upper left", fontsize=8)
    ax.set(xlabel="real part", ylabel="imaginary part", aspect=1, title="Eigenvalues of B")
    return ax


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

"""Figures of a system: its matrices, its web and its eigenvalues."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray
from marstab.report import canvas
from marstab.report.canvas import BLUE, GREY, ORANGE, style, text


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


def network(B: pd.DataFrame, threshold: float, title: str, ax: Any) -> Any:
    """Species on a ring, with an arrow from each cause to what it affects."""
    ax = canvas.axes(ax, (7.5, 6.5) if len(B) > 6 else (6, 5))
    angle = np.pi / 2 - 2 * np.pi * np.arange(len(B)) / len(B)
    spots = np.column_stack([np.cos(angle), np.sin(angle)])
    between = B.to_numpy() * (1 - np.eye(len(B)))
    kinds = {True: (BLUE, "-", "raises"), False: (ORANGE, "--", "lowers")}
    for i, j in np.argwhere(np.abs(between) > threshold):
        colour, line, _ = kinds[bool(between[i, j] > 0)]
        strength = abs(between[i, j]) / np.abs(between).max()
        arrow = {
            "arrowstyle": "-|>",
            "connectionstyle": "arc3,rad=0.12",
            "color": colour,
            "ls": line,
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
    for colour, line, label in kinds.values():
        ax.plot([], [], color=colour, ls=line, label=label)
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

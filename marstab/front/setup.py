"""From a model's rows and keywords to its panel and its state-space form."""

from collections import Counter

import numpy as np

from marstab.data.grid import show
from marstab.data.panel import Labels, Panel, build_panel
from marstab.data.source import Source
from marstab.estimation.statespace import StateSpace
from marstab.specification.build import Options, build_structure
from marstab.specification.names import Names
from marstab.specification.parameters import Structure


def panel_of(source: Source, options: Options) -> tuple[Panel, Labels]:
    """The panel that `options` make of `source`."""
    return build_panel(
        source,
        step=options.step,
        duplicates=options.duplicates,
        missing_exog=options.missing_exog,
        covariates_in=options.covariates_in,
        latent=options.latent or {},
        conditional=options.start == "conditional",
    )


def _pieces(panel: Panel, labels: Labels) -> list[tuple[int, str] | None]:
    """Each piece's group, and what tells it from the others in that group."""
    grid, live = labels.grid, panel.firsts[~panel.idle[panel.firsts]]
    cut = Counter(grid.segment[live].tolist())
    several = Counter(panel.group[live].tolist())
    pieces: dict[int, tuple[int, str]] = {}
    for row in live.tolist():
        words = []
        if grid.keys.segment is not None and several[panel.group[row]] > 1:
            words.append(show(grid.keys.segment.iloc[row]))
        if cut[grid.segment[row]] > 1:
            words.append(show(grid.keys.time.iloc[row]))
        pieces[row] = (int(panel.group[row]), "".join(f",{word}" for word in words))
    return [pieces.get(row) for row in panel.firsts.tolist()]


def _check_variance(panel: Panel, labels: Labels, structure: Structure) -> None:
    """Refuse observations that the model would give no variance."""
    p = len(panel.species)
    exact = np.diagonal(structure.value.R, axis1=1, axis2=2)[panel.group, :p] == 0
    copies = np.isfinite(panel.y).sum(axis=1)
    for row, i in np.argwhere(exact & (copies > 1))[:1]:
        raise ValueError(
            f"{panel.species[i]} has replicates {labels.grid.keys.where(row)} but no "
            'observation error to tell them apart. Pass obs_error="diagonal", or '
            'duplicates="mean".'
        )
    pinned = np.full(p, structure.start == "estimated")
    if structure.prior is not None:
        pinned = np.diagonal(structure.prior[1]) == 0
    for row, i in np.argwhere(exact & (copies > 0) & pinned & ~panel.linked[:, None])[:1]:
        raise ValueError(
            f"With this initialization and no observation error, {panel.species[i]} has "
            f"no variance {labels.grid.keys.where(row)}, so the likelihood is undefined. "
            'Use initialization="conditional", or begin with an empty row.'
        )


def form_of(panel: Panel, labels: Labels, options: Options) -> StateSpace:
    """The state-space form that `options` give `panel`."""
    groups = [str(group) for group in labels.grid.groups]
    names = Names(panel.species, panel.covariates, labels.aliases, options.guild_members, groups)
    pieces = _pieces(panel, labels) if options.start == "estimated" else []
    structure = build_structure(options, names, pieces)
    _check_variance(panel, labels, structure)
    return StateSpace(panel, structure)

"""The parameters of a model with breaks, from those of the same model without them."""

from dataclasses import replace

import numpy as np

from marstab._base import BoolArray
from marstab._findings import Keyword
from marstab.data.layout import Role
from marstab.data.panel import Panel
from marstab.specification.constraints.names import Names
from marstab.specification.structure import Matrices, Structure


def changing_columns(panel: Panel, names: Names, letters: str) -> BoolArray:
    """The columns of [A, B, C] that change at a break in the matrices that `letters` name."""
    columns = names.vary(letters)
    # Otherwise the fit would depend on the units of abundance, and on each covariate's zero.
    columns[0] |= "B" in letters or "C" in letters
    columns[panel.columns.are(Role.ABSENCE)] = "B" in letters
    return columns


def _changing(structure: Structure, panel: Panel, names: Names, letters: str) -> BoolArray:
    """The parameters that take new values at such a break."""
    index = structure.index
    changing = structure.uses(index.coef[..., changing_columns(panel, names, letters)])
    if panel.times is not None:  # These take up what changes in all the groups alike.
        changing &= ~structure.uses(index.A[structure.reference])
    for letter, cells in (("D", index.D), ("Q", index.Q), ("R", index.R), ("R", index.family)):
        changing |= structure.uses(cells) & (letter in letters)
    return changing


def _in_regime(name: str, regime: str, groups: tuple[str, ...]) -> str:
    """A parameter's name, with the regime after its group's name if it has that."""
    for group in sorted(groups, key=len, reverse=True):
        if name.startswith(f"{group}."):
            return f"{group}:{regime}{name.removeprefix(group)}"
    return f"{regime}.{name}"


def with_regimes(structure: Structure, panel: Panel, names: Names) -> Structure:
    """`structure`, in which each break gives the parameters that change there a new copy."""
    regimes, size = panel.regimes, structure.size
    assert regimes is not None
    labels, original = list(structure.names), list(range(size))
    in_force = [np.arange(size)]  # for each regime, which copy of each parameter
    for date, letters in zip(regimes.dates, regimes.changes, strict=True):
        changing, copies = _changing(structure, panel, names, letters), in_force[-1].copy()
        if not changing.any():
            raise ValueError(
                f"A break at {date} changes nothing: no parameter of {', '.join(letters)} is "
                "free to change. Time effects take up a change that all the series share, and "
                "fixed cells cannot change. Name other matrices."
            )
        for at in np.flatnonzero(changing).tolist():
            if copies[at] == at:
                labels[at] = _in_regime(structure.names[at], f"before {date}", regimes.groups)
            copies[at] = len(labels)
            labels.append(_in_regime(structure.names[at], f"from {date}", regimes.groups))
            original.append(at)
        in_force.append(copies)

    group, regime = np.divmod(np.arange(panel.n_strata), panel.n_regimes)
    copy = np.column_stack([in_force, np.full(len(in_force), -1)])[regime]
    index = structure.index.of_strata(group)
    by_group = [
        np.array([x[cells] for x, cells in zip(copy, part, strict=True)]) for part in index[:-2]
    ]
    return replace(
        structure,
        index=Matrices._make([*by_group, *index[-2:]]),
        constant=structure.constant.of_strata(group),
        weight=structure.weight.of_strata(group),
        names=tuple(labels),
        lower=structure.lower[original],
        upper=structure.upper[original],
        reference=structure.reference * panel.n_regimes,
        told_to_vary=structure.told_to_vary[group],
        leverage=np.bincount(panel.stratum, panel.leverage, panel.n_strata),
    )


def check_steps(panel: Panel) -> None:
    """Refuse a regime in which some group has no step."""
    steps = np.bincount(panel.stratum, panel.has_step & panel.seen, panel.n_strata)
    if panel.regimes is not None and not steps.all():
        raise ValueError(
            f"The data have no step in the regime {panel.strata[steps.argmin()]!r}. Choose dates "
            f"in {Keyword('breaks')} that lie apart, and within the times of every group."
        )

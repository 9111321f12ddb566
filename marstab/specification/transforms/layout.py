"""Where everything is in the state, and which rows have the same step."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.data.panel import Panel
from marstab.numerics.grouping import totals


class Past(NamedTuple):
    """A slot that holds an earlier value of a variable, which each step copies from `source`."""

    slot: int
    source: int
    variable: int


@dataclass(frozen=True)
class StateLayout:
    """The slots of the state, in named blocks: species, lags, latent, factors and intercepts."""

    names: tuple[str, ...] = ()
    blocks: dict[str, slice] = field(default_factory=dict)
    variables: tuple[int, ...] = ()  # the slot of each species, then of each latent covariate
    past: tuple[Past, ...] = ()

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def n_moving(self) -> int:
        """The number of slots that change in time. Any random intercepts come after them."""
        return self.blocks["intercepts"].start if "intercepts" in self.blocks else self.size

    def with_block(
        self,
        block: str,
        names: Sequence[str],
        variables: Sequence[int] = (),
        past: Sequence[Past] = (),
    ) -> "StateLayout":
        """This layout with more slots at its end."""
        return StateLayout(
            (*self.names, *names),
            self.blocks | {block: slice(self.size, self.size + len(names))},
            (*self.variables, *variables),
            (*self.past, *past),
        )


def shift_matrix(past: Sequence[Past], size: int) -> FloatArray:
    """The part of T that moves earlier values one step further back."""
    shift = np.zeros((size, size))
    for slot, source, _ in past:
        shift[slot, source] = 1
    return shift


class StepKinds:
    """Rows whose steps have the same T and W are of one kind, which is computed once.

    They have the same stratum, site, interval, scale of noise, moderators and species present.
    """

    def __init__(self, panel: Panel) -> None:
        self.n_strata = panel.n_strata
        keys = [panel.filled_u[:, panel.moderators]]
        if panel.interval is not None:
            keys.append(panel.step_lengths)
        if panel.noise_scale is not None:
            keys.append(panel.noise_scale)
        if panel.sites is not None:
            keys.append(panel.sites.number)
        if panel.at_new_time.any():
            keys.append(panel.at_new_time)
        if panel.present is not None:
            # A row in which a species arrives is alone, since its sample decides its W.
            arrival = np.where(panel.arrives.any(axis=1), np.arange(len(panel.stratum)), -1)
            keys += [panel.present, panel.was_present, arrival]
        table = np.column_stack([panel.stratum, *keys])
        self.are_strata = table.shape[1] == 1 and panel.regimes is None
        if self.are_strata:
            row, of_row = np.array([span.start for span in panel.group_rows]), panel.stratum
        else:
            _, row, of_row = np.unique(table, axis=0, return_index=True, return_inverse=True)
        self.row: IntArray = row  # one row of each kind
        self.of_row: IntArray = of_row.ravel()
        self.stratum: IntArray = panel.stratum[row]

    def from_strata(self, matrices: FloatArray) -> FloatArray:
        """A matrix for each kind, from one for each stratum."""
        return matrices if self.are_strata else matrices[..., self.stratum, :, :]

    def sum_by_stratum(self, by_kind: FloatArray) -> FloatArray:
        """The adjoint of `from_strata`."""
        return by_kind if self.are_strata else totals(by_kind, self.stratum, self.n_strata)

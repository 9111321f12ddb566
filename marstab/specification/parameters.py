"""The map between the parameter vector and the cells of every matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray


class Matrices(NamedTuple):
    """A model's matrices, with a first axis of groups (of pieces, for `x0`).

    Q and R cover the species and then the latent covariates.
    """

    coef: Any  # [A, B, C] side by side
    Q: Any
    R: Any
    arma: Any  # for each latent covariate: constant, AR terms, MA terms
    x0: Any

    @property
    def A(self) -> Any:
        return self.coef[..., 0]

    @property
    def B(self) -> Any:
        return self.coef[..., 1 : 1 + self.coef.shape[-2]]

    @property
    def C(self) -> Any:
        return self.coef[..., 1 + self.coef.shape[-2] :]

    @property
    def noise(self) -> Any:
        """Q of the species alone."""
        p = self.coef.shape[-2]
        return self.Q[..., :p, :p]


@dataclass(frozen=True)
class Structure:
    """Each cell is `value` if its `index` is -1, else `value` times that parameter."""

    index: Matrices
    value: Matrices
    names: tuple[str, ...]
    lower: FloatArray
    upper: FloatArray
    orders: tuple[tuple[int, int, int], ...]  # of the latent covariates
    start: str  # "conditional", "stationary", "estimated" or "known"
    prior: tuple[FloatArray, FloatArray] | None
    reference: int
    told_to_vary: BoolArray

    @property
    def size(self) -> int:
        return len(self.names)

    @cached_property
    def _flat(self) -> tuple[IntArray, FloatArray, list[slice]]:
        ends = np.cumsum([0] + [part.size for part in self.index])
        spans = [slice(a, b) for a, b in zip(ends[:-1], ends[1:], strict=True)]
        index = np.concatenate([part.ravel() for part in self.index])
        value = np.concatenate([part.ravel() for part in self.value])
        return np.where(index < 0, self.size, index), value, spans

    def matrices(self, params: FloatArray) -> Matrices:
        """The matrices at `params`, which may be a stack."""
        index, value, spans = self._flat
        stack = params.shape[:-1]
        padded = np.concatenate([params, np.ones((*stack, 1))], axis=-1)
        cells = padded.take(index, axis=-1) * value
        return Matrices._make(
            cells[..., span].reshape(stack + part.shape)
            for span, part in zip(spans, self.index, strict=True)
        )

    def pull_back(self, gradient: Matrices) -> FloatArray:
        """The gradient by parameter, from that by cell."""
        index, value, _ = self._flat
        cells = np.concatenate([part.ravel() for part in gradient])
        return np.bincount(index, cells * value, self.size + 1)[:-1].astype(float)

    def nearest(self, matrices: Matrices) -> FloatArray:
        """The parameters whose cells are closest to `matrices`."""
        weight = self.pull_back(self.value)
        return (self.pull_back(matrices) / weight).clip(self.lower, self.upper)

    def uses(self, cells: IntArray) -> BoolArray:
        """Which parameters fill any of `cells`, a part of `index`."""
        return np.bincount(cells[cells >= 0], minlength=self.size) > 0

    @cached_property
    def is_variance(self) -> BoolArray:
        both = np.stack([self.index.Q, self.index.R])
        return self.uses(np.diagonal(both, axis1=-2, axis2=-1))

    @cached_property
    def is_coefficient(self) -> BoolArray:
        return self.uses(self.index.coef)

    @cached_property
    def _correlated(self) -> tuple[list[IntArray], bool]:
        blocks: dict[bytes, IntArray] = {}
        whole = True
        for index, value in zip(self.index.Q, self.value.Q, strict=True):
            joined = (index >= 0) | (value != 0) | np.eye(len(index), dtype=bool)
            for members in np.unique(joined[joined.sum(axis=1) > 1], axis=0):
                block = index[np.ix_(members, members)]
                if (block >= 0).all() and (joined[members] == members).all():
                    blocks[block.tobytes()] = block
                elif (block >= 0).any():
                    whole = False
        return list(blocks.values()), whole

    @property
    def blocks(self) -> list[IntArray]:
        """The parameters of each wholly free block of correlated species in Q."""
        return self._correlated[0]

    @property
    def partly_fixed_Q(self) -> bool:
        """Whether a block of Q mixes free and fixed entries."""
        return not self._correlated[1]

    @cached_property
    def diagonal_Q(self) -> bool:
        off = ~np.eye(self.value.Q.shape[-1], dtype=bool)
        return not self.value.Q[:, off].any()

    @cached_property
    def has_obs_error(self) -> bool:
        return bool(self.value.R.any())

    def at_bound(self, params: FloatArray) -> BoolArray:
        return (params <= self.lower) | (params >= self.upper)

    def holding(self, values: Mapping[int, float]) -> "Structure":
        """The structure left when some parameters are given values."""
        if not values:
            return self
        factor, target = np.ones(self.size + 1), np.arange(self.size)
        factor[list(values)], target[list(values)] = list(values.values()), -1
        pairs = zip(self.index, self.value, strict=True)
        held = Matrices._make(value * factor[index] for index, value in pairs)
        return replace(self.merging(target)[0], value=held)

    def merging(self, target: IntArray) -> tuple["Structure", IntArray]:
        """The structure in which each parameter becomes its `target`, or 0 if that is -1.

        Also each old parameter's new position.
        """
        kept = target == np.arange(self.size)
        position = np.append(np.cumsum(kept) - 1, -1)[target]
        moved = np.append(position, -1)
        pairs = zip(self.index, self.value, strict=True)
        merged = replace(
            self,
            index=Matrices._make(moved[part] for part in self.index),
            value=Matrices._make(v * ((i < 0) | (moved[i] >= 0)) for i, v in pairs),
            names=tuple(np.array(self.names, dtype=object)[kept]),
            lower=self.lower[kept],
            upper=self.upper[kept],
        )
        return merged, position

    def of_group(self, group: int) -> "Structure":
        """One group's structure by itself. Its start must not be estimated."""
        index, value = (
            Matrices._make(part[group : group + 1] for part in parts)
            for parts in (self.index, self.value)
        )
        alone = replace(self, index=index, value=value, reference=0)
        used = alone.pull_back(value) != 0
        return alone.merging(np.where(used, np.arange(self.size), -1))[0]

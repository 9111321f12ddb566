"""The map between the parameter vector and the cells of every matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.numerics.grouping import components, positions_by_label
from marstab.numerics.linalg import diagonal


class Matrices(NamedTuple):
    """A model's matrices, with a first axis of strata; but of sites for `dB`, and of runs for `x0`.

    Q covers all the variables, and R all of `Panel.error_names`. Any stack of them comes
    before that axis.
    """

    coef: Any  # [A, B, C] side by side
    Q: Any
    R: Any
    D: Any  # the effects on each survey
    family: Any  # the parameters of each survey's family
    V: Any  # the covariance of random intercepts
    G: Any  # their slopes on the first values
    arma: Any  # for each variable after the species: constant, AR terms, MA terms
    L: Any  # the effects of hidden drivers on the species
    rho: Any  # the memory of each of those
    dB: Any  # how far each site's B lies from its stratum's
    x0: Any

    def of_strata(self, strata: IntArray) -> "Matrices":
        """The matrices of some strata, with the last two as they are."""
        return Matrices._make([*(part[strata] for part in self[:-2]), self.dB, self.x0])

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
    """Each cell is `constant` plus `weight` times the parameter at `index`.

    A cell with no parameter has the index -1 and the weight 0.
    """

    index: Matrices
    constant: Matrices
    weight: Matrices
    names: tuple[str, ...]
    lower: FloatArray
    upper: FloatArray
    reference: int
    told_to_vary: BoolArray
    time_columns: IntArray  # of [A, B, C]
    leverage: FloatArray  # of those columns, summed over each stratum's rows

    @property
    def size(self) -> int:
        return len(self.names)

    @cached_property
    def _flat(self) -> tuple[IntArray, FloatArray, FloatArray]:
        index, constant, weight = map(_joined, (self.index, self.constant, self.weight))
        return np.where(index < 0, self.size, index), constant, weight

    @cached_property
    def _spans(self) -> list[tuple[slice, tuple[int, ...]]]:
        ends = np.cumsum([0] + [part.size for part in self.index]).tolist()
        pairs = zip(pairwise(ends), self.index, strict=True)
        return [(slice(*span), part.shape) for span, part in pairs]

    @property
    def n_cells(self) -> int:
        return len(self._flat[0])

    def _split(self, cells: FloatArray) -> Matrices:
        stack = cells.shape[:-1]
        return Matrices._make(
            cells[..., span].reshape(stack + shape) for span, shape in self._spans
        )

    def matrices(self, params: FloatArray) -> Matrices:
        """The matrices at `params`, which may be a stack."""
        index, constant, weight = self._flat
        padded = np.concatenate([params, np.zeros((*params.shape[:-1], 1))], axis=-1)
        return self._split(padded.take(index, axis=-1) * weight + constant)

    def zeros(self) -> Matrices:
        """Matrices of zeros, for the parts of a model to fill in."""
        return self._split(np.zeros(self.n_cells))

    def _by_parameter(self, cells: FloatArray) -> FloatArray:
        index, _, weight = self._flat
        return np.bincount(index, cells * weight, self.size + 1)[:-1].astype(float)

    def shifting(self, params: FloatArray, change: FloatArray, column: int) -> FloatArray:
        """A stack of `params`, with a column of [A, B, C] moved by `change` where it can be."""
        stratum, species = np.nonzero(self.index.coef[..., column] >= 0)
        at, shifted = self.index.coef[stratum, species, column], params.copy()
        weight = self.weight.coef[stratum, species, column] * np.bincount(at)[at]
        np.add.at(shifted.T, at, (change[..., stratum, species] / weight).T)
        return shifted

    def pull_back(self, gradient: Matrices) -> FloatArray:
        """The gradient by parameter, from that by cell."""
        return self._by_parameter(_joined(gradient))

    def nearest(self, matrices: Matrices) -> FloatArray:
        """The parameters whose cells are closest to `matrices`, by least squares."""
        _, constant, weight = self._flat
        params = self._by_parameter(_joined(matrices) - constant) / self._by_parameter(weight)
        return params.clip(self.lower, self.upper)

    def uses(self, cells: IntArray) -> BoolArray:
        """Which parameters fill any of `cells`, a part of `index`."""
        return np.bincount(cells[cells >= 0], minlength=self.size) > 0

    @cached_property
    def nonzero(self) -> Matrices:
        """The cells that are not fixed at zero."""
        pairs = zip(self.index, self.constant, strict=True)
        return Matrices._make((index >= 0) | (constant != 0) for index, constant in pairs)

    def same_in_all_strata(self, matrix: str) -> bool:
        maps = (getattr(part, matrix) for part in (self.index, self.constant, self.weight))
        return all((part == part[0]).all() for part in maps)

    @cached_property
    def is_variance(self) -> BoolArray:
        """The variances and the dispersions: all that cannot be negative."""
        index = self.index
        cells = [diagonal(part).ravel() for part in (index.Q, index.R, index.V)]
        return self.uses(np.concatenate(cells)) | self.is_dispersion

    @cached_property
    def is_dispersion(self) -> BoolArray:
        """The families' parameters that are like variances."""
        return self.uses(self.index.family) & np.isinf(self.lower)

    @cached_property
    def is_noise(self) -> BoolArray:
        """The variances, the covariances and the families' parameters."""
        index = self.index
        return (
            self.uses(index.Q) | self.uses(index.R) | self.uses(index.V) | self.uses(index.family)
        )

    @cached_property
    def is_coefficient(self) -> BoolArray:
        return self.uses(self.index.coef)

    @cached_property
    def is_time_effect(self) -> BoolArray:
        return self.uses(self.index.coef[..., self.time_columns])

    @cached_property
    def absorbed(self) -> FloatArray:
        """The transitions of each stratum that time effects use up, and that Q does not count."""
        return self.leverage * self.is_time_effect.any()

    @cached_property
    def _correlated(self) -> tuple[list[IntArray], bool]:
        blocks: dict[bytes, IntArray] = {}
        partly_fixed = False
        for index, nonzero in zip(
            [*self.index.Q, *self.index.V], [*self.nonzero.Q, *self.nonzero.V], strict=True
        ):
            joined = nonzero | np.eye(len(index), dtype=bool)
            sets = {row.tobytes(): row for row in joined[joined.sum(axis=1) > 1]}
            for members in sets.values():
                block = index[np.ix_(members, members)]
                if (block >= 0).all() and (joined[members] == members).all():
                    blocks[block.tobytes()] = block
                elif (block >= 0).any():
                    partly_fixed = True
        return list(blocks.values()), partly_fixed

    @property
    def blocks(self) -> list[IntArray]:
        """The parameters of each wholly free block of correlated species in Q or V."""
        return self._correlated[0]

    @property
    def partly_fixed_Q(self) -> bool:
        """Whether a block of Q mixes free and fixed entries."""
        return self._correlated[1]

    @cached_property
    def diagonal_Q(self) -> bool:
        return not self.nonzero.Q[:, ~np.eye(self.index.Q.shape[-1], dtype=bool)].any()

    def at_bound(self, params: FloatArray) -> BoolArray:
        return (params <= self.lower) | (params >= self.upper)

    def with_fixed(self, values: Mapping[int, float]) -> "Structure":
        """The structure left when the parameters at some positions are given values."""
        params, target = np.zeros(self.size), np.arange(self.size)
        params[list(values)], target[list(values)] = list(values.values()), -1
        return replace(self.merging(target)[0], constant=self.matrices(params))

    def without(self, params: BoolArray) -> "Structure":
        """The structure left when some parameters are 0."""
        return self.merging(np.where(params, -1, np.arange(self.size)))[0]

    def fixing(self, **matrices: tuple[Any, Any]) -> "Structure":
        """The structure with some cells fixed: by matrix, which they are and their values."""
        index, constant, weight = (
            Matrices._make(np.array(part) for part in whole)
            for whole in (self.index, self.constant, self.weight)
        )
        for name, (cells, values) in matrices.items():
            for whole, value in ((index, -1), (constant, values), (weight, 0)):
                np.copyto(getattr(whole, name), value, where=cells)
        fixed = replace(self, index=index, constant=constant, weight=weight)
        return fixed.without(~fixed.uses(_joined(index)))

    def with_error_variance(self, errors: IntArray, name: str) -> "Structure":
        """This structure with one more parameter: the variance of the rows `errors` of R."""
        index, weight = self.index.R.copy(), self.weight.R.copy()
        index[:, errors, errors], weight[:, errors, errors] = self.size, 1
        return replace(
            self,
            index=self.index._replace(R=index),
            weight=self.weight._replace(R=weight),
            names=(*self.names, name),
            lower=np.append(self.lower, -np.inf),
            upper=np.append(self.upper, np.inf),
        )

    def with_free_deviations(self, cells: BoolArray) -> "Structure":
        """This structure with some `cells` of dB as further parameters, in their order."""
        index, count = self.index.dB.copy(), int(cells.sum())
        index[cells] = self.size + np.arange(count)
        return replace(
            self,
            index=self.index._replace(dB=index),
            constant=self.constant._replace(dB=self.constant.dB * ~cells),
            weight=self.weight._replace(dB=cells * 1.0),
            names=(*self.names, *(f"dB[{k}]" for k in range(count))),
            lower=np.append(self.lower, np.full(count, -np.inf)),
            upper=np.append(self.upper, np.full(count, np.inf)),
        )

    def merging(self, target: IntArray) -> tuple["Structure", IntArray]:
        """The structure in which each parameter becomes its `target`, or 0 if that is -1.

        Also each old parameter's new position.
        """
        kept = target == np.arange(self.size)
        position = np.append(np.cumsum(kept) - 1, -1)[target]
        index = Matrices._make(np.append(position, -1)[part] for part in self.index)
        pairs = zip(index, self.weight, strict=True)
        merged = replace(
            self,
            index=index,
            weight=Matrices._make(weight * (number >= 0) for number, weight in pairs),
            names=tuple(np.array(self.names, dtype=object)[kept]),
            lower=self.lower[kept],
            upper=self.upper[kept],
        )
        return merged, position

    @cached_property
    def _strata_and_parameters(self) -> tuple[IntArray, IntArray]:
        """The stratum and the parameter of each free cell."""
        cells = np.hstack([part.reshape(len(part), -1) for part in self.index[:-2]])
        return np.nonzero(cells >= 0)[0], cells[cells >= 0]

    @cached_property
    def owner(self) -> IntArray:
        """The one stratum that uses each parameter, or -1 if it is shared."""
        (stratum, params), owner = self._strata_and_parameters, np.full(self.size, -1)
        owner[params] = stratum
        owner[params[owner[params] != stratum]] = -1
        return owner

    def independent_strata(self) -> list[IntArray]:
        """The smallest sets of strata that share no parameter with any other."""
        (stratum, params), strata = self._strata_and_parameters, len(self.index.coef)
        return positions_by_label(components(stratum, strata + params, strata + self.size)[:strata])

    def of_strata(self, strata: IntArray, runs: IntArray) -> tuple["Structure", IntArray]:
        """Some strata and their runs by themselves, and the parameters that they use."""

        def cut(whole: Matrices) -> Matrices:
            x0 = whole.x0[runs] if len(whole.x0) else whole.x0
            return whole.of_strata(strata)._replace(x0=x0)

        index = cut(self.index)
        used = np.setdiff1d(_joined(index), [-1])
        alone = Structure(
            Matrices._make(np.where(part < 0, -1, used.searchsorted(part)) for part in index),
            cut(self.constant),
            cut(self.weight),
            names=tuple(self.names[at] for at in used),
            lower=self.lower[used],
            upper=self.upper[used],
            reference=0,
            told_to_vary=self.told_to_vary[strata],
            time_columns=self.time_columns,
            leverage=self.leverage[strata],
        )
        return alone, used


def are_shared(index: IntArray) -> BoolArray:
    """Which cells have a parameter that another of them has too."""
    return (index >= 0) & (np.bincount(index.ravel() + 1)[index + 1] > 1)


def _joined(matrices: Matrices) -> FloatArray:
    return np.concatenate([part.ravel() for part in matrices])

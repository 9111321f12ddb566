"""The columns of [A, B, C], each with its role."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from marstab._base import BoolArray, IntArray


class Role(IntEnum):
    """What a column of [A, B, C] multiplies."""

    INTERCEPT = 0
    SPECIES = 1  # a species one step back
    COVARIATE = 2  # a column that the user gave, which may be a moderator
    LAG = 3  # a species further back
    PRODUCT = 4  # a species times a moderator
    ABSENCE = 5  # a mark of a species' absence, or that times a moderator
    TIME = 6  # a part of the coding of time effects


@dataclass(frozen=True)
class ColumnLayout:
    """The intercept, then the species, then the covariates of every role.

    A *column* is a position here. A *covariate* is a position among `Panel.u`.
    """

    names: tuple[str, ...]
    role: IntArray
    species: IntArray  # whose effect each column is; -1 if no species'

    def are(self, *roles: Role) -> BoolArray:
        return np.array([role in roles for role in Role])[self.role]

    def of(self, *roles: Role) -> IntArray:
        """The columns that have any of these roles."""
        return np.flatnonzero(self.are(*roles))

    @cached_property
    def covariates(self) -> IntArray:
        """The column of each covariate."""
        return np.flatnonzero(self.role > Role.SPECIES)

    @cached_property
    def causes(self) -> IntArray:
        """The columns that tables show as causes: all but the intercept and the time effects."""
        return np.flatnonzero(~self.are(Role.INTERCEPT, Role.TIME))

    def names_of(self, columns: IntArray) -> list[str]:
        return [self.names[column] for column in columns]

"""The columns on the left side, and what is known of each of their samples."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray, as_list, listing, unknown
from marstab.families import NORMAL
from marstab.families.family import Family

OFFSET = "offset"


@dataclass(frozen=True)
class Surveys:
    """A *survey* is a column on the left side. A species has one, unless `states` joins several."""

    names: tuple[str, ...]
    species: IntArray  # the one that each sees
    families: tuple[Family, ...]
    covariates: tuple[str, ...] = ()  # the causes in D, of which the first may be `OFFSET`
    error_levels: tuple[str, ...] = ()  # of obs_error_by

    @cached_property
    def leading(self) -> IntArray:
        """Each species' first survey, whose scale its state has."""
        return np.unique(self.species, return_index=True)[1]

    @property
    def are_the_species(self) -> bool:
        return len(self.leading) == len(self.names)

    @cached_property
    def are_normal(self) -> bool:
        return all(family is NORMAL for family in self.families)

    @cached_property
    def are_raw(self) -> BoolArray:
        return np.array([family.is_raw for family in self.families])

    def by_family(self) -> Iterator[tuple[Family, BoolArray]]:
        """Each family, and which surveys have it."""
        for family in dict.fromkeys(self.families):
            yield family, np.array([own is family for own in self.families])


class Conditions(NamedTuple):
    """How each sample was taken, by row and replicate. None where the model has no such thing."""

    size: FloatArray | None = None  # by survey, as in `Samples`; NaN if it is not known
    variance: FloatArray | None = None  # by survey: the known part of its error
    covariates: FloatArray | None = None  # by cause in D; NaN if not known
    error_level: IntArray | None = None

    def take(self, rows: IntArray) -> "Conditions":
        return Conditions(*(None if part is None else part[rows] for part in self))


def join_into_states(
    surveys: Sequence[str], states: Mapping[Any, Any]
) -> tuple[list[str], IntArray]:
    """The species, in the order of their first surveys, and the one that each survey sees."""
    owner: dict[str, str] = {}
    for state, members in states.items():
        names = [str(name) for name in as_list(members)]
        if not names:
            raise ValueError(f"The state {state!r} has no columns. List those that see it.")
        if str(state) in surveys and str(state) not in names:
            raise ValueError(f"The state {state!r} has the name of another column. Rename it.")
        for name in names:
            if name not in surveys:
                raise ValueError(unknown("column", name, surveys, f" in the state {state!r}"))
            if name in owner:
                raise ValueError(f"{name} is listed twice in states. A column sees one state.")
            owner[name] = str(state)
    seen = [owner.get(name, name) for name in surveys]
    species = list(dict.fromkeys(seen))
    return species, np.array([species.index(name) for name in seen], dtype=np.intp)


class SurveyNames:
    """The surveys that a name stands for: its own, a species', or those of a guild's species."""

    def __init__(
        self,
        surveys: Sequence[str],
        species_of_each: Sequence[str],
        guilds: Mapping[str, Sequence[str]],
    ) -> None:
        self.surveys, pairs = list(surveys), list(zip(surveys, species_of_each, strict=True))
        sets = {**guilds, **{name: [name] for name in species_of_each}}
        self.sets = {
            name: [survey for survey, species in pairs if species in members]
            for name, members in sets.items()
            if name not in surveys
        }

    def each(self, keyword: str, given: Any, default: Any = None) -> list[Any]:
        """One value for every survey, from one for all or a mapping by name."""
        if not isinstance(given, Mapping):
            return [default if given is None else given] * len(self.surveys)
        found: dict[str, Any] = {}
        for name, value in given.items():
            if str(name) not in [*self.surveys, *self.sets]:
                known = [*self.surveys, *self.sets]
                raise ValueError(unknown("species", name, known, f" in {keyword}"))
            members = self.sets.get(str(name), [str(name)])
            if twice := [x for x in members if found.setdefault(x, value) != value]:
                raise ValueError(f"{keyword} has two entries for {listing(twice)}. Keep one.")
        return [found.get(name, default) for name in self.surveys]

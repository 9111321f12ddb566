"""Names of species, guilds, covariates and groups, as positions."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from marstab._base import BoolArray, as_list, unknown
from marstab._findings import Finding
from marstab.data.layout import Role
from marstab.data.panel import Panel

# Words that are keywords here or in other packages, and so are unlikely as labels.
_FIXING_WORDS = frozenset({"zero", "none", "fixed", "known", "identity"})
_FREEING_WORDS = frozenset(
    {"free", "diagonal", "unequal", "unstructured", "unconstrained", "estimate", "estimated", "na"}
)


RATES = {"A": "a", "B": "M", "C": "c", "Q": "S"}  # the matrices' names in continuous time
OBSERVED = re.compile(r"obs\((.+)\)")  # marks a cause as the observation equation's


def about_words(uses: Mapping[str, int], where: str, remedy: str) -> Iterator[Finding]:
    """The labels that were probably meant as instructions, from how many cells use each."""
    for word, count in uses.items():
        if (sum_of := re.fullmatch(r"(\w+)\s*[-+*]\s*[\d.]+", word)) and sum_of[1] in uses:
            yield Finding(
                "label_like_tie",
                f"{word!r} in {where} is only a label, with a parameter of its own. To tie it to "
                f"{sum_of[1]!r}, begin with the number, as in '-1 + {sum_of[1]}' or '2 * "
                f"{sum_of[1]}'.",
            )
        if word.casefold() in _FIXING_WORDS or (count > 1 and word.casefold() in _FREEING_WORDS):
            yield Finding(
                "label_like_instruction",
                f"{word!r} in {where} is only a label: all that carry it share one estimated "
                f"parameter. If that is not what you meant, {remedy}.",
            )


def _squeezed(name: str) -> str:
    return "".join(name.split())


@dataclass(frozen=True)
class Names:
    """Everything that a constraint can refer to."""

    species: Sequence[str]
    covariates: Sequence[str]
    aliases: Mapping[str, Sequence[str]]
    guilds: Mapping[str, Sequence[str]]
    groups: Sequence[str]
    # The last covariates may be no user's: for each, its matrix and any species that it is of.
    added: Sequence[tuple[str, int]] = ()
    moderators: Sequence[int] = ()  # their positions among the covariates
    are_rates: bool = False  # whether the cells are those of continuous time

    @property
    def own_covariates(self) -> Sequence[str]:
        """The covariates that the user gave."""
        return self.covariates[: len(self.covariates) - len(self.added)]

    @property
    def letters(self) -> str:
        """The matrix that each column of [A, B, C] varies between groups with."""
        own = "C" * len(self.own_covariates)
        return "A" + "B" * len(self.species) + own + "".join(letter for letter, _ in self.added)

    def vary(self, varying: Collection[str]) -> BoolArray:
        """The columns of [A, B, C] that each group has its own of, unless a rule says otherwise."""
        own = np.array([matrix in varying for matrix in self.letters])
        # Other units of abundance would add a part of each slope to its moderator's own effect.
        own[1 + len(self.species) + np.array(self.moderators, dtype=np.intp)] |= "B" in varying
        return own

    def __post_init__(self) -> None:
        for guild, members in self.guilds.items():
            if guild in [*self.species, *self.covariates] and list(members) != [guild]:
                raise ValueError(f"The guild {guild!r} has a column's name. Rename it.")
            if not members:
                raise ValueError(f"The guild {guild!r} is empty. List its species.")
            for name in members:
                if name not in self.species:
                    where = f" in guild {guild!r}"
                    raise ValueError(unknown("species", name, self.species, where))

    def affected(self, names: Any, where: str) -> list[int]:
        """Positions of the species that one name, or several, stand for."""
        found: list[int] = []
        for name in map(str, as_list(names)):
            if name in self.covariates and name not in self.species:
                raise ValueError(f"{name} is a covariate, not a species{where}.")
            members = self.species if name == "*" else self.guilds.get(name, [name])
            if members[0] not in self.species:
                known = [*self.species, *self.guilds]
                raise ValueError(unknown("species", name, known, where))
            found += [self.species.index(member) for member in members]
        return list(dict.fromkeys(found))

    def causes(self, name: str, where: str) -> list[int]:
        """Positions, among species and then covariates, that a name stands for."""
        if name == "*" or name in self.species or name in self.guilds:
            return self.affected(name, where)
        sets = {**self.aliases, **{own: [own] for own in self.covariates}}
        loose = {_squeezed(key): members for key, members in sets.items()}
        members = sets.get(name) or loose.get(_squeezed(name))
        if not members:
            known = [*self.species, *self.guilds, *self.covariates]
            raise ValueError(unknown("name", name, known, where))
        return [len(self.species) + self.covariates.index(m) for m in members]

    def group(self, label: Any, where: str) -> int:
        """Position of a group."""
        if str(label) not in self.groups:
            raise ValueError(unknown("group", label, self.groups, where))
        return self.groups.index(str(label))


@dataclass(frozen=True)
class ObservationNames(Names):
    """The names for D: its `species` are the surveys, and only covariates can be causes."""

    def __post_init__(self) -> None:
        """The guilds were checked as sets of species."""

    def causes(self, name: str, where: str) -> list[int]:
        marked = OBSERVED.fullmatch(name)
        found = super().causes(marked[1].strip() if marked else name, where)
        if min(found) < len(self.species):
            raise ValueError(f"{name} is no cause in the observation equation{where}.")
        return found


def cell_name(letter: str, causes: Sequence[str], row: int, column: int) -> str:
    """What a cell of [A, B, C] is called. `causes` are the species, then the covariates."""
    if column == 0:
        return f"{letter}[{causes[row]}]"
    return f"{letter}[{causes[row]},{causes[column - 1]}]"


def matrix_letters(panel: Panel) -> list[str]:
    """The matrix that each column of [A, B, C] is named after."""
    letters = ["A", *("C" if species < 0 else "B" for species in panel.columns.species[1:])]
    letters = [RATES[letter] for letter in letters] if panel.interval is not None else letters
    return np.where(panel.columns.are(Role.TIME), "T", letters).tolist()

"""How the states of a fit stand to abundances in the user's units."""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray, is_number, listing
from marstab._findings import Either, Finding
from marstab.data.formula.design import Formula
from marstab.fit import wording
from marstab.fit.fitted import Fitted

# What `prepare` may have done to a column, by the code of its note, with the keyword that did it.
_UNDONE = {"zscored": "zscore", "deseasoned": "deseason"}


class Scales(NamedTuple):
    """The natural log of an abundance is `unit` times its state less `origin`."""

    unit: FloatArray
    origin: FloatArray

    def logs(self, states: FloatArray) -> FloatArray:
        return (states - self.origin) * self.unit


def _prepared(fitted: Fitted, code: str) -> set[str]:
    """The columns that `prepare` has logged, deseasoned or z-scored."""
    notes = (note for note in fitted.definition.source.notes if isinstance(note, Finding))
    return {name for note in notes if note.code == code for name in note.facts["columns"]}


def require_own_units(fitted: Fitted, names: Collection[str], code: str = "zscored") -> None:
    """Refuse columns whose units, or with "deseasoned" whose level, `prepare` has taken away."""
    if lost := sorted(_prepared(fitted, code) & set(names)):
        raise ValueError(
            f"prepare has {code} {listing(lost)}, so the original units are lost. Prepare the "
            f"table without {_UNDONE[code]}=. The formula can do the same, with standardize() for "
            "a covariate and harmonic() for a season."
        )


def _base(fitted: Fitted, species: int, log_base: float | None) -> float:
    """The base of one species' log; NaN if nobody has said what it is."""
    surveys = fitted.panel.surveys
    first = surveys.leading[species]
    base, name = wording.log_base(fitted, species), surveys.names[first]
    if base is not None:
        return base
    if surveys.families[first].is_raw:
        raise ValueError(
            f"The state of {name} is the log odds of a share, so a change in it is no "
            "multiple of an abundance. Fit abundances, or counts with no upper limit."
        )
    if not wording.is_as_given(fitted, species):
        raise ValueError(
            f"{wording.scale_label(fitted, name)} is no plain log, so a change in it is no "
            f"multiple of an abundance. Write log({name}), or fit counts by their family."
        )
    if name not in _prepared(fitted, "logged"):
        return log_base or np.nan
    if log_base is not None and not np.isclose(log_base, np.e, rtol=1e-3):
        raise ValueError(f"prepare took the natural log of {name}. Leave log_base out.")
    return np.e


def scales_of(fitted: Fitted, log_base: float | None, with_levels: bool = False) -> Scales:
    """The scale of each species. Any scale but a log is refused.

    `log_base` is the base of the columns that the user logged beforehand.

    A question that is `with_levels` is of abundances themselves, and not only of their multiples.
    """
    if log_base is not None and not (is_number(log_base) and 1 < log_base < np.inf):
        raise ValueError(f"log_base must be a number above 1, such as 10, not {log_base!r}.")
    surveys, design = fitted.panel.surveys, fitted.definition.source.design
    for code in _UNDONE if with_levels else ["zscored"]:
        require_own_units(fitted, design.left, code)
    bases = np.array([_base(fitted, i, log_base) for i in range(len(fitted.species))])
    if (bare := np.isnan(bases)).any():
        way = Either("Pass log_base=, such as np.e or 10, or fit", "Fit")
        raise ValueError(
            f"The scale of {listing(fitted.species[bare])} is not known. {way} the abundances with "
            "log() in the formula."
        )
    origin = np.zeros(len(bases))
    for i, first in enumerate(surveys.leading):
        if (
            isinstance(design, Formula)
            and not surveys.are_raw[first]
            and wording.log_base(fitted, i)
        ):
            origin[i] = design.value_at_one(surveys.names[first])
    return Scales(np.log(bases), origin)


def units_of(fitted: Fitted) -> FloatArray:
    """`Scales.unit`, for a table that must not be refused. It is NaN where a state is no plain log.

    A column that the user made is taken for a natural log.
    """
    units, surveys = np.full(len(fitted.species), np.nan), fitted.panel.surveys
    for i, first in enumerate(surveys.leading):
        if surveys.names[first] not in _prepared(fitted, "zscored"):
            with suppress(ValueError):
                units[i] = np.log(_base(fitted, i, np.e))
    return units


def are_taken_for_logs(fitted: Fitted) -> bool:
    """Whether `units_of` has had to assume that some column is a natural log."""
    surveys, logged = fitted.panel.surveys, _prepared(fitted, "logged")
    return any(
        wording.is_as_given(fitted, i) and surveys.names[first] not in logged
        for i, first in enumerate(surveys.leading)
    )

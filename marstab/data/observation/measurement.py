"""The keywords that say how, where and when each sample was taken, with their values in columns."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import as_list, is_number
from marstab.data.formula.design import Formula
from marstab.data.formula.syntax import OVER
from marstab.data.time.keys import aligned, column_names
from marstab.files import columns

SPAN = "span"  # a value of `present`
BY_SURVEY = ("exposure", "detection_limit", "obs_variance", "obs_cv")
_BY_ROW = ("obs_error_by", "random", "random_B", "noise_scale")
FORMULAS = ("obs_formula", "moderators")
KEYWORDS = (*BY_SURVEY, *_BY_ROW, *FORMULAS, "present")


def own_column(species: str, name: str) -> str:
    """What a species' own column of an effort, an error or a limit is called."""
    return f"{species}_{name}"


def with_ratios(data: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """`data`, with each of `names` that it lacks and that is one of its columns over another."""
    for name in names:
        parts = name.split(OVER)
        if name not in data and len(parts) == 2 and set(parts) <= set(data.columns):
            where = columns.by_label(data.index)
            above, below = (columns.numeric(data[part], part, where) for part in parts)
            if (below == 0).any():
                raise ValueError(
                    f"{parts[1]} is zero {where(columns.first(below == 0))}, so {name} has no "
                    "value. Mend it, or make that sample NaN."
                )
            data = data.assign(**{name: above / below})
    return data


@dataclass(frozen=True)
class Measurement:
    """The keywords that say how each sample was taken.

    Each of the first four is None, a number, a column's name, or a mapping to numbers and names.
    """

    exposure: Any = None
    detection_limit: Any = None
    obs_variance: Any = None
    obs_cv: Any = None
    obs_error_by: str | None = None
    obs_formula: Formula | None = None
    random: str | list[str] | None = None
    random_B: str | None = None
    moderators: Formula | None = None
    present: Any = None  # "span", or a mapping to that or to columns
    noise_scale: str | None = None

    def __post_init__(self) -> None:
        if self.random_B not in (None, *self.random_levels):
            raise ValueError(
                f"random_B gives each {self.random_B} its own intercepts too, so it must be among "
                f"the columns of random. Add it there, outermost first, or leave random out."
            )

    @property
    def random_levels(self) -> list[str]:
        """The columns that have random intercepts, outermost first."""
        return as_list(self.random or self.random_B)

    @property
    def formulas(self) -> dict[str, Formula]:
        return {name: getattr(self, name) for name in FORMULAS if getattr(self, name)}

    def columns_of(self, keyword: str) -> list[str]:
        given = getattr(self, keyword)
        if isinstance(given, Formula):
            return given.right
        values = given.values() if isinstance(given, Mapping) else as_list(given)
        names = [value for value in values if isinstance(value, str)]
        if keyword == "present":
            return [name for name in names if name != SPAN and isinstance(given, Mapping)]
        return names

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for key in KEYWORDS for name in self.columns_of(key)))

    def with_own_columns(self, headers: Collection[str], species: Sequence[str]) -> "Measurement":
        """These keywords, with each species' own column in place of one that the table lacks."""
        found: dict[str, Any] = {}
        for keyword in BY_SURVEY:
            name = getattr(self, keyword)
            if isinstance(name, str) and name not in headers:
                own = {x: own_column(x, name) for x in species}
                found[keyword] = own if set(own.values()) <= set(headers) else name
        return replace(self, **found)

    def changed(
        self, data: pd.DataFrame, given: Mapping[str, Any]
    ) -> tuple["Measurement", pd.DataFrame]:
        """These keywords updated by `given`, and `data` with a column for any given as values."""
        added: dict[str, Any] = {}

        def as_column(value: Any, name: str) -> Any:
            if value is None or isinstance(value, str):
                return value
            if name == "random" and (levels := column_names(value, data)):
                return levels if levels[1:] else levels[0]
            if is_number(value) and name not in _BY_ROW:
                return float(value)
            if np.ndim(value) != 1 or len(value) != len(data):
                raise ValueError(
                    f"{name} must be a column's name, or one value for each of the "
                    f"{len(data)} rows."
                )
            value = aligned(value, data, name)
            while name in data:
                name += "_"
            added[name] = pd.Series(value).array
            return name

        found: dict[str, Any] = {}
        for keyword in (key for key in (*BY_SURVEY, *_BY_ROW, "present") if key in given):
            value = given[keyword]
            if keyword not in _BY_ROW and isinstance(value, Mapping | pd.DataFrame):
                found[keyword] = {str(k): as_column(v, f"{keyword}[{k}]") for k, v in value.items()}
            else:
                found[keyword] = as_column(value, keyword)
        found |= {name: given[name] for name in FORMULAS if name in given}
        return replace(self, **found), data.assign(**added) if added else data

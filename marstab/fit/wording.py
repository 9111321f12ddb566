"""What a fit's steps, strata, scales and measures are called in a sentence or on an axis."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from marstab._base import as_list, check_choice, conjoined, listing
from marstab.dynamics.measures import MEASURES
from marstab.files.headers import unit_of
from marstab.fit.fitted import Fitted
from marstab.report.inference_figures import Scale

_SPANS = {"W-MON": (1.0, "week"), "SMS-15": (0.5, "month"), "SMS-16": (0.5, "month")}


def rounded(value: float) -> str:
    """Two significant figures."""
    return np.format_float_positional(value, 2, unique=False, fractional=False, trim="-")


def joined(words: Sequence[str]) -> str:
    """Words as 'a, b and c'. A long list is cut short."""
    return conjoined(words) if len(words) <= 5 else listing(words, 4)


def time_unit(fitted: Fitted) -> tuple[float, str]:
    """The length of a step in the time's own unit, and that unit; or else one "step"."""
    grid = fitted.labels.grid
    size, unit = grid.step.size, grid.step.unit
    if unit == "number" and grid.keys.timed and (named := unit_of(grid.keys.time.name)):
        return size, named
    if unit == "day" and size < 1:
        return 24 * size, "hour"
    if (unit, size) in (("day", 7), ("month", 12)):
        return 1, "week" if unit == "day" else "year"
    if unit in _SPANS:
        return size * _SPANS[unit][0], _SPANS[unit][1]
    return (size, unit) if unit in ("day", "month", "year") else (1, "step")


def in_time_units(fitted: Fitted, steps: float) -> str:
    """So many steps as a number of `time_unit`, with two figures."""
    return rounded(steps * time_unit(fitted)[0])


def duration(fitted: Fitted, steps: float) -> str:
    """An estimated length of time, such as '3.1 years'."""
    number = in_time_units(fitted, steps)
    return f"{number} {time_unit(fitted)[1]}{'' if number == '1' else 's'}"


def exact_duration(fitted: Fitted, steps: float = 1) -> str:
    """So many steps in the time's own unit, such as 'one year' or '14 days'."""
    size, unit = time_unit(fitted)
    return f"one {unit}" if size * steps == 1 else f"{size * steps:.4g} {unit}s"


def word_for_strata(fitted: Fitted) -> str:
    """What a user calls the strata: "group", or "regime" if breaks alone make them."""
    return next(iter(fitted.stratum_levels), "group")


def stratum_name(fitted: Fitted, stratum: int) -> str:
    """A number means little by itself, so it follows the name of its column."""
    label = fitted.strata[stratum]
    if isinstance(label, str):
        return label
    return f"{fitted.definition.source.key_columns.get('group', 'group')} {label}"


def where(fitted: Fitted, strata: Sequence[int]) -> str:
    """Some strata as a phrase, such as ' in Paul and Peter'; nothing if the model has one."""
    if len(fitted.strata) < 2:
        return ""
    if len(set(strata)) == len(fitted.strata):
        return f" in every {word_for_strata(fitted)}"
    names = joined([stratum_name(fitted, g) for g in dict.fromkeys(strata)])
    return f" in {names}" if fitted.labels.grid.groups else f" {names}"


def log_base(fitted: Fitted, species: int) -> float | None:
    """The base of the log that a species' state is, if the model shows that it is one."""
    surveys = fitted.panel.surveys
    first = surveys.leading[species]
    if surveys.families[first].is_raw:
        return np.e if surveys.families[first].link == "log" else None
    term = fitted.definition.source.design.term(surveys.names[first])
    return None if term is None else term.log_base


def is_as_given(fitted: Fitted, species: int) -> bool:
    """Whether the user made the species' column, which is then a log only by their word."""
    surveys = fitted.panel.surveys
    first = surveys.leading[species]
    term = fitted.definition.source.design.term(surveys.names[first])
    return not surveys.families[first].is_raw and (term is None or term.is_column)


def scale_label(fitted: Fitted, survey: str) -> str:
    """A column of the left side, with its scale."""
    family = fitted.panel.surveys.families[fitted.surveys.get_loc(survey)]
    if family.is_raw:
        return f"{survey} ({family.noun})"
    term = fitted.definition.source.design.term(survey)
    return f"{survey} (as given)" if term is None or term.is_column else term.label


def scales(names: Iterable[str]) -> dict[str, Scale]:
    """For a figure: each measure's title and landmarks. Any other name stands as it is."""
    return {
        name: Scale(MEASURES[name].title, MEASURES[name].landmarks)
        if name in MEASURES
        else Scale(name)
        for name in names
    }


def measure_scales(given: Any) -> dict[str, Scale]:
    """The axes' scales for the measures that a user asked for, or for all."""
    return scales(check_choice("measures", x, list(MEASURES)) for x in as_list(given) or MEASURES)

"""The terms on the right of a formula, and what kind of thing each is."""

from typing import NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.formula.design import Formula
from marstab.files.headers import unit_of
from marstab.fit.fitted import Fitted, kept_with_fit

_OF_EVENTS = frozenset({"press", "pulse"})


class Term(NamedTuple):
    """A term, with its positions among the covariates."""

    label: str
    columns: IntArray
    is_of_time: bool  # whether it is made from the time, or from such columns as the month, alone
    is_of_labels: bool  # whether it only tells the segments or groups apart
    is_event: bool  # whether it calls press or pulse


def used_rows(fitted: Fitted) -> BoolArray:
    """The rows whose covariates act on a step that leads to data."""
    return fitted.panel.has_step & fitted.panel.leads_to_data


def values_of(fitted: Fitted, columns: IntArray) -> FloatArray:
    """Some covariates in `used_rows`."""
    return fitted.panel.filled_u[used_rows(fitted)][:, columns]


def are_switches(fitted: Fitted, columns: IntArray) -> bool:
    """Whether the columns hold only 0 and 1, as a factor's do."""
    return bool(np.isin(values_of(fitted, columns), (0, 1)).all())


def slope_in_time(fitted: Fitted, term: Term) -> float | None:
    """The term's rise in one step, if it is a straight line in time."""
    grid = fitted.labels.grid
    if len(term.columns) > 1 or are_switches(fitted, term.columns):
        return None
    clock = grid.step.count(grid.keys.time)[used_rows(fitted)]
    cov = np.cov(clock, values_of(fitted, term.columns)[:, 0])
    # A year that is repeated for each of its months is a line but for its small steps.
    is_line = cov[0, 1] ** 2 > (0.98 if term.is_of_time else 0.9999) * cov[0, 0] * cov[1, 1] > 0
    return float(cov[0, 1] / cov[0, 0]) if is_line else None


def is_calendar(fitted: Fitted, term: Term) -> bool:
    """Whether a term is a season or a trend. One switch in time is an event, and no calendar."""
    is_one_switch = len(term.columns) == 1 and are_switches(fitted, term.columns)
    is_trend = slope_in_time(fitted, term) is not None
    return is_trend or (term.is_of_time and not (term.is_event or is_one_switch))


@kept_with_fit
def terms_of(fitted: Fitted) -> list[Term]:
    """The terms of the user's covariates and moderators. Without a formula each column is one."""
    panel, source, aliases = fitted.panel, fitted.definition.source, fitted.labels.aliases
    left, names = panel.is_exog | ~panel.in_state, np.array(panel.covariates, dtype=object)
    left[panel.moderators] = True
    written = source.design.terms.covariates if isinstance(source.design, Formula) else ()
    factors, columns = {":".join(x.label for x in term): term for term in written}, {}
    # A column's name stands for all its terms, so it gets what the others leave.
    for label in sorted(factors, key=lambda label: len(aliases.get(label, ()))):
        columns[label] = np.flatnonzero(left & np.isin(names, aliases.get(label, [])))
        left[columns[label]] = False
    keys = source.key_columns

    def term(label: str, at: IntArray, variables: set[str], calls: set[str]) -> Term:
        is_of_time = all(name == keys.get("time") or unit_of(name) for name in variables)
        is_of_labels = variables <= {keys.get("segment"), keys.get("group")}
        is_of_time |= "harmonic" in calls and len(variables) == 1
        return Term(label, at, is_of_time, is_of_labels, bool(calls & _OF_EVENTS))

    found = [
        term(
            label,
            columns[label],
            {name for x in parts for name in x.variables.values()},
            {name for x in parts for name in x.calls},
        )
        for label, parts in factors.items()
        if columns[label].size
    ]
    return found + [term(names[j], np.array([j]), {names[j]}, set()) for j in np.flatnonzero(left)]

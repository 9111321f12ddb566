"""Which models a question is put to: the amended one, and for intervals the alternatives too."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from marstab._findings import has_code
from marstab.checks import verdicts
from marstab.checks.envelope import resampled
from marstab.checks.sensitivity import SensitivityAnalysis, kept_analysis
from marstab.checks.table import in_words
from marstab.fit.fitted import Fitted
from marstab.resampling.bootstrap import Bootstrap, quick_bootstrap
from marstab.what_if.question import Question

Ask = Callable[[Fitted], Question]


def about_amendments(analysis: SensitivityAnalysis | None) -> Iterator[str]:
    if analysis is not None and (applied := analysis.amendments.applied):
        yield f"These figures allow for {in_words(analysis.amended, applied)}."


def _noted(table: pd.DataFrame, question: Question, analysis: SensitivityAnalysis) -> pd.DataFrame:
    notes = table.attrs["notes"]
    table.attrs["notes"] = [*about_amendments(analysis), *question.about_links(analysis), *notes]
    return table


def answer(ask: Ask, fitted: Fitted, check: bool) -> pd.DataFrame:
    """A question's table, without intervals."""
    question = ask(fitted)  # A wrong argument is refused before the checks are made.
    if not check or (analysis := kept_analysis(fitted)) is None:
        return question.table()
    question = question if analysis.amended is fitted else ask(analysis.amended)
    return _noted(question.table(), question, analysis)


def _widened(table: pd.DataFrame, other: pd.DataFrame) -> None:
    """Widen the intervals of `table` to span those of `other`, and keep any reason for no end."""
    ends = other[["lower", "upper"]].reindex(table.index)
    table["lower"] = np.fmin(table["lower"], ends["lower"])
    table["upper"] = np.fmax(table["upper"], ends["upper"])
    if not any(has_code(note, "may_be_unstable") for note in table.attrs["notes"]):
        table.attrs["notes"] += [x for x in other.attrs["notes"] if has_code(x, "may_be_unstable")]


def with_intervals(ask: Ask, boot: Bootstrap, check: bool, alpha: float) -> pd.DataFrame:
    """A what-if's table with its intervals.

    After a selection it comes from the full model, whose links were not chosen.
    """
    question = ask(boot.calibration.fitted)
    if (analysis := kept_analysis(boot.fitted) if check else None) is not None:
        boot = resampled(analysis, boot)
        question = ask(boot.calibration.fitted)
    table = question.table(boot.calibration.for_smooth_functions, alpha)
    table.attrs["notes"] += boot.calibration.failures
    table.attrs |= {"alpha": alpha, "refit": boot.calibration.refit}
    if analysis is None:
        return table
    others = verdicts.alternatives(analysis)
    for fitted in others.values():
        draws = quick_bootstrap(fitted).calibration.for_smooth_functions
        _widened(table, ask(fitted).table(draws, alpha))
    if others:
        words = in_words(analysis.amended, list(others))
        table.attrs["notes"].append(f"The intervals also span those with {words}.")
    return _noted(table, question, analysis)

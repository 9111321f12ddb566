"""The checks that can amend a model, each followed by its remedy."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from marstab._base import Seed
from marstab._findings import Either, Remedy
from marstab.checks.regression import Test
from marstab.checks.subject import Subject
from marstab.checks.table import CHECKS
from marstab.data.time import parse
from marstab.fit import fitting
from marstab.fit.fitted import Fitted
from marstab.specification import remedies


@dataclass
class Amendments:
    """The tests of a fit, and the fit with the remedies of those that are flagged."""

    amended: Fitted
    tests: dict[str, Test] = field(default_factory=dict)
    remedies: dict[str, Remedy] = field(default_factory=dict)  # of the flagged checks
    failures: dict[str, str] = field(default_factory=dict)  # why a remedy is not in `amended`
    unchecked: list[str] = field(default_factory=list)  # sentences

    @property
    def applied(self) -> list[str]:
        return [x for x in CHECKS if x in self.remedies and x not in self.failures]

    def _refit(self, chosen: dict[str, Remedy]) -> None:
        self.remedies |= chosen
        try:
            definition = remedies.amended(self.amended.definition, list(chosen.values()))
            refit = fitting.refit(definition, self.amended.fixed)
            if not refit.estimate.converged:
                raise ValueError("The fit did not converge.")
            self.amended = refit
        except ValueError as error:
            self.failures |= dict.fromkeys(chosen, str(error))

    def run(self, names: Sequence[str], subject: Subject) -> None:
        """Make some checks, and refit with the remedies of all those that are flagged."""
        chosen = {}
        for check in (CHECKS[name] for name in names):
            outcome = check.test(subject)
            if np.isfinite(outcome.test.pvalue):
                self.tests[check.name] = outcome.test
            if outcome.findings and check.remedy is not None:
                chosen[check.name] = check.remedy(subject)[0]
        if chosen:
            self._refit(chosen)


def _why_unchecked(subject: Subject) -> str | None:
    """What the search among the rows cannot look for, if anything."""
    others = "A season, a trend, a shift, changing variance and outliers were not checked"
    if subject.regression is None:
        return f"{others}: the model is too large."
    if not subject.regression.can_test:
        return f"{others}: the rows are too few."
    if subject.fitted.panel.times is not None:
        return "The time effects absorb any season, trend or shift."
    if subject.period is None and parse.kind_of(subject.fitted.labels.grid.keys.time) != "dates":
        way = Either(": pass period=", ": pass --period")
        return f"No season was checked, since the times are no dates{way}."
    return None


def amend(fitted: Fitted, period: Any, rng: Seed) -> Amendments:
    """Shared times come first, since their remedy absorbs the terms in time."""
    found, has_segments = Amendments(fitted), fitted.labels.grid.has_several_segments
    if has_segments:
        found.run(["shared_times"], Subject(fitted, rng=rng))
    subject = Subject(found.amended, rng=rng, period=period)
    if reason := _why_unchecked(subject):
        found.unchecked.append(reason)
    if subject.regression is not None and subject.regression.can_test:
        found.run(["season", "trend", "shift", "changing_variance", "outliers"], subject)
    for name in ("segment_means", "segment_B") if has_segments else ():
        found.run([name], Subject(found.amended, rng=rng))
    return found

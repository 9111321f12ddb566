"""What the data can decide about a model, and the model with the remedies of that."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from marstab._base import Seed
from marstab._findings import Remedy
from marstab._progress import tick
from marstab.checks.omissions import Term
from marstab.checks.regression import Test
from marstab.checks.segments import is_short_panel
from marstab.checks.subject import Subject
from marstab.checks.table import Use, named
from marstab.fit import fitting
from marstab.fit.fitted import Fitted
from marstab.fit.random_walks import is_random_walk
from marstab.specification import remedies
from marstab.specification.definition import Definition

_LARGE = 150  # parameters, from which even the amended model takes the short cuts of a quick fit


def converged(fitted: Fitted) -> Fitted:
    if not fitted.estimate.converged:
        raise ValueError("The fit did not converge.")
    return fitted


def with_remedies(fitted: Fitted, chosen: Sequence[Remedy], quick: bool = False) -> Fitted:
    """A fit with something more. It raises ValueError if the model cannot be fitted so."""
    definition = remedies.amended(fitted.definition, chosen)
    quick = quick or (not definition.spec.is_regression and definition.spec.structure.size > _LARGE)
    refit = fitting.refit(definition, fitted.fixed, quick=quick)
    tick()
    return replace(converged(refit), use_t=fitted.use_t)


@dataclass
class Amendments:
    """The tests of a fit, and the fit that has the remedy of each test that was flagged."""

    subject: Subject  # of the amended fit
    tests: dict[str, Test] = field(default_factory=dict)
    flagged: list[str] = field(default_factory=list)
    remedies: dict[str, Remedy] = field(default_factory=dict)  # of those, and any applied unasked
    # Why a check could not be made, or its remedy fitted.
    failures: dict[str, str] = field(default_factory=dict)
    shifts: Sequence[Term] = ()

    @property
    def amended(self) -> Fitted:
        return self.subject.fitted

    @property
    def definition(self) -> Definition:
        """The definition of the amended model, as its user would have written it."""
        return remedies.amended(self.amended.definition, [])

    @property
    def applied(self) -> list[str]:
        return [name for name in self.remedies if name not in self.failures]

    @property
    def trend(self) -> list[str]:
        """The name of the covariate, if a trend was added."""
        if "trend" not in self.applied:
            return []
        panel, steps = self.amended.panel, self.amended.panel.has_step & self.amended.panel.seen
        gaps = np.abs(panel.filled_u - self.subject.clock.trend[:, None])[steps]
        return [panel.covariates[gaps.mean(axis=0).argmin()]]

    @property
    def reject_the_model(self) -> bool:
        """Whether a test called for any that was applied. In short panels one is a precaution."""
        return any(name in self.flagged for name in self.applied)

    def run(self, names: Sequence[str], unasked: bool = False) -> None:
        """Make some checks, and refit with the remedies of those that are flagged.

        With `unasked`, the remedies are applied whatever the tests say.
        """
        chosen = {}
        for check in map(named(Use.AMENDMENT).__getitem__, names):
            outcome = check.test(self.subject)
            if np.isfinite(outcome.test.pvalue) or unasked:
                self.tests[check.name] = outcome.test
            if outcome.findings:
                self.flagged.append(check.name)
            if (outcome.findings or unasked) and check.remedy is not None:
                chosen[check.name] = check.remedy(self.subject)[0]
        if "shift" in chosen:
            self.shifts = self.subject.established("shift")
        self.remedies |= chosen
        try:
            if chosen:
                amended = with_remedies(self.amended, list(chosen.values()))
                self.subject = replace(self.subject, fitted=amended)
        except ValueError as error:
            self.failures |= dict.fromkeys(chosen, str(error))


def amend(fitted: Fitted, period: Any, rng: Seed) -> Amendments:
    """Shared times come first, since their remedy absorbs the terms in time."""
    found = Amendments(Subject(fitted, rng=rng, period=period))
    has_segments = fitted.labels.grid.has_several_segments
    if has_segments:
        found.run(["shared_times"])
    regression, in_time = found.subject.regression, ["season", "trend", "shift"]
    if is_random_walk(fitted):  # Its drift is its trend, and it has no level to shift.
        in_time = ["season"]
    if "shared_times" in found.failures:
        # What the segments share would pass for a trend or a shift, whose tests know nothing of it.
        found.failures |= dict.fromkeys(in_time[1:], found.failures["shared_times"])
    elif regression is not None and regression.can_test:
        found.run(in_time)
    elif found.amended.panel.times is None:
        why = "The model is too large." if regression is None else "The rows are too few."
        found.failures |= dict.fromkeys(in_time[1:], why)
    if has_segments:
        found.run(["segment_means"], unasked=is_short_panel(found.amended))
        found.run(["segment_B"])
    return found

"""Every check in turn, each followed by its remedy."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from marstab._base import Seed
from marstab._findings import Either, Remedy
from marstab.checks import amending
from marstab.checks.amending import Remedies
from marstab.checks.diagnostics import Diagnostics
from marstab.checks.omissions import LEVEL, Clock, find_omissions
from marstab.checks.regression import UNTESTED, Regression, Test, is_affordable
from marstab.data.time import parse
from marstab.estimation.base import FitOptions
from marstab.fit import fitting
from marstab.fit.fitted import Fitted

# What a model leaves out if the check of that name is flagged.
OMITTED = {
    "season": "a season",
    "trend": "a trend",
    "shift": "a shift in level",
    "changing_variance": "changing variance",
    "outliers": "outliers",
    "shared_times": "times that segments share",
    "segment_means": "segments' own means",
    "segment_B": "segments' own interactions",
}


@dataclass
class Checks:
    """The tests of a fit, and the fit with the remedies of those that are flagged."""

    amended: Fitted
    tests: dict[str, Test] = field(default_factory=dict)
    remedies: dict[str, Remedy] = field(default_factory=dict)  # of the flagged checks
    failures: dict[str, str] = field(default_factory=dict)  # why a remedy is not in `amended`
    unchecked: list[str] = field(default_factory=list)  # sentences

    @property
    def applied(self) -> list[str]:
        return [name for name in OMITTED if name in self.remedies and name not in self.failures]

    def _record(self, tests: dict[str, Test]) -> None:
        self.tests |= {name: test for name, test in tests.items() if np.isfinite(test.pvalue)}

    def _apply(self, remedies: dict[str, Remedy]) -> None:
        if not remedies:
            return
        self.remedies |= remedies
        try:
            definition = amending.amended(self.amended.definition, list(remedies.values()))
            refit = fitting.fit(definition, self.amended.fixed, FitOptions(starts=1))
            if not refit.estimate.converged:
                raise ValueError("The fit did not converge.")
            self.amended = refit
        except ValueError as error:
            self.failures |= dict.fromkeys(remedies, str(error))

    def of_segments(self, name: str, rng: Seed) -> None:
        """One of the checks of replicates, with Bonferroni's p-value over the species."""
        if not self.amended.labels.grid.has_several_segments:
            return
        table = getattr(Diagnostics(self.amended, 1, LEVEL, rng), name).dropna()
        test = UNTESTED
        if len(table):
            clearest = table.iloc[table["pvalue"].argmin()]
            test = Test(clearest["statistic"], min(len(table) * clearest["pvalue"], 1))
        self._record({name: test})
        if test.pvalue < LEVEL:
            self._apply({name: Remedies(self.amended.definition).of_replicates(name)})

    def of_rows(self, period: Any, rng: Seed) -> None:
        """The checks that work from the regression of the residuals."""
        fitted, grid = self.amended, self.amended.labels.grid
        others = "A season, a trend, a shift, changing variance and outliers were not checked"
        if not is_affordable(fitted.panel, fitted.structure):
            self.unchecked.append(f"{others}: the model is too large.")
            return
        regression = Regression.of_residuals(fitted, fitted.standardised_with(rng))
        if not regression.can_test:
            self.unchecked.append(f"{others}: the rows are too few.")
            return
        in_time = fitted.panel.times is None
        found = find_omissions(regression, Clock(grid, fitted.panel.has_step), period, in_time)
        self._record(found.tests)
        self._apply(Remedies(fitted.definition).of_omissions(found))
        if not in_time:
            self.unchecked.append("The time effects absorb any season, trend or shift.")
        elif period is None and parse.kind_of(grid.keys.time) != "dates":
            way = Either(": pass period=", ": pass --period")
            self.unchecked.append(f"No season was checked, since the times are no dates{way}.")


def run_checks(fitted: Fitted, period: Any, rng: Seed) -> Checks:
    """Shared times come first, since their remedy absorbs the terms in time."""
    checks = Checks(fitted)
    checks.of_segments("shared_times", rng)
    checks.of_rows(period, rng)
    checks.of_segments("segment_means", rng)
    checks.of_segments("segment_B", rng)
    return checks

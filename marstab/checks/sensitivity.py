"""The sensitivity analysis: the amended model, and the other models that are set beside it.

Every claim comes from the one that is kept with a fit. `verdicts` has what it makes of the links,
and `envelope` what it makes of stability. Each part is computed when a claim first needs it.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from marstab._base import Seed
from marstab._progress import tick, working
from marstab.checks import nearby_plots
from marstab.checks.amendments import Amendments, amend, converged, with_remedies
from marstab.checks.other_models import Gain, OfLongSeries, Refitted
from marstab.checks.subject import Outcome, Subject
from marstab.checks.table import Check, Use, used_as
from marstab.fit.fitted import Fitted
from marstab.hypothesis import links
from marstab.hypothesis.parameters import full_model
from marstab.specification import capabilities

# Beyond these sizes the rivals that need a search would take minutes, and must be asked for.
MOST_SPECIES, MOST_VALUES, MOST_EFFECTS = 15, 50_000, 1_000
_LONG = 400  # steps in each stratum
CHECKING = "checking the model"


def is_small(fitted: Fitted) -> bool:
    """Whether all of a fit's rivals are fitted unasked."""
    return (
        len(fitted.species) <= MOST_SPECIES
        and fitted.counted.sum() <= MOST_VALUES
        and fitted.spec.effects.all.sum() <= MOST_EFFECTS
    )


def gain_of(fitted: Fitted, base: Fitted) -> Gain:
    """NaN where a likelihood cannot rank models."""
    is_ranked = all(capabilities.allows(x.spec, "compare") for x in (fitted, base))
    return Gain.of(fitted, base) if is_ranked else Gain(np.nan, np.nan)


class SensitivityAnalysis:
    """The other models that are set beside a fit, or after `select` beside its full model.

    `with_searches` is whether to fit the rivals that need a search. With None they are fitted if
    the model is small, and otherwise count as not checked.
    """

    def __init__(
        self, fitted: Fitted, with_searches: bool | None = None, period: Any = None, rng: Seed = 0
    ) -> None:
        self.written, self._with_searches = full_model(fitted), with_searches
        self.is_of_full_model = self.written is not fitted
        self._period, self._rng = period, rng
        self._outcomes: dict[str, Outcome] = {}
        self._failures: dict[str, str] = {}

    @cached_property
    def amendments(self) -> Amendments:
        with working(CHECKING):
            return amend(self.written, self._period, self._rng)

    @property
    def subject(self) -> Subject:
        return self.amendments.subject

    @property
    def amended(self) -> Fitted:
        return self.subject.fitted

    @cached_property
    def inflation(self) -> float:
        """Of the effects' variances, by a correlation among plots."""
        has_plots = self.amended.labels.grid.has_several_segments
        if not has_plots or self.subject.regression is None:
            return 1.0
        return nearby_plots.inflation(self.subject.equations)

    def _of_alternative(self, check: Check) -> Outcome:
        outcome = check.test(self.subject)
        if not outcome.findings or check.remedy is None:
            return outcome
        remedy = check.remedy(self.subject)[0]
        fitted = with_remedies(self.amended, [remedy], quick=True)
        gain, is_long = gain_of(fitted, self.amended), fitted.transitions.min() >= _LONG
        model = (
            OfLongSeries(fitted, gain, self.amended) if is_long else Refitted(lambda: fitted, gain)
        )
        return outcome._replace(is_plausible=True, model=model, remedy=remedy)

    def _run(self, check: Check) -> Outcome:
        if Use.SEARCH in check.use and self._with_searches is False:
            return Outcome()
        is_too_large = Use.SEARCH in check.use and not (
            self._with_searches or is_small(self.amended)
        )
        if is_too_large or self.subject.regression is None:
            raise ValueError("The model is too large.")
        if Use.ALTERNATIVE in check.use:
            return self._of_alternative(check)
        outcome = check.test(self.subject)
        if outcome.is_plausible and isinstance(outcome.model, Refitted):
            converged(outcome.model.fitted)
        return outcome

    def outcomes(self, use: Use) -> Iterator[tuple[Check, Outcome]]:
        """Each check of some use with its outcome. A check that failed has an empty outcome."""
        for check in used_as(use):
            if check.name not in self._outcomes:
                with working(CHECKING):
                    try:
                        self._outcomes[check.name] = self._run(check)
                    except ValueError as error:
                        self._outcomes[check.name] = Outcome()
                        self._failures[check.name] = str(error)
                    tick()
            yield check, self._outcomes[check.name]

    def failures(self, use: Use) -> dict[str, str]:
        """The amendments, and the checks of some uses, that could not be tried; with reasons."""
        names = [check.name for check, _ in self.outcomes(use)]
        own = {name: self._failures[name] for name in names if name in self._failures}
        return self.amendments.failures | own


def can_be_checked(fitted: Fitted) -> bool:
    """Whether a fit makes any claim. One that did not converge, or has no errors, makes none."""
    return links.tests_hold(fitted) and links.tests_hold(full_model(fitted))


def kept_analysis(fitted: Fitted) -> SensitivityAnalysis | None:
    """The one that every claim about a fit comes from."""
    if not can_be_checked(fitted):
        return None
    if SensitivityAnalysis not in fitted.kept:
        keep(fitted, SensitivityAnalysis(fitted))
    return fitted.kept[SensitivityAnalysis]


def keep(fitted: Fitted, analysis: SensitivityAnalysis) -> None:
    fitted.kept[SensitivityAnalysis] = analysis

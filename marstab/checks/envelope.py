"""The return of a community under all the models that the data do not reject."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._base import FloatArray
from marstab._progress import working
from marstab.checks.omissions import LEVEL
from marstab.checks.other_models import Gain, OtherModel, Refitted, Resampled
from marstab.checks.sensitivity import CHECKING, SensitivityAnalysis, gain_of
from marstab.checks.table import Use
from marstab.dynamics import measures
from marstab.fit.fitted import Fitted
from marstab.resampling.bootstrap import Bootstrap

_MOST_STATES = 30  # of a model that gets an interval unasked
_MOST_CELLS = 3_000  # of all its strata's B together


def is_quick_to_resample(fitted: Fitted) -> bool:
    B = fitted.systems.B
    return B.shape[-1] <= _MOST_STATES and B.size <= _MOST_CELLS


class Candidate(NamedTuple):
    """A model that was tried."""

    model: OtherModel
    is_plausible: bool
    is_rejected: bool = False

    @property
    def counts(self) -> bool:
        return self.is_plausible and not self.is_rejected


class Envelope:
    """A `bootstrap` that the user ran replaces the quick one of the amended model."""

    def __init__(
        self,
        analysis: SensitivityAnalysis,
        bootstrap: Bootstrap | None = None,
        method: str = "auto",
    ) -> None:
        self.analysis, amended = analysis, analysis.amended
        self._amended: OtherModel = Refitted(lambda: amended, Gain())
        if bootstrap is not None:
            self._amended = Resampled(resampled(analysis, bootstrap), method)
        self.has_intervals = bootstrap is not None or is_quick_to_resample(amended)

    @cached_property
    def _rejecting(self) -> dict[str, OtherModel | None]:
        """The rivals that reject the amended model. One that cannot be fitted has None."""
        return {
            check.name: outcome.model
            for check, outcome in self.analysis.outcomes(Use.ENVELOPE)
            if Use.ALTERNATIVE not in check.use and outcome.test.pvalue < LEVEL
        }

    @property
    def is_curved_beyond_reach(self) -> bool:
        """Whether curvature is clear, and no model that has it could be fitted."""
        return None in self._rejecting.values()

    @cached_property
    def leader(self) -> str:
        """The name of the model whose estimate is the headline."""
        ranks = {
            name: x.gain.aic_difference for name, x in self._rejecting.items() if x is not None
        }
        return min(ranks, key=ranks.__getitem__, default="amended")

    @cached_property
    def candidates(self) -> dict[str, Candidate]:
        """The models that may enter the envelope, by name.

        They are the amended model, its alternatives and rivals, and the user's own if it was
        amended.
        """
        analysis, found = self.analysis, {}
        if analysis.amendments.applied:
            gain = gain_of(analysis.written, analysis.amended)
            written = Refitted(lambda: analysis.written, gain)
            is_rejected = analysis.amendments.reject_the_model or bool(self._rejecting)
            found["fitted"] = Candidate(written, True, is_rejected)
        found["amended"] = Candidate(self._amended, True, bool(self._rejecting))
        for check, outcome in analysis.outcomes(Use.ENVELOPE):
            if outcome.model is not None:
                is_rejected = self._is_outdone(outcome.model)
                found[check.name] = Candidate(outcome.model, outcome.is_plausible, is_rejected)
        return found

    def _is_outdone(self, model: OtherModel) -> bool:
        """Whether a model would be rejected by the same with the leader's addition too.

        That one is not fitted. It would fit at least as well as the leader, which bounds the test.
        """
        if (leader := self._rejecting.get(self.leader)) is None:
            return False
        beyond = leader.gain.deviance - model.gain.deviance
        return Gain(beyond, leader.gain.parameters).pvalue < LEVEL

    @property
    def members(self) -> dict[str, OtherModel]:
        return {name: x.model for name, x in self.candidates.items() if x.counts}

    @property
    def headline(self) -> OtherModel:
        return self.candidates[self.leader].model

    def ends_of(self, model: OtherModel, alpha: float) -> FloatArray:
        """A model's interval for max_eigenvalue, as (strata, 2), allowing for nearby plots."""
        radius = model.system.radius[:, None]
        if not self.has_intervals or model.system.no_measures:
            return radius + [np.nan, np.nan]
        with working(CHECKING):
            try:
                ends = model.ends(alpha)
            except ValueError:  # No replicate could be refitted, so nothing is ruled out.
                return np.hstack([0 * radius, radius.clip(1)])
        middle = ends.mean(axis=1, keepdims=True)
        return (middle + (ends - middle) * np.sqrt(self.analysis.inflation)).clip(0)

    def ends(self, alpha: float) -> FloatArray:
        """The lowest and the highest ends among the members, as (strata, 2)."""
        radius = self.headline.system.radius
        if self.is_curved_beyond_reach:
            return radius[:, None] * 0 + [0, np.inf]
        ends = np.array([self.ends_of(model, alpha) for model in self.members.values()])
        lower, upper = ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)
        # An interval that allows for bias may miss its own estimate, which would read as an error.
        return np.column_stack([np.minimum(lower, radius), np.maximum(upper, radius)])

    def _every_model(self) -> dict[str, Candidate]:
        others = {
            check.name: Candidate(outcome.model, False)
            for check, outcome in self.analysis.outcomes(Use.RIVAL)
            if outcome.model is not None and Use.ENVELOPE not in check.use
        }
        every = {"fitted": self.candidates["amended"]} | self.candidates | others
        return {name: x for name, x in every.items() if x.model.can_be_fitted}

    def table(self, alpha: float) -> pd.DataFrame:
        """What `Robustness.stability` gives."""
        models = self._every_model()
        radii = [x.model.system.radius for x in models.values()] + [self.headline.system.radius]
        ends = [self.ends_of(x.model, alpha) for x in models.values()] + [self.ends(alpha)]
        if self.headline.system.no_measures:
            radii = [np.nan * radius for radius in radii]
        same = {
            "rejected": [x.is_rejected for x in models.values()] + [False],
            "in_overall": [x.counts for x in models.values()] + [True],
            "aic_difference": [x.model.gain.aic_difference for x in models.values()]
            + [self.headline.gain.aic_difference],
        }

        def of_stratum(g: int) -> pd.DataFrame:
            radius, (lower, upper) = np.array(radii)[:, g], np.array(ends)[:, g].T
            columns = {"max_eigenvalue": radius, "half_life": measures.half_life(radius)}
            columns |= {"lower": lower, "upper": upper}
            return pd.DataFrame(columns | same, pd.Index([*models, "overall"], name="model"))

        return self.analysis.amended.by_stratum(of_stratum)


def resampled(analysis: SensitivityAnalysis, bootstrap: Bootstrap) -> Bootstrap:
    """A user's bootstrap if it is of the amended model; or else one like it that is."""
    is_of_full_model = not bootstrap.calibration.fitted.definition.options.selected
    if is_of_full_model and not analysis.amendments.applied:
        return bootstrap
    return bootstrap.of_another(analysis.amended)

"""Maximum likelihood: by least squares where that is exact, else by climbing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from marstab._base import FloatArray, Seed
from marstab.estimation import checks
from marstab.estimation.least_squares import LeastSquares, is_exact
from marstab.estimation.likelihood import Likelihood
from marstab.estimation.moments import observed_moments, rough_moments
from marstab.estimation.optimise import Peak, maximise
from marstab.estimation.starts import Starts
from marstab.estimation.statespace import StateSpace
from marstab.specification.coordinates import Coordinates

MAX_PARAMETERS = 5000
SAME_PEAK = 1e-3  # log-likelihoods closer than this are one peak
_AGREEING = 8  # by default, stop once so many starts in a row find the same peak


@dataclass(frozen=True)
class Estimate:
    """Parameters, how they were found, and where each start ended."""

    params: FloatArray
    method: str  # "cls", "gls", "ml", or "given" if they were not estimated
    converged: bool = True
    peaks: list[tuple[float, bool, int, int]] = field(default_factory=list)


def least_squares(form: StateSpace, groups: Sequence[str], gls: bool) -> Estimate:
    """Conditional least squares, or with `gls` the likelihood's maximum."""
    panel, structure = form.panel, form.structure
    solver, moments = LeastSquares(structure), observed_moments(panel)
    checks.check_length(panel, structure, panel.pairs, groups)
    checks.check_collinearity(panel, solver, moments, groups)
    with np.errstate(all="ignore"):
        params, converged = solver.fit(moments[None], gls)
    checks.check_noise(panel, structure.matrices(params[0]).Q, moments, groups)
    return Estimate(params[0], "gls" if gls else "cls", bool(converged[0]))


def checked_problem(form: StateSpace, groups: Sequence[str]) -> "Problem":
    """The likelihood to maximise, unless the data plainly cannot determine it."""
    panel, structure = form.panel, form.structure
    checks.check_length(panel, structure, form.counted_rows, groups)
    moments = rough_moments(panel)
    checks.check_collinearity(panel, LeastSquares(structure), moments, groups)
    return Problem(form)


def maximum(form: StateSpace, groups: Sequence[str], starts: int) -> Estimate:
    """The maximum of the likelihood, by the quickest exact way."""
    if is_exact(form.panel, form.structure):
        return least_squares(form, groups, gls=True)
    return checked_problem(form, groups).fit(None, starts)


class Problem:
    """A likelihood to maximise."""

    def __init__(self, form: StateSpace) -> None:
        structure = form.structure
        if structure.size > MAX_PARAMETERS:
            raise ValueError(
                f"With gaps or observation error the limit is {MAX_PARAMETERS:,} "
                f"parameters, and this model has {structure.size:,}. Constrain it, or "
                "use fit_cls()."
            )
        self.form, self.likelihood = form, Likelihood(form)
        self.coordinates = Coordinates(structure)
        self.bounds = np.stack([structure.lower, structure.upper])

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.form, self.coordinates)

    def objective(self, point: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood and its gradient, in the optimiser's coordinates."""
        value, score = self.likelihood(self.coordinates.to_params(point))
        return value, self.coordinates.pull_back(point, score)

    @np.errstate(over="ignore", invalid="ignore")
    def climb(
        self,
        point: FloatArray,
        inverse_hessian: FloatArray | None = None,
        *,
        tolerance: float = 1e-9,
        maxiter: int | None = None,
        callback: Callable[[FloatArray], object] | None = None,
    ) -> Peak:
        """Go uphill from one point."""
        return maximise(
            self.objective,
            point,
            self.starts.inverse_information if inverse_hessian is None else inverse_hessian,
            self.bounds,
            tolerance=tolerance,
            maxiter=1000 + 2 * len(point) if maxiter is None else maxiter,
            callback=callback,
        )

    def fit(
        self,
        start_params: FloatArray | None = None,
        starts: int | None = None,
        rng: Seed = None,
        climb: Callable[[FloatArray], Peak] | None = None,
    ) -> Estimate:
        """Climb from several starts, and keep the highest peak.

        A start that converged is preferred to a higher one that did not, which
        may be on its way up an unbounded spike.
        """
        generator = np.random.default_rng(0 if rng is None else rng)
        size, climb = self.form.structure.size, climb or self.climb
        default = 1 if start_params is not None else int(np.clip(2000 // (size + 1), 1, 30))
        peaks: list[Peak] = []
        for number in range(starts or default):
            if number:
                point = self.starts.random(generator)
            elif start_params is None:
                point = self.starts.first()
            else:
                point = self.coordinates.from_params(start_params)
            peaks.append(climb(point))
            heights = [peak.value for peak in peaks]
            agreed = min(heights) > max(heights) - SAME_PEAK
            if starts is None and len(peaks) == _AGREEING and agreed:
                break
        best = max(peaks, key=lambda peak: (peak.converged, peak.value))
        if best.value == -np.inf:
            raise ValueError(
                "The likelihood is zero wherever the fit started. Either a fixed B is "
                'explosive under initialization="stationary", a fixed Q is not a '
                "covariance, or an observation has no variance."
            )
        record: list[Any] = [peak[1:] for peak in peaks]
        return Estimate(self.coordinates.to_params(best.point), "ml", best.converged, record)

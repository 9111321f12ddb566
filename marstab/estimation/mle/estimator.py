"""The estimator for any model: climbing the filter's likelihood along its exact score."""

import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from marstab._base import BoolArray, FloatArray
from marstab.estimation import identifiability
from marstab.estimation.base import SAME_PEAK, Effort, End, Estimate, Estimator
from marstab.estimation.covariance import collapsed
from marstab.estimation.gls.moments import rough_moments
from marstab.estimation.gls.solver import LeastSquares
from marstab.estimation.mle import bfgs
from marstab.estimation.mle.bfgs import Foresight, Peak
from marstab.estimation.mle.starts import Starts
from marstab.numerics.threads import one_thread
from marstab.specification.specification import Specification
from marstab.statespace.ep import CAREFUL, HURRIED
from marstab.statespace.loglike import Likelihood

MAX_PARAMETERS = 5000
_AGREEING = 8  # by default, stop once so many starts in a row find the same peak
# Other peaks come from observation error or from few data. With neither, fewer starts will do.
_AGREEING_IF_PLAIN, _AMPLE = 4, 30  # and the values for each parameter
_MANY = 100  # parameters, among which one data set's curvature is a poor guide to another's
_NEAR_HEIGHT, _NEAR_ERRORS, _NEAR_PARABOLA = 0.5, 2.0, 0.1  # see `_peak_ahead`


@np.errstate(over="ignore", invalid="ignore")
def _climb(
    likelihood: Likelihood,
    point: FloatArray,
    inverse_hessian: FloatArray,
    effort: Effort,
    is_refit: bool = False,
    foresee: Foresight | None = None,
) -> Peak:
    structure = likelihood.spec.structure
    start = point, inverse_hessian, np.stack([structure.lower, structure.upper])
    maxiter, callback = effort.maxiter, effort.callback
    if effort.method in bfgs.SEARCHES:
        return bfgs.search(
            likelihood.at_point, *start, method=effort.method, maxiter=maxiter, callback=callback
        )
    is_normal = likelihood.spec.panel.surveys.are_normal
    if maxiter is None:
        maxiter = (100 if is_refit and not is_normal else 1000) + 2 * len(point)
    maximise = partial(bfgs.maximise, maxiter=maxiter, callback=callback, foresee=foresee)
    if is_normal:
        return maximise(likelihood.at_point, *start, tolerance=1e-4 if is_refit else 1e-9)
    # This likelihood is only as smooth as its quadrature, so the climb stops sooner.
    hurried, careful = (partial(likelihood.at_point, tolerance=x) for x in (HURRIED, CAREFUL))
    tolerance = 3e-3 if is_refit else 1e-6
    peak = maximise(hurried, *start, tolerance=tolerance, noise=0.01, careful=careful)
    return peak if likelihood.settled else peak._replace(converged=False)


@dataclass(frozen=True)
class WarmRefitter:
    """One climb for each data set, from nearby."""

    spec: Specification
    inverse_hessian: FloatArray  # of the first fit
    rough_point: FloatArray
    chunk = 25

    def _start(self, near: FloatArray) -> FloatArray:
        # The gradient at a variance of exactly zero is zero, whatever the data.
        gone: BoolArray = collapsed(self.spec, near)
        point = self.spec.coordinates.from_params(near)
        return np.where(gone, 0.8 * point + 0.2 * self.rough_point, point)

    def _first_curvature(self, own: Specification) -> FloatArray:
        """The fit's; but with many parameters, a data set's own rough one if that is near exact."""
        is_plain = own.has_plain_states and own.panel.surveys.are_normal and own.penalty is None
        if is_plain and not own.observation.estimates_error and own.structure.size > _MANY:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                found = Starts(own).inverse_information
                if np.isfinite(np.linalg.cholesky(found)).all():  # not so if it nearly exploded
                    return found
        return self.inverse_hessian

    def _refits(self, series: FloatArray, near: FloatArray) -> tuple[FloatArray, FloatArray]:
        count, likelihood = series.shape[1], Likelihood(self.spec)
        params, heights = np.full((count, near.shape[-1]), np.nan), np.full(count, np.nan)
        starts = np.broadcast_to([self._start(x) for x in np.atleast_2d(near)], params.shape)
        for number, start in enumerate(starts):
            if np.isinf(series[:, number]).any():  # the series has exploded
                continue
            likelihood.use(series[:, number])
            curvature = self._first_curvature(likelihood.spec)
            peak = _climb(likelihood, start, curvature, Effort(), is_refit=True)
            if peak.converged:
                params[number] = self.spec.coordinates.to_params(peak.point)
                heights[number] = peak.value
        return params, heights

    def params(self, series: FloatArray, near: FloatArray) -> FloatArray:
        return self._refits(series, near)[0]

    def log_likelihoods(self, series: FloatArray, near: FloatArray) -> FloatArray:
        return self._refits(series, near)[1]


class Climbing(Estimator):
    """Maximum likelihood from several starts."""

    name = "ml"
    description = "maximum likelihood, by the Kalman filter"

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        if not spec.panel.surveys.are_normal:
            self.description = "maximum likelihood, by expectation propagation"

    def check(self) -> None:
        panel, structure = self.spec.panel, self.spec.unshrunk_structure
        identifiability.check_length(panel, structure, self.spec.counted_rows)
        identifiability.check_seen(panel, structure)
        identifiability.check_collinearity(panel, LeastSquares(structure), rough_moments(panel))
        if (size := self.spec.structure.size) > MAX_PARAMETERS:
            raise ValueError(
                f"With gaps or observation error the limit is {MAX_PARAMETERS:,} "
                f"parameters, and this model has {size:,}. Constrain it, or "
                "use fit_cls()."
            )

    def start_params(self) -> FloatArray:
        return self.spec.coordinates.to_params(self.starts.first())

    @property
    def _most_starts(self) -> int:
        return int(np.clip(2000 // (self.spec.structure.size + 1), 1, 30))

    def seconds_to_fit(self, starts: int | None) -> float:
        likelihood, point, times = Likelihood(self.spec), self.starts.first(), []
        with one_thread():
            for _ in range(3):
                began = time.perf_counter()
                likelihood.at_point(point, HURRIED)
                times.append(time.perf_counter() - began)
        size = self.spec.structure.size
        evaluations = 30 + size * (0.2 if self.spec.observation.is_exact else 3)
        if not self.spec.panel.surveys.are_normal:
            evaluations += size**2 / 14  # large models of counts take more steps, and more sweeps
        return min(times) * ((starts or self._most_starts) * evaluations + 2 * size)

    @property
    def _enough_agreeing(self) -> int:
        spec = self.spec
        is_seen = spec.observation.is_exact and not (spec.intercepts or spec.panel.latent.any())
        is_ample = spec.counted.sum() >= _AMPLE * spec.structure.size
        return _AGREEING_IF_PLAIN if is_seen and is_ample else _AGREEING

    def _peak_ahead(
        self, peaks: list[Peak], point: FloatArray, height: float, slope: FloatArray
    ) -> Peak | None:
        """The one of `peaks` on whose shoulder `point` lies, so that a climb need not go on.

        The point must be a little lower and a few standard errors away at most, with the slope
        of a parabola that ends at the peak: twice the rise over the distance.
        """
        for peak in peaks:
            rise, way = peak.value - height, peak.point - point
            if (
                peak.converged
                and 0 < rise < _NEAR_HEIGHT
                and abs(slope @ way / (2 * rise) - 1) < _NEAR_PARABOLA
                and self.starts.in_standard_errors(way) < _NEAR_ERRORS
            ):
                return peak
        return None

    def _peaks(self, effort: Effort) -> list[Peak]:
        spec, rng = self.spec, np.random.default_rng(0 if effort.rng is None else effort.rng)
        climb = partial(
            _climb, Likelihood(spec), inverse_hessian=self.starts.inverse_information, effort=effort
        )
        if effort.start_params is None:
            peaks = [climb(self.starts.first())]
            most = effort.starts or self._most_starts
        else:
            peaks = [climb(spec.coordinates.from_params(effort.start_params))]
            most = effort.starts or 1
        while len(peaks) < most:
            peaks.append(climb(self.starts.random(rng), foresee=partial(self._peak_ahead, peaks)))
            heights = [peak.value for peak in peaks]
            agreed = min(heights) > max(heights) - SAME_PEAK
            if effort.starts is None and len(peaks) == self._enough_agreeing and agreed:
                break
        return peaks

    def fit(self, effort: Effort) -> Estimate:
        with one_thread():
            peaks = self._peaks(effort)
        # A start that did not converge may be on its way up an unbounded spike.
        best = max(peaks, key=lambda peak: (peak.converged, peak.value))
        if best.value == -np.inf:
            raise ValueError(
                "The likelihood is zero wherever the fit started. Either a fixed B is "
                'explosive under initialization="stationary", a fixed Q is not a '
                "covariance, or an observation has no variance."
            )
        ends = [End._make(peak[1:]) for peak in peaks]
        return Estimate(
            self.spec.coordinates.to_params(best.point), self.name, best.converged, ends
        )

    def refitter(self, params: FloatArray) -> WarmRefitter:
        return WarmRefitter(self.spec, self.curvature(params).inverse_hessian, self.starts.first())

"""The estimator for any model: a search of the filter's likelihood along its exact score."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from marstab._base import BoolArray, FloatArray
from marstab._findings import FIT_CLS, Keyword
from marstab._progress import tick
from marstab.estimation import bfgs, identifiability
from marstab.estimation.base import (
    Description,
    Estimate,
    Estimator,
    FitOptions,
    Refitter,
    StartResult,
    same_optimum,
)
from marstab.estimation.bfgs import EarlyStop, Optimum
from marstab.estimation.covariance import on_boundary
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.moments import rough_moments
from marstab.estimation.starts import Starts
from marstab.numerics.threads import one_thread
from marstab.specification import capabilities, sizes
from marstab.specification.specification import Specification
from marstab.statespace.ep import EP_TOL_LOOSE, EP_TOL_TIGHT
from marstab.statespace.loglike import Likelihood

MAX_PARAMETERS = 5000
_AGREEING = 8  # by default, stop once so many starts in a row find the same optimum
# Other optima come from observation error or from few data. With neither, fewer starts will do.
_AGREEING_IF_PLAIN, _AMPLE = 4, 30  # and the values for each parameter
# A search through counts costs ten times as much, and its heights are less exact. The first start
# found the best peak in nine simulated data sets of ten, and in the others it was within 1.5.
_MOST_STARTS, _MOST_STARTS_WITH_SITES = 30, 8
# With counts each start is costly, so the search stops once so many have reached the best peak.
_AGREEING_WITH_SITES = 3
_AGREEING_UNDER_BARRIER = 2  # The other peaks lie at variances of zero, which it rules out.
_CRAWLING = 500  # iterations
_MANY = 100  # parameters, among which one data set's curvature is a poor guide to another's
_NEAR_HEIGHT, _NEAR_ERRORS, _NEAR_PARABOLA = 0.5, 2.0, 0.1  # see `_known_optimum`


@np.errstate(over="ignore", invalid="ignore")
def _optimise(
    likelihood: Likelihood,
    point: FloatArray,
    inverse_hessian: FloatArray,
    options: FitOptions,
    is_refit: bool = False,
    stop_early: EarlyStop | None = None,
) -> Optimum:
    structure = likelihood.spec.structure
    start = point, inverse_hessian, np.stack([structure.lower, structure.upper])
    maxiter = options.maxiter

    def callback(point: FloatArray) -> None:
        tick()
        if options.callback is not None:
            options.callback(point)

    is_normal, is_rough = (
        likelihood.spec.panel.surveys.are_normal,
        is_refit or likelihood.spec.choices.is_quick,
    )
    if maxiter is None:
        maxiter = (100 if is_refit and not is_normal else 1000) + 2 * len(point)
    maximise = partial(bfgs.maximise, maxiter=maxiter, callback=callback, stop_early=stop_early)
    if is_normal:
        return maximise(likelihood.at_point, *start, tolerance=1e-4 if is_rough else 1e-9)
    # This likelihood is only as smooth as its quadrature, so the search stops sooner.
    hurried, careful = (
        partial(likelihood.at_point, tolerance=x) for x in (EP_TOL_LOOSE, EP_TOL_TIGHT)
    )
    tolerance = 3e-3 if is_rough else 1e-6
    optimum = maximise(hurried, *start, tolerance=tolerance, noise=0.01, careful=careful)
    return optimum if likelihood.converged else optimum._replace(converged=False)


@dataclass(frozen=True)
class WarmRefitter:
    """One search for each data set, from nearby."""

    spec: Specification
    inverse_hessian: FloatArray  # of the first fit
    rough_point: FloatArray
    chunk = 25

    def _start(self, near: FloatArray) -> FloatArray:
        # The gradient at a variance of exactly zero is zero, whatever the data.
        gone: BoolArray = on_boundary(self.spec, near)
        point = self.spec.coordinates.from_params(near)
        return np.where(gone, 0.8 * point + 0.2 * self.rough_point, point)

    def _first_curvature(self, own: Specification) -> FloatArray:
        """The fit's; but with many parameters, a data set's own rough one if that is near exact."""
        is_plain = own.dynamics.is_plain and own.panel.surveys.are_normal and own.penalty is None
        if is_plain and not own.observation.estimates_error and own.structure.size > _MANY:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                found = Starts(own).inverse_information
                if np.isfinite(np.linalg.cholesky(found)).all():  # not so if it nearly exploded
                    return found
        return self.inverse_hessian

    def _refits(self, series: FloatArray, near: FloatArray) -> tuple[FloatArray, FloatArray]:
        count, likelihood = series.shape[1], Likelihood(self.spec)
        params, loglikes = np.full((count, near.shape[-1]), np.nan), np.full(count, np.nan)
        starts = np.broadcast_to([self._start(x) for x in np.atleast_2d(near)], params.shape)
        for number, start in enumerate(starts):
            if np.isinf(series[:, number]).any():  # the series has exploded
                continue
            likelihood.use(series[:, number])
            curvature = self._first_curvature(likelihood.spec)
            optimum = _optimise(likelihood, start, curvature, FitOptions(), is_refit=True)
            if optimum.converged:
                params[number] = self.spec.coordinates.to_params(optimum.point)
                loglikes[number] = optimum.value
        return params, loglikes

    def params(self, series: FloatArray, near: FloatArray) -> FloatArray:
        return self._refits(series, near)[0]

    def log_likelihoods(self, series: FloatArray, near: FloatArray) -> FloatArray:
        return self._refits(series, near)[1]


class MaximumLikelihood(Estimator):
    """Maximum likelihood from several starts."""

    name = "ml"
    description = Description("maximum likelihood", "the Kalman filter", "Durbin and Koopman 2012")

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        if not spec.panel.surveys.are_normal:
            self.description = Description(
                "maximum likelihood", "expectation propagation", "Minka 2001"
            )

    def check(self) -> None:
        panel, structure = self.spec.panel, self.spec.unshrunk_structure
        sizes.check_filter(len(panel.y), *self.spec.observation.Z.T.shape)
        identifiability.check_length(panel, structure, self.spec.counted_rows)
        identifiability.check_seen(panel, structure)
        identifiability.check_collinearity(panel, LeastSquares(structure), rough_moments(panel))
        if (size := self.spec.structure.size) > MAX_PARAMETERS:
            way = f", or use {FIT_CLS}" if capabilities.allows(self.spec, "fit_cls") else ""
            raise ValueError(
                f"With gaps or observation error the limit is {MAX_PARAMETERS:,} "
                f"parameters, and this model has {size:,}. Constrain it{way}."
            )

    def start_params(self) -> FloatArray:
        return self.spec.coordinates.to_params(self.starts.first())

    @property
    def _most_starts(self) -> int:
        most = _MOST_STARTS if self.spec.panel.surveys.are_normal else _MOST_STARTS_WITH_SITES
        return int(np.clip(2000 // (self.spec.structure.size + 1), 1, most))

    @property
    def _enough_agreeing(self) -> int:
        spec = self.spec
        if spec.barrier is not None:
            return _AGREEING_UNDER_BARRIER
        if not spec.panel.surveys.are_normal:
            return _AGREEING_WITH_SITES
        has_hidden = spec.intercepts or spec.panel.latent.any() or spec.panel.n_factors
        is_seen = spec.observation.is_exact and not has_hidden
        is_ample = spec.counted.sum() >= _AMPLE * spec.structure.size
        return _AGREEING_IF_PLAIN if is_seen and is_ample else _AGREEING

    def _known_optimum(
        self, optima: list[Optimum], point: FloatArray, loglike: float, score: FloatArray
    ) -> Optimum | None:
        """The one of `optima` on whose shoulder `point` lies, so that a search need not go on.

        The point must be a little lower and a few standard errors away at most, with the slope
        of a parabola that ends at the optimum: twice the rise over the distance.
        """
        for optimum in optima:
            expected_gain, way = optimum.value - loglike, optimum.point - point
            if (
                optimum.converged
                and 0 < expected_gain < _NEAR_HEIGHT
                and abs(score @ way / (2 * expected_gain) - 1) < _NEAR_PARABOLA
                and self.starts.in_standard_errors(way) < _NEAR_ERRORS
            ):
                return optimum
        return None

    def _has_collapsed(self, optimum: Optimum) -> bool:
        """Whether a search through counts has crawled to a singular Q.

        The likelihood is then nearly flat in B, and each further start crawls to another point.
        """
        spec, structure = self.spec, self.spec.structure
        if spec.panel.surveys.are_normal or optimum.iterations < _CRAWLING:
            return False
        gone = on_boundary(spec, spec.coordinates.to_params(optimum.point))
        return bool((gone & structure.uses(structure.index.noise)).any())

    def _optima(self, options: FitOptions) -> list[Optimum]:
        spec, rng = self.spec, np.random.default_rng(0 if options.rng is None else options.rng)
        optimise = partial(
            _optimise,
            Likelihood(spec),
            inverse_hessian=self.starts.inverse_information,
            options=options,
        )
        if options.start_params is None:
            optima = [optimise(self.starts.first())]
            most = options.starts or self._most_starts
        else:
            optima = [optimise(spec.coordinates.from_params(options.start_params))]
            most = options.starts or 1
        if options.starts is None and self._has_collapsed(optima[0]):
            return optima
        while len(optima) < most:
            optima.append(
                optimise(self.starts.random(rng), stop_early=partial(self._known_optimum, optima))
            )
            loglikes = [optimum.value for optimum in optima]
            agreed = min(loglikes) > max(loglikes) - same_optimum(spec)
            if options.starts is None and len(optima) == self._enough_agreeing and agreed:
                break
        return optima

    def fit(self, options: FitOptions) -> Estimate:
        with one_thread():
            optima = self._optima(options)
        # A start that did not converge may be on its way up an unbounded spike.
        best = max(optima, key=lambda optimum: (optimum.converged, optimum.value))
        if best.value == -np.inf:
            raise ValueError(
                "The likelihood is zero wherever the fit started. Either a fixed B is explosive "
                f"under {Keyword('initialization', 'stationary')}, a fixed Q is not a covariance, "
                "or an observation has no variance."
            )
        ends = [StartResult._make(optimum[1:]) for optimum in optima]
        return Estimate(
            self.spec.coordinates.to_params(best.point), self.name, best.converged, ends
        )

    def refitter(self, params: FloatArray) -> Refitter:
        return WarmRefitter(self.spec, self.curvature(params).inverse_hessian, self.starts.first())

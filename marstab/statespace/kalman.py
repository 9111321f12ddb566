"""statsmodels' Kalman filter and smoother, loaded with a `StateSpace`.

This is the only file that uses the filter's private names. `SmootherWorkspace` writes into
the compiled filter's own arrays, which spares a copy of every matrix and every
output at each of an optimiser's steps.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

from marstab._base import BoolArray, FloatArray
from marstab.numerics import linalg
from marstab.specification import sizes
from marstab.specification.parts.observation import Observation
from marstab.specification.specification import Specification
from marstab.specification.state_space import StateSpace


class StatsmodelsAdapter:
    """Writes matrices into statsmodels' arrays, whose index t leads to row t + 1."""

    def __init__(self, spec: Specification) -> None:
        panel, observation = spec.panel, spec.observation
        self._Z, rows, kinds = observation.Z, len(panel.stratum), len(spec.dynamics.kinds.row)
        series, states = self._Z.shape
        sizes.check_filter(rows, states, series)
        # After the last row comes one more step of its own kind.
        kind = np.append(spec.dynamics.kinds.of_row[1:], spec.dynamics.kinds.of_row[-1])
        has_step, run = np.append(panel.has_step[1:], True), np.append(panel.run[1:], 0)
        self._noise = np.where(has_step, kind, kinds + run)
        self._transition = np.where(has_step, kind, kinds + spec.carry_kind[run])
        self._next = np.append(np.arange(1, rows), rows - 1)
        self._error = observation.kind if observation.kind.any() else observation.kind[:1]
        if has_step.all() and kinds == 1:
            self._transition = self._noise = kind[:1]
        self._shapes = {
            "transition": (states, states, len(self._transition)),
            "state_cov": (states, states, len(self._noise)),
            "state_intercept": (states, rows),
            "obs_cov": (series, series, len(self._error)),
            "obs_intercept": (series, rows if observation.has_offset else 1),
        }

    def write(self, system: StateSpace, arrays: Mapping[str, FloatArray]) -> None:
        """Fill statsmodels' Fortran-ordered `arrays`."""
        T, W = system.T.mT, system.W
        if len(self._transition) > 1:
            # The step into a run forgets all that is not carried, and its noise is the
            # first state's.
            T = np.concatenate([T, system.carry.mT])
            W = np.concatenate([W, system.first_cov])
        for name, values, which in (
            ("transition", T, self._transition),
            ("state_cov", W, self._noise),
            ("state_intercept", system.c, self._next),
            ("obs_cov", system.H, self._error),
        ):
            values.take(which, axis=0, out=arrays[name].T, mode="clip")
        if system.d is not None:
            arrays["obs_intercept"].T[:] = system.d

    def load(self, ssm: Any, system: StateSpace, samples: FloatArray) -> Any:
        """Give `ssm` the samples and the matrices, through statsmodels' public interface."""
        arrays = {
            name: np.zeros(shape, system.c.dtype, "F") for name, shape in self._shapes.items()
        }
        self.write(system, arrays)
        ssm.bind(np.array(samples.T, order="F"))
        ssm["design"], ssm["selection"] = self._Z, np.eye(self._Z.shape[1])
        for name, array in arrays.items():
            ssm[name] = array
        ssm.initialize_known(system.c[0], system.first_cov[0].copy("F"))
        ssm.tolerance = 0  # the steady-state short cut is wrong across gaps
        return ssm

    def new(self, system: StateSpace, samples: FloatArray) -> Any:
        """A loaded smoother that nothing else uses."""
        ssm = kalman_smoother.KalmanSmoother(*self._Z.shape, nobs=len(samples))
        return self.load(ssm, system, samples)


def dropped_a_value(ssm: Any) -> bool:
    """Whether the last pass met a singular forecast covariance, and skipped over it."""
    last = ssm._kalman_filters[ssm.prefix]
    if ssm.filter_univariate:
        return bool(last.nobs_kendog_univariate_singular)
    return bool(np.any(last.univariate_filter))


class Output(NamedTuple):
    """Views of the last pass, with rows on the first axis.

    Where some series are missing, the last three hold the observed ones first.
    """

    r: FloatArray  # Durbin and Koopman's, for the step into each row
    N: FloatArray
    smoothed: FloatArray
    predicted: FloatArray
    predicted_cov: FloatArray
    filtered: FloatArray
    filtered_cov: FloatArray
    u: FloatArray
    gain: FloatArray  # transposed
    solved_design: FloatArray  # (F^-1 Z)'


class SmootherWorkspace:
    """Repeated passes of the filter and smoother over samples with one pattern of gaps."""

    def __init__(
        self, spec: Specification, system: StateSpace, samples: FloatArray, errors: bool
    ) -> None:
        self._adapter, self._observation = StatsmodelsAdapter(spec), spec.observation
        self.seen = ~np.isnan(samples)
        # statsmodels moves the observed series to the front of each row.
        order = np.argsort(~self.seen, axis=1, kind="stable")
        self._row, self._place = np.nonzero(np.take_along_axis(self.seen, order, 1))
        self._series = order[self._row, self._place]
        ssm = self._adapter.new(system, samples)
        ssm.conserve_memory = kalman_filter.MEMORY_NO_STD_FORECAST
        wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        if errors:
            wanted |= kalman_smoother.SMOOTHER_DISTURBANCE
        self._filter = ssm._filter()
        self._smoother = ssm._smooth(wanted)
        self._arrays, self._model = ssm._representations["d"], ssm._statespaces["d"]
        self._singular = np.asarray(self._filter.univariate_filter)
        self.terms = np.asarray(self._filter.loglikelihood)  # by row, of the last pass
        views = (
            self._smoother.scaled_smoothed_estimator,
            self._smoother.scaled_smoothed_estimator_cov,
            self._smoother.smoothed_state,
            self._filter.predicted_state,
            self._filter.predicted_state_cov,
            self._filter.filtered_state,
            self._filter.filtered_state_cov,
            self._smoother.smoothing_error,
            self._filter.kalman_gain,
            self._filter.tmp3,
        )
        self.output = Output._make(np.asarray(v).T[: ssm.nobs] for v in views)

    def set_samples(self, samples: FloatArray) -> None:
        self._arrays["obs"].T[:] = samples

    def filter(self, system: StateSpace) -> float:
        """The log-likelihood; -inf if some observation has no variance."""
        self._adapter.write(system, self._arrays)
        self._model.initialize_known(system.c[0], system.first_cov[0].copy("F"))
        self._singular[:] = 0
        self._filter()
        value = float(self.terms.sum())
        return value if np.isfinite(value) and not self._singular.any() else -np.inf

    def smooth(self) -> None:
        """Smooth what was last filtered."""
        self._smoother()

    # A sample less its prediction from the others is u / D, with the variance 1 / D.
    # The next three give u and D for each sample that is `seen`, row by row.

    def u(self) -> FloatArray:
        return self.output.u[self._row, self._place]

    def D(self, system: StateSpace) -> FloatArray:
        """The diagonal of D[t] = F^-1 + K' N[t+1] K, with F the forecast errors' covariance."""
        output, row, place = self.output, self._row, self._place
        gain, carried = output.gain[:-1], np.zeros(output.u.shape)
        carried[:-1] = np.einsum("tis,tis->ti", gain @ output.N[1:], gain)
        if self._observation.shares_states:
            F = forecast_cov(self._observation, system, output.predicted_cov, self.seen)
            precision = linalg.diagonal(np.linalg.inv(F))[self.seen]
        else:  # each series has a state to itself, so F^-1 Z holds that diagonal
            precision = output.solved_design[row, self._observation.slot[self._series], place]
        return precision + carried[row, place]

    def filtering_u_and_D(self, system: StateSpace) -> tuple[FloatArray, FloatArray]:
        """u and D if no later row had been seen: F^-1 v, and the diagonal of F^-1."""
        output, observation = self.output, self._observation
        errors = self._arrays["obs"].T - output.predicted[:, observation.slot]
        errors = np.where(self.seen, errors if system.d is None else errors - system.d, 0)
        inverse = np.linalg.inv(forecast_cov(observation, system, output.predicted_cov, self.seen))
        return linalg.apply(inverse, errors)[self.seen], linalg.diagonal(inverse)[self.seen]


def forecast_cov(
    observation: Observation, system: StateSpace, predicted_cov: FloatArray, seen: BoolArray
) -> FloatArray:
    """F = Z P Z' + H in each row, with the identity's entries for the samples not `seen`."""
    slot = observation.slot
    F = predicted_cov[:, slot[:, None], slot] + system.H[observation.kind]
    return np.where(linalg.outer(seen, seen), F, np.eye(len(slot)))

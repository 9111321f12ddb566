"""statsmodels' Kalman filter and smoother, loaded with a `System`.

This is the only file that uses statsmodels' private names. `Passes` writes into
the compiled filter's own arrays, which spares a copy of every matrix and every
output at each of an optimiser's steps.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

from marstab._base import FloatArray
from marstab.estimation.statespace import StateSpace, System


class Loader:
    """Writes systems into statsmodels' arrays, whose index t leads to row t + 1."""

    def __init__(self, form: StateSpace) -> None:
        panel, structure = form.panel, form.structure
        self._form, groups = form, panel.n_groups
        (rows, series), states = form.obs.shape, form.k_states
        # After the last row comes one more step of its own group.
        group = np.append(panel.group[1:], panel.group[-1])
        linked = np.append(panel.linked[1:], True)
        self._transition = np.where(linked, group, groups)
        self._noise = np.where(linked, group, groups + np.append(panel.piece[1:], 0))
        self._next = np.append(np.arange(1, rows), rows - 1)
        self._error = panel.group
        if linked.all():
            self._transition = self._noise = group[:1]
        if all((part == part[0]).all() for part in (structure.index.R, structure.value.R)):
            self._error = group[:1]
        self.shapes = {
            "transition": (states, states, len(self._transition)),
            "state_cov": (states, states, len(self._noise)),
            "state_intercept": (states, rows),
            "obs_cov": (series, series, len(self._error)),
            "obs_intercept": (series, rows if form.has_offset else 1),
        }

    def write(self, system: System, arrays: Mapping[str, Any]) -> None:
        """Fill Fortran-ordered `arrays` of the shapes in `shapes`."""
        T, W = system.T.mT, system.W
        if len(self._transition) > 1:
            T = np.concatenate([T, np.zeros_like(T[:1])])
            W = np.concatenate([W, system.prior_cov])
        for name, values, which in (
            ("transition", T, self._transition),
            ("state_cov", W, self._noise),
            ("state_intercept", system.intercept, self._next),
            ("obs_cov", system.H, self._error),
        ):
            values.take(which, axis=0, out=arrays[name].T, mode="clip")
        if self._form.has_offset:
            arrays["obs_intercept"].T[:] = self._form.series_offset(system)

    def bind(self, ssm: Any) -> Any:
        """Give `ssm` the data and what never changes."""
        ssm.bind(np.array(self._form.obs.T, order="F"))
        ssm["design"], ssm["selection"] = self._form.design, np.eye(self._form.k_states)
        ssm.tolerance = 0  # the steady-state short cut is wrong across gaps
        return ssm

    def load(self, ssm: Any, system: System) -> Any:
        """Give `ssm` a system, through statsmodels' public interface."""
        dtype = system.intercept.dtype
        arrays = {k: np.zeros(shape, dtype, "F") for k, shape in self.shapes.items()}
        self.write(system, arrays)
        for name, array in arrays.items():
            ssm[name] = array
        ssm.initialize_known(system.intercept[0], system.prior_cov[0])
        return ssm

    def new(self, system: System) -> Any:
        """A smoother of its own, with the data and `system`."""
        rows, series = self._form.obs.shape
        ssm = kalman_smoother.KalmanSmoother(series, self._form.k_states, nobs=rows)
        return self.load(self.bind(ssm), system)


def dropped_a_value(ssm: Any) -> bool:
    """Whether the last pass met a singular forecast covariance, and skipped over it."""
    return bool(np.any(ssm._kalman_filters[ssm.prefix].univariate_filter))


def fixed_params(model: Any) -> dict[str, float]:
    """What `fix_params` holds at present."""
    return dict(model._fixed_params) if model._has_fixed_params else {}


class Output(NamedTuple):
    """Views of the last pass, rows first. Where some series are missing, the last
    three hold the observed ones first."""

    r: FloatArray  # Durbin and Koopman's, for the step into each row
    N: FloatArray
    smoothed: FloatArray
    filtered_cov: FloatArray
    u: FloatArray
    gain: FloatArray  # transposed
    solved_design: FloatArray  # (F^-1 Z)'


class Passes:
    """Repeated passes of the filter and smoother over data with one pattern of gaps."""

    def __init__(self, form: StateSpace, system: System, errors: bool) -> None:
        self._loader = Loader(form)
        ssm = self._loader.new(system)
        ssm.conserve_memory = kalman_filter.MEMORY_NO_STD_FORECAST
        wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        self._filter = ssm._filter()
        self._smoother = ssm._smooth(wanted | kalman_smoother.SMOOTHER_DISTURBANCE * errors)
        self._arrays, self._model = ssm._representations["d"], ssm._statespaces["d"]
        self._singular = np.asarray(self._filter.univariate_filter)
        self._terms = np.asarray(self._filter.loglikelihood)
        views = (
            self._smoother.scaled_smoothed_estimator,
            self._smoother.scaled_smoothed_estimator_cov,
            self._smoother.smoothed_state,
            self._filter.filtered_state_cov,
            self._smoother.smoothing_error,
            self._filter.kalman_gain,
            self._filter.tmp3,
        )
        self._output = Output._make(np.asarray(v).T[: len(form.obs)] for v in views)

    def set_data(self, obs: FloatArray) -> None:
        self._arrays["obs"].T[:] = obs

    def filter(self, system: System) -> float:
        """The log-likelihood; -inf if some observation has no variance."""
        self._loader.write(system, self._arrays)
        self._model.initialize_known(system.intercept[0], system.prior_cov[0].T)
        self._singular[:] = 0
        self._filter()
        value = float(self._terms.sum())
        return value if np.isfinite(value) and not self._singular.any() else -np.inf

    def smooth(self) -> Output:
        """Smooth what was last filtered."""
        self._smoother()
        return self._output

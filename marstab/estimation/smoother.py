"""The one smoother: states, predictions and residuals of a model at given parameters."""

from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import INVERT_UNIVARIATE, SOLVE_LU

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.panel import over_replicates
from marstab.dynamics import linalg
from marstab.estimation import kalman
from marstab.estimation.likelihood import forecast_cov
from marstab.specification.parts.first_state import Normal
from marstab.specification.parts.system import effect_by_row
from marstab.specification.specification import Specification

INFORMATION_SETS = ("predicted", "filtered", "smoothed")
_COMPLEX_STEP = 1e-20


class Smoother:
    """Everything here is computed when it is first asked for.

    `samples` replace those of `spec` in the filter, and leave the first states as they are.
    """

    def __init__(
        self, spec: Specification, params: FloatArray, samples: FloatArray | None = None
    ) -> None:
        self.spec, self.params, self.system = spec, params, spec.state_space(params)
        self.samples = spec.samples if samples is None else samples

    def hiding(self, rows: IntArray) -> "Smoother":
        """The same, as if `rows` had not been seen."""
        samples = self.samples.copy()
        samples[rows] = np.nan
        return Smoother(self.spec, self.params, samples)

    @property
    def is_defined(self) -> bool:
        """Whether the parameters define a model."""
        m = self.system.matrices
        variances = linalg.is_covariance(m.Q.real) and linalg.is_covariance(m.R.real)
        return bool(np.isfinite(self.params).all()) and variances and self.spec.allows(self.system)

    def load(self, ssm: Any) -> None:
        """Give the samples and matrices to a filter of statsmodels'."""
        kalman.Loader(self.spec).load(ssm, self.system, self.samples)

    def new_filter(self) -> Any:
        return kalman.Loader(self.spec).new(self.system, self.samples)

    @cached_property
    def filtered(self) -> Any:
        """statsmodels' filter results."""
        if np.iscomplexobj(self.params):
            solver = INVERT_UNIVARIATE | SOLVE_LU  # Cholesky's factor is not complex-safe
            return self.new_filter().filter(complex_step=True, inversion_method=solver)
        return self.new_filter().filter()

    @cached_property
    def smoothed(self) -> Any:
        """statsmodels' smoother results."""
        return self.new_filter().smooth()

    @cached_property
    def log_likelihood(self) -> float:
        """It is -inf where the parameters define no model."""
        if not self.spec.allows(self.system):
            return -np.inf
        ssm = self.new_filter()
        value = float(ssm.loglike())
        return -np.inf if kalman.dropped_a_value(ssm) else value

    @property
    def log_likelihood_by_row(self) -> FloatArray:
        return self.filtered.llf_obs

    def states(self, information_set: str) -> Normal:
        """The whole state in each row, given the rows before it, up to it, or all."""
        output = self.smoothed if information_set == "smoothed" else self.filtered
        rows = len(self.samples)
        return Normal(
            getattr(output, f"{information_set}_state").T[:rows],
            getattr(output, f"{information_set}_state_cov").T[:rows],
        )

    def variables(self, information_set: str) -> Normal:
        """The part of `states` that users see; NaN in pieces with no data."""
        (mean, cov), slots = self.states(information_set), self.spec.dynamics.slots
        mean, cov = mean[:, slots], cov[:, slots[:, None], slots]
        own = np.arange(len(slots))
        cov[:, own, own] = cov[:, own, own].clip(0)  # rounding leaves some at -1e-16
        mean[self.spec.panel.idle] = cov[self.spec.panel.idle] = np.nan
        return Normal(mean, cov)

    def signal(self, states: FloatArray) -> FloatArray:
        """Z x + d: the mean of each series, given each row's state."""
        signal = states[:, self.spec.observation.slot]
        return signal if self.system.d is None else signal + self.system.d

    @cached_property
    def predictable(self) -> BoolArray:
        """The rows that the model predicts, and does not take as given."""
        panel = self.spec.panel
        return (panel.linked | (not self.spec.first_state.takes_first_row)) & ~panel.idle

    def prediction(self, information_set: str, signal_only: bool) -> Normal:
        """The distribution of a sample of each species, in each row."""
        observation, state = self.spec.observation, self.states(information_set)
        series = observation.reported[: len(self.spec.panel.species)]
        slots = observation.slot[series]
        mean, cov = self.signal(state.mean)[:, series], state.cov[:, slots[:, None], slots]
        if not signal_only:
            cov += self.system.H[:, series[:, None], series][observation.kind]
        void = ~self.predictable if information_set == "predicted" else self.spec.panel.idle
        mean[void] = cov[void] = np.nan
        return Normal(mean, cov)

    @cached_property
    def _one_step(self) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of each series' signal, given the rows before."""
        spec, panel, system = self.spec, self.spec.panel, self.system
        if spec.is_regression and (panel.pairs == panel.linked).all():  # no filter is needed
            mean = system.c + effect_by_row(panel, system.T, np.roll(panel.mean, 1, axis=0))
            variance = linalg.diagonal(system.W)[panel.group]
        else:
            mean, cov = self.states("predicted")
            variance = linalg.diagonal(cov).clip(0)
        void = np.where(self.predictable, 0, np.nan)[:, None]
        return self.signal(mean) + void, variance[:, spec.observation.slot] + void

    def _by_species(self, by_series: FloatArray) -> FloatArray:
        """Values by series, as (rows, replicates, species)."""
        y = self.spec.panel.y
        return by_series[:, : y[0].size].reshape(y.shape)

    @property
    def fitted_values(self) -> FloatArray:
        """Each species' prediction from the rows before."""
        return self._by_species(self._one_step[0])[:, 0]

    @cached_property
    def residuals(self) -> FloatArray:
        """One-step errors, averaged over any replicates."""
        return over_replicates(self.spec.panel.y - self._by_species(self._one_step[0]), axis=1)

    @cached_property
    def residual_spread(self) -> FloatArray:
        """Their standard deviations."""
        seen = np.isfinite(self.spec.panel.y)
        errors = self._by_species(linalg.diagonal(self.system.H)[self.spec.observation.kind])
        error_of_mean = (errors * seen).sum(axis=1) / seen.sum(axis=1).clip(1) ** 2
        return np.sqrt(self._by_species(self._one_step[1])[:, 0] + error_of_mean)

    @cached_property
    def past(self) -> FloatArray:
        """The species and covariates from which each row is predicted; NaN after a gap."""
        panel, p = self.spec.panel, len(self.spec.panel.species)
        values, state = np.hstack([panel.mean, panel.u]), panel.mean
        if not (self.spec.is_regression and panel.complete):
            values[:, panel.variable_columns] = self.variables("predicted").mean
            state = self.variables("filtered").mean[:, :p]
        follows = panel.linked & np.roll(panel.seen, 1)
        values[:, :p] = np.where(follows[:, None], np.roll(state, 1, axis=0), np.nan)
        return values

    def _innovations(self) -> Normal:
        """Forecast errors and their covariance; 0 and the identity for a value not counted."""
        mean, cov = self.states("predicted")
        error = np.where(self.spec.counted, np.nan_to_num(self.samples) - self.signal(mean), 0)
        return Normal(error, forecast_cov(self.spec, self.system, cov))

    @property
    def independent_errors(self) -> FloatArray:
        """Forecast errors by series, made independent by Cholesky's factor."""
        error, cov = self._innovations()
        white = np.linalg.solve(np.linalg.cholesky(cov), error[..., None])[..., 0]
        return np.where(self.spec.counted, white, np.nan)

    def information_and_scores(self) -> tuple[FloatArray, FloatArray]:
        """Harvey's (1989, eq. 3.4.69) information matrix and each row's score, by complex steps.

        The matrix sums dv' F^-1 dv + tr(F^-1 dF F^-1 dF) / 2 over the forecast errors v.
        """
        whiten = np.linalg.inv(np.linalg.cholesky(self._innovations().cov))
        effects, scores = [], []
        for direction in np.eye(len(self.params)):
            moved = Smoother(self.spec, self.params + 1j * _COMPLEX_STEP * direction)
            error, cov = (part.imag / _COMPLEX_STEP for part in moved._innovations())
            parts = [whiten @ error[..., None], whiten @ cov @ whiten.mT / np.sqrt(2)]
            effects.append(np.concatenate([part.ravel() for part in parts]))
            scores.append(moved.log_likelihood_by_row.imag / _COMPLEX_STEP)
        stacked = np.array(effects)
        return stacked @ stacked.T, np.array(scores).T

"""The one smoother: states, predictions and residuals of a model at given parameters."""

from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import INVERT_UNIVARIATE, SOLVE_LU

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.panel import over_replicates
from marstab.families.family import Gaussian, Samples
from marstab.numerics import linalg
from marstab.specification import capabilities
from marstab.specification.specification import Specification
from marstab.specification.state_space import Normal, StateSpace, effect_by_row
from marstab.statespace import kalman
from marstab.statespace.ep import ExpectationPropagation

INFORMATION_SETS = ("predicted", "filtered", "smoothed")
_COMPLEX_STEP = 1e-20


class UndefinedLikelihood(ValueError):
    """Expectation propagation can find no sites at these parameters."""

    def __str__(self) -> str:
        return "At these parameters the samples have no likelihood that a float can hold."


def _with_undefined(mean: FloatArray, cov: FloatArray, undefined: BoolArray) -> Normal:
    """The distribution with NaN for the entries that are `undefined`."""
    undefined = np.broadcast_to(undefined, mean.shape)
    return Normal(
        np.where(undefined, np.nan, mean),
        np.where(undefined[..., None] | undefined[:, None], np.nan, cov),
    )


class Smoother:
    """A model's states and predictions, each computed when it is first asked for.

    The filter sees normal sites for counts and censored values. Smoothed states and the
    likelihood have those chosen from all the rows; predictions, those from no later row.

    `samples` replace those of `spec` in the filter, and leave the first states as they are.
    """

    def __init__(
        self, spec: Specification, params: FloatArray, samples: FloatArray | None = None
    ) -> None:
        self.spec, self.params, self.system = spec, params, spec.state_space(params)
        self.samples = spec.samples if samples is None else samples
        self._has_own_samples = samples is not None

    def hiding(self, rows: IntArray) -> "Smoother":
        """The smoother as it would be if `rows` had not been seen."""
        samples = self.samples.copy()
        samples[rows] = np.nan
        return Smoother(self.spec, self.params, samples)

    @property
    def is_defined(self) -> bool:
        """Whether the parameters define a model."""
        m = self.system.matrices
        variances = linalg.is_covariance(m.Q.real) and linalg.is_covariance(m.R.real)
        return bool(np.isfinite(self.params).all()) and variances and self.spec.allows(self.system)

    def _propagated(self, filtering: bool) -> ExpectationPropagation:
        found = ExpectationPropagation(self.spec, self.samples, filtering)
        found.system = self.system
        if found.has_sites and found.run(self.system) == -np.inf:
            raise UndefinedLikelihood
        return found

    @cached_property
    def _sites(self) -> ExpectationPropagation:
        return self._propagated(filtering=False)

    @cached_property
    def _filtering_sites(self) -> ExpectationPropagation:
        return self._propagated(filtering=True)

    @property
    def converged(self) -> bool:
        """Whether expectation propagation converged."""
        try:
            return self._sites.converged
        except UndefinedLikelihood:
            return False

    def load(self, ssm: Any) -> None:
        """Give the samples and matrices to a filter of statsmodels'."""
        found = self._sites
        kalman.StatsmodelsAdapter(self.spec).load(ssm, found.system, found.samples)

    def new_filter(self, filtering: bool = False) -> Any:
        found = self._filtering_sites if filtering else self._sites
        return kalman.StatsmodelsAdapter(self.spec).new(found.system, found.samples)

    @cached_property
    def filtered(self) -> Any:
        """statsmodels' filter results."""
        if np.iscomplexobj(self.params):
            solver = INVERT_UNIVARIATE | SOLVE_LU  # Cholesky's factor is not complex-safe
            return self.new_filter().filter(complex_step=True, inversion_method=solver)
        return self.new_filter(filtering=True).filter()

    @cached_property
    def smoothed(self) -> Any:
        """statsmodels' smoother results."""
        return self.new_filter().smooth()

    @cached_property
    def _first_rows(self) -> "Smoother":
        return Smoother(self.spec.first_rows, self.params)

    @cached_property
    def _arrivals(self) -> "Smoother":
        return Smoother(self.spec.arrivals, self.params)

    @cached_property
    def _needs_no_filter(self) -> bool:
        """Whether each row is a regression on rows that were all seen."""
        panel = self.spec.panel
        is_whole = self.spec.is_regression and bool((panel.pairs == panel.has_step).all())
        return is_whole and not self._has_own_samples

    def _regression_log_likelihood(self) -> float:
        panel, p = self.spec.panel, len(self.spec.panel.species)
        try:
            root = np.linalg.cholesky(self.system.matrices.Q)
        except np.linalg.LinAlgError:
            return -np.inf
        errors = effect_by_row(panel, np.linalg.inv(root), panel.mean - self._one_step[0][:, :p])
        log_sizes = np.log(linalg.diagonal(root))[panel.stratum]
        return float(-(errors**2 / 2 + log_sizes + np.log(2 * np.pi) / 2)[panel.has_step].sum())

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood, or -inf where the parameters define no model."""
        if not self.spec.allows(self.system):
            return -np.inf
        if self.spec.panel.not_normal.any() or self.spec.arriving.any():
            try:
                return float(self.log_likelihood_by_row.sum())
            except UndefinedLikelihood:
                return -np.inf
        if self._needs_no_filter:
            return self._regression_log_likelihood() + float(self._absorbed_by_row.sum())
        ssm = self.new_filter()
        value = float(ssm.loglike() + self._absorbed_by_row.sum())
        return -np.inf if kalman.dropped_a_value(ssm) else value

    @property
    def log_likelihood_by_row(self) -> FloatArray:
        terms = self._sites.terms() if self._sites.has_sites else self.filtered.llf_obs.copy()
        if self.spec.arriving.any():
            terms[self.spec.arrival_rows] -= self._arrivals.log_likelihood_by_row
        if self.spec.updating.any():
            terms[self.spec.panel.firsts] -= self._first_rows._sites.terms()
        return terms + self._absorbed_by_row

    @property
    def _absorbed_by_row(self) -> FloatArray:
        absorbed = self.spec.absorbed
        return np.zeros(len(self.samples)) if absorbed is None else absorbed.by_row(self.params)

    @cached_property
    def updated_system(self) -> StateSpace:
        """`system`, with the states that samples taken as given have updated."""
        spec = self.spec
        if not spec.given:
            return self.system
        first = None
        if spec.updating.any():
            (mean, cov), fresh = self._first_rows.states("smoothed"), spec.first_state.not_carried
            first = Normal(mean * fresh, cov * linalg.outer(fresh, fresh))
        system = spec.state_space(self.params, first)
        if spec.arriving.any():
            rows, (mean, cov) = spec.arrival_rows, self._arrivals.states("smoothed")
            at, i = np.nonzero(spec.panel.arrives[rows])
            system.c[rows[at], i] = mean[at, i]
            system.W[spec.dynamics.kinds.of_row[rows[at]], i, i] = cov[at, i, i].clip(0)
        return system

    def states(self, information_set: str) -> Normal:
        """The whole state in each row, given the rows before it, up to it, or all."""
        output = self.smoothed if information_set == "smoothed" else self.filtered
        rows = len(self.samples)
        mean = getattr(output, f"{information_set}_state").T[:rows]
        cov = getattr(output, f"{information_set}_state_cov").T[:rows]
        if information_set == "predicted" and self.spec.updating.any():
            mean, cov, firsts = mean.copy(), cov.copy(), self.spec.panel.firsts
            mean[firsts] += (self.updated_system.c - self.system.c)[firsts]
            cov[firsts] += self.updated_system.first_cov - self.system.first_cov
        return Normal(mean, cov)

    def filtered_at(self, params: FloatArray, rows: IntArray) -> Normal:
        """The state in some `rows` given the samples so far, for each of a stack of `params`.

        Counts keep the sites that they have here, so that each takes one pass of the filter.
        """
        own = Normal._make(part[rows] for part in self.states("filtered"))
        found = Normal._make(np.repeat(part[None], len(params), axis=0) for part in own)
        is_known = np.abs(own.cov).max() <= 1e-12 * np.abs(self.system.W).max()
        if is_known and not self.spec.observation.has_offset:
            return found
        sites = self._sites
        workspace = kalman.SmootherWorkspace(self.spec, sites.system, sites.samples, False)
        for k, one in enumerate(params):
            system = self.spec.state_space(one)
            system = system._replace(H=system.H + (sites.system.H - self.system.H))
            if self.spec.allows(system) and workspace.filter(system) > -np.inf:
                found.mean[k] = workspace.output.filtered[rows]
                found.cov[k] = workspace.output.filtered_cov[rows]
        return found

    def variables(self, information_set: str) -> Normal:
        """The part of `states` that users see; NaN in runs with no data."""
        (mean, cov), slots = self.states(information_set), self.spec.dynamics.slots
        mean, cov = mean[:, slots], cov[:, slots[:, None], slots]
        own = np.arange(len(slots))
        cov[:, own, own] = cov[:, own, own].clip(0)  # rounding leaves some at -1e-16
        panel = self.spec.panel
        absent = linalg.padded_vector(~panel.is_present, len(slots))
        return _with_undefined(mean, cov, panel.idle[:, None] | absent)

    def signal(self, states: FloatArray) -> FloatArray:
        """Z x + d: the mean of each series, given each row's state."""
        signal = states[:, self.spec.observation.slot]
        return signal if self.system.d is None else signal + self.system.d

    @cached_property
    def predictable(self) -> BoolArray:
        """The rows that the model predicts, and does not take as given."""
        panel = self.spec.panel
        return (panel.has_step | (not self.spec.first_state.takes_first_row)) & ~panel.idle

    def signals(self, information_set: str, with_error: bool) -> Normal:
        """The distribution of the signal of each survey's first replicate, in each row."""
        observation, state = self.spec.observation, self.states(information_set)
        series = np.arange(len(self.spec.panel.surveys.names))
        slots = observation.slot[series]
        mean, cov = self.signal(state.mean)[:, series], state.cov[:, slots[:, None], slots]
        if with_error:
            cov += self.system.H[:, series[:, None], series][observation.kind]
        undefined = ~self.predictable if information_set == "predicted" else self.spec.panel.idle
        panel = self.spec.panel
        undefined = (undefined | panel.lacks_obs_covariates[:, 0])[:, None] | panel.absent_surveys
        if information_set == "predicted":
            undefined |= self.spec.panel.by_survey(self.spec.arriving).any(axis=1)
        return _with_undefined(mean, cov, undefined)

    @cached_property
    def _one_step(self) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of each series' signal, given the rows before."""
        spec, panel, m = self.spec, self.spec.panel, self.system.matrices
        if self._needs_no_filter:
            regressors = np.column_stack(
                [np.ones(len(panel.u)), np.roll(panel.mean, 1, 0), panel.u]
            )
            mean = effect_by_row(panel, m.coef, regressors)
            variance = linalg.diagonal(m.Q)[panel.stratum]
        else:
            mean, cov = self.states("predicted")
            variance = linalg.diagonal(cov).clip(0)
        undefined = np.where(self.predictable, 0, np.nan)[:, None]
        return self.signal(mean) + undefined, variance[:, spec.observation.slot] + undefined

    @cached_property
    def one_step_signals(self) -> Gaussian:
        """Each sample's signal with its normal error, given the rows before; shaped as y."""
        panel, (mean, variance) = self.spec.panel, self._one_step
        errors = linalg.diagonal(self.system.H)[self.spec.observation.kind]
        undefined = panel.lacks_obs_covariates[..., None] | panel.absent_surveys[:, None]
        mean = np.where(
            undefined | panel.by_survey(self.spec.arriving), np.nan, panel.by_survey(mean)
        )
        return Gaussian(mean, panel.by_survey(variance + errors))

    @property
    def family_params(self) -> FloatArray:
        """Each sample's, shaped as y with one more axis."""
        panel, params = self.spec.panel, self.system.matrices.family
        return np.broadcast_to(params[panel.stratum, None], (*panel.y.shape, params.shape[-1]))

    @cached_property
    def _expected(self) -> FloatArray:
        """Each sample's prediction from the rows before, shaped as y."""
        panel, (expected, variance) = self.spec.panel, self.one_step_signals
        expected = expected.copy()
        for family, own in panel.surveys.by_family():
            belief = Gaussian(expected[..., own], variance[..., own])
            expected[..., own] = family.mean(
                belief, panel.size[..., own], self.family_params[..., own, :]
            )
        return expected

    @property
    def fitted_values(self) -> FloatArray:
        """The one-step predictions, averaged over any replicates that were taken."""
        taken = over_replicates(self._expected + 0 * self.spec.panel.y, axis=1)
        return np.where(np.isnan(taken), self._expected[:, 0], taken)

    @cached_property
    def residuals(self) -> FloatArray:
        """One-step errors, averaged over any replicates. A censored value has none."""
        return over_replicates(self.spec.panel.measured - self._expected, axis=1)

    @cached_property
    def residual_spread(self) -> FloatArray:
        """The standard deviations of the one-step errors, on the scale of the state."""
        panel = self.spec.panel
        seen = np.isfinite(panel.y)
        errors = panel.by_survey(linalg.diagonal(self.system.H)[self.spec.observation.kind])
        for family, own in panel.surveys.by_family():
            if family.is_raw:
                given = self._expected[..., own], panel.size[..., own]
                expected = Samples(*given, self.family_params[..., own, :])
                errors[..., own] += np.nan_to_num(family.rough_signal(expected).variance)
        error_of_mean = (errors * seen).sum(axis=1) / seen.sum(axis=1).clip(1) ** 2
        return np.sqrt(panel.by_survey(self._one_step[1])[:, 0] + error_of_mean)

    @cached_property
    def past(self) -> FloatArray:
        """The species and covariates from which each row is predicted; NaN after a gap.

        A product with a moderator is measured from the means of its factors.
        """
        panel, p = self.spec.panel, len(self.spec.panel.species)
        values, state = np.hstack([panel.mean, panel.centred().u]), panel.mean
        if not (self.spec.is_regression and panel.complete):
            values[:, panel.variable_columns] = self.variables("predicted").mean
            state = self.variables("filtered").mean[:, :p]
        follows = panel.has_step & np.roll(panel.seen, 1)
        values[:, :p] = np.where(follows[:, None], np.roll(state, 1, axis=0), np.nan)
        # An absent species has no value, and its mark's effect takes up whichever is put here.
        row, species = np.nonzero(follows[:, None] & ~panel.was_present)
        values[row, species] = panel.means[species]
        row, product = np.nonzero(~panel.was_present[:, panel.regressors.species])
        values[row, p + panel.regressors.column[product]] = 0
        return values

    def _innovations(self) -> Normal:
        """Forecast errors and their covariance; 0 and the identity for a value not counted."""
        capabilities.require(self.spec, capabilities.FORECAST_ERRORS)
        mean, cov = self.states("predicted")
        error = np.where(self.spec.counted, np.nan_to_num(self.samples) - self.signal(mean), 0)
        return Normal(
            error, kalman.forecast_cov(self.spec.observation, self.system, cov, self.spec.counted)
        )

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

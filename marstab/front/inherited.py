"""The hooks of statsmodels' `MLEModel`, and what it offers that has no meaning here."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel

from marstab._base import BoolArray, FloatArray, is_number, listing, unknown
from marstab.data.panel import Labels
from marstab.data.source import Source
from marstab.dynamics.inputs import positions
from marstab.dynamics.linalg import is_covariance
from marstab.estimation import kalman
from marstab.estimation.fit import Estimate, Problem
from marstab.estimation.innovations import information_and_scores
from marstab.estimation.least_squares import LeastSquares, is_exact
from marstab.estimation.likelihood import Likelihood
from marstab.estimation.moments import observed_moments
from marstab.estimation.statespace import StateSpace
from marstab.specification.build import Options
from marstab.specification.coordinates import Coordinates


def refusal(reason: str) -> Any:
    """A method that says why it has no meaning."""

    def method(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(reason)

    method.__doc__ = f"Not available. {reason}"
    return method


_OWN_START = refusal(
    "Each segment has its own start, which the model sets at every evaluation. Choose "
    "it with MAR1's keyword initialization."
)
_OWN_FILTER = refusal(
    "The score needs the filter's and the smoother's standard settings and output, so "
    "they cannot be changed."
)


class StateSpaceModel(MLEModel):
    """The likelihood, as statsmodels' filter computes it."""

    _source: Source
    _options: Options
    _labels: Labels
    _form: StateSpace
    _build: Callable[..., Any]
    _results: Callable[..., Any]

    initialize_known = initialize_stationary = _OWN_START
    initialize_approximate_diffuse = _OWN_START
    set_filter_method = set_inversion_method = set_stability_method = _OWN_FILTER
    set_conserve_memory = set_smoother_output = _OWN_FILTER
    initialization = property(lambda self: self._options.initialization, _OWN_START)
    initial_variance = property(lambda self: self.ssm.initial_variance, _OWN_START)
    loglikelihood_burn = property(lambda self: 0, _OWN_START)
    tolerance = property(lambda self: 0, _OWN_FILTER)

    @staticmethod
    def _refuse_keywords(given: Collection[str], allowed: Collection[str], of: Any) -> None:
        known = [*inspect.signature(of).parameters, *allowed]
        for name in given:
            if name not in allowed:
                raise TypeError(unknown("keyword", name, [k for k in known if k != name]))

    def initialize_statespace(self, **kwargs: Any) -> None:
        """Create statsmodels' filter and give it the data."""
        super().initialize_statespace(**kwargs)
        self._loader = kalman.Loader(self._form)
        self._loader.bind(self.ssm)

    @property
    def param_names(self) -> list[str]:
        """Names of the parameters, such as ``B[affected,cause]``."""
        return list(self._form.structure.names)

    @property
    def endog_names(self) -> list[str]:
        """Names of the species."""
        return list(self._form.panel.species)

    @property
    def exog_names(self) -> list[str] | None:
        """Names of the covariates."""
        return list(self._form.panel.covariates) or None

    @property
    def state_names(self) -> list[str]:
        """Names of the filter's states: species, then latent covariates."""
        form, panel = self._form, self._form.panel
        names = list(panel.species)
        ends = [*form.latent.slots[form.p :], form.k_states]
        for name, size in zip(np.array(panel.covariates)[panel.latent], np.diff(ends), strict=True):
            names += [str(name), *(f"{name}.{j}" for j in range(1, size))]
        return names

    @property
    def _group_names(self) -> list[str]:
        return [str(group) for group in self._labels.grid.groups]

    @property
    def _held(self) -> dict[str, float]:
        return kalman.fixed_params(self)

    def _free_form(self, held: Mapping[str, float] | None = None) -> tuple[StateSpace, BoolArray]:
        """The form without what `fix_params` holds, and which parameters are left."""
        form, held = self._form, self._held if held is None else held
        free = np.ones(form.structure.size, dtype=bool)
        if not held:
            return form, free
        values = {form.structure.names.index(name): value for name, value in held.items()}
        free[list(values)] = False
        return StateSpace(form.panel, form.structure.holding(values)), free

    def fix_params(self, params: Mapping[str, float]) -> Any:
        """A context in which some parameters are held at given values.

        Parameters
        ----------
        params : mapping
            Values by name, within any bounds that the constraints set.
        """
        structure = self._form.structure
        for name, value in params.items():
            if name not in structure.names:
                raise ValueError(unknown("parameter", name, structure.names))
            at = structure.names.index(name)
            low, high = (
                0 if structure.is_variance[at] else structure.lower[at],
                structure.upper[at],
            )
            if not (is_number(value) and np.isfinite(value) and low <= value <= high):
                raise ValueError(f"{name} must lie between {low} and {high}, not at {value!r}.")
        return super().fix_params(dict(params))

    def handle_params(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        return_jacobian: bool = False,
    ) -> Any:
        """The whole parameter vector. A Series or a mapping is matched by name."""
        names = self.param_names
        wanted = names if includes_fixed else [n for n in names if n not in self._held]
        if isinstance(params, Mapping):
            params = pd.Series(params)
        if isinstance(params, pd.Series) and params.index.inferred_type == "string":
            if not includes_fixed:
                params = params.drop(list(self._held), errors="ignore")
            if list(params.index) != wanted:
                params = params.iloc[positions("params", params.index, wanted)]
        if np.shape(np.atleast_1d(params)) != (len(wanted),):
            raise ValueError(
                f"params must have {len(wanted)} values, not {np.size(params)}: {listing(wanted)}."
            )
        return super().handle_params(params, transformed, includes_fixed, return_jacobian)

    @property
    def start_params(self) -> FloatArray:
        """Rough estimates from least squares."""
        form = self._form
        if is_exact(form.panel, form.structure):
            moments = observed_moments(form.panel)[None]
            return LeastSquares(form.structure).fit(moments, gls=False)[0][0]
        problem = Problem(form)
        return problem.coordinates.to_params(problem.starts.first())

    def _convert(self, values: Any, direction: Callable[[Coordinates, Any], Any]) -> Any:
        # Held parameters stay out of it, or they would corrupt a Cholesky block.
        form, free = self._free_form()
        values = np.array(values, ndmin=1) * 1.0
        part = free if len(values) == len(free) else slice(None)
        values[part] = direction(Coordinates(form.structure), values[part])
        return values

    def transform_params(self, unconstrained: Any) -> Any:
        """Parameters, from coordinates in which variances are squares."""
        return self._convert(unconstrained, Coordinates.to_params)

    def untransform_params(self, constrained: Any) -> Any:
        """The inverse of `transform_params`."""
        return self._convert(constrained, Coordinates.from_params)

    def update(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
    ) -> Any:
        """Load the state-space matrices at `params` into statsmodels' filter."""
        params = self.handle_params(params, transformed, includes_fixed)
        system = self._form.system(params)
        variances = np.stack([system.matrices.Q, system.matrices.R]).real
        self._defined = self._form.allows(system) and is_covariance(variances)
        self._loader.load(self.ssm, system)
        return params

    def _or_nothing(self, value: Any) -> Any:
        """`value` from the last pass, or -inf if statsmodels had to skip something."""
        lost = not self._defined or kalman.dropped_a_value(self.ssm)
        return np.full_like(value, -np.inf)[()] if lost else value

    def loglike(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        """The log-likelihood, from the Kalman filter.

        It is -inf where the parameters define no model: a Q that is no
        covariance, a stationary start for an explosive B, or an observation with
        no variance. Arguments are as in statsmodels.
        """
        return self._or_nothing(super().loglike(params, *args, **kwargs))

    def loglikeobs(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        """Each row's part of `loglike`."""
        return self._or_nothing(super().loglikeobs(params, *args, **kwargs))

    def score(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, **kwargs: Any
    ) -> FloatArray:
        """The exact gradient of `loglike`, from one pass of the smoother.

        statsmodels' keywords that choose an approximation are accepted and ignored.
        """
        ignored = ("method", "score_method", "approx_complex_step", "approx_centered")
        self._refuse_keywords(kwargs, ignored, self.score)
        whole = self.handle_params(params, transformed, includes_fixed)
        score = Likelihood(self._form)(whole)[1]
        form, free = self._free_form()
        if not transformed:
            point = self.handle_params(params, True, includes_fixed)[free]
            score[free] = Coordinates(form.structure).pull_back(point, score[free])
        return score if includes_fixed else score[free]

    def _by_row(self, params: Any, transformed: bool, includes_fixed: bool) -> Any:
        """Information and scores by row, for the parameters as they were passed."""
        whole = self.handle_params(params, transformed, includes_fixed)
        information, scores = information_and_scores(self._form, whole)
        chain = np.eye(len(whole))
        if not transformed:
            chain = self.transform_jacobian(self.handle_params(params, True, includes_fixed))
        chain = chain if includes_fixed else chain[:, self._free_form()[1]]
        return chain.T @ information @ chain, scores @ chain

    def score_obs(
        self,
        params: Any,
        method: str = "approx",
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> FloatArray:
        """Each row's part of `score`. Every `method` gives the exact one."""
        return self._by_row(params, transformed, includes_fixed)[1]

    def observed_information_matrix(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, **kwargs: Any
    ) -> FloatArray:
        """Harvey's information matrix, divided by `nobs` as in statsmodels."""
        return self._by_row(params, transformed, includes_fixed)[0] / self.nobs

    def information(self, params: Any) -> FloatArray:
        """Harvey's information matrix of the whole sample."""
        return self._by_row(params, True, False)[0]

    def hessian(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, **kwargs: Any
    ) -> FloatArray:
        """Second derivatives of `loglike`, divided by `nobs` as in statsmodels."""
        point = self.handle_params(params, True, includes_fixed)
        point = point if includes_fixed else point[self._free_form()[1]]
        rows = []
        for step in np.diag(1e-5 * np.abs(point).clip(1e-3)):
            up, down = (self.score(point + s, transformed, includes_fixed) for s in (step, -step))
            rows.append((up - down) / (2 * step.max()))
        return (np.array(rows) + np.array(rows).T) / (2 * self.nobs)

    def smooth(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
        cov_type: str | None = None,
        cov_kwds: Any = None,
        return_ssm: bool = False,
        low_memory: bool = False,
    ) -> Any:
        """Results at given parameters, with nothing estimated.

        Parameters
        ----------
        params : array_like, Series or mapping
            In the order of `param_names`, or by name.
        transformed, includes_fixed, complex_step, cov_type, cov_kwds, low_memory
            As in statsmodels.
        return_ssm : bool
            Return statsmodels' unlabelled smoother results instead.

        Returns
        -------
        MAR1Results
        """
        whole = self.update(params, transformed, includes_fixed)
        if not self._defined or not np.isfinite(whole).all():
            raise ValueError(
                "These parameters define no model: one is missing, Q or R is not a "
                'covariance, or B is explosive under initialization="stationary".'
            )
        if return_ssm:
            return self.ssm.smooth(complex_step=complex_step)
        held = {name: whole[self.param_names.index(name)] for name in self._held}
        estimate = Estimate(whole[self._free_form()[1]], "given")
        return self._results(estimate, cov_type, cov_kwds, held=held)

    def filter(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        """The same as `smooth`: results run the smoother only if it is needed."""
        return self.smooth(params, *args, **kwargs)

    def _at(self, params: Any, kwargs: dict[str, Any]) -> Any:
        reading = {k: kwargs.pop(k) for k in ("transformed", "includes_fixed") if k in kwargs}
        return self.smooth(params, **reading)

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """`MAR1Results.predict` at `params`."""
        return self._at(params, kwargs).predict(*args, exog=exog, **kwargs)

    def simulate(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        """`MAR1Results.simulate` at `params`."""
        return self._at(params, kwargs).simulate(*args, **kwargs)

    def impulse_responses(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        """`MAR1Results.impulse_responses` at `params`."""
        return self._at(params, kwargs).impulse_responses(*args, **kwargs)

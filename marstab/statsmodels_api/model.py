"""The hooks of statsmodels' `MLEModel`, and what it offers that has no meaning here."""

import copy
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.kalman_filter import INVERT_UNIVARIATE, SOLVE_LU
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from marstab._base import (
    BoolArray,
    FloatArray,
    check_choice,
    check_keywords,
    is_number,
    listing,
    unknown,
)
from marstab.data.layout import Role
from marstab.dynamics.inputs import is_labelled, positions
from marstab.estimation.dispatch import choose
from marstab.specification import capabilities
from marstab.specification.coordinates import Coordinates
from marstab.specification.definition import Definition
from marstab.statespace import kalman
from marstab.statespace.loglike import Likelihood
from marstab.statespace.smoother import Smoother

_Model = TypeVar("_Model", bound="StateSpaceModel")
_OWN_START = (
    "Each segment has its own start, which the model sets at every evaluation. Choose "
    "it with MAR1's keyword initialization."
)
_OWN_FILTER = (
    "The score needs the filter's and the smoother's standard settings and output, so "
    "they cannot be changed."
)


def _read_only(get: Callable[[Any], Any], reason: str) -> property:
    def refuse(self: Any, value: Any) -> NoReturn:
        raise NotImplementedError(reason)

    return property(get, refuse)


class _Workspace(threading.local):
    """What statsmodels' interface lets a caller change. Each thread has its own."""

    def __init__(self) -> None:
        self.fixed: dict[str, float] = {}
        self.ssm: Any = None
        self.waiting: FloatArray | None = None  # to be loaded into `ssm` when that is next used
        self.defined = True  # whether the parameters last loaded define a model


class StateSpaceModel(MLEModel):
    """The likelihood of a `Definition`, in statsmodels' terms."""

    def _set_up(self, definition: Definition) -> None:
        self._definition, self._workspace = definition, _Workspace()
        panel = definition.spec.panel
        # The base class gets plain arrays; the labels go back on every output.
        super().__init__(panel.series.copy(), len(definition.spec.dynamics.layout.names))
        given = panel.covariates_of(Role.COVARIATE, Role.ABSENCE)
        self.k_exog, self.exog = len(given), panel.u[:, given] if given.size else None
        self.data.param_names = self.param_names
        self.formula = getattr(definition.source.design, "text", None)

    @classmethod
    def _of(cls: type[_Model], definition: Definition) -> _Model:
        model = cls.__new__(cls)
        model._set_up(definition)
        return model

    def __copy__(self: _Model) -> _Model:
        twin = object.__new__(type(self))
        twin.__dict__ = {**vars(self), "_workspace": _Workspace()}
        return twin

    def __deepcopy__(self: _Model, memo: dict[int, Any]) -> _Model:
        twin = memo[id(self)] = copy.copy(self)
        for name in vars(self).keys() - {"_definition", "_workspace"}:
            setattr(twin, name, copy.deepcopy(vars(self)[name], memo))
        return twin

    def initialize_statespace(self, **kwargs: Any) -> None:
        """Give this thread a new filter of statsmodels', with these settings."""
        self.k_endog = self.endog.shape[1]
        self.ssm = SimulationSmoother(self.k_endog, self.k_states, nobs=self.nobs, **kwargs)
        self._workspace.ssm.bind(self._definition.spec.samples)

    @property
    def ssm(self) -> SimulationSmoother:
        """statsmodels' filter, at the parameters that this thread last used."""
        workspace = self._workspace
        if workspace.ssm is None:
            self.initialize_statespace()
        if workspace.waiting is not None:
            smoother, workspace.waiting = Smoother(self._definition.spec, workspace.waiting), None
            smoother.load(workspace.ssm)
            workspace.defined = smoother.is_defined
        return workspace.ssm

    @ssm.setter
    def ssm(self, ssm: SimulationSmoother) -> None:
        self._workspace.ssm = ssm

    @property
    def param_names(self) -> list[str]:
        """Names of the parameters, such as ``B[affected,cause]``."""
        return list(self._definition.spec.structure.names)

    @property
    def endog_names(self) -> list[str]:
        """Names of the left side: the species, or the columns that see them."""
        return list(self._definition.spec.panel.surveys.names)

    @property
    def exog_names(self) -> list[str] | None:
        """Names of the covariates."""
        columns = self._definition.spec.panel.columns
        return columns.names_of(columns.of(Role.COVARIATE, Role.ABSENCE)) or None

    @property
    def state_names(self) -> list[str]:
        """Names of the filter's states, beginning with the species."""
        return list(self._definition.spec.dynamics.layout.names)

    @property
    def _fixed_values(self) -> dict[str, float]:
        return self._workspace.fixed

    @property
    def _free(self) -> BoolArray:
        return np.array([name not in self._fixed_values for name in self.param_names], dtype=bool)

    @contextmanager
    def fix_params(self, params: Mapping[str, float]) -> Iterator[None]:
        """A context in which this thread holds some parameters at given values.

        Parameters
        ----------
        params : mapping
            Values by name, within any bounds that the constraints set.
        """
        structure, before = self._definition.spec.structure, self._fixed_values
        for name, value in params.items():
            if name not in structure.names:
                raise ValueError(unknown("parameter", name, structure.names))
            at = structure.names.index(name)
            low, high = 0 if structure.is_variance[at] else structure.lower[at], structure.upper[at]
            if not (is_number(value) and np.isfinite(value) and low <= value <= high):
                raise ValueError(f"{name} must lie between {low} and {high}, not at {value!r}.")
        self._workspace.fixed = before | dict(params)
        try:
            yield
        finally:
            self._workspace.fixed = before

    def _in_order(self, params: Any, includes_fixed: bool) -> FloatArray:
        """A copy of `params` as an array. A Series or a mapping is matched by name."""
        wanted = [
            name for name in self.param_names if includes_fixed or name not in self._fixed_values
        ]
        params = pd.Series(params) if isinstance(params, Mapping) else params
        if is_labelled(params):
            if not includes_fixed:
                params = params.drop(list(self._fixed_values), errors="ignore")
            params = params.iloc[positions("params", params.index, wanted)]
        if np.shape(np.atleast_1d(params)) != (len(wanted),):
            raise ValueError(
                f"params must have {len(wanted)} values, not {np.size(params)}: {listing(wanted)}."
            )
        return np.array(params, ndmin=1) * 1.0

    def handle_params(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        return_jacobian: bool = False,
    ) -> FloatArray | tuple[FloatArray, FloatArray]:
        """The whole parameter vector. A Series or a mapping is matched by name."""
        whole = self._whole(params, transformed, includes_fixed)
        if return_jacobian:
            return whole, self.transform_jacobian(self._whole(params, True, includes_fixed))
        return whole

    def _whole(self, params: Any, transformed: bool, includes_fixed: bool) -> FloatArray:
        whole = given = self._in_order(params, includes_fixed)
        if self._fixed_values and not includes_fixed:
            whole = np.array(
                [self._fixed_values.get(name, 0) for name in self.param_names], given.dtype
            )
            whole[self._free] = given
        return whole if transformed else self.transform_params(whole)

    @property
    def start_params(self) -> FloatArray:
        """Rough estimates from least squares."""
        return choose(self._definition.spec).start_params()

    def _converted(self, values: Any, direction: Callable[[Coordinates, Any], Any]) -> FloatArray:
        # Held parameters stay out of it, or they would corrupt a Cholesky block.
        includes_fixed = len(np.atleast_1d(values)) == len(self._free)
        values, part = self._in_order(values, includes_fixed), self._free if includes_fixed else ...
        values[part] = direction(
            self._definition.spec.with_fixed(self._fixed_values).coordinates, values[part]
        )
        return values

    def transform_params(self, unconstrained: Any) -> FloatArray:
        """Parameters, from coordinates in which variances are squares."""
        return self._converted(unconstrained, Coordinates.to_params)

    def untransform_params(self, constrained: Any) -> FloatArray:
        """The inverse of `transform_params`."""
        return self._converted(constrained, Coordinates.from_params)

    def transform_jacobian(self, unconstrained: Any, approx_centered: bool = False) -> FloatArray:
        """The derivative of `transform_params`."""
        point = self._in_order(unconstrained, np.size(unconstrained) == len(self._free))
        return super().transform_jacobian(point, approx_centered)

    def update(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
    ) -> FloatArray:
        """Load the state-space matrices at `params` into statsmodels' filter."""
        whole = self._whole(params, transformed, includes_fixed)
        self._workspace.waiting = whole.copy()
        return whole

    def loglike(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
        **settings: Any,
    ) -> float:
        """The log-likelihood, from the Kalman filter.

        It is -inf where the parameters define no model: a Q that is no
        covariance, a stationary start for an explosive B, or an observation with
        no variance. Arguments are as in statsmodels.
        """
        terms = StateSpaceModel.loglikeobs
        return terms(self, params, transformed, includes_fixed, complex_step, **settings).sum()

    def loglikeobs(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
        **settings: Any,
    ) -> FloatArray:
        """Each row's part of `loglike`."""
        whole = self._whole(params, transformed, includes_fixed)
        self.update(whole, transformed=True, includes_fixed=True, complex_step=complex_step)
        spec = self._definition.spec
        # These have terms that the filter alone does not give.
        if not spec.panel.surveys.are_normal or spec.arriving.any() or spec.absorbed:
            if complex_step or np.iscomplexobj(whole):
                capabilities.require(spec, capabilities.FORECAST_ERRORS)
            smoother = Smoother(spec, whole)
            if np.iscomplexobj(whole) or (
                smoother.is_defined and smoother.log_likelihood > -np.inf
            ):
                return smoother.log_likelihood_by_row
            return np.full(self.nobs, -np.inf)
        if complex_step:
            settings["inversion_method"] = INVERT_UNIVARIATE | SOLVE_LU
        terms = self.ssm.loglikeobs(complex_step=complex_step, **settings)
        lost = not self._workspace.defined or kalman.dropped_a_value(self.ssm)
        return np.full_like(terms, -np.inf) if lost else terms

    def _check_likelihood(self, params: FloatArray | None = None) -> None:
        """Refuse a subclass whose likelihood, at `params` or the start, is not the one fitted."""
        hooks = ("loglike", "update")
        if all(getattr(type(self), name) is getattr(StateSpaceModel, name) for name in hooks):
            return
        params = self.start_params if params is None else params
        expected = Smoother(self._definition.spec, params).log_likelihood
        if not np.isclose(self.loglike(params, includes_fixed=True), expected, 1e-9, 1e-9):
            raise NotImplementedError(
                f"{type(self).__name__} changes the likelihood through loglike or update, which "
                "marstab's estimators do not call. Maximise its loglike with scipy.optimize, "
                "and pass the result to smooth()."
            )

    def score(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, **kwargs: Any
    ) -> FloatArray:
        """The exact gradient of `loglike`, from one pass of the smoother.

        statsmodels' keywords that choose an approximation are accepted and ignored.
        """
        ignored = ("method", "score_method", "approx_complex_step", "approx_centered")
        check_keywords(kwargs, ignored, self.score)
        spec, free = self._definition.spec, self._free
        score = Likelihood(spec)(self._whole(params, transformed, includes_fixed))[1]
        if not transformed:
            point = self._whole(params, True, includes_fixed)[free]
            score[free] = spec.with_fixed(self._fixed_values).coordinates.pull_back(
                point, score[free]
            )
        return score if includes_fixed else score[free]

    def _by_row(
        self, params: Any, transformed: bool, includes_fixed: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Information, and scores by row, for the parameters as they were passed."""
        whole = self._whole(params, transformed, includes_fixed)
        information, scores = Smoother(self._definition.spec, whole).information_and_scores()
        chain = np.eye(len(whole))
        if not transformed:
            chain = self.transform_jacobian(self._whole(params, True, includes_fixed))
        chain = chain if includes_fixed else chain[:, self._free]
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
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        *,
        method: str = "approx",
        **kwargs: Any,
    ) -> FloatArray:
        """Second derivatives of `loglike`, divided by `nobs` as in statsmodels.

        With `method` "oim" or "opg" it is minus that information matrix.
        """
        if check_choice("method", method, ("approx", "oim", "opg")) != "approx":
            information, scores = self._by_row(params, transformed, includes_fixed)
            return -(information if method == "oim" else scores.T @ scores) / self.nobs
        point, rows = self._in_order(params, includes_fixed), []
        for step in np.diag(1e-5 * np.abs(point).clip(1e-3)):
            up, down = (self.score(point + s, transformed, includes_fixed) for s in (step, -step))
            rows.append((up - down) / (2 * step.max()))
        return (np.array(rows) + np.array(rows).T) / (2 * self.nobs)

    initialization = _read_only(lambda self: self._definition.options.initialization, _OWN_START)
    initial_variance = _read_only(lambda self: self.ssm.initial_variance, _OWN_START)
    loglikelihood_burn = _read_only(lambda self: 0, _OWN_START)
    tolerance = _read_only(lambda self: 0, _OWN_FILTER)

    def initialize_known(
        self, initial_state: Any = None, initial_state_cov: Any = None
    ) -> NoReturn:
        """Not available: pass `initialization` to `MAR1`."""
        raise NotImplementedError(_OWN_START)

    def initialize_stationary(self) -> NoReturn:
        """Not available: pass `initialization` to `MAR1`."""
        raise NotImplementedError(_OWN_START)

    def initialize_approximate_diffuse(self, variance: float | None = None) -> NoReturn:
        """Not available: pass `initialization` to `MAR1`."""
        raise NotImplementedError(_OWN_START)

    def set_filter_method(self, filter_method: int | None = None, **kwargs: Any) -> NoReturn:
        """Not available: the score needs the standard settings."""
        raise NotImplementedError(_OWN_FILTER)

    def set_inversion_method(self, inversion_method: int | None = None, **kwargs: Any) -> NoReturn:
        """Not available: the score needs the standard settings."""
        raise NotImplementedError(_OWN_FILTER)

    def set_stability_method(self, stability_method: int | None = None, **kwargs: Any) -> NoReturn:
        """Not available: the score needs the standard settings."""
        raise NotImplementedError(_OWN_FILTER)

    def set_conserve_memory(self, conserve_memory: int | None = None, **kwargs: Any) -> NoReturn:
        """Not available: the score needs the standard settings."""
        raise NotImplementedError(_OWN_FILTER)

    def set_smoother_output(self, smoother_output: int | None = None, **kwargs: Any) -> NoReturn:
        """Not available: the score needs the standard settings."""
        raise NotImplementedError(_OWN_FILTER)

"""`MAR1.fit` and `MAR1.fit_cls`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from marstab._base import FloatArray, Seed, check_choice, check_count, counted
from marstab.estimation.fit import Problem, checked_problem, least_squares
from marstab.estimation.least_squares import is_exact, is_regression
from marstab.estimation.optimise import Peak
from marstab.front.inherited import StateSpaceModel
from marstab.inference.parallel import one_thread

_BY_GRADIENT = ("bfgs", "lbfgs", "cg", "ncg", "newton")
_BY_SEARCH = {"nm": "Nelder-Mead", "powell": "Powell"}


def _search(
    problem: Problem, method: str, maxiter: int | None, report: Any, point: FloatArray
) -> Peak:
    """Climb by one of SciPy's methods that use no gradient."""
    scale = np.sqrt(np.diagonal(problem.starts.inverse_information))
    with np.errstate(invalid="ignore", over="ignore"):
        found = optimize.minimize(
            lambda x: -problem.objective(x * scale)[0],
            point / scale,
            method=_BY_SEARCH[method],
            bounds=optimize.Bounds(*problem.bounds / scale),
            callback=report and (lambda x: report(x * scale)),
            options={"maxiter": maxiter} if maxiter is not None else {},
        )
    end = (found.x * scale).clip(*problem.bounds)
    slope = problem.objective(end)[1] * ~problem.form.structure.at_bound(end)
    level = slope @ problem.starts.inverse_information @ slope < 0.01
    return Peak(end, -found.fun, bool(found.success and level), found.nit, found.nfev)


class Fitting(StateSpaceModel):
    """The estimators."""

    def fit(
        self,
        start_params: Any = None,
        *,
        starts: int | None = None,
        rng: Seed = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        method: str = "bfgs",
        maxiter: int | None = None,
        disp: bool | int = False,
        callback: Callable[[FloatArray], object] | None = None,
        return_params: bool = False,
        **tuning: Any,
    ) -> Any:
        """Estimate the parameters by maximum likelihood.

        Complete data without observation error need no search: the maximum comes
        from least squares, iterated if there are constraints. Anything else is
        climbed along the exact score from several starts.

        Parameters
        ----------
        start_params : array_like or Series, optional
            The first start, and the only one unless `starts` is given.
        starts : int, optional
            How many starts. By default up to 30, fewer for large models, and 8
            if those all agree.
        rng : int or Generator, optional
            Seed of the random starts. By default they are the same every time.
        transformed, includes_fixed : bool
            How to read `start_params`, as in statsmodels.
        cov_type : {"oim", "approx", "opg", "robust", "robust_approx", "none"}
            By default ``"oim"`` where least squares is exact, else ``"approx"``.
        cov_kwds : dict, optional
            Accepted as in statsmodels. The derivatives here need no tuning.
        method : str
            ``"nm"`` and ``"powell"`` are SciPy's. ``"bfgs"``, ``"lbfgs"``,
            ``"cg"``, ``"ncg"`` and ``"newton"`` all mean marstab's bounded BFGS.
        maxiter : int, optional
            Iterations allowed to each start; over 1,000 by default.
        disp : bool
            Print where each start ended.
        callback : callable, optional
            Called with the untransformed parameters after each iteration.
        return_params : bool
            Return the parameters alone.
        **tuning
            statsmodels' ``full_output``, ``low_memory``, ``flags``, ``optim_score``,
            ``optim_complex_step`` and ``optim_hessian``, which change nothing here.

        Returns
        -------
        MAR1Results

        Warns
        -----
        ConvergenceWarning, IdentificationWarning, StationarityWarning
            Each is repeated in the summary.
        """
        idle = ("full_output", "low_memory", "flags", "optim_score", "optim_hessian")
        self._refuse_keywords(tuning, (*idle, "optim_complex_step"), self.fit)
        check_choice("method", method, (*_BY_GRADIENT, *_BY_SEARCH))
        starts = None if starts is None else check_count("starts", starts)
        maxiter = None if maxiter is None else check_count("maxiter", maxiter, 0)
        form, free = self._free_form()
        if start_params is not None:
            start_params = self.handle_params(start_params, transformed, includes_fixed)[free]
        if is_exact(form.panel, form.structure):
            estimate = least_squares(form, self._group_names, gls=True)
        else:
            problem = checked_problem(form, self._group_names)
            climb = partial(problem.climb, maxiter=maxiter, callback=callback)
            if method in _BY_SEARCH:
                climb = partial(_search, problem, method, maxiter, callback)
            with one_thread():
                estimate = problem.fit(start_params, starts, rng, climb)
        results = self._results(estimate, cov_type, cov_kwds)
        if disp:
            print(results.peaks)
        results._warn()
        return results.params[free] if return_params else results

    def fit_cls(self, *, cov_type: str | None = None) -> Any:
        """Estimate by conditional least squares (Ives et al. 2003, eq. 29).

        It uses the transitions with every species seen at both ends, and honours
        fixed, shared and bounded coefficients. It takes the data to be exact: the
        results are those of this model without observation error, and say so.

        Parameters
        ----------
        cov_type : str, optional
            As for `fit`.

        Returns
        -------
        MAR1Results
        """
        form = self._free_form()[0]
        panel, structure, notes = form.panel, form.structure, []
        if not panel.in_state.all() or structure.partly_fixed_Q:
            raise ValueError(
                "Least squares cannot estimate covariates in the observation equation, "
                "or a Q with only some entries fixed. Use fit()."
            )
        if not is_regression(panel, structure):
            return self._without_errors(cov_type)
        if lost := (panel.linked & panel.seen & ~panel.pairs).sum():
            notes.append(
                f"Least squares left out {counted(lost, 'transition')} with a missing "
                "value; fit() uses them."
            )
        estimate = least_squares(form, self._group_names, gls=False)
        results = self._results(estimate, cov_type, None, notes=notes)
        results._warn()
        return results

    def _without_errors(self, cov_type: str | None) -> Any:
        """Least squares for the nearest model that is a regression."""
        options = self._options
        gaps = bool(options.latent) and options.missing_exog == "raise"
        plain = replace(
            options,
            obs_error=None,
            obs_ratio=None,
            latent=None,
            initialization="conditional",
            duplicates=options.duplicates.replace("replicates", "mean"),
            missing_exog="restart" if gaps else options.missing_exog,
        )
        model = self._build(self._source, plain)
        held = {k: v for k, v in self._held.items() if k in model.param_names}
        with model.fix_params(held):
            results = model.fit_cls(cov_type=cov_type)
        results._notes.append(
            "Least squares takes every value as exact and each first row as given: "
            "obs_error, obs_ratio, latent and initialization were not used."
        )
        return results

"""Results: the matrices, and `Community`'s methods for each group."""

import functools
from collections.abc import Callable
from typing import Any

import pandas as pd

from marstab.dynamics.community import Community
from marstab.front.updating import Updating


def _for_each_group(method: Callable[..., Any]) -> Any:
    def passed(self: "Stability", *args: Any, **kwargs: Any) -> Any:
        fitted = self._fitted
        return fitted.by_group(lambda g: method(fitted.community(g), *args, **kwargs))

    functools.update_wrapper(passed, method, ("__name__",))
    passed.__doc__ = f"`Community.{method.__name__}`, for each group."
    return passed


class Stability(Updating):
    """With groups, every output has an outer index level ``group``."""

    stability = _for_each_group(Community.stability)
    reactivity = _for_each_group(Community.reactivity)
    stationary_cov = _for_each_group(Community.stationary_cov)
    sensitivity = _for_each_group(Community.sensitivity)
    sensitivity_sums = _for_each_group(Community.sensitivity_sums)
    long_term_change = _for_each_group(Community.long_term_change)
    transition = _for_each_group(Community.transition)
    modes = _for_each_group(Community.modes)
    pulse_response = _for_each_group(Community.pulse_response)
    press_response = _for_each_group(Community.press_response)
    amplification = _for_each_group(Community.amplification)
    worst_perturbation = _for_each_group(Community.worst_perturbation)
    fevd = _for_each_group(Community.fevd)
    variance_sources = _for_each_group(Community.variance_sources)

    def _matrix(self, values: Any, causes: Any = None) -> pd.DataFrame:
        affected = self._fitted.species.rename("affected")
        columns = pd.Index(affected if causes is None else causes, name="cause")
        size = len(affected)
        parts = [part[:size, : len(columns)] for part in values]
        return self._fitted.joined([pd.DataFrame(x, affected, columns, copy=True) for x in parts])

    @property
    def A(self) -> pd.Series:
        """Intercepts."""
        return self._matrix(self._fitted.matrices.coef, ["A"])["A"]

    @property
    def B(self) -> pd.DataFrame:
        """Effect of each species (column) on each species (row)."""
        return self._matrix(self._fitted.matrices.B)

    @property
    def C(self) -> pd.DataFrame:
        """Effect of each covariate (column) on each species (row)."""
        return self._matrix(self._fitted.matrices.C, list(self._fitted.panel.covariates))

    @property
    def Q(self) -> pd.DataFrame:
        """Covariance of the species' process noise."""
        return self._matrix(self._fitted.matrices.Q)

    @property
    def R(self) -> pd.DataFrame:
        """Covariance of the species' observation error."""
        return self._matrix(self._fitted.matrices.R)

    def community(self, group: Any = None) -> Community:
        """The fitted system without its data.

        Its covariates are those that act on the state.

        Parameters
        ----------
        group : optional
            Which group's, if there are several.

        Returns
        -------
        Community
        """
        return self._fitted.community(self._fitted.group_number(group))

    def stationary_mean(self, covariates: Any = None) -> pd.Series:
        """The long-run mean log abundances of each group.

        Parameters
        ----------
        covariates : mapping, array_like or "mean", optional
            Where to hold the covariates, as the model sees them (after any log):
            at zero by default, or at each group's own mean.

        Returns
        -------
        Series
        """
        fitted, panel = self._fitted, self._fitted.panel
        held = [covariates] * panel.n_groups
        if isinstance(covariates, str) and covariates == "mean":
            held = list(panel.group_means(panel.u)[:, panel.in_state])
        return fitted.by_group(lambda g: fitted.community(g).stationary_mean(held[g]))

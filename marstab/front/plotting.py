"""Results: the figures. Each takes `ax` or `fig`, and returns it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from marstab._base import as_list, check_alpha, check_count, require
from marstab.dynamics import linalg
from marstab.dynamics.community import Community
from marstab.front.checking import Checking
from marstab.front.prediction import variable_number
from marstab.inference.bootstrap.results import BootstrapResults
from marstab.report import community_figures, data_figures, inference_figures

_CLOUD = 500  # draws; more only darken it


class Plotting(Checking):
    """Where a figure shows one `group`, the default is the reference."""

    def _one_group(self, group: Any) -> tuple[int, Any]:
        fitted = self._fitted
        g = fitted.structure.reference if group is None else fitted.group_number(group)
        return g, fitted.groups[g] if fitted.groups else None

    def _some_species(self, species: Any) -> list[str]:
        names = self._fitted.species
        return [names[variable_number(names, x)] for x in as_list(species) or names]

    def plot_fit(
        self, species: Any = None, group: Any = None, alpha: float = 0.05, *, fig: Any = None
    ) -> Any:
        """The data, with the fitted states and their band.

        With observation error these are the smoothed states. Without it, those
        would be the data themselves, so the one-step predictions are drawn.

        Parameters
        ----------
        species : str or list, optional
        group : optional
            By default, all of each.
        alpha : float
            0.05 gives a 95% band.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        fitted, names = self._fitted, self._some_species(species)
        smooth = fitted.structure.has_obs_error
        kind = "smoothed" if smooth else "predicted"
        found = self.get_prediction(information_set=kind, signal_only=True, group=group)
        observed = fitted.by_row(fitted.panel.mean, fitted.species)
        if group is not None:
            observed = observed.xs(self._one_group(group)[1], level="group")
        half = stats.norm.isf(check_alpha(alpha) / 2) * found.se_mean
        fig = data_figures.fit(observed[names], found.predicted_mean[names], half[names], fig)
        line = "smoothed states" if smooth else "one-step predictions"
        fig.suptitle(f"Data and {line}, with {100 * (1 - alpha):g}% bands", fontsize=11)
        return fig

    def plot_coefficients(self, group: Any = None, *, ax: Any = None) -> Any:
        """B and C as a heat map: blue raises, red lowers, and a zero is blank.

        Parameters
        ----------
        group : optional
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        fitted, (g, name) = self._fitted, self._one_group(group)
        causes = [*fitted.species, *fitted.panel.covariates]
        table = pd.DataFrame(fitted.matrices.coef[g, :, 1:], fitted.species, causes)
        return community_figures.heat_map(table, "B and C" if self.model.k_exog else "B", name, ax)

    def plot_sensitivity(
        self, of: str = "det_squared", group: Any = None, *, ax: Any = None
    ) -> Any:
        """The derivative of a stability measure by each interaction, as a heat map.

        Parameters
        ----------
        of : str
            Any measure of `stability`.
        group : optional
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        g, name = self._one_group(group)
        table = self._fitted.community(g).sensitivity(of)
        return community_figures.heat_map(table, f"Sensitivity of {of}", name, ax)

    def plot_network(self, group: Any = None, threshold: float = 0, *, ax: Any = None) -> Any:
        """The interactions as arrows from cause to affected, wider if stronger.

        Parameters
        ----------
        group : optional
        threshold : float
            Leave out effects no larger than this.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        g, name = self._one_group(group)
        return community_figures.network(self._fitted.community(g).B, threshold, name, ax)

    def _own(self, boot: Any) -> BootstrapResults:
        if not isinstance(boot, BootstrapResults) or boot._fitted is not self._fitted:
            raise ValueError("boot must be what these results' bootstrap() returned.")
        return boot

    def plot_eigenvalues(self, boot: BootstrapResults | None = None, *, ax: Any = None) -> Any:
        """The eigenvalues of each group's B in the unit circle.

        Parameters
        ----------
        boot : BootstrapResults, optional
            Adds the eigenvalues of its first 500 draws.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        fitted, groups, clouds = self._fitted, self._fitted.groups or [None], {}
        if boot is not None:
            B = fitted.structure.matrices(self._own(boot)._draws[:_CLOUD]).B
            clouds = dict(zip(groups, np.linalg.eigvals(B).swapaxes(0, 1), strict=True))
        values = dict(zip(groups, np.linalg.eigvals(fitted.matrices.B), strict=True))
        return community_figures.eigenvalues(values, clouds, ax)

    def plot_stability(self, boot: BootstrapResults | None = None, *, fig: Any = None) -> Any:
        """Each stability measure, by group.

        Parameters
        ----------
        boot : BootstrapResults, optional
            Adds its calibrated 95% intervals.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        if boot is not None:
            return self._own(boot).plot(fig=fig)
        return inference_figures.stability(self.stability().to_frame("estimate"), fig)

    def plot_ellipse(
        self,
        species: Any = (0, 1),
        x0: Any = None,
        steps: int = 16,
        group: Any = None,
        *,
        ax: Any = None,
    ) -> Any:
        """The stationary distribution of two species, and the return to it.

        Covariates are held at their means. Outlines show the 95% region after
        1, 2, 4, ... steps.

        Parameters
        ----------
        species : pair of str or int
        x0 : mapping or array_like, optional
            Every species' log abundance at the start. By default the two are
            three standard deviations off their means, one up and one down.
        steps : int
        group : optional
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        fitted, panel, (g, name) = (self._fitted, self._fitted.panel, self._one_group(group))
        if fitted.form.p < 2 or len(set(pair := self._some_species(species))) != 2:
            raise ValueError("An ellipse needs two different species.")
        if not linalg.is_stationary(fitted.matrices.B[g]):
            raise ValueError("B is not stationary, so there is no ellipse to return to.")
        community: Community = fitted.community(g)
        held = panel.group_means(panel.u)[g, panel.in_state]
        mean, cov = (community.stationary_mean(held), community.stationary_cov().loc[pair, pair])
        if x0 is None:
            x0 = mean.copy()
            x0[pair] += np.array([3, -3]) * np.sqrt(np.diag(cov))
        path, spreads = community.transition(x0, check_count("steps", steps), held)
        spreads = [spreads.loc[step].loc[pair, pair] for step in path.index]
        return community_figures.ellipse(mean[pair], cov, path[pair].to_numpy(), spreads, name, ax)

    def plot_diagnostics(
        self, variable: Any = None, lags: int = 10, fig: Any = None, figsize: Any = None
    ) -> Any:
        """Residuals in time and by prediction, their quantiles and autocorrelation.

        Parameters
        ----------
        variable : str, int or list, optional
            The species to show. By default all.
        lags : int
        fig : Figure, optional
        figsize : pair of float, optional

        Returns
        -------
        Figure
        """
        if fig is None and figsize is not None:
            fig = require("matplotlib.pyplot", "plot").figure(figsize=figsize, layout="constrained")
        return self.diagnostics(lags)._plot(self._some_species(variable), fig)

    def plot_obs_error_sensitivity(self, table: Any = None, *, fig: Any = None) -> Any:
        """Stability against the assumed size of observation error.

        Parameters
        ----------
        table : DataFrame or sequence of float, optional
            What `obs_error_sensitivity` returned, or ratios for it.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        if not isinstance(table, pd.DataFrame):
            table = self.obs_error_sensitivity(*[] if table is None else [table])
        names = ["max_eigenvalue", "det_per_species", "reactivity_log"]
        return inference_figures.curves(table, names, fig)

"""`MAR1.select` and `MAR1.rolling`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import Seed, as_list, check_alpha, check_choice, check_count, is_number
from marstab.estimation.fit import Estimate, checked_problem, least_squares
from marstab.front.fitting import Fitting
from marstab.inference import rolling
from marstab.inference.fitted import Fitted
from marstab.inference.parallel import Runner, one_thread
from marstab.inference.selection.results import SelectionResults
from marstab.inference.selection.selector import Selector
from marstab.report import inference_figures


class Exploring(Fitting):
    """Many fits of one model."""

    def select(
        self,
        ic: str = "aic",
        *,
        delta: float = 3.0,
        starts: int = 500,
        self_effects: bool = False,
        leaders: int = 20,
        max_models: int = 500,
        rng: Seed = None,
    ) -> SelectionResults:
        """Search for the coefficients that are zero, and those that differ between groups.

        The search keeps to the model's constraints. It is exact if Q is diagonal
        and no species has more than 16 coefficients to search; otherwise it
        switches each in turn from random starts (Ives et al. 2003). Models are
        scored by conditional least squares. With gaps or observation error that
        is only a screen, and the leaders are refitted by maximum likelihood.

        Parameters
        ----------
        ic : {"aic", "aicc", "bic"}
            The criterion.
        delta : float
            Keep the models within this much of the best.
        starts : int
            Number of random starts.
        self_effects : bool
            Let a species' effect on itself be zero too.
        leaders : int
            How many models to refit by maximum likelihood.
        max_models : int
            The most models to keep.
        rng : int or Generator, optional
            Seed of the starts. By default they are the same every time.

        Returns
        -------
        SelectionResults
        """
        if not is_number(delta) or not 0 <= delta < np.inf:
            raise ValueError(f"delta must be a number, zero or more, not {delta!r}.")
        if self._held:
            raise ValueError("select cannot run under fix_params. Use constraints instead.")
        form, groups = self._form, self._group_names
        selector = Selector(
            form,
            check_choice("ic", ic, ("aic", "aicc", "bic")),
            bool(self_effects),
            check_count("starts", starts),
            delta,
            check_count("max_models", max_models),
            check_count("leaders", leaders),
        )
        # The full model must be estimable, since the search passes through it.
        if selector.by_filter:
            checked_problem(form, groups)
        else:
            least_squares(form, groups, gls=False)
        with one_thread():
            generator = np.random.default_rng(0 if rng is None else rng)
            ranking = selector.rank(form, generator, thorough=True)
        estimate = Estimate(ranking.params[0], "ml" if selector.by_filter else "cls")
        shown = np.ones(self.nobs, dtype=bool)
        fitted = Fitted(form, estimate, self._labels, self._options.guild_members, shown)

        def constrained(rules: list[str]) -> Any:
            every = as_list(self._options.constraints) + rules
            return self._build(self._source, replace(self._options, constraints=every))

        return SelectionResults(fitted, selector, ranking, constrained)

    def rolling(
        self,
        window: int,
        *,
        stride: int = 1,
        bootstrap: int = 0,
        alpha: float = 0.05,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Coefficients and stability in a window that moves through time.

        Each group is fitted by itself, by maximum likelihood.

        Parameters
        ----------
        window : int
            Steps in a window, not counting the time between segments.
        stride : int
            Steps from one window to the next.
        bootstrap : int
            Replicates for calibrated intervals in each window; 0 for none.
        alpha : float
            0.05 gives 95% intervals.
        rng, n_jobs, progress
            As for `MAR1Results.bootstrap`.

        Returns
        -------
        DataFrame
            A row for each window, labelled by its last time. The columns are the
            coefficients, the measures and ``converged``; intervals add the
            suffixes ``_lower`` and ``_upper``.
        """
        tables = rolling.rolling(
            self._free_form()[0],
            self._labels,
            check_count("window", window, 3),
            check_count("stride", stride),
            check_count("bootstrap", bootstrap, 0),
            check_alpha(alpha),
            Runner.of(rng, n_jobs, progress),
        )
        groups = list(self._labels.grid.groups)
        return pd.concat(tables, keys=groups, names=["group"]) if groups else tables[0]

    def plot_rolling(
        self,
        table: pd.DataFrame | int,
        columns: Any = ("max_eigenvalue", "det_per_species", "reactivity_log"),
        *,
        fig: Any = None,
    ) -> Any:
        """Measures or coefficients through time.

        Parameters
        ----------
        table : DataFrame or int
            What `rolling` returned, or a window for it.
        columns : str or sequence of str
            What to draw, one panel each.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        table = table if isinstance(table, pd.DataFrame) else self.rolling(table)
        names = [check_choice("columns", name, list(table)) for name in as_list(columns)]
        return inference_figures.curves(table, names, fig)

"""Results: the bootstrap, tests, and what-ifs."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import ConvergenceWarning, MarstabWarning, Seed, as_list, listing, warn
from marstab.front.description import Describing
from marstab.inference import likelihood_ratio, recovery
from marstab.inference.bootstrap.resample import Replicates, refitter_of, simulator_of
from marstab.inference.bootstrap.results import BootstrapResults
from marstab.inference.likelihood_ratio import LikelihoodRatioTest
from marstab.inference.parallel import Runner
from marstab.inference.profile import Profile
from marstab.inference.reactivity import ReactivityTest


class Inferring(Describing):
    """How sure one can be."""

    def bootstrap(
        self,
        n: int = 2000,
        *,
        kind: str = "auto",
        start: str = "observed",
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Simulate series like the data from the fit, and refit each.

        Parameters
        ----------
        n : int
            Number of replicates.
        kind : {"auto", "residual", "parametric"}
            Resample whole rows of residuals within each group, or draw normal
            noise and repeat the data's gaps. ``"auto"`` resamples unless there
            are gaps or observation error.
        start : {"observed", "stationary"}
            Begin each segment as the model's initialization does, which by default
            is at its observed first values, or in the stationary distribution.
        rng : int or Generator, optional
            Seed. The draws are the same for any `n_jobs`.
        n_jobs : int
            Processes to use, through joblib; -1 for all cores.
        progress : bool, optional
            Show a bar. By default only in a terminal or a notebook.

        Returns
        -------
        BootstrapResults
        """
        fitted, run = self._fitted, Runner.of(rng, n_jobs, progress)
        fitted.need_estimate("The bootstrap")
        task = Replicates(simulator_of(fitted, kind, start), refitter_of(fitted))
        return BootstrapResults(fitted, task, n, run)

    def test_reactivity(
        self,
        n: int = 10_000,
        *,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> ReactivityTest:
        """Test, for each group, the null hypothesis that no perturbation grows.

        The null is the nearest B, within the constraints, whose largest singular
        value is 1. Series are simulated from it with normal noise and the fit's
        own mean, covariates, segments, gaps and observation error.

        Parameters
        ----------
        n : int
            Number of simulated series.
        rng, n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        ReactivityTest

        References
        ----------
        Neubert, Caswell and Solow (2009). Detecting reactivity. Ecology 90, 2683-2688.
        """
        return ReactivityTest(self._fitted, n, Runner.of(rng, n_jobs, progress))

    def compare_lr_test(
        self,
        restricted: "Inferring",
        n: int | None = None,
        *,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> LikelihoodRatioTest:
        """Test a model nested in this one, and fitted to the same data.

        Parameters
        ----------
        restricted : MAR1Results
        n : int, optional
            Simulate so many series from `restricted` for the p-value, in place
            of the chi-squared distribution.
        rng, n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        statistic, pvalue, df
            A named tuple.
        """
        if not isinstance(restricted, Inferring):
            raise TypeError("restricted must be the results of a fit: call its fit().")
        run = Runner.of(rng, n_jobs, progress)
        return likelihood_ratio.compare(self._fitted, restricted._fitted, n, run)

    def profile(self, name: str) -> Profile:
        """The profile likelihood of one parameter.

        Parameters
        ----------
        name : str
            Such as ``"B[a,b]"``.

        Returns
        -------
        Profile
        """
        return Profile(self._fitted, name, self.bse.get(name, np.nan))

    def recovery(
        self,
        n: int = 500,
        nobs: int | None = None,
        *,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Take the fit for the truth, and see how well a study would recover it.

        Parameters
        ----------
        n : int
            Number of simulated studies.
        nobs : int, optional
            Rows in each, over all groups. The data's own covariates, gaps and
            segments are repeated or cut short to fill them.
        rng, n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        DataFrame
            For each parameter and measure: ``true``, ``mean``, ``bias``, ``sd``
            and ``rmse``; and the shares of studies in which a coefficient has the
            right sign (``sign_found``), is also 1.96 ``sd`` from zero
            (``detected``), or in which a measure is ``undefined``.
        """
        return recovery.recovery(self._fitted, n, nobs, Runner.of(rng, n_jobs, progress))

    def obs_error_sensitivity(self, ratios: Any = (0, 0.25, 0.5, 0.75, 1)) -> pd.DataFrame:
        """Stability if observation error were each of several sizes.

        The model is refitted with `obs_ratio` in place of its own observation
        error, for latent covariates too (Ives et al. 2003, figure 8).

        Parameters
        ----------
        ratios : sequence of float
            Observation variance as a multiple of process variance.

        Returns
        -------
        DataFrame
            By ratio: the measures, ``llf`` and ``converged``.
        """
        options, ratios, fits = self.model._options, as_list(ratios), []
        if not ratios:
            raise ValueError("ratios is empty. Pass some, such as [0, 0.5, 1].")
        latent = {k: replace(v, obs_error=None) for k, v in (options.latent or {}).items()}
        changed = (replace(options, obs_error=None, obs_ratio=r, latent=latent) for r in ratios)
        for model in [self.model._build(self.model._source, each) for each in changed]:
            held = {k: v for k, v in self._held.items() if k in model.param_names}
            with warnings.catch_warnings(), model.fix_params(held):
                warnings.simplefilter("ignore", MarstabWarning)
                fits.append(model.fit())
        if failed := [r for r, fit in zip(ratios, fits, strict=True) if not fit.converged]:
            warn(f"The fit did not converge at the ratios {listing(failed)}.", ConvergenceWarning)
        shared = {"llf": [fit.llf for fit in fits], "converged": [fit.converged for fit in fits]}
        index = pd.Index(ratios, name="ratio", dtype=float)
        return self._fitted.by_group(
            lambda g: pd.DataFrame(
                [fit._fitted.community(g).stability() for fit in fits], index
            ).assign(**shared)
        )

"""Where each species' variation comes from."""

from functools import cached_property

import numpy as np
import pandas as pd

from marstab._base import FloatArray, listing
from marstab._findings import Finding
from marstab.fit.fitted import with_level
from marstab.numerics import linalg
from marstab.specification.structure import Matrices
from marstab.what_if.variation import OfVariation, Sources


class Partition(OfVariation):
    """Each species' variance on the model's scale, as shares by source."""

    @cached_property
    def _sampling_beyond_R(self) -> FloatArray:
        """Each stratum's mean variance of a sample, less the part that R has."""
        fitted, panel = self.fitted, self.fitted.panel
        if fitted.spec.observation.is_exact:
            return np.zeros((panel.n_strata, len(panel.species)))
        cov = fitted.smoother.variables("predicted").cov
        spread = np.where(np.isnan(panel.rough), np.nan, fitted.smoother.residual_spread)
        errors = panel.over_surveys(spread**2) - linalg.diagonal(cov)[:, : len(panel.species)]
        typical = panel.stratum_means(np.where(panel.has_step[:, None], errors, np.nan))
        return (typical - self._of_R(fitted.matrices)).round(12)

    def _of_R(self, m: Matrices) -> FloatArray:
        return linalg.diagonal(m.R) @ self.fitted.panel.error_weights

    @property
    def sources(self) -> list[str]:
        panel = self.fitted.panel
        hidden = ["random_intercepts"] * bool(panel.clusters) + ["factors"] * bool(panel.n_factors)
        return [*self.terms, *hidden, "own", "other_species", "sampling"]

    def _values(self, m: Matrices) -> FloatArray:
        panel, whole = self.fitted.panel, Sources(self, m, links=True)

        def by_stratum(values: FloatArray) -> FloatArray:
            return np.stack([values[:, rows].mean(axis=1) for rows in panel.stratum_rows], axis=1)

        courses = [whole.course(columns) for columns in self.terms.values()]
        total = np.sum(courses, axis=0)
        parts = [by_stratum(x * total) - by_stratum(x) * by_stratum(total) for x in courses]
        parts += [whole.of_intercepts()] if panel.clusters else []
        parts += [linalg.diagonal(whole.of_drivers())] if panel.n_factors else []
        noise = linalg.diagonal(whole.of_noise())
        own = linalg.diagonal(Sources(self, m, links=False).of_noise())
        sampling = (self._sampling_beyond_R + self._of_R(m)).clip(0)
        parts += [np.where(np.isnan(own), noise, own), noise - own, sampling]
        shares = np.stack(parts, axis=-1)
        return shares / np.where(np.isnan(noise), np.nan, np.nansum(shares, axis=-1))[..., None]

    def table(self, draws: FloatArray | None = None, alpha: float = 0.05) -> pd.DataFrame:
        fitted, sources = self.fitted, pd.Index(self.sources, name="source")
        (shares,) = self.evaluate(fitted.params[None])
        drawn = None if draws is None else self.evaluate(draws)
        findings = self._findings(drawn, alpha)
        if (unsplit := np.isnan(shares[..., -2]) & ~np.isnan(shares[..., -1])).any():
            findings.append(
                Finding(
                    "variance_not_split",
                    "Without the links a self-effect of 1 or more in size would never settle, so "
                    "own includes other_species for "
                    f"{listing(fitted.species[unsplit.any(axis=0)])}.",
                )
            )
        if drawn is None:
            table = fitted.concat([pd.DataFrame(x, fitted.species, sources) for x in shares])
        else:
            lower, upper = self.ends(drawn, alpha)
            columns = {"estimate": shares, "lower": lower, "upper": upper}
            table = self.labelled(columns, with_level(fitted.species, sources))
        return self.noted(table, findings)

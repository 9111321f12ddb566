"""How the samples see the state."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.data.observation.surveys import OFFSET
from marstab.data.panel import Panel
from marstab.families import NORMAL
from marstab.families.family import Family
from marstab.numerics.linalg import diagonal
from marstab.specification.state_space import (
    Gradient,
    InitialMoments,
    OwnsCells,
    Sampling,
    effect_by_row,
    effect_gradient,
)
from marstab.specification.structure import Matrices, Structure
from marstab.specification.transforms.dynamics import Dynamics


class Observation(OwnsCells):
    """A sample's signal is Z x + d + v. The variance of v is R plus the sample's own known part.

    The errors of two replicates are independent. A normal sample is its signal, and any other
    is drawn from its family.
    """

    def __init__(self, panel: Panel, structure: Structure, dynamics: Dynamics) -> None:
        self.panel, self.variable, self._structure = panel, panel.variable_of_series, structure
        rows, replicates, m = panel.y.shape
        conditions, latent = panel.conditions, np.arange(panel.latent.sum())
        self.slot = dynamics.slots[self.variable]
        self.Z = (self.slot[:, None] == np.arange(dynamics.layout.size)) * 1.0
        self.shares_states = len(self.variable) > len(dynamics.slots)
        # The first replicate of each survey, and each latent covariate, stands in predictions.
        self.reported = np.append(np.arange(m), replicates * m + latent)
        self.leading = np.unique(self.variable, return_index=True)[1]  # series of each variable
        self.column = np.append(np.tile(np.arange(m), replicates), m + latent)  # among those
        visit = np.append(np.arange(replicates).repeat(m), 0 * latent)
        self._same_visit = visit[:, None] == visit

        # Which row of R each series has: in every row alike, or else row by row.
        other_levels = len(panel.variable_of_error) - len(self.reported)
        self._error = (self.column + (self.column >= m) * other_levels)[None]
        if conditions.error_level is not None:
            self._error = self._error + panel.by_series(m * conditions.error_level.repeat(m, 1))
        self._known = None if conditions.variance is None else panel.by_series(conditions.variance)
        self.kind: IntArray = panel.stratum  # which of the matrices H each row has
        self._stratum_of_kind = np.arange(panel.n_strata)
        if self._known is not None or panel.surveys.error_levels or not panel.surveys.are_normal:
            self.kind, self._stratum_of_kind = np.arange(rows), panel.stratum
        elif structure.same_in_all_strata("R"):
            self.kind, self._stratum_of_kind = (
                np.zeros(rows, dtype=np.intp),
                self._stratum_of_kind[:1],
            )

        self.has_error = bool(structure.nonzero.R.any()) or self._known is not None
        self.estimates_error = bool((structure.index.R >= 0).any())
        self.has_offset = not panel.in_state.all() or conditions.covariates is not None
        self._inputs = panel.filled_u * ~panel.in_state
        self._species_of_series = np.eye(len(dynamics.slots), dynamics.p)[self.variable]

    @property
    def is_exact(self) -> bool:
        """Whether a sample leaves no doubt about the state."""
        return not self.has_error and self.panel.surveys.are_normal

    @property
    def is_regression(self) -> bool:
        """Whether the samples are the state itself."""
        return self.is_exact and not self.has_offset and self.panel.surveys.are_the_species

    def families(self) -> Iterator[tuple[Family, IntArray]]:
        """Each family but the normal, and its series."""
        for family, own in self.panel.surveys.by_family():
            if family is not NORMAL:
                yield family, np.flatnonzero(np.isin(self.column, np.flatnonzero(own)))

    @cached_property
    def size(self) -> FloatArray:
        """Each sample's exposure, trials or log limit of detection, as (rows, series)."""
        return self.panel.by_series(self.panel.size, np.nan)

    def family_params(self, m: Matrices, rows: IntArray, series: IntArray) -> FloatArray:
        """The families' parameters at `rows` and `series`, which broadcast together."""
        return m.family[..., self.panel.stratum[rows], self.column[series], :]

    @cached_property
    def _covariates(self) -> FloatArray:
        """The covariates in D, as (replicates, rows, covariates); 0 where they are not known."""
        covariates = self.panel.conditions.covariates
        covariates = self.panel.y[..., :0] if covariates is None else covariates
        return np.nan_to_num(covariates).swapaxes(0, 1)

    def sampling(self, m: Matrices) -> Sampling:
        if self.panel.surveys.error_levels:
            cells = self._error[:, :, None], self._error[:, None, :]
            H = (
                m.R[..., self._stratum_of_kind[:, None, None], cells[0], cells[1]]
                * self._same_visit
            )
        else:
            H = m.R
            if self.shares_states:
                H = H[..., self._error.T, self._error] * self._same_visit
            H = H[..., self._stratum_of_kind, :, :]
        if self._known is not None:
            H = H + self._known[..., None] * np.eye(len(self.variable))
        if not self.has_offset:
            return Sampling(H, None)
        d = effect_by_row(self.panel, m.C, self._inputs) @ self._species_of_series.T
        if m.D.size:
            parts = [effect_by_row(self.panel, m.D, covariates) for covariates in self._covariates]
            d[..., : self.panel.y[0].size] += np.concatenate(parts, axis=-1)
        return Sampling(H, d)

    def _by_stratum(self, values: FloatArray, column: IntArray, width: int) -> FloatArray:
        """Sums of `values`, which are (rows, series), by stratum and by their `column`."""
        cell = self.panel.stratum[:, None] * width + column
        sums = np.bincount(cell.ravel(), values.ravel(), self.panel.n_strata * width)
        return sums.reshape(-1, width)

    def pull_back(self, grad: Gradient, cells: Matrices) -> None:
        """Add the gradient by the cells that this part reads to `cells`."""
        if grad.variance is not None:
            own = np.arange(cells.R.shape[-1])
            cells.R[:, own, own] += self._by_stratum(grad.variance, self._error, len(own))
        if grad.family is not None:
            cells.family[:] += grad.family
        if grad.d is not None:
            by_species = grad.d @ self._species_of_series
            cells.C[:] += effect_gradient(self.panel, by_species, self._inputs)
            by_replicate = self.panel.by_survey(grad.d).swapaxes(0, 1)
            for by_survey, covariates in zip(by_replicate, self._covariates, strict=True):
                cells.D[:] += effect_gradient(self.panel, by_survey, covariates)

    def _rough_families(self, rough: InitialMoments) -> Iterator[tuple[int, int, FloatArray]]:
        """Each stratum and survey whose family has parameters, with their starting values."""
        panel = self.panel
        for j, (family, i) in enumerate(
            zip(panel.surveys.families, panel.surveys.species, strict=True)
        ):
            for g in range(panel.n_strata) if family.parameters else ():
                variance = rough.error_share[i] / rough.precision[g, i]
                yield g, j, np.array(family.start_params(variance, panel.mean_samples[g, j]))

    def start_params(self, rough: InitialMoments, cells: Matrices) -> None:
        """Write starting values for D and the families' parameters."""
        surveys = self.panel.surveys
        for g, j, params in self._rough_families(rough):
            cells.family[g, j, : len(params)] = params
        if not surveys.are_the_species and surveys.covariates[:1] == (OFFSET,):
            cells.D[..., 0] = self.panel.rough_offsets

    def add_information(self, rough: InitialMoments, index: Matrices, total: FloatArray) -> None:
        """Add the rough information about R, D and the families' parameters to `total`."""
        panel, weight, taken = self.panel, self._structure.weight, np.isfinite(self.panel.series)
        precision = rough.precision[:, panel.surveys.species]
        by_error = self._by_stratum(taken * 1.0, self._error, index.R.shape[-1])
        of_errors = (rough.precision[:, panel.variable_of_error] * diagonal(weight.R)) ** 2 / 2
        free = diagonal(index.R) >= 0
        at = diagonal(index.R)[free]
        np.add.at(total, (at, at), (by_error * of_errors)[free])
        for g, j, start in self._rough_families(rough):
            family, at = panel.surveys.families[j], index.family[g, j, : len(start)]
            block = family.information(start, panel.mean_samples[g, j], precision[g, j])
            count, free = np.isfinite(panel.y[panel.stratum_rows[g], :, j]).sum(), at >= 0
            total[np.ix_(at[free], at[free])] += count * block[np.ix_(free, free)]
        for g, j in np.argwhere((index.D >= 0).any(axis=-1)):
            free, span = index.D[g, j] >= 0, panel.stratum_rows[g]
            covariates = (
                self._covariates[:, span][np.isfinite(panel.y[span, :, j]).T] * weight.D[g, j]
            )
            params, covariates = index.D[g, j, free], covariates[:, free]
            np.add.at(total, (params[:, None], params), precision[g, j] * covariates.T @ covariates)

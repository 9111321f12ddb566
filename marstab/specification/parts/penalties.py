"""The terms that are added to the log-likelihood: the ridge, time effects, and the barrier."""

from dataclasses import dataclass, replace

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.layout import Role
from marstab.data.panel import Panel
from marstab.families.family import Samples
from marstab.numerics import linalg
from marstab.numerics.grouping import average, totals
from marstab.numerics.solve import inverse
from marstab.specification.state_space import Steps
from marstab.specification.structure import Matrices, Structure
from marstab.specification.transforms.dynamics import Dynamics


@dataclass(frozen=True)
class Ridge:
    """Each free effect between standardised species is N(0, strength^2).

    It adds nothing to a likelihood until it is put `at` a strength.
    """

    structure: Structure
    scale: FloatArray  # by parameter: the square of what standardises it; 0 if it is not shrunk
    given: float | None  # the strength, unless it is learnt
    strength: float = np.inf
    df: FloatArray | None = None  # the effective coefficients of each stratum's equations

    @classmethod
    def of(cls, panel: Panel, structure: Structure, shrink: str | float) -> "Ridge | None":
        """The ridge of a model; None if the model has no effect to shrink."""
        index, variance = structure.index.coef, panel.moments.variance[:, : len(panel.species)]
        shrunk = structure.uses(index[:, panel.between]) & ~structure.uses(index[:, ~panel.between])
        if not shrunk.any():
            return None
        variance = np.maximum(variance, 1e-6 * variance.max(axis=0) + 1e-300)
        by_cell = variance[:, None, panel.columns.species] / variance[:, :, None]
        # A slope is standardised by its moderator too, and a rate by the time between two rows.
        factors = panel.stratum_means(panel.regressors.factors(panel.filled_u) ** 2)
        by_cell[..., panel.columns.are(Role.LAG, Role.PRODUCT)] *= factors[:, None]
        by_cell *= (structure.weight.coef * panel.typical_interval) ** 2
        at = index[index >= 0]
        total, cells = (np.bincount(at, x, structure.size) for x in (by_cell[index >= 0], None))
        given = None if isinstance(shrink, str) else shrink
        return cls(structure, shrunk * total / cells.clip(1), given)

    @property
    def shrunk(self) -> BoolArray:
        return self.scale > 0

    @property
    def precision(self) -> FloatArray:
        """The precision of each parameter's prior."""
        return self.scale / self.strength**2

    def at(self, strength: float, df: FloatArray | None) -> "Ridge":
        return replace(self, strength=strength, df=df)

    def df_correction(self, df: FloatArray) -> FloatArray:
        """The rows that each variance does not count: its equation's `df`, and one more in all.

        With more species than rows, the evidence can be highest at a variance of zero. That one
        row is a weak prior which keeps it off zero (Chung et al. 2013).
        """
        is_free = linalg.diagonal(self.structure.index.noise) >= 0
        return (df + 1 / len(is_free)) * is_free

    def term(self, params: FloatArray) -> tuple[float, FloatArray]:
        """What is added to the log-likelihood, and its gradient.

        Beside the log prior there is -df[i] log(Q^-1[i, i]) / 2 for each equation. That is how
        the coefficients' uncertainty enters the evidence, and it keeps Q from being too small: a
        diagonal Q becomes the residual sum of squares over the rows less `df_correction`.
        """
        value, slope = -self.precision @ params**2 / 2, -self.precision * params
        if self.df is None:
            return value, slope
        by_cell, Q = self.structure.zeros(), self.structure.matrices(params).noise
        df = self.df_correction(self.df)
        inverse = np.linalg.inv(Q + 1e-12 * np.eye(Q.shape[-1]))
        own = linalg.diagonal(inverse)
        by_cell.noise[:] = (inverse * (df / own)[:, None]) @ inverse / 2
        return value - (df * np.log(own)).sum() / 2, slope + self.structure.pull_back(by_cell)


def _counting_variance(panel: Panel) -> FloatArray:
    """The sampling variance of a typical count, on the scale of the state: (strata, species)."""
    variance = np.zeros(panel.mean_samples.shape)
    size = panel.stratum_means(average(panel.size.swapaxes(0, 1), [0] * panel.y.shape[1], 1)[0])
    for family, own in panel.surveys.by_family():
        if family.is_count:
            no_dispersion = np.zeros((*variance[:, own].shape, len(family.parameters)))
            typical = Samples(panel.mean_samples[:, own], size[:, own], no_dispersion)
            variance[:, own] = family.rough_signal(typical).variance
    return panel.over_surveys(variance)


class Absorbed:
    """The term that allows for the rows that time effects use up.

    Each time's effect is fitted to a few plots, so the plain likelihood puts Q too low: by a third
    with three plots. Integrating the effects out adds h log|2 pi F| / 2 for a row of leverage h
    whose forecast error has the covariance F (Cox and Reid 1987). For exact samples F is Q, and
    that is the restricted likelihood. For others, F is taken as Q plus the samples' own variance.
    """

    def __init__(self, panel: Panel, structure: Structure, dynamics: Dynamics) -> None:
        self._panel, self._structure, self._dynamics = panel, structure, dynamics
        self._counting = _counting_variance(panel)
        # In continuous time a step's noise depends on its length and on the rates, and not on
        # its stratum alone. The diffusion in its place would let the rates run off to infinity.
        self._is_continuous = panel.interval is not None
        self._kind, self._stratum = panel.stratum, np.arange(panel.n_strata)
        if self._is_continuous:
            self._kind, self._stratum = dynamics.kinds.of_row, panel.stratum[dynamics.kinds.row]

    def _forecast_cov(self, m: Matrices, steps: Steps | None) -> FloatArray:
        """F for each kind of row."""
        p = self._dynamics.p
        sampling = self._counting + linalg.diagonal(m.R) @ self._panel.error_weights
        noise = m.noise if steps is None else steps.W[:, :p, :p]
        return noise + sampling[self._stratum, :, None] * np.eye(p)

    def _by_row(self, F: FloatArray) -> FloatArray:
        # A kind that no step has, such as that of the first rows, may have no noise.
        size = np.where(self._panel.leverage > 0, np.linalg.det(2 * np.pi * F)[self._kind], 1)
        return self._panel.leverage * np.log(size) / 2

    def by_row(self, params: FloatArray) -> FloatArray:
        m = self._structure.matrices(params)
        steps = self._dynamics.forward(m)[0] if self._is_continuous else None
        return self._by_row(self._forecast_cov(m, steps))

    def term(self, params: FloatArray) -> tuple[float, FloatArray]:
        """What is added to the log-likelihood at `params`, and its gradient."""
        m, cells, p = self._structure.matrices(params), self._structure.zeros(), self._dynamics.p
        steps, to_cells = self._dynamics.forward(m) if self._is_continuous else (None, None)
        F = self._forecast_cov(m, steps)
        leverage = np.bincount(self._kind, self._panel.leverage, len(F))[:, None, None]
        by_F = np.where(leverage > 0, leverage * inverse(F) / 2, 0)
        if steps is None or to_cells is None:
            cells.noise[:] = by_F
        else:
            grad = Steps(*(np.zeros(part.shape) for part in steps[:3]))
            grad.W[:, :p, :p] = by_F
            to_cells(grad, cells)
        by_species = totals(linalg.diagonal(by_F), self._stratum, self._panel.n_strata)
        by_error = by_species @ self._panel.error_weights.T
        cells.R[:] += by_error[..., None] * np.eye(by_error.shape[-1])
        return float(self._by_row(F).sum()), self._structure.pull_back(cells)


def _shares(index: IntArray) -> FloatArray:
    """One over the number of cells that have each cell's parameter, and 0 for a fixed cell."""
    return (index >= 0) / np.bincount(index.ravel() + 1)[index + 1]


class Barrier:
    """A term that keeps variances off zero: log det Q, plus the log of each sampling variance.

    It is a weak prior, worth about two rows, that no change of units alters (Chung et al. 2013,
    2015). A Q of many correlated species has more ways to become singular, so from four of them
    the weight of its determinant grows, as half the rows that their coefficients use up. With six,
    that cut B's error by about a fifth. A variance that several strata or surveys share counts
    once.
    """

    def __init__(self, panel: Panel, structure: Structure, strata: BoolArray) -> None:
        self._panel, self._structure, index = panel, structure, structure.index
        _, which, copies = np.unique(index.Q, False, True, True, axis=0)
        correlated = structure.nonzero.Q.sum(axis=-1).max(axis=-1)
        self._of_noise = np.maximum((correlated + 1) / 4, 1) * strata / copies[which.ravel()]
        # A variable whose noise is fixed at zero has no part in the determinant.
        self._has_noise = linalg.diagonal(structure.nonzero.Q)
        errors = linalg.diagonal(index.R)
        is_own = ~np.append(structure.uses(index.Q), True)[errors]  # as under obs_ratio it is not
        self._of_errors = _shares(errors) * is_own * strata[:, None]
        self._of_dispersions = _shares(index.family[..., 0]) * strata[:, None]

    def term(self, params: FloatArray) -> tuple[float, FloatArray]:
        """What is added to the log-likelihood at `params`, and its gradient."""
        m, cells = self._structure.matrices(params), self._structure.zeros()
        Q = m.Q + ~self._has_noise[..., None] * np.eye(m.Q.shape[-1])
        acts = self._of_noise > 0
        value = self._of_noise[acts] @ np.linalg.slogdet(Q[acts]).logabsdet
        cells.Q[acts] = self._of_noise[acts, None, None] * inverse(Q[acts])
        g, i = np.nonzero(self._of_errors)
        value += self._of_errors[g, i] @ np.log(m.R[g, i, i])
        cells.R[g, i, i] = self._of_errors[g, i] / m.R[g, i, i]
        for family, own in self._panel.surveys.by_family():
            if count := len(family.parameters):
                g, j = np.nonzero(self._of_dispersions * own)
                weight, at = (
                    self._of_dispersions[g, j],
                    (m.family[g, j], self._panel.mean_samples[g, j]),
                )
                value += weight @ np.log(family.added_variance(*at))
                cells.family[g, j, :count] = weight[:, None] * family.slope_of_log_variance(*at)
        return float(value), self._structure.pull_back(cells)

"""The transforms that change the species' own step, and add nothing to the state."""

import numpy as np

from marstab.data.layout import Role
from marstab.data.panel import Panel
from marstab.numerics import linalg
from marstab.numerics.grouping import totals
from marstab.numerics.linalg import outer, padded_vector
from marstab.specification.state_space import Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.layout import StateLayout, StepKinds
from marstab.specification.transforms.transform import Adjoint, Transform


class Deviations(Transform):
    """Adds dB (x[t-1] - the site's mean) to each step, so that dB does not move that mean."""

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        assert panel.sites is not None
        self._site, self._site_of_kind = panel.sites.number, panel.sites.number[kinds.row]
        self._centres = panel.sites.centres[self._site] * panel.was_present

    @staticmethod
    def applies(panel: Panel) -> bool:
        return panel.sites is not None

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        T = steps.T + m.dB[..., self._site_of_kind, :, :]
        c = steps.c - linalg.apply(m.dB[..., self._site, :, :], self._centres)

        def adjoint(grad: Steps, cells: Matrices) -> Steps:
            cells.dB[:] += totals(grad.T, self._site_of_kind, len(cells.dB))
            cells.dB[:] -= totals(linalg.outer(grad.c, self._centres), self._site, len(cells.dB))
            return grad

        return steps._replace(T=T, c=c), adjoint


class NoiseScale(Transform):
    """Multiplies the species' noise by each row's known scale. Q is that of a scale of 1."""

    keeps_steps = True

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        assert panel.noise_scale is not None
        self._squared = panel.noise_scale[kinds.row, None, None] ** 2

    @staticmethod
    def applies(panel: Panel) -> bool:
        return panel.noise_scale is not None

    def _scaled(self, steps: Steps) -> Steps:
        return steps._replace(W=steps.W * self._squared)

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        return self._scaled(steps), lambda grad, cells: self._scaled(grad)


class NewTimes(Transform):
    """Takes each such effect as further noise, with the covariance of the effects that it has."""

    changes_noise = True

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        assert panel.times is not None
        codes, self._columns = panel.times.coding.codes, panel.columns.of(Role.TIME)
        self._products = codes.T @ codes / codes.any(axis=1).sum()
        # An effect is a rate in continuous time, and lasts for the whole interval.
        self._weight = (panel.at_new_time * panel.step_lengths)[kinds.row, None, None]

    @staticmethod
    def applies(panel: Panel) -> bool:
        return bool(panel.at_new_time.any())

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        effects = m.coef[..., self._columns]
        cov = self.kinds.from_strata(effects @ self._products @ effects.mT)

        def adjoint(grad: Steps, cells: Matrices) -> Steps:
            grad_cov = self.kinds.sum_by_stratum(grad.W * self._weight)
            cells.coef[..., self._columns] += 2 * grad_cov @ effects @ self._products
            return grad

        return steps._replace(W=steps.W + self._weight * cov), adjoint


class Presence(Transform):
    """Lets a step join only the species that are there at both of its ends.

    An absent species' slot holds an exact 0. One that arrives begins around its stratum's level,
    and its first sample is taken as given: see `Specification.arrivals`.
    """

    changes_noise = True

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        assert panel.present is not None
        size, row = inner.size, kinds.row
        was_there = padded_vector(panel.was_present, size, True)
        self._stays = was_there & padded_vector(panel.present, size, True)
        self._acts = outer(self._stays[row], was_there[row])
        self._varies = outer(self._stays[row], self._stays[row])
        mean, variance = (part[panel.stratum, : self.p] * panel.arrives for part in panel.moments)
        self._arrival_mean = padded_vector(mean, size)
        self._arrival_cov = padded_vector(variance[row], size)[..., None] * np.eye(size)

    @staticmethod
    def applies(panel: Panel) -> bool:
        return panel.present is not None

    def _masked(self, steps: Steps) -> Steps:
        return Steps(steps.T * self._acts, steps.W * self._varies, steps.c * self._stays)

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        T, W, c, _ = self._masked(steps)
        J = self._stays[self.kinds.row, : self.p, None] * np.eye(self.p)

        def adjoint(grad: Steps, cells: Matrices) -> Steps:
            return self._masked(grad)

        return Steps(T, W + self._arrival_cov, c + self._arrival_mean, J), adjoint

"""The pipeline: which transforms a model has, and in what order."""

from collections.abc import Callable

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.data.panel import Panel
from marstab.dynamics.measures import System
from marstab.numerics.linalg import padded_vector
from marstab.specification.parts.system import Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.coefficients import Coefficients
from marstab.specification.transforms.continuous import Discretise
from marstab.specification.transforms.deviations import Deviations
from marstab.specification.transforms.factors import Factors
from marstab.specification.transforms.intercepts import RandomIntercepts
from marstab.specification.transforms.lags import Lags
from marstab.specification.transforms.latent import LatentProcesses
from marstab.specification.transforms.layout import StateLayout, StepKinds
from marstab.specification.transforms.new_times import NewTimes
from marstab.specification.transforms.noise_scale import NoiseScale
from marstab.specification.transforms.presence import Presence
from marstab.specification.transforms.transform import Transform

# Presence comes last, so that nothing that the others add can reach an absent species.
TRANSFORMS: tuple[type[Transform], ...] = (
    Deviations,
    NoiseScale,
    NewTimes,
    Discretise,
    Lags,
    LatentProcesses,
    Factors,
    RandomIntercepts,
    Presence,
)


class Dynamics:
    """T, W and c of a whole model."""

    def __init__(self, panel: Panel) -> None:
        self.p, self.kinds = len(panel.species), StepKinds(panel)
        self.coefficients = Coefficients(panel, self.kinds)
        self.layout = StateLayout().with_block("species", panel.species, range(self.p))
        self.transforms: list[Transform] = []
        for transform in TRANSFORMS:
            if transform.applies(panel):
                self.transforms.append(transform(panel, self.kinds, self.layout))
                self.layout = self.transforms[-1].layout
        self.slots: IntArray = np.array(self.layout.variables)
        # Whether the states are the species, and each step is its group's B and Q.
        self.is_plain = self.kinds.are_groups and not self.transforms
        self.is_regression = all(x.keeps_regression for x in self.transforms)
        self.changes_noise = any(x.changes_noise for x in self.transforms)
        self.can_set_B = all(x.keeps_B for x in self.transforms)

    def forward(self, m: Matrices) -> tuple[Steps, Callable[[Steps, Matrices], None]]:
        """The steps, and a function that adds their gradient to that by cell."""
        steps, to_cells = self.coefficients.forward(m)
        adjoints = []
        for transform in self.transforms:
            steps, adjoint = transform.forward(m, steps)
            adjoints.append(adjoint)

        def pull_back(grad: Steps, cells: Matrices) -> None:
            for adjoint in reversed(adjoints):
                grad = adjoint(grad, cells)
            to_cells(grad, cells)

        return steps, pull_back

    def system(self, m: Matrices, at: FloatArray | None = None) -> System:
        """Each group's system of one step, with any moderators `at` these values or their means."""
        system = self.coefficients.system(m, at)
        for transform in self.transforms:
            system = transform.system(m, system)
        return system

    def impact(self, m: Matrices) -> FloatArray:
        """The state's response to each variable's noise: (groups, states, variables)."""
        impact = np.broadcast_to(np.eye(self.p), m.B.shape)
        for transform in self.transforms:
            impact = transform.impact(m, impact)
        return padded_vector(impact.mT, self.layout.size).mT

    def responding(self, m: Matrices) -> FloatArray:
        """Each group's T for the moving slots, in one step at the moderators' means."""
        T = self.system(m).B
        for transform in self.transforms:
            T = transform.responding(m, T)
        return T

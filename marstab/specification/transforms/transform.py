"""What a transform provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.dynamics.measures import System
from marstab.specification.state_space import OwnsCells, Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.layout import StateLayout, StepKinds

# From the gradient by a transform's output to that by its input. On the way, it adds the
# gradient by the cells that the transform reads to its second argument.
Adjoint = Callable[[Steps, Matrices], Steps]


class Transform(OwnsCells, ABC):
    """Turns the steps of a model without some option into those of the model with it."""

    keeps_regression = False  # whether each row is still a regression on the rows before
    keeps_steps = False  # whether T and c are still the cells of [A, B, C] as they are
    changes_noise = False  # whether W is no longer Q times a fixed impact
    keeps_B = True  # whether the B of `system` is still a matrix of cells

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        self.panel, self.kinds = panel, kinds
        self.p, self.n_inner = len(panel.species), inner.size
        self.layout = inner  # of the output; a transform with states of its own extends it

    @staticmethod
    @abstractmethod
    def applies(panel: Panel) -> bool:
        """Whether the model has this option."""

    @abstractmethod
    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        """The new steps, and the way back for their gradient."""

    def system(self, m: Matrices, system: System) -> System:
        """Each stratum's system of one step, on which stability is measured."""
        return system

    def impact(self, m: Matrices, impact: FloatArray) -> FloatArray:
        """The state's response to each variable's noise, up to the last slot that has any."""
        return impact

    def responding(self, m: Matrices, T: FloatArray) -> FloatArray:
        """The B of `system`, with any further states through which an impulse can pass."""
        return T

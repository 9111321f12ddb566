"""The plain dynamics, and what any other kind must provide."""

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.panel import Panel
from marstab.dynamics.measures import System
from marstab.specification.parts.system import (
    Gradient,
    InitialMoments,
    Steps,
    effect_by_row,
    effect_gradient,
)
from marstab.specification.structure import Matrices, Structure


class OneStep:
    """x[t] = A + B x[t-1] + C u[t] + w, in which the state is the species themselves."""

    is_regression = True  # least squares may stand in for the filter
    is_plain = True  # the state is the species, and T and W are B and Q
    has_own_noise = False  # W is not just Q, so simulations must draw from it
    can_be_stationary = True
    can_set_B = True  # its cells can be solved for any B of `system`
    typical_interval: float | None = None  # in continuous time

    def __init__(self, panel: Panel) -> None:
        self.panel, self.p = panel, len(panel.species)
        self.state_names = list(panel.species)
        self.kind: IntArray = panel.group  # which of the matrices T and W each row has
        self.slots: IntArray = np.arange(self.p)  # where each variable is in the state
        # The slots that hold earlier values, and whose those are.
        self.past_slots = self.past_variables = np.zeros(0, dtype=np.intp)
        self.inputs = np.column_stack([np.ones(len(panel.u)), panel.filled_u * panel.is_input])
        self.input_columns = np.append(0, 1 + self.p + np.arange(len(panel.covariates)))

    @property
    def n_states(self) -> int:
        return len(self.state_names)

    @property
    def is_steady(self) -> bool:
        """Whether all the steps of a group are alike."""
        return self.kind is self.panel.group

    def steps(self, m: Matrices) -> Steps:
        drift = effect_by_row(self.panel, m.coef[..., self.input_columns], self.inputs)
        return Steps(m.B, m.Q, drift)

    def pull_back(self, m: Matrices, grad: Gradient, cells: Matrices) -> None:
        """Add the gradient by the cells that `steps` reads to `cells`."""
        cells.B[:] += grad.T
        cells.Q[:] += grad.W
        self._pull_back_inputs(grad.c, cells)

    def _pull_back_inputs(self, by_drift: FloatArray, cells: Matrices) -> None:
        cells.coef[..., self.input_columns] += effect_gradient(self.panel, by_drift, self.inputs)

    def impact(self, m: Matrices) -> FloatArray:
        """The state's response to each variable's noise: (groups, states, variables)."""
        return np.broadcast_to(np.eye(self.p), m.B.shape)

    def carry(self) -> FloatArray | None:
        """What each run keeps of the state in the row before it, if any keeps anything."""
        return None

    def system(self, m: Matrices, at: FloatArray | None) -> System:
        """Each group's system of one step, with any moderators `at` these values."""
        return System(m.B, m.noise, m.A, m.C[..., self.panel.is_exog])

    def memory(self, structure: Structure) -> BoolArray:
        """The parameters that carry one step into the next. At zero, all is stationary."""
        return structure.uses(structure.index.coef[..., self.panel.species_of_column >= 0])

    def start_params(self, rough: InitialMoments, cells: Matrices) -> None:
        """Write starting values for any cells of its own, beyond A, B, C and Q."""

    def add_information(self, rough: InitialMoments, index: Matrices, total: FloatArray) -> None:
        """Add the rough information about those cells to `total`."""

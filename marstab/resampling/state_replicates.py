"""Replicates at the cost of least squares, for models whose own fit needs the filter."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.estimation.base import Estimator
from marstab.estimation.complete_data import CompleteData, MissingInformation, missing_information
from marstab.estimation.gls import stack_size
from marstab.specification.state_space import StateSpace
from marstab.statespace.simulator import Simulator, simulate_states
from marstab.statespace.smoother import Smoother


@dataclass(frozen=True)
class StateReplicates:
    """Least squares on simulated states, plus a draw of the error of not seeing them.

    That error is held at its size at `truth`, and so is what a first sample says of its state.
    """

    simulator: Simulator
    truth: FloatArray
    complete: CompleteData
    missing: list[tuple[MissingInformation, IntArray]]  # with the places of their parameters
    given: tuple[StateSpace, StateSpace]  # before and after the samples that are taken as given
    refit: ClassVar[str] = "states"

    @classmethod
    def of(
        cls, simulator: Simulator, estimator: Estimator, truth: FloatArray
    ) -> "StateReplicates | None":
        """None if the likelihood is flat at `truth` in some direction."""
        missing = []
        for block, at in estimator.independent_blocks:
            found = missing_information(block, truth[at])
            if found is None:
                return None
            missing.append((found, at))
        smoother = Smoother(simulator.spec, truth)
        given = smoother.system, smoother.updated_system
        return cls(simulator, truth, CompleteData(simulator.spec), missing, given)

    @property
    def chunk(self) -> int:
        spec = self.simulator.spec
        states = spec.dynamics.layout.size
        numbers = states * (len(spec.panel.group) + states * len(spec.dynamics.kinds.row))
        return stack_size(numbers, len(spec.panel.group), self.complete.solver)

    def _system(self, truths: FloatArray, count: int, rng: np.random.Generator) -> StateSpace:
        simulator, truths = self.simulator.with_new_sites(truths, count, rng)
        system, (before, after) = simulator.state_space(truths), self.given
        if self.simulator.stationary or before is after:
            return system
        return system._replace(
            c=np.where(before.c == after.c, system.c, after.c),
            W=np.where(before.W == after.W, system.W, after.W),
            first_cov=np.where(
                before.first_cov == after.first_cov, system.first_cov, after.first_cov
            ),
        )

    def at(self, truths: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        spec, structure = self.simulator.spec, self.simulator.spec.structure
        system = self._system(truths, count, rng)
        params = self.complete.fit(truths, *simulate_states(spec, system, count, rng))
        good = np.isfinite(params).all(axis=1)
        points = spec.coordinates.from_params(params[good])
        for missing, at in self.missing:
            points[:, at] = missing(points[:, at], rng)
        params[good] = spec.coordinates.to_params(points).clip(structure.lower, structure.upper)
        return params

    def __call__(self, count: int, rng: np.random.Generator) -> FloatArray:
        return self.at(self.truth, count, rng)

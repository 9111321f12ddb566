"""`Specification`: a panel, a map from parameters to cells, and the parts that read them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.panel import Panel
from marstab.data.regressors import StateRegressors
from marstab.dynamics.measures import System
from marstab.numerics import linalg
from marstab.specification.coordinates import Coordinates
from marstab.specification.parts.cluster_start import ClusterStart
from marstab.specification.parts.first_state import (
    Conditional,
    Estimated,
    FirstState,
    Known,
    Stationary,
)
from marstab.specification.parts.observation import Observation
from marstab.specification.parts.penalties import Absorbed, Barrier, Ridge
from marstab.specification.state_space import Gradient, Normal, OwnsCells, StateSpace, Steps
from marstab.specification.structure import Structure
from marstab.specification.transforms.dynamics import Dynamics
from marstab.specification.transforms.layout import shift_matrix

_FIRST_STATES = {
    "conditional": Conditional,
    "stationary": Stationary,
    "estimated": Estimated,
    "arriving": FirstState,
}


class Choices(NamedTuple):
    """What a model needs to know beyond its panel and its structure."""

    start: str  # a key of _FIRST_STATES, or "known"
    known_start: Normal | None = None
    no_measures: str | None = None  # why the stability measures have no meaning, if they have none
    shrink: str | float | None = None
    off_zero: BoolArray | None = None  # the strata whose variances a `Barrier` keeps off zero
    # Whether it is one of the checks' other models, of which only B and its errors are read.
    is_quick: bool = False

    def first_state(self, panel: Panel, dynamics: Dynamics, observation: Observation) -> FirstState:
        if self.known_start is not None:
            return Known(panel, dynamics, observation, self.known_start)
        return _FIRST_STATES[self.start](panel, dynamics, observation)

    def has_same_start(self, other: "Choices") -> bool:
        same_known = all(map(np.array_equal, self.known_start or (), other.known_start or ()))
        return same_known and self.start == other.start


class Effects(NamedTuple):
    """The parameters that are effects of species: on themselves a step later, and all others."""

    on_self: BoolArray
    between: BoolArray

    @property
    def all(self) -> BoolArray:
        return self.on_self | self.between


class IndependentBlock(NamedTuple):
    """Some strata of a model, and where their rows and parameters are in the whole."""

    spec: "Specification"
    rows: IntArray
    params: IntArray


@dataclass(frozen=True)
class Specification:
    """A model and its data, as numbers. Nothing in it changes once it is made."""

    panel: Panel
    structure: Structure
    choices: Choices
    dynamics: Dynamics
    observation: Observation
    first_state: FirstState
    penalty: Ridge | None
    intercepts: ClusterStart | None
    mean_samples: FloatArray | None  # of counts and biomass; simulated series keep the data's

    @classmethod
    def of(cls, panel: Panel, structure: Structure, choices: Choices) -> "Specification":
        dynamics = Dynamics(panel)
        observation = Observation(panel, structure, dynamics)
        first = choices.first_state(panel, dynamics, observation)
        penalty = None if choices.shrink is None else Ridge.of(panel, structure, choices.shrink)
        intercepts = None
        if panel.clusters is not None:
            intercepts = ClusterStart(panel, dynamics, choices.start == "stationary")
        means = panel.mean_samples if panel.surveys.are_raw.any() else None
        return cls(
            panel, structure, choices, dynamics, observation, first, penalty, intercepts, means
        )

    def with_panel(self, panel: Panel) -> "Specification":
        return self.of(panel, self.structure, self.choices)

    def with_structure(self, structure: Structure) -> "Specification":
        return self.of(self.panel, structure, self.choices)

    def with_series(self, series: FloatArray) -> "Specification":
        """This model with other samples, which have the same gaps."""
        panel = self.panel.with_series(series)
        first = self.choices.first_state(panel, self.dynamics, self.observation)
        return replace(self, panel=panel, first_state=first)

    def shrinking(self, strength: float, df: FloatArray | None = None) -> "Specification":
        """This model with its ridge at a given strength."""
        assert self.penalty is not None
        return replace(self, penalty=self.penalty.at(strength, df))

    def unshrunk(self) -> "Specification":
        return replace(self, choices=self.choices._replace(shrink=None), penalty=None)

    def quick(self) -> "Specification":
        return replace(self, choices=self.choices._replace(is_quick=True))

    def kept_off_zero(self, strata: BoolArray | None) -> "Specification":
        """This model with a `Barrier` in some strata, or with none."""
        return replace(self, choices=self.choices._replace(off_zero=strata))

    @property
    def unshrunk_structure(self) -> Structure:
        """The parameters that the data must determine by themselves."""
        return self.structure.without(self.penalty.shrunk) if self.penalty else self.structure

    def with_stationary_start(self) -> "Specification":
        choices = self.choices._replace(start="stationary", known_start=None)
        return self.of(self.panel, self.structure, choices)

    @cached_property
    def deviating(self) -> BoolArray:
        """The cells of dB that may not be 0: each site's free entries of B."""
        sites = self.panel.sites
        return self.structure.index.B[slice(0) if sites is None else sites.group] >= 0

    def with_deviations(self, deviations: FloatArray) -> "Specification":
        """This model with each site's B at a given distance from its stratum's."""
        constant = self.structure.constant._replace(dB=deviations * self.deviating)
        return self.with_structure(replace(self.structure, constant=constant))

    @cached_property
    def with_free_deviations(self) -> "Specification":
        """This model with the cells that are `deviating` as its last parameters."""
        return self.with_structure(self.structure.with_free_deviations(self.deviating))

    def with_fixed(self, values: Mapping[str, float]) -> "Specification":
        """This model with some parameters, by name, fixed and left out of the vector."""
        if not values:
            return self
        by_position = {self.structure.names.index(name): x for name, x in values.items()}
        return self.with_structure(self.structure.with_fixed(by_position))

    def of_strata(self, strata: IntArray) -> IndependentBlock:
        panel, rows = self.panel.of_strata(strata)
        structure, params = self.structure.of_strata(strata, self.panel.run[rows[panel.firsts]])
        choices, off_zero = self.choices._replace(off_zero=None), self.choices.off_zero
        if off_zero is not None and off_zero[strata].any():
            choices = choices._replace(off_zero=off_zero[strata])
        return IndependentBlock(self.of(panel, structure, choices), rows, params)

    @cached_property
    def independent_blocks(self) -> list[IndependentBlock]:
        """The sets of strata that share no parameter, if there are several; else nothing."""
        # All share a ridge's strength, and one regime leads into the next.
        if self.panel.n_strata == 1 or self.penalty or self.panel.regimes:
            return []
        sets = self.structure.independent_strata()
        return [self.of_strata(strata) for strata in sets] if len(sets) > 1 else []

    @cached_property
    def absorbed(self) -> Absorbed | None:
        return (
            Absorbed(self.panel, self.structure, self.dynamics)
            if self.structure.absorbed.any()
            else None
        )

    @cached_property
    def barrier(self) -> Barrier | None:
        strata = self.choices.off_zero
        return None if strata is None else Barrier(self.panel, self.structure, strata)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.structure, self.mean_samples)

    @property
    def parts_with_cells(self) -> list[OwnsCells]:
        """The parts that may have cells of their own, for which they give starting values."""
        parts = [*self.dynamics.transforms, self.observation, self.first_state, self.intercepts]
        return [part for part in parts if part is not None]

    @cached_property
    def _carried_past(self) -> FloatArray:
        """T for a step into a run: zeros, and then with lags that within the presample."""
        size = self.dynamics.layout.size
        if self.panel.presample is None:
            return np.zeros((1, size, size))
        return np.stack([np.zeros((size, size)), shift_matrix(self.dynamics.layout.past, size)])

    @cached_property
    def _in_presample(self) -> IntArray:
        """1 for each run that carries earlier values from the row before, and 0 for any other."""
        return self.panel.contiguous[self.panel.firsts].astype(np.intp)

    @property
    def carry_kind(self) -> IntArray:
        """Which matrix of a state space's `carry` leads into each run."""
        return np.arange(len(self.panel.firsts)) if self.intercepts else self._in_presample

    @property
    def is_regression(self) -> bool:
        """Whether every part agrees that each row is a regression on the one before."""
        return (
            self.dynamics.is_regression
            and self.observation.is_regression
            and self.first_state.takes_first_row
        )

    @cached_property
    def counted(self) -> BoolArray:
        """The samples that are in the likelihood, as (rows, series)."""
        counted = np.isfinite(self.panel.series) & ~self.arriving
        if self.first_state.takes_first_row:
            counted[self.panel.firsts] = False
        return counted

    @property
    def counted_rows(self) -> BoolArray:
        return np.asarray(self.counted.any(axis=1))

    @cached_property
    def updating(self) -> BoolArray:
        """The samples that are taken as given, but are not normal and so give no N(y, R).

        The filter sees them, and their own density, that of `first_rows`, is taken out again.
        """
        if not self.first_state.takes_first_row:
            return np.zeros(self.counted.shape, dtype=bool)
        return self.panel.not_normal & ~self.panel.has_step[:, None]

    @cached_property
    def arriving(self) -> BoolArray:
        """The samples of species that arrive. Their density is that of `arrivals`."""
        panel = self.panel
        by_survey = panel.arrives[:, None, panel.surveys.species] & np.isfinite(panel.y)
        return panel.by_series(by_survey, False)

    @cached_property
    def arrival_rows(self) -> IntArray:
        """The rows in which a species arrives, and each stratum's first, so that all have one."""
        starts = [span.start for span in self.panel.group_rows]
        return np.union1d(np.flatnonzero(self.arriving.any(axis=1)), starts)

    @cached_property
    def arrivals(self) -> "Specification":
        """The model of the arriving species' first samples, with each row by itself."""
        series, panel = np.where(self.arriving, self.panel.series, np.nan), self.panel
        rows = self.arrival_rows
        alone = panel.with_series(series).take(rows, np.zeros(len(rows), dtype=bool), False)
        alone = replace(alone, learnt_moments=panel.moments, clusters=None)
        return self.of(alone, self.structure, Choices("arriving"))

    @property
    def given(self) -> list["Specification"]:
        """The models of samples that the filter sees, but that are not in the likelihood."""
        found = [self.first_rows] if self.updating.any() else []
        return [*found, self.arrivals] if self.arriving.any() else found

    @cached_property
    def first_rows(self) -> "Specification":
        """The first row of each run by itself, with no random intercepts."""
        panel = self.panel
        alone = panel.take(panel.firsts, panel.has_step[panel.firsts], False)
        return self.with_panel(replace(alone, learnt_moments=panel.moments, clusters=None))

    @property
    def samples(self) -> FloatArray:
        """The values that the filter sees, and NaN for all others."""
        return np.where(self.counted | self.updating | self.arriving, self.panel.series, np.nan)

    def state_space(self, params: FloatArray, first: Normal | None = None) -> StateSpace:
        """The state-space matrices at `params`, which may be complex, or a stack.

        `first` replaces the moving slots of the first states.
        """
        return self.forward(params, first)[0]

    def forward(
        self, params: FloatArray, first: Normal | None = None
    ) -> tuple[StateSpace, Callable[[Gradient], FloatArray]]:
        """`state_space`, and a function from the gradient by it to the score."""
        m, firsts, carry = self.structure.matrices(params), self.panel.firsts, self._carried_past
        steps, through_dynamics = self.dynamics.forward(m)
        sampling = self.observation.sampling(m)
        if first is None:
            first, through_first_state = self.first_state.forward(m, steps, sampling)
        if self.intercepts is not None:
            first, carried_intercepts, through_intercepts = self.intercepts.forward(m, steps, first)
            carry = carry[self._in_presample] + carried_intercepts
        steps.c[..., firsts, :] = first.mean

        def score(grad: Gradient) -> FloatArray:
            cells, grad_first = self.structure.zeros(), Normal(grad.c[firsts], grad.first_cov)
            grad.c[firsts] = 0
            if self.intercepts is not None:
                grad_first = through_intercepts(grad_first, grad, cells)
            through_first_state(grad_first, grad, cells)
            self.observation.pull_back(grad, cells)
            through_dynamics(Steps(grad.T, grad.W, grad.c), cells)
            return self.structure.pull_back(cells)

        system = StateSpace(m, steps.T, steps.W, steps.c, *sampling, first.cov, carry, steps.J)
        return system, score

    def allows(self, system: StateSpace) -> bool:
        """Whether `system`, from a point in the optimiser's coordinates, is a distribution."""
        if not np.isfinite(linalg.diagonal(system.first_cov)).all():
            return False  # an explosive B has no stationary start
        return not self.structure.partly_fixed_Q or linalg.is_covariance(system.matrices.Q.real)

    def systems(self, params: FloatArray, at: FloatArray | None = None) -> System:
        """The systems on which measures are taken: (any stack of `params`, strata).

        `at` has the moderators' values, which by default are their means.
        """
        system = self.dynamics.system(self.structure.matrices(params), at)
        return replace(system, no_measures=self.choices.no_measures)

    @cached_property
    def effects(self) -> Effects:
        structure = self.structure
        on_self = structure.uses(linalg.diagonal(structure.index.B))
        every = structure.uses(structure.index.coef[..., self.panel.columns.species >= 0])
        return Effects(on_self, every & ~on_self)

    @property
    def _moderated(self) -> StateRegressors:
        return self.panel.regressors.moderated

    def _slopes(self, params: FloatArray, column: int) -> FloatArray:
        """What `params` add to one column of C, as (any stack, strata, species)."""
        index, weight = self.structure.index.C[..., column], self.structure.weight.C[..., column]
        return params[..., index] * weight

    def _keeping_moderators(
        self, before: FloatArray, after: FloatArray, mean: FloatArray
    ) -> FloatArray:
        """`after`, with each moderator's whole effect at the species' `mean` as it was `before`."""
        for column, species, _, moderator, x0, _ in zip(*self._moderated, strict=True):
            lost = self._slopes(before - after, column) * (mean[:, species, None] - x0)
            after = self.structure.shifting(after, lost, self.panel.columns.covariates[moderator])
        return after

    def centred(self, params: FloatArray, sign: int = 1) -> FloatArray:
        """`params`, with B's cells for the moderators at their means; a `sign` of -1 undoes it."""
        own, at_means = self._moderated, self.panel.regressors_at_means.moderated
        for column, species, dz in zip(own.column, own.species, at_means.z0 - own.z0, strict=True):
            change = sign * dz * self._slopes(params, column)
            params = self.structure.shifting(params, change, 1 + species)
        return params

    def at_means(self, params: FloatArray) -> FloatArray:
        """`centred`, with each moderator's own effect taken at the species' means too."""
        own, at_means = self._moderated, self.panel.regressors_at_means.moderated
        for column, moderator, dx in zip(
            own.column, own.moderator, at_means.x0 - own.x0, strict=True
        ):
            change = dx * self._slopes(params, column)
            params = self.structure.shifting(
                params, change, self.panel.columns.covariates[moderator]
            )
        return self.centred(params)

    def keeping_means(self, before: FloatArray, after: FloatArray, mean: FloatArray) -> FloatArray:
        """`after`, with intercepts that give the step from `mean` that `before` gives.

        `mean` has each stratum's species and then its covariates. The others may be stacks.
        """
        after = self._keeping_moderators(before, after, mean)
        index, weight = self.structure.index.coef[..., 1:], self.structure.weight.coef[..., 1:]
        acts = np.append(np.ones(self.dynamics.p), self.panel.in_state)
        lost = (before - after)[..., index] * weight
        return self.structure.shifting(after, linalg.apply(lost, mean * acts), 0)

    def with_interactions(self, params: FloatArray, B: FloatArray, mean: FloatArray) -> FloatArray:
        """The parameters nearest `params` with this B, whose intercepts keep `mean` in place.

        `B` is (strata, species, species), or a stack of those.
        """
        wanted, found = self.structure.matrices(params), np.empty((*B.shape[:-3], len(params)))
        of_moderators = self.systems(params).B - wanted.B
        for at in np.ndindex(B.shape[:-3]):
            wanted.B[:] = B[at] - of_moderators
            found[at] = self.structure.nearest(wanted)
        means = np.hstack([mean, self.panel.moments.mean[:, self.dynamics.p :]])
        return self.keeping_means(np.broadcast_to(params, found.shape), found, means)

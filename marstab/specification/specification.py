"""`Specification`: a panel, a map from parameters to cells, and the parts that read them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.panel import Panel
from marstab.dynamics.measures import System
from marstab.numerics import linalg
from marstab.specification.coordinates import Coordinates
from marstab.specification.parts.absences import WithAbsences
from marstab.specification.parts.causes import WithCauses
from marstab.specification.parts.continuous import Continuous
from marstab.specification.parts.first_state import (
    Arriving,
    Conditional,
    Estimated,
    FirstState,
    Given,
    Normal,
    Stationary,
)
from marstab.specification.parts.intercepts import RandomIntercepts
from marstab.specification.parts.latent import WithLatent
from marstab.specification.parts.observation import Observation
from marstab.specification.parts.one_step import OneStep
from marstab.specification.parts.penalty import Ridge
from marstab.specification.parts.system import Gradient, StateSpace
from marstab.specification.structure import Matrices, Structure

_FIRST_STATES = {
    "conditional": Conditional,
    "stationary": Stationary,
    "estimated": Estimated,
    "arriving": Arriving,
}


class Kinds(NamedTuple):
    """Which kind each part is."""

    start: str  # a key of _FIRST_STATES, or "known"
    known_start: Normal | None
    arima_orders: tuple[tuple[int, int, int], ...]
    no_measures: str | None  # why the stability measures have no meaning, if they have none
    shrink: str | float | None = None

    def dynamics(self, panel: Panel) -> OneStep:
        if self.arima_orders:
            return WithLatent(panel, self.arima_orders)
        if panel.interval is not None:
            return Continuous(panel)
        if panel.present is not None:
            return WithAbsences(panel)
        return WithCauses(panel) if panel.regressors.column.size else OneStep(panel)

    def first_state(self, panel: Panel, dynamics: OneStep, observation: Observation) -> FirstState:
        if self.known_start is not None:
            return Given(panel, dynamics, observation, self.known_start)
        return _FIRST_STATES[self.start](panel, dynamics, observation)

    def has_same_parts(self, other: "Kinds") -> bool:
        same_known = all(map(np.array_equal, self.known_start or (), other.known_start or ()))
        return same_known and (self.start, self.arima_orders) == (other.start, other.arima_orders)


class Effects(NamedTuple):
    """The parameters that are effects of species: on themselves a step later, and all others."""

    on_self: BoolArray
    between: BoolArray

    @property
    def all(self) -> BoolArray:
        return self.on_self | self.between


class IndependentBlock(NamedTuple):
    """Some groups of a model, and where their rows and parameters are in the whole."""

    spec: "Specification"
    rows: IntArray
    params: IntArray


@dataclass(frozen=True)
class Specification:
    """A model and its data, as numbers. Nothing in it changes once it is made."""

    panel: Panel
    structure: Structure
    kinds: Kinds
    dynamics: OneStep
    observation: Observation
    first_state: FirstState
    penalty: Ridge | None
    intercepts: RandomIntercepts | None

    @classmethod
    def of(cls, panel: Panel, structure: Structure, kinds: Kinds) -> "Specification":
        dynamics = kinds.dynamics(panel)
        observation = Observation(panel, structure, dynamics)
        first = kinds.first_state(panel, dynamics, observation)
        penalty = None if kinds.shrink is None else Ridge.of(panel, structure, kinds.shrink)
        intercepts = None
        if panel.clusters is not None:
            intercepts = RandomIntercepts(panel, dynamics.n_states, kinds.start == "stationary")
        return cls(panel, structure, kinds, dynamics, observation, first, penalty, intercepts)

    def with_panel(self, panel: Panel) -> "Specification":
        return self.of(panel, self.structure, self.kinds)

    def with_structure(self, structure: Structure) -> "Specification":
        return self.of(self.panel, structure, self.kinds)

    def with_series(self, series: FloatArray) -> "Specification":
        """The same with other samples, which have the same gaps."""
        panel = self.panel.with_series(series)
        first = self.kinds.first_state(panel, self.dynamics, self.observation)
        return replace(self, panel=panel, first_state=first)

    def shrinking(self, strength: float, df: FloatArray | None = None) -> "Specification":
        """The same, with its ridge at work."""
        assert self.penalty is not None
        return replace(self, penalty=self.penalty.at(strength, df))

    def unshrunk(self) -> "Specification":
        return replace(self, kinds=self.kinds._replace(shrink=None), penalty=None)

    @property
    def unshrunk_structure(self) -> Structure:
        """The parameters that the data must determine by themselves."""
        return self.structure.without(self.penalty.shrunk) if self.penalty else self.structure

    def with_stationary_start(self) -> "Specification":
        kinds = self.kinds._replace(start="stationary", known_start=None)
        return self.of(self.panel, self.structure, kinds)

    def with_fixed(self, values: Mapping[str, float]) -> "Specification":
        """The same with some parameters, by name, fixed and left out of the vector."""
        if not values:
            return self
        by_position = {self.structure.names.index(name): x for name, x in values.items()}
        return self.with_structure(self.structure.with_fixed(by_position))

    def of_groups(self, groups: IntArray) -> IndependentBlock:
        panel, rows = self.panel.of_groups(groups)
        structure, params = self.structure.of_groups(groups, self.panel.run[rows[panel.firsts]])
        return IndependentBlock(self.of(panel, structure, self.kinds), rows, params)

    @cached_property
    def independent_blocks(self) -> list[IndependentBlock]:
        """The sets of groups that share no parameter, if there are several; else nothing."""
        if self.panel.n_groups == 1 or self.penalty is not None:  # all share a ridge's strength
            return []
        sets = self.structure.independent_groups()
        return [self.of_groups(groups) for groups in sets] if len(sets) > 1 else []

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.structure)

    @property
    def parts_with_cells(self) -> list[OneStep | Observation | FirstState | RandomIntercepts]:
        """The parts that may have cells of their own, for which they give starting values."""
        return [self.dynamics, self.observation, self.first_state, *filter(None, [self.intercepts])]

    @property
    def has_plain_states(self) -> bool:
        """Whether the states are the species, and each step is its group's B and Q."""
        return self.dynamics.is_plain and self.intercepts is None

    @property
    def has_carry(self) -> bool:
        """Whether a run can keep some of the state before it."""
        return self.intercepts is not None or self.panel.presample is not None

    @property
    def state_names(self) -> list[str]:
        return self.dynamics.state_names + (self.intercepts.state_names if self.intercepts else [])

    def impact(self, m: Matrices) -> FloatArray:
        """The state's response to each variable's noise: (groups, states, variables)."""
        impact = self.dynamics.impact(m)
        return np.eye(len(self.state_names), impact.shape[-2]) @ impact

    @property
    def is_regression(self) -> bool:
        """Whether every part agrees that each row is a regression on the one before."""
        return (
            self.dynamics.is_regression
            and self.intercepts is None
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
        """The rows that have them, and each group's first, so that no group is without a row."""
        starts = [span.start for span in self.panel.spans]
        return np.union1d(np.flatnonzero(self.arriving.any(axis=1)), starts)

    @cached_property
    def arrivals(self) -> "Specification":
        """Those samples, each row by itself."""
        series, panel = np.where(self.arriving, self.panel.series, np.nan), self.panel
        rows = self.arrival_rows
        alone = panel.with_series(series).take(rows, np.zeros(len(rows), dtype=bool), False)
        alone = replace(alone, learnt_moments=panel.moments, clusters=None)
        return self.of(alone, self.structure, Kinds("arriving", None, (), None))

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

        `first` replaces the first states.
        """
        m = self.structure.matrices(params)
        steps, sampling = self.dynamics.steps(m), self.observation.sampling(m)
        first = first or self.first_state.distribution(m, steps, sampling)
        steps.c[..., self.panel.firsts, :] = first.mean
        system = StateSpace(m, *steps, *sampling, first.cov, self.dynamics.carry())
        return system if self.intercepts is None else self.intercepts.extend(system)

    def pull_back(self, system: StateSpace, gradient: Gradient) -> FloatArray:
        """The score, from the `gradient` by the matrices, which is overwritten."""
        by_cell = self.structure.zeros()
        if self.intercepts is not None and system.inner is not None:
            system = system.inner
            gradient = self.intercepts.pull_back(system, gradient, by_cell)
        grad_mean = gradient.c[self.panel.firsts]
        gradient.c[self.panel.firsts] = 0
        self.first_state.pull_back(system, grad_mean, gradient, by_cell)
        self.observation.pull_back(gradient, by_cell)
        self.dynamics.pull_back(system.matrices, gradient, by_cell)
        return self.structure.pull_back(by_cell)

    def allows(self, system: StateSpace) -> bool:
        """Whether `system`, from a point in the optimiser's coordinates, is a distribution."""
        if not np.isfinite(system.first_cov).all():
            return False  # an explosive B has no stationary start
        return not self.structure.partly_fixed_Q or linalg.is_covariance(system.matrices.Q.real)

    def systems(self, params: FloatArray, at: FloatArray | None = None) -> System:
        """The systems on which measures are taken: (any stack of `params`, groups).

        `at` has the moderators' values, which by default are their means.
        """
        system = self.dynamics.system(self.structure.matrices(params), at)
        return replace(system, no_measures=self.kinds.no_measures)

    @cached_property
    def effects(self) -> Effects:
        structure = self.structure
        on_self = structure.uses(linalg.diagonal(structure.index.B))
        every = structure.uses(structure.index.coef[..., self.panel.species_of_column >= 0])
        return Effects(on_self, every & ~on_self)

    def _slopes(self, params: FloatArray, column: int) -> FloatArray:
        """What `params` add to one column of C, as (any stack, groups, species)."""
        index, weight = self.structure.index.C[..., column], self.structure.weight.C[..., column]
        return params[..., index] * weight

    def _keeping_moderators(
        self, before: FloatArray, after: FloatArray, mean: FloatArray
    ) -> FloatArray:
        """`after`, with each moderator's whole effect at the species' `mean` as it was `before`."""
        structure, p = self.structure, self.dynamics.p
        for column, species, _, moderator in zip(*self.panel.regressors.moderated, strict=True):
            lost = self._slopes(before - after, column)
            after = structure.shifting(after, lost * mean[:, species, None], 1 + p + moderator)
        return after

    def centred(self, params: FloatArray, sign: int = 1) -> FloatArray:
        """`params`, with B's cells for the moderators at their means and not at 0; -1 undoes it."""
        structure, panel = self.structure, self.panel
        means = panel.mean_by_moderator
        for column, species, _, moderator in zip(*panel.regressors.moderated, strict=True):
            slope = self._slopes(params, column)
            params = structure.shifting(params, sign * means[moderator] * slope, 1 + species)
        return params

    def keeping_means(self, before: FloatArray, after: FloatArray, mean: FloatArray) -> FloatArray:
        """`after`, with intercepts that give the step from `mean` that `before` gives.

        `mean` has each group's species and then its covariates. The others may be stacks.
        """
        after = self._keeping_moderators(before, after, mean)
        index, weight = self.structure.index.coef[..., 1:], self.structure.weight.coef[..., 1:]
        acts = np.append(np.ones(self.dynamics.p), self.panel.in_state)
        lost = (before - after)[..., index] * weight
        return self.structure.shifting(after, linalg.apply(lost, mean * acts), 0)

    def with_interactions(self, params: FloatArray, B: FloatArray, mean: FloatArray) -> FloatArray:
        """The parameters nearest `params` with this B, whose intercepts keep `mean` in place."""
        wanted = self.structure.matrices(params)
        wanted.B[:] = B - (self.systems(params).B - wanted.B)  # less what the moderators add
        means = np.hstack([mean, self.panel.moments.mean[:, self.dynamics.p :]])
        return self.keeping_means(params, self.structure.nearest(wanted), means)

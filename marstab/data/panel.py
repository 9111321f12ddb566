"""The panel: every number that a model is fitted to, on a regular grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.layout import ColumnLayout, Role
from marstab.data.observation.clusters import Clusters, Sites
from marstab.data.observation.surveys import Conditions, Surveys
from marstab.data.regressors import StateRegressors
from marstab.data.time.grid import Grid
from marstab.data.time.regimes import Regimes
from marstab.data.time.shared import SharedTimes
from marstab.numerics.grouping import average

NO_REGRESSORS = StateRegressors.of()


def rows_seen(y: FloatArray) -> Any:
    """The rows that have any sample."""
    return np.isfinite(y).any(axis=(1, 2))


def over_replicates(values: FloatArray, axis: int) -> FloatArray:
    """The mean along `axis` of the values that are not missing."""
    if values.shape[axis] == 1:
        return values.squeeze(axis)
    count = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan)


class StratumMoments(NamedTuple):
    """Each stratum's mean and variance of every species and then every covariate."""

    mean: FloatArray
    variance: FloatArray


@dataclass(frozen=True)
class Panel:
    """Samples and covariates, one row for each step.

    A *run* is a stretch of rows joined by transitions: a segment, or a part of one
    that was cut. A *variable* is what the model has a state for: a species or a
    latent covariate. A *series* is one column of samples of a variable: one replicate
    of a survey, or a latent covariate's values. A *group* is what the user named in `groups`.
    A *stratum* is the rows that have one set of matrices: a group, or with `regimes` one regime
    of a group.
    """

    y: FloatArray  # (rows, replicates, surveys), NaN if missing
    u: FloatArray  # (rows, covariates), NaN if latent and missing, or never needed
    stratum: IntArray
    has_step: BoolArray  # whether a transition leads to the row from the one before
    species: tuple[str, ...]
    covariates: tuple[str, ...]
    roles: tuple[Role, ...]  # of the covariates
    in_state: BoolArray
    latent: BoolArray
    strata: tuple[str, ...]  # empty if the model has none
    surveys: Surveys
    conditions: Conditions
    clusters: Clusters | None = None  # if there are random intercepts
    sites: Sites | None = None  # if B is random too
    regressors: StateRegressors = NO_REGRESSORS  # the covariates that are made from the state
    presample: BoolArray | None = None  # with lags: rows that are given, and keep the past
    present: BoolArray | None = None  # (rows, species); some covariates then mark absences
    interval: FloatArray | None = None  # in continuous time: the steps that lead to each row
    noise_scale: FloatArray | None = None  # of the process noise's standard deviation in each row
    times: SharedTimes | None = None  # if there are time effects, which are covariates too
    regimes: Regimes | None = None  # if there are breaks
    n_factors: int = 0  # the hidden drivers
    arima_orders: tuple[tuple[int, int, int], ...] = ()  # of the latent covariates
    learnt_moments: StratumMoments | None = None  # see `Learnt`
    learnt_means: FloatArray | None = None  # likewise

    @property
    def n_strata(self) -> int:
        return max(len(self.strata), 1)

    def by_name(self, values: FloatArray) -> dict[str, FloatArray]:
        """Each stratum's values under its name, as `Learnt` has them."""
        return dict(zip(self.strata or [""], values, strict=True))

    def preferring(self, learnt: Mapping[str, FloatArray], values: FloatArray) -> FloatArray:
        """Each stratum's `values`, unless it has `learnt` ones."""
        return np.array([learnt.get(name, own) for name, own in self.by_name(values).items()])

    @property
    def n_regimes(self) -> int:
        return 1 if self.regimes is None else len(self.regimes.names)

    @cached_property
    def without_regimes(self) -> "Panel":
        """This panel with one stratum for each group."""
        if self.regimes is None:
            return self
        stratum, strata = self.stratum // self.n_regimes, self.regimes.groups
        return replace(self, stratum=stratum, strata=strata, regimes=None, learnt_moments=None)

    @cached_property
    def group_rows(self) -> list[slice]:
        """The rows of each group, which lie together."""
        own = np.arange(self.n_strata // self.n_regimes + 1)
        ends = np.searchsorted(self.stratum // self.n_regimes, own).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @cached_property
    def stratum_rows(self) -> Sequence[slice | IntArray]:
        """The rows of each stratum."""
        if self.regimes is None:
            return self.group_rows
        return [np.flatnonzero(self.stratum == g) for g in range(self.n_strata)]

    @cached_property
    def series(self) -> FloatArray:
        """Every replicate of the surveys side by side, then the latent covariates."""
        return np.hstack([self.y.reshape(len(self.y), -1), self.u[:, self.latent]])

    @cached_property
    def variable_of_series(self) -> IntArray:
        latent = np.arange(len(self.species), len(self.variable_names))
        return np.append(np.tile(self.surveys.species, self.y.shape[1]), latent)

    @cached_property
    def variable_of_error(self) -> IntArray:
        """Whose error each row of R is: the surveys at each level, then the latent covariates."""
        latent = np.arange(len(self.species), len(self.variable_names))
        levels = max(len(self.surveys.error_levels), 1)
        return np.append(np.tile(self.surveys.species, levels), latent)

    @cached_property
    def error_weights(self) -> FloatArray:
        """What takes the diagonal of R to each species' mean variance of error."""
        whose = self.variable_of_error[:, None] == np.arange(len(self.species))
        return whose / whose.sum(axis=0)

    @property
    def error_names(self) -> list[str]:
        names, levels = list(self.surveys.names), self.surveys.error_levels
        by_level = [f"{name},{level}" for level in levels for name in names]
        return (by_level or names) + self.variable_names[len(self.species) :]

    def by_series(self, values: FloatArray, fill: float = 0.0) -> FloatArray:
        """Values shaped as `y`, as (rows, series), with `fill` for the latent covariates."""
        latent = np.full((len(values), self.latent.sum()), fill, values.dtype)
        return np.hstack([values.reshape(len(values), -1), latent])

    def by_survey(self, values: FloatArray) -> FloatArray:
        """Values by series, shaped as `y`."""
        return values[:, : self.y[0].size].reshape(self.y.shape)

    @property
    def size(self) -> FloatArray:
        """Each sample's exposure, trials or log limit of detection, shaped as `y`."""
        size = self.conditions.size
        return np.broadcast_to(np.nan, self.y.shape) if size is None else size

    @property
    def lacks_obs_covariates(self) -> BoolArray:
        """Where the causes in D are not known, as (rows, replicates)."""
        causes = self.conditions.covariates
        return np.asarray(np.isnan(self.y[..., :0] if causes is None else causes).any(axis=-1))

    @property
    def measured(self) -> FloatArray:
        """`y` without the censored values."""
        return np.where(self.by_survey(self.not_normal) & ~self.surveys.are_raw, np.nan, self.y)

    @cached_property
    def not_normal(self) -> BoolArray:
        """The samples that are counts or were censored, as (rows, series)."""
        found = np.zeros(self.y.shape, dtype=bool)
        for family, own in self.surveys.by_family():
            found[..., own] = ~family.is_normal(self.y[..., own], self.size[..., own])
        return self.by_series(found & np.isfinite(self.y), False)

    @cached_property
    def variable_columns(self) -> IntArray:
        """Where the variables stand among the species and covariates."""
        return np.flatnonzero(np.append(np.ones(len(self.species)), self.latent))

    @property
    def variable_names(self) -> list[str]:
        names = self.species + self.covariates
        return [names[column] for column in self.variable_columns]

    @property
    def is_input(self) -> BoolArray:
        """The covariates whose given values act on the state."""
        return self.in_state & ~self.latent & ~self.from_state

    @cached_property
    def from_state(self) -> BoolArray:
        """The covariates that are `regressors`."""
        return np.isin(np.arange(len(self.covariates)), self.regressors.column)

    @cached_property
    def moderators(self) -> IntArray:
        """The moderators' columns among the covariates, in the order of their formula."""
        return np.array(list(dict.fromkeys(self.regressors.moderated.moderator)), dtype=np.intp)

    @cached_property
    def means(self) -> FloatArray:
        """The means over all strata of the species and then the covariates."""
        if self.learnt_means is not None:
            return self.learnt_means
        return np.nan_to_num(over_replicates(np.hstack([self.mean, self.u]), axis=0))

    @property
    def moderator_means(self) -> FloatArray:
        return self.means[len(self.species) + self.moderators]

    @cached_property
    def regressors_at_means(self) -> StateRegressors:
        """The `regressors`, with each product measured from the means of its two factors."""
        return self.regressors.centred(*np.split(self.means, [len(self.species)]))

    def centred(self) -> "Panel":
        """This panel with `regressors_at_means`, so that B holds at the moderators' means."""
        return replace(self, regressors=self.regressors_at_means).with_regressor_values()

    @property
    def absences(self) -> IntArray:
        """The columns of the covariates that mark absences, if any, as (1 + moderators, species).

        The first row has the marks themselves, and the others their products with each moderator.
        """
        return self.covariates_of(Role.ABSENCE).reshape(-1, len(self.species))

    @property
    def n_levels(self) -> int:
        """The number of nested levels of random intercepts."""
        return 0 if self.clusters is None else len(self.clusters.labels)

    @property
    def intercept_names(self) -> list[str]:
        """Whose each random intercept is: `block:species` at outer levels, and then the species."""
        if self.clusters is None:
            return []
        outer = [f"{labels.names[-1]}:" for labels in self.clusters.labels[:-1]]
        return [level + name for level in (*outer, "") for name in self.species]

    @property
    def factor_names(self) -> list[str]:
        return [f"factor{k + 1}" for k in range(self.n_factors)]

    @cached_property
    def columns(self) -> ColumnLayout:
        """The table of the columns of [A, B, C]."""
        p, whose = len(self.species), np.full(len(self.covariates), -1)
        whose[self.regressors.column] = self.regressors.species
        return ColumnLayout(
            ("the intercept", *self.species, *self.covariates),
            np.array([Role.INTERCEPT, *[Role.SPECIES] * p, *self.roles]),
            np.concatenate([[-1], np.arange(p), whose]),
        )

    def covariates_of(self, *roles: Role) -> IntArray:
        """The positions in `u` of the covariates that have any of these roles."""
        return np.flatnonzero(self.columns.are(*roles)[self.columns.covariates])

    @property
    def cause_names(self) -> list[str]:
        """The species and the covariates, but for the time effects."""
        return self.columns.names_of(self.columns.causes)

    @cached_property
    def leverage(self) -> FloatArray:
        """The share of each row's degree of freedom that the time effects absorb."""
        if self.times is None:
            return np.zeros(len(self.stratum))
        number, codes = self.times.number, self.times.coding.codes
        live = self.has_step & self.seen & (number >= 0)
        sharing = np.bincount(number[live], minlength=len(codes)).clip(1)
        return live / sharing[number] * codes.shape[1] / codes.any(axis=1).sum()

    @property
    def at_new_time(self) -> BoolArray:
        """The rows whose time effect the fit has not seen."""
        return self.has_step & (False if self.times is None else self.times.number < 0)

    def with_time_numbers(self, number: IntArray) -> "Panel":
        """This panel with each row's time effect taken from the time of that `number`."""
        assert self.times is not None
        times, u = self.times._replace(number=number), self.u.copy()
        u[:, self.covariates_of(Role.TIME)] = times.values
        return replace(self, times=times, u=u)

    @cached_property
    def is_exog(self) -> BoolArray:
        """The covariates of the state that a `Community` has: those that do not decide its B."""
        forces = self.in_state & (self.columns.role[self.columns.covariates] == Role.COVARIATE)
        forces[self.moderators] = False
        return forces

    @property
    def between(self) -> BoolArray:
        """The cells of [A, B, C] that are effects of one species on another."""
        whose = self.columns.species
        return (whose >= 0) & (whose != np.arange(len(self.species))[:, None])

    @property
    def contiguous(self) -> BoolArray:
        """The rows that follow the one before, by a step or within the presample."""
        return self.has_step if self.presample is None else self.has_step | self.presample

    @cached_property
    def typical_interval(self) -> float:
        """The median time between two rows, in steps."""
        if self.interval is None or not self.has_step.any():
            return 1.0
        return float(np.median(self.interval[self.has_step]))

    @property
    def is_present(self) -> BoolArray:
        """Where each species is there, as (rows, species)."""
        everywhere = np.broadcast_to(True, (len(self.y), len(self.species)))
        return everywhere if self.present is None else self.present

    @cached_property
    def was_present(self) -> BoolArray:
        """Whether each species was there in the row before; in a first row, in that row itself."""
        before = np.roll(self.is_present, 1, axis=0)
        return np.where(self.has_step[:, None], before, self.is_present)

    @cached_property
    def arrives(self) -> BoolArray:
        """Where each species is there and was not before, as (rows, species)."""
        return self.is_present & ~self.was_present

    @property
    def absent_surveys(self) -> BoolArray:
        """Where a survey's species has no state, as (rows, surveys)."""
        return ~self.is_present[:, self.surveys.species]

    @cached_property
    def lacking(self) -> BoolArray:
        """The missing values of covariates that the model has no state for."""
        return np.isnan(self.u) & ~self.latent & ~self.from_state

    @cached_property
    def moments(self) -> StratumMoments:
        """What stands in for a missing first value. Added rows do not change it."""
        if self.learnt_moments is not None:
            return self.learnt_moments
        values = np.hstack([self.mean, self.u])
        return StratumMoments(self.stratum_means(values), self.stratum_variances(values))

    @cached_property
    def filled_u(self) -> FloatArray:
        """The covariates, with the stratum's level in each gap."""
        gaps = np.isnan(self.u)
        if not gaps.any():
            return self.u
        return np.where(gaps, self.moments.mean[self.stratum, len(self.species) :], self.u)

    def with_series(self, series: FloatArray) -> "Panel":
        """This panel's design with other samples."""
        u, width = self.u.copy(), self.y[0].size
        u[:, self.latent] = series[:, width:]
        y = series[:, :width].reshape(self.y.shape)
        return replace(self, y=y, u=u, learnt_moments=None).with_regressor_values()

    def with_regressor_values(self) -> "Panel":
        """This panel with the values that the samples give the `regressors`."""
        if not self.regressors.column.size:
            return self
        u, values = self.u.copy(), self.regressors.values(self.mean.T, self.u).T
        has_past = ages(self.contiguous)[:, None] >= self.regressors.lag
        u[:, self.regressors.column] = np.where(has_past, values, np.nan)
        return replace(self, u=u)

    def with_links(
        self, contiguous: BoolArray, conditional: bool, given: BoolArray | None = None
    ) -> "Panel":
        """This panel with transitions where rows are `contiguous` and are not taken as `given`.

        The conditional start takes as many first rows as given as there are lags.
        """
        contiguous = link(contiguous, self.seen, conditional)
        has_step = contiguous if given is None else contiguous & ~given
        presample = None
        if conditional and self.regressors.order > 1:
            has_step = has_step & (ages(contiguous) >= self.regressors.order)
            presample = contiguous & ~has_step
        return replace(self, has_step=has_step, presample=presample).with_regressor_values()

    @cached_property
    def seen(self) -> BoolArray:
        """The rows with any abundance."""
        return rows_seen(self.y)

    @property
    def only_zeros(self) -> BoolArray:
        """Where every sample of a species is a zero count or is censored, as (rows, species)."""
        is_zero = np.where(self.surveys.are_raw, self.y == 0, self.by_survey(self.not_normal))
        others = (np.isfinite(self.y) & ~is_zero).sum(axis=1)
        return np.isfinite(self.mean) & (self.over_surveys(others.astype(float)) == 0)

    @cached_property
    def rough(self) -> FloatArray:
        """Each survey on the scale of the state, averaged over replicates."""
        if self.surveys.are_normal:
            return over_replicates(self.y, axis=1)
        values = np.empty(self.y.shape)
        for family, own in self.surveys.by_family():
            values[..., own] = family.rough(self.y[..., own], self.size[..., own])
        return over_replicates(values, axis=1)

    @cached_property
    def mean_samples(self) -> FloatArray:
        """Each stratum's mean sample of each survey; over all strata, where that would be 0."""
        samples = over_replicates(self.y, axis=1)
        own = self.stratum_means(samples)
        return np.where(own == 0, over_replicates(samples, axis=0), own)

    @cached_property
    def rough_offsets(self) -> FloatArray:
        """How far each survey lies above the first of its species."""
        leading = self.rough[:, self.surveys.leading[self.surveys.species]]
        side_by_side = over_replicates(self.rough - leading, axis=0)
        apart = over_replicates(self.rough, axis=0) - over_replicates(leading, axis=0)
        return np.nan_to_num(np.where(np.isnan(side_by_side), apart, side_by_side))

    def over_surveys(self, values: FloatArray) -> FloatArray:
        """The mean for each species of `values`, which have a column for each survey."""
        if self.surveys.are_the_species:
            return values
        return average(values.T, self.surveys.species, len(self.species)).T

    @cached_property
    def mean(self) -> FloatArray:
        """Each species' log abundance by its samples alone: exact only if they are normal."""
        if self.surveys.are_the_species:
            return self.rough
        return self.over_surveys(self.rough - self.rough_offsets)

    @property
    def variables(self) -> FloatArray:
        """`mean`, then the latent covariates."""
        return np.hstack([self.mean, self.u[:, self.latent]])

    @cached_property
    def run(self) -> IntArray:
        return np.cumsum(~self.has_step) - 1

    @cached_property
    def firsts(self) -> IntArray:
        """The first row of each run."""
        return np.flatnonzero(~self.has_step)

    @cached_property
    def idle(self) -> BoolArray:
        """The rows of runs with no data, about which the model says nothing."""
        return (np.bincount(self.run, self.seen) == 0)[self.run]

    @cached_property
    def step_lengths(self) -> FloatArray:
        """The length of the step into each row, which is 1 but in continuous time."""
        lengths = np.ones(len(self.stratum))
        return lengths if self.interval is None else np.where(self.has_step, self.interval, lengths)

    @cached_property
    def weights(self) -> FloatArray:
        """Q over the variance of the noise that acts on each row's step as an intercept does."""
        return self.step_lengths / (1 if self.noise_scale is None else self.noise_scale**2)

    @cached_property
    def leads_to_data(self) -> BoolArray:
        """The rows that have an abundance, or come before one in their run."""
        return any_since(self.seen[::-1], np.roll(self.has_step, -1)[::-1])[::-1]

    @cached_property
    def pairs(self) -> BoolArray:
        """The rows reached by a transition with every species seen at both ends."""
        whole = np.isfinite(self.mean).all(axis=1)
        known = np.isfinite(self.u[:, self.latent | self.from_state]).all(axis=1)
        return self.has_step & whole & np.roll(whole, 1) & known

    @property
    def has_replicates(self) -> bool:
        """Whether any species has two samples in one row."""
        copies = np.isfinite(self.y).sum(axis=1) @ np.eye(len(self.species))[self.surveys.species]
        return bool((copies > 1).any())

    @property
    def complete(self) -> bool:
        """Whether no value is missing between two that are there."""
        return bool((self.pairs == (self.has_step & self.seen)).all())

    def take(self, rows: IntArray, contiguous: BoolArray, conditional: bool) -> "Panel":
        """Some rows, with transitions only where `contiguous`."""
        by_row = {name: getattr(self, name) for name in ("present", "interval", "noise_scale")}
        return replace(
            self,
            y=self.y[rows],
            u=self.u[rows],
            stratum=self.stratum[rows],
            conditions=self.conditions.take(rows),
            clusters=self.clusters and self.clusters.take(rows),
            sites=self.sites and self.sites.take(rows),
            times=self.times and self.times.take(rows),
            learnt_moments=None,
            learnt_means=None,
            **{name: values[rows] for name, values in by_row.items() if values is not None},
        ).with_links(contiguous, conditional)

    def of_strata(self, strata: IntArray) -> tuple["Panel", IntArray]:
        """Some strata by themselves, and their rows."""
        rows = np.flatnonzero(np.isin(self.stratum, strata))
        alone = replace(
            self.take(rows, self.contiguous[rows], False),
            stratum=np.searchsorted(strata, self.stratum[rows]),
            strata=tuple(self.strata[g] for g in strata) if self.strata else (),
            regimes=None,
            has_step=self.has_step[rows] & (np.diff(rows, prepend=-2) == 1),
            presample=None if self.presample is None else self.presample[rows],
            learnt_moments=StratumMoments._make(part[strata] for part in self.moments),
            learnt_means=self.means,
        )
        return alone, rows

    def stratum_means(self, values: FloatArray) -> FloatArray:
        """Mean of each column in each stratum, or over all where a stratum has none."""
        own = average(values, self.stratum, self.n_strata)
        overall = average(values, np.zeros_like(self.stratum), 1)
        return np.where(np.isnan(own), np.nan_to_num(overall), own)

    def stratum_variances(self, values: FloatArray) -> FloatArray:
        """Mean square of each column about `stratum_means`."""
        return self.stratum_means((values - self.stratum_means(values)[self.stratum]) ** 2)

    def filled(self, values: FloatArray) -> FloatArray:
        """`values` with the stratum's mean in each gap."""
        return np.where(np.isnan(values), self.stratum_means(values)[self.stratum], values)


@dataclass(frozen=True)
class Labels:
    """What the rows and columns of a panel are called, and what was done to them."""

    grid: Grid
    aliases: dict[str, list[str]]  # for sets of covariates
    obs_aliases: dict[str, list[str]]  # for sets of the causes in D
    notes: tuple[str, ...]
    longest_lag: int  # of a covariate in a formula
    efforts: FloatArray  # (rows, surveys): the exposure that the samples were divided by, or 1


def ages(contiguous: BoolArray) -> IntArray:
    """How many steps each row lies after the last that is not `contiguous`."""
    rows = np.arange(len(contiguous))
    return rows - np.maximum.accumulate(np.where(contiguous, 0, rows))


def any_since(marks: BoolArray, has_step: BoolArray) -> BoolArray:
    """Whether a row, or an earlier one of its run, is marked."""
    total = np.cumsum(marks, axis=0)
    return total > (total - marks)[~has_step][np.cumsum(~has_step) - 1]


def link(has_step: BoolArray, seen: BoolArray, conditional: bool) -> BoolArray:
    """`has_step`, without the steps up to the first sample if the model is conditional on it."""
    return has_step & np.roll(any_since(seen, has_step), 1) if conditional else has_step

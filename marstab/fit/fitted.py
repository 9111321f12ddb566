"""A model at given parameters: what every kind of inference starts from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, IntArray, Seed, unknown
from marstab._findings import FIT, FIT_CLS, Finding, withheld_warnings
from marstab.community import Community, Setting, community_of
from marstab.data.layout import Role
from marstab.data.panel import Labels, Panel
from marstab.dynamics import measures
from marstab.estimation.base import GIVEN, Estimate, Estimator
from marstab.estimation.dispatch import choose
from marstab.estimation.shrinkage import Shrinkage
from marstab.fit import quantile_residuals
from marstab.fit.standard_errors import StandardErrors
from marstab.numerics import linalg
from marstab.specification.canonical import Order, order_of
from marstab.specification.definition import Definition
from marstab.specification.specification import Specification
from marstab.specification.structure import Matrices, Structure
from marstab.statespace.smoother import Smoother

T = TypeVar("T")


@dataclass(frozen=True)
class Fitted:
    """A model at its estimates. All is computed when first asked for, and never changed."""

    definition: Definition
    labels: Labels
    estimator: Estimator  # of the specification without the `fixed` parameters
    estimate: Estimate
    fixed: Mapping[str, float] = field(default_factory=dict)
    chosen_cov_type: str | None = None
    notes: tuple[str, ...] = ()
    only_rows: BoolArray | None = None  # after extend(), the new ones
    use_t: bool = True  # or else intervals and tests are the normal ones of large samples

    @property
    def spec(self) -> Specification:
        return self.estimator.spec

    @property
    def panel(self) -> Panel:
        return self.spec.panel

    @property
    def structure(self) -> Structure:
        return self.spec.structure

    @property
    def params(self) -> FloatArray:
        return self.estimate.params

    @property
    def is_estimated(self) -> bool:
        return self.estimate.method != GIVEN

    @property
    def cov_type(self) -> str:
        return self.chosen_cov_type or self.estimator.default_cov_type

    @property
    def has_errors(self) -> bool:
        return self.is_estimated and self.cov_type != "none"

    @property
    def strata(self) -> tuple[Any, ...]:
        """The labels of the sets of matrices: the groups, or each one's regimes."""
        return self.labels.grid.groups if self.panel.regimes is None else self.panel.strata

    @cached_property
    def stratum_levels(self) -> dict[str, pd.Index]:
        """The outer levels of a table, with an entry for each of `strata`."""
        own, regimes, levels = self.labels.grid.groups, self.panel.regimes, {}
        if own:
            levels["group"] = pd.Index(own, tupleize_cols=False).repeat(self.panel.n_regimes)
        if regimes is not None:
            levels["regime"] = pd.Index(regimes.names * max(len(own), 1))
        return levels

    @property
    def varying(self) -> list[str]:
        """The matrices that are not the same in all strata. A shift for an absence is part of A."""
        structure, panel = self.structure, self.panel
        letters = np.where(panel.columns.species >= 0, "B", "C")
        letters[panel.columns.are(Role.INTERCEPT, Role.ABSENCE)] = "A"
        cells = np.array(
            [part.coef for part in (structure.index, structure.constant, structure.weight)]
        )
        differs = (cells != cells[:, :1]).any(axis=(0, 1, 2))
        others = [name for name in "DQR" if not structure.same_in_all_strata(name)]
        return [*sorted(set(letters[differs].tolist())), *others]

    @property
    def species(self) -> pd.Index:
        return pd.Index(self.panel.species, name="species")

    @property
    def surveys(self) -> pd.Index:
        """The columns of the left side. They are the species, unless `states` joins some."""
        return pd.Index(self.panel.surveys.names, name="species")

    @property
    def variables(self) -> pd.Index:
        return pd.Index(self.panel.variable_names, name="species")

    @property
    def parameter_names(self) -> pd.Index:
        """The names of all the parameters, fixed ones too."""
        return pd.Index(self.definition.spec.structure.names, name="parameter")

    @cached_property
    def free(self) -> BoolArray:
        """Which of all the parameters are not fixed."""
        return ~self.parameter_names.isin(list(self.fixed))

    @property
    def measure_names(self) -> list[str]:
        """Each stratum's stability measures, named as its parameters are."""
        prefixes = [f"{stratum}." for stratum in self.strata] or [""]
        return [prefix + name for prefix in prefixes for name in measures.MEASURES]

    @cached_property
    def reported(self) -> BoolArray:
        """The rows to report on."""
        return np.ones(len(self.panel.stratum), bool) if self.only_rows is None else self.only_rows

    @cached_property
    def kept(self) -> dict[Any, Any]:
        """Where inference keeps what is costly to find again."""
        return {}

    @cached_property
    def plain(self) -> "Fitted":
        """The fit at the likelihood's own maximum, for criteria, likelihood ratios and profiles."""
        if self.estimate.replaced is None:
            return self
        return replace(
            self,
            definition=self.definition.with_boundary("allow"),
            estimator=choose(self.spec.kept_off_zero(None)),
            estimate=self.estimate.replaced.plain,
        )

    @cached_property
    def smoother(self) -> Smoother:
        return Smoother(self.spec, self.params)

    @cached_property
    def errors(self) -> StandardErrors:
        return StandardErrors(self.estimator, self.params)

    @property
    def shrinkage(self) -> Shrinkage:
        return self.estimator.shrinkage(self.params)

    @property
    def n_parameters(self) -> float:
        """The number of free parameters; with a ridge, their effective number."""
        return self.estimator.n_parameters(self.params)

    @cached_property
    def matrices(self) -> Matrices:
        return self.structure.matrices(self.params)

    @cached_property
    def at_means(self) -> Matrices:
        """`matrices`, with each effect taken at the means of the moderators and the species."""
        coef = self.panel.regressors.moved(self.matrices.coef, self.panel.regressors_at_means)
        return self.matrices._replace(coef=coef)

    @property
    def has_origins_at_means(self) -> bool:
        """Whether the parameters already hold at the moderators' means, as `at_means` does."""
        return self.definition.options.moderator_origin in (None, "means")

    def cov_at_means(self) -> FloatArray:
        """The covariance of the parameters of `at_means`."""
        cov = self.errors.cov(self.cov_type)
        change, undefined = self.spec.at_means(np.eye(len(cov))), np.isnan(np.diagonal(cov))
        cov = change.T @ np.nan_to_num(cov) @ change
        return np.where(undefined[:, None] | undefined, np.nan, cov)

    def errors_at_means(self) -> FloatArray:
        """The standard errors of the parameters of `at_means`."""
        if self.has_origins_at_means:
            return self.errors.standard_errors(self.cov_type)
        return np.sqrt(np.diagonal(self.cov_at_means()))

    @cached_property
    def systems(self) -> measures.System:
        """Each stratum's system."""
        return self.spec.systems(self.params)

    @cached_property
    def llf(self) -> float:
        if self.only_rows is None:
            return self.smoother.log_likelihood
        return float(self.smoother.log_likelihood_by_row[self.reported].sum())

    @cached_property
    def counted(self) -> BoolArray:
        """The values in the likelihood."""
        return self.spec.counted & self.reported[:, None]

    @cached_property
    def residuals(self) -> FloatArray:
        """One-step errors in the rows shown."""
        return np.where(self.reported[:, None], self.smoother.residuals, np.nan)

    @cached_property
    def order(self) -> Order:
        """The order in which random numbers are dealt out, which the user's does not change."""
        return order_of(self.panel, self.labels.grid.segment)

    @cached_property
    def standardised(self) -> FloatArray:
        """Residuals that are standard normal if the model is right, survey by survey."""
        return self.standardised_with(0)

    def standardised_with(self, rng: Seed) -> FloatArray:
        """The standardised residuals, with a seed for the random part that counts need."""
        uniform = np.random.default_rng(rng).random((len(self.panel.y), len(self.surveys)))
        if not self.panel.surveys.are_normal:
            uniform = self.order.dealt(uniform, self.order.surveys)
        z = quantile_residuals.standardised(self.smoother, uniform)
        return np.where(self.reported[:, None], z, np.nan)

    @cached_property
    def transitions(self) -> IntArray:
        """Each stratum's number of transitions that lead to data; at least 1."""
        panel = self.panel
        return np.bincount(panel.stratum, panel.has_step & panel.seen, panel.n_strata).clip(1)

    @cached_property
    def covariate_means(self) -> FloatArray:
        """Each stratum's means of the covariates that act on the state."""
        return self.panel.stratum_means(self.panel.u)[:, self.panel.is_exog]

    @cached_property
    def resting_state(self) -> FloatArray:
        """Each stratum's long-run mean, with covariates at their means.

        Where there is no long-run mean, it is the level of the data.
        """
        system = self.systems
        drift = system.A + linalg.apply(system.C, self.covariate_means)
        mean = linalg.equilibrium(system.B, drift[..., None])[:, : system.n_species, 0]
        return np.where(np.isnan(mean), self.panel.moments.mean[:, : mean.shape[1]], mean)

    @cached_property
    def settings(self) -> list[Setting]:
        """What turns each stratum's system into a `Community`."""
        panel, guilds = self.panel, self.definition.options.guild_members
        names = np.array(panel.covariates, dtype=object)[panel.is_exog]
        past = [panel.covariates[j] for j in panel.regressors.delayed.column]
        shared = Setting.of(panel.species, list(names), guilds)._replace(past=past)
        return [shared._replace(covariate_means=means) for means in self.covariate_means]

    def community(self, stratum: int, at: FloatArray | None = None) -> Community:
        systems = self.systems if at is None else self.spec.systems(self.params, at)
        return community_of(systems.of_stratum(stratum), self.settings[stratum])

    def by_parameter(self, values: Any, fill: Any = np.nan) -> pd.Series:
        """`values` of the free parameters, among all of them."""
        whole = np.full(len(self.free), fill)
        whole[self.free] = values
        return pd.Series(whole, self.parameter_names)

    @property
    def all_params(self) -> pd.Series:
        params = self.by_parameter(self.params)
        params[~self.free] = [self.fixed[name] for name in params.index[~self.free]]
        return params

    def by_row(self, values: FloatArray, columns: pd.Index) -> pd.DataFrame:
        """Values of every row, labelled and cut to the rows shown."""
        frame = pd.DataFrame(values, self.labels.grid.index.copy(), columns, copy=True)
        return frame if self.only_rows is None else frame[self.reported]

    def stratum_number(self, stratum: Any) -> int:
        """The position among `strata` of a group's label, or of a pair of a group and a regime."""
        is_pair = isinstance(stratum, tuple) and self.panel.regimes is not None
        return number_among(self.strata, ":".join(map(str, stratum)) if is_pair else stratum)

    def by_stratum(self, compute: Callable[[int], Any]) -> Any:
        """`compute` for each stratum, under an outer level if there are strata."""
        return self.concat([compute(g) for g in range(self.panel.n_strata)])

    def for_communities(
        self, method: Callable[[Community], Any], at: FloatArray | None = None
    ) -> tuple[Any, list[Finding]]:
        """A public method of each stratum's `Community`, and its warnings with their names."""
        parts, findings = [], []
        for g in range(self.panel.n_strata):
            with withheld_warnings() as found:
                parts.append(method(self.community(g, at)))
            whose = f"{self.strata[g]}: " if self.strata else ""
            findings += [finding.changed(problem=whose + finding.problem) for finding in found]
        return self.concat(parts), findings

    def concat(self, parts: list[Any]) -> Any:
        """One result for each of `strata`, as one."""
        return _stacked(parts, self.stratum_levels)

    def concat_groups(self, parts: list[Any]) -> Any:
        """One result for each group, whatever its regimes, as one."""
        own = self.labels.grid.groups
        return _stacked(parts, {"group": pd.Index(own, tupleize_cols=False)} if own else {})

    def need_estimate(self, what: str) -> None:
        """Refuse parameters that were not estimated from these data."""
        if not self.is_estimated:
            raise ValueError(
                f"{what} needs parameters estimated from these data, and these were "
                "given. Call fit() on the model, or pass refit=True."
            )

    def need_likelihood(self, what: str) -> None:
        """Refuse parameters that were not estimated from the likelihood of these data."""
        self.need_estimate(what)
        if not self.estimator.uses_likelihood:
            raise ValueError(f"{what} needs the likelihood's maximum: use {FIT}, not {FIT_CLS}.")


def kept_with_fit(function: Callable[[Fitted], T]) -> Callable[[Fitted], T]:
    """A costly function of a fit, which is run once for each."""

    @wraps(function)
    def remembering(fitted: Fitted) -> T:
        if remembering not in fitted.kept:
            fitted.kept[remembering] = function(fitted)
        return fitted.kept[remembering]

    return remembering


def number_among(groups: tuple[Any, ...], group: Any) -> int:
    """The position of a group or a stratum, which may be left out if there is only one."""
    names = [str(name) for name in groups]
    if group is None and len(names) < 2:
        return 0
    if group is None:
        raise ValueError(f"The model has groups: pass group={groups[0]!r} or another.")
    if group in groups:
        return groups.index(group)
    if str(group) not in names:
        raise ValueError(unknown("group", group, names))
    return names.index(str(group))


def _stacked(parts: list[Any], levels: Mapping[str, pd.Index]) -> Any:
    if not levels:
        return parts[0]
    if isinstance(parts[0], tuple):
        return type(parts[0])(*(_stacked(list(x), levels) for x in zip(*parts, strict=True)))
    keys = pd.DataFrame(levels).set_index([*levels]).index
    if np.ndim(parts[0]) == 0:
        return pd.Series(parts, keys)
    return pd.concat(parts, keys=list(keys), names=[*levels])


def with_level(index: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Every label of `index` with every label of `inner`."""
    outer = index.repeat(len(inner))
    levels = [outer.get_level_values(i) for i in range(index.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, inner[np.tile(range(len(inner)), len(index))]])

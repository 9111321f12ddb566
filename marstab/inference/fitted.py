"""A model at given parameters: what every kind of inference starts from."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, unknown, warn
from marstab.data.panel import Labels, Panel
from marstab.dynamics import linalg, measures
from marstab.dynamics.community import Community
from marstab.estimation import kalman
from marstab.estimation.curvature import Curvature
from marstab.estimation.fit import Estimate, Problem
from marstab.estimation.least_squares import LeastSquares, is_exact
from marstab.estimation.moments import observed_moments
from marstab.estimation.statespace import StateSpace, System
from marstab.specification.parameters import Matrices, Structure


def log_likelihood(form: StateSpace, params: FloatArray) -> float:
    """The filter's log-likelihood; -inf where the parameters define no model."""
    system = form.system(params)
    if not form.allows(system):
        return -np.inf
    ssm = kalman.Loader(form).new(system)
    value = float(ssm.loglike())
    return -np.inf if kalman.dropped_a_value(ssm) else value


@dataclass(frozen=True)
class Fitted:
    """Everything here is computed when it is first asked for."""

    form: StateSpace
    estimate: Estimate
    labels: Labels
    guilds: dict[str, list[str]]
    shown: BoolArray  # the rows to report on; after extend(), only the new ones

    @property
    def panel(self) -> Panel:
        return self.form.panel

    @property
    def structure(self) -> Structure:
        return self.form.structure

    @property
    def params(self) -> FloatArray:
        return self.estimate.params

    @property
    def groups(self) -> tuple[Any, ...]:
        return self.labels.grid.groups

    @property
    def species(self) -> pd.Index:
        return pd.Index(self.panel.species, name="species")

    @property
    def variables(self) -> pd.Index:
        """The species, then the latent covariates."""
        hidden = np.array(self.panel.covariates, dtype=object)[self.panel.latent]
        return pd.Index([*self.panel.species, *hidden], name="species")

    @property
    def measure_names(self) -> list[str]:
        """Each group's stability measures, named as its parameters are."""
        prefixes = [f"{group}." for group in self.groups] or [""]
        return [prefix + name for prefix in prefixes for name in measures.MEASURES]

    @cached_property
    def system(self) -> System:
        return self.form.system(self.params)

    @cached_property
    def matrices(self) -> Matrices:
        return self.structure.matrices(self.params)

    @cached_property
    def exact(self) -> bool:
        return is_exact(self.panel, self.structure)

    @cached_property
    def solver(self) -> LeastSquares:
        return LeastSquares(self.structure)

    @cached_property
    def moments(self) -> FloatArray:
        return observed_moments(self.panel)

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(Problem(self.form), self.params)

    @cached_property
    def filtered(self) -> Any:
        """statsmodels' filter results."""
        return kalman.Loader(self.form).new(self.system).filter()

    @cached_property
    def smoothed(self) -> Any:
        """statsmodels' smoother results."""
        return kalman.Loader(self.form).new(self.system).smooth()

    @cached_property
    def llf(self) -> float:
        if self.shown.all():
            return log_likelihood(self.form, self.params)
        return float(self.filtered.llf_obs[self.shown].sum())

    @cached_property
    def counted(self) -> BoolArray:
        """The values in the likelihood."""
        return self.form.observed & self.shown[:, None]

    @cached_property
    def predictable(self) -> BoolArray:
        """The rows that the model predicts, and does not take as given."""
        given = ~self.panel.linked & (self.structure.start == "conditional")
        return ~given & ~self.panel.idle

    @cached_property
    def one_step(self) -> tuple[FloatArray, FloatArray]:
        """Each species' prediction from the rows before, and its state's variance."""
        panel, system, p = self.panel, self.system, self.form.p
        if self.exact and (panel.pairs == panel.linked).all():  # no filter is needed
            before = np.roll(panel.mean, 1, axis=0)
            moved = [before[span] @ B.T for span, B in zip(self.form.spans, system.T, strict=True)]
            mean = system.drift + np.concatenate(moved)
            variance = linalg.diagonal(system.W)[panel.group]
        else:
            mean = self.form.signal(system, self.filtered.predicted_state.T[:-1])[:, :p]
            variance = linalg.diagonal(self.filtered.predicted_state_cov.T)[:-1, :p]
        keep = self.predictable[:, None]
        return np.where(keep, mean, np.nan), np.where(keep, variance.clip(0), np.nan)

    @cached_property
    def residuals(self) -> FloatArray:
        """One-step errors, of the mean over any replicates."""
        return np.where(self.shown[:, None], self.panel.mean - self.one_step[0], np.nan)

    @cached_property
    def standardised(self) -> FloatArray:
        """`residuals` over their standard deviations, species by species."""
        error = linalg.diagonal(self.matrices.R)[self.panel.group, : self.form.p]
        copies = np.isfinite(self.panel.y).sum(axis=1).clip(1)
        return self.residuals / np.sqrt(self.one_step[1] + error / copies)

    def by_row(self, values: FloatArray, columns: pd.Index) -> pd.DataFrame:
        """Values of every row, labelled and cut to the rows shown."""
        frame = pd.DataFrame(values, self.labels.grid.index, columns, copy=True)
        return frame if self.shown.all() else frame[self.shown]

    def group_number(self, group: Any) -> int:
        """The position of a group, which may be left out if there is only one."""
        names = [str(name) for name in self.groups]
        if group is None and len(names) < 2:
            return 0
        if group is None:
            raise ValueError(f"The model has groups: pass group={self.groups[0]!r} or another.")
        if group in self.groups:
            return self.groups.index(group)
        if str(group) not in names:
            raise ValueError(unknown("group", group, names))
        return names.index(str(group))

    def by_group(self, compute: Callable[[int], Any]) -> Any:
        """`compute` for each group, under an outer level if there are groups."""
        if not self.groups:
            return compute(0)
        parts = []
        for g, name in enumerate(self.groups):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                parts.append(compute(g))
            for item in caught:
                warn(f"{name}: {item.message}", item.category)
        return self.joined(parts)

    def joined(self, parts: list[Any]) -> Any:
        """One result for each group, as one."""
        if not self.groups:
            return parts[0]
        if isinstance(parts[0], tuple):
            return type(parts[0])(*(self.joined(list(x)) for x in zip(*parts, strict=True)))
        if np.ndim(parts[0]) == 0:
            return pd.Series(parts, pd.Index(self.groups, name="group"))
        return pd.concat(parts, keys=list(self.groups), names=["group"])

    def community(self, group: int, m: Matrices | None = None) -> Community:
        """One group's system, at the estimate or at a stack of other matrices."""
        m, acts = self.matrices if m is None else m, self.panel.in_state
        return Community(
            m.B[..., group, :, :],
            m.noise[..., group, :, :],
            m.A[..., group, :],
            m.C[..., group, :, :][..., acts],
            species=self.panel.species,
            covariates=list(np.array(self.panel.covariates, dtype=object)[acts]),
            guilds=self.guilds,
        )

    def need_estimate(self, what: str) -> None:
        """Refuse parameters that were not estimated from these data."""
        if self.estimate.method == "given":
            raise ValueError(
                f"{what} needs parameters estimated from these data, and these were "
                "given. Call fit() on the model, or pass refit=True."
            )

    @property
    def is_maximum(self) -> bool:
        """Whether the estimator maximises the likelihood."""
        return self.estimate.method != "cls" or (self.exact and self.solver.plain)

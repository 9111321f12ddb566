"""`SelectionResults`."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, IntArray, Seed, copied_property, counted
from marstab._findings import ConvergenceWarning, Finding, warn
from marstab.data.layout import Role
from marstab.dynamics import measures
from marstab.estimation.base import Estimate
from marstab.estimation.dispatch import choose
from marstab.fit import fitting, tables
from marstab.fit.fitted import Fitted
from marstab.numerics.threads import one_thread
from marstab.report.blocks import Block, block
from marstab.report.tables import Summarised, Summary
from marstab.resampling.bootstrap import Bootstrap
from marstab.resampling.calibration import Calibration
from marstab.resampling.replicates import replicates_of
from marstab.resampling.runner import Runner, check_replicates
from marstab.result_classes.bootstrap import BootstrapResults
from marstab.selection.selector import Ranking, Reselections, Selector
from marstab.selection.terms import SHARED, ZERO, Terms
from marstab.specification import remedies
from marstab.specification.constraints.rules import quote
from marstab.specification.definition import Definition

_CUT_SHORT = (
    "The search was cut short, so the table may lack models that belong in it, and the "
    "weights are rough. Raise leaders, lower delta, or rule out effects with constraints."
)


def _by_cell(fitted: Fitted, values: FloatArray) -> pd.DataFrame:
    """Values for the cells of [A, B, C], labelled, without A."""
    causes = pd.Index(fitted.panel.cause_names, name="cause")
    affected = fitted.species.rename("affected")
    return fitted.concat(
        [pd.DataFrame(x[:, fitted.panel.columns.causes], affected, causes) for x in values]
    )


def _constraints(fitted: Fitted, terms: Terms, model: IntArray) -> list[str]:
    """The rules that turn the full model into `model`."""
    columns, rules = fitted.panel.columns, []
    for effect in terms.effects:
        params, states = terms.params[effect.terms], model[effect.terms]
        i, j = effect.species, terms.column[params[0]]
        # "= 0" would fix the effect's slopes too, and two bounds leave them to their own rules.
        has_slopes = fitted.panel.moderators.size and columns.role[j] == Role.SPECIES
        zeros = (">= 0", "<= 0") if has_slopes else ("= 0",)
        for state, verb in (*((ZERO, verb) for verb in zeros), (SHARED, "same")):
            groups = np.isin(fitted.structure.index.coef[:, i, j], params[states == state])
            rule = f"{quote(columns.names[j])} -> {quote(fitted.species[i])} {verb}"
            if groups.all():
                rules.append(rule)
            elif groups.any():
                rules.append(f"{rule} @ {', '.join(map(quote, compress(fitted.strata, groups)))}")
    return rules


class SelectionBootstrap(BootstrapResults):
    """A bootstrap that allows for the choice of model.

    Series are simulated from the full model, and each replicate chooses its own.
    A coefficient that it left out counts as zero in `draws`, `bias` and percentile
    intervals. The estimates are the best model's. The calibrated intervals and
    p-values are the full model's, and so hold whichever model was chosen.
    """

    _title = "Bootstrap of the selection"

    @property
    def inclusion(self) -> pd.DataFrame:
        """The share of replicates whose model has each effect."""
        structure = self._fitted.structure
        shares = np.append((self._bootstrap.draws != 0).mean(axis=0), 0)[structure.index.coef]
        fixed = (structure.index.coef < 0) & (structure.constant.coef != 0)
        return _by_cell(self._fitted, shares + fixed)

    def _blocks(self, alpha: float, method: str) -> list[Block]:
        blocks = super()._blocks(alpha, method)
        if method != "percentile":
            note = "Estimates are the best model's. Intervals hold whichever model was chosen."
            blocks.insert(1, Block("", notes=[note]))
        return [*blocks, block("Share of replicates that include each effect", self.inclusion)]


class SelectionResults(Summarised):
    """The models that the data support. Get them from `MAR1.select`.

    Weights are proportional to exp(-delta / 2), over the models in `table`.

    Attributes
    ----------
    best : MAR1
        The best model, not yet fitted. Its `constraints` say what was chosen.
    ic : str
        The criterion's name.
    criterion : float
        Its value for `best`, as ``fit_cls()`` gives it, or ``fit()`` if the
        `estimator` is ``"ml"``.
    estimator : {"cls", "ml"}
    exact : bool
        Whether every allowed model was accounted for.
    """

    def __init__(
        self,
        fitted: Fitted,
        selector: Selector,
        ranking: Ranking,
        model_of: Callable[[Definition], Any],
    ) -> None:
        self._fitted, self._selector, self._ranking = fitted, selector, ranking
        self.ic, self.criterion = selector.ic, float(ranking.criterion[0])
        self.estimator, self.exact = selector.method, not (ranking.starts or ranking.refitted)
        rules = _constraints(fitted, selector.terms, ranking.models[0])
        self.best = model_of(fitted.definition.as_selected(rules))
        weights = np.exp((self.criterion - ranking.criterion) / 2)
        self._weights = weights / weights.sum()
        if ranking.unconverged:
            message = f"{counted(ranking.unconverged, 'model')} in the table did not converge."
            warn(Finding("not_converged", message, category=ConvergenceWarning))
        if not ranking.finished:
            warn(Finding("search_cut_short", _CUT_SHORT))

    @cached_property
    def _targets(self) -> IntArray:
        return self._selector.terms.targets(self._ranking.models)

    @cached_property
    def _coef(self) -> FloatArray:
        return self._fitted.structure.matrices(self._ranking.params).coef

    @property
    def _cells(self) -> IntArray:
        """The parameter of each cell in each model; -1 if it has none."""
        padded = np.column_stack([self._targets, np.full(len(self._targets), -1)])
        return padded[:, self._fitted.structure.index.coef]

    def _averaged(self, by_model: FloatArray) -> pd.DataFrame:
        return _by_cell(self._fitted, np.tensordot(self._weights, by_model, 1))

    @property
    def _averaged_effects(self) -> pd.DataFrame:
        return self._averaged(self._fitted.panel.regressors.at_zero(self._coef))

    @copied_property
    def table(self) -> pd.DataFrame:
        """The models within `delta` of the best.

        It has the criterion, ``delta``, ``weight``, ``n_params``, the terms ``added``
        and ``dropped``, and stability.
        """
        fitted, ranking = self._fitted, self._ranking
        names = np.array(fitted.structure.names)
        kept = self._targets == np.arange(len(fitted.params))
        columns = {
            self.ic: ranking.criterion,
            "delta": ranking.criterion - self.criterion,
            "weight": self._weights,
            "n_params": kept.sum(axis=1),
            "added": [" ".join(names[row & ~kept[0]]) for row in kept],
            "dropped": [" ".join(names[~row & kept[0]]) for row in kept],
        }
        values = measures.stability(fitted.spec.systems(ranking.params)).reshape(len(kept), -1)
        columns |= dict(zip(fitted.measure_names, values.T, strict=True))
        return pd.DataFrame(columns).rename_axis("model")

    @property
    def inclusion(self) -> pd.DataFrame:
        """The weight of the models that have each effect of a species or covariate."""
        return self._averaged((self._cells >= 0) | (self._coef != 0))

    @property
    def differences(self) -> pd.DataFrame:
        """With groups, the weight of the models in which it differs from the reference's."""
        cells, base = self._cells, [self._fitted.structure.reference]
        return self._averaged((cells != cells[:, base]) | (self._coef != self._coef[:, base]))

    @property
    def B(self) -> pd.DataFrame:
        """Interactions averaged over the models, zeros included."""
        return self._averaged_effects[tables.columns_of(self._fitted.panel, of_species=True)[1]]

    @property
    def C(self) -> pd.DataFrame:
        """Effects of covariates, averaged likewise."""
        return self._averaged_effects[tables.columns_of(self._fitted.panel, of_species=False)[1]]

    def bootstrap(
        self,
        n: int = 500,
        *,
        starts: int = 20,
        leaders: int = 3,
        kind: str = "auto",
        start: str = "observed",
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> SelectionBootstrap:
        """Simulate from the full model, and select again in every replicate.

        Parameters
        ----------
        n : int
            Number of replicates.
        starts, leaders : int
            As for `MAR1.select`, in each replicate.
        kind, start, rng, n_jobs, progress
            As for `MAR1Results.bootstrap`.

        Returns
        -------
        SelectionBootstrap
        """
        selector = replace(self._selector, starts=starts, leaders=leaders, delta=0.0)
        n, run = check_replicates(n, self._fitted.structure.size), Runner.of(rng, n_jobs, progress)
        full = fitting.refit(self._fitted.definition, {}, starts=None, method=self.estimator)
        task = replicates_of(full, kind, start, "full")
        draws = run(
            Reselections(task.simulator, selector, full.params), n, Reselections.chunk, "bootstrap"
        )
        calibration = Calibration(full, task, n, run)
        return SelectionBootstrap(
            Bootstrap(self._fitted, draws, calibration, follows_selection=True)
        )

    def _how(self) -> list[str]:
        selector, ranking, ic = self._selector, self._ranking, self.ic.upper()
        terms = counted(len(selector.terms.params), "coefficient")
        how = f"from {counted(ranking.starts, 'random start')}" if ranking.starts else "exactly"
        if 0 < ranking.starts < selector.starts:
            how += " (the most for so many groups)"
        notes = [f"Searched {terms} by {ic}, {how}, with conditional least squares."]
        if selector.only_screens:
            notes = [
                f"Screened {terms} by least squares, and ranked {ranking.refitted} leading "
                f"models by {ic} after refitting them by maximum likelihood."
            ]
        cut = " (the most that are kept)" if len(ranking.models) == selector.most else ""
        notes.append(
            f"{counted(len(ranking.models), 'model')} within {selector.delta:g} of the best{cut}."
        )
        return notes if ranking.finished else [*notes, _CUT_SHORT]

    def summary(self) -> Summary:
        """How the search went, the leading models, and each effect's support."""
        groups = self._fitted.strata
        blocks = [
            Block("", notes=self._how()),
            block("Leading models", self.table.iloc[:, :6], most=10),
            block("Inclusion weights", self.inclusion),
            block("Model-averaged B", self.B),
        ]
        if len(groups) > 1:
            reference = groups[self._fitted.structure.reference]
            others = self.differences.drop(reference, level="group")
            blocks.insert(3, block(f"Weight of a difference from {reference}", others))
        return Summary("Model selection", blocks)


def select(
    definition: Definition,
    selector: Selector,
    rng: Seed,
    model_of: Callable[[Definition], Any],
) -> SelectionResults:
    # The full model must be estimable, since the search passes through it.
    with remedies.checking(definition.source, definition.options):
        choose(definition.spec, selector.method).check()
    with one_thread():
        generator = np.random.default_rng(0 if rng is None else rng)
        ranking = selector.rank(definition.spec, generator, thorough=True)
    fitted = fitting.at(definition, Estimate(ranking.params[0], selector.method), {}, None)
    return SelectionResults(fitted, selector, ranking, model_of)

"""`SelectionResults`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import (
    BoolArray,
    ConvergenceWarning,
    FloatArray,
    Seed,
    check_count,
    counted,
    warn,
)
from marstab.dynamics import measures
from marstab.estimation.choice import choose
from marstab.estimation.estimator import Estimate
from marstab.estimation.threads import one_thread
from marstab.inference import fitting
from marstab.inference.bootstrap.results import BootstrapResults
from marstab.inference.fitted import Fitted
from marstab.inference.parallel import Runner
from marstab.inference.resample import Replicates, simulator_of
from marstab.inference.selection.selector import Ranking, Reselector, Selector
from marstab.inference.selection.terms import Terms
from marstab.report.tables import Block, Summarised, Summary, block
from marstab.specification.definition import Definition
from marstab.specification.rules import quote


def _by_cell(fitted: Fitted, values: FloatArray) -> pd.DataFrame:
    """Values for the cells of [A, B, C], labelled, without A."""
    causes = pd.Index([*fitted.panel.species, *fitted.panel.covariates], name="cause")
    affected = fitted.species.rename("affected")
    return fitted.joined([pd.DataFrame(part[:, 1:], affected, causes) for part in values])


def _constraints(fitted: Fitted, terms: Terms, model: BoolArray) -> list[str]:
    """The rules that turn the full model into `model`."""
    structure, causes = (fitted.structure, [*fitted.panel.species, *fitted.panel.covariates])
    before, after = structure.index.coef, terms.structure_of(model)[0].index.coef
    rules, off = [], terms.params[~model]
    for i, j in dict.fromkeys(
        zip(terms.row[off].tolist(), terms.column[off].tolist(), strict=True)
    ):
        effect = f"{quote(causes[j - 1])} -> {quote(causes[i])}"
        was, now = before[:, i, j], after[:, i, j]
        zero, same = ((was >= 0) & (now < 0), (now >= 0) & (now == now[structure.reference]))
        merged = len(set(was[same].tolist())) > 1
        for verb, groups in (("= 0", zero), ("same", same & merged)):
            names = ", ".join(quote(x) for x, on in zip(fitted.groups, groups, strict=False) if on)
            rules += [f"{effect} {verb}" + f" @ {names}" * (not groups.all())] * bool(groups.any())
    return rules


class SelectionBootstrap(BootstrapResults):
    """A bootstrap in which every replicate chose its own model.

    A coefficient that a replicate left out counts as zero.
    """

    @property
    def inclusion(self) -> pd.DataFrame:
        """The share of replicates whose model has each effect."""
        structure = self._fitted.structure
        shares = np.append((self._draws != 0).mean(axis=0), 0)[structure.index.coef]
        fixed = (structure.index.coef < 0) & (structure.constant.coef != 0)
        return _by_cell(self._fitted, shares + fixed)

    def summary(self, alpha: float = 0.05, *, method: str = "auto") -> Summary:
        """As `BootstrapResults.summary`, with the inclusion frequencies."""
        blocks = super().summary(alpha, method=method)._blocks
        extra = block("Share of replicates that include each effect", self.inclusion)
        return Summary("Bootstrap of the selection", [*blocks, extra])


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
        constrained: Callable[[list[str]], Any],
    ) -> None:
        self._fitted, self._selector, terms = fitted, selector, selector.terms
        self.ic, self.criterion = selector.ic, float(ranking.criterion[0])
        self.estimator, self.exact = fitted.estimate.method, ranking.exact
        self.best = constrained(_constraints(fitted, terms, ranking.models[0]))
        if ranking.unconverged:
            text = f"{counted(ranking.unconverged, 'model')} in the table did not converge."
            warn(text, ConvergenceWarning)
        delta = ranking.criterion - self.criterion
        weight = np.exp(-delta / 2) / np.exp(-delta / 2).sum()
        structure, m = fitted.structure, fitted.structure.matrices(ranking.params)
        names = np.array(structure.names, dtype=object)[terms.params]
        columns = {
            self.ic: ranking.criterion,
            "delta": delta,
            "weight": weight,
            "n_params": structure.size - (~ranking.models).sum(axis=1),
            "added": [" ".join(names[on & ~ranking.models[0]]) for on in ranking.models],
            "dropped": [" ".join(names[~on & ranking.models[0]]) for on in ranking.models],
        }
        values = measures.stability(fitted.spec.systems(ranking.params)).reshape(len(delta), -1)
        columns |= dict(zip(fitted.measure_names, values.T, strict=True))
        self._table = pd.DataFrame(columns).rename_axis("model")

        on = np.ones((len(delta), structure.size), dtype=bool)
        on[:, terms.params] = ranking.models
        target = terms.targets(np.arange(structure.size), on)
        cells = np.column_stack([target, np.full(len(on), -1)])[:, structure.index.coef]
        present = (cells >= 0) | (m.coef != 0)
        base = [structure.reference]
        differs = (cells != cells[:, base]) | (m.coef != m.coef[:, base])
        self._inclusion, self._differences, self._average = (
            _by_cell(fitted, np.tensordot(weight, part, 1)) for part in (present, differs, m.coef)
        )

    @property
    def table(self) -> pd.DataFrame:
        """The models within `delta` of the best.

        It has the criterion, ``delta``, ``weight``, ``n_params``, the terms ``added``
        and ``dropped``, and stability.
        """
        return self._table.copy()

    @property
    def inclusion(self) -> pd.DataFrame:
        """The weight of the models that have each effect of a species or covariate."""
        return self._inclusion.copy()

    @property
    def differences(self) -> pd.DataFrame:
        """With groups, the weight of the models in which it differs from the reference's."""
        return self._differences.copy()

    @property
    def B(self) -> pd.DataFrame:
        """Interactions averaged over the models, zeros included."""
        return self._average.iloc[:, : len(self._fitted.species)].copy()

    @property
    def C(self) -> pd.DataFrame:
        """Effects of covariates, averaged likewise."""
        return self._average.iloc[:, len(self._fitted.species) :].copy()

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
        """Simulate from the best model, and select again in every replicate.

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
        counts = check_count("starts", starts), check_count("leaders", leaders)
        selector = replace(self._selector, starts=counts[0], leaders=counts[1])
        simulator = simulator_of(self._fitted, kind, start)
        task = Replicates(simulator, Reselector(selector), self._fitted.params)
        return SelectionBootstrap(self._fitted, task, n, Runner.of(rng, n_jobs, progress))

    def summary(self) -> Summary:
        """How the search went, the leading models, and each effect's support."""
        selector, groups = self._selector, self._fitted.groups
        how = "exactly" if self.exact else f"from {counted(selector.starts, 'random start')}"
        notes = [
            f"Searched {counted(len(selector.terms.params), 'coefficient')} by "
            f"{self.ic.upper()}, {how}, with conditional least squares."
        ]
        if self.estimator == "ml":
            notes = [
                f"Screened {counted(len(selector.terms.params), 'coefficient')} by least "
                f"squares, and ranked up to {selector.leaders} leading models by "
                f"{self.ic.upper()} after refitting them by maximum likelihood."
            ]
        cut = " (the most that are kept)" * (len(self.table) == selector.most)
        notes.append(
            f"{counted(len(self.table), 'model')} within {selector.delta:g} of the best{cut}."
        )
        blocks = [
            Block("", notes=notes),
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
    method = "ml" if selector.by_filter else "cls"
    choose(definition.spec, method).check()
    with one_thread():
        generator = np.random.default_rng(0 if rng is None else rng)
        ranking = selector.rank(definition.spec, generator, thorough=True)
    fitted = fitting.at(definition, Estimate(ranking.params[0], method), {}, None)
    return SelectionResults(
        fitted, selector, ranking, lambda rules: model_of(definition.with_constraints(rules))
    )

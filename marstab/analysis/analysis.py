"""A fit, with the selection, validation and bootstrap that were asked for."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import marstab
from marstab._base import listing
from marstab._findings import withheld_warnings
from marstab.analysis.request import Request, WhatIf
from marstab.checks.envelope import is_quick_to_resample
from marstab.checks.sensitivity import SensitivityAnalysis, can_be_checked, keep, kept_analysis
from marstab.data.time.grid import show
from marstab.fit import fitting
from marstab.fit.fitted import Fitted
from marstab.narrative import answer, evidence, facts, summary
from marstab.narrative.evidence import Evidence
from marstab.report.blocks import Block, block
from marstab.report.tables import Summary, blocks_of
from marstab.resampling.bootstrap import quick_bootstrap
from marstab.result_classes.diagnostics import Diagnostics
from marstab.result_classes.robustness import Robustness
from marstab.validation.cross_validation import CrossValidation

# The command has no flag for the level, and uses the customary one.
ALPHA = 0.05
MAIN_MEASURES = ["max_eigenvalue", "det_per_species", "reactivity_mean"]


@dataclass(frozen=True)
class Analysis:
    """All that the command has computed. After selection, `results` are the chosen model's."""

    title: str
    notes: list[str]  # where the data came from, and what was guessed
    results: marstab.MAR1Results
    checks: Diagnostics | None
    selection: marstab.SelectionResults | None
    validation: CrossValidation | None
    boot: marstab.BootstrapResults | None
    at: dict[str, Any] | None
    what_if: WhatIf

    @property
    def fitted(self) -> Fitted:
        return self.results._fitted

    @property
    def sensitivity(self) -> SensitivityAnalysis | None:
        return kept_analysis(self.fitted)

    @cached_property
    def evidence(self) -> Evidence:
        """Only a bootstrap that was asked for refines it."""
        is_asked = self.boot is not None and self.what_if.request.bootstrap is not None
        boot = self.boot._bootstrap if self.boot and is_asked else None
        return evidence.gather(self.fitted, self.sensitivity, ALPHA, boot)

    @cached_property
    def answer(self) -> list[Block]:
        found, *others = answer.answer(self.evidence)
        if self.validation is not None:
            found = found._replace(notes=[*found.notes, self.validation._verdict()])
        return [found, *others]

    @property
    def robustness(self) -> Robustness | None:
        return None if self.sensitivity is None else self.results.robustness(ALPHA)

    def about_data(self) -> Block:
        return Block("The data", notes=[*self.notes, *facts.about_data(self.fitted).notes])

    def treatments(self) -> list[Block]:
        """The whole tables of effects and of growth, if the answer speaks of them."""
        tables = {"Effects of the terms": self.evidence.effects, "Growth": self.evidence.growth}
        return [
            block(title, table, *table.attrs["notes"], most=400)
            for title, table in tables.items()
            if table is not None
        ]

    def stability(self, measures: list[str] | None = None) -> Block:
        table = (self.boot or self.results).stability_table(measures=measures)
        return blocks_of(table)[0]._replace(title=f"{table.title}, as written")

    def stability_at(self) -> list[Block]:
        """The main measures at the moderators' values, if any were asked for."""
        if self.at is None:
            return []
        table = self.results.stability(at=self.at).to_frame("estimate")
        if self.boot is not None:
            table = self.boot.conf_int(of="stability", at=self.at)
        table = table[table.index.isin(MAIN_MEASURES, level="measure")]
        where = listing(f"{name} = {show(value)}" for name, value in self.at.items())
        return [block(f"Stability at {where}", table)]

    def details(self) -> list[Summary]:
        """Everything but the answer."""
        blocks = summary.details(self.fitted, ALPHA, full=True)
        blocks.append(summary.supported_links(self.fitted, ALPHA, most=400))
        found = [
            Summary(
                summary.title_of(self.fitted), [*self.treatments(), *self.stability_at(), *blocks]
            )
        ]
        if self.boot is not None:
            found.append(Summary(self.boot._title, self.boot._blocks(ALPHA, "auto")))
        others = self.robustness, self.selection, self.validation, self.checks
        return found + [part.summary() for part in others if part is not None]


def _gets_intervals_unasked(fitted: Fitted) -> bool:
    has_return = not fitted.systems.no_measures and fitted.systems.stationary.any()
    return can_be_checked(fitted) and bool(has_return) and is_quick_to_resample(fitted)


def check_determined(model: marstab.MAR1) -> None:
    """Refuse, without fitting it, a model that its data cannot determine."""
    fitting.check(model._definition)


def analyse(request: Request, model: marstab.MAR1, title: str, notes: list[str]) -> Analysis:
    def fit(chosen: marstab.MAR1) -> marstab.MAR1Results:
        if request.cls:
            return chosen.fit_cls()
        return chosen.fit(starts=request.starts, boundary=request.boundary, rng=request.seed)

    work: dict[str, Any] = {"rng": request.seed, "n_jobs": request.jobs}
    results = fit(model)
    selection = validation = boot = None
    with withheld_warnings():  # A wrong value is refused now, and not after the bootstrap.
        results.stability(at=request.at)
        WhatIf.of(request, results, None, is_trial=True)
    if request.select:
        selection = model.select(request.select, rng=request.seed)
        results = fit(selection.best)
    if request.period is not None and kept_analysis(results._fitted):
        keep(results._fitted, SensitivityAnalysis(results._fitted, period=request.period))
    if request.cross_validate is not None:
        validation = model.cross_validate(request.cross_validate, **work)
    if request.bootstrap is not None:
        boot = (selection or results).bootstrap(request.bootstrap, **work)
    elif selection is None and _gets_intervals_unasked(results._fitted):
        with withheld_warnings(), suppress(ValueError):  # The answer shows if all refits failed.
            boot = marstab.BootstrapResults(quick_bootstrap(results._fitted))
    what_if = WhatIf.of(request, results, boot)
    checks = results.diagnostics() if len(model.endog_names) <= evidence.MOST_CHECKED else None
    return Analysis(
        title,
        notes,
        results,
        checks,
        selection,
        validation,
        boot,
        request.at,
        what_if,
    )

"""A fit, with the selection, validation and bootstrap that were asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import marstab
from marstab._base import listing
from marstab._findings import withheld_warnings
from marstab.analysis.request import Request, WhatIf
from marstab.checks.sensitivity import SensitivityAnalysis, usual_analysis
from marstab.data.time.grid import show
from marstab.fit.fitted import Fitted
from marstab.narrative import answer, evidence, facts, summary
from marstab.report.blocks import Block, block
from marstab.report.tables import Summary, blocks_of
from marstab.result_classes.diagnostics import Diagnostics
from marstab.result_classes.robustness import Robustness
from marstab.validation.cross_validation import CrossValidation

ALPHA = 0.05
MAIN_MEASURES = ["max_eigenvalue", "det_per_species", "reactivity_mean"]


@dataclass(frozen=True)
class Analysis:
    """`tested` is the fit whose links are tested: after selection, the full model's."""

    title: str
    notes: list[str]  # where the data came from, and what was guessed
    results: marstab.MAR1Results
    tested: marstab.MAR1Results
    period: Any  # of the season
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
        return usual_analysis(self.tested._fitted, ALPHA, self.period)

    @cached_property
    def answer(self) -> list[Block]:
        boot = None if self.boot is None else self.boot._bootstrap
        checked = evidence.after_checks(
            self.fitted, ALPHA, boot, tested=self.tested._fitted, period=self.period
        )
        found, *others = answer.checked(checked)
        if self.validation is not None:
            found = found._replace(notes=[*found.notes, self.validation._verdict()])
        return [found, *others]

    @property
    def robustness(self) -> Robustness | None:
        return (
            None
            if self.sensitivity is None
            else Robustness(self.sensitivity, self.tested.model._of)
        )

    def about_data(self) -> Block:
        return Block("The data", notes=[*self.notes, *facts.about_data(self.fitted).notes])

    def stability(self, measures: list[str] | None = None) -> Block:
        table = (self.boot or self.results).stability_table(measures=measures)
        is_amended = self.sensitivity is not None and bool(self.sensitivity.checks.applied)
        return blocks_of(table)[0]._replace(title=table.title + ", as written" * is_amended)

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
        blocks.append(summary.supported_links(self.tested._fitted, ALPHA, most=400))
        blocks.append(Block("Warnings", notes=evidence.doubts_about(self.fitted)))
        found = [Summary(summary.title_of(self.fitted), [*self.stability_at(), *blocks])]
        if self.boot is not None:
            found.append(Summary(self.boot._title, self.boot._blocks(ALPHA, "auto")))
        others = self.robustness, self.selection, self.validation, self.checks
        return found + [part.summary() for part in others if part is not None]


def analyse(request: Request, model: marstab.MAR1, title: str, notes: list[str]) -> Analysis:
    def fit(chosen: marstab.MAR1) -> marstab.MAR1Results:
        if request.cls:
            return chosen.fit_cls()
        return chosen.fit(starts=request.starts, boundary=request.boundary, rng=request.seed)

    work: dict[str, Any] = {"rng": request.seed, "n_jobs": request.jobs}
    results = tested = fit(model)
    selection = validation = boot = None
    with withheld_warnings():  # A wrong value is refused now, and not after the bootstrap.
        results.stability(at=request.at)
        WhatIf.of(request, results, None, replicates=0)
    if request.select:
        selection = model.select(request.select, rng=request.seed)
        results = fit(selection.best)
    if request.cross_validate is not None:
        validation = model.cross_validate(request.cross_validate, **work)
    if request.bootstrap is not None:
        boot = (selection or results).bootstrap(request.bootstrap, **work)
    elif selection is None and (quick := evidence.quick_bootstrap(results._fitted, request.seed)):
        with withheld_warnings():  # The answer says how many refits failed.
            boot = marstab.BootstrapResults(quick)
    what_if = WhatIf.of(request, results, boot)
    checks = results.diagnostics() if len(model.endog_names) <= evidence.MOST_CHECKED else None
    return Analysis(
        title,
        notes,
        results,
        tested,
        request.period,
        checks,
        selection,
        validation,
        boot,
        request.at,
        what_if,
    )

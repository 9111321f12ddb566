"""A fit, with the selection, validation and bootstrap that were asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import marstab
from marstab._base import listing, withheld_warnings
from marstab.analysis import waiting
from marstab.analysis.request import Request, WhatIf
from marstab.checks.diagnostics import Diagnostics
from marstab.checks.survival import Survival
from marstab.data.time.grid import show
from marstab.fit.fitted import Fitted
from marstab.narrative import answer, doubts, facts, summary
from marstab.report.blocks import Block, block
from marstab.report.tables import Summary, blocks_of
from marstab.result_classes import unasked
from marstab.result_classes.robustness import Robustness
from marstab.validation.cross_validation import CrossValidation

ALPHA = 0.05
MAIN_MEASURES = ["max_eigenvalue", "det_per_species", "reactivity_mean"]
_FITS_TO_SELECT, _FITS_TO_VALIDATE = 20, 15  # roughly, where each is a search


@dataclass(frozen=True)
class Analysis:
    """`tested` is the fit whose links are tested: after selection, the full model's."""

    title: str
    notes: list[str]  # where the data came from, and what was guessed
    results: marstab.MAR1Results
    tested: marstab.MAR1Results
    survival: Survival | None
    checks: Diagnostics | None
    selection: marstab.SelectionResults | None
    validation: CrossValidation | None
    boot: marstab.BootstrapResults | None
    at: dict[str, Any] | None
    what_if: WhatIf

    @property
    def fitted(self) -> Fitted:
        return self.results._fitted

    @cached_property
    def answer(self) -> list[Block]:
        evidence = answer.Evidence(self.fitted, self.tested._fitted, None)
        if self.boot is not None:
            evidence = self.boot._evidence(ALPHA, "auto")
        found, *others = unasked.full_answer(evidence, self.survival, ALPHA)
        if self.validation is not None:
            found = found._replace(notes=[*found.notes, self.validation._verdict()])
        return [found, *others]

    @property
    def robustness(self) -> Robustness | None:
        return None if self.survival is None else Robustness(self.survival, self.tested.model._of)

    def about_data(self) -> Block:
        return Block("The data", notes=[*self.notes, *facts.about_data(self.fitted).notes])

    def stability(self, measures: list[str] | None = None) -> Block:
        table = (self.boot or self.results).stability_table(measures=measures)
        is_amended = self.survival is not None and bool(self.survival.checks.applied)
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
        blocks = summary.evidence(self.fitted, ALPHA, full=True)
        blocks.append(summary.supported_links(self.tested._fitted, ALPHA, most=400))
        blocks.append(Block("Warnings", notes=doubts.of_fit(self.fitted, None)))
        found = [Summary(summary.title_of(self.fitted), [*self.stability_at(), *blocks])]
        if self.boot is not None:
            found.append(Summary(self.boot._title, self.boot._blocks(ALPHA, "auto")))
        others = self.robustness, self.selection, self.validation, self.checks
        return found + [part.summary() for part in others if part is not None]


def analyse(request: Request, model: marstab.MAR1, title: str, notes: list[str]) -> Analysis:
    def fit(chosen: marstab.MAR1) -> marstab.MAR1Results:
        if request.cls:
            return chosen.fit_cls()
        waiting.before_fit(chosen, request.starts)
        return chosen.fit(starts=request.starts, rng=request.seed)

    work: dict[str, Any] = {"rng": request.seed, "n_jobs": request.jobs}
    results = tested = fit(model)
    selection = validation = boot = None
    with withheld_warnings():  # A wrong value is refused now, and not after the bootstrap.
        results.stability(at=request.at)
        WhatIf.of(request, results, None, replicates=0)
    if request.select:
        waiting.before_refits(model, _FITS_TO_SELECT, "--select")
        selection = model.select(request.select, rng=request.seed)
        results = fit(selection.best)
    if request.cross_validate is not None:
        waiting.before_refits(model, _FITS_TO_VALIDATE, "--cross-validate")
        validation = model.cross_validate(request.cross_validate, **work)
    if request.bootstrap is not None:
        bootstrap = (selection or results).bootstrap
        waiting.before_bootstrap(bootstrap, request.bootstrap, request.jobs)
        boot = bootstrap(request.bootstrap, **work)
    elif selection is None:
        boot = unasked.quick_bootstrap(results._fitted, request.seed)
    what_if = WhatIf.of(request, results, boot)
    checks = doubts.usual_checks(results._fitted)
    survival = unasked.checks_of(tested._fitted, ALPHA, request.period)
    return Analysis(
        title,
        notes,
        results,
        tested,
        survival,
        checks,
        selection,
        validation,
        boot,
        request.at,
        what_if,
    )

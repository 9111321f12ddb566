"""What the report holds, in what order, and how each figure is read."""

import hashlib
import shlex
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import marstab
from marstab._base import listing
from marstab._findings import withheld_warnings
from marstab.analysis.analysis import ALPHA, MAIN_MEASURES, Analysis
from marstab.analysis.methods import methods
from marstab.dynamics.measures import MEASURES
from marstab.fit import wording
from marstab.fit.random_walks import is_random_walk
from marstab.hypothesis import links
from marstab.narrative import answer, facts, summary
from marstab.narrative.other_models import under_other_models
from marstab.narrative.paper import USUAL_MEASURES
from marstab.report.blocks import Block, block
from marstab.report.page import Captioned, page
from marstab.report.tables import Summary

_MOST_SPECIES, _MOST_GROUPS, _MOST_CAUSES = 8, 3, 5  # in the figures
_CAPTIONS = {
    "effects": "Each row is a term and a species. At 1 the term changes nothing. A switch is "
    "turned on, and a number rises by its standard deviation. A species may change through the "
    "others, though no direct effect on it is supported.",
    "links": "Each row is an effect of one species on another, with its interval. A blue point is "
    "supported, and a filled one is robust too; a grey one may be chance. To the right of zero, "
    "more of the cause predicts more of the species affected.",
    "robustness": "Each link under the model as written, under any amended one, and under the "
    "other models that were tried. A link that moves to zero had another explanation.",
    "stability": "These are of the model as written. Further left is more stable. A community "
    "returns to its mean only if the largest eigenvalue is under 1. A bar is a 95% interval; with "
    "none, the point is an estimate alone.",
    "scenario": "At 1 a species stays as it is. An open arrow is an interval with no end, where "
    "the species that are not held may be unstable. A diamond is the change if growth is linear in "
    "abundance, and not in its log.",
    "risk": "The chance allows for the error of the estimates. Any covariates are drawn from "
    "their own past, and for counts the threshold is on the expected count.",
    "partition": "Each species' variance on the log scale. own is what noise would give with no "
    "links, and other_species what the links add. A share to the left of zero steadies it.",
    "pooling": "Each line is one label: its effect by its own rows alone, and after it is drawn "
    "towards the others'. Lines that meet mean that the labels differ by no more than chance.",
    "network": "A line runs from a cause to what it affects, and is wider if stronger. It is "
    "dashed if the link is supported but not robust. A circle holds the species' effect on "
    "itself: 1 means no density dependence, and 0 no memory.",
    "coefficients": "Every estimate, supported or not. The row is the species affected and the "
    "column the cause. Blue raises and red lowers; the shade does not depend on units. A "
    "season or a trend has none.",
    "pulse": "What the estimates predict if one species is raised by 1 on the log scale, once. "
    "Lines that come back to zero sooner mean a more stable community. There are no intervals.",
    "over time": "The measures that would hold if each step's interactions stayed as they are.",
    "validation": "How much worse three simpler models forecast rows that no fit had seen. A bar "
    "wholly to the right of zero favours this model.",
    "fit": "The dots are the data and the line is the fit. A band is for the true abundance, so "
    "counts and noisy samples may lie outside it. Look for long runs on one side of the line.",
    "counts": "Bars are how often each count was seen, and the line how often the model expects "
    "it. They should agree. Too many zeros and large counts together mean clumping.",
    "residuals": "The first two columns should show no pattern, the third should follow its "
    "line, and the last should stay between the dotted limits.",
    "causes": "Residuals against what predicts them. A line that bends away from zero is an "
    "effect that the model lacks.",
}

# In continuous time the coefficients are rates, and the fit has no steps.
_CAPTIONS_OF_RATES = _CAPTIONS | {
    "links": "Each row is an effect of one species on another's rate of growth, with its interval. "
    "A blue point is supported, and a filled one is robust too; a grey one may be chance. To the "
    "right of zero, more of the cause predicts quicker growth of the species affected.",
    "network": "A line runs from a cause to what it affects, and is wider if stronger. It is "
    "dashed if the link is supported but not robust. A circle holds the species' effect on its "
    "own rate of growth: 0 means no density dependence, and a lower number a quicker return.",
    "coefficients": "Every estimated effect on a rate of growth, supported or not. The row is the "
    "species affected and the column the cause. Blue raises and red lowers; the shade does not "
    "depend on the units of abundance. A season or a trend has none.",
    "fit": "The dots are the data and the blue marks the fit at each visit. A bar or a band is "
    "for the true abundance, so counts and noisy samples may lie outside it. Look for long runs on "
    "one side of the fit.",
}


class _Figures:
    """The figures of one analysis. Each is drawn only as the page comes to it."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._results, self._fitted = analysis, analysis.results, analysis.fitted
        self._species = list(self._fitted.surveys[:_MOST_SPECIES])
        self._captions = _CAPTIONS if self._fitted.panel.interval is None else _CAPTIONS_OF_RATES
        self._groups: Sequence[Any] = self._fitted.strata[:_MOST_GROUPS] or [None]

    def of_answer(self) -> Iterator[Captioned]:
        if not self._fitted.estimate.converged:
            return
        effects = self._analysis.evidence.effects
        if effects is not None and effects["long_run"].notna().any():
            yield Captioned(self._results.plot_scenario(effects), self._captions["effects"])
        if is_random_walk(self._fitted):
            return
        if links.can_be_tested(self._fitted):
            yield Captioned(self._results.plot_links(), self._captions["links"])
            if (robustness := self._analysis.robustness) is not None:
                yield Captioned(robustness.plot(), self._captions["robustness"])
        if self._analysis.boot is not None:
            drawn = self._analysis.boot.plot(measures=MAIN_MEASURES)
        else:
            drawn = self._results.plot_stability(measures=MAIN_MEASURES)
        yield Captioned(drawn, self._captions["stability"])

    def of_what_if(self) -> Iterator[Captioned]:
        _, scenario, risk = self._analysis.what_if
        if scenario is not None:
            yield Captioned(self._results.plot_scenario(scenario), self._captions["scenario"])
        if risk is not None:
            yield Captioned(self._results.plot_risk(risk), self._captions["risk"])

    def of_effects(self) -> Iterator[Captioned]:
        results, fitted = self._results, self._fitted
        for group in self._groups:
            yield Captioned(results.plot_coefficients(group), self._captions["coefficients"])
        if fitted.spec.deviating.any() and len(fitted.species) <= _MOST_SPECIES:
            yield Captioned(results.plot_random_B(), self._captions["pooling"])
        if not (fitted.estimate.converged and len(fitted.species) > 1):
            return
        if not links.can_be_tested(fitted):
            return
        cells = links.free_between(self._analysis.evidence.fitted)
        whose = np.nonzero(cells)[0][results.links()["supported"]]
        for g, group in enumerate(self._groups):
            if g in whose:
                yield Captioned(results.plot_network(group), self._captions["network"])

    def of_stability(self) -> Iterator[Captioned]:
        results, fitted = self._results, self._fitted
        if fitted.systems.no_measures or not fitted.estimate.converged:
            return
        if len(fitted.species) <= _MOST_SPECIES:
            reference = fitted.structure.reference
            whose = f" This is {wording.stratum_name(fitted, reference)}." if fitted.strata else ""
            yield Captioned(results.plot_pulse_response(), self._captions["pulse"] + whose)
        if fitted.panel.moderators.size:
            yield Captioned(results.plot_stability_over_time(), self._captions["over time"])

    def of_checks(self) -> Iterator[Captioned]:
        fitted, checks = self._fitted, self._analysis.checks or self._results.diagnostics()
        own = fitted.labels.grid.groups
        for group in own[:_MOST_GROUPS] if len(own) > _MOST_GROUPS else [None]:
            whose = "" if group is None else f" This is {group}."
            yield Captioned(
                self._results.plot_fit(self._species, group), self._captions["fit"] + whose
            )
        if any(family.is_count for family in fitted.panel.surveys.families[:_MOST_SPECIES]):
            yield Captioned(checks.plot_counts(self._species), self._captions["counts"])
        yield Captioned(checks.plot(self._species), self._captions["residuals"])
        forces = [
            x for x, acts in zip(fitted.panel.covariates, fitted.panel.is_exog, strict=True) if acts
        ]
        if forces:
            yield Captioned(
                checks.plot_causes(self._species, forces[:_MOST_CAUSES]), self._captions["causes"]
            )
        if self._analysis.validation is not None:
            yield Captioned(self._analysis.validation.plot(), self._captions["validation"])


def _left_out(analysis: Analysis) -> Iterator[str]:
    fitted = analysis.fitted
    if analysis.boot is None and not is_random_walk(fitted):
        yield "The measures of stability have no intervals. --bootstrap adds them."
    if analysis.validation is None:
        yield "Nothing here shows that the model forecasts well. --cross-validate tests that."
    if analysis.checks is None:
        yield "With so many species, the residuals are drawn but not tested."
    if len(fitted.surveys) > _MOST_SPECIES:
        others = listing(fitted.surveys[_MOST_SPECIES:])
        yield f"The fit and the residuals are not drawn for {others}, nor are responses to a push."
    if len(fitted.strata) > _MOST_GROUPS:
        yield f"The effects and the fit are not drawn for {listing(fitted.strata[_MOST_GROUPS:])}."
    if fitted.panel.is_exog.sum() > _MOST_CAUSES:
        yield f"Residuals are drawn against the first {_MOST_CAUSES} covariates alone."


def _to_redo(arguments: Sequence[str], file: str | None, seed: int) -> Block:
    has_seed = any(word.partition("=")[0] == "--seed" for word in arguments)
    command = ["marstab", *([] if has_seed else ["--seed", str(seed)]), *arguments]
    others = ", ".join(f"{x} {version(x)}" for x in ("statsmodels", "numpy", "scipy", "pandas"))
    rows = [
        ["Command", shlex.join(command)],
        ["Seed", str(seed)],
        ["Versions", f"marstab {marstab.__version__}; {others}"],
    ]
    if file is not None and Path(file).is_file():
        rows.append(["SHA-256 of the file", hashlib.sha256(Path(file).read_bytes()).hexdigest()])
    return Block("", rows=rows, stubs=2)


def _about_dynamics(analysis: Analysis, figures: _Figures) -> Iterator[Summary | Captioned]:
    """Stability, interactions and the sources of variation."""
    fitted, table = analysis.fitted, analysis.stability()._replace(title="")
    meanings = [
        f"{x.title}: {x.meaning}." for name, x in MEASURES.items() if name in USUAL_MEASURES
    ]
    whose = Block(
        "", notes=["These are of the model as written. The answer above allows for others."]
    )
    yield Summary(
        "Stability",
        [whose, table, *analysis.stability_at(), Block("What these mean", notes=meanings)],
    )
    yield from figures.of_stability()
    if len(fitted.species) <= summary.MANY_SPECIES and len(fitted.strata) <= summary.MOST_STRATA:
        yield (analysis.boot or analysis.results).coefficient_table()
    else:
        yield Summary("Interactions", [summary.supported_links(fitted, ALPHA, most=100)])
    yield from figures.of_effects()
    if fitted.systems.stationary.all() and not fitted.systems.no_measures:
        with withheld_warnings():  # The table's notes have them.
            table, drawn = (
                analysis.results.variance_partition(),
                analysis.results.plot_variance_partition(),
            )
        yield Summary("Where the variation comes from", [block("", table, *table.attrs["notes"])])
        yield Captioned(drawn, _CAPTIONS["partition"])


def _parts(analysis: Analysis, to_redo: Block) -> Iterator[Summary | Captioned]:
    figures, fitted = _Figures(analysis), analysis.fitted
    yield Summary(answer.TITLE, [*analysis.answer, under_other_models(analysis.evidence)])
    yield from figures.of_answer()
    if asked := list(analysis.what_if.blocks()):
        yield Summary("What if", asked)
        yield from figures.of_what_if()
    yield Summary("The data and the model", [analysis.about_data(), facts.of_fit(fitted)])
    if treatments := analysis.treatments():
        yield Summary("Treatments and trends", treatments)
    if not is_random_walk(fitted):
        yield from _about_dynamics(analysis, figures)
    yield Summary("Does the model fit?", [])
    yield from figures.of_checks()
    yield Summary("Methods, to adapt", methods(analysis))
    yield Summary(
        "What this report leaves out", [Block("", notes=[*_left_out(analysis)] or ["Nothing."])]
    )
    yield Summary("To do it again", [to_redo])


def report(analysis: Analysis, arguments: Sequence[str], file: str | None, seed: int) -> str:
    """The page, for the analysis that the command's `arguments` asked for."""
    return page(
        analysis.title, _parts(analysis, _to_redo(arguments, file, seed)), analysis.details()
    )

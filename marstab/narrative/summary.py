"""The summary of a fit: the answer, and then the evidence."""

import numpy as np
import pandas as pd

from marstab._base import check_alpha, listing
from marstab._findings import Either, Finding
from marstab.checks import verdicts
from marstab.checks.sensitivity import kept_analysis
from marstab.dynamics import measures
from marstab.fit import goodness, wording
from marstab.fit.fitted import Fitted
from marstab.fit.random_walks import is_random_walk
from marstab.hypothesis import differences, links, parameters
from marstab.narrative import answer, estimates, evidence, facts
from marstab.narrative.estimates import MOST_STRATA
from marstab.narrative.evidence import Evidence
from marstab.narrative.other_models import under_other_models
from marstab.numerics import linalg
from marstab.report.blocks import Block, block, number
from marstab.report.tables import Summary

MANY_SPECIES = 8  # with more, a matrix with its errors is too wide to read
_MOST_ROWS = 15
NOT_CONVERGED = "The fit did not converge, so these values are not to be reported."


def title_of(fitted: Fitted) -> str:
    return f"MAR({fitted.panel.regressors.order}) model of {len(fitted.species)} species"


def group_differences(fitted: Fitted, alpha: float, full: bool, check: bool) -> Block:
    if len(fitted.strata) < 2:
        return Block("")
    title = f"Differences from {fitted.strata[fitted.structure.reference]}"
    varying = listing(fitted.varying) or "nothing"
    notes = [f"What differs between {wording.word_for_strata(fitted)}s: {varying}."]
    if not fitted.has_errors:
        return Block(title, notes=notes)
    tabulate = verdicts.difference_table if check else differences.differences
    table = tabulate(fitted, alpha, "fdr_bh").sort_values("pvalue", kind="stable")
    if len(table):
        notes.append("The clearest come first. The p-values are adjusted for false discoveries.")
    shown = table[["reference", "own", "difference", "std_error", "adjusted", "supported"]]
    return block(title, shown, *notes, most=400 if full else _MOST_ROWS)


def supported_links(
    fitted: Fitted, alpha: float, check: bool = True, most: int = _MOST_ROWS
) -> Block:
    if not links.can_be_tested(fitted):
        return Block("")
    tabulate = verdicts.link_table if check else links.links
    table = tabulate(fitted, alpha, "fdr_bh").sort_values("pvalue", kind="stable")
    shown = table[table["supported"]].drop(columns=["supported", "as_written"], errors="ignore")
    return block("Supported links", shown, most=most)


def _by_species(fitted: Fitted, alpha: float) -> Block:
    """Each species' effect on itself and its noise, in place of the matrices."""
    m, p = fitted.matrices, len(fitted.species)
    lower, upper = parameters.intervals_by_cell(fitted, parameters.pivots(fitted).ends(alpha))
    columns = {
        "self-effect" if fitted.panel.interval is None else "self-rate": m.B,
        "lower": lower.B,
        "upper": upper.B,
        "process variance": m.noise,
    }
    values = np.stack([linalg.diagonal(matrix) for matrix in columns.values()], axis=-1)
    table = fitted.concat([pd.DataFrame(x, fitted.species, list(columns)) for x in values])
    if fitted.panel.surveys.are_the_species:
        shares = goodness.by_group(fitted).to_numpy().T
        table["total R-squared"], table["conditional"] = shares
    way = Either("summary(full=True)", "--full")
    note = f"With {p} species the matrices are left out: {way} has them."
    notes = [estimates.about_moderators(fitted)] * bool(fitted.panel.moderators.size)
    return block("Each species", table, note, *notes, most=2 * _MOST_ROWS)


def stability_notes(fitted: Fitted) -> list[str]:
    """What the measures are of, where that is not plain."""
    panel, notes = fitted.panel, []
    if panel.moderators.size:
        means = zip(panel.moderators, panel.moderator_means, strict=True)
        held = listing(f"{panel.covariates[j]} = {mean:.3g}" for j, mean in means)
        way = Either("stability(at=)", "--at")
        notes.append(f"The moderators are at their means ({held}); {way} takes others.")
    if panel.present is not None:
        way = Either("; community(present=) takes some")
        notes.append(f"This is the community of all the species{way}.")
    if panel.sites is not None:
        notes.append(f"These are of the mean B{Either('; stability_by_label() has the labels')}.")
    if fitted.systems.past:
        notes.append(measures.NEEDS_ONE_LAG)
    if not fitted.estimate.converged:
        notes.append(NOT_CONVERGED)
    return notes


def _stability(fitted: Fitted) -> Block:
    if is_random_walk(fitted):
        return Block("")
    values = measures.stability(fitted.systems)[:MOST_STRATA].T
    names = [str(group) for group in fitted.strata[:MOST_STRATA]] or ["estimate"]
    rows = [
        [name, measure.title, *map(number, row)]
        for (name, measure), row in zip(measures.MEASURES.items(), values, strict=True)
        if name in measures.DISTINCT
    ]
    title = "Stability (lower means more stable)"
    return Block(title, ["measure", "", *names], rows, stability_notes(fitted), stubs=2)


def _explained(fitted: Fitted) -> Block:
    table, most = goodness.by_group(fitted), (MOST_STRATA + 1) * len(fitted.surveys)
    if len(fitted.strata) > 1:
        pooled = goodness.pooled(fitted)
        for level in reversed(fitted.stratum_levels):
            pooled = pd.concat({"(pooled)": pooled}, names=[level])
        table = pd.concat([pooled, table])
    note = "total is of abundance, and conditional of its change in one step."
    return block("Variance explained (R-squared)", table, note, most=most)


def details(fitted: Fitted, alpha: float, full: bool, check: bool = True) -> list[Block]:
    """The model as written, and its estimates."""
    doubts = Block("Warnings", notes=evidence.doubts_about(fitted))
    blocks = [facts.of_fit(fitted), facts.about_data(fitted), doubts, _stability(fitted)]
    between_groups = group_differences(fitted, alpha, full, check)
    if len(fitted.species) > MANY_SPECIES and not full:
        supported = supported_links(fitted, alpha, check)
        return [*blocks, supported, between_groups, _by_species(fitted, alpha)]
    blocks += [*estimates.interactions(fitted, alpha, check), between_groups]
    return [*blocks, *estimates.all_but_interactions(fitted, alpha), _explained(fitted)]


def opening(found: Evidence) -> list[Block]:
    """The answer, and the table of other models."""
    return [*answer.answer(found), under_other_models(found)]


def summary(fitted: Fitted, alpha: float, title: str | None, full: bool, check: bool) -> Summary:
    check_alpha(alpha)
    blocks = opening(evidence.gather(fitted, kept_analysis(fitted), alpha)) if check else []
    said = {note for part in blocks for note in part.notes if isinstance(note, Finding)}
    for part in details(fitted, alpha, full, check):
        blocks.append(part._replace(notes=[note for note in part.notes if note not in said]))
    return Summary(title or title_of(fitted), blocks)

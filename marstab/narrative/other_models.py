"""The table "Under other models"."""

import numpy as np
import pandas as pd

from marstab._base import FloatArray, confidence, conjoined
from marstab.checks.envelope import Envelope
from marstab.checks.sensitivity import SensitivityAnalysis
from marstab.checks.table import Use, used_as
from marstab.fit import wording
from marstab.fit.random_walks import is_random_walk
from marstab.hypothesis import links
from marstab.narrative import check_sentences
from marstab.narrative.evidence import Evidence
from marstab.narrative.return_sentences import MOST_GROUPS, alike, half_life
from marstab.report.blocks import Block

TITLE = "Under other models"


def _shown_strata(evidence: Evidence) -> list[list[int]]:
    """The sets of strata that get a column: those that share a B, or of many only the slowest."""
    system = evidence.stability.system
    sets = [] if system.no_measures else alike(system.B)
    return [[int(system.radius.argmax())]] if len(sets) > MOST_GROUPS else sets


def _half_lives(evidence: Evidence, radius: FloatArray, ends: FloatArray | None) -> list[str]:
    fitted, cells = evidence.fitted, []
    for g, *_ in _shown_strata(evidence):
        cell = half_life(fitted, radius[g])
        if ends is not None and not np.isnan(ends[g]).any():
            cell += f" ({' to '.join(half_life(fitted, end) for end in ends[g])})"
        cells.append(cell)
    return cells


def _of_model(evidence: Evidence, envelope: Envelope, name: str) -> list[str]:
    """One model's half-lives as text, with intervals if it joins the envelope.

    A model that is a rival to the links alone has none.
    """
    if (candidate := envelope.candidates.get(name)) is None:
        return [""] * len(_shown_strata(evidence))
    has_ends = candidate.counts and evidence.stability.ends is not None
    ends = envelope.ends_of(candidate.model, evidence.alpha) if has_ends else None
    return _half_lives(evidence, candidate.model.system.radius, ends)


def _links_that_hold(evidence: Evidence, analysis: SensitivityAnalysis) -> dict[str, int]:
    """The number of links that hold in each model. Under ``overall`` it counts the robust ones."""
    if evidence.links is None:
        return {}
    table, lost = evidence.links
    written = links.links(analysis.written, evidence.alpha, "fdr_bh")
    counts = {"fitted": written["supported"].sum(), "amended": table["amended"].sum()}
    for check in used_as(Use.ALTERNATIVE | Use.RIVAL):
        if check.name in lost and check.name not in analysis.amendments.applied:
            tested = table["amended" if Use.ALTERNATIVE in check.use else "supported"]
            counts[check.name] = (tested & ~lost[check.name]).sum()
    return counts | {"overall": table["robust"].sum()}


def _labels(evidence: Evidence, envelope: Envelope) -> dict[str, str]:
    """The models that get a row: the user's, the amended, the members, and any that cost a link."""
    analysis, labels = envelope.analysis, {"amended": "as written"}
    if added := check_sentences.amendments(analysis):
        labels = {"fitted": "as written", "amended": f"with {conjoined(added)}"}
    for name in labels:
        labels[name] += " (rejected)" * envelope.candidates[name].is_rejected
    lost = pd.DataFrame() if evidence.links is None else evidence.links.lost
    costly = set(lost.columns[lost.any()]) - set(analysis.amendments.applied)
    for check in used_as(Use.ALTERNATIVE | Use.RIVAL | Use.ENVELOPE):
        if check.name in costly or check.name in envelope.members:
            words = check_sentences.other_model(analysis, check.name)
            labels[check.name] = f"{'and' if added else 'with'} {words}"
    return labels


def under_other_models(evidence: Evidence) -> Block:
    """The model as written, the amended one, each other that is plausible, and all together."""
    fitted, envelope, stability = evidence.fitted, evidence.envelope, evidence.stability
    if envelope is None or is_random_walk(fitted):
        return Block("")
    rows = {
        name: [label, *_of_model(evidence, envelope, name)]
        for name, label in _labels(evidence, envelope).items()
    }
    rows["overall"] = ["overall", *_half_lives(evidence, stability.system.radius, stability.ends)]
    header = ["model", *(f"half-life{wording.where(fitted, x)}" for x in _shown_strata(evidence))]
    unit, level = wording.time_unit(fitted)[1], confidence(evidence.alpha)
    note = f"Half-lives are in {unit}s, with {level} intervals. " * bool(header[1:])
    if counts := _links_that_hold(evidence, envelope.analysis):
        header.append("links that hold")
        rows = {name: [*row, str(counts.get(name, ""))] for name, row in rows.items()}
    note += "Other models that are rejected or implausible have no row."
    return Block(TITLE, header, list(rows.values()), [note])

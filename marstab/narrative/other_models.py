"""The table "Under other models"."""

import numpy as np
import pandas as pd

from marstab._base import FloatArray, confidence
from marstab.checks.other_models import OtherModel
from marstab.checks.table import Use
from marstab.fit import wording
from marstab.hypothesis import links
from marstab.narrative import check_sentences
from marstab.narrative.evidence import Evidence
from marstab.narrative.return_sentences import MOST_GROUPS, alike, half_life
from marstab.report.blocks import Block

TITLE = "Under other models"


class _Table:
    """Each row has a model, its half-life in each set of strata, and the links that hold in it."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, system = evidence, evidence.stability.system
        sets = [] if system.no_measures else alike(system.B)
        self.titles = [f"half-life{wording.where(evidence.fitted, strata)}" for strata in sets]
        self._strata = [strata[0] for strata in sets]
        if len(sets) > MOST_GROUPS:
            self._strata = [int(system.radius.argmax())]
            self.titles = [f"half-life{wording.where(evidence.fitted, self._strata)}"]

    def half_lives(self, radius: FloatArray | None, ends: FloatArray | None = None) -> list[str]:
        fitted, cells = self._evidence.fitted, []
        for g in self._strata:
            cell = "" if radius is None else half_life(fitted, radius[g])
            if ends is not None and not np.isnan(ends[g]).any():
                cell += f" ({' to '.join(half_life(fitted, end) for end in ends[g])})"
            cells.append(cell)
        return cells

    def of_member(self, model: OtherModel) -> list[str]:
        envelope, ends = self._evidence.envelope, None
        if envelope is not None and self._evidence.stability.ends is not None:
            ends = envelope.ends_of(model, self._evidence.alpha)
        return self.half_lives(model.system.radius, ends)

    def links(self, count: object) -> list[str]:
        return [] if self._evidence.links is None else [str(count)]


def under_other_models(evidence: Evidence) -> Block:
    """The model as written, the amended one, each other that is plausible, and all together."""
    analysis, envelope, found = evidence.analysis, evidence.envelope, evidence.links
    if analysis is None or envelope is None:
        return Block("")
    table, rows = _Table(evidence), list[list[str]]()
    verdicts = (
        pd.DataFrame(columns=["amended", "supported", "robust"]) if found is None else found.table
    )
    own, label = envelope.candidates["amended"], "as written"
    if added := check_sentences.amendments(analysis):
        written = links.links(analysis.written, evidence.alpha, "fdr_bh")["supported"].sum()
        cells = table.half_lives(analysis.written.systems.radius)
        rows.append([f"{label} (rejected)", *cells, *table.links(written)])
        label = f"with {check_sentences.joined(added)}"
    if own.is_rejected:
        label, cells = f"{label} (rejected)", table.half_lives(own.model.system.radius)
    else:
        cells = table.of_member(own.model)
    rows.append([label, *cells, *table.links(verdicts["amended"].sum())])
    use = Use.ENVELOPE | Use.RIVAL if verdicts["supported"].any() else Use.ENVELOPE
    for check, outcome in analysis.outcomes(use):
        lost = 0 if found is None else found.lost.get(check.name, pd.Series()).sum()
        model = envelope.members.get(check.name)
        if outcome.is_plausible and (model is not None or lost):
            before = verdicts["amended" if Use.ALTERNATIVE in check.use else "supported"]
            tests_links = bool(check.use & (Use.ALTERNATIVE | Use.RIVAL))
            left = (before & ~found.lost.get(check.name, before & False)).sum() if found else 0
            rows.append(
                [
                    f"{'and' if added else 'with'} "
                    f"{check_sentences.other_model(analysis, check.name)}",
                    *(table.half_lives(None) if model is None else table.of_member(model)),
                    *table.links(left if tests_links else ""),
                ]
            )
    overall = table.half_lives(evidence.stability.system.radius, evidence.stability.ends)
    rows.append(["overall", *overall, *table.links(verdicts["robust"].sum())])
    unit, level = wording.time_unit(evidence.fitted)[1], confidence(evidence.alpha)
    note = f"Half-lives are in {unit}s, with {level} intervals. " * bool(table.titles)
    note += "Other models that are rejected or implausible have no row."
    return Block(TITLE, ["model", *table.titles, *table.links("links that hold")], rows, [note])

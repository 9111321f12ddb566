"""An analysis as text: one screen, or everything."""

from marstab._findings import has_code
from marstab.analysis.analysis import ALPHA, MAIN_MEASURES, Analysis
from marstab.fit.random_walks import is_random_walk
from marstab.narrative import estimates, facts, summary
from marstab.narrative.other_models import under_other_models
from marstab.report.blocks import Block
from marstab.report.tables import Summary

_MOST_LINES = 57  # which leaves three of 60 for the last words
_REST = "--full prints the rest, and --report FILE.html writes it with figures."


def _text(title: str, blocks: list[Block]) -> str:
    return Summary(title, blocks).as_text()


def _fits(blocks: list[Block]) -> bool:
    return _text("", blocks).count("\n") < _MOST_LINES


def _shortened(blocks: list[Block], kept: list[Block]) -> list[Block]:
    """The longest of `blocks` loses its last sentence until all fit, with those `kept` whole.

    A sentence on what was left out of the data stays.
    """
    spare = [[x for x in part.notes if not has_code(x, "left_out")] for part in blocks]
    lost: list[str] = []

    def cut(part: Block) -> Block:
        notes = [note for note in part.notes if note not in lost]
        count = len(part.notes) - len(notes)
        return part._replace(notes=[*notes, f"--full has {count} more."]) if count else part

    while not _fits([*map(cut, blocks), *kept]) and any(spare):
        lost.append(max(spare, key=lambda notes: len("".join(notes))).pop())
    return [*map(cut, blocks), *kept]


def short(analysis: Analysis) -> str:
    """The answer, and as much of the evidence as fits one screen."""
    fitted = analysis.fitted
    asked = [*analysis.what_if.blocks(), *analysis.stability_at()]
    blocks = _shortened([*analysis.answer, analysis.about_data()], asked)
    evidence = [[under_other_models(analysis.evidence)], [facts.of_fit(fitted)]]
    if not is_random_walk(fitted):
        is_small = len(fitted.species) <= summary.MANY_SPECIES
        evidence += [estimates.interactions(fitted, ALPHA)] if is_small else []
        evidence.append([analysis.stability(MAIN_MEASURES)])
    for more in evidence:
        if _fits(blocks + more):
            blocks += more
    return f"{_text(analysis.title, blocks)}\n\n{_REST}"


def full(analysis: Analysis) -> str:
    first = _text(
        analysis.title,
        [
            *analysis.answer,
            under_other_models(analysis.evidence),
            *analysis.what_if.blocks(),
            Block("Where the data came from", notes=analysis.notes),
        ],
    )
    return "\n\n".join([first, *(x.as_text() for x in analysis.details())])

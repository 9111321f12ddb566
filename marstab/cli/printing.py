"""For the command: what it prints."""

from marstab.cli.advice import in_flags
from marstab.cli.analysis import ALPHA, Analysis
from marstab.inference.description import estimates, facts, summary
from marstab.report.blocks import Block
from marstab.report.tables import Summary, reworded

MOST_LINES = 57  # which leaves three of 60 for the last words
_MEASURES = ["max_eigenvalue", "det_per_species", "reactivity_mean"]
_REST = "--full prints the rest, and --report FILE.html writes it with figures."


def _text(title: str, blocks: list[Block]) -> str:
    return reworded(Summary(title, blocks), in_flags).as_text()


def short(analysis: Analysis) -> str:
    """The answer, and as much of the evidence as fits one screen."""
    fitted = analysis.fitted
    blocks = [Block("", notes=analysis.notes), *analysis.answer()]
    wanted = [
        [facts.about_data(fitted)],
        [facts.of_fit(fitted)],
        [analysis.stability(_MEASURES)],
        estimates.interactions(fitted, ALPHA)
        if len(fitted.species) <= summary.MANY_SPECIES
        else [],
    ]
    for more in wanted:
        if _text(analysis.title, blocks + more).count("\n") < MOST_LINES - 1:
            blocks += more
        elif more is wanted[0]:  # what was done to the data must not pass unsaid
            blocks.append(more[0]._replace(notes=["Much; --full lists it."]))
    lines = _text(analysis.title, blocks).splitlines()
    if len(lines) > MOST_LINES:
        lines = [*lines[: MOST_LINES - 1], "  ... and more."]
    return "\n".join([*lines, "", _REST])


def full(analysis: Analysis) -> str:
    first = _text(analysis.title, [Block("", notes=analysis.notes), *analysis.answer()])
    return "\n\n".join([first, *(reworded(x, in_flags).as_text() for x in analysis.details())])

"""A fit's matrices with their intervals, as blocks of a summary."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import compress

import numpy as np

from marstab._base import BoolArray, FloatArray, confidence, listing
from marstab._findings import Either
from marstab.fit import by_label, tables
from marstab.fit.fitted import Fitted
from marstab.hypothesis import parameters
from marstab.narrative import matrices
from marstab.narrative.matrices import EstimatedCell
from marstab.narrative.stars import stars
from marstab.numerics import linalg
from marstab.report.blocks import Block, block, number
from marstab.specification.constraints.names import RATES
from marstab.specification.structure import Matrices

MOST_STRATA = 8
_LEGEND = "The row is the species affected and the column the cause. A dot is a fixed zero."
_SHARED = "s marks an estimate that is shared with another cell or group."


def about_intervals(fitted: Fitted, alpha: float) -> str:
    """What the default intervals are."""
    level = f"In brackets are {confidence(alpha)} intervals"
    if not fitted.use_t:
        return f"{level}, from the normal distribution."
    notes = [f"{level}; those of self-effects allow for their bias."]
    if fitted.definition.options.selected:
        notes.append("They are those of the full model, from which this one was selected.")
    if fitted.estimator.shrunk.any():
        notes.append("That of a shrunk effect is free of its own prior, and may lie beyond it.")
    return " ".join(notes)


def _digits(values: FloatArray) -> int:
    """Two decimals, or as many as show two figures of the largest of `values`."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    return int(np.clip(1 - np.floor(np.log10(largest or 1)), 2, 6))


def _ends(fitted: Fitted, alpha: float) -> FloatArray:
    return parameters.pivots(fitted).ends(alpha)


def _matrix_blocks(
    fitted: Fitted,
    alpha: float,
    title: str,
    pick: Callable[[Matrices], FloatArray],
    header: list[str],
    notes: list[str],
    affected: Sequence[str] = (),
    starred: BoolArray | None = None,
) -> list[Block]:
    """One matrix with its intervals: once if the strata share it, else for each."""
    estimate, index = pick(fitted.matrices), pick(fitted.structure.index)
    lower, upper = map(pick, parameters.intervals_by_cell(fitted, _ends(fitted, alpha)))
    bound = fitted.errors.at_bound | fitted.errors.on_boundary

    def estimated(cell: EstimatedCell) -> str:
        marks = "*" * (starred is not None and bool(starred[cell.at])) + "s" * cell.is_shared
        values = np.array([part[cell.at] for part in (estimate, lower, upper)])
        text = matrices.with_interval(values, _digits(values)) + " (bound)" * bool(
            bound[index[cell.at]]
        )
        return f"{marks} {text}".lstrip()

    names = list(affected or fitted.variables)
    shown = matrices.as_text(
        index, estimate, names, lambda x: f"{x:g} (fixed)" if x else ".", estimated, MOST_STRATA
    )
    blocks = []
    for g, rows in shown.rows.items():
        whose = ""
        if len(index) > 1:
            whose = f": {fitted.strata[g] if len(shown.rows) > 1 else 'shared by all groups'}"
        blocks.append(Block(title + whose, ["affected", *header], rows))
    if shown.any_shared:
        notes = [*notes, _SHARED]
    if 1 < len(shown.rows) < len(index):
        notes = [*notes, f"The first {MOST_STRATA} groups{Either('; to_frame() has all')}."]
    return [*blocks[:-1], blocks[-1]._replace(notes=notes)]


def about_moderators(fitted: Fitted) -> str:
    """Where the parameters of a model with moderators hold."""
    origin = "at its mean" if fitted.has_origins_at_means else "0"
    return f"A species' own column holds where every moderator is {origin}; a:z adds to it with z."


def interactions(fitted: Fitted, alpha: float, check: bool = True) -> list[Block]:
    chosen, causes = tables.columns_of(fitted.panel, of_species=True)
    lower, upper = parameters.intervals_by_cell(fitted, _ends(fitted, alpha))
    supported, of_stars = stars(fitted, lower.coef, upper.coef, alpha, check)
    notes = [_LEGEND, *of_stars]
    if fitted.has_errors:
        notes.append(about_intervals(fitted, alpha))
    if fitted.panel.moderators.size:
        notes.append(about_moderators(fitted))
    title = "Interactions B" if fitted.panel.interval is None else "Rates M"
    blocks = _matrix_blocks(
        fitted,
        alpha,
        title,
        lambda m: m.coef[..., chosen],
        causes,
        notes,
        starred=supported[..., chosen],
    )
    if fitted.panel.sites is None:
        return blocks
    label = fitted.definition.source.measurement.random_B
    note = f"The effects above are means, and their errors count each {label} as one replicate."
    return [*blocks, block(f"Standard deviations by {label}", by_label.spread(fitted), note)]


def _inputs(fitted: Fitted, alpha: float) -> list[Block]:
    covariates, notes = np.array(fitted.panel.covariates, dtype=object), []
    if not fitted.panel.in_state.all():
        notes.append(f"Acting on the observations: {listing(covariates[~fitted.panel.in_state])}.")
    chosen, causes = tables.columns_of(fitted.panel, of_species=False)
    A, C = ("A", "C") if fitted.panel.interval is None else (RATES["A"], RATES["C"])
    return _matrix_blocks(
        fitted,
        alpha,
        f"Intercepts {A} and covariates {C}" if causes else f"Intercepts {A}",
        lambda m: m.coef[..., [0, *chosen]],
        ["intercept", *causes],
        notes,
    )


def _variances(fitted: Fitted, alpha: float) -> list[Block]:
    header = {"Q": "process Q" if fitted.panel.interval is None else "diffusion S"}
    if fitted.structure.nonzero.R.any() and fitted.panel.error_names == list(fitted.variables):
        header["R"] = "observation R"

    def pick(m: Matrices) -> FloatArray:
        return np.stack([linalg.diagonal(getattr(m, name)) for name in header], axis=-1)

    blocks = _matrix_blocks(fitted, alpha, "Variances", pick, list(header.values()), [])
    if fitted.panel.clusters is None:
        return blocks
    note = "V is the variance of the intercepts, less any that their first values explain (G)."
    return blocks + _matrix_blocks(
        fitted,
        alpha,
        "Random intercepts",
        lambda m: linalg.diagonal(m.V)[..., None],
        ["V"],
        [note],
        fitted.panel.intercept_names,
    )


def _family_cells(m: Matrices, own: BoolArray, count: int) -> FloatArray:
    return m.family[:, own, :count]


def _sampling(fitted: Fitted, alpha: float) -> Iterator[Block]:
    """The parameters that belong to columns of the left side, and not to species."""
    panel, nonzero, names = fitted.panel, fitted.structure.nonzero, fitted.panel.surveys.names
    if causes := list(panel.surveys.covariates):
        yield from _matrix_blocks(
            fitted, alpha, "Effects on samples D", lambda m: m.D, causes, [], names
        )
    if nonzero.R.any() and panel.error_names != panel.variable_names:
        yield from _matrix_blocks(
            fitted,
            alpha,
            "Observation error",
            lambda m: linalg.diagonal(m.R)[..., None],
            ["observation R"],
            [],
            panel.error_names,
        )
    for family, own in panel.surveys.by_family():
        if header := [parameter.name for parameter in family.parameters]:
            title, note = family.parameters_title, family.parameters_note
            pick = partial(_family_cells, own=own, count=len(header))
            yield from _matrix_blocks(
                fitted, alpha, title, pick, header, [note], [*compress(names, own)]
            )


def _correlations(fitted: Fitted) -> Iterator[Block]:
    """The process noise's correlations below the diagonal, and its covariances above."""
    if fitted.structure.diagonal_Q:
        return
    Q, names = fitted.matrices.Q, list(fitted.variables)
    strata = matrices.strata_to_show(fitted.structure.index.Q, Q)
    for g in strata[:MOST_STRATA]:
        spread = np.sqrt(np.diagonal(Q[g]))
        scale = np.outer(spread, spread)
        below = np.tri(len(names), dtype=bool)
        values = np.where(below, Q[g] / np.where(scale > 0, scale, np.nan), Q[g])
        rows = [
            [name, *(number(x) if j != i else "" for j, x in enumerate(values[i]))]
            for i, name in enumerate(names)
        ]
        whose = f": {fitted.strata[g]}" if strata[1:] else ""
        title = f"Correlations of the process noise, with its covariances above the diagonal{whose}"
        yield Block(title, ["", *names], rows)


def _other_parameters(fitted: Fitted, alpha: float) -> Block:
    structure, ends = fitted.structure, _ends(fitted, alpha)
    tabled = structure.is_coefficient | structure.is_noise | structure.uses(structure.index.D)
    rows = [
        [structure.names[at], number(fitted.params[at]), *map(number, ends[at])]
        for at in np.flatnonzero(~tabled)
    ]
    return Block("Other parameters", ["parameter", "estimate", "lower", "upper"], rows)


def all_but_interactions(fitted: Fitted, alpha: float) -> list[Block]:
    return [
        *_inputs(fitted, alpha),
        *_variances(fitted, alpha),
        *_correlations(fitted),
        *_sampling(fitted, alpha),
        _other_parameters(fitted, alpha),
    ]

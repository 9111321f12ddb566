"""The summary of a fit."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from marstab._base import FloatArray, check_alpha, counted, listing
from marstab.data import measurement
from marstab.data.grid import show
from marstab.dynamics import linalg, measures
from marstab.inference import criteria, findings, links
from marstab.inference.description import tables
from marstab.inference.fitted import Fitted
from marstab.report.tables import Block, Summary, block, number
from marstab.specification.names import RATES
from marstab.specification.parameters import Matrices

_MOST_GROUPS = 8
_MOST_DIFFERENCES = 20
_LEGEND = (
    "The row is the species affected and the column the cause. Standard errors "
    "are in brackets; a dot is a fixed zero."
)


def _measurement(fitted: Fitted) -> list[list[str]]:
    """What the samples are, unless they are plain logs."""
    surveys, given, rows = fitted.panel.surveys, fitted.definition.source.measurement, []
    if not surveys.are_normal:
        parts = [f"{x.title} ({listing(fitted.surveys[own])})" for x, own in surveys.by_family()]
        rows.append(["Family", "; ".join(parts)])
    if not surveys.are_the_species:
        seen_by = [fitted.surveys[surveys.species == i] for i in range(len(fitted.species))]
        pairs = zip(fitted.species, seen_by, strict=True)
        rows.append(["States", "; ".join(f"{name}: {listing(x)}" for name, x in pairs)])
    for keyword in measurement.KEYWORDS:
        value = getattr(given, keyword)
        if isinstance(value, dict):
            value = listing(f"{name}: {entry}" for name, entry in value.items())
        if value is not None:
            rows.append([keyword, str(getattr(value, "text", value))])
    return rows


def _facts(fitted: Fitted) -> Block:
    grid, estimate = fitted.labels.grid, fitted.estimate
    times, rows = grid.keys.time[fitted.shown], []
    if formula := getattr(fitted.definition.source.design, "text", None):
        rows.append(["Formula", formula])
    data = (
        f"{counted(fitted.counted.sum(), 'value')} in "
        f"{counted(fitted.counted.any(axis=1).sum(), 'row')} of the likelihood; "
        f"{np.isnan(fitted.panel.rough[fitted.shown]).sum():,} missing"
    )
    span = f"{show(times.min())} to {show(times.max())}, in steps of {grid.step}"
    if fitted.panel.interval is not None:
        span = f"{show(times.min())} to {show(times.max())}, continuous; one step is {grid.step}"
    rows += _measurement(fitted)
    rows.append(["Data", data])
    rows.append(["Time", span if grid.keys.timed else "the rows in order, one step apart"])
    if grid.keys.segment is not None:
        rows.append(["Segments", str(grid.segment.max() + 1)])
    if fitted.groups:
        rows.append(["Groups", listing(fitted.groups)])
    rows.append(["First row", fitted.spec.kinds.start])
    given = "none: the parameters were given"
    rows.append(["Estimator", fitted.estimator.description if fitted.is_estimated else given])
    if estimate.peaks:
        starts = counted(len(estimate.peaks), "start")
        rows.append(["Converged", f"{number(estimate.converged)}; {starts}"])
    size = counted(fitted.structure.size, "parameter")
    if (ridge := fitted.spec.penalty) is not None:
        how = "learnt from the data" if ridge.given is None else "given"
        rows.append(["Ridge", f"standard deviation {fitted.shrinkage.strength:.3g}, {how}"])
        size += f", {fitted.n_parameters:.1f} in effect"
    aic, aicc, bic = (criteria.criterion(fitted, name) for name in ("aic", "aicc", "bic"))
    rows.append(["Log-likelihood", f"{fitted.llf:.2f}, with {size}"])
    rows.append(["Criteria", f"AIC {aic:.2f}, AICc {aicc:.2f}, BIC {bic:.2f}"])
    return Block("", rows=rows, stubs=2)


def _matrix_blocks(
    fitted: Fitted,
    title: str,
    pick: Callable[[Matrices], FloatArray],
    header: list[str],
    notes: list[str],
    affected: Sequence[str] = (),
) -> list[Block]:
    """One matrix with its errors: once if the groups share it, else for each."""
    estimate, index = pick(fitted.matrices), pick(fitted.structure.index)
    error = pick(tables.errors_by_cell(fitted))
    bound = fitted.errors.at_bound | fitted.errors.collapsed

    def cell(value: float, at: int, spread: float) -> str:
        if at < 0:
            return f"{value:g} (fixed)" if value else "."
        return f"{number(value)} ({'bound' if bound[at] else number(spread)})"

    shared, blocks = (index == index[0]).all() and (estimate == estimate[0]).all(), []
    for g in range(1 if shared else min(len(index), _MOST_GROUPS)):
        cells = zip(estimate[g].tolist(), index[g].tolist(), error[g].tolist(), strict=True)
        names = affected or fitted.variables
        rows = [[name, *map(cell, *row)] for name, row in zip(names, cells, strict=False)]
        whose = "" if len(index) == 1 else f": {'all groups' if shared else fitted.groups[g]}"
        blocks.append(Block(title + whose, ["affected", *header], rows))
    if not shared and len(index) > _MOST_GROUPS:
        notes = [*notes, f"The first {_MOST_GROUPS} groups; to_frame() has all."]
    return [*blocks[:-1], blocks[-1]._replace(notes=notes)]


def _interactions(fitted: Fitted, alpha: float) -> list[Block]:
    (chosen, causes), notes = tables.columns_of(fitted.panel, of_species=True), [_LEGEND]
    check_alpha(alpha)
    if fitted.spec.penalty is not None:
        notes.append("Effects between species are shrunk, and their errors are the posterior's.")
    has_errors = fitted.is_estimated and fitted.cov_type != "none"
    if fitted.spec.effects.between.any() and has_errors and not fitted.definition.options.selected:
        table = links.links(fitted, alpha, "fdr_bh")
        notes.append(
            f"{table['supported'].sum()} of {counted(len(table), 'estimated effect')} between "
            f"species are supported, at {100 * alpha:g}% false discoveries: see links()."
        )
    if fitted.panel.moderators.size:
        notes.append(
            "A species' own column holds where every moderator is 0; a:z adds to it with z."
        )
    title = "Interactions B" if fitted.panel.interval is None else "Rates M"
    return _matrix_blocks(fitted, title, lambda m: m.coef[..., chosen], causes, notes)


def _inputs(fitted: Fitted) -> list[Block]:
    covariates, notes = np.array(fitted.panel.covariates, dtype=object), []
    if not fitted.panel.in_state.all():
        notes.append(f"Acting on the observations: {listing(covariates[~fitted.panel.in_state])}.")
    chosen, causes = tables.columns_of(fitted.panel, of_species=False)
    A, C = ("A", "C") if fitted.panel.interval is None else (RATES["A"], RATES["C"])
    return _matrix_blocks(
        fitted,
        f"Intercepts {A} and covariates {C}" if causes else f"Intercepts {A}",
        lambda m: m.coef[..., [0, *chosen]],
        ["intercept", *causes],
        notes,
    )


def _variances(fitted: Fitted) -> list[Block]:
    header = {"Q": "process Q" if fitted.panel.interval is None else "diffusion S"}
    if fitted.structure.nonzero.R.any() and fitted.panel.error_names == list(fitted.variables):
        header["R"] = "observation R"

    def pick(m: Matrices) -> FloatArray:
        return np.stack([linalg.diagonal(getattr(m, name)) for name in header], axis=-1)

    blocks = _matrix_blocks(fitted, "Variances", pick, list(header.values()), [])
    if fitted.panel.units is None:
        return blocks
    note = "V is the variance of the intercepts, less any that their first values explain (G)."
    return blocks + _matrix_blocks(
        fitted, "Random intercepts", lambda m: linalg.diagonal(m.V)[..., None], ["V"], [note]
    )


def _sampling(fitted: Fitted) -> Iterator[Block]:
    """The parameters that belong to columns of the left side, and not to species."""
    panel, nonzero, names = fitted.panel, fitted.structure.nonzero, fitted.panel.surveys.names
    if causes := list(panel.surveys.covariates):
        yield from _matrix_blocks(fitted, "Effects on samples D", lambda m: m.D, causes, [], names)
    if nonzero.R.any() and panel.error_names != panel.variable_names:
        yield from _matrix_blocks(
            fitted,
            "Observation error",
            lambda m: linalg.diagonal(m.R)[..., None],
            ["observation R"],
            [],
            panel.error_names,
        )
    if nonzero.dispersion.any():
        note = "A count with the mean m has the variance m + alpha m^2."
        yield from _matrix_blocks(
            fitted, "Overdispersion", lambda m: m.dispersion[..., None], ["alpha"], [note], names
        )


def _differences(fitted: Fitted) -> Block:
    """Which coefficients are a group's own, if only some are."""
    if len(fitted.groups) < 2:
        return Block("")
    base, coef, differs = fitted.structure.reference, fitted.matrices.coef, {}
    for name in "ABCDQR":
        index, value = getattr(fitted.structure.index, name), getattr(fitted.matrices, name)
        differs[name] = (index != index[base]) | (value != value[base])
    causes, rows = [*fitted.panel.species, *fitted.panel.covariates], []
    cells = np.argwhere(np.concatenate([differs["B"], differs["C"]], axis=-1))
    if len(cells) <= _MOST_DIFFERENCES:
        for g, i, j in cells:
            reference, value = coef[[base, g], i, j + 1]
            numbers = map(number, [reference, value, value - reference])
            rows.append([str(fitted.groups[g]), f"{causes[j]} -> {causes[i]}", *numbers])
    varying = listing(name for name, cells in differs.items() if cells.any())
    return Block(
        f"Differences from {fitted.groups[base]}",
        ["group", "effect", "reference", "own", "difference"],
        rows,
        [f"What differs between groups: {varying or 'nothing'}."],
        stubs=2,
    )


def _other_parameters(fitted: Fitted) -> Block:
    structure, errors = fitted.structure, fitted.errors.standard_errors(fitted.cov_type)
    tabled = structure.is_coefficient | structure.is_noise | structure.uses(structure.index.D)
    rows = [
        [structure.names[at], number(fitted.params[at]), number(errors[at])]
        for at in np.flatnonzero(~tabled)
    ]
    return Block("Other parameters", ["parameter", "estimate", "std_error"], rows)


def _stability(fitted: Fitted) -> Block:
    values = measures.stability(fitted.systems)[:_MOST_GROUPS].T
    names = [str(group) for group in fitted.groups[:_MOST_GROUPS]] or ["estimate"]
    rows = [[name, *map(number, row)] for name, row in zip(measures.MEASURES, values, strict=True)]
    notes = ["Lower means more stable. bootstrap() gives intervals."]
    panel = fitted.panel
    if panel.moderators.size:
        means = panel.mean_by_moderator.items()
        held = listing(f"{panel.covariates[j]} = {mean:.3g}" for j, mean in means)
        notes.append(f"The moderators are at their means ({held}); stability(at=) takes others.")
    if panel.present is not None:
        notes.append("This is the community of all the species; community(present=) takes some.")
    if fitted.systems.past:
        notes.append(measures.NEEDS_ONE_LAG)
    notes += [f"{name}: {measure.meaning}." for name, measure in measures.MEASURES.items()]
    return Block("Stability", ["measure", *names], rows, notes)


def summary(fitted: Fitted, alpha: float, title: str | None) -> Summary:
    found = [*fitted.definition.cautions, *findings.findings(fitted)]
    found += findings.unidentified(fitted, fitted.cov_type)
    p = len(fitted.species)
    blocks = [
        _facts(fitted),
        Block("Warnings", notes=[finding.text for finding in found]),
        Block("What was done to the data", notes=[*fitted.labels.notes, *fitted.notes]),
        *_interactions(fitted, alpha),
        *_inputs(fitted),
        _differences(fitted),
        *_variances(fitted),
        *_sampling(fitted),
        _other_parameters(fitted),
        _stability(fitted),
        block(
            "Variance explained (R-squared)",
            tables.rsquared(fitted),
            most=_MOST_GROUPS * len(fitted.surveys),
        ),
    ]
    return Summary(title or f"MAR({fitted.panel.causes.order}) model of {p} species", blocks)

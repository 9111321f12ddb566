"""What a model is and how it was fitted, as a list of facts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from marstab._base import as_list, counted, listing
from marstab.data.observation import measurement
from marstab.data.time.grid import show
from marstab.estimation.boundary import lost_variances
from marstab.fit import goodness
from marstab.fit.fitted import Fitted
from marstab.report.blocks import Block, number
from marstab.specification.definition import Definition
from marstab.specification.options import Options

_MOST_CONSTRAINTS = 20
_OPTIONS = (
    "B",
    "C",
    "process_cov",
    "obs_error",
    "obs_ratio",
    "latent",
    "lags",
    "shrink",
    "time_effects",
    "factors",
    "breaks",
    "relative",
)

Fact = list[str]


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return listing(f"{name}: {entry}" for name, entry in value.items())
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return listing(value)
    return "a table" if np.ndim(value) > 1 else str(getattr(value, "text", value))


def _measurement(definition: Definition) -> Iterator[Fact]:
    """What the samples are, unless they are plain logs."""
    panel = definition.spec.panel
    surveys, names = panel.surveys, np.array(panel.surveys.names, dtype=object)
    if not surveys.are_normal:
        parts = [f"{family.title} ({listing(names[own])})" for family, own in surveys.by_family()]
        yield ["Family", "; ".join(parts)]
    if not surveys.are_the_species:
        parts = [
            f"{x}: {listing(names[surveys.species == i])}" for i, x in enumerate(panel.species)
        ]
        yield ["States", "; ".join(parts)]
    for keyword in measurement.KEYWORDS:
        if (value := getattr(definition.source.measurement, keyword)) is not None:
            yield [keyword, _in_words(value)]


def _options(options: Options) -> Iterator[Fact]:
    """The keywords that narrow or widen the model, where they are not the defaults."""
    if options.guild_members:
        guilds = options.guild_members.items()
        yield ["Guilds", "; ".join(f"{name}: {listing(members)}" for name, members in guilds)]
    if rules := as_list(options.constraints):
        if len(rules) > _MOST_CONSTRAINTS:
            rules = [*rules[:_MOST_CONSTRAINTS], f"and {len(rules) - _MOST_CONSTRAINTS} more"]
        yield ["Constraints", "; ".join(rules)]
    for keyword in _OPTIONS:
        value, default = getattr(options, keyword), getattr(Options, keyword)
        if isinstance(value, list):  # sets of species, which may differ in length
            value = str(value)
        if value is not None and _in_words(value) not in ("", str(default)):
            yield [keyword, _in_words(value)]


def of_model(definition: Definition) -> list[Fact]:
    panel, grid, source = definition.spec.panel, definition.labels.grid, definition.source
    formula = getattr(source.design, "text", None)
    rows = [["Formula", formula] if formula else ["Species", listing(panel.species, 30)]]
    if not formula and source.design.right:
        rows.append(["Covariates", listing(source.design.right, 30)])
    rows += [*_measurement(definition), *_options(definition.options)]
    names = {role: f" of {name}" for role, name in source.key_columns.items()}
    if grid.keys.segment is not None:
        rows.append([f"Segments{names.get('segment', '')}", str(grid.segment.max() + 1)])
    if grid.groups:
        rows.append([f"Groups{names.get('group', '')}", listing(grid.groups)])
    return rows


def _time(fitted: Fitted) -> str:
    grid = fitted.labels.grid
    if not grid.keys.timed:
        return "the rows in order, one step apart"
    times = grid.keys.time[fitted.reported]
    how = "in steps of" if fitted.panel.interval is None else "continuous; one step is"
    return f"{show(times.min())} to {show(times.max())}, {how} {grid.step}"


def about_penalty(fitted: Fitted) -> str:
    """Why the estimates are not the likelihood's own maximum."""
    structure, lost = fitted.structure, lost_variances(fitted.plain.estimator, fitted.plain.params)
    in_Q = structure.uses(structure.index.Q)
    what = ["a singular Q"] * bool((lost & in_Q).any())
    if (lost & ~in_Q).any():
        what.append(f"{listing(np.array(structure.names)[lost & ~in_Q], 3)} at zero")
    return (
        f"The plain maximum has {' and '.join(what)}, so these estimates have a weak penalty "
        "that keeps variances off zero."
    )


def of_fit(fitted: Fitted) -> Block:
    estimate, rows = fitted.estimate, of_model(fitted.definition)
    data = (
        f"{counted(fitted.counted.sum(), 'value')} in "
        f"{counted(fitted.counted.any(axis=1).sum(), 'row')} of the likelihood; "
        f"{np.isnan(fitted.panel.rough[fitted.reported]).sum():,} missing"
    )
    rows += [["Time", _time(fitted)], ["Data", data]]
    how = fitted.estimator.description if fitted.is_estimated else "none: the parameters were given"
    rows.append(["Estimator", f"{how}; {fitted.spec.choices.start} first row"])
    if estimate.peaks:
        starts = counted(len(estimate.peaks), "start")
        rows.append(["Converged", f"{number(estimate.converged)}; {starts}"])
    size = counted(fitted.structure.size, "parameter")
    rows += fitted.estimator.facts(fitted.params)
    if fitted.n_parameters != fitted.structure.size:
        size += f", {fitted.n_parameters:.1f} in effect"
    aic, aicc, bic = (goodness.criterion(fitted, name) for name in ("aic", "aicc", "bic"))
    rows.append(["Log-likelihood", f"{fitted.llf:.2f}, with {size}"])
    criteria = f"AIC {aic:.2f}, AICc {aicc:.2f}, BIC {bic:.2f}"
    if estimate.replaced is not None:
        criteria += f", at the plain maximum of {fitted.plain.llf:.2f}"
    rows.append(["Criteria", criteria])
    if estimate.replaced is not None:
        rows.append(["Penalty", about_penalty(fitted)])
    return Block("The model as written", rows=rows, stubs=2)


def about_data(fitted: Fitted) -> Block:
    return Block("What was done to the data", notes=[*fitted.labels.notes, *fitted.notes])

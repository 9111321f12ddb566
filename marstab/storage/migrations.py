"""Older formats as the current one, with the meaning that their estimates were made under."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import Any

from marstab._base import as_list
from marstab.data.source import Source
from marstab.numerics.grouping import positions_by_label
from marstab.specification.constraints import implied, rules
from marstab.specification.constraints.coefficients import compile_rules
from marstab.specification.constraints.names import Names
from marstab.specification.constraints.rules import Rule
from marstab.specification.definition import Definition, define
from marstab.specification.options import Options

# Format 3 has B at the moderators' zero whatever the constraints. Formats 4 to 6 kept this mark
# on a fit of format 3 that was loaded and saved again.
FORMAT_3_ORIGIN = "zero, as in format 3"
_AS_SELECT_WRITES = re.compile(r".+ -> .+ ([<>]?= 0|same)( @ .+)?")


def _selected(options: dict[str, Any]) -> tuple[str, ...]:
    """Before format 8, a model knew only that its last constraints came from select.

    All that have select's form are taken as its own, so the full model is at worst too large.
    """
    rules = as_list(options.get("constraints")) if options.get("selected") else []
    return tuple(takewhile(_AS_SELECT_WRITES.fullmatch, reversed(rules)))[::-1]


def of_parts(part: dict[str, Any]) -> dict[str, Any]:
    """The decoded parts of any format, with those that it lacks."""
    part.setdefault("fills_exactly", False)  # Format 1 lacks this,
    part.setdefault("measurement", {})  # and formats 1 and 2 this.
    if part["format"] < 4:
        moments = part.get("levels") or {}
        part["learnt"] = {"moments": moments, "fitted_rows": part.get("fitted_rows")}
        if part["measurement"].get("moderators") and part["results"] is not None:
            part["options"]["moderator_origin"] = FORMAT_3_ORIGIN
    if part["format"] < 5:
        part["options"]["idle_levels"], part["counts_extinctions"] = {}, False
        if form := part["options"].get("random_form"):
            part["options"]["random_form"] = [form]
    if part["format"] < 8:
        part["censors_extinctions"] = False
        part["options"]["selected"] = _selected(part["options"])
        if part["results"] is not None:
            part["options"]["boundary"], part["results"]["use_t"] = "allow", True
    return part


def _effect(names: Names, affected: int, cause: int) -> str:
    causes = [*names.species, *names.covariates]
    return f"{rules.quote(causes[cause])} -> {rules.quote(causes[affected])}"


def _free_slopes(definition: Definition, given: list[Rule]) -> Iterator[str]:
    """Format 3 let a fixed effect change with a moderator. A tie to itself keeps a slope free."""
    panel, names = definition.spec.panel, definition.names
    cells = {cell for rule in implied.fixed_slopes(given, panel) for cell in rule.cells}
    for cell in sorted(cells):
        yield f"{_effect(names, *cell)} = {_effect(names, *cell)}"


def _shared_moderators(definition: Definition, given: list[Rule]) -> Iterator[str]:
    """In format 3, groups shared a moderator's own effect unless C varied, even if B did."""
    panel, names, options = definition.spec.panel, definition.names, definition.options
    if "B" not in options.varying or "C" in options.varying:
        return
    reference = definition.spec.structure.reference
    then = compile_rules(given, replace(names, moderators=()), options.varying, reference, True)
    for column in panel.columns.covariates[panel.moderators]:
        for i, labels in enumerate(then.label[..., column].T):
            for groups in positions_by_label(labels):
                if len(groups) > 1 and labels[groups[0]] >= 0:
                    scope = ", ".join(rules.quote(names.groups[g]) for g in groups)
                    yield f"{_effect(names, i, column - 1)} same @ {scope}"


def with_moderators_at_zero(source: Source, options: Options) -> tuple[Source, Options]:
    """A model of format 3 with moderators, as constraints that say the same today."""
    options = replace(options, moderator_origin="zero")
    definition = define(source, options, for_fitting=False)
    names, constraints = definition.names, as_list(options.constraints)
    given = rules.from_tables(options.B, options.C, names)
    given += rules.parse_all(constraints, names, definition.observation_names)[0]
    added = [*_free_slopes(definition, given), *_shared_moderators(definition, given)]
    options = replace(options, constraints=constraints + added)
    spec = define(source, options, for_fitting=False).spec
    if implied.depends_on_origins(spec.structure, spec.panel):
        note = (
            "This fit was saved by a version in which moderators with constraints or groups "
            "depended on the units of abundance and on each moderator's zero. Make the model anew."
        )
        source = replace(source, notes=(*source.notes, note))
    return source, options

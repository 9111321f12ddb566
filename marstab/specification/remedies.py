"""Remedies applied to a model, and findings cut down to the remedies that it accepts."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from marstab._base import as_list
from marstab._findings import Finding, Keyword, Refused, Remedy
from marstab._obstacles import obstacles
from marstab.data.formula.design import Formula
from marstab.data.formula.syntax import quote
from marstab.data.observation import measurement
from marstab.data.source import Source
from marstab.specification.constraints import rules
from marstab.specification.definition import Definition, define
from marstab.specification.options import Options


def _value(source: Source, options: Options, name: str) -> Any:
    if name == "zeros":
        return getattr(source.design, name, None)
    return getattr(source.measurement if name in measurement.KEYWORDS else options, name)


def _with_keyword(source: Source, options: Options, keyword: Keyword) -> tuple[Source, Options]:
    """A model with one keyword changed."""
    change = {keyword.name: keyword.value}
    if keyword.name == "zeros":
        assert isinstance(source.design, Formula)
        return replace(source, design=replace(source.design, memory={}, **change)), options
    if keyword.name not in measurement.KEYWORDS:
        return source, replace(options, **change)
    keys = {name: source.keys.roles()[role] for role, name in source.key_columns.items()}
    measured = replace(source.measurement, **change)
    columns = {name: keys[name] for name in measured.columns if name not in source.table}
    return replace(source, table=source.table.assign(**columns), measurement=measured), options


def new_name(source: Source, name: Any) -> str:
    while name in source.table:
        name = f"{name}_"
    return str(name)


def key_column(source: Source, role: str) -> pd.Series:
    """The rows' times, segments or groups, under the name by which a formula can call them."""
    key = source.keys.roles()[role]
    return key.rename(source.key_columns.get(role) or new_name(source, key.name or role))


def formula_of(source: Source) -> Formula:
    """A model's formula, or one that takes its columns as they are."""
    design = source.design
    if isinstance(design, Formula):
        return design
    left, right = (" + ".join(map(quote, names)) for names in (design.left, design.right))
    return Formula(f"{left} ~ {right}" if right else left, design.columns, "raise", True, {})


def _without_tables(definition: Definition, options: Options) -> Options:
    """`options` with constraints in place of tables, which have no room for further columns."""
    if options.C is None and options.B is None:
        return options
    names, written = definition.names, []
    causes = [rules.quote(name) for name in (*names.species, *names.covariates)]
    for rule in rules.from_tables(options.B, options.C, names):
        effects = [f"{causes[j]} -> {causes[i]}" for i, j in rule.cells]
        if rule.kind == "=":
            written += [f"{effect} = {rule.value!r}" for effect in effects]
        elif rule.kind == "related":
            sides = zip(rule.factors, effects, rule.shifts, strict=True)
            written.append(" = ".join(f"{a!r} * {effect} {b:+.17g}" for a, effect, b in sides))
        elif effects[1:]:
            written.append(" = ".join(effects))
    return replace(options, B=None, C=None, constraints=[*as_list(options.constraints), *written])


def amended(definition: Definition, chosen: Sequence[Remedy]) -> Definition:
    """A model with some remedies. It raises ValueError if they cannot go with the rest of it."""
    source, options = definition.source, definition.options_to_refit
    for remedy in chosen:
        keys = {role: key_column(definition.source, role).name for role in source.keys.roles()}
        columns = {str(column.name): column for column in remedy.columns}
        named = {role: name for role, name in keys.items() if name in columns}
        table = source.table.assign(**columns)
        source = replace(source, table=table, key_columns=source.key_columns | named)
        if remedy.terms:
            formula, terms = formula_of(source), " ".join(remedy.terms)
            text = f"{formula.text} {terms}"
            text = text if "~" in formula.text else f"{formula.text} ~ {terms.removeprefix('+ ')}"
            known, memory = list(dict.fromkeys([*formula.known, *columns])), dict(formula.memory)
            design = replace(formula, text=text, known=known, memory=memory)
            source = replace(source, design=design)
        has_lags = any(keyword.name == "lags" for keyword in remedy.keywords)
        if has_lags or (remedy.terms and options.C is not None):
            options = _without_tables(definition, options)
        constraints = [*as_list(options.constraints), *remedy.constraints]
        options = replace(options, constraints=constraints)
        for keyword in remedy.keywords:
            source, options = _with_keyword(source, options, keyword)
            if keyword.name == "random":  # The new level has a form of its own to find.
                options = replace(options, random_form=None)
    return define(source, options)


def _is_in_force(source: Source, options: Options, remedy: Remedy) -> bool:
    pairs = ((_value(source, options, keyword.name), keyword.value) for keyword in remedy.keywords)
    return any(type(now) is type(value) and now == value for now, value in pairs)


def _is_accepted(definition: Definition, remedy: Remedy) -> bool:
    try:
        amended(definition, [remedy])
    except ValueError:
        return False
    return True


def _is_not_to_blame(source: Source, options: Options, remedy: Remedy) -> bool:
    """Whether a model that was refused has no error with `remedy`, or one of another cause."""
    try:
        for keyword in remedy.keywords:
            source, options = _with_keyword(source, options, keyword)
        define(source, options)
    except ValueError as error:
        to_blame = error.finding.facts.get("keywords", ()) if isinstance(error, Refused) else ()
        return not any(keyword.name in to_blame for keyword in remedy.keywords)
    return True


def _keeping(
    finding: Finding, source: Source, options: Options, works: Callable[[Remedy], bool]
) -> Finding:
    kept: list[Remedy] = []
    for remedy in finding.remedies:
        # Further keywords only make the first possible, so they may be needless.
        is_needless = any(x.keywords == remedy.keywords[:1] for x in kept)
        if not (is_needless or _is_in_force(source, options, remedy)) and works(remedy):
            kept.append(remedy)
    return finding.changed(remedies=kept)


def usable(definition: Definition, finding: Finding) -> Finding:
    """`finding`, with only the remedies that this model can take."""
    works = partial(_is_accepted, definition)
    return _keeping(finding, definition.source, definition.options, works)


def model_findings(definition: Definition) -> list[Finding]:
    """What the user must be told about a model's keywords and data."""
    of_data = [usable(definition, finding) for finding in definition.data_findings]
    return [*definition.keyword_findings, *of_data]


@contextmanager
def checking(source: Source, options: Options) -> Iterator[None]:
    """A context in which an error keeps only the remedies that this model can use."""
    try:
        yield
    except Refused as error:
        works = partial(_is_not_to_blame, source, options)
        raise Refused(_keeping(error.finding, source, options, works)) from None


def define_or_refuse_once(source: Source, options: Options) -> Definition:
    """`define`, with one error for all that stands in the way, which lists the keywords."""

    def attempt(keywords: Sequence[Keyword]) -> Definition:
        changed = source, options
        for keyword in keywords:
            changed = _with_keyword(*changed, keyword)
        with checking(*changed):
            return define(*changed)

    try:
        return attempt([])
    except Refused as error:
        way = obstacles(error, attempt, lambda finding: finding.remedies)
        if len(way) == 1 or way[-1].remedy is None:
            raise
        keywords = [str(keyword) for _, remedy in way if remedy for keyword in remedy.keywords]
        together = f"One choice that settles all of this is {', '.join(keywords)}."
        raise Refused(error.finding, *(finding for finding, _ in way[1:]), together) from None


def about_known_error(definition: Definition) -> str:
    """The advice to fix the observation error, if this model estimates any."""
    if not definition.spec.observation.estimates_error or definition.options.obs_ratio:
        return ""
    return f"A known value for {Keyword('obs_error')} would settle it."

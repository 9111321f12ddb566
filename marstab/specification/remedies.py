"""Findings, cut down to the remedies that are not in force already and that the model accepts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from marstab._findings import Finding, Keyword, Refused, Remedy
from marstab.data.formula.design import Formula
from marstab.data.observation import measurement
from marstab.data.source import Source
from marstab.specification.definition import Definition, define
from marstab.specification.options import Options


def _value(source: Source, options: Options, name: str) -> Any:
    if name == "zeros":
        return getattr(source.design, name, None)
    return getattr(source.measurement if name in measurement.KEYWORDS else options, name)


def with_keyword(source: Source, options: Options, keyword: Keyword) -> tuple[Source, Options]:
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


def _is_usable(source: Source, options: Options, remedy: Remedy, is_refused: bool) -> bool:
    """Whether the keywords of `remedy` are new to a model, and are accepted by it.

    A model that `is_refused` may have a second fault, for which the remedy is not to blame.
    """
    for keyword in remedy.keywords:
        now = _value(source, options, keyword.name)
        if type(now) is type(keyword.value) and now == keyword.value:
            return False
    try:
        for keyword in remedy.keywords:
            source, options = with_keyword(source, options, keyword)
        define(source, options)
    except ValueError as error:
        to_blame = error.finding.facts.get("keywords", ()) if isinstance(error, Refused) else ()
        return is_refused and not any(keyword.name in to_blame for keyword in remedy.keywords)
    return True


def _checked(source: Source, options: Options, finding: Finding, is_refused: bool) -> Finding:
    kept: list[Remedy] = []
    for remedy in finding.remedies:
        # Further keywords only make the first possible, so they may be needless.
        is_needless = any(x.keywords == remedy.keywords[:1] for x in kept)
        if not is_needless and _is_usable(source, options, remedy, is_refused):
            kept.append(remedy)
    return finding.changed(remedies=kept)


def usable(definition: Definition, finding: Finding) -> Finding:
    """`finding`, with only the remedies that this model can take."""
    return _checked(definition.source, definition.options, finding, is_refused=False)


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
        raise Refused(_checked(source, options, error.finding, is_refused=True)) from None

"""Advice, cut down to the remedies that are not in force already and that the model accepts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from marstab._advice import Advice, Keyword, Refused, Remedy, keywords_of, worded_by
from marstab._base import Finding, withheld_warnings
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


def _is_usable(source: Source, options: Options, remedy: Remedy) -> bool:
    keywords = keywords_of(remedy)
    now = [_value(source, options, keyword.name) for keyword in keywords]
    if any(type(x) is type(k.value) and x == k.value for x, k in zip(now, keywords, strict=True)):
        return False
    with withheld_warnings(), worded_by(None):
        try:
            for keyword in keywords:
                source, options = with_keyword(source, options, keyword)
            define(source, options)
        except ValueError as error:  # It may be about some other fault, which comes next.
            return not any(keyword.name in str(error) for keyword in keywords)
    return True


def _checked(source: Source, options: Options, advice: Advice) -> str:
    kept: list[Remedy] = []
    for remedy in advice.remedies:
        # The first keyword is the remedy itself, and any others only make it possible.
        is_needless = keywords_of(remedy)[0] in kept
        if not is_needless and _is_usable(source, options, remedy):
            kept.append(remedy)
    return str(replace(advice, remedies=kept))


def worded(definition: Definition, advice: Advice | str) -> str:
    """`advice` as a message about this model."""
    if isinstance(advice, str):
        return advice
    return _checked(definition.source, definition.options, advice)


def cautions(definition: Definition) -> list[Finding]:
    """What the user must be told about a model's keywords and data."""
    doubts = [Finding(worded(definition, doubt)) for doubt in definition.doubts]
    return [*definition.keyword_cautions, *doubts]


@contextmanager
def checking(source: Source, options: Options) -> Iterator[None]:
    """A context in which an error keeps only the remedies that this model can use."""
    try:
        yield
    except Refused as error:
        raise ValueError(_checked(source, options, error.advice)) from None

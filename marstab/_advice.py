"""Advice as data: the keywords that a message offers, worded for Python or for the command.

`specification.remedies` checks them against the model in hand.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

AsFlag = Callable[["Keyword"], str]
_as_flag: ContextVar[AsFlag | None] = ContextVar("as_flag", default=None)


@contextmanager
def worded_by(as_flag: AsFlag | None) -> Iterator[None]:
    """A context in which messages are for the command, or with None for Python."""
    token = _as_flag.set(as_flag)
    try:
        yield
    finally:
        _as_flag.reset(token)


@dataclass(frozen=True)
class Keyword:
    """A keyword and its value, as the reader would type them. None leaves the value to them."""

    name: str
    value: Any = None

    @property
    def written_value(self) -> str:
        if self.value is None:
            return ""
        return f"{self.value:.10g}" if isinstance(self.value, float) else str(self.value)

    def __str__(self) -> str:
        if as_flag := _as_flag.get():
            return as_flag(self)
        if isinstance(self.value, list):
            return f"{self.name}={json.dumps(self.value, ensure_ascii=False)}"
        quote = '"' if isinstance(self.value, str) else ""
        return f"{self.name}={quote}{self.written_value}{quote}"


@dataclass(frozen=True)
class Either:
    """Words that differ between Python and the command, such as the name of a method."""

    python: str
    command: str = ""

    def __str__(self) -> str:
        return self.command if _as_flag.get() else self.python


BOOTSTRAP = Either("bootstrap()", "--bootstrap")
FIT, FIT_CLS = Either("fit()", "a fit without --cls"), Either("fit_cls()", "--cls")

Remedy = Keyword | tuple[Keyword, ...]  # Several are to be passed together.


def keywords_of(remedy: Remedy) -> tuple[Keyword, ...]:
    return remedy if isinstance(remedy, tuple) else (remedy,)


@dataclass(frozen=True)
class Advice:
    """A problem, the keywords that may mend it, and a sentence on any other way."""

    problem: str
    remedies: Sequence[Remedy]
    other_way: str = ""

    def __str__(self) -> str:
        ways = [" with ".join(map(str, keywords_of(remedy))) for remedy in self.remedies]
        sentences = [self.problem, f"Pass {' or '.join(ways)}." if ways else "", self.other_way]
        return " ".join(filter(None, sentences))


class Refused(ValueError):
    """An error whose remedies have not been checked against the model yet."""

    def __init__(self, problem: str, remedies: Sequence[Remedy], other_way: str = "") -> None:
        super().__init__(problem, remedies, other_way)
        self.advice = Advice(problem, remedies, other_way)

    def __str__(self) -> str:
        return str(self.advice)

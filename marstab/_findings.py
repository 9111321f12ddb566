"""What a user must be told: findings, their remedies, and the warnings that carry them.

Functions return findings, and only public methods pass them to `warn`. Code that acts on a finding
reads its `code` and its `facts`, so that any message can be reworded without changing a result.
"""

import inspect
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pandas as pd
from statsmodels.tools import sm_exceptions

_Table = TypeVar("_Table", pd.DataFrame, pd.Series)


class MarstabWarning(UserWarning):
    """Base class of marstab's warnings."""


class ConvergenceWarning(MarstabWarning, sm_exceptions.ConvergenceWarning):
    """The optimiser may not have found the highest peak, or a refit failed."""


class IdentificationWarning(MarstabWarning):
    """The data do not determine a parameter, or a variance has gone to zero."""


class StationarityWarning(MarstabWarning):
    """The community has no stationary distribution."""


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


class Remedy(NamedTuple):
    """A change to a model, such as its user could have typed."""

    keywords: tuple[Keyword, ...] = ()  # The first is the remedy, and any others make it possible.
    terms: tuple[str, ...] = ()  # of the formula, each with its sign, as in "+ temp"
    constraints: tuple[str, ...] = ()
    columns: tuple[pd.Series, ...] = ()  # that those name, with a value for each of the user's rows

    def __str__(self) -> str:
        parts = " ".join(self.terms), " with ".join(map(str, self.keywords))
        return ", ".join(filter(None, parts))


def passing(**keywords: Any) -> Remedy:
    """The remedy of passing some keywords together."""
    return Remedy(tuple(Keyword(name, value) for name, value in keywords.items()))


class Finding(str):
    """Something that the user must be told.

    It is a string, so that it can stand among the notes of a table or a summary.

    Parameters
    ----------
    code : str
        What was found, as a name that stays when the message is reworded.
    problem : str
        The message, up to its remedies.
    remedies : sequence of Remedy
        `specification.remedies` keeps those that the model in hand can take.
    other_way : str
        A sentence on any other way out.
    category : type or None
        The class of its warning. With None it is only noted.
    **facts
        What it is about, such as the column.
    """

    code: str
    problem: str
    remedies: Sequence[Remedy]
    other_way: str
    category: type[Warning] | None
    facts: dict[str, Any]

    def __new__(
        cls,
        code: str,
        problem: str,
        remedies: Sequence[Remedy] = (),
        other_way: str = "",
        category: type[Warning] | None = MarstabWarning,
        **facts: Any,
    ) -> "Finding":
        ways = [str(Remedy(remedy.keywords)) for remedy in remedies if remedy.keywords]
        offer = f"Pass {' or '.join(ways)}." if ways else ""
        self = super().__new__(cls, " ".join(filter(None, [problem, offer, other_way])))
        self.code, self.problem, self.remedies = code, problem, remedies
        self.other_way, self.category, self.facts = other_way, category, facts
        return self

    def changed(self, **parts: Any) -> "Finding":
        """This finding with some of its parts replaced."""
        own = vars(self) | parts
        return Finding(**own.pop("facts"), **own)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Finding":
        return self

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        # A table that a user pickles must not depend on where this class lives.
        return str, (str(self),)


def left_out(message: str) -> Finding:
    """A note that some of the data were not used. The command never cuts such a note."""
    return Finding("left_out", message, category=None)


def has_code(note: str, *codes: str) -> bool:
    """Whether a note is a finding with one of these codes."""
    return isinstance(note, Finding) and note.code in codes


def to_be_warned_of(notes: Sequence[str]) -> list[Finding]:
    """The findings among some notes that have a class of warning."""
    return [note for note in notes if isinstance(note, Finding) and note.category is not None]


class Refused(ValueError):
    """An error that carries a finding, whose remedies may not have been checked yet.

    The fact ``keywords`` names any keywords that are to blame. The fact ``choices`` holds remedies
    that only the command can apply, such as a way to read the file. Any further arguments are
    further lines of the message.
    """

    def __str__(self) -> str:
        return "\n".join(self.args)

    @property
    def finding(self) -> Finding:
        return self.args[0]


def refusal(code: str, message: str, *choices: Remedy) -> Refused:
    """An error whose message names its own ways out, with those that the command may offer."""
    return Refused(Finding(code, message, choices=choices))


# What becomes of our warnings in this thread. Python's own filters are shared by all
# threads, so they are never changed.
_listener: ContextVar[Callable[[Finding], None] | None] = ContextVar("listener", default=None)


def warn(*notes: str) -> None:
    """Warn of the findings among `notes`, pointing at the first caller outside the package."""
    package, listener = str(Path(__file__).parent), _listener.get()
    for finding in to_be_warned_of(notes):
        if listener:
            listener(finding)
            continue
        frame, level = inspect.currentframe(), 1
        while frame is not None and frame.f_code.co_filename.startswith(package):
            frame, level = frame.f_back, level + 1
        warnings.warn(str(finding), finding.category, stacklevel=level)


def warned(table: _Table) -> _Table:
    """`table`, after warning of the findings among its ``attrs["notes"]``."""
    warn(*table.attrs["notes"])
    return table


@contextmanager
def withheld_warnings() -> Iterator[list[Finding]]:
    """A context in which the warnings of public methods go into a list, and are not shown."""
    found: list[Finding] = []
    token = _listener.set(found.append)
    try:
        yield found
    finally:
        _listener.reset(token)

"""The constraint language, and tables of B and C, as rules on cells."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import check_choice, is_number, listing
from marstab._findings import Keyword
from marstab.dynamics.inputs import oriented, positions
from marstab.specification.constraints.names import Names

Cell = tuple[int, int]  # the species affected; the cause, among species and covariates

_RELATION = r"<=|>=|==|(?<![<>])=|(?<!-)>|<(?!-)"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LINEAR = re.compile(
    rf"(?:(?P<first>[-+]?\s*{_NUMBER})\s*(?=[-+]))?"
    rf"(?P<sign>[-+])?\s*(?:(?P<factor>{_NUMBER})\s*\*)?\s*(?P<effect>.+?)"
    rf"(?:\s*(?P<shift>[-+]\s*{_NUMBER}))?"
)
_GRAMMAR = (
    'Write "a -> b = 0", "a -> b >= 0", "a -> b = c -> d", "a -> b = -2 * c -> d + 1", '
    '"a -> b same" or "a -> b varies", with "@ group" after it for one group.'
)


@dataclass(frozen=True)
class Rule:
    """`kind` is "=", ">=", "<=", "shared", "related", "same" or "varies".

    A rule of the kind "related" says that factor * cell + shift is the same for
    all its cells.
    """

    text: str
    kind: str
    cells: list[Cell]
    value: float = 0.0
    groups: tuple[int, ...] | None = None
    factors: tuple[float, ...] = ()
    shifts: tuple[float, ...] = ()
    label: str | None = None  # the word that its cells have in a table


def quote(name: Any) -> str:
    """A name as it must be written in a constraint. A backtick in it is doubled."""
    name = str(name)
    return name if re.fullmatch(r"[\w.]+", name) else f"`{name.replace('`', '``')}`"


def _unquote(name: str) -> str:
    if len(name) > 1 and name[0] == name[-1] == "`":
        return name[1:-1].replace("``", "`")
    return name


def _split(text: str, pattern: str) -> list[str]:
    """Parts and separators in turn, ignoring what is in backticks or brackets."""
    masked = re.sub(r"`[^`]*`", lambda m: "_" * len(m[0]), text)
    while (inner := re.sub(r"\([^()]*\)", lambda m: "_" * len(m[0]), masked)) != masked:
        masked = inner
    parts, start = [], 0
    for match in re.finditer(pattern, masked):
        parts += [text[start : match.start()].strip(), match[0].strip()]
        start = match.end()
    return [*parts, text[start:].strip()]


def _list(text: str) -> list[str]:
    return [_unquote(name) for name in _split(text, ",")[::2]]


def _cells(effect: str, rule: str, names: Names) -> list[Cell]:
    parts, where = _split(effect, "<->|->"), f" in the constraint {rule!r}"
    if len(parts) != 3 or not all(parts):
        raise ValueError(f"Cannot read the constraint {rule!r}. {_GRAMMAR}")
    left, right = _list(parts[0]), _list(parts[2])
    cells, directions = [], [(left, right)]
    if parts[1] == "<->":
        directions.append((right, left))
    for causes, targets in directions:
        self_effect = causes == targets and len(causes) == 1 and causes[0] in names.species
        columns = [j for name in causes for j in names.causes(name, where)]
        rows = names.affected(targets, where)
        cells += [(i, j) for i in rows for j in columns if self_effect or i != j]
    if not cells:
        raise ValueError(
            f"The constraint {rule!r} matches no effect: a set or * never matches a "
            "species' effect on itself."
        )
    return list(dict.fromkeys(cells))


def _term(side: str, rule: str, names: Names) -> tuple[list[Cell], float, float]:
    """Read one side of a tie, "factor * effect + shift", as its cells, factor and shift."""
    try:
        # A name may itself look like a factor or a shift, so it is tried whole first.
        return _cells(side, rule, names), 1.0, 0.0
    except ValueError:
        effect, factor, shift = _linear(side, f"in the constraint {rule!r}")
        if effect == side:
            raise
    return _cells(effect, rule, names), factor, shift


def _linear(text: str, where: str) -> tuple[str, float, float]:
    """Read text such as "1 - 2 * p" as what is multiplied, its factor and the shift."""
    match = _LINEAR.fullmatch(text.replace("\N{MINUS SIGN}", "-"))
    if match is None:
        return text, 1.0, 0.0
    factor = float((match["sign"] or "") + (match["factor"] or "1"))
    shift = sum(float("".join((match[x] or "0").split())) for x in ("first", "shift"))
    if factor == 0 or not np.isfinite([factor, shift]).all():
        raise ValueError(f"A factor must be finite and not zero, {where}.")
    return match["effect"], factor, shift


def _tie(text: str, sides: list[str], groups: tuple[int, ...] | None, names: Names) -> Rule:
    terms = [_term(side, text, names) for side in sides]
    cells = [cell for cells, _, _ in terms for cell in cells]
    factors = tuple(factor for cells, factor, _ in terms for _ in cells)
    shifts = tuple(shift for cells, _, shift in terms for _ in cells)
    if len(set(zip(factors, shifts, strict=True))) == 1:
        return Rule(text, "shared", cells, groups=groups)
    return Rule(text, "related", cells, groups=groups, factors=factors, shifts=shifts)


def parse(text: Any, names: Names) -> Rule:
    """One constraint."""
    if not isinstance(text, str):
        raise TypeError(f"A constraint must be a string, not {text!r}. {_GRAMMAR}")
    body, *scope = _split(text, "@")[::2]
    where = f" in the constraint {text!r}"
    groups = tuple(names.group(g, where) for part in scope for g in _list(part)) or None
    parts = _split(body, _RELATION)
    if len(parts) == 1:
        parts = _split(body, r"\s(?:same|varies)$")
        if len(parts) == 3:
            if not names.groups:
                raise ValueError(f"The constraint {text!r} needs {Keyword('groups')}.")
            return Rule(text, parts[1], _cells(parts[0], text, names), groups=groups)
        raise ValueError(f"Cannot read the constraint {text!r}. {_GRAMMAR}")
    signs = {sign.replace("==", "=") for sign in parts[1::2]}
    if signs & {"<", ">"}:
        raise ValueError(f"A bound includes its end: use <= or >={where}.")
    if signs == {"="} and all(len(_split(part, "->")) > 1 for part in parts[::2]):
        return _tie(text, parts[::2], groups, names)
    value = pd.to_numeric(parts[2].replace("\N{MINUS SIGN}", "-"), errors="coerce")
    if len(parts) != 3 or not np.isfinite(value):
        raise ValueError(f"Cannot read the constraint {text!r}. {_GRAMMAR}")
    return Rule(text, signs.pop(), _cells(parts[0], text, names), float(value), groups)


def parse_all(texts: list[Any], state: Names, observed: Names) -> tuple[list[Rule], list[Rule]]:
    """The rules for A, B and C, and the rules for D.

    A cause that is in both equations means its effect on the state.
    """
    found: tuple[list[Rule], list[Rule]] = [], []
    for text in texts:
        try:
            found[0].append(parse(text, state))
        except ValueError as error:
            if not observed.covariates:
                raise
            try:
                found[1].append(parse(text, observed))
            except ValueError:
                raise ValueError(
                    f"{error} Or, for the observation equation alone, the causes are "
                    f"{listing(observed.covariates)}, and they affect {listing(observed.species)}."
                ) from None
    return found


class _Word(NamedTuple):
    """A table's cell that is a factor times the parameter of a word, plus a shift."""

    word: str
    factor: float = 1.0
    shift: float = 0.0


_Words = dict[str, dict[Cell, _Word]]


def _entry(value: Any, where: str) -> float | _Word | None:
    """A table's cell as a fixed number, a shared word, or None if it is free."""
    if pd.isna(value) or (isinstance(value, str) and not value.strip()):
        return None
    if isinstance(value, str):
        value = value.strip()
        if value[0].isalpha():
            return _Word(value)
        number = pd.to_numeric(value, errors="coerce").item()
        tied = _Word(*_linear(value, "in a table"))
        if np.isnan(number) and re.fullmatch(r"[^\W\d_][\w.]*", tied.word):
            return tied
        value = number
    if not is_number(value) or not np.isfinite(value):
        raise ValueError(
            f"{where} must be a number (fixed), empty (free), a word (shared), or a tie to one "
            "word "
            'such as "1 - p" or "-2 * p". For a sign, use a constraint such as "a -> b >= 0".'
        )
    return float(value)


def _of_word(word: str, entries: dict[Cell, _Word]) -> Rule:
    rule = Rule(f"{word!r} in a table", "shared", list(entries), label=word)
    if len(set(entries.values())) == 1:
        return rule
    factors = tuple(1 / x.factor for x in entries.values())
    shifts = tuple(-x.shift / x.factor for x in entries.values())
    return replace(rule, kind="related", factors=factors, shifts=shifts)


def from_tables(B: Any, C: Any, names: Names) -> list[Rule]:
    """The rules that the keywords B and C stand for. A word is one parameter in both."""
    words: _Words = {}
    fixed = [*_from_table("B", B, names, words), *_from_table("C", C, names, words)]
    return fixed + [_of_word(word, entries) for word, entries in words.items()]


def _identity(names: Names) -> list[Rule]:
    """The rules that make B the identity. In continuous time they make every rate 0."""
    span, first = range(len(names.species)), len(names.species) + len(names.own_covariates)
    added = [j for j, (letter, _) in enumerate(names.added, first) if letter == "B"]
    others = [(i, j) for i in span for j in [*span, *added] if i != j]
    own = Rule('B="identity"', "=", [(i, i) for i in span], float(not names.are_rates))
    return [own, Rule('B="identity"', "=", others)] if others else [own]


def _from_table(matrix: str, table: Any, names: Names, words: _Words) -> list[Rule]:
    """The rules for one table's fixed cells. The cells of its words are added to `words`."""
    rows = names.species
    columns, offset = (rows, 0) if matrix == "B" else (names.own_covariates, len(rows))
    if table is None:
        return []
    if isinstance(table, str):
        if (
            check_choice(matrix, table, ("diagonal", "identity")[: 1 + (matrix == "B")])
            == "identity"
        ):
            return _identity(names)
        if len(columns) != len(rows):
            raise ValueError('C="diagonal" needs one covariate for each species.')
        span = range(len(rows))
        cells = [(i, offset + j) for i in span for j in span if i != j]
        first = len(rows) + len(names.own_covariates)
        for j, (letter, species) in enumerate(names.added, first):
            cells += [(i, j) for i in span if letter == matrix and i != species]
        return [Rule(f'{matrix}="diagonal"', "=", cells)]
    frame = oriented(pd.DataFrame(table))
    if frame.shape[1] == len(columns) + 1 and frame.iloc[:, 0].isin(rows).all():
        frame = frame.set_index(frame.columns[0])  # names in a spreadsheet's column A
    for axis, wanted in enumerate((rows, columns)):
        labels = frame.axes[axis]
        if not isinstance(labels, pd.RangeIndex):
            what = f"the {('rows', 'columns')[axis]} of {matrix}"
            frame = frame.take(positions(what, list(labels), wanted), axis=axis)
    if frame.shape != (len(rows), len(columns)):
        raise ValueError(
            f"{matrix} must have {len(rows)} rows (affected) and {len(columns)} columns "
            f"(causes), not {frame.shape[0]} and {frame.shape[1]}."
        )
    rules = []
    for (i, j), raw in np.ndenumerate(frame.to_numpy(dtype=object)):
        place = f"{matrix}[{rows[i]},{columns[j]}]"
        entry = _entry(raw, f"{place} is {raw!r}, but")
        if isinstance(entry, _Word):
            words.setdefault(entry.word, {})[i, offset + j] = entry
        elif entry is not None:
            rules.append(Rule(f"{place} = {entry:g}", "=", [(i, offset + j)], entry))
    return rules

"""The text of a formula, as terms that refer to a table's columns."""

import ast
import keyword
import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import patsy

LOGS = {"log": math.e, "log10": 10.0, "log2": 2.0}  # with their bases
_QUOTED = re.compile(
    r"`(?P<ticked>[^`]+)`"
    r"|\bQ\(\s*(?P<string>'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\")\s*\)"
    r"|'[^']*'|\"[^\"]*\""
    r"|(?P<dotted>(?<![\w.])[^\W\d]\w*(?:\.\w+)+)"
    r"|(?P<unicode>(?<![\w.])[^\W\d]\w*)"
)
_NUMPY_LOG = re.compile(r"\b(?:np|numpy)\.(log|log10|log2)\(")
_COLUMN = r"\s*(?:([\w.]+)|`([^`]+)`)\s*"
OVER = " / "  # in the name of an exposure that is one column over another
_KEYWORD_TERMS = {
    "random": rf"\(\s*1\s*\|(?P<columns>{_COLUMN}(?:/{_COLUMN})*)\)",
    "exposure": rf"offset\(\s*(?:np\.)?log\((?P<columns>{_COLUMN}(?:/{_COLUMN})?)\)\s*\)",
}
_STAND_IN = re.compile(r"_column(\d+)_")


def quote(name: Any) -> str:
    """A column's name as it must be written in a formula."""
    name = str(name)
    # An accent that is a character of its own, as macOS writes it, stops patsy's tokenizer.
    is_word = name.isidentifier() and re.fullmatch(r"\w+", name)
    if is_word and not keyword.iskeyword(name) and not _STAND_IN.search(name):
        return name
    return f"Q({name!r})" if "`" in name or not name else f"`{name}`"


@dataclass(frozen=True)
class Factor:
    """One expression of a formula."""

    label: str
    tree: ast.Expression = field(compare=False)
    code: Any  # compiled
    variables: dict[str, str]  # the column behind each name in the code
    calls: frozenset[str]
    others: frozenset[str]  # names that are no column
    measured: frozenset[str]  # its columns, less any that only divide, as effort does
    has_bar: bool  # whether it has the form of a random effect, (a | b)
    has_attribute: bool  # whether it calls a method, or reaches into a module
    is_column: bool  # whether it is a column as it stands
    is_plain_log: bool  # whether it is the natural log of one
    log_base: float | None  # if it is any log of one, centred or not
    shift: float  # what it adds before taking a log, as log(a + 1) does

    @property
    def takes_log(self) -> bool:
        return bool(self.shift or self.calls & set(LOGS))


@dataclass(frozen=True)
class Sides:
    """Species on the left; products of factors on the right."""

    species: tuple[Factor, ...]
    covariates: tuple[tuple[Factor, ...], ...]
    intercept: bool

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors of the right side."""
        return list({f.label: f for term in self.covariates for f in term}.values())


def variables_of(factors: Iterable[Factor]) -> list[str]:
    """The columns that `factors` are made from, each once."""
    return list(dict.fromkeys(name for factor in factors for name in factor.variables.values()))


def _numerators(node: ast.AST) -> set[str]:
    """The names in an expression, less those that it divides by or subtracts."""
    if isinstance(node, ast.Name):
        return {node.id}
    if (
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.Div | ast.Sub)
        and (names := _numerators(node.left))
    ):
        return names
    return {name for child in ast.iter_child_nodes(node) for name in _numerators(child)}


def _shift(node: ast.AST) -> float:
    """The constant that a call of a log adds to its argument, or 0."""
    if not isinstance(node, ast.Call):
        return 0.0
    name = ast.unparse(node.func).rpartition(".")[2]
    if name == "log1p":
        return 1.0
    match node.args:
        case [ast.BinOp(left, ast.Add(), right)] if name in LOGS:
            values = [side.value for side in (left, right) if isinstance(side, ast.Constant)]
            return float(sum(value for value in values if isinstance(value, int | float)))
    return 0.0


def _is_plain_log(node: ast.AST) -> bool:
    match node:
        case ast.Call(ast.Name("log"), [ast.Name()], []):
            return True
    return False


def _log_base(node: ast.AST) -> float | None:
    match node:
        case ast.Call(ast.Name("center"), [inner], []):
            return _log_base(inner)
        case ast.Call(ast.Name(name), [ast.Name()], []):
            return LOGS.get(name)
    return None


def _factor(code: str, odd: list[str], known: Collection[str]) -> Factor:
    label = _STAND_IN.sub(lambda match: odd[int(match[1])], code)
    try:
        tree = ast.parse(_NUMPY_LOG.sub(r"\1(", code).strip(), mode="eval")
    except SyntaxError:
        raise ValueError(
            f"Cannot read {label!r} in the formula. Join terms with +, and put a name "
            "with spaces or odd characters in backticks."
        ) from None
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    variables, calls, others = {}, set(), set()
    for node in ast.walk(tree):
        if not isinstance(node, ast.Name):
            continue
        if match := _STAND_IN.fullmatch(node.id):
            variables[node.id] = odd[int(match[1])]
        elif node in called:
            calls.add(node.id)
        elif node.id in known:
            # Renamed, so that a column called C or lag hides no function.
            variables[f"_{node.id}_column"] = node.id
            node.id = f"_{node.id}_column"
        else:
            others.add(node.id)
    compiled = compile(tree, "<formula>", "eval")
    top = tree.body
    return Factor(
        label,
        tree,
        compiled,
        variables,
        frozenset(calls),
        frozenset(others),
        measured=frozenset(variables[name] for name in _numerators(top) if name in variables),
        has_bar=isinstance(top, ast.BinOp)
        and isinstance(top.op, ast.BitOr)
        and not isinstance(top.right, ast.Compare),
        has_attribute=any(isinstance(node, ast.Attribute) for node in ast.walk(tree)),
        is_column=isinstance(top, ast.Name) and bool(variables),
        is_plain_log=_is_plain_log(top) and bool(variables),
        log_base=_log_base(top),
        shift=max(map(_shift, ast.walk(tree))),
    )


def keyword_terms(formula: str) -> tuple[str, dict[str, Any]]:
    """The formula less the terms (1|cage) and offset(log(effort)), and their keywords."""
    found = {}
    for name, term in _KEYWORD_TERMS.items():
        pattern = rf"(\s*\+|~)\s*{term}(?=\s*(?:[-+]|$))"
        if isinstance(formula, str) and (match := re.search(pattern, formula)):
            rest = "~ 1" if "~" in match[1] else ""
            formula = formula[: match.start()] + rest + formula[match.end() :]
            names = ["".join(parts) for parts in re.findall(_COLUMN, match["columns"])]
            found[name] = names if names[1:] and name == "random" else OVER.join(names)
    if re.search(r"(?<![\w.`])offset\s*\(", str(formula)):
        raise ValueError(
            "The only offset is one term such as offset(log(effort)) or offset(log(reads / "
            "load)), which is the exposure. Compute any other beforehand."
        )
    return formula, found


def parse(formula: str, known: Collection[str], *, needs_left: bool = True) -> Sides:
    """Split `formula`, whose variables are among the columns `known`."""
    odd: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        name = match["ticked"]
        if match["string"]:
            name = ast.literal_eval(match["string"])
        elif match[0] in known and (match["dotted"] or not match[0].isascii()):
            name = match[0]
        if name is None:
            return match[0]
        if name not in odd:
            odd.append(name)
        return f"_column{odd.index(name)}_"

    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string, not {type(formula).__name__}.")
    text = _QUOTED.sub(stand_in, formula)
    try:
        sides = patsy.ModelDesc.from_formula(text if "~" in text else f"{text} ~ 1")
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read the formula {formula!r}: {error.message}. Write it as "
            "'log(a) + log(b) ~ covariate'."
        ) from None
    if (needs_left and not sides.lhs_termlist) or any(
        len(t.factors) != 1 for t in sides.lhs_termlist
    ):
        raise ValueError(
            "The left side of the formula must list the species, joined by +, as in "
            "'log(a) + log(b) ~ 1'."
        )
    return Sides(
        tuple(_factor(t.factors[0].code, odd, known) for t in sides.lhs_termlist),
        tuple(
            tuple(_factor(f.code, odd, known) for f in term.factors)
            for term in sides.rhs_termlist
            if term.factors
        ),
        patsy.INTERCEPT in sides.rhs_termlist,
    )

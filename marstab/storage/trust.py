"""What a file that is not trusted may ask to have run: only formula functions that we know."""

import ast
import io
import pickle
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from marstab._base import listing
from marstab.data.formula.design import Formula
from marstab.data.formula.functions import NAMES

_UFUNCS = frozenset(name for name, x in vars(np).items() if isinstance(x, np.ufunc))
_MODULES = ("math", "numpy", "pandas")
_BUILTINS = frozenset({"abs", "bool", "float", "int", "len", "max", "min", "round", "str", "sum"})
# None of these reads or writes a file, calls a function that is named in text, or leads to an
# object that does. Whatever object they are looked up on is data, or one of `_MODULES`.
_ATTRIBUTES = _UFUNCS | frozenset(
    """
    e pi nan inf where clip round mean median std var min max sum cumsum diff nanmean nanstd
    column_stack values to_numpy astype fillna ffill bfill isna notna isnull notnull isin between
    shift rolling rank quantile iloc dt year quarter month day days dayofyear day_of_year hour
    str lower upper strip startswith endswith cut to_datetime Timestamp Timedelta
    """.split()  # noqa: SIM905
)
_NODES = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Attribute, ast.Constant, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Subscript, ast.Slice),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.List, ast.Tuple, ast.Dict),
)
_REMEDY = "If you trust whoever made the file, pass trusted=True."


class _Stored(NamedTuple):
    """Stands for our restoring call while a pickle is read."""

    text: str


class _OwnCallOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) != ("marstab", "_restore"):
            raise pickle.UnpicklingError(f"it calls {module}.{name}")
        return lambda text: _Stored(text)


def stored_text(content: bytes) -> str:
    """The text in a pickle of ours. Any other file is refused, and none of it is run."""
    try:
        found = _OwnCallOnly(io.BytesIO(content)).load()
    except Exception as error:  # Bytes that are no pickle can raise nearly anything.
        raise ValueError(f"This is not a fit that marstab saved: {error}. {_REMEDY}") from None
    if not (isinstance(found, _Stored) and isinstance(found.text, str)):
        raise ValueError(f"This is not one fit that marstab saved. {_REMEDY}")
    return found.text


def check_import(path: list[str]) -> None:
    """Refuse a module or a function that a formula took from its caller, unless we know it."""
    module, *names = path
    is_known = module in _MODULES and _ATTRIBUTES.issuperset(names)
    if not (is_known or (module.partition(".")[0] == "patsy" and names and names[0] in NAMES)):
        raise ValueError(f"Loading this fit would import and run {'.'.join(path)}. {_REMEDY}")


def _unknown(tree: ast.AST, functions: frozenset[str]) -> Iterator[str]:
    for node in ast.walk(tree):
        if not isinstance(node, _NODES):
            yield ast.unparse(node)
        elif isinstance(node, ast.Attribute) and node.attr not in _ATTRIBUTES:
            yield f".{node.attr}"
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            yield from {node.func.id} - functions


def check_formula(formula: Formula) -> None:
    """Refuse a formula that calls anything but the functions that we know."""
    functions = NAMES | _BUILTINS | frozenset(formula.scope)
    for factor in (*formula.terms.species, *formula.terms.factors):
        if names := list(_unknown(factor.tree, functions)):
            raise ValueError(
                f"Loading this fit would run {listing(names, 3)}, in {factor.label}. {_REMEDY}"
            )

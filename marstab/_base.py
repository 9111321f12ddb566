"""Types, argument checks and small pieces of wording that every part shares."""

import copy
import difflib
import importlib
import inspect
import numbers
from collections.abc import Callable, Collection, Iterable, Sequence
from types import ModuleType
from typing import Any, Generic, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

# The names tell the reader the dtype; NumPy's stubs lose it too often to check it.
FloatArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

_Value = TypeVar("_Value")

# Like every limit on size, this one only turns a long wait or a lack of memory into a quick
# refusal.
MAX_ROWS = 1_000_000
MAX_NUMBERS = 100_000_000  # in one result
MAX_GIGABYTES = 8  # that one step of the work may need, by a rough count


class copied_property(Generic[_Value]):
    """A property that is computed once, and gives each reader a copy to edit."""

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__
        self._key = f"_kept_{compute.__name__}"

    def __get__(self, instance: Any, owner: type | None = None) -> _Value:
        if instance is None:
            return cast(_Value, self)
        if self._key not in vars(instance):
            vars(instance)[self._key] = self._compute(instance)
        return copy.deepcopy(vars(instance)[self._key])


def listing(names: Iterable[Any], most: int = 12) -> str:
    """Names joined by commas, cut short after `most`."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(number: int, noun: str) -> str:
    """A count with its noun, such as '1 row' or '2,000 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def unknown(kind: str, name: Any, known: Iterable[Any], where: str = "") -> str:
    """The message for a name that is not among `known`, with the nearest one."""
    names = [str(item) for item in known]
    folded = {item.casefold().strip(): item for item in names}
    near = difflib.get_close_matches(str(name).casefold().strip(), folded, n=1)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    choices = f" Choose from: {listing(names)}." if names else " There are none."
    return f"Unknown {kind} {name!r}{where}.{hint}{choices}"


def check_choice(keyword: str, value: Any, choices: Sequence[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(unknown("value", value, choices, f" for {keyword}"))
    return value


def check_keywords(given: Collection[str], allowed: Collection[str], function: Any) -> None:
    """Refuse the extra keywords of `function` that are not `allowed`."""
    for name in given:
        if name not in allowed:
            known = [*inspect.signature(function).parameters, *allowed]
            raise TypeError(unknown("keyword", name, [k for k in known if k != name]))


def check_count(keyword: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """`value`, if it is a whole number from `least` to `most`."""
    if not (is_number(value) and isinstance(value, numbers.Integral)) or value < least:
        raise ValueError(f"{keyword} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{keyword} is {value:,}; the limit here is {most:,}.")
    return int(value)


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse work that would hold so many `numbers` at once, before any is made."""
    if (gigabytes := 8e-9 * numbers) > MAX_GIGABYTES:
        raise ValueError(
            f"{what} would need about {gigabytes:,.0f} GB of memory; the limit is "
            f"{MAX_GIGABYTES} GB. {remedy}"
        )


def check_length(keyword: str, value: Any, width: int, least: int = 1) -> int:
    """`value`, if a result can have so many rows of `width` numbers."""
    return check_count(keyword, value, least, min(MAX_ROWS, MAX_NUMBERS // max(width, 1)))


def confidence(alpha: float) -> str:
    """A level of confidence in words, such as '95%'."""
    return f"{100 * (1 - alpha):g}%"


def check_alpha(alpha: float) -> float:
    """`alpha`, if it is an error rate."""
    if not is_number(alpha) or not 0 < alpha < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1 (0.05 gives 95% intervals), not {alpha!r}."
        )
    return alpha


def is_number(value: Any) -> bool:
    """Whether `value` is a real number, and not True or False."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_list(value: Any) -> list[Any]:
    """No name, one name or several, as a list."""
    if value is None:
        return []
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [value]
    return list(value)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Install it with `pip install {package}`, or with "
            f'`pip install ".[{extra}]"` in a clone of marstab.'
        ) from error


def conjoined(words: Sequence[str], conjunction: str = "and") -> str:
    """Words joined as in a sentence, such as 'a, b and c'."""
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if words[1:] else listing(words)

"""Checks on single columns, with errors that name the column and the row."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import FloatArray, counted, is_number, unknown

# Says where the row at a position is, as in "on 1993-06-02, lake Peter".
Where: TypeAlias = Callable[[int], str]

ZERO_CHOICES = ("raise", "missing", "half_min")


def by_label(index: pd.Index) -> Where:
    """Locate rows by their labels."""
    return lambda row: f"in row {index[row]}"


def first(mask: Any) -> int:
    """Position of the first True."""
    return int(np.argmax(mask))


def column(table: pd.DataFrame, name: Any, use: str = "") -> pd.Series:
    """The one column, or level of the index, called `name`."""
    if name not in table.columns:
        if name is not None and name in table.index.names:
            return table.index.get_level_values(name).to_series(index=table.index)
        raise ValueError(unknown("column", name, table.columns, use))
    if isinstance(table[name], pd.DataFrame):
        raise ValueError(f"Several columns are called {name!r}. Rename or drop one.")
    return table[name]


def is_temporal(values: Any) -> bool:
    """Whether `values` are dates or periods."""
    dtype = getattr(values, "dtype", None)
    return types.is_datetime64_any_dtype(dtype) or isinstance(dtype, pd.PeriodDtype)


def numeric(values: Any, name: Any, where: Where) -> FloatArray:
    """`values` as finite floats, with NaN for missing."""
    series = pd.Series(values)
    if is_temporal(series) or series.dtype.kind in "mc":
        raise ValueError(
            f"{name} holds {series.dtype} values, not real numbers. If it is the time "
            f"of each row, pass time={name!r}."
        )
    if not types.is_numeric_dtype(series):
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
        text = (parsed.isna() & series.notna()).to_numpy()
        if text.any():
            raise ValueError(
                f"{name} has text in {counted(text.sum(), 'row')} (first "
                f"{series.iloc[first(text)]!r} {where(first(text))}). Replace it with "
                "a number, or with NaN if the value is missing."
            )
        series = parsed
    array = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    infinite = np.isinf(array)
    if infinite.any():
        raise ValueError(
            f"{name} is infinite in {counted(infinite.sum(), 'row')} (first "
            f"{where(first(infinite))}). If these are logs of zero, make them NaN, or "
            "take logs in a formula and pass zeros=."
        )
    return array


def check_zeros(zeros: Any) -> Any:
    """`zeros`, if it says what to do with a zero under a log."""
    if is_number(zeros) and 0 < zeros < np.inf:
        return float(zeros)
    if isinstance(zeros, str) and zeros in ZERO_CHOICES:
        return zeros
    raise ValueError(
        f'zeros must be "raise", "missing", "half_min" or a positive number, not {zeros!r}.'
    )


def zero_filler(values: FloatArray, zeros: Any) -> float:
    """What takes the place of a zero in `values`."""
    positive = values[values > 0]
    if zeros == "half_min" and positive.size:
        return float(positive.min() / 2)
    return np.nan if isinstance(zeros, str) else zeros


class ZeroError(ValueError):
    """A zero under a log, with no instruction on what to do about it."""

    def __str__(self) -> str:
        return "\n".join(self.args) + (
            '\nPass zeros="missing", zeros="half_min" or a number to put in their place.'
        )


def loggable(
    values: FloatArray, label: str, zeros: Any, filler: float, where: Where
) -> tuple[FloatArray, list[str]]:
    """`values` with zeros replaced by `filler`, and a note if there were any."""
    seen = np.isfinite(values).sum()
    negative, zero = values < 0, values == 0
    if negative.any():
        raise ValueError(
            f"{label} is undefined: {negative.sum()} of {seen} values are negative "
            f"(first {where(first(negative))}). If they are codes for missing, make "
            "them NaN; if the column is already logged, leave the log out."
        )
    if not zero.any():
        return values, []
    if zeros == "raise":
        raise ZeroError(
            f"{label} is undefined: {zero.sum()} of {seen} values are zero "
            f"(first {where(first(zero))})."
        )
    done = "treated as missing" if np.isnan(filler) else f"replaced by {filler:.4g}"
    note = f"{label}: {counted(zero.sum(), 'zero')} {done} (zeros={zeros!r})."
    return np.where(zero, filler, values), [note]


def average(values: FloatArray, slot: Any, count: int) -> FloatArray:
    """Mean of the rows of `values` in each of `count` slots, ignoring NaN."""
    seen = np.isfinite(values)
    total, number = np.zeros((2, count, *values.shape[1:]))
    np.add.at(total, slot, np.where(seen, values, 0))
    np.add.at(number, slot, seen)
    return total / np.where(number > 0, number, np.nan)

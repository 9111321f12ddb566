"""Checks on single columns, with errors that name the column and the row."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from marstab._base import FloatArray, counted, unknown
from marstab._findings import Keyword

# Says where the row at a position is, as in "on 1993-06-02, lake Peter".
Where: TypeAlias = Callable[[int], str]


def by_label(index: pd.Index) -> Where:
    """Locate rows by their labels."""
    return lambda row: f"in row {index[row]}"


def first(mask: Any) -> int:
    """Position of the first True."""
    return int(np.argmax(mask))


def with_numpy_types(values: pd.Series) -> pd.Series:
    """`values` with NumPy's types in place of Arrow's, and floats in place of Decimals."""
    if isinstance(values.dtype, pd.ArrowDtype):
        cells = values.to_numpy(object, na_value=None)
        values = pd.Series(cells, values.index, name=values.name).infer_objects()
    decimals = values.dtype == object and types.infer_dtype(values) == "decimal"
    return values.astype(float) if decimals or values.dtype == np.float16 else values


def column(table: pd.DataFrame, name: Any, use: str = "") -> pd.Series:
    """The one column, or level of the index, called `name`."""
    if name not in table.columns:
        if name is not None and name in table.index.names:
            return with_numpy_types(table.index.get_level_values(name).to_series(index=table.index))
        raise ValueError(unknown("column", name, table.columns, use))
    if isinstance(table[name], pd.DataFrame):
        raise ValueError(f"Several columns are called {name!r}. Rename or drop one.")
    return with_numpy_types(table[name])


def is_temporal(values: Any) -> bool:
    """Whether `values` are dates or periods."""
    dtype = getattr(values, "dtype", None)
    return types.is_datetime64_any_dtype(dtype) or isinstance(dtype, pd.PeriodDtype)


def numeric(values: Any, name: Any, where: Where) -> FloatArray:
    """`values` as finite floats, with NaN for missing."""
    series = pd.Series(values)
    if is_temporal(series) or series.dtype.kind in "mc":
        raise ValueError(
            f"{name} holds {series.dtype} values, not real numbers. If it is the time of each "
            f"row, pass {Keyword('time', name)}."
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
    array[np.isnan(array)] = np.nan  # R's NA is a NaN that raises a warning in arithmetic
    infinite = np.isinf(array)
    if infinite.any():
        raise ValueError(
            f"{name} is infinite in {counted(infinite.sum(), 'row')} (first "
            f"{where(first(infinite))}). If these are logs of zero, make them NaN, or take logs "
            f"in a formula and pass {Keyword('zeros')}."
        )
    return array


def whole_again(labels: pd.Series) -> pd.Series:
    """Labels as whole numbers, if empty rows have turned those into floats."""
    are_whole = labels.dtype.kind == "f" and (labels.dropna() % 1 == 0).all()
    return labels.astype("Int64") if are_whole else labels

"""Python and pandas values as plain JSON, which outlives any library's classes."""

import datetime
import importlib
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from marstab._findings import Finding, MarstabWarning
from marstab.data.time.steps import Step
from marstab.files.columns import with_numpy_types
from marstab.specification.options import LatentCovariate


def _zone_name(zone: datetime.tzinfo) -> str:
    """A name by which pandas finds a zone with the same clocks."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    return str(getattr(zone, "_filename", zone)).rpartition("zoneinfo/")[2]  # dateutil's


def _column(values: Any) -> dict[str, Any]:
    series = with_numpy_types(pd.Series(values))
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels, codes = _column(dtype.categories), series.cat.codes.tolist()
        return {"levels": levels, "codes": codes, "ordered": dtype.ordered}
    if isinstance(dtype, pd.PeriodDtype):
        return {"ordinals": series.array.asi8.tolist(), "freq": series.array.freqstr}
    if dtype.kind == "m":
        return {"elapsed": series.array.asi8.tolist(), "unit": series.dt.unit}
    if dtype.kind == "M":
        zone = series.dt.tz and _zone_name(series.dt.tz)
        return {"ticks": series.array.asi8.tolist(), "unit": series.dt.unit, "zone": zone}
    numbers = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
    items = series.tolist() if numbers else [None if pd.isna(x) else encode(x) for x in series]
    return {"items": items, "dtype": str(dtype) if dtype.kind in "biuf" else None}


def _read_column(spec: Mapping[str, Any]) -> Any:
    if "levels" in spec:
        levels = pd.Index(_read_column(spec["levels"]))
        return pd.Categorical.from_codes(spec["codes"], levels, spec["ordered"])
    if "ordinals" in spec:
        return pd.PeriodIndex.from_ordinals(spec["ordinals"], freq=spec["freq"])
    if "elapsed" in spec:
        return pd.TimedeltaIndex(np.array(spec["elapsed"]).astype(f"m8[{spec['unit']}]"))
    if "ticks" in spec:
        dates = pd.DatetimeIndex(np.array(spec["ticks"]).astype(f"M8[{spec['unit']}]"))
        return dates.tz_localize("UTC").tz_convert(spec["zone"]) if spec["zone"] else dates
    return pd.Index(decode(spec["items"]), dtype=spec["dtype"], tupleize_cols=False)


def _axis(index: pd.Index) -> dict[str, Any]:
    default = index.equals(pd.RangeIndex(len(index))) and isinstance(index, pd.RangeIndex)
    return {"name": encode(index.name), "labels": len(index) if default else _column(index)}


def _read_axis(spec: Mapping[str, Any]) -> pd.Index:
    labels = spec["labels"]
    index = pd.RangeIndex(labels) if isinstance(labels, int) else _read_column(labels)
    return pd.Index(index, name=decode(spec["name"]))


def _import_path(value: Any) -> list[str]:
    if isinstance(value, ModuleType):
        return [value.__name__]
    module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", "")
    path = [module, getattr(value, "__name__", "")]
    if module in ("", None, "__main__") or _imported(path, None) is not value:
        raise ValueError(
            f"The model uses {value!r}, which cannot be saved. Compute that column in "
            "the DataFrame instead, or move the function to a module."
        )
    return path


def _imported(path: list[str], *default: Any) -> Any:
    module = importlib.import_module(path[0])
    return getattr(module, path[1], *default) if path[1:] else module


def encode(value: Any) -> Any:
    """`value` as lists, numbers, strings and dictionaries of one tag."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Finding):
        return {"finding": [value.code, str(value), bool(value.category), encode(value.facts)]}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": [encode(value.tolist()), value.dtype.kind in "biuf"]}
    if isinstance(value, pd.Series):
        return {"series": [_column(value), _axis(value.index), encode(value.name)]}
    if isinstance(value, pd.DataFrame):
        columns = [_column(column) for _, column in value.items()]
        return {"frame": [columns, _axis(value.index), _axis(value.columns)]}
    if isinstance(value, list | set | frozenset | range | pd.Index):
        return [encode(item) for item in value]
    if isinstance(value, datetime.date):
        return {"time" if isinstance(value, datetime.datetime) else "date": [value.isoformat()]}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [pd.Timedelta(value).isoformat()]}
    if isinstance(value, pd.Interval):
        return {"interval": [encode(value.left), encode(value.right), value.closed]}
    if isinstance(value, Decimal):
        return {"decimal": [str(value)]}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, Step):
        return {"step": [value.size, value.unit]}
    if isinstance(value, LatentCovariate):
        return {"latent": [list(value.order), encode(value.obs_error)]}
    return {"import": _import_path(value)}


def _read_frame(columns: list[Any], rows: Any, names: Any) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_read_column, columns))), _read_axis(rows))
    return frame.set_axis(_read_axis(names), axis=1)


_READERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: tuple(map(decode, items)),
    "dict": lambda *pairs: {decode(key): decode(item) for key, item in pairs},
    "array": lambda items, numbers: np.array(decode(items), None if numbers else object),
    "series": lambda values, rows, name: pd.Series(
        _read_column(values), _read_axis(rows), name=decode(name)
    ),
    "frame": _read_frame,
    "time": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "timedelta": pd.Timedelta,
    "interval": lambda left, right, closed: pd.Interval(decode(left), decode(right), closed),
    "decimal": Decimal,
    "finding": lambda code, message, warns, facts: Finding(
        code, message, category=MarstabWarning if warns else None, **decode(facts)
    ),
    "step": Step,
    "latent": lambda order, error: LatentCovariate(tuple(order), error),
    "import": lambda *path: _imported(list(path)),
}


def imports_in(value: Any) -> Iterator[list[str]]:
    """All that `decode` would import for an encoded value."""
    if isinstance(value, dict):
        if "import" in value:
            yield list(value["import"])
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        if isinstance(item, list | dict):
            yield from imports_in(item)


def decode(value: Any) -> Any:
    """What `encode` was given."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    return _READERS[tag](*parts)

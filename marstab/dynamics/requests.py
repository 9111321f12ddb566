"""What a user asks of a scenario, by name and in the data's units, as checked numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, is_number, unknown
from marstab.dynamics.what_if import Push


def by_name(what: str, given: Any, names: pd.Index, kind: str = "species") -> FloatArray:
    """A number for each of `names`; NaN for those that the mapping `given` leaves out."""
    values = np.full(len(names), np.nan)
    if not isinstance(given, Mapping | pd.Series | None):
        raise TypeError(f"{what} must be a mapping of names to numbers, as in {{'wolf': 0.5}}.")
    for name, value in {} if given is None else given.items():
        if name not in names:
            raise ValueError(unknown(kind, name, names, f" in {what}"))
        if not (is_number(value) and np.isfinite(value)):
            raise ValueError(f"{what} has {value!r} for {name}. Give a finite number.")
        values[names.get_loc(name)] = value
    return values


def harvest_of(harvest: Any, species: pd.Index) -> FloatArray:
    """The natural log of the share of each species that is left."""
    shares = np.nan_to_num(by_name("harvest", harvest, species))
    if (shares >= 1).any():
        raise ValueError(
            f"harvest takes {shares.max():g} of {species[shares.argmax()]}. Give a share under 1, "
            "such as 0.1 for a tenth."
        )
    return np.log1p(-shares)


def push_of(
    hold: Any, harvest: Any, covariates: FloatArray, species: pd.Index, units: FloatArray
) -> Push:
    """`units` has the natural log of the base of each species' log. Removal is a level of -inf."""
    multiples, growth = by_name("hold", hold, species), harvest_of(harvest, species)
    held = np.isfinite(multiples)
    if (negative := multiples < 0).any():
        raise ValueError(
            f"hold has a negative multiple for {species[negative][0]}. Give 0 or more."
        )
    if (both := held & (growth != 0)).any():
        raise ValueError(f"{species[both][0]} is both held and harvested. Choose one.")
    if not (held.any() or growth.any() or covariates.any()):
        raise ValueError("The scenario changes nothing. Pass hold, harvest or covariates.")
    with np.errstate(divide="ignore"):
        levels = np.log(np.where(held, multiples, 1))
    return Push(held, levels / units, growth / units, covariates)


def keystone_level(factor: float, species: pd.Index) -> float:
    if len(species) < 2:
        raise ValueError("keystones needs two species or more.")
    if not (is_number(factor) and 0 < factor < np.inf) or factor == 1:
        raise ValueError(
            f"factor must be a multiple above 0 and other than 1, such as 0.5, not {factor!r}."
        )
    return float(np.log(factor))


def weights_of(weights: Any, species: pd.Index) -> FloatArray:
    """What an individual of each species counts for in the total. One that is left out has 0."""
    if weights is None:
        return np.ones(len(species))
    values = np.nan_to_num(by_name("weights", weights, species))
    if (values < 0).any() or not values.any():
        raise ValueError("weights must not be negative, and one must be above 0.")
    return values

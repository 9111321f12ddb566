"""The keywords of a model, checked and copied."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import as_list, check_choice, check_count, is_number
from marstab.data.time.regimes import checked_breaks

_BY_NAME = ("obs_ratio", "covariates_in", "guilds", "latent", "family", "states", "lags")


class _Default(str):
    """A word that the user did not type."""


# The default of process_cov. A model that needs shrinking has no rows to spare for covariances.
UNSTRUCTURED_UNLESS_SHRUNK = _Default("unstructured")


@dataclass(frozen=True)
class Options:
    """The keywords of `MAR1` other than the data."""

    step: Any = None
    reference: Any = None
    varying: Any = ("A", "B", "Q")
    duplicates: str = "raise"
    trend: str = "c"
    covariates_in: Any = "state"
    missing_exog: str = "raise"
    guilds: Any = None
    constraints: Any = None
    B: Any = None
    C: Any = None
    process_cov: Any = "unstructured"
    obs_error: Any = None
    obs_ratio: Any = None
    latent: Any = None
    initialization: Any = "conditional"
    family: Any = "normal"
    states: Any = None
    shrink: Any = None
    lags: Any = 1
    continuous: bool = False
    time_effects: bool = False
    factors: int = 0
    breaks: dict[str, str] | None = None
    relative: bool | None = None
    selected: tuple[str, ...] = ()  # no keyword: the constraints that select chose from these data
    random_form: Any = (
        None  # no keyword: for each level, the cells of V and G that the rows allowed
    )
    idle_levels: Any = None  # no keyword: the columns of factors that no step can estimate
    boundary: str = "auto"  # a keyword of `fit`, which is kept here so that every refit has it
    # No keyword: where the parameters of B hold, at the moderators' "zero" or at their "means".
    moderator_origin: str | None = None

    def __post_init__(self) -> None:
        check_choice("trend", self.trend, ("c", "n"))
        if not isinstance(self.time_effects, bool | np.bool_):
            raise TypeError("time_effects must be True or False. The times are those of time=.")
        if not (self.relative is None or isinstance(self.relative, bool | np.bool_)):
            raise TypeError("relative must be True or False, or None to see it from the data.")
        check_count("factors", self.factors, 0)
        for matrix in as_list(self.varying):
            check_choice("varying", matrix, tuple("ABCDQR"))
        if not isinstance(self.guilds or {}, Mapping):
            raise TypeError('guilds must be a mapping, as in {"zoo": ["a", "b"]}.')
        if not isinstance(self.states or {}, Mapping):
            raise TypeError('states must be a mapping, as in {"seals": ["north", "south"]}.')
        is_strength = is_number(self.shrink) and 0 < self.shrink < np.inf
        if not (is_strength or self.shrink in (None, "ridge")):
            raise ValueError(
                'shrink must be "ridge", or the prior\'s standard deviation as a positive '
                f"number, not {self.shrink!r}."
            )
        latent = self.latent or {}
        if not isinstance(latent, Mapping) or not all(
            isinstance(item, LatentCovariate) for item in latent.values()
        ):
            raise TypeError('latent must be a mapping: {"fish": LatentCovariate()}.')
        start = self.initialization
        if not (isinstance(start, tuple | list) and len(start) == 2):
            choices = ("conditional", "stationary", "estimated")
            check_choice("initialization", start, choices)

    @property
    def start(self) -> str:
        """The kind of initialization."""
        return self.initialization if isinstance(self.initialization, str) else "known"

    @property
    def guild_members(self) -> dict[str, list[str]]:
        return {
            str(guild): [str(name) for name in as_list(members)]
            for guild, members in (self.guilds or {}).items()
        }

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Options":
        """The options among `keywords`, copied so that the caller's later edits change nothing."""
        given = copy.deepcopy({name: keywords[name] for name in NAMES})
        for name, value in given.items():
            if name in ("constraints", "varying"):
                given[name] = as_list(value)
            elif isinstance(value, pd.Series) and name in _BY_NAME:
                given[name] = value.to_dict()
        if isinstance(given["process_cov"], _Default) and given["shrink"] is not None:
            given["process_cov"] = "diagonal"
        given["breaks"] = checked_breaks(given["breaks"])
        return cls(**given)

    def as_regression(self) -> "Options":
        """The nearest model that takes every value as exact and each first row as given."""
        gaps = bool(self.latent) and self.missing_exog == "raise"
        return replace(
            self,
            obs_error=None,
            obs_ratio=None,
            latent=None,
            initialization="conditional",
            duplicates=self.duplicates.replace("replicates", "mean"),
            missing_exog="restart" if gaps else self.missing_exog,
        )

    def with_obs_ratio(self, ratio: float) -> "Options":
        """These options with `ratio` in place of every observation error."""
        latent = {name: replace(x, obs_error=None) for name, x in (self.latent or {}).items()}
        return replace(self, obs_error=None, obs_ratio=ratio, latent=latent)


@dataclass(frozen=True)
class LatentCovariate:
    """A covariate that is an ARIMA process, seen with error and with gaps.

    The species respond to the process itself, not to its measurements (Ives et
    al. 2003, eq. 28). It has a constant unless it is differenced.

    Parameters
    ----------
    order : tuple of int
        The numbers of autoregressive terms, differences and moving-average terms.
    obs_error : float or "estimated", optional
        Variance of its observation error. By default there is none, unless the
        model has an `obs_ratio`.

    Examples
    --------
    >>> LatentCovariate(order=(1, 0, 0), obs_error=0.36)
    LatentCovariate(order=(1, 0, 0), obs_error=0.36)
    """

    order: tuple[int, int, int] = (1, 0, 0)
    obs_error: float | str | None = None

    def __post_init__(self) -> None:
        if np.shape(self.order) != (3,):
            raise ValueError(f"order must be (p, d, q), not {self.order!r}.")
        order = tuple(check_count("Each part of order", n, 0) for n in self.order)
        if max(order) > 24:
            raise ValueError(f"No part of order may exceed 24: {order}.")
        object.__setattr__(self, "order", order)
        error = self.obs_error
        known = is_number(error) and 0 <= float(error or 0) < np.inf
        if not (known or error in (None, "estimated")):
            raise ValueError(f'obs_error must be a variance or "estimated", not {error!r}.')


_NO_KEYWORDS = ("selected", "random_form", "idle_levels", "boundary", "moderator_origin")
NAMES = [field.name for field in fields(Options) if field.name not in _NO_KEYWORDS]

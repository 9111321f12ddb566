"""What a model has learnt from its rows besides its parameters. New rows must not change it."""

from dataclasses import dataclass, field
from typing import Any

from marstab._base import FloatArray

SiteName = tuple[str, str]  # its group's name, and its label


@dataclass(frozen=True)
class Learnt:
    """The dictionaries are by the names of groups, or under "" for a model that has none.

    Whatever is lacking here is taken from the rows at hand.
    """

    moments: dict[str, FloatArray] = field(default_factory=dict)  # `StratumMoments`
    means: FloatArray | None = None  # of the species and the covariates, over all groups
    x0_centres: dict[str, FloatArray] = field(default_factory=dict)  # see `ClusterRuns`
    absence_products: dict[str, FloatArray] = field(default_factory=dict)  # see `absences`
    # With `random_B`: see `Sites`. The last two are estimates.
    site_centres: dict[SiteName, FloatArray] = field(default_factory=dict)
    deviations: dict[SiteName, FloatArray] = field(default_factory=dict)
    spread: FloatArray | None = None
    times: tuple[Any, ...] | None = None  # a `TimeCoding`
    fitted_rows: int | None = None  # how many rows there were before any were added
    appended_at: tuple[int, ...] = ()  # how many there were before each addition

"""What every estimator can do, and what it declares. `dispatch.choose` picks one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray, Seed, check_count
from marstab.data.learnt import SiteName
from marstab.estimation.covariance import Covariance, ObservedInformation, on_boundary
from marstab.estimation.shrinkage import Shrinkage
from marstab.estimation.starts import Starts
from marstab.specification.specification import Specification
from marstab.statespace.smoother import Smoother

SAME_OPTIMUM = 1e-3  # log-likelihoods closer than this are one optimum
_SAME_OPTIMUM_WITH_SITES = 0.05  # since a search through counts stops sooner
GIVEN = "given"
T = TypeVar("T")


def same_optimum(spec: Specification) -> float:
    """How close the heights of two searches must be, if they are to count as one peak."""
    return SAME_OPTIMUM if spec.panel.surveys.are_normal else _SAME_OPTIMUM_WITH_SITES


class StartResult(NamedTuple):
    """Where one start ended."""

    llf: float
    converged: bool
    iterations: int
    evaluations: int


@dataclass(frozen=True)
class Estimate:
    """Parameters, the `name` of their estimator or `GIVEN`, and where each start ended."""

    params: FloatArray
    method: str
    converged: bool = True
    peaks: list[StartResult] = field(default_factory=list)
    # With `random_B`: each site's deviations from its stratum's B, and their spread.
    sites: tuple[dict[SiteName, FloatArray], FloatArray] | None = None
    # If the likelihood's own maximum had a variance at zero, and `params` replace it.
    replaced: "Replaced | None" = None


class Replaced(NamedTuple):
    """A plain maximum, and the strata in which a barrier then kept the variances off zero."""

    plain: Estimate
    strata: BoolArray


@dataclass(frozen=True)
class FitOptions:
    """How to search, for an estimator that must. These are keywords of `MAR1.fit`."""

    start_params: FloatArray | None = None
    starts: int | None = None
    rng: Seed = None
    maxiter: int | None = None
    callback: Callable[[FloatArray], object] | None = None

    def __post_init__(self) -> None:
        if self.starts is not None:
            check_count("starts", self.starts, most=10_000)
        if self.maxiter is not None:
            check_count("maxiter", self.maxiter, 0)


class Refitter(Protocol):
    """An estimator ready for stacks of data sets, which are (rows, data sets, series).

    A refit that fails gives NaN. `near` has parameters close to the answer: one
    vector, or one for each data set.
    """

    @property
    def chunk(self) -> int:
        """How many data sets to take at a time."""

    def params(self, series: FloatArray, near: FloatArray) -> FloatArray: ...

    def log_likelihoods(self, series: FloatArray, near: FloatArray) -> FloatArray: ...


def keeping_last(method: Callable[[Any, FloatArray], T]) -> Callable[[Any, FloatArray], T]:
    """An estimator's costly method, which is run again only for other parameters."""
    key = f"_last_{method.__name__}"

    @wraps(method)
    def remembering(self: Any, params: FloatArray) -> T:
        kept = vars(self).get(key)
        if kept is None or not np.array_equal(kept[0], params):
            kept = vars(self)[key] = params, method(self, params)
        return kept[1]

    return remembering


def has_overshot(change: FloatArray, before: FloatArray) -> bool:
    """Whether a round of an iteration would undo over half of the round `before`."""
    return bool((change * before).sum() < -0.5 * (before**2).sum())


class Description(NamedTuple):
    """An estimator in words: what it maximises, and how that is computed."""

    criterion: str
    computed_by: str = ""
    source: str = ""  # the citation for `computed_by`

    def __str__(self) -> str:
        return f"{self.criterion}, by {self.computed_by}" if self.computed_by else self.criterion


class Estimator(ABC):
    """A way from one specification's data to its parameters."""

    name: str  # as it is stored
    description: Description
    default_cov_type = "approx"
    uses_likelihood = True  # so that its fits can be compared by it
    corrects_Q_for_df = False  # so that tests need not
    tests_use_covariance = True  # or else each effect's test has an error of its own
    is_least_squares = False  # so that it refits whole stacks at little cost
    solves_directly = False  # so that a search among models can score each exactly

    def __init__(self, spec: Specification) -> None:
        self.spec = spec

    @abstractmethod
    def check(self) -> None:
        """Refuse a model that the data plainly cannot determine."""

    @abstractmethod
    def fit(self, options: FitOptions) -> Estimate: ...

    @abstractmethod
    def start_params(self) -> FloatArray: ...

    @abstractmethod
    def refitter(self, params: FloatArray) -> Refitter:
        """This estimator, for data sets like those that `params` give."""

    @property
    def resamples_residuals(self) -> bool:
        """Whether whole rows of its residuals can stand for the process noise."""
        return self.spec.is_regression and self.spec.panel.complete

    @property
    def rows_used(self) -> BoolArray:
        return self.spec.counted_rows

    @property
    def notes(self) -> list[str]:
        """What it leaves out of the data."""
        return []

    @cached_property
    def independent_blocks(self) -> list[tuple["Estimator", IntArray]]:
        """Estimators of the sets of parameters whose errors are independent, with their places."""
        return [(self, np.arange(self.spec.structure.size))]

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.spec)

    @keeping_last
    def curvature(self, params: FloatArray) -> ObservedInformation:
        return ObservedInformation(self.spec, self.starts, params)

    def covariance(self, params: FloatArray, kind: str) -> Covariance:
        """The covariance of the estimates `params`."""
        return self.curvature(params).covariance(kind)

    def variances(self, params: FloatArray, kind: str) -> FloatArray | None:
        """The diagonal of `covariance`, if there is a cheaper way to that."""
        return None

    def ends(self, estimate: Estimate) -> list[StartResult]:
        """Where each start ended. A direct solution counts as one start."""
        if estimate.peaks:
            return estimate.peaks
        return [
            StartResult(
                Smoother(self.spec, estimate.params).log_likelihood, estimate.converged, 0, 0
            )
        ]

    def shrinkage(self, params: FloatArray) -> Shrinkage:
        """What its ridge does at `params`. With none, each parameter counts whole."""
        return Shrinkage(np.array(np.inf), np.ones(len(params)), np.full(len(params), np.nan))

    @property
    def shrunk(self) -> BoolArray:
        """The parameters that it draws towards zero."""
        return np.zeros(self.spec.structure.size, dtype=bool)

    def prior_precision(self, params: FloatArray) -> FloatArray:
        """How hard it draws each parameter towards zero, at the estimate `params`."""
        return np.zeros(len(params))

    def n_parameters(self, params: FloatArray) -> float:
        """The number that criteria count."""
        return len(params)

    def for_tests(
        self, params: FloatArray, standard_errors: Callable[[], FloatArray]
    ) -> tuple[FloatArray, FloatArray]:
        """Estimates that no prior of their own has shrunk, and their standard errors."""
        return params, standard_errors()

    def most_df(self) -> FloatArray:
        """For each parameter, a limit on its test's degrees of freedom, as where sites are few."""
        return np.full(self.spec.structure.size, np.inf)

    def facts(self, params: FloatArray) -> list[list[str]]:
        """Any rows of its own for a summary's list of facts."""
        return []

    def on_boundary(self, params: FloatArray) -> BoolArray:
        """The estimated variances that have gone to zero."""
        return on_boundary(self.spec, params)

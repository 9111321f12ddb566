"""The stability measures and their derivatives with respect to B.

An entry in `MEASURES` appears in results, the bootstrap, contrasts and tables.
Equation numbers are those of Ives et al. (2003).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from marstab._base import BoolArray, FloatArray
from marstab.numerics import linalg

# Relative gap below which the two leading values are tied and have no derivative.
_TIE = 1e-9

NEEDS_ONE_LAG = (
    "With lags, det_squared, det_per_species, reactivity_worst and reactivity_log are NaN. One "
    "step then depends on more than the last state, and those of the companion matrix would "
    "measure its copying of old values. Read max_eigenvalue and reactivity_mean."
)


@dataclass(frozen=True)
class System:
    """A stack of systems x[t] = A + B x[t-1] + C u + w, and what several measures need."""

    B: FloatArray
    Q: FloatArray
    A: FloatArray
    C: FloatArray
    no_measures: str | None = None  # why its measures have no meaning, if they have none
    at_limits: bool = False  # whether a non-stationary one takes each measure's least stable value
    # With lags, B is the companion matrix, and these are the species of its further states.
    past: tuple[int, ...] = ()
    rates: "System | None" = None  # in continuous time: M, S, a and c, of which this is one step

    @property
    def n_species(self) -> int:
        return self.B.shape[-1] - len(self.past)

    @property
    def species_of_state(self) -> list[int]:
        return [*range(self.n_species), *self.past]

    @property
    def total_variance(self) -> FloatArray:
        """The sum of the species' variances in the stationary distribution."""
        return linalg.diagonal(self.cov)[..., : self.n_species].sum(axis=-1)

    def of_stratum(self, stratum: int) -> "System":
        """One system along the stack's last axis."""
        B, Q, C = (matrix[..., stratum, :, :] for matrix in (self.B, self.Q, self.C))
        rates = self.rates and self.rates.of_stratum(stratum)
        return replace(self, B=B, Q=Q, A=self.A[..., stratum, :], C=C, rates=rates)

    def __getitem__(self, draws: Any) -> "System":
        parts = {name: getattr(self, name)[draws] for name in "BQAC"}
        return replace(self, rates=self.rates and self.rates[draws], **parts)

    @cached_property
    def radius(self) -> FloatArray:
        return linalg.spectral_radius(self.B)

    @cached_property
    def stationary(self) -> BoolArray:
        return linalg.inside_unit_circle(self.radius)

    @cached_property
    def cov(self) -> FloatArray:
        return linalg.lyapunov(self.B, self.Q, self.stationary)


Function = Callable[[System], FloatArray]


def det_per_species(system: System) -> FloatArray:
    """|det B|^(2/p) (eq. 24). It is above 0 even if no species affects another."""
    return np.exp(2 * np.linalg.slogdet(system.B).logabsdet / system.B.shape[-1])


def max_eigenvalue(system: System) -> FloatArray:
    """Factor by which the slowest perturbation of the mean shrinks each step."""
    return system.radius


def mean_reactivity(system: System) -> FloatArray:
    """Expected one-step relative change in squared distance from the mean (eq. 25).

    It rises to 0 as B nears a unit root, and is taken to stay there.
    """
    ratio = np.linalg.trace(system.Q) / system.total_variance
    return np.where(system.stationary, -ratio, 0)


def largest_singular_value(system: System) -> FloatArray:
    """Largest factor by which one step can stretch a perturbation."""
    return np.sqrt(np.linalg.eigvalsh(system.B.mT @ system.B)[..., -1].clip(0))


def _det_squared_gradient(system: System) -> FloatArray:
    return 2 * np.linalg.det(system.B)[..., None, None] * linalg.cofactors(system.B)


def _det_per_species_gradient(system: System) -> FloatArray:
    p = system.B.shape[-1]
    slope = det_per_species(system) ** (1 - p) / p
    return slope[..., None, None] * _det_squared_gradient(system)


def _max_eigenvalue_gradient(system: System) -> FloatArray:
    values, right = np.linalg.eig(system.B)
    first = np.abs(values).argmax(axis=-1)[..., None]
    top = np.take_along_axis(values, first, -1)
    # Left vectors come from B', since a defective lesser mode leaves no inverse.
    mirrored, left = np.linalg.eig(system.B.mT)
    match = np.abs(mirrored - top).argmin(axis=-1)[..., None, None]
    v = np.take_along_axis(right, first[..., None], -1)[..., 0]
    w = np.take_along_axis(left, match, -1)[..., 0]
    overlap = (w * v).sum(axis=-1, keepdims=True)
    gradient = linalg.outer(w * top.conj() / np.abs(top) / overlap, v).real
    leaders = (np.abs(values) >= np.abs(top) * (1 - _TIE)).sum(axis=-1, keepdims=True)
    simple = (leaders == np.where(top.imag == 0, 1, 2)) & (np.abs(overlap) > 1e-7)
    return np.where(simple[..., None], gradient, np.nan)


def _mean_reactivity_gradient(system: System) -> FloatArray:
    B = system.B
    of_species = np.diag(np.arange(B.shape[-1]) < system.n_species) * 1.0
    adjoint = linalg.lyapunov(B.mT, of_species, system.stationary)
    slope = np.linalg.trace(system.Q) / system.total_variance**2
    return 2 * slope[..., None, None] * adjoint @ B @ system.cov


def _singular_value_gradient(system: System) -> FloatArray:
    left, values, right = np.linalg.svd(system.B)
    simple = (values >= values[..., :1] * (1 - _TIE)).sum(axis=-1) == 1
    gradient = linalg.outer(left[..., :, 0], right[..., 0, :])
    return np.where(simple[..., None, None], gradient, np.nan)


def _return_time(radius: FloatArray) -> FloatArray:
    return np.where(linalg.inside_unit_circle(radius), -1 / np.log(radius), np.inf)


@np.errstate(divide="ignore")
def half_life(radius: FloatArray) -> FloatArray:
    """The steps in which half of the slowest perturbation fades; inf if it never does."""
    return np.where(np.isnan(radius), np.nan, np.log(2) * _return_time(radius))


@dataclass(frozen=True)
class Measure:
    """A rising function `scale` of a `base` quantity; lower means more stable.

    `scale` and its derivative `slope` take the base's value and the number of species.
    `gradient` is the base's derivative, or the measure's own if `slope` is left out.
    Figures mark the `landmarks`: its bounds, or where its meaning changes.
    """

    title: str
    landmarks: tuple[float, ...]
    meaning: str
    base: Function
    gradient: Function
    scale: Callable[[FloatArray, int], FloatArray] = lambda value, p: value
    slope: Callable[[FloatArray, int], FloatArray] = lambda value, p: value**0
    needs_stationary: bool = False

    def lacks_meaning(self, system: System) -> bool:
        """Whether the system has further lags, and this measure needs a single one."""
        return bool(system.past) and self.base in (det_per_species, largest_singular_value)


MEASURES = {
    "det_squared": Measure(
        "Squared determinant of B",
        (0, 1),
        "share of a perturbation's squared volume left after each step; self-effects count too",
        det_per_species,
        _det_squared_gradient,
        scale=lambda value, p: value**p,
    ),
    "det_per_species": Measure(
        "Determinant, per species",
        (0, 1),
        "share of variance left after each step, on geometric average; self-effects count too",
        det_per_species,
        _det_per_species_gradient,
    ),
    "max_eigenvalue": Measure(
        "Largest eigenvalue",
        (0, 1),
        "share of the slowest perturbation that is left after each step",
        max_eigenvalue,
        _max_eigenvalue_gradient,
    ),
    "max_eigenvalue_kron": Measure(
        "Largest eigenvalue, squared",
        (0, 1),
        "share of a perturbation of the variance left after each step",
        max_eigenvalue,
        _max_eigenvalue_gradient,
        scale=lambda value, p: value**2,
        slope=lambda value, p: 2 * value,
    ),
    "return_time": Measure(
        "Return time, in steps",
        (0,),
        "steps for a perturbation to shrink by a factor e",
        max_eigenvalue,
        _max_eigenvalue_gradient,
        scale=lambda value, p: _return_time(value),
        slope=lambda value, p: _return_time(value) ** 2 / value,
        needs_stationary=True,
    ),
    "reactivity_mean": Measure(
        "Average reactivity",
        (-1, 0),
        "average one-step change in squared distance from the mean",
        mean_reactivity,
        _mean_reactivity_gradient,
        needs_stationary=True,
    ),
    "reactivity_worst": Measure(
        "Worst-case reactivity",
        (0,),
        "largest one-step change in squared distance; above 0, some perturbations grow",
        largest_singular_value,
        _singular_value_gradient,
        scale=lambda value, p: value**2 - 1,
        slope=lambda value, p: 2 * value,
    ),
    "reactivity_log": Measure(
        "Log worst-case reactivity",
        (0,),
        "log of the largest one-step stretch; above 0, some perturbations grow",
        largest_singular_value,
        _singular_value_gradient,
        scale=lambda value, p: np.log(value),
        slope=lambda value, p: 1 / value,
    ),
}


# Summaries print these, since the others are functions of them.
DISTINCT = ["max_eigenvalue", "det_per_species", "reactivity_mean", "reactivity_worst"]


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def stability(system: System) -> FloatArray:
    """Every measure along a last axis, NaN where it is undefined."""
    bases = {base: base(system) for base in dict.fromkeys(m.base for m in MEASURES.values())}
    values = np.stack([m.scale(bases[m.base], system.B.shape[-1]) for m in MEASURES.values()], -1)
    if system.no_measures:
        return np.full(values.shape, np.nan)
    needs = np.array([m.needs_stationary and not system.at_limits for m in MEASURES.values()])
    meaningless = np.array([m.lacks_meaning(system) for m in MEASURES.values()])
    return np.where(meaningless | (needs & ~system.stationary[..., None]), np.nan, values)


@np.errstate(divide="ignore", invalid="ignore")
def sensitivity(system: System, name: str) -> FloatArray:
    """Derivative of a measure by each entry of B, NaN where there is none."""
    measure = MEASURES[name]
    slope = np.asarray(measure.slope(measure.base(system), system.B.shape[-1]))
    gradient = slope[..., None, None] * measure.gradient(system)
    return np.where(np.isfinite(gradient) & (not measure.lacks_meaning(system)), gradient, np.nan)

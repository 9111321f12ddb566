"""Whether one model is another with some parameters fixed or shared."""

import numpy as np
from scipy.linalg import block_diag

from marstab._base import FloatArray, listing
from marstab._findings import Keyword
from marstab.data.panel import Panel
from marstab.families.family import Family
from marstab.specification.specification import Specification


def _can_refine(full: Family, small: Family) -> bool:
    """Whether `full` is `small`, or becomes it at a dispersion of zero."""
    return isinstance(full, type(small)) and (full is small or small.is_raw)


def _check_conditions(full: Panel, small: Panel) -> list[int]:
    """Refuse models whose samples have different errors or causes.

    It gives the positions in `full` of the causes that `small` has in D.
    """
    one, other, names = full.conditions, small.conditions, full.surveys.covariates
    columns = [names.index(name) for name in small.surveys.covariates if name in names]
    same = len(columns) == len(small.surveys.covariates)
    if same and one.covariates is not None and other.covariates is not None:
        same = np.allclose(one.covariates[..., columns], other.covariates, 1e-12, 0, True)
    if not (
        same
        and np.array_equal(one.variance, other.variance)  # type: ignore[arg-type]
        and (other.error_level is None or np.array_equal(one.error_level, other.error_level))  # type: ignore[arg-type]
    ):
        raise ValueError(
            "The models are not nested: they differ in obs_variance or obs_cv, or the "
            "restricted one has an obs_formula or obs_error_by that the other lacks."
        )
    return columns


def check_same_times(panels: list[Panel]) -> None:
    """Refuse to compare likelihoods of which only some have time effects."""
    if len({panel.times is None for panel in panels}) > 1:
        raise ValueError(
            "With time_effects the likelihood is that of the differences among segments, so it "
            "cannot be compared with one without. diagnostics().shared_times tests for them."
        )


def _check_data(full: Specification, small: Specification) -> None:
    one, other = full.panel, small.panel
    check_same_times([one, other])
    extra = [name for name in other.covariates if name not in one.covariates]
    if extra:
        raise ValueError(
            f"The models are not nested: only the restricted one has {listing(extra)}."
        )
    columns = np.array([one.covariates.index(name) for name in other.covariates], dtype=np.intp)
    given = ~other.from_state
    same_samples = (
        one.species == other.species
        and np.array_equal(one.surveys.species, other.surveys.species)
        and np.array_equal(one.size, other.size, equal_nan=True)
        and np.array_equal(one.not_normal, other.not_normal)
        and all(map(_can_refine, one.surveys.families, other.surveys.families))
        and np.array_equal(one.series, other.series, equal_nan=True)
    )
    if same_samples and not np.array_equal(one.contiguous, other.contiguous):
        raise ValueError(
            "The models are not fitted to the same data: one has steps that the other lacks. If "
            f"its groups or segments cut a series, pass that column as {Keyword('segments')} to "
            "the other."
        )
    if not (
        same_samples
        and np.array_equal(full.counted, small.counted)
        and np.array_equal(one.interval, other.interval)  # type: ignore[arg-type]
        and np.array_equal(one.absent_surveys, other.absent_surveys)
        and np.allclose(one.u[:, columns[given]], other.u[:, given], 1e-12, 0, equal_nan=True)
    ):
        raise ValueError(
            "The models are not fitted to the same data. They need the same species, "
            "rows, segments, transforms and families, and the same values in the likelihood."
        )
    if other.clusters and not (
        one.clusters and np.array_equal(one.clusters.number, other.clusters.number)
    ):
        raise ValueError("The models are not nested: the full one lacks the other's random labels.")
    same_places = np.array_equal(one.in_state[columns], other.in_state)
    same_orders = one.arima_orders == other.arima_orders and one.n_factors == other.n_factors
    same_noise = np.array_equal(one.weights, other.weights)
    if not (
        same_places and same_orders and same_noise and full.choices.has_same_start(small.choices)
    ):
        raise ValueError(
            "The models are not nested: they differ in initialization, covariates_in, "
            "noise_scale, factors or the order of a latent covariate."
        )


def _embedded(full: Specification, small: Specification, params: FloatArray) -> FloatArray | None:
    """The full model's parameters that give the restricted model at `params`, if any."""
    group = small.panel.stratum[np.unique(full.panel.stratum, return_index=True)[1]]
    m = small.structure.matrices(params)
    coef = np.zeros(full.structure.index.coef.shape)
    columns = [full.panel.columns.names.index(name) for name in small.panel.columns.names]
    coef[..., columns] = small.panel.regressors.at_zero(m.coef)[group]
    regressors = full.panel.regressors
    coef = regressors.plain.moved(coef, regressors)
    D, R = np.zeros(full.structure.index.D.shape), m.R[group]
    D[..., _check_conditions(full.panel, small.panel)] = m.D[group]
    if full.panel.surveys.error_levels and not small.panel.surveys.error_levels:
        surveys = len(full.panel.surveys.names)
        copies = [R[:, :surveys, :surveys]] * len(full.panel.surveys.error_levels)
        R = np.array([block_diag(*x) for x in zip(*copies, R[:, surveys:, surveys:], strict=True)])
    wanted = m.of_strata(group)._replace(coef=coef, D=D, R=R)
    if small.intercepts is None:
        wanted = wanted._replace(V=full.structure.zeros().V, G=full.structure.zeros().G)
    found = full.structure.nearest(wanted)
    pairs = zip(full.structure.matrices(found), wanted, strict=True)
    nested = np.array_equal(group[full.panel.stratum], small.panel.stratum)
    return found if nested and all(np.allclose(*pair, 1e-9, 1e-12) for pair in pairs) else None


def embed(full: Specification, small: Specification, params: FloatArray) -> FloatArray:
    """The parameters of `full` that give `small` at `params`. Refuses models not nested."""
    _check_data(full, small)
    structure = small.structure
    trial = 1e3 * np.random.default_rng(0).uniform(1, 2, structure.size)
    signs = np.where(structure.is_variance, 1, -1)
    points = [x.clip(structure.lower, structure.upper) for x in (trial, signs * trial)]
    found = [_embedded(full, small, point) for point in (*points, params)]
    if any(x is None for x in found) or structure.size >= full.structure.size:
        raise ValueError(
            "The models are not nested: the restricted one must be the other with some "
            "parameters fixed or shared. Call full.compare_lr_test(restricted), or "
            "compare them by AIC."
        )
    return np.asarray(found[-1])

"""From a definition to a `Fitted`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab._base import FloatArray, IntArray, check_choice
from marstab.estimation import boundary
from marstab.estimation.base import GIVEN, Estimate, Estimator, FitOptions
from marstab.estimation.dispatch import choose
from marstab.fit.fitted import Fitted, kept_with_fit
from marstab.fit.standard_errors import COV_TYPES
from marstab.specification import capabilities, remedies
from marstab.specification.canonical import in_order, triangular_root
from marstab.specification.definition import Definition
from marstab.specification.specification import Specification
from marstab.specification.transforms import further_states

_AS_REGRESSION = (
    "Least squares takes every value as exact and each first row as given: "
    "obs_error, obs_ratio, latent and initialization were not used."
)


def _still_there(definition: Definition, fixed: Mapping[str, float]) -> dict[str, float]:
    names = definition.spec.structure.names if fixed else ()
    return {name: fixed[name] for name in names if name in fixed}


def _checked(cov_type: str | None, definition: Definition) -> str | None:
    if cov_type not in (None, "none"):
        capabilities.require(definition.spec, "cov_type")
    if cov_type in COV_TYPES.keys() - {"approx", "none"}:
        capabilities.require(definition.spec, capabilities.FORECAST_ERRORS)
    return cov_type and check_choice("cov_type", cov_type, list(COV_TYPES))


def _estimator_of(spec: Specification, estimate: Estimate) -> Estimator:
    if estimate.replaced is not None:
        spec = spec.kept_off_zero(estimate.replaced.strata)
    return choose(spec, estimate.method)


def check(definition: Definition) -> None:
    """Refuse, without fitting it, a model that its data cannot determine."""
    with remedies.checking(definition.source, definition.options):
        choose(definition.spec, None).check()


def _estimated(
    definition: Definition, spec: Specification, options: FitOptions, method: str | None
) -> tuple[Estimator, Estimate]:
    estimator = choose(spec, method)
    with remedies.checking(definition.source, definition.options):
        estimator.check()
        estimate = estimator.fit(options)
    if definition.options.boundary == "auto":
        estimate = boundary.off_the_boundary(estimator, estimate, options)
    if estimate.replaced is not None:
        estimator = _estimator_of(spec, estimate)
    params = further_states.oriented(spec.panel, spec.structure, estimate.params)
    return estimator, replace(estimate, params=params)


def fit(
    definition: Definition,
    fixed: Mapping[str, float],
    options: FitOptions,
    cov_type: str | None = None,
    method: str | None = None,
) -> Fitted:
    """Estimate the parameters that are not `fixed`."""
    fixed, cov_type = _still_there(definition, fixed), _checked(cov_type, definition)
    estimator, estimate = _estimated(definition, definition.spec.with_fixed(fixed), options, method)
    notes = tuple(estimator.notes)
    if estimate.sites is not None:
        definition = definition.with_deviations(*estimate.sites)
        estimator = _estimator_of(definition.spec.with_fixed(fixed), estimate)
    return Fitted(definition, definition.labels, estimator, estimate, fixed, cov_type, notes)


def refit(
    definition: Definition,
    fixed: Mapping[str, float],
    *,
    variant: Callable[[Specification], Specification] | None = None,
    start: FloatArray | None = None,
    starts: int | None = 1,
    method: str | None = None,
    quick: bool = False,
) -> Fitted:
    """A fit that a check, a search or a validation makes. Every such fit comes through here.

    Parameters
    ----------
    definition, fixed
        The model, and the parameters that are held, of which it may lack some.
    variant : callable, optional
        A change that no keyword can make, such as other rows or one more parameter. The result's
        parameters are then those of its own `structure`, and not of `definition`.
    start : array, optional
        The first start.
    starts : int or None
        How many starts; None for as many as a user's fit would have.
    method : str, optional
        The name of an estimator, if it is not to be the usual one.
    quick : bool
        Search less exactly, and take short cuts with the errors of all but the species' effects.
    """
    options = FitOptions(start, starts)
    if quick:
        definition = replace(definition, spec=definition.spec.quick())
    if variant is None:
        return fit(definition, fixed, options, method=method)
    fixed = _still_there(definition, fixed)
    spec = variant(definition.spec.with_fixed(fixed))
    estimator, estimate = _estimated(definition, spec, options, method)
    return Fitted(definition, definition.labels, estimator, estimate, fixed)


def off_the_boundary(plain: Fitted) -> Fitted:
    """A fit that was made with boundary="allow", as it would have been by default."""
    estimate = boundary.off_the_boundary(plain.estimator, plain.estimate, FitOptions(starts=1))
    if estimate.replaced is None:
        return plain
    return replace(plain, estimator=_estimator_of(plain.spec, estimate), estimate=estimate)


def fit_cls(definition: Definition, fixed: Mapping[str, float], cov_type: str | None) -> Fitted:
    """Conditional least squares, for the nearest model that is a regression."""
    capabilities.require(definition.spec.with_fixed(fixed), "fit_cls")
    if definition.spec.is_regression:
        return fit(definition, fixed, FitOptions(), cov_type, "cls")
    nearest = definition.with_options(definition.options.as_regression())
    fitted = fit(nearest, fixed, FitOptions(), cov_type, "cls")
    return replace(fitted, notes=(*fitted.notes, _AS_REGRESSION))


def at(
    definition: Definition, estimate: Estimate, fixed: Mapping[str, float], cov_type: str | None
) -> Fitted:
    """The model at an estimate that was made elsewhere."""
    fixed = _still_there(definition, fixed)
    estimator = _estimator_of(definition.spec.with_fixed(fixed), estimate)
    return Fitted(
        definition, definition.labels, estimator, estimate, fixed, _checked(cov_type, definition)
    )


def given(
    definition: Definition, params: FloatArray, fixed: Mapping[str, float], cov_type: str | None
) -> Fitted:
    """The model at free parameters that were not estimated."""
    return at(definition, Estimate(params, GIVEN), fixed, cov_type)


class Twin(NamedTuple):
    """A fit in the canonical order, to simulate from. It has no labels of its own."""

    fitted: Fitted
    back: IntArray | slice  # what takes its parameters to the user's order


@kept_with_fit
def canonical(fitted: Fitted) -> Twin:
    spec, order = in_order(fitted.spec, fitted.order)
    estimate = replace(fitted.estimate, params=fitted.params[order], replaced=None)
    estimator = choose(spec, estimate.method)
    return Twin(
        replace(fitted, estimator=estimator, estimate=estimate, only_rows=None), np.argsort(order)
    )


def root_for_twin(fitted: Fitted, block: Estimator, at: IntArray) -> FloatArray | None:
    """`ObservedInformation.root` for the parameters `at` of the twin, which are one `block`.

    It comes from the fit's own curvature, which its standard errors have already paid for.
    """
    twin = canonical(fitted)
    params, theirs = (
        twin.fitted.params[at],
        np.argsort(np.arange(fitted.structure.size)[twin.back])[at],
    )
    if fitted.errors.on_boundary.any():  # There one set of coordinates does not give the other.
        root = block.curvature(params).root
        return None if root is None else triangular_root(block.spec, params, root)
    own, places = next(x for x in fitted.estimator.independent_blocks if theirs[0] in x[1])
    if (root := own.curvature(fitted.params[places]).root) is None:
        return None
    old, new = own.spec.coordinates, block.spec.coordinates
    moves = old.jacobian(old.from_params(fitted.params[places])) @ root
    moves = moves[pd.Index(places).get_indexer(theirs)]
    moves = np.linalg.solve(new.jacobian(new.from_params(params)), moves)
    return triangular_root(block.spec, params, moves)

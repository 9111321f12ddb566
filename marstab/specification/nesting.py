"""Whether one model is another with some parameters fixed or shared."""

import numpy as np

from marstab._base import FloatArray, listing
from marstab.specification.specification import Specification


def _check_data(full: Specification, small: Specification) -> None:
    one, other = full.panel, small.panel
    extra = [name for name in other.covariates if name not in one.covariates]
    if extra:
        raise ValueError(
            f"The models are not nested: only the restricted one has {listing(extra)}."
        )
    columns = [one.covariates.index(name) for name in other.covariates]
    same = (
        one.species == other.species
        and np.array_equal(one.series, other.series, equal_nan=True)
        and np.array_equal(full.counted, small.counted)
        and np.array_equal(one.linked, other.linked)
        and np.allclose(one.u[:, columns], other.u, 1e-12, 0, equal_nan=True)
    )
    if not same:
        raise ValueError(
            "The models are not fitted to the same data. They need the same species, "
            "rows, segments and transforms, and the same values in the likelihood."
        )
    same_places = np.array_equal(one.in_state[columns], other.in_state)
    if not (same_places and full.kinds.has_same_parts(small.kinds)):
        raise ValueError(
            "The models are not nested: they differ in initialization, covariates_in or "
            "the order of a latent covariate."
        )


def _embedded(full: Specification, small: Specification, params: FloatArray) -> FloatArray | None:
    """The full model's parameters that give the restricted model at `params`, if any."""
    group = small.panel.group[[span.start for span in full.panel.spans]]
    m, p = small.structure.matrices(params), len(full.panel.species)
    coef = np.zeros(full.structure.index.coef.shape)
    columns = [1 + p + full.panel.covariates.index(name) for name in small.panel.covariates]
    coef[..., [*range(1 + p), *columns]] = m.coef[group]
    wanted = m.of_groups(group)._replace(coef=coef)
    found = full.structure.nearest(wanted)
    pairs = zip(full.structure.matrices(found), wanted, strict=True)
    nested = np.array_equal(group[full.panel.group], small.panel.group)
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

"""Refusals of models that the data cannot determine, made before any fitting."""

from collections.abc import Sequence

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray, counted, listing
from marstab.data.panel import Panel
from marstab.estimation.least_squares import LeastSquares
from marstab.specification.parameters import Structure

_FEWER = 'Use fewer species or covariates, fix coefficients at zero, pass process_cov="diagonal"'


def _within(group: int | None, groups: Sequence[str]) -> str:
    return f" in group {groups[group]}" if group is not None and len(groups) > 1 else ""


def check_length(
    panel: Panel, structure: Structure, rows: BoolArray, groups: Sequence[str]
) -> None:
    """Refuse a species with fewer values in `rows` than its equation needs."""
    coef, noise = structure.index.coef, structure.index.noise
    values = np.zeros(coef.shape[:2])
    np.add.at(values, panel.group[rows], np.isfinite(panel.mean[rows]))
    cells = np.concatenate([coef, noise], axis=-1)
    uses = np.bincount(coef.ravel() + 1, minlength=structure.size + 1)
    lower = np.where(np.tri(noise.shape[-1], dtype=bool), noise, -1)
    uses += np.bincount(lower.ravel() + 1, minlength=structure.size + 1)
    uses[0] = 0
    own = (uses[cells + 1] == 1).sum(axis=-1)
    common = (cells == cells[0]).all(axis=0) & (uses[cells[0] + 1] == len(cells))
    pooled = own.sum(axis=0) + common.sum(axis=-1) * (len(cells) > 1)
    scopes = [*zip(range(len(own)), own, values, strict=True)]
    for group, needs, has in [*scopes, (None, pooled, values.sum(axis=0))]:
        for i in np.flatnonzero(needs > has)[:1]:
            share = ", or share more between groups (varying=)" * (len(groups) > 1)
            raise ValueError(
                f"Too few transitions: {panel.species[i]} has {has[i]:.0f}"
                f"{_within(group, groups)}, for {counted(needs[i], 'parameter')} in its "
                f"equation. {_FEWER}{share}."
            )
    if values.sum() + np.isfinite(panel.u[:, panel.latent]).sum() < structure.size:
        raise ValueError(
            f"Too few transitions: {values.sum():.0f} values for {structure.size} "
            f"parameters. {_FEWER}."
        )


def _dependent(gram: FloatArray) -> IntArray:
    """The columns that take part in an exact linear relation, if there is one."""
    size = np.sqrt(np.diagonal(gram))
    if not size.all():
        return np.flatnonzero(size == 0)[:1]
    values, vectors = np.linalg.eigh(gram / size / size[:, None])
    if not values.size or values[0] > 1e-13 * len(gram):
        return np.array([], dtype=np.intp)
    return np.flatnonzero(np.abs(vectors[:, 0]) > 1e-4)


def check_collinearity(
    panel: Panel, solver: LeastSquares, moments: FloatArray, groups: Sequence[str]
) -> None:
    """Refuse coefficients whose regressors are linearly dependent."""
    index, adjacent = (
        solver.structure.index.coef,
        panel.linked & panel.seen & np.roll(panel.seen, 1),
    )
    if not adjacent.any() and (solver.structure.index.B >= 0).any():
        raise ValueError("No two samples are one step apart. Pass a longer step.")
    p, c = index.shape[1:]
    xx, found = moments[:, :c, :c], []
    if solver.plain:
        free = np.flatnonzero(index[0, 0] >= 0)
        for g, gram in enumerate(xx.sum(axis=0)[None] if solver.pooled else xx):
            found.append(index[g, 0, free[_dependent(gram[free[:, None], free])]])
    else:
        weights = np.broadcast_to(np.eye(p), (len(xx), p, p))
        for equations in solver.separate:
            found.append(equations.params[_dependent(equations.gram(xx, weights))])
    for params in (params for params in found if params.size):
        owners, _, j = np.nonzero(np.isin(index, params))
        causes = ["the intercept", *panel.species, *panel.covariates]
        names = [causes[column] for column in np.unique(j)]
        where = _within(int(owners[0]) if np.ptp(owners) == 0 else None, groups)
        problem = (
            f"{listing(names)} are collinear{where}: one is constant, or a sum of "
            "multiples of the others"
            if len(names) > 1
            else f"{names[0]} is zero throughout{where}"
        )
        raise ValueError(
            f"{problem}, so {listing(np.array(solver.structure.names)[params], 4)} cannot "
            "be estimated. Leave a column out, fix or share its effect with a constraint, or "
            "centre one that varies little beside its mean."
        )


def check_noise(panel: Panel, Q: FloatArray, moments: FloatArray, groups: Sequence[str]) -> None:
    """Refuse a fit that leaves some species, or a sum of them, no noise at all."""
    p = len(panel.species)
    for g, (noise, own) in enumerate(zip(Q, moments, strict=True)):
        size = np.diagonal(own)[-p:] / max(own[0, 0], 1)
        exact = np.flatnonzero(~(np.diagonal(noise) > 1e-13 * size))
        exact = exact if exact.size else _dependent(noise)
        if exact.size:
            raise ValueError(
                f"The model leaves no noise in {listing(np.array(panel.species)[exact])}"
                f"{_within(g, groups)}, so the likelihood has no maximum. A species may "
                "be constant or computed from other columns, or there are too few "
                f"transitions. {_FEWER}."
            )

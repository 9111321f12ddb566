"""Refusals of models that the data cannot determine, made before any fitting."""

from itertools import compress

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray, counted, listing
from marstab._findings import Finding, Keyword, Refused, passing
from marstab.data.panel import Panel
from marstab.estimation.least_squares import LeastSquares
from marstab.specification.structure import Structure, are_shared
from marstab.specification.variation import never_seen

# A covariate that is never larger than this is taken for the rounding error of a zero.
_RESIDUE = 1e-10
_DIAGONAL = [passing(process_cov="diagonal")]
_FEWER = "It also helps to use fewer species or covariates, or to fix coefficients at zero"


def _within(stratum: int | None, panel: Panel) -> str:
    return f" in group {panel.strata[stratum]}" if stratum is not None and panel.strata else ""


def check_length(panel: Panel, structure: Structure, rows: BoolArray) -> None:
    """Refuse a species with fewer values in `rows` than its equation needs."""
    coef, noise = structure.index.coef, structure.index.noise
    values = np.zeros(coef.shape[:2])
    np.add.at(values, panel.stratum[rows], np.isfinite(panel.mean[rows]))
    cells = np.concatenate([coef, noise], axis=-1)
    uses = np.bincount(coef.ravel() + 1, minlength=structure.size + 1)
    lower = np.where(np.tri(noise.shape[-1], dtype=bool), noise, -1)
    uses += np.bincount(lower.ravel() + 1, minlength=structure.size + 1)
    uses[0] = 0
    unshared = (uses[cells + 1] == 1).sum(axis=-1)
    common = (cells == cells[0]).all(axis=0) & (uses[cells[0] + 1] == len(cells))
    pooled = unshared.sum(axis=0) + common.sum(axis=-1) * (len(cells) > 1)
    scopes = [*zip(range(len(values)), unshared, values, strict=True)]
    for stratum, needs, has in [*scopes, (None, pooled, values.sum(axis=0))]:
        if (needs > has).any():
            i = np.argmax(needs > has)
            share = (
                (f", or share more between groups ({Keyword('varying')})") if panel.strata else ""
            )
            share += ", or use fewer lags" if panel.regressors.order > 1 else ""
            raise Refused(
                Finding(
                    "few_transitions",
                    f"Too few transitions: {panel.species[i]} has {has[i]:.0f}"
                    f"{_within(stratum, panel)}, for {counted(needs[i], 'parameter')} in its "
                    "equation.",
                    _DIAGONAL if has[i] else [],
                    f"{_FEWER}{share}." if has[i] else f"Leave it out{share}.",
                )
            )
    samples = np.isfinite(panel.rough[rows]).sum()
    if samples + np.isfinite(panel.series[:, panel.y[0].size :]).sum() < structure.size:
        problem = f"Too few transitions: {samples} values for {structure.size} parameters."
        raise Refused(Finding("few_values", problem, _DIAGONAL, f"{_FEWER}."))


def check_seen(panel: Panel, structure: Structure) -> None:
    """Refuse a species that a stratum never had, if its own intercept there could fall for ever."""
    index = structure.index.A
    own = (index >= 0) & ~are_shared(index)
    for g, rows in enumerate(panel.stratum_rows if not panel.surveys.are_normal else []):
        found = never_seen(panel, rows)
        for i in np.flatnonzero(own[g]):
            names = list(compress(panel.surveys.names, panel.surveys.species == i))
            if all(name in found for name in names):
                raise ValueError(
                    f"{names[0]}{_within(g, panel)} {found[names[0]]}, so its intercept there "
                    "has no estimate. Leave out the species or the group."
                )


def _dependent(gram: FloatArray) -> IntArray:
    """The columns that take part in an exact linear relation, if there is one."""
    size = np.sqrt(np.diagonal(gram))
    if not size.all():
        return np.flatnonzero(size == 0)[:1]
    scaled = gram / size / size[:, None]
    try:  # This succeeds if the least eigenvalue is above the margin, and is far quicker.
        np.linalg.cholesky(scaled - 1e-13 * len(gram) * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return np.flatnonzero(np.abs(np.linalg.eigh(scaled).eigenvectors[:, 0]) > 1e-4)
    return np.array([], dtype=np.intp)


def _check_residue(panel: Panel, structure: Structure) -> None:
    """Refuse the effect of a covariate, such as sin(pi t), that is zero but for rounding."""
    u = np.nan_to_num(panel.u)
    tiny = np.abs(u).max(axis=0) < _RESIDUE
    # A real measurement that small, such as a molar concentration, is always positive.
    residue = tiny & u.any(axis=0) & (panel.u <= 0).any(axis=0)
    fitted = residue & (structure.index.C >= 0).any(axis=(0, 1))
    if fitted.any():
        j = int(fitted.argmax())
        raise ValueError(
            f"{panel.covariates[j]} is zero throughout but for rounding (at most "
            f"{np.abs(u[:, j]).max():.1g}), so its effect cannot be estimated. Leave it out, "
            "or fix its effect at 0. If the values are real, pass them in smaller units."
        )


def check_collinearity(panel: Panel, solver: LeastSquares, moments: FloatArray) -> None:
    """Refuse coefficients whose regressors are linearly dependent."""
    _check_residue(panel, solver.structure)
    index = solver.structure.index.coef
    adjacent = panel.has_step & panel.seen & np.roll(panel.seen, 1)
    if not adjacent.any() and (solver.structure.index.B >= 0).any():
        raise ValueError("No two samples are one step apart. Pass a longer step.")
    p, c = index.shape[1:]
    xx, found = moments[:, :c, :c], []
    if solver.unweighted:
        free = np.flatnonzero(index[0, 0] >= 0)
        for g, gram in enumerate(xx.sum(axis=0)[None] if solver.pooled else xx):
            found.append(index[g, 0, free[_dependent(gram[free[:, None], free])]])
    else:
        weights = np.broadcast_to(np.eye(p), (len(xx), p, p))
        for equations in solver.separate:
            found.append(equations.params[_dependent(equations.gram(xx, weights))])
    for params in (params for params in found if params.size):
        owners, _, j = np.nonzero(np.isin(index, params))
        names = panel.columns.names_of(np.unique(j))
        where = _within(int(owners[0]) if np.ptp(owners) == 0 else None, panel)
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


def check_noise(panel: Panel, Q: FloatArray, moments: FloatArray) -> None:
    """Refuse a fit that leaves some species, or a sum of them, no noise at all."""
    p = len(panel.species)
    for g, (noise, products) in enumerate(zip(Q, moments, strict=True)):
        size = np.diagonal(products)[-p:] / max(products[0, 0], 1)
        exact = np.flatnonzero(~(np.diagonal(noise) > 1e-13 * size))
        exact = exact if exact.size else _dependent(noise)
        if exact.size:
            raise Refused(
                Finding(
                    "no_noise",
                    f"The model leaves no noise in {listing(np.array(panel.species)[exact])}"
                    f"{_within(g, panel)}, so the likelihood has no maximum. A species may "
                    "be constant or computed from other columns, or there are too few "
                    "transitions.",
                    _DIAGONAL,
                    f"{_FEWER}.",
                )
            )

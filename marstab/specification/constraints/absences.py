"""Which of the shifts for a species' absence the data can tell from the other terms."""

import numpy as np

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.data.source import Source
from marstab.specification.constraints.coefficients import CoefficientMap


def cross_products(panel: Panel, source: Source) -> FloatArray:
    """Products of [1, moderators, absences] over each species' steps: (groups, species, k, k).

    Any learnt ones are added, so that new rows keep every shift that the fit had. Zeros do not
    count, since a shift that they alone decide would fall for ever.
    """
    z = np.nan_to_num(panel.u[:, panel.moderators] - panel.moderator_means)
    terms = np.column_stack([np.ones(len(z)), z, panel.u[:, panel.absences.ravel()]])
    steps = panel.has_step[:, None] & panel.was_present & np.isfinite(panel.mean)
    steps &= ~(panel.only_zeros & source.counts_extinctions)
    products = np.array(
        [[terms[span][at].T @ terms[span][at] for at in steps[span].T] for span in panel.spans]
    )
    return products + panel.preferring(source.learnt.absence_products, 0 * products)


def _independent(products: FloatArray, candidates: list[int]) -> list[int]:
    """The `candidates` that are no combination of the ones before them."""
    kept, left = [], products.copy()
    for k in candidates:
        if left[k, k] > 1e-9 * products[k, k]:
            kept.append(k)
            left -= np.outer(left[k], left[k]) / left[k, k]
    return kept


def without_idle_shifts(cells: CoefficientMap, panel: Panel, source: Source) -> CoefficientMap:
    """Fix at 0 the shifts that cannot be told from other terms, or of species with no effect."""
    p, free, products = len(panel.species), cells.label >= 0, cross_products(panel, source)
    # These are columns of [A, B, C]: the terms, and for each shift the effect that needs it.
    shifts = 1 + p + panel.absences.ravel()
    columns = np.concatenate([[0], 1 + p + panel.moderators, shifts])
    effects = np.append(1 + np.arange(p), 1 + p + panel.regressors.moderated.column)
    wanted = free[..., columns]
    wanted[..., -len(shifts) :] &= (free | (cells.constant != 0))[..., effects]
    idle = free & np.isin(np.arange(free.shape[-1]), shifts)
    for g, i in np.ndindex(free.shape[:2]):
        # The groups that share this intercept tell the shifts from it together.
        sharing = cells.label[:, i, 0] == cells.label[g, i, 0]
        candidates = np.flatnonzero(wanted[g, i]).tolist()
        idle[g, i, columns[_independent(products[sharing, i].sum(axis=0), candidates)]] = False
    return cells._replace(label=np.where(idle, -1, cells.label), weight=cells.weight * ~idle)

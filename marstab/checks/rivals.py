"""Other explanations of a link, which the data can seldom rule out: noise, error and a driver."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from marstab._base import BoolArray, FloatArray
from marstab.checks.omissions import LEVEL
from marstab.checks.regression import regressors
from marstab.fit import fitting, goodness
from marstab.fit.fitted import Fitted
from marstab.hypothesis import links, parameters
from marstab.specification import capabilities
from marstab.specification.options import Options

WITHIN_AIC = 4  # of the best model, for a rival that the data do not reject
_WORTH_KEEPING = 0.05  # the p-value up to which a link is free in the rivals


def sandwich_pvalues(fitted: Fitted) -> FloatArray:
    """For each link, a score test that holds whatever each row's variance is.

    With r its regressor less what the others explain, at unit length, z the standardised residuals
    and t the link's usual statistic, z + t r are the residuals without the link.
    """
    panel, structure, x = fitted.panel, fitted.structure, regressors(fitted)
    cells, tested = links.free_between(fitted), parameters.cells_to_test(fitted, "robustness")
    z = panel.over_surveys(fitted.standardised)
    spread, variance = panel.over_surveys(fitted.smoother.residual_spread), np.ones(cells.shape)
    t = np.divide(tested.estimate, tested.error, out=np.zeros(cells.shape), where=cells)
    for i in np.flatnonzero(cells.any(axis=(0, 2))):
        rows = np.flatnonzero(np.isfinite(z[:, i]) & panel.has_step)
        index, weight = (
            part.coef[panel.stratum[rows], i] for part in (structure.index, structure.weight)
        )
        params, column = np.unique(index, return_inverse=True)
        design = np.zeros((len(rows), len(params)))
        np.add.at(design, (np.arange(len(rows))[:, None], column), x[rows] * weight)
        design /= spread[rows, i, None]
        design /= np.linalg.norm(design, axis=0).clip(1e-300)
        unique_parts = np.linalg.pinv(design, 1e-9)
        residuals = z[rows, i] / np.sqrt(np.mean(z[rows, i] ** 2))
        for g, j in np.argwhere(cells[:, i]):
            r = unique_parts[params.searchsorted(structure.index.coef[g, i, j]) % len(params)]
            r = r / max(np.linalg.norm(r), 1e-300) * np.sign(structure.weight.coef[g, i, j])
            variance[g, i, j] = r**2 @ (residuals + t[g, i, j] * r) ** 2
    return 2 * stats.norm.sf(np.abs(t) / np.sqrt(variance.clip(1e-300)))[cells]


class Rival(NamedTuple):
    """A fit with one more explanation, and how far its AIC lies above the fit's without."""

    fitted: Fitted
    aic_difference: float


def _keywords(fitted: Fitted) -> Iterator[tuple[str, Options]]:
    """The rivals that a model does not include already."""
    options, panel = fitted.definition.options_to_refit, fitted.panel
    if not capabilities.allows(fitted.spec, "compare"):
        return
    if not (fitted.spec.observation.has_error or panel.surveys.are_raw.any()):
        yield "obs_error", replace(options, obs_error="diagonal", obs_ratio=None)
    if len(panel.species) > 1 and not panel.n_factors:
        yield "hidden_driver", replace(options, factors=1)


def _at_zero(fitted: Fitted, params: BoolArray) -> dict[str, float]:
    """Those of `params` that may be 0, by name."""
    structure = fitted.structure
    allowed = params & (structure.lower <= 0) & (structure.upper >= 0)
    return {structure.names[at]: 0.0 for at in np.flatnonzero(allowed)}


def _weak_links(fitted: Fitted) -> dict[str, float]:
    """The parameters of the links that the rivals do without, each at 0."""
    if not links.can_be_tested(fitted):
        return {}
    structure, cells = fitted.structure, links.free_between(fitted)
    is_weak = links.links(fitted, _WORTH_KEEPING, None)["pvalue"].to_numpy() > _WORTH_KEEPING
    weak = structure.uses(structure.index.coef[cells][is_weak]) & fitted.spec.effects.between
    return _at_zero(fitted, weak)


def fit_rivals(fitted: Fitted) -> dict[str, Rival | None]:
    """Each rival, with only the clearer links free; None if it cannot be fitted."""
    definition, found = fitted.definition, dict[str, Rival | None]()
    fixed, without = {**fitted.fixed, **_weak_links(fitted)}, None
    for name, options in _keywords(fitted):
        found[name] = None
        with suppress(ValueError):
            without = without or fitting.refit(definition, fixed)
            rival = fitting.refit(definition.with_options(options), fixed)
            aic = [goodness.criterion(x, "aic") for x in (rival, without)]
            found[name] = Rival(rival, aic[0] - aic[1])
    return found


def needs_links(rival: Fitted) -> bool:
    """Whether a rival with a hidden driver fits clearly worse with no link at all.

    Links and a driver can stand in for each other, which each link's own test does not see.
    """
    with suppress(ValueError):
        fixed = {**rival.fixed, **_at_zero(rival, rival.spec.effects.between)}
        alone = fitting.refit(rival.definition, fixed)
        df = rival.structure.size - alone.structure.size
        return bool(stats.chi2.sf(2 * (rival.plain.llf - alone.plain.llf), df) < LEVEL)
    return False


def not_rejected(rivals: dict[str, Rival | None]) -> dict[str, Fitted]:
    fits = {name: rival for name, rival in rivals.items() if rival is not None}
    best = min([0, *(rival.aic_difference for rival in fits.values())])
    return {name: x.fitted for name, x in fits.items() if x.aic_difference <= best + WITHIN_AIC}

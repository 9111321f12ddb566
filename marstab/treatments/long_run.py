"""Where a lasting change in a covariate leads."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from marstab._base import FloatArray
from marstab.checks.envelope import Envelope, is_quick_to_resample
from marstab.checks.other_models import Refitted
from marstab.checks.sensitivity import SensitivityAnalysis
from marstab.dynamics.measures import System
from marstab.fit.fitted import Fitted
from marstab.hypothesis import parameters
from marstab.numerics import linalg
from marstab.resampling.bootstrap import quick_bootstrap
from marstab.resampling.intervals import Percentiles
from marstab.treatments.whole_plots import whole_plots


def models_of(fitted: Fitted, analysis: SensitivityAnalysis | None) -> Iterator[Fitted]:
    """The model of the estimates, and then each other of the envelope that is a fit of its own."""
    yield fitted
    for model in Envelope(analysis).members.values() if analysis is not None else ():
        if isinstance(model, Refitted) and model.fitted is not fitted:
            yield model.fitted


def draws_of(fitted: Fitted) -> FloatArray | None:
    """Parameters whose percentiles give intervals; None if there can be none, or not quickly."""
    if not (fitted.has_errors and is_quick_to_resample(fitted)):
        return None
    try:
        return quick_bootstrap(fitted).calibration.for_smooth_functions
    except ValueError:  # No replicate could be refitted.
        return None


def _response(system: System) -> FloatArray:
    """The lasting change in each species (row) from a steady push on each; NaN if there is none."""
    p, size = system.n_species, system.B.shape[-1]
    if system.rates is None:
        return linalg.equilibrium(system.B, np.eye(size, p), system.stationary)[..., :p, :]
    return np.where(system.stationary[..., None, None], -np.linalg.pinv(system.rates.B), np.nan)


def _summed_over_lags(system: System) -> FloatArray:
    """B, or the rates, with a column for each species."""
    p = system.n_species
    return (system.rates or system).B[..., :p, :] @ np.eye(p)[system.species_of_state]


def effects_at(fitted: Fitted, params: FloatArray, column: int, by_plots: bool) -> FloatArray:
    """The covariate's effect on one step, as (any stack, strata, species)."""
    plots = whole_plots(fitted).get(column) if by_plots else None
    if plots is None:
        return fitted.structure.matrices(params).C[..., column]
    # Another B would leave other growth unexplained in the plots that have the treatment.
    change = _summed_over_lags(fitted.spec.systems(params)) - _summed_over_lags(fitted.systems)
    return plots.estimate - (change * plots.past).sum(axis=-1)


def change(fitted: Fitted, params: FloatArray, column: int, by_plots: bool) -> FloatArray:
    """Each state's lasting change for each unit of a covariate, as (any stack, strata, species)."""
    effects = effects_at(fitted, params, column, by_plots)
    if not fitted.panel.in_state[column]:  # It shifts what is seen, at once and for good.
        return effects
    return linalg.apply(_response(fitted.spec.systems(params)), effects)


def _margin_beyond(
    fitted: Fitted, draws: FloatArray, column: int, by_plots: bool, alpha: float
) -> FloatArray:
    """The margin of error that the draws lack: that among the plots, or among the times."""
    response, plots = (
        _response(fitted.systems),
        whole_plots(fitted).get(column) if by_plots else None,
    )
    if plots is not None:
        error = np.linalg.norm(plots.own_parts @ response.mT, axis=1)
        return np.where(plots.df > 0, stats.t.isf(alpha / 2, plots.df.clip(1)) * error, np.inf)
    if fitted.panel.times is None:
        return np.zeros(response.shape[:-1])
    cell = fitted.panel.columns.covariates[column]
    _, error, df = (part[..., cell] for part in parameters.cells_to_test(fitted, "effects"))
    drawn = stats.norm.isf(alpha / 2) * effects_at(fitted, draws, column, False).std(axis=0)
    lacking = ((stats.t.isf(alpha / 2, df) * error) ** 2 - drawn**2).clip(0)
    return np.sqrt(linalg.apply(response**2, lacking))


def ends(
    fitted: Fitted, column: int, by_plots: bool, alpha: float, is_trend: bool = False
) -> FloatArray:
    """The interval of `change`, as (2, strata, species).

    If over alpha / 2 of the draws have no long run, it has no end in the direction of the estimate.
    """
    centre, draws = change(fitted, fitted.params, column, by_plots), draws_of(fitted)
    if draws is None:
        return np.stack([centre, centre]) + np.nan
    drawn = change(fitted, draws, column, by_plots)
    found = Percentiles(drawn.reshape(len(draws), -1)).ends(alpha).reshape(2, *centre.shape)
    # The data show a trend, or the differences among plots, whatever B is.
    if not (is_trend or (by_plots and column in whole_plots(fitted))):
        is_open = np.isnan(drawn).mean(axis=0) > alpha / 2
        found = np.where(
            is_open & (np.stack([-centre, centre]) > 0), [[[-np.inf]], [[np.inf]]], found
        )
    reach = np.stack([centre - found[0], found[1] - centre]).clip(0)
    reach = np.hypot(reach, _margin_beyond(fitted, draws, column, by_plots, alpha))
    return centre + reach * [[[-1]], [[1]]]

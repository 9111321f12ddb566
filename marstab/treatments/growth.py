"""How fast each species rises or falls in the long run."""

import numpy as np
import pandas as pd
from scipy import stats

from marstab._base import FloatArray
from marstab.fit import terms, wording
from marstab.fit.fitted import Fitted
from marstab.fit.random_walks import has_fixed_unit_root, is_random_walk
from marstab.hypothesis import parameters
from marstab.numerics import linalg
from marstab.numerics.grouping import average
from marstab.resampling.intervals import Percentiles
from marstab.treatments import long_run
from marstab.treatments.effects import TAKEN_FOR_LOGS
from marstab.what_if.scales import are_taken_for_logs, units_of

_FEWEST_DF = 4  # With fewer, intervals covered over 0.96 in simulations of 20 to 50 years.
_FOR_EVER = 2**16  # steps, after which all that is left of a push is what a unit root keeps


def _mean_inputs(fitted: Fitted) -> FloatArray:
    """Each stratum's mean of what multiplies each column of [A, B, C]; 0 for the species."""
    panel = fitted.panel
    inputs = np.zeros((panel.n_strata, len(panel.columns.role)))
    used = np.where(terms.used_rows(fitted)[:, None], panel.filled_u, np.nan)
    acts = panel.is_exog | np.isin(np.arange(len(panel.covariates)), panel.moderators)
    inputs[:, 0], inputs[:, panel.columns.covariates] = (
        1,
        np.nan_to_num(panel.stratum_means(used)) * acts,
    )
    return inputs


def _margin_among(fitted: Fitted, label: FloatArray, alpha: float) -> FloatArray:
    """The margin of error of the mean change, with the rows of each `label` as one replicate."""
    panel, states = (
        fitted.panel,
        fitted.smoother.variables("smoothed").mean[:, : len(fitted.species)],
    )
    changes = (states - np.roll(states, 1, axis=0)) / panel.step_lengths[:, None]
    found = np.zeros(fitted.matrices.A.shape)
    for g in range(panel.n_strata):
        rows = terms.used_rows(fitted) & (panel.stratum == g)
        number = np.unique(label[rows], return_inverse=True)[1]
        if 1 < (count := number.max(initial=0) + 1) < rows.sum():
            errors = pd.DataFrame(average(changes[rows], number, count)).sem().to_numpy()
            found[g] = stats.t.isf(alpha / 2, count - 1) * np.nan_to_num(errors)
    return found


def _df_of_noise(fitted: Fitted) -> FloatArray:
    """Satterthwaite's degrees of freedom for each process variance, as (strata, species).

    The drift's error rests on that variance, which sampling error leaves far less sure than the
    number of rows would suggest.
    """
    index = linalg.diagonal(fitted.structure.index.noise)
    errors = fitted.errors.standard_errors(fitted.cov_type)
    df = np.append(np.nan_to_num(2 * (fitted.params / errors) ** 2), np.inf)[index]
    return df.clip(_FEWEST_DF)


def _of_random_walks(fitted: Fitted, alpha: float) -> FloatArray:
    """The drift of random walks and the two ends of its interval, as (3, strata, species)."""
    structure, inputs, grid = fitted.structure, _mean_inputs(fitted), fitted.labels.grid
    drift = (fitted.matrices.coef * inputs[:, None]).sum(axis=-1)
    weights = np.zeros((*drift.shape, structure.size + 1))
    g, i, _ = np.indices(structure.index.coef.shape)
    np.add.at(weights, (g, i, structure.index.coef), structure.weight.coef * inputs[:, None])
    pivots = parameters.of_combinations(fitted, weights[..., :-1].reshape(drift.size, -1))[0]
    margin = np.diff(pivots.ends(alpha)).reshape(drift.shape) / 2
    if not fitted.spec.observation.is_exact:
        errors = pivots.error.reshape(drift.shape)
        margin = np.maximum(margin, stats.t.isf(alpha / 2, _df_of_noise(fitted)) * errors)
    # Plots may share their good and bad times, and may each have a drift of their own.
    labels = [grid.shared_steps(slice(None))] * (grid.has_several_segments and grid.keys.timed)
    labels += [] if fitted.panel.clusters is None else [fitted.panel.clusters.number[:, 0]]
    for label in labels:
        margin = np.maximum(margin, _margin_among(fitted, label, alpha))
    return drift + margin * np.array([0, -1, 1])[:, None, None]


def _of_some_walks(fitted: Fitted, alpha: float) -> FloatArray:
    """Growth and its interval where B has a unit root, and other modes that fade."""

    def drift(params: FloatArray) -> FloatArray:
        system = fitted.spec.systems(params)
        push = system.A + linalg.apply(system.C, fitted.covariate_means)
        kept = np.linalg.matrix_power(system.B, _FOR_EVER)
        return linalg.apply(kept, push)[..., : system.n_species]

    centre, draws = drift(fitted.params), long_run.draws_of(fitted)
    if draws is None:
        return centre + np.array([0, np.nan, np.nan])[:, None, None]
    with np.errstate(over="ignore", invalid="ignore"):
        ends = Percentiles(drift(draws).reshape(len(draws), -1)).ends(alpha)
    return np.vstack([centre[None], ends.reshape(2, *centre.shape)])


def trend_of(fitted: Fitted) -> tuple[int, float] | None:
    """The covariate that is a straight line in time, and its rise in a step."""
    for term in terms.terms_of(fitted):
        slope = terms.slope_in_time(fitted, term)
        if slope is not None and term.columns[0] not in fitted.panel.moderators:
            return int(term.columns[0]), slope
    return None


def can_grow(fitted: Fitted) -> bool:
    return has_fixed_unit_root(fitted) or trend_of(fitted) is not None


def growth(fitted: Fitted, alpha: float) -> pd.DataFrame:
    """The table of `MAR1Results.growth`. After `select` it comes from the full model."""
    fitted = parameters.full_model(fitted)
    if is_random_walk(fitted):
        found = _of_random_walks(fitted, alpha)
    elif has_fixed_unit_root(fitted):
        found = _of_some_walks(fitted, alpha)
    elif (trend := trend_of(fitted)) is not None:
        column, slope = trend
        centre = long_run.change(fitted, fitted.params, column, False)
        ends = np.sort(slope * long_run.ends(fitted, column, False, alpha, is_trend=True), axis=0)
        found = np.vstack([slope * centre[None], ends])
    else:
        raise ValueError(
            "This model returns to a fixed mean, so it cannot grow. Fit random walks with "
            'B="identity", or put a trend in the formula, as in "log(a) ~ year".'
        )
    found = found / wording.time_unit(fitted)[0]
    percent = 100 * np.expm1(found * units_of(fitted))
    names = ["estimate", "lower", "upper", "percent", "percent_lower", "percent_upper"]
    table = fitted.by_stratum(
        lambda g: pd.DataFrame(np.vstack([found[:, g], percent[:, g]]).T, fitted.species, names)
    )
    notes = [f"The changes are for each {wording.time_unit(fitted)[1]}."]
    table.attrs = {"alpha": alpha, "notes": notes + [TAKEN_FOR_LOGS] * are_taken_for_logs(fitted)}
    return table

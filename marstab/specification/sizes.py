"""Refusals of models whose sizes are each within their limits, and together are too large.

The factors count the copies that are held at once, roughly.
"""

from marstab._base import check_memory
from marstab.data.panel import Panel

MAX_STATES = 2000
_FEWER = "Use fewer species, lags or groups."


def check_matrices(panel: Panel) -> None:
    """Refuse a model whose cells or state-space matrices could not be held."""
    p, rows, series = len(panel.species), *panel.series.shape
    states = p + len(panel.regressors.delayed.column) + p * panel.n_levels + panel.n_factors
    states += sum(1 + sum(order) for order in panel.arima_orders)
    if states > MAX_STATES:
        raise ValueError(
            f"The state would hold {states:,} values, for {p} species with their lags; the limit "
            f"is {MAX_STATES:,}. Use fewer species or lags."
        )
    columns = 1 + 2 * p + len(panel.covariates)
    check_memory(30 * panel.n_strata * p * columns, "The parameters' cells", _FEWER)
    check_memory(3 * panel.n_strata * columns**2, "The regressors' cross-products", _FEWER)
    by_row = panel.interval, panel.present, panel.noise_scale
    steps_differ = panel.moderators.size or any(part is not None for part in by_row)
    kinds = rows if steps_differ else panel.n_strata
    check_memory(6 * kinds * states**2, "The steps' matrices", _FEWER)
    errors_differ = any(part is not None for part in panel.conditions)
    kinds = rows if errors_differ else panel.n_strata
    check_memory(
        4 * kinds * series**2, "The errors' covariances", "Use fewer replicates or species."
    )


def check_filter(rows: int, states: int, series: int) -> None:
    """Refuse a run of the Kalman filter, which keeps several matrices for every row."""
    what = f"The Kalman filter of {rows:,} rows, {states:,} states and {series:,} series"
    check_memory(
        14 * rows * max(states, series) ** 2, what, "Use fewer species, lags or replicates."
    )

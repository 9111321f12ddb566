"""Whether the data are shares of a total, and not abundances."""

import numpy as np

from marstab._base import FloatArray
from marstab.fit import wording
from marstab.fit.fitted import Fitted

_CONSTANT = 0.02  # the coefficient of variation up to which a total is fixed, but for rounding
# The usual total over its ceiling, from which the ceiling binds. Catches are far fewer than trap
# nights. Real abundances vary too much to stay so close under 1 or 100.
_OF_DEPTH, _OF_WHOLE = 0.25, 0.6
# In fewer rows, a total can be steady by chance.
_FEWEST_ROWS = 8


def _abundances(fitted: Fitted) -> FloatArray:
    """The samples with any logs undone, as (samples, surveys). Those that lack one are left out."""
    panel, surveys = fitted.panel, fitted.panel.surveys
    bases = [wording.log_base(fitted, i) or np.e for i in surveys.species]
    values = panel.y.reshape(-1, len(surveys.names))
    is_censored = panel.by_survey(panel.not_normal).reshape(values.shape) & ~surveys.are_raw
    with np.errstate(over="ignore"):
        return np.where(surveys.are_raw, values, np.where(is_censored, 0, np.power(bases, values)))


def _stay_under(totals: FloatArray, ceiling: FloatArray | float, usual: float) -> bool:
    shares = totals / ceiling
    return bool(shares.max() <= 1 + _CONSTANT and np.median(shares) >= usual)


def are_shares(fitted: Fitted) -> bool:
    """What the user said in `relative`, or else what the rows' totals show."""
    panel, given = fitted.panel, fitted.definition.options.relative
    if given is not None or len(panel.species) < 2 or not panel.surveys.are_the_species:
        return bool(given)
    totals = _abundances(fitted).sum(axis=1)
    whole = np.isfinite(totals) & (totals > 0)
    if whole.sum() < _FEWEST_ROWS:
        return False
    totals = totals[whole]
    if not panel.surveys.are_raw.all():
        has_ceiling = any(_stay_under(totals, x, _OF_WHOLE) for x in (1, 100))
        return has_ceiling or totals.std() < _CONSTANT * totals.mean()
    sizes = panel.size.reshape(len(whole), -1)[whole]
    depth = sizes[:, 0]
    is_depth = (sizes == depth[:, None]).all() and (depth % 1 == 0).all()
    rates = totals / depth
    return (
        bool(is_depth and _stay_under(totals, depth, _OF_DEPTH))
        or rates.std() < _CONSTANT * rates.mean()
    )

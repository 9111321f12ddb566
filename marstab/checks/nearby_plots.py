"""How much a correlation among plots inflates the variance of the effects.

Nearby plots share their good and bad times, and time effects remove only what all of them share.
An effect's score is the sum over times of r[t]' e[t], where r has each plot's regressor and e its
noise. With independent plots its variance would be the sum of the squares, plot by plot. The
factor is the ratio of the two. It is taken over all the effects together, and over each later
noise e[s] as well, so it is nearly exact even from a few years. Clustering each effect by its own
times would cost half the power there.
"""

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.checks.equations import Equations

_LATER = 12  # times whose noise is set against each time's regressors
_MOST_REGRESSORS = 4  # of each equation, since more would add little
_CHANCE = 2.5  # standard errors by which the factor must exceed 1, if it is to count


def _squares(r: FloatArray, e: FloatArray) -> FloatArray:
    """The sum of the squared scores, that for independent plots, and the sum of its squares."""
    found = np.zeros(3)
    for ahead in range(min(_LATER, len(e))):
        products = r[: len(e) - ahead] * e[ahead:, :, None]
        alone = (products**2).sum(axis=1)
        found += (products.sum(axis=1) ** 2).sum(), alone.sum(), (alone**2).sum()
    return found


def _by_time_and_plot(values: FloatArray, time: IntArray, plot: IntArray) -> FloatArray:
    table = np.zeros((time.max() + 1, plot.max() + 1, *values.shape[1:]))
    table[time, plot] = values
    return table


def inflation(equations: Equations) -> float:
    """The factor for the variances. It is 1 unless the plots are clearly correlated."""
    fitted, total, leverage = equations.fitted, np.zeros(3), []
    grid = fitted.labels.grid
    if not (grid.keys.timed and grid.segment[-1]):
        return 1.0
    tick = grid.shared_steps(slice(None))
    for equation in equations:
        time = np.unique(tick[equation.rows], return_inverse=True)[1]
        plot = np.unique(grid.segment[equation.rows], return_inverse=True)[1]
        if np.bincount(time).max() > 1 and equation.params.size:
            solution = equation.plain
            surest = np.argsort(-np.nan_to_num(np.abs(solution.statistics)))[:_MOST_REGRESSORS]
            noise = solution.residuals / np.sqrt(np.mean(solution.residuals**2))
            r, e = (
                _by_time_and_plot(x, time, plot) for x in (solution.own_parts[:, surest], noise)
            )
            total += _squares(r, e)
            leverage.append(fitted.panel.leverage[equation.rows].mean())
    if not total[1]:
        return 1.0
    # Time effects make the plots' residuals sum to zero, which the model's own errors allow for.
    factor = total[0] / total[1] * (1 - np.mean(leverage))
    return float(factor) if factor > 1 + _CHANCE * np.sqrt(2 * total[2]) / total[1] else 1.0

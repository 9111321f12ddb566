"""The time effects of rows beyond the data, drawn in blocks from those that the fit has."""

import numpy as np

from marstab.fit.fitted import Fitted
from marstab.statespace.smoother import Smoother

_MOST_BLOCKS = 40


def smoothers(fitted: Fitted) -> list[Smoother]:
    """One for each block, or the fit's own if no row needs one.

    A block begins at a past time and runs on from it, and from the last time back to the first.
    That keeps the good years that come in runs.
    """
    spec, panel = fitted.spec, fitted.panel
    future = panel.at_new_time & ~panel.leads_to_data
    if panel.times is None or not future.any():
        return [fitted.smoother]
    past = np.flatnonzero(panel.times.coding.codes.any(axis=1))
    ahead, found = np.unique(panel.times.tick[future], return_inverse=True)[1], []
    for start in np.linspace(0, len(past), min(len(past), _MOST_BLOCKS), False, dtype=np.intp):
        number = panel.times.number.copy()
        number[future] = past[(start + ahead) % len(past)]
        found.append(Smoother(spec.with_panel(panel.with_time_numbers(number)), fitted.params))
    return found

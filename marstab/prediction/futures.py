"""The models that a prediction is a mixture of: over parameters, covariates and time effects."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from marstab._base import FloatArray
from marstab._findings import Finding
from marstab.data.panel import Panel
from marstab.fit.fitted import Fitted
from marstab.prediction.rows import Rows
from marstab.resampling.bootstrap import Bootstrap
from marstab.resampling.runner import Runner, check_replicates
from marstab.statespace.smoother import Smoother

_MOST_BLOCKS = 40


def _panels(chosen: Rows) -> list[Panel]:
    """One for each future of the covariates, or for each block of the past's time effects.

    A block follows the times in their order from some start, and wraps round at their end.
    That keeps the good years that come in runs.
    """
    panel = chosen.fitted.panel
    panels, future = [panel, *chosen.other_futures], panel.at_new_time & ~panel.leads_to_data
    if panel.times is None or not future.any():
        return panels
    past = np.flatnonzero(panel.times.coding.codes.any(axis=1))
    ahead, found = np.unique(panel.times.tick[future], return_inverse=True)[1], []
    starts = np.linspace(0, len(past), min(len(past), _MOST_BLOCKS), False, dtype=np.intp)
    for start, one in zip(starts, cycle(panels)):
        number = panel.times.number.copy()
        number[future] = past[(start + ahead) % len(past)]
        found.append(one.with_time_numbers(number))
    return found


def plausible_parameters(
    fitted: Fitted, n: int, width: int, run: Runner
) -> tuple[FloatArray, list[Finding]]:
    """Draws of the parameters from `n` replicates. Each draw will lead to `width` numbers."""
    fitted.need_estimate("A prediction with uncertain parameters")
    boot = Bootstrap.of(fitted, check_replicates(n, fitted.structure.size + width), run)
    return boot.calibration.plausible_parameters, boot.failures


def smoothers(chosen: Rows, params: FloatArray | None = None) -> Iterator[Smoother]:
    """One for each future at the fit's own parameters, or one for each of some others."""
    fitted, panels = chosen.fitted, _panels(chosen)
    if params is None and len(panels) == 1 and panels[0] is fitted.panel:
        return iter([fitted.smoother])
    specs = [fitted.spec.with_panel(panel) for panel in panels]
    return map(Smoother, cycle(specs), [fitted.params] * len(specs) if params is None else params)

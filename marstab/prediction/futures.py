"""The models that a prediction is a mixture of: over parameters, covariates and time effects."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray
from marstab._findings import Finding
from marstab.data.panel import Panel
from marstab.fit.fitted import Fitted, kept_with_fit
from marstab.numerics import linalg
from marstab.prediction import updating
from marstab.prediction.rows import Rows
from marstab.resampling.bootstrap import Bootstrap, quick_bootstrap, quick_size
from marstab.resampling.runner import Runner, check_replicates
from marstab.specification.specification import Specification
from marstab.specification.state_space import Normal, StateSpace
from marstab.statespace.smoother import Smoother

# Each block of the past's time effects costs a run of the filter.
_MOST_BLOCKS = 40
# The default draws. A large model with hidden states has fewer, since each needs the filter.
_FEWEST_DRAWS, _MOST_WORK = 40, 1e8  # The work is rows times states cubed.
_CHUNK_NUMBERS = 2_000_000


def _panels(chosen: Rows) -> list[Panel]:
    """A panel for each future of the covariates, or for each block of the past's time effects.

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


@kept_with_fit
def quick_parameters(fitted: Fitted) -> FloatArray | None:
    """The draws that a forecast has by default; None if the parameters were simply given."""
    fitted = fitted if fitted.is_estimated else updating.before_appending(fitted) or fitted
    if not (fitted.has_errors and fitted.structure.size):
        return None
    work = len(fitted.panel.stratum) * fitted.spec.dynamics.layout.size**3
    count = int(np.clip(_MOST_WORK / work, _FEWEST_DRAWS, quick_size(fitted)))
    boot = (
        quick_bootstrap(fitted) if count == quick_size(fitted) else Bootstrap.quick(fitted, count)
    )
    return boot.calibration.plausible_parameters


class Ahead(NamedTuple):
    """Rows beyond the data, under one future and each of a stack of parameters."""

    spec: Specification
    system: StateSpace
    chosen: Rows
    origin: Normal  # the state just before each stretch of those rows: (stack, stretches, ...)

    def states(self) -> Iterator[Normal]:
        """The state in each row in turn."""
        system, kinds, at = self.system, self.spec.dynamics.kinds.of_row, self.chosen.at
        stretch = np.cumsum(self.chosen.begins) - 1
        for row, begins, k in zip(at, self.chosen.begins, stretch, strict=True):
            if begins:
                mean, cov = self.origin.mean[:, k], self.origin.cov[:, k]
            T = system.T[:, kinds[row]]
            mean = system.c[:, row] + linalg.apply(T, mean)
            cov = T @ cov @ T.mT + system.W[:, kinds[row]]
            yield Normal(mean, cov)

    def signals(self, with_error: bool) -> Normal:
        """The signal of each survey's first replicate, as (stack, rows, ...)."""
        observation, system, at = self.spec.observation, self.system, self.chosen.at
        series = np.arange(len(self.spec.panel.surveys.names))
        slots = observation.slot[series]
        parts = [(mean[:, slots], cov[:, slots[:, None], slots]) for mean, cov in self.states()]
        mean, cov = (np.stack(part, axis=1) for part in zip(*parts, strict=True))
        if system.d is not None:
            mean += system.d[:, at[:, None], series]
        if with_error:
            cov += system.H[:, observation.kind[at]][..., series[:, None], series]
        return Normal(mean, cov)


def number_of_draws(chosen: Rows, params: FloatArray | None) -> int:
    """How many models the stacks of `ahead` hold in all."""
    return len(_panels(chosen) if params is None else params)


def ahead(chosen: Rows, params: FloatArray | None) -> Iterator[Ahead]:
    """Each future with its share of `params`, or with the fit's own, a few megabytes at a time."""
    fitted, panels = chosen.fitted, _panels(chosen)
    params = np.tile(fitted.params, (len(panels), 1)) if params is None else params
    origins = fitted.smoother.filtered_at(params, chosen.at[chosen.begins] - 1)
    states, kinds = fitted.spec.dynamics.layout.size, len(fitted.spec.dynamics.kinds.row)
    numbers = (
        len(fitted.panel.stratum) * states * (1 if fitted.spec.observation.is_exact else states)
    )
    size = max(_CHUNK_NUMBERS // (numbers + (kinds + len(fitted.panel.firsts)) * states**2), 1)
    for k, panel in enumerate(panels):
        spec = fitted.spec if panel is fitted.panel else fitted.spec.with_panel(panel)
        own = np.arange(k, len(params), len(panels))
        for start in range(0, len(own), size):
            at = own[start : start + size]
            origin = Normal._make(part[at] for part in origins)
            yield Ahead(spec, spec.state_space(params[at]), chosen, origin)


def _with_samples(panel: Panel, given: FloatArray) -> Panel:
    """`panel` as if the `given` values had been seen. They teach the model no new means."""
    seen = panel.with_series(np.where(np.isnan(given), panel.series, given))
    return replace(seen, learnt_moments=panel.learnt_moments)


def smoothers(chosen: Rows, params: FloatArray | None = None) -> Iterator[Smoother]:
    """A smoother for each future at the fit's own parameters, or for each row of `params`."""
    fitted, panels = chosen.fitted, _panels(chosen)
    if (given := chosen.given) is not None:
        panels = [_with_samples(panel, given) for panel in panels]
    if params is None and len(panels) == 1 and panels[0] is fitted.panel:
        return iter([fitted.smoother])
    specs = [fitted.spec.with_panel(panel) for panel in panels]
    return map(Smoother, cycle(specs), [fitted.params] * len(specs) if params is None else params)

"""The bootstrap that an answer runs unasked, where it takes a few seconds at most."""

from marstab._base import withheld_warnings
from marstab.fit.fitted import Fitted
from marstab.inference.bootstrap.replicates import replicates_of
from marstab.inference.bootstrap.results import BootstrapResults, run_bootstrap
from marstab.inference.bootstrap.runner import Runner

REPLICATES = 1000
_MOST_STATES, _MOST_WITH_A_RIDGE = 10, 4
_MOST_VALUES = 5000  # rows times states
_MOST_CELLS = 200  # of all the groups' T together
_MOST_CELLS_OF_STEPS = 500  # the same, where each interval or absence has a step of its own


def _is_small(fitted: Fitted) -> bool:
    dynamics, panel = fitted.spec.dynamics, fitted.panel
    states = dynamics.layout.size
    return (
        states <= (_MOST_WITH_A_RIDGE if fitted.estimator.shrunk.any() else _MOST_STATES)
        and len(panel.group) * states <= _MOST_VALUES
        and panel.n_groups * states**2 <= _MOST_CELLS
        and dynamics.changes_noise * len(dynamics.kinds.row) * states**2 <= _MOST_CELLS_OF_STEPS
    )


def quick_bootstrap(fitted: Fitted, seed: int = 0) -> BootstrapResults | None:
    """None where it would take long, or would have no half-life to speak of."""
    is_sound = fitted.is_estimated and fitted.estimate.converged
    has_return = not fitted.systems.no_measures and fitted.systems.stationary.any()
    if fitted.definition.options.selected or not (is_sound and has_return and _is_small(fitted)):
        return None
    task = replicates_of(fitted)
    if task.refit == "full" and not fitted.estimator.is_least_squares:
        return None
    with withheld_warnings():  # The answer says how many refits failed.
        return run_bootstrap(fitted, task, REPLICATES, Runner.of(seed, 1, False))

"""What an answer runs unasked: the checks, and a bootstrap if that takes only a few seconds."""

from typing import Any

from marstab._base import withheld_warnings
from marstab.checks.survival import Survival, usual_survival
from marstab.fit.fitted import Fitted
from marstab.hypothesis import links
from marstab.narrative import answer
from marstab.report.blocks import Block
from marstab.resampling.replicates import replicates_of
from marstab.resampling.runner import Runner
from marstab.result_classes.bootstrap import BootstrapResults, run_bootstrap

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


def quick_bootstrap(fitted: Fitted, seed: int = 0, n: int | None = None) -> BootstrapResults | None:
    """None where it would take long, or would have no half-life to speak of.

    A user who has waited for `n` replicates of a like model gets so many, whatever its size.
    """
    is_sound = fitted.is_estimated and fitted.estimate.converged
    has_return = not fitted.systems.no_measures and fitted.systems.stationary.any()
    is_wanted = has_return and (n is not None or _is_small(fitted))
    if fitted.definition.options.selected or not (is_sound and is_wanted):
        return None
    task = replicates_of(fitted)
    if task.refit == "full" and not fitted.estimator.is_least_squares:
        return None
    with withheld_warnings():  # The answer says how many refits failed.
        return run_bootstrap(fitted, task, n or REPLICATES, Runner.of(seed, 1, False))


def checks_of(tested: Fitted, alpha: float, period: Any = None) -> Survival | None:
    """None for a fit that makes no claim to check, or whose links were chosen."""
    return usual_survival(tested, alpha, period) if links.tests_hold(tested) else None


def quick_evidence(
    fitted: Fitted, alpha: float, intervals: bool, n: int | None = None
) -> answer.Evidence:
    """A fit, with a `quick_bootstrap` if `intervals` are wanted and it has one."""
    boot = quick_bootstrap(fitted, n=n) if intervals else None
    return answer.Evidence(fitted, fitted, None) if boot is None else boot._evidence(alpha, "auto")


def full_answer(
    evidence: answer.Evidence, survival: Survival | None, alpha: float, intervals: bool = True
) -> list[Block]:
    """The answer after any checks. If those amend the model, the intervals are of the new one."""
    if survival is None or not evidence.has_converged:
        return answer.as_written(evidence, alpha)
    wanted, n = intervals and bool(survival.checks.applied), evidence.boot and evidence.boot.n
    amended = quick_evidence(survival.amended, alpha, wanted, n)
    return answer.checked(evidence, survival, amended.boot)

"""All that an answer rests on, gathered before any of it is worded.

Every fit, check and bootstrap that an answer needs is run here. The sentences only read the result.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from marstab._base import FloatArray
from marstab._findings import Either, Finding, to_be_warned_of
from marstab.checks.of_fit import unidentified
from marstab.checks.omissions import LEVEL
from marstab.checks.sensitivity import Sensitivity, usual_analysis
from marstab.checks.subject import Subject
from marstab.checks.table import CHECKS, Use, findings_of
from marstab.dynamics.measures import MEASURES
from marstab.fit.fitted import Fitted
from marstab.hypothesis import differences, links
from marstab.resampling.bootstrap import Bootstrap
from marstab.specification import remedies

REPLICATES = 1000  # of the bootstrap that an answer runs by itself
# Up to these sizes, that bootstrap takes a few seconds at most.
_MOST_STATES, _MOST_WITH_A_RIDGE = 10, 4
_MOST_VALUES = 5000  # rows times states
_MOST_CELLS = 200  # of all the strata's T together
_MOST_CELLS_OF_STEPS = 500  # the same, where each interval or absence has a step of its own
MOST_CHECKED = 20  # species whose residuals are tested; the tests cost as their square
# What a claim must admit if a check of the segments is flagged, and those checks' level.
FAULTS_OF_SEGMENTS = {
    "shared_times": "move together",
    "segment_B": "differ in B",
    "segment_means": "differ in their means",
}
_LEVEL_OF_SEGMENTS = 0.025
_RETURN = list(MEASURES).index("max_eigenvalue")


class Resampled(NamedTuple):
    """What a bootstrap adds to the evidence."""

    ends: FloatArray  # of each stratum's interval for max_eigenvalue, as (strata, 2)
    slower: Mapping[tuple[int, int], float]  # by pair of strata, the slower first: a p-value
    B: FloatArray  # some draws, as (draws, strata, states, states)
    findings: list[Finding]


class Evidence(NamedTuple):
    """What one model says. After selection, links are `tested` in the full model."""

    fitted: Fitted
    tested: Fitted
    alpha: float
    links: pd.DataFrame | None  # None if they cannot be tested
    differences: pd.DataFrame | None  # likewise
    resampled: Resampled | None
    of_fit: list[Finding]
    of_residuals: list[Finding]

    @property
    def has_converged(self) -> bool:
        return self.fitted.estimate.converged and self.tested.estimate.converged


class Checked(NamedTuple):
    """The evidence of the model that an answer speaks of, which may be an amended one."""

    shown: Evidence
    written: Fitted
    sensitivity: Sensitivity | None  # None for a fit that makes no claim to check


def _is_small(fitted: Fitted) -> bool:
    dynamics, panel = fitted.spec.dynamics, fitted.panel
    states = dynamics.layout.size
    return (
        states <= (_MOST_WITH_A_RIDGE if fitted.estimator.shrunk.any() else _MOST_STATES)
        and len(panel.stratum) * states <= _MOST_VALUES
        and panel.n_strata * states**2 <= _MOST_CELLS
        and dynamics.changes_noise * len(dynamics.kinds.row) * states**2 <= _MOST_CELLS_OF_STEPS
    )


def quick_bootstrap(fitted: Fitted, seed: int = 0, n: int | None = None) -> Bootstrap | None:
    """A bootstrap, unless it would take long or would have no half-life to speak of.

    A user who has waited for `n` replicates of a like model gets so many, whatever its size.
    """
    is_sound = fitted.is_estimated and fitted.estimate.converged
    has_return = not fitted.systems.no_measures and fitted.systems.stationary.any()
    is_wanted = has_return and (n is not None or _is_small(fitted))
    if fitted.definition.options.selected or not (is_sound and is_wanted):
        return None
    return Bootstrap.quick(fitted, n or REPLICATES, seed)


def _slower(boot: Bootstrap, alpha: float, method: str) -> dict[tuple[int, int], float]:
    """For each pair of strata, the slower to return first, Holm's p-value of that."""
    strata, found = boot.fitted.strata, {}
    for a, b in boot.pairs:
        contrast = boot.contrast(strata[a], strata[b], "stability", alpha, method, None)
        row = contrast.table.iloc[_RETURN]
        if np.isfinite(row["pvalue"]):
            found[(a, b) if row["lower"] + row["upper"] > 0 else (b, a)] = row["pvalue"]
    adjusted = multipletests(list(found.values()), method="holm")[1] if found else []
    return dict(zip(found, adjusted, strict=True))


def _resampled(boot: Bootstrap, alpha: float, method: str) -> Resampled:
    table = boot.conf_int("stability", alpha, method).table
    ends = table[["lower", "upper"]].to_numpy()[_RETURN :: len(MEASURES)]
    B = boot.fitted.spec.systems(boot.some_draws).B
    doubts = [*to_be_warned_of(table.attrs["notes"]), *boot.failures]
    return Resampled(ends, _slower(boot, alpha, method), B, doubts)


def doubts_about(fitted: Fitted) -> list[Finding]:
    """The findings about a model's keywords, its data and its fit."""
    return [
        *remedies.model_findings(fitted.definition),
        *findings_of(fitted, Use.WARNING),
        *unidentified(fitted, fitted.cov_type),
        *findings_of(fitted, Use.DOUBT),
    ]


def _of_segments(fitted: Fitted) -> list[Finding]:
    """The checks of segments, which are cheap enough for any summary."""
    if not fitted.labels.grid.has_several_segments or len(fitted.surveys) > MOST_CHECKED:
        return []
    subject = Subject(fitted, _LEVEL_OF_SEGMENTS)
    return [finding for name in FAULTS_OF_SEGMENTS for finding in CHECKS[name].findings(subject)]


def _without_amendment(fitted: Fitted) -> list[Finding]:
    """What the residuals show that no amendment mends, at 1% in all, the clearest first."""
    if len(fitted.surveys) > MOST_CHECKED:
        way = Either(": see diagnostics()")
        return [Finding("untested", f"With so many species the residuals were not tested{way}.")]
    checks = [check for check in CHECKS.values() if check.use == Use.DIAGNOSTIC]
    subject = Subject(fitted, LEVEL / len(checks))
    outcomes = [(check, check.test(subject)) for check in checks]
    flagged = sorted((x for x in outcomes if x[1].findings), key=lambda x: x[1].test.pvalue)
    return [finding for check, outcome in flagged for finding in check.findings(subject, outcome)]


def _gather(
    fitted: Fitted,
    alpha: float,
    boot: Bootstrap | None,
    method: str,
    test_residuals: Callable[[Fitted], list[Finding]],
    tested: Fitted | None = None,
) -> Evidence:
    tested = tested or (fitted if boot is None else boot.calibration.fitted)
    has_converged = fitted.estimate.converged and tested.estimate.converged
    has_pairs = differences.can_differ(tested, differences.with_reference(tested)).any()
    has_tests = has_converged and links.tests_hold(tested)
    return Evidence(
        fitted,
        tested,
        alpha,
        links.links(tested, alpha, "fdr_bh") if links.can_be_tested(tested) else None,
        differences.differences(tested, alpha, "fdr_bh") if has_pairs and has_tests else None,
        None if boot is None else _resampled(boot, alpha, method),
        doubts_about(tested),
        test_residuals(fitted) if has_converged else [],
    )


def as_written(
    fitted: Fitted, alpha: float, boot: Bootstrap | None = None, method: str = "auto"
) -> Evidence:
    """The evidence of a model as it is, and of any bootstrap of it."""
    return _gather(fitted, alpha, boot, method, _of_segments)


def after_checks(
    fitted: Fitted,
    alpha: float,
    boot: Bootstrap | None = None,
    method: str = "auto",
    *,
    tested: Fitted | None = None,
    period: Any = None,
    intervals: bool = True,
) -> Checked:
    """The evidence after the checks. If those amend the model, it is that of the new one.

    With `intervals` and no `boot`, a small model gets a bootstrap of its own.
    """
    tested = tested or (fitted if boot is None else boot.calibration.fitted)
    analysis = usual_analysis(tested, alpha, period) if fitted.estimate.converged else None
    if analysis is not None and analysis.checks.applied:
        n = None if boot is None else boot.n
        boot = quick_bootstrap(analysis.amended, n=n) if intervals else None
        shown = _gather(analysis.amended, alpha, boot, "auto", _without_amendment)
        return Checked(shown, fitted, analysis.outcome)
    boot = quick_bootstrap(fitted) if boot is None and intervals and tested is fitted else boot
    test_residuals = _of_segments if analysis is None else _without_amendment
    shown = _gather(fitted, alpha, boot, method, test_residuals, tested)
    return Checked(shown, fitted, None if analysis is None else analysis.outcome)

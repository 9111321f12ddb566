"""A word before any step that will take long."""

import sys
import time
from collections.abc import Callable
from typing import Any

import joblib

import marstab
from marstab._findings import withheld_warnings
from marstab.estimation.dispatch import choose
from marstab.specification import remedies

_LONG = 30  # seconds
_PILOT = 4  # replicates


def _say(seconds: float, what: str, remedy: str) -> None:
    if seconds > _LONG:
        wait = "a minute" if seconds < 90 else f"{seconds / 60:.0f} minutes"
        print(f"marstab: {what} may take up to about {wait}. {remedy}", file=sys.stderr, flush=True)


def before_fit(model: marstab.MAR1, starts: int | None) -> None:
    estimator = choose(model._definition.spec)
    with remedies.checking(model._definition.source, model._definition.options):
        estimator.check()
    _say(
        estimator.seconds_to_fit(starts),
        f"fitting {len(model.param_names):,} parameters",
        "Fewer species, --process-cov diagonal or --starts 1 would be quicker.",
    )


def before_refits(model: marstab.MAR1, count: int, what: str) -> None:
    """For a step that fits the model, or ones like it, so many times from one start."""
    seconds = choose(model._definition.spec).seconds_to_fit(1)
    _say(count * seconds, what, "Fewer species would be quicker.")


def before_bootstrap(bootstrap: Callable[..., Any], n: int, jobs: int) -> None:
    """Time a few replicates, less what it costs to begin. Calibration adds up to 2,000 more."""

    def seconds(count: int) -> float:
        began = time.perf_counter()
        bootstrap(count, rng=0, progress=False)
        return time.perf_counter() - began

    try:
        with withheld_warnings():
            _, one, more = seconds(1), seconds(1), seconds(1 + _PILOT)
    except ValueError:  # All of so few can fail. Any other fault will come again.
        return
    refits = (n + 2 * min(n, 1000)) / joblib.effective_n_jobs(jobs)
    _say(
        refits * (more - one) / _PILOT,
        f"the bootstrap of {n:,} replicates",
        "A smaller --bootstrap, or --jobs -1, would be quicker.",
    )

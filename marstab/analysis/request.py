"""What the command was asked to do, and the scenario and the risk among that."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import marstab
from marstab._base import check_count, listing
from marstab._findings import withheld_warnings
from marstab.report.blocks import Block, block
from marstab.resampling.runner import MAX_REPLICATES


class Request(NamedTuple):
    """What to do with a model. None leaves a step out."""

    cls: bool
    starts: int | None
    boundary: str
    select: str | None  # the criterion
    cross_validate: int | None  # the horizon
    bootstrap: int | None  # the number of replicates
    at: dict[str, Any] | None  # values of the moderators at which to give the measures
    hold: dict[str, Any] | None
    harvest: dict[str, Any] | None
    risk: dict[str, Any] | None  # thresholds
    ahead: int | None  # the steps for those three
    period: Any  # of the season
    seed: int
    jobs: int

    def check(self) -> None:
        """Refuse at once what would otherwise fail after the fit."""
        check_count("--seed", self.seed, 0)
        if self.bootstrap is not None:
            check_count("--bootstrap", self.bootstrap, most=MAX_REPLICATES)


_USUAL_STEPS, _SHOWN_STEPS, _SHOWN_ROWS = 20, 5, 12


def _in_words(what: str, given: dict[str, Any] | None) -> list[str]:
    return [what.format(name, value) for name, value in (given or {}).items()]


def _after_notes(title: str, table: pd.DataFrame, legend: str) -> list[Block]:
    """A table's cautions come before its numbers."""
    if notes := table.attrs["notes"]:
        return [Block(title, notes=notes), block("", table, legend, most=len(table))]
    return [block(title, table, legend, most=len(table))]


class WhatIf(NamedTuple):
    """Each table is None unless it was asked for."""

    request: Request
    scenario: pd.DataFrame | None
    risk: pd.DataFrame | None

    @classmethod
    def of(
        cls,
        request: Request,
        results: marstab.MAR1Results,
        boot: marstab.BootstrapResults | None,
        is_trial: bool = False,
    ) -> "WhatIf":
        """A trial only shows that the request is sound, and makes no check or replicate."""
        scenario = risk = None
        if request.hold or request.harvest:
            with withheld_warnings():  # The table's notes have them.
                scenario = (boot or results).scenario(
                    request.hold,
                    request.harvest,
                    steps=request.ahead,
                    at=request.at,
                    check=not is_trial,
                )
        if request.risk:
            steps = _USUAL_STEPS if request.ahead is None else request.ahead
            how: dict[str, Any] = {"exog": "resample", "rng": request.seed}
            how |= {"bootstrap": 0, "check": False} if is_trial else {}
            with withheld_warnings():  # The table's notes have them.
                risk = results.risk(request.risk, steps, harvest=request.harvest, **how)
        return cls(request, scenario, risk)

    def blocks(self) -> Iterator[Block]:
        request, harvests = self.request, _in_words("{1:g} of {0} taken", self.request.harvest)
        if self.scenario is not None:
            changes = listing([*_in_words("{} held at {:g}", request.hold), *harvests])
            when = "in the long run" if request.ahead is None else f"after {request.ahead} steps"
            legend = "These are multiples of the usual abundances."
            yield from _after_notes(f"With {changes}, {when}", self.scenario, legend)
        if self.risk is not None:
            limits = listing(_in_words("{} under {:g}", request.risk))
            title = f"Risk of {limits}" + (f", with {listing(harvests)}" if harvests else "")
            steps = _USUAL_STEPS if request.ahead is None else request.ahead
            # With many plots or groups, each has only its last step.
            count = int(np.clip(_SHOWN_ROWS * steps // len(self.risk), 1, _SHOWN_STEPS))
            shown = np.linspace(steps - 1, 0, count).round()
            table = self.risk[np.isin(np.arange(len(self.risk)) % steps, shown)]
            yield from _after_notes(
                title, table, "Each is the chance of having been under it by then."
            )

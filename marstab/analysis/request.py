"""What the command was asked to do."""

from typing import Any, NamedTuple

from marstab._base import check_count
from marstab.resampling.runner import MAX_REPLICATES


class Request(NamedTuple):
    """What to do with a model. None leaves a step out."""

    cls: bool
    starts: int | None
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

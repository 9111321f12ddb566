"""All that stands in the way of a model, found by trying the remedy of each refusal in turn."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple

from marstab._findings import Finding, Keyword, Refused, Remedy, withheld_warnings

_MOST_ATTEMPTS = 30  # Each one builds a model, and a refusal must be quick.


class Obstacle(NamedTuple):
    """A reason for refusing, and the remedy that led past it. None means that none did."""

    finding: str
    remedy: Remedy | None


def obstacles(
    error: Refused,
    attempt: Callable[[list[Keyword]], object],
    choices: Callable[[Finding], Sequence[Remedy]],
) -> list[Obstacle]:
    """Follow the remedies from a first refusal until nothing is refused.

    Parameters
    ----------
    error : Refused
        What `attempt` raises with no keywords.
    attempt : callable
        It builds the model with some further keywords, or raises ValueError.
    choices : callable
        The remedies for a finding, the best first. One that leads to a dead end gives way to the
        next.

    Returns
    -------
    list of Obstacle
        If every way is a dead end, this is the first way, and its last obstacle has no remedy.
    """
    attempts = count()

    def past(error: ValueError, chosen: list[Keyword]) -> list[Obstacle]:
        if not isinstance(error, Refused):
            return [Obstacle(str(error), None)]
        dead_ends = []
        for remedy in choices(error.finding):
            new = [keyword for keyword in remedy.keywords if keyword not in chosen]
            if not new or next(attempts) >= _MOST_ATTEMPTS:
                continue
            way = [Obstacle(error.finding, remedy)]
            try:
                attempt(chosen + new)
            except ValueError as further:
                way += past(further, chosen + new)
            if way[-1].remedy is not None:
                return way
            dead_ends.append(way)
        return dead_ends[0] if dead_ends else [Obstacle(error.finding, None)]

    with withheld_warnings():
        return past(error, [])

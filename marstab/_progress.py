"""The progress bar, which is all that is said of a wait."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_PATIENCE = 2  # seconds before a bar that was not asked for appears


def progress_bar(total: int | None, label: str, progress: bool | None) -> tqdm:
    """A bar that by default shows only in a terminal or a notebook, and only if the work is long.

    With no `total` it counts steps.
    """
    if progress is None:
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        return tqdm(total=total, desc=label, disable=not watched, delay=_PATIENCE, leave=False)
    return tqdm(total=total, desc=label, disable=not progress)


_current: ContextVar[tqdm | None] = ContextVar("bar", default=None)


@contextmanager
def working(label: str) -> Iterator[None]:
    """A context whose steps, which `tick` counts, get one bar if together they take long."""
    if _current.get() is not None:
        yield
        return
    with progress_bar(None, label, None) as bar:
        token = _current.set(bar)
        try:
            yield
        finally:
            _current.reset(token)


def tick() -> None:
    if (bar := _current.get()) is not None:
        bar.update()

"""The progress bar, which is all that is said of a wait."""

import sys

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

"""Long work in seeded chunks: the same result however many processes share it."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from marstab._base import FloatArray, Seed, check_count, is_number
from marstab._progress import progress_bar, tick
from marstab.numerics.threads import one_thread

MAX_REPLICATES = 1_000_000
_MOST_JOBS = 1024
_MAX_BYTES = 4e9

Task = Callable[[Any, np.random.Generator], FloatArray]


def _run(task: Task, given: Any, seed: list[int]) -> FloatArray:
    with one_thread():
        return task(given, np.random.default_rng(seed))


def _as_they_come(jobs: Iterator[Any], n_jobs: int | None) -> Generator[FloatArray, None, None]:
    try:
        pool = Parallel(n_jobs, return_as="generator")
    except ValueError:  # this backend returns all its results together
        pool = Parallel(n_jobs)
    yield from pool(jobs)


def check_replicates(n: Any, width: int) -> int:
    """`n`, if so many replicates of `width` numbers each can be held."""
    most = min(MAX_REPLICATES, int(_MAX_BYTES / 8 / max(width, 1)))
    if check_count("n", n) > most:
        raise ValueError(f"n is {n:,}; the limit for this model is {most:,} replicates.")
    return int(n)


@dataclass(frozen=True)
class Runner:
    """A seed, and how to run work."""

    entropy: int
    n_jobs: int | None = 1
    progress: bool | None = None

    @classmethod
    def of(cls, rng: Seed, n_jobs: int | None, progress: bool | None) -> "Runner":
        if n_jobs is not None and not (is_number(n_jobs) and n_jobs % 1 == 0 and n_jobs):
            raise ValueError(f"n_jobs must be a whole number, or -1, not {n_jobs!r}.")
        if n_jobs is not None and n_jobs > _MOST_JOBS:
            raise ValueError(
                f"n_jobs is {n_jobs:,}; the limit is {_MOST_JOBS:,}. For all cores, pass -1."
            )
        return cls(int(np.random.default_rng(rng).integers(2**63)), n_jobs, progress)

    def generator(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.entropy, stream])

    def __call__(
        self, task: Task, total: int, chunk: int, label: str, stream: int = 0
    ) -> FloatArray:
        """`total` rows of `task`, `chunk` at a time. Each `stream` is independent."""
        counts = [min(chunk, total - start) for start in range(0, total, chunk)]
        return self._gather(task, counts, total, chunk, label, stream)

    def over(self, task: Task, rows: FloatArray, chunk: int, label: str, stream: int) -> FloatArray:
        """Run a task that is given some of `rows`, and not a count."""
        parts = [rows[start : start + chunk] for start in range(0, len(rows), chunk)]
        return self._gather(task, parts, len(rows), chunk, label, stream)

    def each(
        self, task: Callable[[Any, np.random.Generator], Any], inputs: list[Any], label: str
    ) -> list[Any]:
        """What `task` gives for each of `inputs`."""
        jobs = (delayed(_run)(task, given, [self.entropy, k]) for k, given in enumerate(inputs))
        parts, results = _as_they_come(jobs, self.n_jobs), []
        with progress_bar(len(inputs), label, self.progress) as bar, closing(parts):
            for part in parts:
                results.append(part)
                bar.update()
        return results

    def _gather(
        self, task: Task, inputs: list[Any], total: int, chunk: int, label: str, stream: int
    ) -> FloatArray:
        starts, result = range(0, total, chunk), np.empty(0)
        jobs = (
            delayed(_run)(task, given, [self.entropy, stream, start])
            for given, start in zip(inputs, starts, strict=True)
        )
        parts = _as_they_come(jobs, self.n_jobs)
        with progress_bar(total, label, self.progress) as bar, closing(parts):
            for start, part in zip(starts, parts, strict=True):
                if not start:
                    result = np.empty((total, *part.shape[1:]))
                result[start : start + len(part)] = part
                bar.update(len(part))
                tick()
        return result

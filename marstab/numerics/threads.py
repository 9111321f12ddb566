"""One BLAS thread, which is faster on small matrices and gives the same sums every time."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# The limit is the whole process's, so the first thread in sets it and the last out lifts it.
_lock, _inside, _limit = threading.Lock(), [0], ExitStack()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    with _lock:
        if not _inside[0]:
            _limit.enter_context(_libraries().limit(limits=1))
        _inside[0] += 1
    try:
        yield
    finally:
        with _lock:
            _inside[0] -= 1
            if not _inside[0]:
                _limit.close()

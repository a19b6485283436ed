"""Keeping a detector's small products on one thread, without changing the host program's BLAS."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_found: list[int] = []  # each library's threads, before they were limited
_callers = 0


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController  # here, since no other bundle needs it

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Its others would spin between products, and take every core.

    The limit is the whole process's, and several threads or detectors may be inside at once. So
    the first to enter sets it, and the last to leave restores what that one found.
    """
    global _callers
    with _lock:
        if not _callers:
            _found[:] = (library.num_threads for library in _libraries())
            _set_threads([1] * len(_found))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _set_threads(_found)


def _set_threads(counts: list[int]) -> None:
    """Directly, since threadpoolctl's `limit` takes as long as a line does."""
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)

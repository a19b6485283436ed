"""Keeping a detector's small products on one thread, without changing the host program's BLAS."""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_lock = threading.Lock()
_limit = ExitStack()
_callers = 0


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController  # here, since no other bundle needs it

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Its others would spin between products, and take every core.

    The limit is the whole process's, and several threads or detectors may be inside at once. So
    the first to enter sets it, and the last to leave restores what that one found.
    """
    global _callers
    with _lock:
        if not _callers:
            _limit.enter_context(_libraries().limit(limits=1))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()

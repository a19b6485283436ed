"""Keeping small arithmetic on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch, NumPy and SciPy on one thread, and afterwards on as many as before.

    Their threads meet after every product, and spin while they wait. On a busy machine one of them
    is often not running, so thousands of small products take many times as long as on one thread.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)

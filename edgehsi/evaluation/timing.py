"""Timing a model briefly, to choose between its forms or to plan its work."""

import time
from collections.abc import Callable

_SECONDS = 0.1  # quick work is repeated for so long
_FEWEST_TIMES = 2


def quickest_seconds(work: Callable[[], object]) -> float:
    """The best of a few tries, since whatever else the machine does can only slow one."""
    seconds: list[float] = []
    while len(seconds) < _FEWEST_TIMES or sum(seconds) < _SECONDS:
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return min(seconds)

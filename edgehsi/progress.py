"""Progress on standard error: a bar on a terminal, an occasional log line elsewhere."""

import logging
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from rich.console import Console
from rich.progress import track

log = logging.getLogger(__name__)

T = TypeVar("T")

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

_LOG_EVERY_SECONDS = 15


def tracked(items: Sequence[T], description: str) -> Iterator[T]:
    """Iterate, and show how far along it is."""
    if console.is_terminal:
        yield from track(items, description, console=console, transient=True)
        return
    last = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - last > _LOG_EVERY_SECONDS:
            log.info("%s: %d of %d", description, done, len(items))
            last = time.monotonic()
        yield item

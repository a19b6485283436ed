"""What every sink does."""

from typing import Protocol

from edgehsi.runtime.rows import Classified


class Sink(Protocol):
    """Takes the rows of a map in order. Their timestamps are arrivals, on the monotonic clock."""

    def write(self, rows: Classified) -> None: ...

    def sync(self) -> None:
        """Make what has been written survive a power cut. It is called twice a second."""

    def close(self) -> None: ...

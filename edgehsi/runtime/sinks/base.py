"""What every sink does."""

from typing import Protocol

from edgehsi.runtime.rows import Classified


class Sink(Protocol):
    """Takes the rows of a map in order.

    Their timestamps are arrivals on the monotonic clock, or NaN where that is not known.
    """

    def write(self, rows: Classified) -> None: ...

    def sync(self) -> None:
        """Make what is written survive a power cut. Another thread calls it, twice a second."""

    def close(self) -> None: ...

"""What a server and a camera share: connecting again and again, and when to give up."""

import threading
import time
from abc import abstractmethod

from edgehsi.errors import EdgeHSIError
from edgehsi.runtime.profile import SourceSettings
from edgehsi.runtime.sources.receiver import Receiver


class ReconnectingSource(Receiver):
    """A source that connects again until a stop, or until it has been silent for too long.

    Attributes:
        fault: Why it last gave no lines.
        remedy: What to check if no line ever comes.
    """

    fault: str
    remedy: str

    def __init__(self, name: str, settings: SourceSettings) -> None:
        super().__init__(name, settings)
        self._last_line_at: float | None = None
        self._silent_since = 0.0

    @abstractmethod
    def _take_one_connection(self, stop: threading.Event) -> None:
        """Connect, and deliver lines until that ends. Keep `fault` and both times up to date."""

    @abstractmethod
    def _wait_to_retry(self, stop: threading.Event) -> None: ...

    def _keep_connected(self, stop: threading.Event) -> None:
        self._silent_since = time.monotonic()
        while not stop.is_set():
            self._take_one_connection(stop)
            if not stop.is_set() and self.given_up(time.monotonic() - self._silent_since):
                if self._last_line_at is None:
                    raise EdgeHSIError(f"{self.name}: no lines came ({self.fault}). {self.remedy}")
                self.report_gone()
                return
            self._wait_to_retry(stop)

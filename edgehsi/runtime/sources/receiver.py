"""A source that cannot be made to wait."""

import math
import threading
import time
from abc import abstractmethod
from concurrent.futures import ThreadPoolExecutor

from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.rows import Gap
from edgehsi.runtime.sources.backlog import Backlog
from edgehsi.runtime.sources.base import POLL_SECONDS, Arrivals, Lines, RawSource, worth_a_step

_DRAIN_SECONDS = 2.0


class Receiver(RawSource):
    """A thread of its own always takes what is sent, so the camera is never held up."""

    def __init__(self, name: str, profile: FlightProfile) -> None:
        super().__init__(name, profile.header, profile)
        self._backlog = Backlog(self.queue_limit(profile))

    @abstractmethod
    def _receive(self, stop: threading.Event) -> None:
        """Call `deliver` with each line and gap, until the end or `stop`."""

    def deliver(self, item: Lines | Gap) -> None:
        self.announce(item)
        self._backlog.put(item)

    def read(self, most: int, stop: threading.Event) -> Arrivals:
        enough = worth_a_step(most, self._backlog.limit, self.profile)
        with ThreadPoolExecutor(1) as thread:
            receiving, deadline = thread.submit(self._receive, stop), math.inf
            try:
                while True:
                    ended = receiving.done()
                    if stop.is_set():
                        deadline = min(deadline, time.monotonic() + _DRAIN_SECONDS)
                    if time.monotonic() > deadline:
                        self._backlog.drop_all()
                    item = self._backlog.take(enough, most, 0 if ended else POLL_SECONDS)
                    self.waiting = self._backlog.waiting
                    if item:
                        yield item
                    elif ended:
                        return receiving.result()
            finally:
                stop.set()

"""Another device's clock, set against ours."""

from collections import deque

# Two crystals drift apart by about a millisecond in this time.
_WINDOW_SECONDS = 20.0


class Clock:
    """Converts another device's time stamps to our monotonic clock.

    A message arrives some time after its stamp, so the promptest recent one gives the offset.
    What remains is the link's least delay, which is constant.
    """

    def __init__(self) -> None:
        self._promptest: deque[tuple[float, float]] = deque()
        self.offset = 0.0

    def hear(self, stamp: float, arrived: float) -> float:
        """Take a stamp and its arrival, in seconds. Gives the stamp on our clock."""
        recent, offset = self._promptest, arrived - stamp
        while recent and recent[-1][1] >= offset:
            recent.pop()
        recent.append((arrived, offset))
        while recent[0][0] < arrived - _WINDOW_SECONDS:
            recent.popleft()
        self.offset = recent[0][1]
        return stamp + self.offset

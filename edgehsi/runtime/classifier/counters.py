"""What a camera's line counter says was lost, and how far to believe it."""

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import require_that

_FASTEST_LINES_A_SECOND = 2_000  # no pushbroom camera on a drone is faster
_RATE_MARGIN = 1.5  # a measured rate can be this far below the camera's
_BUFFERED_LINES = 4_000  # may be lost from a buffer that gives no sign of how long they waited
_BUFFERED_AT_ZERO = 64  # fewer for a jump to the first number, which is what a reset does
_STALL_SECONDS = 0.5  # a longer wait for a line is left out of the measured rate


def check_counter_bytes(counter_bytes: int, allowed: tuple[int, ...]) -> None:
    choices = f"{', '.join(map(str, allowed[:-1]))} or {allowed[-1]}"
    require_that(counter_bytes in allowed, f"'counter_bytes' must be {choices}.")


class LineCounter:
    """Works out from a camera's line counter how many lines were lost.

    A jump is a gap only if the camera had the time to make that many lines.
    Otherwise the counter was reset or garbled, which marks a break and adds no rows. The time is
    that since the last line, or that of a recent silence: the lines from before a gap may have
    waited out that silence in a buffer, and so come just before the lines from after it.
    """

    def __init__(self, modulus: int, rate: float | None = None) -> None:
        self._modulus = modulus
        self._rate = rate
        self._last: int | None = None
        self._expected = 0
        self._abandoned: int | None = None
        self._seen_at = self._silence = self._seconds = self._lines = 0.0
        self._board = current_board()

    def surprised_by(self, counter: int) -> bool:
        return self._last is not None and counter % self._modulus not in (
            self._expected,
            self._last,
        )

    def mended(self, counter: int, following: int) -> int:
        """A surprising line's counter, put right if the next line's shows it to be garbled."""
        return self._expected if following == (self._expected + 1) % self._modulus else counter

    def skipped(self, counter: int, lines: int, now: float) -> int | None:
        """How many lines are missing before these; 0 for a break of unknown length; else None."""
        counter %= self._modulus
        last = self._last
        expected = self._expected
        abandoned = self._abandoned
        self._last = counter
        self._expected = (counter + lines) % self._modulus
        self._abandoned = None
        elapsed = max(0, now - self._seen_at)
        self._seen_at = now
        if last is None:
            return None
        self._silence = max(elapsed, self._silence - elapsed / 2)
        if counter in (expected, abandoned):
            if elapsed < _STALL_SECONDS:
                self._seconds += elapsed
                self._lines += lines
            return None
        if counter == last:
            self._board.set(
                AlarmKind.COUNTER_STUCK,
                f"the line counter stays at {counter}, so lost lines cannot be noticed. Check "
                "'counter_bytes' and the camera.",
            )
            return None
        buffered = _BUFFERED_LINES if counter > 1 else _BUFFERED_AT_ZERO
        missing = (counter - expected) % self._modulus
        if missing <= min(buffered + self._fastest() * self._silence, self._modulus - buffered):
            return missing
        self._abandoned = (expected + lines) % self._modulus
        long = f"the line counter went from {last} to {counter}: taking it as reset."
        self._board.set(AlarmKind.COUNTER_RESET, long)
        return 0

    def _fastest(self) -> float:
        if self._rate:
            return _RATE_MARGIN * self._rate
        if self._seconds < 1 or self._lines < 100:
            return _FASTEST_LINES_A_SECOND
        return _RATE_MARGIN * self._lines / self._seconds

"""Warnings of a map that has gone blank, which name the likely cause."""

import logging
from collections.abc import Callable

from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.classifier.rows import LOST, Classified

log = logging.getLogger(__name__)

BAD_SHARE, UNKNOWN_SHARE = 0.2, 0.5

# A recording flies faster than it was made, so enough lines count as lasting too.
_LASTING_SECONDS, _LASTING_LINES = 3.0, 1000


class _Alarm:
    """Sounds once when a share has been high for a whole spell, and says when it is over."""

    def __init__(self, what: str, limit: float, cause: Callable[[], str]) -> None:
        self._what, self._limit, self._cause = what, limit, cause
        self.sounding = self._sounded = False

    def judge(self, share: float) -> None:
        if not self.sounding and share > self._limit:
            log.warning("%.0f%% of the pixels are %s: %s", 100 * share, self._what, self._cause())
            self.sounding = self._sounded = True
        elif self.sounding and share < self._limit / 2:
            log.warning("few pixels are %s now.", self._what)
            self.sounding = False

    def conclude(self, share: float) -> None:
        if not self._sounded:
            self.judge(share)


class GroundWatch:
    """Watches the shares of bad pixels and of unknown ones, a few seconds at a time."""

    def __init__(self, corrector: Corrector) -> None:
        self._bad = _Alarm("bad", BAD_SHARE, corrector.why_bad)
        self._unknown = _Alarm("unknown", UNKNOWN_SHARE, corrector.watch.why_unknown)
        self._began: float | None = None
        self._lines = self._pixels = self._bad_pixels = self._unknown_pixels = 0

    @property
    def alarmed(self) -> bool:
        return self._bad.sounding or self._unknown.sounding

    def add(self, rows: Classified, now: float) -> None:
        if not (lines := int((rows.flags & int(LOST) == 0).sum())):
            return
        self._began = now if self._began is None else self._began
        self._lines += lines
        self._pixels += lines * rows.labels.shape[1]
        self._bad_pixels += int(rows.bad_pixels.sum())
        self._unknown_pixels += int(rows.unknown_pixels.sum())
        if now - self._began >= _LASTING_SECONDS or self._lines >= _LASTING_LINES:
            self._bad.judge(self._bad_pixels / self._pixels)
            self._unknown.judge(self._unknown_pixels / max(1, self._pixels - self._bad_pixels))
            self._began = None
            self._lines = self._pixels = self._bad_pixels = self._unknown_pixels = 0

    def conclude(self, pixels: int, bad: int, unknown: int) -> None:
        """Judge a whole flight, which may have been too short for a spell."""
        self._bad.conclude(bad / max(1, pixels))
        self._unknown.conclude(unknown / max(1, pixels - bad))

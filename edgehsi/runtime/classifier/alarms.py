"""Warnings of a map that has gone blank, which name the likely cause."""

from collections.abc import Callable

from edgehsi.events import Cause, EventKind, Severity
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.classifier.rows import LOST, Classified

BAD_SHARE = 0.2  # glints and a dead column stay well below it
UNKNOWN_SHARE = 0.5  # a road or a pond stays below it
_LASTING_SECONDS = 3.0  # a shorter fault is over before a pilot could act
_LASTING_LINES = 1000  # the same for a recording, which is read faster than it was made


class MapEvent(EventKind):
    """A map going blank, and coming back."""

    BAD_PIXELS = Severity.CRITICAL, "{share:.0%} bad: {cause}"
    UNKNOWN_PIXELS = Severity.CRITICAL, "{share:.0%} unknown: {cause}"
    RECOVERED = Severity.NOTICE, "Few pixels are {what} now"


class _ShareAlarm:
    """Warns once when a share of the pixels is above its limit, and again when it recovers."""

    def __init__(self, kind: MapEvent, what: str, limit: float, cause: Callable[[], Cause]) -> None:
        self._kind, self._what, self._limit, self._cause = kind, what, limit, cause
        self.sounding = self._sounded = False

    def judge(self, share: float) -> None:
        if not self.sounding and share > self._limit:
            cause = self._cause()
            long = f"{share:.0%} of the pixels are {self._what}: {cause.long}"
            self._kind.report(long, share=share, cause=cause.short)
            self.sounding = self._sounded = True
        elif self.sounding and share < self._limit / 2:
            MapEvent.RECOVERED.report(f"few pixels are {self._what} now.", what=self._what)
            self.sounding = False

    def conclude(self, share: float) -> None:
        if not self._sounded:
            self.judge(share)


class BlankMapAlarms:
    """Warns when, for a few seconds, too many pixels are bad or too many are unknown."""

    def __init__(self, corrector: Corrector) -> None:
        why_bad, why_unknown = corrector.bad_pixels.commonest_cause, corrector.diagnosis.why_unknown
        self._bad = _ShareAlarm(MapEvent.BAD_PIXELS, "bad", BAD_SHARE, why_bad)
        self._unknown = _ShareAlarm(MapEvent.UNKNOWN_PIXELS, "unknown", UNKNOWN_SHARE, why_unknown)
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
        """Judge a whole flight, which may have been too short to be judged on the way."""
        self._bad.conclude(bad / max(1, pixels))
        self._unknown.conclude(unknown / max(1, pixels - bad))

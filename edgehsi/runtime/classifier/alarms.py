"""Warnings of a map that has gone blank, which name the likely cause."""

import time
from collections.abc import Callable
from typing import NamedTuple

from edgehsi.alarms.board import Cause, current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.classifier.rows import LOST, Classified

BAD_SHARE = 0.2  # glints and a dead column stay well below it
UNKNOWN_SHARE = 0.5  # a road or a pond stays below it
_LASTING_SECONDS = 3.0  # a shorter fault is over before a pilot could act
_LASTING_LINES = 1000  # the same for a recording, which is read faster than it was made


class _Share(NamedTuple):
    """One way for pixels to be blank, and the share of them that is too many."""

    kind: AlarmKind
    what: str
    limit: float
    cause: Callable[[], Cause]


class BlankMapAlarms:
    """Says whether, over the last few seconds, too many pixels were bad or too many unknown."""

    def __init__(self, corrector: Corrector) -> None:
        why_bad = corrector.bad_pixels.commonest_cause
        why_unknown = corrector.diagnosis.why_unknown
        self._bad = _Share(AlarmKind.BAD_PIXELS, "bad", BAD_SHARE, why_bad)
        self._unknown = _Share(AlarmKind.UNKNOWN_PIXELS, "unknown", UNKNOWN_SHARE, why_unknown)
        self._board = current_board()
        self._causes: dict[AlarmKind, Cause] = {}  # the latest of each
        self._began: float | None = None
        self._lines = self._pixels = self._bad_pixels = self._unknown_pixels = 0

    def add(self, rows: Classified, now: float | None = None) -> None:
        """`now` is in seconds, by default on the monotonic clock."""
        now = time.monotonic() if now is None else now
        if not (lines := int((rows.flags & int(LOST) == 0).sum())):
            return
        self._began = now if self._began is None else self._began
        self._lines += lines
        self._pixels += lines * rows.labels.shape[1]
        self._bad_pixels += int(rows.bad_pixels.sum())
        self._unknown_pixels += int(rows.unknown_pixels.sum())
        if now - self._began >= _LASTING_SECONDS or self._lines >= _LASTING_LINES:
            self._judge(self._bad, self._bad_pixels / self._pixels)
            good = max(1, self._pixels - self._bad_pixels)
            self._judge(self._unknown, self._unknown_pixels / good)
            self._began = None
            self._lines = self._pixels = self._bad_pixels = self._unknown_pixels = 0

    def conclude(self, pixels: int, bad: int, unknown: int) -> None:
        """Judge a whole flight, which may have been too short to be judged on the way."""
        shares = bad / max(1, pixels), unknown / max(1, pixels - bad)
        for blank, share in zip((self._bad, self._unknown), shares, strict=True):
            # The last lines say nothing of a fault that has been cured.
            self._warn_if_over(blank, share, self._causes.get(blank.kind))

    def _judge(self, blank: _Share, share: float) -> None:
        self._warn_if_over(blank, share)
        if share < blank.limit / 2:
            self._board.clear(blank.kind, f"few pixels are {blank.what} now.")

    def _warn_if_over(self, blank: _Share, share: float, known: Cause | None = None) -> None:
        if share > blank.limit:
            cause = self._causes[blank.kind] = known or blank.cause()
            long = f"{share:.0%} of the pixels are {blank.what}: {cause.long}"
            self._board.set(blank.kind, long, share=share, cause=cause.short)

"""Whether finds come faster than a person can use them."""

from collections import Counter, deque
from collections.abc import Sequence

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.outputs.finds_file import Find

_USABLE_A_MINUTE = 10  # each must be read, looked at and decided on
_MINUTES = 2  # they are counted over so long, so that one group of objects is no flood
_MOST_REMEMBERED = 1000


class Pace:
    """Raises an alarm for a flood of finds, with the `find_pixels` that would have stemmed it."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, Find]] = deque(maxlen=_MOST_REMEMBERED)
        self._board = current_board()

    def add(self, finds: Sequence[Find], now: float) -> None:
        """Take some new finds, at a time in seconds."""
        self._recent.extend((now, find) for find in finds)
        while self._recent and self._recent[0][0] < now - 60 * _MINUTES:
            self._recent.popleft()
        if len(self._recent) <= _USABLE_A_MINUTE * _MINUTES:
            return
        seconds = max(1, now - self._recent[0][0])
        sizes = sorted((find.pixels for _, find in self._recent), reverse=True)
        pixels = sizes[int(_USABLE_A_MINUTE * seconds / 60)] + 1
        name, count = Counter(find.class_name for _, find in self._recent).most_common(1)[0]
        self._board.set(
            AlarmKind.FINDS_TOO_FAST,
            f"{len(sizes)} finds came in {seconds:.0f} s, and a person can use about "
            f"{_USABLE_A_MINUTE} a minute. {count} of them are '{name}'. Set 'find_pixels' to "
            f"{pixels}, or 'watch' only what is rare.",
            pixels=pixels,
        )

"""The board of alarms: what is wrong now, once each.

A part says what is true now, as often as it likes, with `set` and `clear`. The board alone decides
when that is news, by the rule of its kind. The console gets each piece of news through `logging`.
MAVLink and `doctor` get it from a `Reader`, and the page and programs ask for all that stands.

Each flight has a board. Its parts find it with `current_board`, because the readers of files and
the correction also serve training, and know nothing of flights.
"""

import enum
import itertools
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

log = logging.getLogger(__name__)

# A MAVLink STATUSTEXT holds 50 characters, of which "HSI: " takes five.
SHORT_LENGTH = 45
# How long what merely happens stays on the board: time for five graver texts to reach the pilot.
A_WHILE = 15.0


class Severity(enum.IntEnum):
    """How grave an alarm is."""

    NOTICE = 1  # a fault is over, or there is nothing to do
    WARNING = 2  # the results may be worse than they could be
    CRITICAL = 3  # data is being lost, or the map is of no use


@dataclass(frozen=True, eq=False)
class Rule:
    """How one kind of alarm is told.

    Attributes:
        words: The template of its short form, for the pilot.
        delay: Seconds for which it must have been true before it sounds.
        lasts: Seconds for which it stands after it was last set. By default, until it is cleared.
        over: The template of the notice that it is over, if one is given.
    """

    severity: Severity
    words: str
    delay: float = 0.0
    lasts: float = math.inf
    over: str = ""


class Kind(Protocol):
    """A row of the table in `kinds.py`."""

    @property
    def name(self) -> str: ...

    @property
    def rule(self) -> Rule: ...


class Cause(NamedTuple):
    """The likely reason for an alarm and its remedy, to end its short form and its long one."""

    short: str
    long: str


@dataclass(frozen=True)
class Alarm:
    """One thing that is wrong, with its remedy.

    Attributes:
        name: What kind of thing it is, such as "lines_dropped".
        severity: WARNING if the results may be worse, and CRITICAL if data is being lost or the
            map is of no use.
        short: At most 45 characters, for a pilot.
        long: The same in full, for a log.
        age: Seconds for which it has been so.
    """

    kind: Kind = field(repr=False)
    severity: Severity
    short: str
    long: str
    age: float

    @property
    def name(self) -> str:
        return self.kind.name.lower()


@dataclass
class _Entry:
    """One alarm's state. `telling` numbers its latest announcement, and is 0 during its delay."""

    kind: Kind
    severity: Severity
    began: float
    cause: object = None
    cause_began: float = -math.inf
    ends: float = math.inf
    short: str = ""
    long: str = ""
    telling: int = 0
    told_cause: object = None

    def alarm(self, now: float) -> Alarm:
        return Alarm(self.kind, self.severity, self.short, self.long, now - self.began)


class Board:
    """The alarms of one flight. Any thread may use it.

    A `silent` board logs nothing. `clock` gives seconds, and never goes back.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic, silent: bool = False) -> None:
        self._clock = clock
        self._silent = silent
        self._lock = threading.Lock()
        self._entries: dict[Kind, dict[str, _Entry]] = {}  # by what each is about
        self._good_news: dict[Kind, _Entry] = {}
        self._tellings = itertools.count(1)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make it the `current_board` of this thread, and of each `Worker` that is made there."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def set(
        self,
        kind: Kind,
        long: str,
        *,
        about: str = "",
        since: float | None = None,
        at_once: bool = False,
        **values: object,
    ) -> None:
        """Say that this is so now. It is told once it has lasted, and again if its cause changes.

        Args:
            long: What is wrong and its remedy, in full.
            about: What tells it from others of its kind, where there may be several.
            since: When it became so, if that was before the first call.
            at_once: Do not wait for the delay, unless it is sounding already.
            values: They fill the short form. The one named `cause` is watched for a change.
        """
        rule = kind.rule
        cause = values.get("cause")
        with self._lock:
            now = self._clock()
            entries = self._entries.setdefault(kind, {})
            entry = entries.get(about)
            if entry is None or entry.ends < now:
                began = now if since is None else since
                entry = entries[about] = _Entry(kind, rule.severity, began, cause, began)
            elif cause != entry.cause:
                entry.cause = cause
                entry.cause_began = now
            entry.short = rule.words.format(**values)
            entry.long = long
            entry.ends = now + rule.lasts
            lasting = now - entry.cause_began >= rule.delay
            if entry.telling and (cause == entry.told_cause or not lasting):
                return
            if not (entry.telling or lasting or at_once):
                return
            self._good_news.pop(kind, None)
            news = self._tell(entry, now)
        self._log(news)

    def clear(
        self, kind: Kind, long: str = "", *, about: str | None = None, **values: object
    ) -> None:
        """Say that this is not so now, of one thing or of all. It costs little if it never was.

        With `long`, an alarm that was sounding gives way to the notice that it is over.
        """
        if kind not in self._entries:
            return
        with self._lock:
            now = self._clock()
            entries = self._entries.pop(kind, {})
            ended = [entries.pop(each) for each in list(entries) if about in (None, each)]
            if entries:
                self._entries[kind] = entries
            if not (long and any(entry.telling for entry in ended)):
                return
            notice = _Entry(kind, Severity.NOTICE, now, ends=now + A_WHILE, long=long)
            notice.short = kind.rule.over.format(**values)
            self._good_news[kind] = notice
            news = self._tell(notice, now)
        self._log(news)

    def tell_again(self) -> None:
        """Make news of all that is still wrong, as at the start of another sortie."""
        with self._lock:
            now = self._clock()
            wrong = (e for e in self._standing(now) if e.telling and e.severity > Severity.NOTICE)
            repeated = [self._tell(entry, now) for entry in wrong]
        for news in repeated:
            self._log(news)

    def alarms(self, delayed_too: bool = False) -> list[Alarm]:
        """What is wrong now: the gravest first, and of those the oldest."""
        with self._lock:
            now = self._clock()
            wrong = (entry for entry in self._standing(now) if entry.severity > Severity.NOTICE)
            return [entry.alarm(now) for entry in wrong if entry.telling or delayed_too]

    def is_sounding(self, kind: Kind) -> bool:
        return kind in self._entries and any(alarm.kind is kind for alarm in self.alarms())

    def news(self) -> dict[int, Alarm]:
        """The alarms and then the recent notices, each by the number of its announcement."""
        with self._lock:
            now = self._clock()
            return {each.telling: each.alarm(now) for each in self._standing(now) if each.telling}

    def _standing(self, now: float) -> list[_Entry]:
        """Every entry, in order. Those that have had their time are let go."""
        standing = [entry for entry in self._good_news.values() if entry.ends >= now]
        for entries in self._entries.values():
            for about in [about for about, entry in entries.items() if entry.ends < now]:
                del entries[about]
            standing += entries.values()
        return sorted(standing, key=lambda entry: (-entry.severity, entry.began))

    def _tell(self, entry: _Entry, now: float) -> Alarm:
        entry.telling = next(self._tellings)
        entry.told_cause = entry.cause
        return entry.alarm(now)

    def _log(self, news: Alarm) -> None:
        if not self._silent:
            level = logging.INFO if news.severity == Severity.NOTICE else logging.WARNING
            log.log(level, "%s", news.long, extra={"alarm": news})


class Reader:
    """Takes a board's news at its own pace. What is over by its turn is never given."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._read: set[int] = set()

    def take_all(self) -> list[Alarm]:
        """All that it has not been given yet, the gravest first."""
        unread = self._unread()
        self._read.update(unread)
        return list(unread.values())

    def take_short(self) -> str | None:
        """The short form of the gravest of those. It stands for all that have the same."""
        unread = self._unread()
        short = next((alarm.short for alarm in unread.values()), None)
        self._read.update(telling for telling, alarm in unread.items() if alarm.short == short)
        return short

    def _unread(self) -> dict[int, Alarm]:
        news = self._board.news()
        self._read.intersection_update(news)
        return {telling: alarm for telling, alarm in news.items() if telling not in self._read}


_current: ContextVar[Board | None] = ContextVar("board", default=None)


def current_board() -> Board:
    """The board that is in use. Outside a flight it is a new one, which nothing else reads."""
    return _current.get() or Board()

"""The sink that makes finds. It works on threads of its own, so the map never waits for it."""

import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.files.safe_writing import write_atomically
from edgehsi.formats.outputs.finds_file import Find, finds_geojson
from edgehsi.results import OMITTED_IF_NONE
from edgehsi.runtime.classifier.rows import Classified, joined
from edgehsi.runtime.finds.grid_places import GridPlacer
from edgehsi.runtime.finds.objects import MapObject, ObjectLabeller
from edgehsi.runtime.finds.pace import Pace
from edgehsi.runtime.finds.places import Placer, Track
from edgehsi.runtime.finds.register import Register, Thumbnailer, WatchedMap
from edgehsi.runtime.finds.watch import Watch
from edgehsi.runtime.profile import FindSettings
from edgehsi.runtime.sinks.disk import SYNC_SECONDS
from edgehsi.runtime.telemetry.conversation import Conversation
from edgehsi.runtime.threads import Worker

_GATHER_SECONDS = 0.12  # labelling costs nearly as much for one row as for a hundred
_GATHER_PIXELS = 2**19  # so many rows are taken sooner, as when a recording is read at full speed
_MOST_WAITING_PIXELS = 2**22  # 38 MB, and many times the longest wait for a pose
_POLL_SECONDS = 0.005
_CLOSING_SECONDS = 10.0  # for each thread, so that one that is stuck cannot hold the flight
_TRACK_LAG_SECONDS = 1.2  # by then the poses around a moment have come, even at 1 Hz


@dataclass(frozen=True)
class FindsSummary:
    """What a watch came to.

    Attributes:
        finds_left_out: How many were given up for better ones.
        lines_not_watched: How many went by while it was behind, or after it had stopped.
        finds_error: Why it stopped, or why a file of finds is not up to date.
    """

    finds: list[Find]
    finds_left_out: int
    lines_not_watched: int
    finds_error: str | None = field(metadata=OMITTED_IF_NONE)


class Finder:
    """Inside its `with` block, turns a flight's rows into finds, which it saves and announces.

    When it falls behind a `live` source it skips rows. A recording waits for it instead.
    """

    def __init__(
        self,
        watch: Watch,
        settings: FindSettings,
        samples: int,
        live: bool,
        link: Conversation | None = None,
        thumbnail: Thumbnailer | None = None,
        numbered_after: int = 0,
    ) -> None:
        self._watch = watch
        self._samples = samples
        self._live = live
        self._link = link
        self.track = Track()
        placer: Placer | GridPlacer | None = None
        if watch.grid:
            placer = GridPlacer(watch.grid, settings.ground)
        elif link and watch.camera:
            placer = Placer(watch.camera, link.poses, self.track, settings)
        self.register = Register(watch, placer, settings.find_radius, thumbnail, numbered_after)
        self._board = current_board()
        self._pace = Pace()
        self._waiting: deque[tuple[WatchedMap, Classified | None]] = deque()
        self._labellers: dict[WatchedMap, ObjectLabeller] = {}
        # Each count is written by one thread only.
        self._lines_offered = self._lines_put = self._lines_done = 0
        self._stopped: str | None = None
        self._not_saved: str | None = None
        self._wake, self._ending, self._ended = (threading.Event() for _ in range(3))
        self._finding = Worker("finds", self._find_until_closed)
        self._saving = Worker("finds' file", self._save_until_closed)

    def __enter__(self) -> "Finder":
        self._finding.start()
        self._saving.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._wake.set()
        self._finding.join(_CLOSING_SECONDS if self._live else None)
        self._ended.set()
        self._saving.join(_CLOSING_SECONDS)
        if self._saving.is_alive():
            self._report_not_saved("the disk does not answer")

    def write(self, source: WatchedMap, rows: Classified) -> None:
        self._lines_offered += len(rows)
        while not (self._live or self._stopped) and self._waiting_pixels > _MOST_WAITING_PIXELS:
            time.sleep(_POLL_SECONDS)
        if self._stopped:
            return
        if self._waiting_pixels <= _MOST_WAITING_PIXELS:
            self._lines_put += len(rows)
            self._waiting.append((source, rows))
            if self._waiting_pixels > _GATHER_PIXELS:
                self._wake.set()
        else:
            self._board.set(
                AlarmKind.FINDS_BEHIND,
                f"{source.paths.header}: finds have fallen behind, and skip lines from "
                f"{rows.first_line}. The map is whole. Watch fewer classes.",
            )

    def end(self, source: WatchedMap) -> None:
        """That map has had its last row."""
        self._waiting.append((source, None))

    @property
    def _waiting_pixels(self) -> int:
        return (self._lines_put - self._lines_done) * self._samples

    def _find_until_closed(self) -> None:
        try:
            last = False
            while not last:
                self._wake.wait(_GATHER_SECONDS)
                self._wake.clear()
                last = self._ending.is_set()
                self._follow_track()
                self._take_waiting()
        except Exception as error:  # whatever it is, the map comes first
            self._stopped = f"finds stopped: {error!r}."
            self._waiting.clear()
            self._board.set(AlarmKind.FINDS_STOPPED, f"{self._stopped} The map goes on.")

    def _follow_track(self) -> None:
        moment = time.monotonic() - _TRACK_LAG_SECONDS
        if self._link and (position := self._link.poses.at(moment).position):
            self.track.add(moment, position.values[:2])

    def _take_waiting(self) -> None:
        items = [self._waiting.popleft() for _ in range(len(self._waiting))]
        for source, group in itertools.groupby(items, lambda item: item[0]):
            parts = [rows for _, rows in group]
            for rows in _consecutive([rows for rows in parts if rows]):
                if source not in self._labellers:
                    self._labellers[source] = ObjectLabeller(self._watch, self._samples)
                    self.register.changed.add(source)  # a file with no finds is an answer too
                self._announce(self._labellers[source].add(rows), source)
                self._lines_done += len(rows)
            if parts[-1] is None and source in self._labellers:
                self._announce(self._labellers.pop(source).finish(), source)

    def _announce(self, objects: Iterable[MapObject], source: WatchedMap) -> None:
        new = self.register.add(objects, source)
        if self._live and new:  # nobody waits on the finds of a recording
            self._pace.add([entry.find for entry in new], time.monotonic())
        if self._link and new:
            grounds = ((e.find, e.place.ground if e.place else math.nan) for e in new)
            self._link.pilot.finds.add(grounds)

    def _save_until_closed(self) -> None:
        while not self._ended.wait(SYNC_SECONDS):
            self._save()
        self._save()

    def _save(self) -> None:
        changed = self.register.changed
        cause = None
        for source in changed.copy():
            changed.discard(source)
            finds = [e.find for e in self.register.entries.copy().values() if e.map is source]
            try:
                write_atomically(source.paths.finds, finds_geojson(finds))
            except OSError as error:
                changed.add(source)
                cause = f"{source.paths.finds}: {error.strerror}"
        if cause:
            self._report_not_saved(cause)
        else:
            self._not_saved = None
            self._board.clear(AlarmKind.FINDS_NOT_SAVED)

    def _report_not_saved(self, cause: str) -> None:
        self._not_saved = f"finds are not saved ({cause})."
        self._board.set(AlarmKind.FINDS_NOT_SAVED, f"{self._not_saved} They are still announced.")

    def finds(self) -> list[Find]:
        """Those so far. Any thread may ask."""
        return [entry.find for entry in self.register.entries.copy().values()]

    def summary(self) -> FindsSummary:
        """Once it is closed."""
        return FindsSummary(
            finds=self.finds(),
            finds_left_out=self.register.left_out,
            lines_not_watched=self._lines_offered - self._lines_done,
            finds_error=self._stopped or self._not_saved,
        )


def _consecutive(parts: list[Classified]) -> Iterable[Classified]:
    """The parts, joined wherever no row was skipped between them."""
    start = 0
    for stop, (one, following) in enumerate(itertools.zip_longest(parts, parts[1:]), 1):
        if not following or following.first_line != one.first_line + len(one):
            yield joined(parts[start:stop])
            start = stop

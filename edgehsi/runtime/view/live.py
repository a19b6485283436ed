"""`--view`: what the page is told of a flight."""

import json
import logging
import math
import re
import threading
import time
import uuid
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.finds.finder import Finder
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sources.base import POLL_SECONDS, Source
from edgehsi.runtime.status import Status
from edgehsi.runtime.threads import start_worker
from edgehsi.runtime.view.exposure import ExposureMeter
from edgehsi.runtime.view.finds import FindsFeed
from edgehsi.runtime.view.health import Health
from edgehsi.runtime.view.server import Server, parse_view
from edgehsi.runtime.view.waterfall import Waterfall

log = logging.getLogger(__name__)

_FRESH_SECONDS = 0.25  # a drawing is shared by all who ask within this time
_PICTURE_BYTES = (3000, 6000, 12_000, 24_000, 96_000)  # at each level of detail
_PICTURE_BYTES_A_FIND = 60  # so that finds take about half as much of an answer as pictures do
_PICTURE_BYTES_A_THUMBNAIL = 3000  # likewise
_WATCHING_SECONDS = 5.0  # a page that has not asked for so long has gone
_FAREWELL_SECONDS = 5.0  # the longest that a flight's end waits for pages to hear of it


@dataclass(frozen=True)
class _Query:
    """What a page asks for. Whatever is missing or makes no sense takes its default.

    Attributes:
        viewer: The page's own number, or 0 for a program.
        detail: Which of `_PICTURE_BYTES` its link can carry.
        revision: Of the last change that it has to a find of this flight.
        thumbnails: The finds whose thumbnails it lacks.
        is_done: It knows that this flight is over, and lacks nothing.
    """

    viewer: int
    detail: int
    revision: int
    thumbnails: list[int]
    is_done: bool

    @classmethod
    def parse(cls, text: bytes, flight: str) -> "_Query":
        given = dict(parse_qsl(text.decode()))

        def numbers(key: str, *default: int) -> list[int]:
            return [int(n) for n in re.findall("[0-9]{1,15}", given.get(key, ""))] or [*default]

        most = len(_PICTURE_BYTES) - 1
        viewer = numbers("viewer", 0)[0]
        detail = min(numbers("detail", most)[0], most)
        if given.get("flight") != flight:  # what it holds is of another flight
            return cls(viewer, detail, 0, [], False)
        revision = numbers("revision", 0)[0]
        return cls(viewer, detail, revision, numbers("thumbnails"), "done" in given)


class LiveView:
    """Serves the live page inside its `with` block. It draws only when a viewer asks."""

    def __init__(
        self,
        profile: FlightProfile,
        source: Source,
        corrector: Corrector,
        waterfall: Waterfall,
        finder: Finder | None,
    ) -> None:
        assert profile.view
        self._address = parse_view(profile.view)
        self.url = "http://{}:{}/".format(*self._address)
        self._flight = uuid.uuid4().hex  # by which a page notices a restart
        self._board = current_board()
        self._health = Health(self._board)
        self._waterfall = waterfall
        self._meter = ExposureMeter(corrector, source.metadata.wavelengths_nm, corrector.no_data)
        self._finds = FindsFeed(finder, profile) if finder else None
        self._answering = threading.Lock()
        self._drawings: dict[tuple[int, bool], tuple[float, dict[str, Any]]] = {}
        self._viewers: dict[int, float] = {}  # when each last asked
        self._stack = ExitStack()

    def __enter__(self) -> "LiveView":
        try:
            server = self._stack.enter_context(Server(self._address, self._answer))
        except OSError as error:  # the map comes first
            host, port = self._address
            cause = f"{host}:{port} cannot be listened on ({error.strerror})."
            long = f"there is no live view: {cause} Choose another 'view'."
            self._board.set(AlarmKind.DISPLAY_FAILED, long, about="view", what="live view")
            return self
        start_worker("view", server.serve_forever, POLL_SECONDS)
        self._stack.callback(server.shutdown)
        log.info("The live view is at %s", self.url)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """Give the pages that are watching time to learn how it ended. With none, do not wait."""
        with self._stack:
            if error:
                self._health.end(str(error) or type(error).__name__)
            deadline = time.monotonic() + _FAREWELL_SECONDS
            while self._watching() and time.monotonic() < deadline:
                time.sleep(POLL_SECONDS)

    def show(self, status: Status) -> None:
        self._health.show(status)

    def show_end(self, lines_saved: int, lines_dropped: int, error: str | None) -> None:
        """Call it once the files are closed and the last find is made."""
        self._health.end(error, lines_saved=lines_saved, lines_dropped=lines_dropped)

    def _watching(self) -> dict[int, float]:
        since = time.monotonic() - _WATCHING_SECONDS
        return {viewer: asked for viewer, asked in self._viewers.copy().items() if asked > since}

    def _answer(self, text: bytes) -> bytes:
        query = _Query.parse(text, self._flight)
        with self._answering:
            if query.is_done:
                self._viewers.pop(query.viewer, None)
            elif query.viewer:
                self._viewers = self._watching() | {query.viewer: time.monotonic()}
            health = self._health.state()  # first: if it says "over", all that follows is final
            room = _PICTURE_BYTES[query.detail]
            state = {
                "flight": self._flight,
                **health,
                "classes": [{"name": c.name, "colour": c.colour} for c in self._waterfall.classes],
                **self._drawing(room, health["is_over"]),
                "finds": None,
            }
            if self._finds:
                most = room // _PICTURE_BYTES_A_FIND
                thumbnails = query.thumbnails[: room // _PICTURE_BYTES_A_THUMBNAIL]
                state["finds"] = self._finds.state(query.revision, most, thumbnails)
        return json.dumps(state, separators=(",", ":")).encode()

    def _drawing(self, room: int, is_final: bool) -> dict[str, Any]:
        drawn_at, drawing = self._drawings.get((room, is_final), (-math.inf, {}))
        if (now := time.monotonic()) - drawn_at > _FRESH_SECONDS:
            line = self._waterfall.latest
            drawing = {
                "pictures": self._waterfall.pictures(room),
                "spectrum": None if line is None else self._meter.read(line),
            }
            self._drawings[room, is_final] = now, drawing
        return drawing

"""`--view`: what the page is told of a flight."""

import json
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Sequence

from edgehsi.formats.classes import ClassInfo
from edgehsi.radiometry.correction import Correction
from edgehsi.runtime.sinks.tally import Status
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.view.server import Server, parse_view
from edgehsi.runtime.view.waterfall import Waterfall

log = logging.getLogger(__name__)

_FRESH_SECONDS, _POLL_SECONDS = 0.25, 0.1
_WARNINGS_SHOWN = 5


class LiveView(logging.Handler):
    """Serves inside its `with` block. It draws only when a viewer asks, and once for all."""

    def __init__(
        self, where: str, source: Source, classes: Sequence[ClassInfo], correction: Correction
    ) -> None:
        super().__init__(logging.WARNING)
        self._address, self._classes, self._correction = parse_view(where), classes, correction
        self._source = source
        self.waterfall, self.status = Waterfall(source, classes), Status()
        self._warnings: deque[tuple[float, str]] = deque(maxlen=_WARNINGS_SHOWN)
        self._drawing, self._drawn_at, self._drawn = threading.Lock(), -math.inf, b""
        self._server: Server | None = None

    def __enter__(self) -> "LiveView":
        try:
            self._server = Server(self._address, self._state)
        except OSError as error:  # the map comes first
            log.warning(
                "there is no live view: %s:%d cannot be listened on (%s). Choose another.",
                *self._address,
                error.strerror,
            )
            return self
        logging.getLogger("edgehsi").addHandler(self)
        serve = self._server.serve_forever
        threading.Thread(target=serve, args=(_POLL_SECONDS,), name="view", daemon=True).start()
        log.info("The live view is at http://%s:%d/", *self._address)
        return self

    def __exit__(self, *_: object) -> None:
        if self._server:
            logging.getLogger("edgehsi").removeHandler(self)
            self._server.shutdown()
            self._server.server_close()

    def emit(self, record: logging.LogRecord) -> None:
        self._warnings.appendleft((time.monotonic(), record.getMessage()))

    def _state(self) -> bytes:
        with self._drawing:
            if (now := time.monotonic()) - self._drawn_at > _FRESH_SECONDS:
                status, cover = self.status, dict(self.status.cover)
                state = {
                    **vars(status),
                    **self.waterfall.pictures(),
                    "cover": [
                        {"name": c.name, "colour": c.colour, "share": cover.get(c.id, 0)}
                        for c in self._classes
                    ],
                    "spectrum": self.waterfall.spectrum(),
                    "saturation": self._source.saturation(self._correction),
                    "warnings": [(now - when, text) for when, text in self._warnings.copy()],
                }
                self._drawn, self._drawn_at = json.dumps(state).encode(), now
            return self._drawn

"""A file that a recorder is still writing."""

import logging
import os
import sys
import threading
import time
from pathlib import Path

import numpy as np

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.formats import envi
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sources.base import POLL_SECONDS, Arrivals, RawSource, just_arrived

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.005


class Follow(RawSource):
    """Counts lines from the file's size, since recorders write the header's count last."""

    def __init__(self, name: str, profile: FlightProfile) -> None:
        self._path = Path(name)
        if self._path.suffix.lower() == ".hdr":
            self._path = envi.find_data(self._path)
        elif not (profile.header or self._path.exists()):
            raise InputError(f"{name}: no such file. To wait for it to appear, add --header.")
        super().__init__(name, profile.header or envi.find_header(Path(name)), profile)
        self.files += (self._path,)

    def read(self, most: int, stop: threading.Event) -> Arrivals:
        began = time.monotonic()
        while not self._path.exists():
            self.silence()
            if stop.wait(POLL_SECONDS):
                return
            if self.given_up(time.monotonic() - began):
                raise InputError(f"{self._path}: never appeared. Check the recorder's output path.")
        self.heard()
        line_bytes, size = self.layout.line_bytes, 0
        end = self.offset + self.ground_lines * line_bytes if self.ground_lines else sys.maxsize
        with self._path.open("rb") as file:
            file.seek(position := self.offset)
            while not stop.is_set():
                before, size = size, os.fstat(file.fileno()).st_size
                if size < before or self._replaced(file.fileno()):
                    raise EdgeHSIError(
                        f"{self._path}: the recorder began it anew. Stream it again."
                    )
                self.waiting, torn = divmod(max(0, min(size, end) - position), line_bytes)
                if size > before:
                    self.heard()
                if self.waiting:
                    data = np.frombuffer(file.read(min(self.waiting, most) * line_bytes), np.uint8)
                    position += data.size
                    yield just_arrived(self.layout.view(data))
                    self.heard()
                elif self.given_up(seconds := self.silence()):
                    log.info(
                        "%s: has not grown for %.0f s, so the recording is over.",
                        self.name,
                        seconds,
                    )
                    self.report_torn(torn)
                    return
                else:
                    stop.wait(_LOOK_SECONDS)

    def _replaced(self, descriptor: int) -> bool:
        """Whether, with nothing left to read, the path now names another file."""
        try:
            return not self.waiting and not os.path.samestat(
                os.fstat(descriptor), self._path.stat()
            )
        except FileNotFoundError:  # moved away: the recorder may still be writing to it
            return False

"""A finished recording: as fast as it is taken, or replayed at a camera's rate."""

import itertools
import logging
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from edgehsi.formats.cube import Cube, Reading
from edgehsi.formats.envi import open_envi, read_layout
from edgehsi.formats.envi_header import read_header
from edgehsi.formats.raw_recording import is_blank
from edgehsi.formats.readers import is_described, open_parts, open_raster
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.rows import Flag, Gap
from edgehsi.runtime.sources.base import (
    GATHER_SECONDS,
    Arrivals,
    Lines,
    Source,
    just_arrived,
    worth_a_step,
)
from edgehsi.runtime.sources.mapped import MappedReader

log = logging.getLogger(__name__)


def _open(path: Path, profile: FlightProfile) -> Cube:
    """A file with a header of its own is read by it. `--header` describes one without."""
    if profile.continued_in:
        return open_parts(path, [path, *profile.continued_in], profile.reading)
    if profile.header is None:
        return open_raster(path, profile.reading)
    if path.is_file() and not is_described(path):
        cube = open_envi(path, Reading(whole_lines=True), profile.header)
        if cube.dark_lines:
            log.warning(
                "%s: its 'autodarkstartline' leaves out the last %d lines.",
                profile.header,
                cube.dark_lines.lines,
            )
        return cube
    cube = open_raster(path, profile.reading)
    if read_layout(read_header(profile.header)) != cube.layout:
        log.warning("%s: says itself how it is laid out, so %s is not used.", path, profile.header)
    return cube


class Recording(Source):
    """Unpaced, it loses nothing. Paced, it behaves as a camera would, and does not wait."""

    def __init__(self, name: str, profile: FlightProfile) -> None:
        self._cube = cube = _open(Path(name), profile)
        super().__init__(name, cube.layout, cube.metadata, cube.files)
        self._profile, self.lines_expected = profile, cube.lines
        self._reader = MappedReader(cube)

    def read(self, most: int, stop: threading.Event) -> Arrivals:
        with self._reader:
            if self._profile.rate:
                yield from self._replay(self._profile.rate, most, stop)
                return
            for start in range(0, self._cube.lines, most):
                if stop.is_set():
                    return
                raw = self._reader.read(start, min(start + most, self._cube.lines))
                yield from self._announced(start, just_arrived(raw))

    def confirm(self) -> None:
        self._reader.confirm()

    def _announced(self, start: int, lines: Lines) -> list[Lines | Gap]:
        for item in (items := list(self._with_gaps(start, lines))):
            self.announce(item, borrowed=True)
        return items

    def _replay(self, rate: float, most: int, stop: threading.Event) -> Iterator[Lines | Gap]:
        limit = self._profile.queue_lines or min(self.queue_limit(self._profile), max(int(rate), 8))
        more = min(worth_a_step(most, limit, self._profile) - 1, int(GATHER_SECONDS * rate))
        began, taken, total = time.monotonic(), 0, self._cube.lines

        def come(start: int, end: int) -> list[Lines | Gap]:
            arrived = began + np.arange(start, end) / rate
            return self._announced(start, Lines(self._reader.read(start, end), arrived))

        while taken < total and not stop.wait(began + (taken + more) / rate - time.monotonic()):
            due = min(total, max(taken, int((time.monotonic() - began) * rate)) + 1)
            self.waiting = due - taken
            if self.waiting > limit:
                for start in range(taken, due - 1, most) if self.listeners else ():
                    come(start, min(start + most, due - 1))
                yield Gap(self.waiting - 1, Flag.DROPPED, time.monotonic())
                taken = due - 1
            end = min(due, taken + most)
            self.waiting = due - end
            yield from come(taken, end)
            taken = end

    def _with_gaps(self, start: int, lines: Lines) -> Iterator[Lines | Gap]:
        """What `--record` wrote has its flight's gaps again, and so gives its map again."""
        if (breaks := self.metadata.breaks) is None:
            yield lines
            return
        blank = [is_blank(line, self.metadata.no_data) for line in lines.raw]
        cuts = [n for n in range(1, len(blank)) if blank[n] != blank[n - 1] or start + n in breaks]
        for first, end in itertools.pairwise([0, *cuts, len(blank)]):
            if blank[first] or start + first in breaks:
                yield Gap((end - first) * blank[first], Flag.MISSING, float(lines.arrived[first]))
            if not blank[first]:
                yield Lines(lines.raw[first:end], lines.arrived[first:end])

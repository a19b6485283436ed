"""What every source gives, and what those of raw lines share."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes import envi
from edgehsi.formats.cubes.cube import CaptureSettings, Layout, Metadata
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.formats.outputs.flight_record import FlightRecord, RecordedFile
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector
from edgehsi.radiometry.saturation import Saturation
from edgehsi.runtime.classifier.camera_header import describe_lines
from edgehsi.runtime.classifier.rows import Flag, Gap
from edgehsi.runtime.profile import SourceSettings
from edgehsi.runtime.sources.line_rate import LineRate

POLL_SECONDS = 0.1  # how soon a waiting thread notices a stop
LAST_CALL_SECONDS = 0.5  # after a stop, the lines that have come already are still taken
_QUEUE_BYTES = 64 * 2**20  # about half a second of a fast camera
_LONGEST_QUEUE = 1024  # lines; a longer queue would only add latency


@dataclass(frozen=True)
class Lines:
    """Consecutive raw lines, as a source gives them.

    Attributes:
        raw: (lines, samples, bands) stored values, good until the source is next asked.
        arrived: (lines,) seconds on the monotonic clock, or NaN where that is not known.
        counter: The camera's number for the first, if it gave one.
        slab: The larger array of which `raw` is the row `slab_row`, if a receiver says so.
    """

    raw: np.ndarray
    arrived: np.ndarray
    counter: int | None = None
    slab: np.ndarray | None = None
    slab_row: int = 0


Arrivals = Generator[Lines | Gap, None, None]


def just_arrived(raw: np.ndarray) -> Lines:
    return Lines(raw, np.full(len(raw), time.monotonic()))


class Source(ABC):
    """Where scan lines come from: a file, a pipe, a server or a camera.

    Attributes:
        files: What it reads, so that no output can be written over them.
        lines_expected: How many lines it has, if it is a finished recording.
        waiting: How many lines have arrived and not been taken yet.
        torn_bytes: The length of an incomplete last line.
        unread_bytes: What was left in a pipe when the flight was stopped.
        listeners: Each is told of every line and gap that comes, and must not wait.
    """

    def __init__(
        self, name: str, layout: Layout, metadata: Metadata, files: tuple[Path, ...]
    ) -> None:
        self.name = name
        self.layout = layout
        self.metadata = metadata
        self.files = files
        self.saturation = Saturation(ceiling=metadata.ceiling)
        self._corrector: Corrector | None = None
        self.lines_expected: int | None = None
        self.waiting = self.torn_bytes = self.unread_bytes = 0
        self.listeners: list[Callable[[Lines | Gap], None]] = []

    @abstractmethod
    def read(self, most: int, stop: threading.Event) -> Arrivals:
        """Give lines as soon as they are whole, up to `most` at a time, until the end or `stop`."""

    def confirm(self) -> None:
        """Raise if the lines last given were lost while in use. Ask before keeping any result."""
        return None

    def recorded_file(self) -> RecordedFile | None:
        """The file that holds these lines, if there is one, for the map's record."""
        return None

    def earlier_flights(self) -> list[FlightRecord]:
        """If `--record` wrote these lines, what each of their files says of its flight."""
        return []

    def announce(self, item: Lines | Gap, borrowed: bool = False) -> None:
        """Tell the listeners. They may keep the lines, so `borrowed` memory is copied for them."""
        if borrowed and self.listeners and isinstance(item, Lines):
            item = replace(item, raw=np.copy(item.raw))
            self.confirm()
        for listener in self.listeners:
            listener(item)

    def corrector(self, correction: Correction, model: InputSpec) -> Corrector:
        """The correction of these lines for a model."""
        self._corrector = Corrector(
            self.name, self.layout, self.metadata, correction, model, self.saturation
        )
        return self._corrector

    def learn_settings(self, capture: CaptureSettings) -> None:
        """Take what a camera says of itself once it is set up, before it delivers a line."""
        capture = replace(capture, time=self.metadata.capture.time)
        self.metadata = replace(self.metadata, capture=capture)
        if self._corrector:
            self._corrector.references = self._corrector.references.for_capture(capture)

    def queue_limit(self, settings: SourceSettings) -> int:
        default = min(max(_QUEUE_BYTES // self.layout.line_bytes, 2), _LONGEST_QUEUE)
        return settings.queue_lines or default


def lines_to_gather(most: int, queue_limit: int, settings: SourceSettings) -> int:
    """How many lines end the wait for more. They leave the queue room to spare."""
    return max(1, min(most, settings.block or most, queue_limit // 4))


class RawSource(Source):
    """A source of bare lines, whose layout comes from an ENVI header. Its `lines` is ignored."""

    def __init__(self, name: str, header_path: Path | None, settings: SourceSettings) -> None:
        if header_path is None:
            raise InputError(f"{name}: raw lines need a layout. Add --header with an ENVI header.")
        self.header = header = read_header(header_path)
        centres = settings.reading.wavelengths
        layout, metadata = describe_lines(header, centres, borrowed=bool(settings.header))
        self._check_storage(header_path, layout)
        super().__init__(name, layout, metadata, tuple(filter(None, (header_path, centres))))
        self.settings = settings
        self.offset = header.integer("header offset", 0)
        if envi.ground_lines(header) and settings.header:  # it may be another, shorter recording's
            AlarmKind.ODD_FILE.report(
                f"{header_path}: ignoring 'autodarkstartline': every line is ground."
            )
        self._board = current_board()
        self._last_heard = time.monotonic()
        self.line_rate = LineRate(name, settings.rate, AlarmKind.STALLED.rule.delay)

    def _check_storage(self, header_path: Path, layout: Layout) -> None:
        if layout.interleave == "bsq" and layout.bands > 1:
            raise InputError(f"{header_path}: BSQ does not arrive line by line. Send BIL or BIP.")
        if envi.is_compressed(self.header):
            raise InputError(f"{header_path}: compressed lines cannot be read live. Send them raw.")

    def announce(self, item: Lines | Gap, borrowed: bool = False) -> None:
        if isinstance(item, Lines):
            self.line_rate.count(len(item.raw), float(item.arrived[-1]))
        elif item.flag == Flag.MISSING:
            self.line_rate.count_lost(item.lines)
        super().announce(item, borrowed)

    def heard(self) -> None:
        """Data has just come."""
        now = time.monotonic()
        if (seconds := now - self._last_heard) >= POLL_SECONDS:
            back = f"{self.name}: data again after {seconds:.0f} s."
            self._board.clear(AlarmKind.STALLED, back)
        self._board.clear(AlarmKind.DISCONNECTED, f"{self.name}: is connected again.")
        self._last_heard = now

    def silence(self) -> float:
        """No data has come. Gives the seconds since it last did."""
        seconds = time.monotonic() - self._last_heard
        if seconds >= POLL_SECONDS and not self._board.is_sounding(AlarmKind.DISCONNECTED):
            self._board.set(
                AlarmKind.STALLED,
                f"{self.name}: stalled, no data for {seconds:.0f} s. Waiting; the map is safe. "
                "Check the camera.",
                since=self._last_heard,
            )
        return seconds

    def report_disconnected(self, long: str) -> None:
        self._board.clear(AlarmKind.STALLED)  # this says more
        self._board.set(AlarmKind.DISCONNECTED, long, cause=long)

    def report_missed(self, long: str, lines: int) -> None:
        """Tell of an outage whose length in lines is an estimate."""
        self._board.set(AlarmKind.LINES_ESTIMATED, long, cause=long, lines=lines)

    def report_gone(self) -> None:
        self._board.clear(AlarmKind.STALLED)
        self._board.clear(AlarmKind.DISCONNECTED)
        long = f"{self.name}: did not come back, so the flight is over."
        self._board.set(AlarmKind.GAVE_UP, long)

    def given_up(self, since_seconds: float) -> bool:
        limit = self.settings.give_up_seconds
        return limit is not None and since_seconds > limit

    def report_torn(self, size: int) -> None:
        self.torn_bytes = size
        if size:
            AlarmKind.LINES_LEFT_OUT.report(
                f"{self.name}: the last line is torn ({size} of {self.layout.line_bytes} bytes) "
                "and is left out; every whole line is kept. If the camera stopped cleanly, check "
                "the header's layout."
            )

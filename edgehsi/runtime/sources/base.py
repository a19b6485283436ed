"""What every source gives, and what those of raw lines share."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.events import EventKind, FileEvent, Severity
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes import envi
from edgehsi.formats.cubes.cube import CaptureSettings, Layout, Metadata
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.formats.cubes.wavelength_file import with_wavelengths
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector
from edgehsi.radiometry.saturation import Saturation
from edgehsi.runtime.classifier.rows import Flag, Gap
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sources.line_rate import LineRate

POLL_SECONDS = 0.1  # how soon a waiting thread notices a stop
LAST_CALL_SECONDS = 0.5  # after a stop, the lines that have come already are still taken
_STALL_SECONDS = 2.0  # no camera is this slow, and no recorder buffers for this long
_QUEUE_BYTES = 64 * 2**20  # about half a second of a fast camera
_LONGEST_QUEUE = 1024  # lines; a longer queue would only add latency


class SourceEvent(EventKind):
    """What can go wrong with the source of the lines."""

    STALLED = Severity.CRITICAL, "No data from the camera. Check it"
    DISCONNECTED = Severity.CRITICAL, "Camera lost, reconnecting. Check cable"
    GAVE_UP = Severity.CRITICAL, "Camera did not return. Land and restart"
    RESUMED = Severity.NOTICE, "Camera data is back"
    LINES_ESTIMATED = Severity.WARNING, "About {lines} lines missed. Refly there"
    FRAMES_DAMAGED = Severity.CRITICAL, "Frames are damaged. Check the cable"
    LINES_LEFT_OUT = Severity.WARNING, "Last lines left out. Read the log"
    SETTINGS_IGNORED = Severity.WARNING, "Camera settings unused. Set them there"
    LINES_UNTIMED = Severity.WARNING, "Early lines have no time. Start us first"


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
        self.name, self.layout, self.metadata, self.files = name, layout, metadata, files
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

    def queue_limit(self, profile: FlightProfile) -> int:
        default = min(max(_QUEUE_BYTES // self.layout.line_bytes, 2), _LONGEST_QUEUE)
        return profile.queue_lines or default


def worth_a_step(most: int, queue_limit: int, profile: FlightProfile) -> int:
    """How many lines end the wait for more. They leave the queue room to spare."""
    return max(1, min(most, profile.block or most, queue_limit // 4))


class RawSource(Source):
    """A source of bare lines, whose layout comes from an ENVI header. Its `lines` is ignored."""

    def __init__(self, name: str, header_path: Path | None, profile: FlightProfile) -> None:
        if header_path is None:
            raise InputError(f"{name}: raw lines need a layout. Add --header with an ENVI header.")
        self.header = header = read_header(header_path)
        layout = envi.read_layout(header)
        if layout.interleave == "bsq" and layout.bands > 1:
            raise InputError(f"{header_path}: BSQ does not arrive line by line. Send BIL or BIP.")
        if envi.is_compressed(header):
            raise InputError(f"{header_path}: compressed lines cannot be read live. Send them raw.")
        centres = profile.reading.wavelengths
        metadata = with_wavelengths(envi.read_metadata(header), layout.bands, header_path, centres)
        if (
            profile.header
        ):  # it may be another flight's, so it says nothing of these lines' settings
            metadata = replace(metadata, capture=CaptureSettings(time.time()))
        super().__init__(name, layout, metadata, tuple(filter(None, (header_path, centres))))
        self.profile = profile
        self.offset = header.integer("header offset", 0)
        if envi.ground_lines(header) and profile.header:  # it may be another, shorter recording's
            FileEvent.ODD_FILE.report(
                f"{header_path}: ignoring 'autodarkstartline': every line is ground."
            )
        self._last_heard, self._stalled = time.monotonic(), False
        self.line_rate = LineRate(name, profile.rate, _STALL_SECONDS)

    def announce(self, item: Lines | Gap, borrowed: bool = False) -> None:
        if isinstance(item, Lines):
            self.line_rate.count(len(item.raw), float(item.arrived[-1]))
        elif item.flag == Flag.MISSING:
            self.line_rate.count_lost(item.lines)
        super().announce(item, borrowed)

    def heard(self) -> None:
        if self._stalled:
            SourceEvent.RESUMED.report(f"{self.name}: data again after {self.silence():.0f} s.")
        self._last_heard, self._stalled = time.monotonic(), False

    def silence(self) -> float:
        """Seconds since data last came. It warns, once, when that becomes a stall."""
        seconds = time.monotonic() - self._last_heard
        if seconds > _STALL_SECONDS and not self._stalled:
            self._stalled = True
            SourceEvent.STALLED.report(
                f"{self.name}: stalled, no data for {seconds:.0f} s. Waiting; the map is safe. "
                "Check the camera."
            )
        return seconds

    def given_up(self, since_seconds: float) -> bool:
        limit = self.profile.give_up_seconds
        return limit is not None and since_seconds > limit

    def report_torn(self, size: int) -> None:
        self.torn_bytes = size
        if size:
            SourceEvent.LINES_LEFT_OUT.report(
                f"{self.name}: the last line is torn ({size} of {self.layout.line_bytes} bytes) "
                "and is left out; every whole line is kept. If the camera stopped cleanly, check "
                "the header's layout."
            )

"""The stand-in camera of `bench` and of the board's proof, made from a bundle's stored lines."""

import threading
import time
from dataclasses import dataclass, replace

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.profile import SourceSettings
from edgehsi.runtime.sources.base import (
    POLL_SECONDS,
    Arrivals,
    Source,
    just_arrived,
    lines_to_gather,
)
from edgehsi.runtime.sources.receiver import Backlog, LineBuffers
from edgehsi.runtime.threads import start_worker

_NAME = "the stand-in camera"
_LINES_HELD = 16  # it repeats only these, to add little to the peak memory
_PEAK_COUNTS = 30_000  # a plain camera's values are scaled to this, which fits int16
_MOST_DISTORTION = 0.2  # by rounding and clipping. Wrong units give far more, and glints far less
_DRAIN_SECONDS = 1.0  # lines that still wait so long after the last one count as dropped


@dataclass(frozen=True, eq=False)
class StandInCamera:
    """A few (lines, samples, bands) raw lines to repeat, and the correction that they need."""

    raw: np.ndarray
    metadata: Metadata
    corrector: Corrector

    def lines(self, count: int) -> np.ndarray:
        """(count, samples, bands), newly copied as a camera's would be."""
        rows = np.arange(count) % len(self.raw)
        if self.corrector.layout.interleave == "bip":
            return self.raw[rows]
        return self.raw.transpose(0, 2, 1)[rows].transpose(0, 2, 1)


def _stored_lines(bundle: Bundle, samples: int) -> np.ndarray:
    """(lines, bands, samples) in the model's units, repeated across the width."""
    values = bundle.stored_lines().values[:_LINES_HELD]
    return values[..., np.arange(samples) % values.shape[2]]


def plain_camera(bundle: Bundle, samples: int) -> StandInCamera:
    """A camera with the model's own bands, which gives 16-bit counts that need no references."""
    spec = bundle.manifest.input
    values = _stored_lines(bundle, samples)
    peak = float(np.abs(values).max())
    counts = spec.values == "stored" and 256 <= peak <= _PEAK_COUNTS
    scale = 1 if counts or not peak else _PEAK_COUNTS / peak
    raw = np.ascontiguousarray(np.rint(values * scale), np.int16)
    layout = Layout(samples, spec.bands, raw.dtype)
    metadata = Metadata(spec.wavelengths_nm, reflectance_scale=scale)
    corrector = Corrector(_NAME, layout, metadata, Correction(), spec)
    return StandInCamera(raw.transpose(0, 2, 1), metadata, corrector)


def camera_like(source: Source, correction: Correction, bundle: Bundle) -> StandInCamera:
    """A camera with a flight's layout, whose counts that flight corrects into the stored lines."""
    spec = bundle.manifest.input
    layout = source.layout
    corrector = source.corrector(correction, spec)
    corrector.diagnosis.check_references(layout.dtype)
    counts = corrector.counts_for(_stored_lines(bundle, layout.samples))
    if layout.dtype.kind in "iu":
        lowest, highest = np.iinfo(layout.dtype).min, corrector.saturation.level(layout.dtype) - 1
        dark = corrector.references.dark
        signal = counts if dark is None else counts - dark
        exact = counts
        counts = np.rint(counts.clip(lowest, highest))
        if np.abs(counts - exact).mean() > _MOST_DISTORTION * np.abs(signal).mean():
            raise InputError(
                f"{source.name}: with this correction, no {layout.dtype} counts give the values "
                "that the model was trained on. Use the kinds of reference that training had."
            )
    raw = np.ascontiguousarray(counts, layout.dtype).transpose(0, 2, 1)
    raw = raw.copy() if layout.interleave == "bip" else raw
    return StandInCamera(raw, source.metadata, corrector)


class UnpacedSource(Source):
    """Gives a stand-in camera's lines as fast as they are taken, for so many seconds."""

    def __init__(self, camera: StandInCamera, seconds: float) -> None:
        super().__init__(_NAME, camera.corrector.layout, camera.metadata, ())
        self._camera = camera
        self._seconds = seconds

    def read(self, most: int, stop: threading.Event) -> Arrivals:
        end = time.monotonic() + self._seconds
        yield just_arrived(self._camera.lines(most))
        while time.monotonic() < end and not stop.is_set():
            yield just_arrived(self._camera.lines(most))


class PacedSource(Source):
    """Gives a stand-in camera's lines one by one at a rate, through a live source's own queue.

    The first `early` lines come at once, stamped as if they had been on time. So a short run gets
    past the model's look-ahead.
    """

    def __init__(
        self, camera: StandInCamera, rate: float, lines: int, early: int, settings: SourceSettings
    ) -> None:
        super().__init__(_NAME, camera.corrector.layout, camera.metadata, ())
        self._raw = camera.raw
        self._rate = rate
        self._lines = lines
        self._early = early
        self._settings = settings
        self._backlog = Backlog(self.queue_limit(settings) + early, settings.gather_ms / 1000)

    def _send(self, buffers: LineBuffers, stop: threading.Event) -> float:
        """Returns when the last line was due."""
        began = time.monotonic()
        for line in range(-self._early, self._lines):
            due = began + line / self._rate
            if stop.wait(due - time.monotonic()):
                break
            received = buffers.next()[1]
            received.raw[0] = self._raw[line % len(self._raw)]
            self._backlog.put(replace(received, arrived=np.array([due])))
        return due

    def read(self, most: int, stop: threading.Event) -> Arrivals:
        enough = lines_to_gather(most, self._backlog.limit, self._settings)
        sending = start_worker("camera", self._send, LineBuffers(self.layout, enough), stop)
        while True:
            ended = not sending.is_alive()
            if ended and time.monotonic() > sending.result() + _DRAIN_SECONDS:
                self._backlog.drop_all()
            if item := self._backlog.take(enough, most, 0 if ended else POLL_SECONDS):
                yield item
            elif ended:
                return

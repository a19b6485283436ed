"""A stand-in camera: the bundle's stored lines, repeated to any width, as 16-bit BIL counts."""

import threading
import time

import numpy as np

from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.runtime.sources.base import Arrivals, Source, just_arrived

_LINES_HELD = 16
_FULL_SCALE = 30_000


class StandInCamera(Source):
    """Gives lines as fast as they are taken, for so many seconds."""

    def __init__(self, bundle: Bundle, samples: int, seconds: float) -> None:
        values = bundle.stored_lines().values[:_LINES_HELD]
        peak = float(np.abs(values).max())
        counts = bundle.manifest.input.values == "stored" and 256 <= peak <= _FULL_SCALE
        scale = 1 if counts or not peak else _FULL_SCALE / peak
        self._lines = np.rint(values * scale).astype(np.int16)[
            ..., np.arange(samples) % values.shape[2]
        ]
        self._lines, self._seconds = np.ascontiguousarray(self._lines), seconds
        layout = Layout(samples, values.shape[1], self._lines.dtype)
        super().__init__(
            "the stand-in camera",
            layout,
            Metadata(bundle.manifest.input.wavelengths_nm, reflectance_scale=scale),
            (),
        )

    def lines(self, count: int) -> np.ndarray:
        """(count, samples, bands), newly copied as a camera's would be."""
        return self._lines[np.arange(count) % len(self._lines)].transpose(0, 2, 1)

    def read(self, most: int, stop: threading.Event) -> Arrivals:
        end = time.monotonic() + self._seconds
        yield just_arrived(self.lines(most))
        while time.monotonic() < end and not stop.is_set():
            yield just_arrived(self.lines(most))

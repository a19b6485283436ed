"""A cube as a model sees it."""

import numpy as np

from edgehsi.formats.atomic import checksum
from edgehsi.formats.cube import Cube
from edgehsi.formats.manifest import InputSpec
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector


class Scene:
    """A cube read through its correction, for the commands that do not stream."""

    def __init__(self, cube: Cube, correction: Correction, model: InputSpec | None = None) -> None:
        self.cube = cube
        self._corrector = Corrector(cube.path, cube.layout, cube.metadata, correction, model)
        self.spec = self._corrector.spec

    def read(self, start: int = 0, stop: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Values as (lines, bands, samples) float32, and (lines, samples) bool for good pixels."""
        raw = self.cube.read(start, stop)
        values = np.empty((len(raw), self.spec.bands, self.cube.samples), np.float32)
        valid = np.empty(raw.shape[:2], bool)
        self._corrector.apply(raw, values, valid)
        return values, valid

    def read_around(
        self, start: int, stop: int, reach: int
    ) -> tuple[np.ndarray, np.ndarray, slice]:
        """Like `read`, with up to `reach` more lines each way, and where the asked ones lie."""
        first = max(0, start - reach)
        return *self.read(first, stop + reach), slice(start - first, stop - first)

    def fingerprint(self) -> str:
        """Recognises the same cube under another name or in another format."""
        cube = self.cube
        rows = [cube.read(line, line + 1) for line in (0, cube.lines // 2, cube.lines - 1)]
        return checksum(repr(cube.shape).encode() + np.array(rows, np.float64).tobytes())

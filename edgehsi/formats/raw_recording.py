"""A live source's lines as an ENVI cube, which also says where the source broke off."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.formats.cube import Layout, Metadata
from edgehsi.formats.envi import BREAK_KEY, RECORDING_KEY
from edgehsi.formats.growing import GrowingRaster, cube_fields


class RawRecording(GrowingRaster):
    """A line that never came is all no-data. A break with no lines is a line of the header."""

    def __init__(self, header: Path, layout: Layout, metadata: Metadata) -> None:
        dtype, fill = layout.dtype.newbyteorder("="), metadata.no_data or 0
        dtype = np.dtype(dtype if dtype.itemsize > 1 or dtype.kind == "u" else np.int16)
        with np.errstate(all="ignore"):
            fill = fill if dtype.kind == "f" or np.array(fill).astype(dtype) == fill else 0
        fields = cube_fields(replace(metadata, no_data=fill), layout.bands) | {RECORDING_KEY: "1"}
        super().__init__(header, layout.samples, dtype, fields, layout.bands)
        self._blank = np.full((1, layout.bands, layout.samples), fill, dtype)

    def skip(self, lines: int) -> None:
        if not lines:
            self.note(f"{BREAK_KEY} {self.lines}", "1")
        elif self._blank.flat[0] == 0:
            self.append_zeros(lines)
        else:
            for _ in range(lines):
                self.append(self._blank)


def is_blank(line: np.ndarray, fill: float | None) -> bool:
    """Whether a recorded line is one that never came."""
    blank = np.broadcast_to(np.array(fill or 0).astype(line.dtype), line.shape)
    return np.array_equal(line[0], blank[0], True) and np.array_equal(line, blank, True)

"""An ENVI data file that is compressed with gzip."""

import gzip
import shutil
import tempfile
import weakref
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.cubes.cube import (
    Cube,
    Layout,
    Metadata,
    RawCube,
    check_expansion,
    damage_reported,
)


class GzipCube(Cube):
    """At the first read it is unpacked to a temporary file, and only as far as its header says."""

    def __init__(
        self,
        path: Path,
        lines: int,
        layout: Layout,
        metadata: Metadata,
        offset: int,
        ground: int | None,
    ) -> None:
        """`ground` is how many of the lines come before the dark ones, if there are any."""
        super().__init__(path, min(lines, ground or lines), layout, metadata)
        self._offset, self._stored_lines = offset, lines
        self._size = offset + lines * layout.line_bytes
        self._unpacked: Cube | None = None
        check_expansion(path, self._size)

    def _read(self, start: int, stop: int) -> np.ndarray:
        self._unpacked = self._unpacked or self._unpack()
        return self._unpacked.read(start, stop)

    def _unpack(self) -> Cube:
        folder, left = Path(tempfile.mkdtemp(prefix="edgehsi-")), self._size
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        if shutil.disk_usage(folder).free < 2 * left:
            raise InputError(
                f"{self.path}: has no room to expand to {left / 1e9:.1f} GB in {folder.parent}. "
                "Unpack it with gunzip, and remove 'file compression' from its header."
            )
        with (
            damage_reported(self.path),
            gzip.open(self.path) as packed,
            (folder / "cube").open("wb") as out,
        ):
            while left and (data := packed.read(min(left, 2**22))):
                left -= out.write(data)
            if left or packed.read(1):  # which also has the checksum checked
                cause = f"{left} bytes fewer" if left else "more"
                raise InputError(f"{self.path}: holds {cause} than its header says. Correct that.")
        return RawCube(
            folder / "cube", self._stored_lines, self.layout, self.metadata, self._offset
        )

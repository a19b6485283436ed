"""Writing a PNG a strip at a time. OpenCV, the base install's only encoder, must have it whole."""

import struct
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from edgehsi.files.safe_writing import staged_file

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_EIGHT_BIT_RGB = bytes([8, 2, 0, 0, 0])


def write_png(path: Path, height: int, width: int, strips: Iterable[np.ndarray]) -> None:
    """The strips are (rows, width, 3) uint8 RGB, from the top down."""
    packer = zlib.compressobj(zlib.Z_BEST_SPEED)
    with staged_file(path) as stage, stage.open("wb") as file:
        file.write(_SIGNATURE + _chunk(b"IHDR", struct.pack(">II", width, height) + _EIGHT_BIT_RGB))
        for strip in strips:
            # Each row begins with its filter, and 0 is none.
            rows = np.pad(strip.reshape(len(strip), -1), ((0, 0), (1, 0)))
            if packed := packer.compress(rows.tobytes()):
                file.write(_chunk(b"IDAT", packed))
        file.write(_chunk(b"IDAT", packer.flush()) + _chunk(b"IEND", b""))


def _chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

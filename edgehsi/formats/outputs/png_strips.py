"""Encoding a PNG a strip at a time. OpenCV's encoder must be given the whole picture."""

import struct
import zlib
from collections.abc import Iterable

import numpy as np

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_EIGHT_BIT_RGB = bytes([8, 2, 0, 0, 0])


def png_of_strips(strips: Iterable[np.ndarray]) -> bytes:
    """The PNG file of (rows, width, 3) uint8 RGB strips, from the top down."""
    packer, packed, height = zlib.compressobj(zlib.Z_BEST_SPEED), bytearray(), 0
    for strip in strips:
        height, width = height + len(strip), strip.shape[1]
        # Each row begins with its filter, and 0 is none.
        packed += packer.compress(np.pad(strip.reshape(len(strip), -1), ((0, 0), (1, 0))).data)
    chunks = (
        b"IHDR" + struct.pack(">II", width, height) + _EIGHT_BIT_RGB,
        b"IDAT" + packed + packer.flush(),
        b"IEND",
    )
    return _SIGNATURE + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )

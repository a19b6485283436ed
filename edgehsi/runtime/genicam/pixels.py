"""The pixel formats that a camera may send, and how a frame's bytes become counts."""

import ctypes
import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgehsi.runtime.backends.native import library, reorder

FormatName = Literal[
    "mono8", "mono10", "mono10p", "mono10packed", "mono12", "mono12p", "mono12packed", "mono16"
]


@dataclass(frozen=True)
class PixelFormat:
    """A pixel format, with GenICam's `code` for it and the `bits` of a count.

    A name that ends in "p" is one stream of bits, lowest first. One that ends in "Packed" has two
    pixels in three bytes: the high 8 bits of each, and between them a half-byte of low bits each.
    """

    name: str
    code: int
    bits: int

    @property
    def ceiling(self) -> int:
        return 2**self.bits - 1

    @property
    def stored_bits(self) -> int:
        """The bits that a pixel takes up, which the code's third byte gives."""
        return self.code >> 16 & 0xFF

    def size(self, pixels: int) -> int:
        """In bytes."""
        return -(-pixels * self.stored_bits // 8)

    def frame_size(self, width: int, height: int, padding: int) -> int:
        """In bytes, with `padding` bytes after each row. Without any, rows may share a byte."""
        return height * (self.size(width) + padding) if padding else self.size(width * height)


FORMATS = {
    each.name.lower(): each
    for each in (
        PixelFormat("Mono8", 0x01080001, 8),
        PixelFormat("Mono10", 0x01100003, 10),
        PixelFormat("Mono10p", 0x010A0046, 10),
        PixelFormat("Mono10Packed", 0x010C0004, 10),
        PixelFormat("Mono12", 0x01100005, 12),
        PixelFormat("Mono12p", 0x010C0047, 12),
        PixelFormat("Mono12Packed", 0x010C0006, 12),
        PixelFormat("Mono16", 0x01100007, 16),
    )
}


def unpack(
    data: np.ndarray,
    pixel_format: PixelFormat,
    width: int,
    height: int,
    padding: int = 0,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """A frame's bytes as (height, width) counts, new or in `out`. `padding` bytes end each row."""
    out = np.empty((height, width), np.uint16) if out is None else out
    runs, pixels = (height, width) if padding else (1, width * height)
    data = data[: pixel_format.frame_size(width, height, padding)].reshape(runs, -1)
    data = data[:, : pixel_format.size(pixels)]
    if pixel_format.stored_bits in (8, 16):
        words = data.view(f"<u{pixel_format.stored_bits // 8}").reshape(height, width)
        return np.bitwise_and(words, pixel_format.ceiling, out=out, casting="unsafe")
    counts = _unpack_groups(data, pixel_format, out)
    if not np.may_share_memory(counts, out):
        out[...] = counts[:, :pixels].reshape(height, width)
    return out


@functools.cache
def unpacker() -> ctypes.CDLL | None:
    """The native kernel, which unpacks many times faster than NumPy, if there was a compiler."""
    return library.load(library.fastest()) if library.builds() else None


def _unpack_groups(data: np.ndarray, pixel_format: PixelFormat, room: np.ndarray) -> np.ndarray:
    """(runs, bytes) to (runs, pixels), which lie in `room` if C can write them there.

    A group is two pixels in three bytes, or four in five.
    """
    pixels = 4 if pixel_format.stored_bits == 10 else 2
    bits = pixel_format.bits
    size = pixel_format.size(pixels)
    if short := -data.shape[1] % size:
        data = np.pad(data, ((0, 0), (0, short)))
    is_stream = not pixel_format.name.endswith("Packed")
    if native := unpacker():
        shape = len(data), data.shape[1] // size * pixels
        fits = room.flags.c_contiguous and room.dtype == np.uint16 and room.size == np.prod(shape)
        out = room.reshape(shape) if fits else np.empty(shape, np.uint16)
        reorder.unpack_pixels(native, np.ascontiguousarray(data), bits, is_stream, out)
        return out
    byte = [data[:, n::size].astype(np.uint16) for n in range(size)]
    if is_stream:
        words = (byte[n] | (byte[n + 1] << 8) for n in range(pixels))
        counts = [(word >> (n * bits % 8)) & pixel_format.ceiling for n, word in enumerate(words)]
    else:
        low = bits - 8
        mask = 2**low - 1
        counts = [(byte[0] << low) | (byte[1] & mask), (byte[2] << low) | ((byte[1] >> 4) & mask)]
    return np.stack(counts, axis=-1).reshape(len(data), -1)

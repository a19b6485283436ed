"""Putting a camera's counts in the order that the kernel reads, with reorder.c."""

import ctypes

import numpy as np

from edgehsi.runtime.backends.native.library import fitted, span

_SQUARE = 16  # the C transposes lines that have at least this many samples and bands


def unpack_pixels(
    library: ctypes.CDLL, data: np.ndarray, bits: int, is_stream: bool, out: np.ndarray
) -> None:
    """Unpack whole groups of 10-bit or 12-bit pixels, from contiguous bytes into uint16."""
    fitted(library.unpack_pixels(bits, is_stream, *span(data), *span(out)))


def is_native_bil(raw: np.ndarray) -> bool:
    """Whether the kernel can read (lines, samples, bands) counts where they lie."""
    return raw.dtype.isnative and raw.transpose(0, 2, 1).flags.c_contiguous


def to_native_bil(library: ctypes.CDLL, raw: np.ndarray, out: np.ndarray) -> None:
    """Copy (lines, samples, bands) counts, in any order, to native (lines, bands, samples)."""
    stored = raw.transpose(0, 2, 1)
    if not stored.flags.c_contiguous:
        if raw.flags.c_contiguous and min(raw.shape[1:]) >= _SQUARE:
            fitted(library.transpose(*raw.shape, raw.itemsize, *span(raw), *span(out)))
        else:
            np.copyto(out.view(raw.dtype), stored)
        stored = out
    if not raw.dtype.isnative:
        fitted(library.swap_bytes(raw.itemsize, *span(stored), *span(out)))
    elif stored is not out:
        np.copyto(out, stored)

"""Addresses: where a value of a patch's computation can be found in tensors of whole lines.

An address is one int64: a channel of the trunk, and an offset in lines and samples from the
patch's first cell. Offsets add as integers do. A constant's address is negative: it holds its bits.
"""

import numpy as np

_BITS = 10  # for each offset; a patch is far smaller than 1,024 pixels
_FIELD = 2**_BITS - 1


def address(channels: np.ndarray | int, offsets: np.ndarray | int = 0) -> np.ndarray:
    return np.left_shift(channels, 2 * _BITS, dtype=np.int64) + offsets


def offset(lines: np.ndarray | int, samples: np.ndarray | int) -> np.ndarray:
    return np.left_shift(lines, _BITS, dtype=np.int64) + samples


def channel_of(addresses: np.ndarray) -> np.ndarray:
    return addresses >> 2 * _BITS


def offset_of(addresses: np.ndarray) -> np.ndarray:
    return addresses & (2 ** (2 * _BITS) - 1)


def line_of(addresses: np.ndarray) -> np.ndarray:
    return (addresses >> _BITS) & _FIELD


def sample_of(addresses: np.ndarray) -> np.ndarray:
    return addresses & _FIELD


def lines_and_samples(one_offset: int) -> tuple[int, int]:
    return divmod(one_offset, 2**_BITS)


def corner(addresses: np.ndarray, axis: int = -1) -> np.ndarray:
    """The offset of the first line and the first sample along an axis, constants aside."""
    lines, samples = (
        part(addresses).min(axis, where=addresses >= 0, initial=_FIELD)
        for part in (line_of, sample_of)
    )
    return offset(lines, samples)


def shifted(addresses: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The addresses so much further on. A constant is the same everywhere."""
    return np.where(addresses >= 0, addresses + offsets, addresses)


def of_constant(values: np.ndarray | float) -> np.ndarray:
    return np.asarray(-1 - np.asarray(values, np.float32).view(np.uint32).astype(np.int64))


def constant_at(addresses: np.ndarray) -> np.ndarray:
    """The float32 values of the constants, and 0 for any other address."""
    return np.where(addresses < 0, -1 - addresses, 0).astype(np.uint32).view(np.float32)


def of_patch(features: int, patch: int) -> np.ndarray:
    """The (1, features, patch, patch) input, whose features are the trunk's first channels."""
    channels, lines, samples = np.indices((features, patch, patch))
    return address(channels, offset(lines, samples))[None]

"""The `camera` section of a flight profile, and the pixel formats that it can name."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from edgehsi.errors import require_that

FormatName = Literal["mono8", "mono12", "mono16", "mono12p", "mono12packed"]


def _in_pairs(
    data: np.ndarray, first: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Two pixels from each three bytes. The packings differ only in the `first` of the two."""
    if odd := -len(data) % 3:
        data = np.pad(data, (0, odd))
    low, middle, high = (data[n::3].astype(np.uint16) for n in range(3))
    pairs = np.empty((len(low), 2), np.uint16)
    pairs[:, 0], pairs[:, 1] = first(low, middle & 15), high << 4 | middle >> 4
    return pairs.ravel()


@dataclass(frozen=True)
class PixelFormat:
    """A pixel format, with GenICam's `code` for it, and how to `unpack` bytes into new counts."""

    name: str
    code: int
    bits: int
    unpack: Callable[[np.ndarray], np.ndarray]

    @property
    def ceiling(self) -> int:
        return 2**self.bits - 1

    def size(self, pixels: int) -> int:
        """In bytes. The code's third byte is the bits that a pixel takes up."""
        return -(-pixels * (self.code >> 16 & 0xFF) // 8)


FORMATS = {
    each.name.lower(): each
    for each in (
        PixelFormat("Mono8", 0x01080001, 8, np.copy),
        PixelFormat("Mono12", 0x01100005, 12, lambda data: data.view("<u2") & 0xFFF),
        PixelFormat("Mono16", 0x01100007, 16, lambda data: data.view("<u2").copy()),
        PixelFormat("Mono12p", 0x010C0047, 12, lambda d: _in_pairs(d, lambda a, b: b << 8 | a)),
        PixelFormat(
            "Mono12Packed", 0x010C0006, 12, lambda d: _in_pairs(d, lambda a, b: a << 4 | b)
        ),
    )
}


@dataclass(frozen=True)
class CameraSettings:
    """How to set a camera up, at each connection. What is None stays as the camera has it.

    Attributes:
        binning: Across the frame's width, and down its height.
        region: Left, top, width and height, in binned pixels.
        packet_size: In bytes, for a network camera.
        features: Any others by their GenICam names. A command takes no value.
        transposed: The frame's rows are samples, and not bands.
        reverse_bands: The frame's bands run the other way from the header's.
    """

    binning: tuple[int, int] | None = None
    region: tuple[int, int, int, int] | None = None
    pixel_format: FormatName | None = None
    exposure_ms: float | None = None
    packet_size: int | None = None
    features: dict[str, str | None] = field(default_factory=dict)
    transposed: bool = False
    reverse_bands: bool = False

    def __post_init__(self) -> None:
        left, top, width, height = self.region or (0, 0, 1, 1)
        sizes = (width, height, *(self.binning or (1, 1)))
        require_that(
            all(sizes) and all(0 <= n < 2**20 for n in (left, top, *sizes)),
            "'camera.region' and 'camera.binning' need sizes from 1, and offsets from 0.",
        )
        exposure, packet = self.exposure_ms, self.packet_size
        require_that(
            exposure is None or 0 < exposure < 1e6, "'camera.exposure_ms' must be above 0."
        )
        require_that(
            packet is None or 576 <= packet <= 16_384, "'camera.packet_size' must be 576 to 16384."
        )

"""The `camera` section of a flight profile."""

from dataclasses import dataclass, field

from edgehsi.errors import require_that
from edgehsi.runtime.genicam.pixels import FormatName


@dataclass(frozen=True)
class CameraSettings:
    """What is None stays as the camera has it. They are set in this order, at each connection.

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

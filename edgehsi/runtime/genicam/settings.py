"""The `camera` section of a flight profile."""

from dataclasses import dataclass

from edgehsi.errors import require_that
from edgehsi.files.records import check_above_zero, from_plain
from edgehsi.runtime.genicam.pixels import FormatName

WAIT = "wait_ms"  # a step that is no feature
_LONGEST_WAIT_MS = 5000  # a flight that is stopped must sit each wait out

# Values by their features' GenICam names. In a list of these, a name may come again.
Writes = dict[str, str | None]
Steps = Writes | tuple[Writes, ...] | None


@dataclass(frozen=True)
class CameraSettings:
    """How to set a camera up, at each connection. What is None stays as the camera has it.

    Attributes:
        binning: Across the frame's width, and down its height.
        region: Left, top, width and height, in binned pixels.
        packet_size: In bytes, for a network camera.
        features: Any others, in order. A command takes no value, and `wait_ms` waits.
        open_shutter: Steps like those of `features`, taken before any capture but a dark's.
        close_shutter: The steps before a dark's.
        row_padding: The bytes after each row. Default: what the camera says.
        transposed: The frame's rows are samples, and not bands.
        reverse_bands: The frame's bands run the other way from the header's.
    """

    binning: tuple[int, int] | None = None
    region: tuple[int, int, int, int] | None = None
    pixel_format: FormatName | None = None
    exposure_ms: float | None = None
    packet_size: int | None = None
    features: Steps = None
    open_shutter: Steps = None
    close_shutter: Steps = None
    row_padding: int | None = None
    transposed: bool = False
    reverse_bands: bool = False

    def __post_init__(self) -> None:
        left, top, width, height = self.region or (0, 0, 1, 1)
        sizes = (width, height, *(self.binning or (1, 1)))
        require_that(
            all(sizes) and all(0 <= n < 2**20 for n in (left, top, *sizes)),
            "'camera.region' and 'camera.binning' need sizes from 1, and offsets from 0.",
        )
        exposure = self.exposure_ms
        packet = self.packet_size
        check_above_zero("'camera.exposure_ms'", exposure, 1e6)
        require_that(
            packet is None or 576 <= packet <= 16_384, "'camera.packet_size' must be 576 to 16384."
        )
        require_that((self.row_padding or 0) >= 0, "'camera.row_padding' must be 0 or more.")
        require_that(
            bool(self.steps("open_shutter")) or not self.steps("close_shutter"),
            "'camera.close_shutter' would leave the shutter closed. Add 'camera.open_shutter'.",
        )
        self.waiting_seconds()

    def steps(self, key: str) -> list[tuple[str, str | None]]:
        """The names and values of `features`, `open_shutter` or `close_shutter`, in order."""
        given: Steps = getattr(self, key)
        groups = [given] if isinstance(given, dict) else given or ()
        return [step for group in groups for step in group.items()]

    def waiting_seconds(self) -> float:
        """The sum of every wait."""
        return sum(
            wait_seconds(value, key)
            for key in ("features", "open_shutter", "close_shutter")
            for name, value in self.steps(key)
            if name == WAIT
        )


def wait_seconds(value: str | None, key: str) -> float:
    """The length of a `wait_ms` step among those of `key`."""
    milliseconds = from_plain(float, value, f"camera.{key}", WAIT)
    require_that(
        0 <= milliseconds <= _LONGEST_WAIT_MS,
        f"'camera.{key}.{WAIT}' must be 0 to {_LONGEST_WAIT_MS}.",
    )
    return milliseconds / 1000

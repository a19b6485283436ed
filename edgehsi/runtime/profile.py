"""The flight profile: everything that `edgehsi stream` does, in one YAML file.

Its keys are flat, and fall into sections. Each part of a flight takes only its own section.
"""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from edgehsi.errors import require_that
from edgehsi.files.records import Unbounded, check_above_zero, read_settings
from edgehsi.formats.artefacts.manifest import Precision
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.outputs.line_log import Mount
from edgehsi.geo.settings import GeorefSettings, Triple
from edgehsi.radiometry.correction import Correction
from edgehsi.runtime.backends.choice import BackendChoice, BackendOption
from edgehsi.runtime.classifier.counters import check_counter_bytes
from edgehsi.runtime.classifier.rows import Refusal
from edgehsi.runtime.genicam.settings import CameraSettings

STANDARD_INPUT = "-"
_LONGEST_TIME_OFFSET_SECONDS = 5  # a find waits that long for its pose
_TOO_LARGE = 1e9  # for any rate, count or wait

Capture = Literal["always", "armed", "command"]


@dataclass(frozen=True, kw_only=True)
class SourceSettings:
    """How the lines come, and how they are read and corrected.

    Attributes:
        header: An ENVI header that gives the layout of raw lines.
        continued_in: The other files of a recording that was saved as several.
        follow: The source is a file that a recorder is still writing.
        rate: Lines a second. A camera is set to it, a recording is replayed at it, and any live
            source is checked against it. Over TCP without a counter, it gives the number of lines
            lost while disconnected.
        counter_bytes: Over TCP, each line is preceded by a little-endian counter this long. For
            pushed lines, the counter wraps at this length.
        queue_lines: How many lines of a paced or network source may wait before they are dropped.
            Default: 64 MiB of them, at most 1,024, and for a paced source at most a second.
        block: The most lines in one step of the model, and so the most that are gathered.
        gather_ms: How long a live line may wait for others to share its step. Waking every thread
            for each single line would cost several times more than classifying it.
        give_up_seconds: How long to wait for a camera or a server to return, or a followed file to
            grow, before ending the flight. None waits for ever.
        camera: How to set a GenICam camera up.
    """

    header: Path | None = None
    continued_in: tuple[Path, ...] = ()
    follow: bool = False
    rate: float | None = None
    counter_bytes: int = 0
    queue_lines: int | None = None
    block: int | None = None
    gather_ms: float = 20.0
    give_up_seconds: float | None = 10.0
    camera: CameraSettings = field(default_factory=CameraSettings)
    reading: ReadOptions = field(default_factory=ReadOptions)
    correction: Correction = field(default_factory=Correction)

    def __post_init__(self) -> None:
        for name in ("rate", "queue_lines", "give_up_seconds"):
            check_above_zero(f"'{name}'", getattr(self, name), _TOO_LARGE)
        require_that(0 <= self.gather_ms <= 1000, "'gather_ms' must be from 0 to 1000.")
        check_counter_bytes(self.counter_bytes, (0, 2, 4, 8))


@dataclass(frozen=True, kw_only=True)
class AutopilotSettings:
    """The MAVLink link, and what is taken from it.

    Attributes:
        mavlink: Where to report: udpout:HOST:PORT, udpin:HOST:PORT, tcp:HOST:PORT or DEVICE,BAUD.
        mavlink_system: The aircraft's MAVLink system id.
        mavlink_pose_rate: Ask the autopilot for its position and attitude so many times a second.
        mavlink_camera: Our component id as a MAVLink camera: 100 for the first, up to 105.
        mount: How the camera is held: fixed, nadir (stabilised to look down), or by a gimbal that
            gives its angles.
        capture: When to keep lines: always, while armed, or on command. With the last two, each
            leg is a numbered map and recording.
    """

    mavlink: str | None = None
    mavlink_system: int = 1
    mavlink_pose_rate: float | None = None
    mavlink_camera: int = 100
    mount: Mount | None = None
    capture: Capture = "always"

    def __post_init__(self) -> None:
        check_above_zero("'mavlink_pose_rate'", self.mavlink_pose_rate, _TOO_LARGE)
        require_that(0 < self.mavlink_system < 256, "'mavlink_system' must be from 1 to 255.")
        require_that(100 <= self.mavlink_camera <= 105, "'mavlink_camera' must be from 100 to 105.")


@dataclass(frozen=True, kw_only=True)
class FindSettings:
    """What is watched for, and how a find is put on the ground.

    Attributes:
        watch: The classes whose objects are reported as finds, by name or id. One may be unknown.
        find_pixels, find_confidence: The least size of a find, and its least mean confidence.
            The size is by default 4, or 1 with a detector, which has judged its objects already.
        find_radius: Metres within which an object on a later pass is taken for an earlier find.
        fov, view_angles, flip, boresight, lever_arm, time_offset, ground: As `GeorefSettings` has
            them. They give each find its place.
    """

    watch: str | tuple[str, ...] | None = None
    find_pixels: int | None = None
    find_confidence: float = 0.5
    find_radius: float = 2.0
    fov: float | None = None
    view_angles: Path | None = None
    flip: bool = False
    boresight: Triple = (0.0, 0.0, 0.0)
    lever_arm: Triple = (0.0, 0.0, 0.0)
    time_offset: float = 0.0
    ground: float | None = None

    def __post_init__(self) -> None:
        require_that(
            self.find_pixels is None or self.find_pixels >= 1, "'find_pixels' must be 1 or more."
        )
        require_that(0 <= self.find_confidence <= 1, "'find_confidence' must be from 0 to 1.")
        require_that(0 <= self.find_radius <= 1000, "'find_radius' must be from 0 to 1000 metres.")
        require_that(
            abs(self.time_offset) <= _LONGEST_TIME_OFFSET_SECONDS,
            f"in flight, 'time_offset' must be within {_LONGEST_TIME_OFFSET_SECONDS} seconds.",
        )
        self.geometry()

    def geometry(self) -> GeorefSettings:
        """The keys that it shares with `georef`."""
        names = (each.name for each in dataclasses.fields(GeorefSettings))
        return GeorefSettings(**{n: getattr(self, n) for n in names if hasattr(self, n)})


@dataclass(frozen=True)
class FlightProfile(SourceSettings, AutopilotSettings, FindSettings):
    """The keys of a flight profile: its sections', and these. A flag overrides each by its name.

    Attributes:
        source: A cube, a FIFO, "-" for standard input, tcp://HOST:PORT or genicam://ADDRESS.
        record: The header of an ENVI cube in which to keep a live source's raw lines.
        numbered: Write the first of MAP_001, MAP_002, ... that is free, in place of MAP.
        view: PORT or ADDRESS:PORT, where to serve the live page.
        max_novelty: Pixels above it come out unclassified, as unknown ground. inf keeps them all.
    """

    bundle: Path | None = None
    source: str | None = None
    out: Path | None = None
    record: Path | None = None
    numbered: bool = False
    view: str | None = None
    backend: BackendOption = "auto"
    precision: Precision | None = None
    threads: int | None = None
    min_confidence: float = 0.0
    max_novelty: Unbounded = 1.0

    def __post_init__(self) -> None:
        SourceSettings.__post_init__(self)
        AutopilotSettings.__post_init__(self)
        FindSettings.__post_init__(self)
        self.refusal()
        self.choice()

    def refusal(self) -> Refusal:
        return Refusal(self.min_confidence, self.max_novelty)

    def choice(self) -> BackendChoice:
        return BackendChoice(self.backend, self.precision, self.block, self.threads, self.rate)


def read_profile(config: Path | str | FlightProfile | None) -> FlightProfile:
    """Read a flight profile, unless it is given as one.

    A source that is a file is relative to the profile's, like every other path.
    """
    if isinstance(config, FlightProfile):
        return config
    path = Path(config) if config else None
    profile = read_settings(FlightProfile, path)
    source = profile.source
    if path and source and source != STANDARD_INPUT and "://" not in source:
        return dataclasses.replace(profile, source=str(path.parent / Path(source).expanduser()))
    return profile

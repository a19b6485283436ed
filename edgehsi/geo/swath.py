"""One map on the ground: which of its lines can be placed, and where each of them lies."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from edgehsi.errors import InputError
from edgehsi.geo.geometry.camera import STEEPEST_DEGREES, CameraModel, midpoints
from edgehsi.geo.geometry.projection import MapProjection, metres_between
from edgehsi.geo.geometry.terrain import Dem, FlatGround, Ground
from edgehsi.geo.navigation.poses import LinePoses, wrapped
from edgehsi.geo.navigation.reading import ScanLines, poses_of
from edgehsi.geo.settings import GeorefSettings

log = logging.getLogger(__name__)

Lines = TypeVar("Lines", bound=ScanLines)

# By the summary's key: what is said of such lines, and whether that is a warning.
REASONS = {
    "lost": ("were lost in flight", False),
    "no_pose": ("have no pose", True),
    "wild": ("have a wild position", True),
    "bank": ("are banked too steeply", False),
    "turn": ("are in a turn", False),
    "horizon": (f"look over {STEEPEST_DEGREES} degrees from straight down", True),
    "no_ground": ("lie off the DEM", True),
    "landed": ("were taken at or under the ground's height", True),
}

_JUMP_STEPS = 20  # a step this many times the usual one may be a jump in the position
_MAX_METRES_PER_SECOND = 100  # a jump must also be faster than a drone flies
_MIN_JUMP_METRES = 0.5  # or longer than this, if the lines have no times
_GLITCH_LINES = 2  # this few lines between two jumps are a glitch, wherever they lie
_FAR_METRES = 1000  # a short stretch this far from the longest is no part of the flight
_SHORT_STRETCH_SHARE = 0.1  # of the lines: a longer stretch is believed
_MAX_YAW_STEP_DEGREES = 10  # lines that differ by more cross each other, so are not joined
_TURN_SECONDS = 1.0  # the turn rate is averaged over this, so that vibration is not a turn
_LANDED_METRES = 1.0  # nearer the ground than this, the aircraft is standing on it
_UNDERGROUND_METRES = 5.0  # deeper than this is a wrong datum, and not altitude noise
_MAX_SHARE_OFF_DEM = 0.05  # a DEM that misses more of the lines is the wrong DEM
_LINES_AT_ONCE = 2**15  # bounds the memory for the rays of whole maps
_SEGMENT_LINES = 256  # bounds the memory for one segment's rays
_SEGMENT_DEGREES = 25  # of yaw, so that one grid axis runs across all of a segment's lines
_KNOT_SAMPLES = 16  # rays are traced this far apart: between them the error is a tenth of a pixel
_MIN_KNOTS = 32  # so that a line of few samples still follows the terrain


class LineFilter:
    """Decides which lines of a map can be georeferenced, and records why others cannot.

    Attributes:
        kept: (lines,) whether each is still in.
        joined: (lines,) whether the ground between it and the line before belongs to the two.
    """

    def __init__(self, line_map: ScanLines, poses: LinePoses) -> None:
        self._path = line_map.path
        self._poses = poses
        self.kept = np.ones(len(poses), bool)
        self.joined = poses.joined.copy()
        self.left_out: dict[str, np.ndarray] = {}
        self.leave_out("lost", line_map.lost())
        self.leave_out("no_pose", ~poses.known)
        self.leave_out("wild", self._wild())
        turned = wrapped(np.diff(poses.camera_attitude[:, 2], prepend=np.nan))
        self.joined &= abs(turned) < _MAX_YAW_STEP_DEGREES

    def leave_out(self, reason: str, lines: np.ndarray) -> None:
        if (found := np.flatnonzero(lines & self.kept)).size:
            self.left_out[reason] = np.union1d(self.left_out.get(reason, found), found)
            self.kept &= ~lines

    def _wild(self) -> np.ndarray:
        """A line or two between jumps, or a short stretch far from the longest."""
        lines = np.flatnonzero(self.kept)
        wild = np.zeros(len(self.kept), bool)
        position = self._poses.position[lines]
        steps = metres_between(position[1:], position[:-1]) / np.diff(lines)
        if not steps.any():
            return wild
        least = (
            _MAX_METRES_PER_SECOND * self._poses.period if self._poses.period else _MIN_JUMP_METRES
        )
        # A jump's own two steps must not set what is usual, for an aircraft that hardly moves.
        usual = np.median(steps[steps > 0]) if np.count_nonzero(steps) > 4 else np.median(steps)
        jumps = np.flatnonzero(steps > max(_JUMP_STEPS * usual, least)) + 1
        self.joined[lines[jumps]] = False
        stretches = np.split(lines, jumps)
        main = self._poses.position[max(stretches, key=len)]
        main = main[:: len(main) // 256 + 1]
        for stretch in stretches if len(jumps) else ():
            wild[stretch] = len(stretch) <= _GLITCH_LINES or (
                len(stretch) < _SHORT_STRETCH_SHARE * len(lines)
                and metres_between(main, self._poses.position[stretch[0]]).min()
                > _FAR_METRES + _JUMP_STEPS * usual * len(stretch)
            )
        return wild

    def by_attitude(self, camera: CameraModel, settings: GeorefSettings) -> None:
        poses = self._poses
        if settings.max_bank:
            self.leave_out("bank", abs(poses.attitude[:, 0]) > settings.max_bank)
        if settings.max_turn:
            self.leave_out("turn", self._turn_rate() > settings.max_turn)
        horizon = np.zeros(len(poses), bool)
        for start in range(0, len(poses), _LINES_AT_ONCE):
            lines = slice(start, start + _LINES_AT_ONCE)
            edges = camera.rays(poses[lines], np.array([0, camera.samples]))
            horizon[lines] = np.isnan(edges.slopes).any(axis=(1, 2))
        self.leave_out("horizon", horizon)

    def _turn_rate(self) -> np.ndarray:
        """Degrees a second, over a second of each unbroken stretch."""
        if not (period := self._poses.period):
            raise InputError(f"{self._path}: its lines have no times, which --max-turn needs.")
        yaw = self._poses.attitude[:, 2]
        line = np.arange(len(self.kept))
        steps = np.nan_to_num(wrapped(np.diff(yaw, prepend=np.nan))) * self._poses.joined
        reach = max(1, round(_TURN_SECONDS / period / 2))
        turned = np.cumsum(steps)
        before, after = (line - reach).clip(0), (line + reach).clip(None, line[-1])
        return abs(turned[after] - turned[before]) / np.maximum(after - before, 1) / period

    def by_height(self, ground: Ground) -> np.ndarray:
        """Leave out lines on the ground or off the DEM. Returns each line's height above ground."""
        clearance = np.full(len(self.kept), np.nan)
        if self.kept.any():
            position = self._poses.position[self.kept]
            clearance[self.kept] = position[:, 2] - ground.under(position)
            self.off_the_dem(ground, np.isnan(clearance))
            found = clearance[self.kept]
            if np.median(found) < -_UNDERGROUND_METRES or found.max() < -_LANDED_METRES:
                raise InputError(
                    f"{self._path}: {ground} is {-np.median(found):,.1f} m above the aircraft, "
                    f"whose altitude is {np.median(position[:, 2]):,.1f} m. Give the ground's "
                    "height in the altitude's own datum: above sea level, or the ellipsoid."
                )
            self.leave_out("landed", clearance < _LANDED_METRES)
        return clearance

    def off_the_dem(self, ground: Ground, lines: np.ndarray) -> None:
        if (off := lines & self.kept).sum() > _MAX_SHARE_OFF_DEM * self.kept.sum():
            latitude, longitude, _ = self._poses.position[off.argmax()]
            raise InputError(
                f"{self._path}: {ground} does not cover {off.sum():,} of its lines, the first "
                f"being line {off.argmax()}, at {latitude:.5f}, {longitude:.5f}. Give a DEM that "
                "covers the whole swath with no large voids, or --ground."
            )
        self.leave_out("no_ground", off)

    def report(self) -> None:
        """Say what was left out."""
        for reason, lines in self.left_out.items():
            words, warning = REASONS[reason]
            level = logging.WARNING if warning else logging.INFO
            count = f"{len(lines):,} of {len(self.kept):,} lines"
            log.log(level, f"{self._path}: leaving out {count} that {words}, from line {lines[0]}.")


class Swath(Generic[Lines]):
    """The strip of ground that one map covers, traced from its poses and the camera.

    Attributes:
        knots: The places across the line at which rays are traced.
        flown: (lines,) metres that the aircraft has travelled.
        pixel, step: A pixel's usual width, and the usual advance in a line, in metres.
        width: The strip's usual width, in metres.
    """

    def __init__(
        self, line_map: Lines, poses: LinePoses, ground: Ground, settings: GeorefSettings
    ) -> None:
        self.map = line_map
        self.poses = poses
        self._ground = ground
        self.camera = camera = CameraModel(line_map.samples, settings)
        self.filter = LineFilter(line_map, poses)
        self.filter.by_attitude(camera, settings)
        clearance = self.filter.by_height(ground)
        kept = self.filter.kept
        steps = np.zeros(len(poses))
        position = poses.position[kept]
        steps[np.flatnonzero(kept)[1:]] = metres_between(position[1:], position[:-1])
        self.flown = np.cumsum(steps)
        self.pixel = 0.0
        self.step = 0.0
        apart = 1.0
        if kept.any():
            # Weighing by the ground covered keeps a long wait before take-off from deciding.
            weights = (steps * (self.filter.joined & np.roll(kept, 1)))[kept] + 1e-9
            self.pixel = camera.pixel_radians * _weighted_median(clearance[kept], weights)
            self.step = _weighted_median(weights, weights)
            apart = np.clip(ground.detail(position[:1]) / self.pixel / 2, 1, _KNOT_SAMPLES)
        count = max(math.ceil(camera.samples / apart), min(_MIN_KNOTS, camera.samples))
        self.knots = np.linspace(0, camera.samples, count + 1)
        self.width = self.pixel * camera.samples

    def points(self, lines: slice, projection: MapProjection) -> np.ndarray:
        """(lines, knots, 2): where the rays of those lines meet the ground."""
        rays = self.camera.rays(self.poses[lines], self.knots)
        return rays.points(self._ground.depths(rays), projection.frames(rays.position))

    def segments(self, projection: MapProjection) -> list["SwathSegment"]:
        """Trace every line once, to learn where each segment lies and that the DEM covers it."""
        segments = []
        off = np.zeros(len(self.poses), bool)
        for lines, stretch in self._cuts():
            around = slice(max(lines.start - 1, stretch.start), min(lines.stop + 2, stretch.stop))
            points = self.points(around, projection)
            off[around] |= np.isnan(points).any(axis=(1, 2))
            if not off.any():
                # The corners of an outer line lie half a step beyond it.
                reach = abs(np.diff(points, axis=0)).max(initial=abs(np.diff(points, axis=1)).max())
                box = np.array([points.min(axis=(0, 1)) - reach, points.max(axis=(0, 1)) + reach])
                segments.append(SwathSegment(self, lines, around, box))
        if off.any():
            self.filter.off_the_dem(self._ground, off)
            return self.segments(projection)
        return segments

    def _cuts(self) -> Iterator[tuple[slice, slice]]:
        """The lines of each segment, and those of the unbroken stretch that it is part of."""
        kept = self.filter.kept
        yaw = self.poses.camera_attitude[:, 2]
        follows = kept & np.roll(kept, 1) & self.filter.joined
        follows[0] = False
        ends = np.flatnonzero(kept & ~np.roll(follows, -1)) + 1
        starts = np.flatnonzero(kept & ~follows)
        for first, last in zip(starts.tolist(), ends.tolist(), strict=True):
            start = first
            while start < last:
                lines = slice(start, min(start + _SEGMENT_LINES, last))
                beyond = abs(wrapped(yaw[lines] - yaw[start])) > _SEGMENT_DEGREES
                beyond |= self.flown[lines] - self.flown[start] > self.width / 2
                stop = start + int(beyond.argmax()) if beyond.any() else lines.stop
                yield slice(start, stop), slice(first, last)
                start = stop


@dataclass(frozen=True, eq=False)
class SwathSegment:
    """A short, straight run of lines in a swath, which is resampled in one go.

    `around` adds the neighbouring lines; `box` is the lowest and the highest x and y.
    """

    swath: Swath
    lines: slice
    around: slice
    box: np.ndarray

    def edges(self, projection: MapProjection) -> np.ndarray:
        """(lines + 1, knots, 2): a line's ground reaches halfway to each of its neighbours.

        The next segment's first line is included, so that rounding leaves no crack between them.
        """
        swath = self.swath
        points = swath.points(self.around, projection)
        if len(points) == 1:  # alone, it is as long as it is wide
            x, y = (points[0, -1] - points[0, 0]) / swath.camera.samples / 2
            return points + np.array([[[-y, x]], [[y, -x]]])
        edges = midpoints(points)
        return edges[self.lines.start - self.around.start : self.lines.stop - self.around.start + 2]


def trace_swaths(
    maps: Sequence[ScanLines], settings: Sequence[GeorefSettings], stack: ExitStack
) -> list[Swath]:
    """Each map's swath, from its poses, its own settings and the ground. `stack` holds the DEM."""
    dem = stack.enter_context(closing(Dem(settings[0].dem))) if settings[0].dem else None
    # One file of poses may be shared among all the maps, so it is always read for them all.
    by_settings: dict[tuple[object, ...], list[LinePoses]] = {}
    swaths = []
    for index, (each, own) in enumerate(zip(maps, settings, strict=True)):
        key = own.time_offset, own.mount, own.boresight[2]
        if key not in by_settings:
            by_settings[key] = poses_of(maps, own)
        if not (own.fov or own.view_angles):
            raise InputError(
                f"{each.path}: records no field of view, so give --fov, in degrees, or "
                "--view-angles."
            )
        poses = by_settings[key][index]
        swaths.append(Swath(each, poses, dem or _flat(each, poses, own), own))
    if not any(swath.filter.kept.any() for swath in swaths):
        for swath in swaths:
            swath.filter.report()
        raise InputError(
            f"{maps[0].path}: no line is left to place. Check the poses, the ground's height and "
            "the limits on bank and turn."
        )
    return swaths


def _flat(line_map: ScanLines, poses: LinePoses, settings: GeorefSettings) -> FlatGround:
    if settings.ground is not None:
        return FlatGround(settings.ground)
    if poses.take_off is None:
        raise InputError(
            f"{line_map.path}: its poses do not give the height of take-off. Give --ground, in "
            "metres of the altitude's own datum, or --dem."
        )
    log.info(
        "%s: the ground is taken as flat, at take-off's %.1f m.", line_map.path, poses.take_off
    )
    return FlatGround(poses.take_off)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = values.argsort()
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]])

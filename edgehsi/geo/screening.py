"""Which lines of a map can be put on the ground, and why the others cannot."""

import logging

import numpy as np

from edgehsi.errors import InputError
from edgehsi.geo.camera import STEEPEST_DEGREES, Camera
from edgehsi.geo.frames import metres_between
from edgehsi.geo.maps import LineMap
from edgehsi.geo.poses import Poses, wrapped
from edgehsi.geo.settings import GeorefSettings
from edgehsi.geo.terrain import Ground

log = logging.getLogger(__name__)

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

# A step is a jump if it is so many times the usual one, and faster than a drone flies.
_JUMP, _FASTEST, _LEAST_JUMP_METRES = 20, 100, 0.5
_FAR_METRES, _FEW_LINES, _SMALL_SHARE = 1000, 2, 0.1
_TWIST_DEGREES, _TURN_SECONDS = 10, 1.0
_LANDED_METRES, _UNDERGROUND_METRES, _MOST_OFF_THE_DEM = 1.0, 5.0, 0.05


class Screening:
    """Lines are left out for one reason after another.

    Attributes:
        kept: (lines,) whether each is still in.
        joined: (lines,) whether the ground between it and the line before belongs to the two.
    """

    def __init__(self, line_map: LineMap, poses: Poses) -> None:
        self._path, self._poses = line_map.path, poses
        self.kept, self.joined = np.ones(len(poses), bool), poses.joined.copy()
        self.left_out: dict[str, np.ndarray] = {}
        if line_map.log:
            self.leave_out("lost", line_map.log.lost(len(poses)))
        self.leave_out("no_pose", ~poses.known)
        self.leave_out("wild", self._wild())
        self.joined &= abs(wrapped(np.diff(poses.attitude[:, 2], prepend=np.nan))) < _TWIST_DEGREES

    def leave_out(self, reason: str, lines: np.ndarray) -> None:
        if (found := np.flatnonzero(lines & self.kept)).size:
            self.left_out[reason] = np.union1d(self.left_out.get(reason, found), found)
            self.kept &= ~lines

    def _wild(self) -> np.ndarray:
        """A line or two between jumps, or a short stretch far from the longest."""
        lines, wild = np.flatnonzero(self.kept), np.zeros(len(self.kept), bool)
        position = self._poses.position[lines]
        steps = metres_between(position[1:], position[:-1]) / np.diff(lines)
        if not steps.any():
            return wild
        least = _FASTEST * self._poses.period if self._poses.period else _LEAST_JUMP_METRES
        # A jump's own two steps must not set what is usual, for an aircraft that hardly moves.
        usual = np.median(steps[steps > 0]) if np.count_nonzero(steps) > 4 else np.median(steps)
        jumps = np.flatnonzero(steps > max(_JUMP * usual, least)) + 1
        self.joined[lines[jumps]] = False
        stretches = np.split(lines, jumps)
        main = self._poses.position[max(stretches, key=len)]
        main = main[:: len(main) // 256 + 1]
        for stretch in stretches if len(jumps) else ():
            wild[stretch] = len(stretch) <= _FEW_LINES or (
                len(stretch) < _SMALL_SHARE * len(lines)
                and metres_between(main, self._poses.position[stretch[0]]).min()
                > _FAR_METRES + _JUMP * usual * len(stretch)
            )
        return wild

    def by_attitude(self, camera: Camera, settings: GeorefSettings) -> None:
        poses = self._poses
        if settings.max_bank:
            self.leave_out("bank", abs(poses.attitude[:, 0]) > settings.max_bank)
        if settings.max_turn:
            self.leave_out("turn", self._turn_rate() > settings.max_turn)
        edges = camera.rays(poses, np.array([0, camera.samples]))
        self.leave_out("horizon", np.isnan(edges.slopes).any(axis=(1, 2)))

    def _turn_rate(self) -> np.ndarray:
        """Degrees a second, over a second of each unbroken stretch."""
        if not (period := self._poses.period):
            raise InputError(f"{self._path}: its lines have no times, which --max-turn needs.")
        yaw, line = self._poses.attitude[:, 2], np.arange(len(self.kept))
        steps = np.nan_to_num(wrapped(np.diff(yaw, prepend=np.nan))) * self._poses.joined
        reach, turned = max(1, round(_TURN_SECONDS / period / 2)), np.cumsum(steps)
        before, after = (line - reach).clip(0), (line + reach).clip(None, line[-1])
        return abs(turned[after] - turned[before]) / np.maximum(after - before, 1) / period

    def by_height(self, ground: Ground) -> np.ndarray:
        """Gives each line's metres above the ground."""
        clearance = np.full(len(self.kept), np.nan)
        if self.kept.any():
            position = self._poses.position[self.kept]
            clearance[self.kept] = position[:, 2] - ground.under(position)
            self.off_the_dem(ground, np.isnan(clearance))
            found = clearance[self.kept]
            if np.median(found) < -_UNDERGROUND_METRES or found.max() < 0:
                raise InputError(
                    f"{self._path}: {ground} is {-np.median(found):,.1f} m above the aircraft, "
                    f"whose altitude is {np.median(position[:, 2]):,.1f} m. Give the ground's "
                    "height in the altitude's own datum: above sea level, or the ellipsoid."
                )
            self.leave_out("landed", clearance < _LANDED_METRES)
        return clearance

    def off_the_dem(self, ground: Ground, lines: np.ndarray) -> None:
        if (off := lines & self.kept).sum() > _MOST_OFF_THE_DEM * self.kept.sum():
            latitude, longitude, _ = self._poses.position[off.argmax()]
            raise InputError(
                f"{self._path}: {ground} does not cover {off.sum():,} of its lines, the first "
                f"being line {off.argmax()}, at {latitude:.5f}, {longitude:.5f}. Give a DEM that "
                "covers the whole swath, or --ground."
            )
        self.leave_out("no_ground", off)

    def report(self) -> None:
        """Say what was left out."""
        for reason, lines in self.left_out.items():
            words, warning = REASONS[reason]
            log.log(
                logging.WARNING if warning else logging.INFO,
                "%s: leaving out %s of %s lines that %s, from line %d.",
                self._path,
                f"{len(lines):,}",
                f"{len(self.kept):,}",
                words,
                lines[0],
            )

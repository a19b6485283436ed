"""Where an object lies on flat ground, by `georef`'s rays, and where the aircraft has been."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.earth import metres_a_degree
from edgehsi.formats.outputs.line_log import Mount
from edgehsi.geo.geometry.camera import CameraModel
from edgehsi.geo.navigation.mounts import mounted
from edgehsi.geo.navigation.poses import LinePoses
from edgehsi.runtime.finds.objects import MapObject
from edgehsi.runtime.profile import FindSettings
from edgehsi.runtime.telemetry.poses import PoseHistory

_LANDED_METRES = 1.0  # nearer the ground than this, the aircraft is standing on it
_ODD_GROUND_METRES = 30.0  # from take-off's height. An ellipsoid's is often so far from sea level
_POLL_SECONDS = 0.005  # while the pose that follows an object is on its way
_PLACED_AT_ONCE = 16  # tracing costs about as much for one object as for so many
_MOST_TRACK_POINTS = 512  # more than a phone's plan can show
_FIRST_TRACK_STEP_METRES = 0.5  # more than a standing aircraft's position jitters

Degrees = tuple[float, ...]  # latitude and longitude first


def metres_from(origin: Degrees, point: Degrees) -> tuple[float, float]:
    """North and east, between points that are near each other."""
    north, east = metres_a_degree(origin[0])
    return north * (point[0] - origin[0]), east * math.remainder(point[1] - origin[1], 360)


@dataclass(frozen=True, eq=False)
class Place:
    """An object on the ground, and how the aircraft passed it, if one did.

    Attributes:
        ground: The ground's altitude, in metres.
        extent: The ellipse that reaches the object's ends, in square metres: north by north, north
            by east, and east by east.
        reach: No part of that ellipse is more metres from its centre.
        pixel: A pixel's width, in metres.
        heading: The camera's, in degrees.
        flown: Metres along the track.
    """

    centre: Degrees
    ground: float
    extent: tuple[float, ...] = (0.0, 0.0, 0.0)
    reach: float = 0.0
    pixel: float = 0.0
    heading: float = 0.0
    flown: float = 0.0


class Track:
    """The aircraft's path so far. It keeps ever fewer of its points, so that it stays small.

    Attributes:
        points: Each one's moment, metres flown and position. Other threads may read it.
    """

    def __init__(self) -> None:
        self.points: list[tuple[float, float, Degrees]] = []
        self._step_metres = _FIRST_TRACK_STEP_METRES

    def add(self, moment: float, position: Degrees) -> None:
        if not self.points:
            self.points = [(moment, 0.0, position)]
        _, flown, last = self.points[-1]
        if (step := math.hypot(*metres_from(last, position))) >= self._step_metres:
            self.points.append((moment, flown + step, position))
        if len(self.points) > _MOST_TRACK_POINTS:
            self.points = self.points[::2]
            self._step_metres = self.points[-1][1] / _MOST_TRACK_POINTS

    def flown(self, moment: float, position: Degrees) -> float:
        """The metres flown when the aircraft was there."""
        before = (point for point in reversed(self.points) if point[0] <= moment)
        _, flown, last = next(before, (moment, 0.0, position))
        return flown + math.hypot(*metres_from(last, position))


class _Sight(NamedTuple):
    """Two poses, and two places across the line for each: four rays that stand for an object.

    The aircraft rocks while an object goes by, so the ray of its middle pixel will not do. These
    have the mean and the spread of its pixels, in time and across the line.
    """

    poses: list[tuple[float, ...]]
    places: list[tuple[float, float]]
    flown: float


class Placer:
    """Puts objects on flat ground, at the profile's `ground` or else at the height of take-off."""

    sees_ground_again = True

    def __init__(
        self, camera: CameraModel, poses: PoseHistory, track: Track, settings: FindSettings
    ) -> None:
        self._camera = camera
        self._poses = poses
        self._track = track
        self._settings = settings
        self._mount: Mount = poses.mount or "fixed"
        self._board = current_board()

    def places(self, objects: Sequence[MapObject]) -> list[Place | str]:
        """Each one's place, or why it has none. It waits for a pose that is on its way."""
        sights = [self._sight(found) for found in objects]
        seen = [sight for sight in sights if isinstance(sight, _Sight)]
        batches = (seen[n : n + _PLACED_AT_ONCE] for n in range(0, len(seen), _PLACED_AT_ONCE))
        placed = (place for batch in batches for place in self._placed(batch))
        return [sight if isinstance(sight, str) else next(placed) for sight in sights]

    def _sight(self, found: MapObject) -> _Sight | str:
        (moment, sample) = found.centre
        (time_variance, covariance, sample_variance) = found.spread
        if math.isnan(moment):
            return "its lines have no times."
        moment = moment + self._settings.time_offset
        seconds = math.sqrt(max(time_variance, 1e-12))
        while self._poses.awaited(moment + seconds, time.monotonic()):
            time.sleep(_POLL_SECONDS)
        poses = []
        for pose in map(self._poses.at, (moment - seconds, moment + seconds)):
            if not (pose.position and pose.attitude):
                return "its lines have no pose."
            if not (held := pose.gimbal if self._mount == "gimbal" else pose.attitude.values):
                return "the gimbal's angles did not come."
            poses.append((*pose.position.values, *pose.attitude.values, *held))
        slant = covariance / seconds
        across = math.sqrt(max(sample_variance - slant**2, 0))
        places = [(sample + shift - across, sample + shift + across) for shift in (-slant, slant)]
        return _Sight(poses, places, self._track.flown(moment - seconds, poses[0][:2]))

    def _placed(self, sights: list[_Sight]) -> Iterator[Place | str]:
        rows = np.array([pose for sight in sights for pose in sight.poses])
        position = rows[:, :3]
        height = rows[:, 3:4]
        attitude = rows[:, 4:7]
        gimbal = rows[:, 7:]
        poses = LinePoses(position, attitude, np.ones(len(rows), bool), gimbal=gimbal)
        poses = poses if self._mount == "gimbal" else mounted(Path(), poses, self._mount)
        rays = self._camera.rays(poses, np.ravel([sight.places for sight in sights]))
        own = np.arange(2 * len(rows))  # of every pose's ray at every place, it has these two
        rays = replace(rays, slopes=rays.slopes[own // 2, own].reshape(-1, 2, 2))
        ground = position[:, 2:] - height
        if self._settings.ground is not None:
            self._check_ground(self._settings.ground, ground[0, 0])
            ground[:] = self._settings.ground
        depths = rays.altitude - ground
        origin = sights[0].poses[0][:2]
        origins = np.array([metres_from(origin, pose) for s in sights for pose in s.poses])
        points = rays.points(depths, (origins, np.eye(2))).reshape(-1, 4, 2)
        middles = points.sum(axis=1) / 4
        # A bar's half length is the square root of three times its variance.
        extents = 3 / 4 * (apart := points - middles[:, None]).transpose(0, 2, 1) @ apart
        centres = origin + middles / metres_a_degree(origin[0])
        each = np.hstack([ground, depths, poses.camera_attitude[:, 2:]])[::2]
        for sight, centre, extent, (level, depth, heading) in zip(
            sights, centres.tolist(), extents.tolist(), each.tolist(), strict=True
        ):
            if depth < _LANDED_METRES:
                yield f"the aircraft was not above the ground, at {level:,.1f} m. Check 'ground'."
            elif math.isnan(centre[0]):
                yield "the camera looked too near the horizon."
            else:
                yield Place(
                    centre=(centre[0], math.remainder(centre[1], 360)),
                    ground=level,
                    extent=(*extent[0], extent[1][1]),
                    reach=math.sqrt(extent[0][0] + extent[1][1]),
                    pixel=self._camera.pixel_radians * depth,
                    heading=heading,
                    flown=sight.flown,
                )

    def _check_ground(self, given: float, take_off: float) -> None:
        if abs(given - take_off) <= _ODD_GROUND_METRES:
            self._board.clear(AlarmKind.ODD_GROUND)
            return
        self._board.set(
            AlarmKind.ODD_GROUND,
            f"'ground' is {given:,.0f} m, but take-off was at {take_off:,.0f} m. Unless the "
            "ground differs so much, finds are misplaced: give its altitude in metres above "
            "sea level, or leave it out.",
        )

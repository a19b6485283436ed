"""Where an object lies on flat ground, by `georef`'s rays, and where the aircraft has been."""

import math
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.geo.geometry.camera import CameraModel
from edgehsi.geo.navigation.mounts import mounted
from edgehsi.geo.navigation.poses import LinePoses
from edgehsi.runtime.finds.objects import MapObject
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.telemetry.poses import PoseHistory

_EQUATOR_RADIUS_METRES = 6_378_137.0  # of WGS 84
_ECCENTRICITY_SQUARED = 6.694_379_99e-3  # likewise
_LANDED_METRES = 1.0  # nearer the ground than this, the aircraft is standing on it
_POLL_SECONDS = 0.005  # while the pose that follows an object is on its way
_MOST_TRACK_POINTS = 512  # more than a phone's plan can show
_FIRST_TRACK_STEP_METRES = 0.5  # more than a standing aircraft's position jitters

Degrees = tuple[float, float]  # latitude and longitude


def metres_a_degree(latitude: float) -> Degrees:
    """Of latitude and of longitude, on WGS 84."""
    squeeze = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(latitude)) ** 2
    across = math.radians(_EQUATOR_RADIUS_METRES) / math.sqrt(squeeze)
    return across * (1 - _ECCENTRICITY_SQUARED) / squeeze, across * math.cos(math.radians(latitude))


def metres_from(origin: Degrees, point: Degrees) -> tuple[float, float]:
    """North and east, between points that are near each other."""
    north, east = metres_a_degree(origin[0])
    return north * (point[0] - origin[0]), east * math.remainder(point[1] - origin[1], 360)


@dataclass(frozen=True, eq=False)
class Place:
    """An object on the ground, and how the aircraft passed it.

    Attributes:
        ground: The ground's altitude, in metres.
        extent: (2, 2) square metres north and east: the ellipse that reaches the object's ends.
        reach: No part of that ellipse is more metres from its centre.
        pixel: A pixel's width, in metres.
        heading: The camera's, in degrees.
        flown: Metres along the track.
    """

    centre: Degrees
    ground: float
    extent: np.ndarray
    reach: float
    pixel: float
    heading: float
    flown: float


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


class Placer:
    """Puts objects on flat ground, at the profile's `ground` or else at the height of take-off."""

    def __init__(
        self, camera: CameraModel, poses: PoseHistory, track: Track, profile: FlightProfile
    ) -> None:
        self._camera, self._poses, self._track, self._profile = camera, poses, track, profile

    def place(self, found: MapObject) -> Place | str:
        """Its place, or why it has none. It waits for a pose that is on its way.

        The aircraft rocks while an object goes by, so the ray of its middle pixel will not do.
        Four rays stand for its pixels, with their mean and their spread in time and across.
        """
        (moment, sample), (time_variance, covariance, sample_variance) = found.centre, found.spread
        if math.isnan(moment):
            return "its lines have no times."
        seconds = math.sqrt(max(time_variance, 1e-12))
        slant = covariance / seconds
        across = math.sqrt(max(sample_variance - slant**2, 0))
        moment += self._profile.time_offset
        while self._poses.awaited(moment + seconds, time.monotonic()):
            time.sleep(_POLL_SECONDS)
        if isinstance(poses := self._poses_at(moment - seconds, moment + seconds), str):
            return poses
        ground = (poses.take_off or 0) if self._profile.ground is None else self._profile.ground
        places = sample + np.array(
            [-slant - across, -slant + across, slant - across, slant + across]
        )
        rays = self._camera.rays(poses, places)
        if (depths := rays.altitude - ground).min() < _LANDED_METRES:
            return f"the aircraft was not above the ground, at {ground:,.1f} m. Check 'ground'."
        first, second = (tuple(each) for each in poses.position[:, :2].tolist())
        frames = np.array([(0, 0), metres_from(first, second)]), np.eye(2)
        points = rays.points(depths, frames)[[0, 0, 1, 1], [0, 1, 2, 3]]
        if np.isnan(middle := points.mean(axis=0)).any():
            return "the camera looked too near the horizon."
        latitude, longitude = (first + middle / metres_a_degree(first[0])).tolist()
        # A bar's half length is the square root of three times its variance.
        extent = 3 * (points - middle).T @ (points - middle) / len(points)
        return Place(
            centre=(latitude, math.remainder(longitude, 360)),
            ground=ground,
            extent=extent,
            reach=math.sqrt(extent.trace()),
            pixel=self._camera.pixel_radians * float(depths.mean()),
            heading=float(poses.camera_attitude[0, 2]),
            flown=self._track.flown(moment - seconds, first),
        )

    def _poses_at(self, *moments: float) -> LinePoses | str:
        mount, rows = self._profile.mount or "fixed", []
        for pose in map(self._poses.at, moments):
            if not (pose.position and pose.attitude):
                return "its lines have no pose."
            held = pose.gimbal if mount == "gimbal" else pose.attitude.values
            if not held:
                return "the gimbal's angles did not come."
            rows.append((*pose.position.values, *pose.attitude.values, *held))
        position, height, attitude, gimbal = np.split(np.array(rows), [3, 4, 7], axis=1)
        take_off = float(position[0, 2] - height[0, 0])
        poses = LinePoses(position, attitude, np.ones(len(rows), bool), None, take_off, gimbal)
        return poses if mount == "gimbal" else mounted(Path(), poses, mount)

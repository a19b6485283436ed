"""The camera model: the ray along which each sample looks. Axes are forward, right, down."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.files.tables import read_table
from edgehsi.geo.navigation.poses import LinePoses
from edgehsi.geo.settings import GeorefSettings

# Nearer the horizon, a small error in the attitude is a large one on the ground.
STEEPEST_DEGREES = 75
_NARROWEST_LENS_DEGREES = 2  # no drone has a narrower one, and in radians all are under this


@dataclass(frozen=True, eq=False)
class Rays:
    """The lines of sight from the camera towards the ground, for some scan lines.

    Attributes:
        position: (lines, 3) as `LinePoses` has it.
        lens: (lines, 3) metres north, east and down from that.
        slopes: (lines, rays, 2) metres north and east for each metre down; NaN near the horizon.
    """

    position: np.ndarray
    lens: np.ndarray
    slopes: np.ndarray

    @property
    def altitude(self) -> np.ndarray:
        """(lines, 1) the lens's altitude in metres."""
        return self.position[:, 2:] - self.lens[:, 2:]

    def points(self, depths: np.ndarray, frames: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """(lines, rays, 2) in a projection's `frames`, so many metres below the lens."""
        origin, axes = frames
        return origin[:, None] + (self.lens[:, None, :2] + self.slopes * depths[..., None]) @ axes


class CameraModel:
    """A push-broom camera's geometry: turns poses into a ray for each sample."""

    def __init__(self, samples: int, settings: GeorefSettings) -> None:
        if settings.view_angles:
            tangents = midpoints(np.tan(_read_angles(settings.view_angles, samples)))
        elif settings.fov:
            if settings.fov < _NARROWEST_LENS_DEGREES:
                AlarmKind.ODD_FILE.report(
                    f"'fov' is in degrees, and {settings.fov:g} is very narrow. If that is in "
                    f"radians, give {np.degrees(settings.fov):.1f}."
                )
            half = np.tan(np.radians(settings.fov / 2))
            tangents = np.linspace((0, -half), (0, half), samples + 1)
        else:
            raise InputError("give --fov, the camera's field of view in degrees, or --view-angles.")
        self.samples = samples
        self._tangents = tangents[::-1] if settings.flip else tangents
        self._mount = rotations(np.array(settings.boresight))
        self._lever_arm = settings.lever_arm
        self.pixel_radians = float(np.median(abs(np.diff(self._tangents[:, 1]))))

    def rays(self, poses: LinePoses, places: np.ndarray) -> Rays:
        """Rays at `places` across the line, in samples from its edge: sample 0 spans 0 to 1."""
        edges = np.arange(self.samples + 1)
        forward, right = (np.interp(places, edges, each) for each in self._tangents.T)
        looks = np.array([forward, right, np.ones(len(places))])
        looks = self._mount @ (looks / np.linalg.norm(looks, axis=0))
        turns = rotations(poses.attitude)
        held = turns if poses.gimbal is None else rotations(poses.gimbal)
        world = (held @ looks).transpose(0, 2, 1)
        down = np.where(world[..., 2] > np.cos(np.radians(STEEPEST_DEGREES)), world[..., 2], np.nan)
        return Rays(poses.position, turns @ self._lever_arm, world[..., :2] / down[..., None])


def rotations(attitude: np.ndarray) -> np.ndarray:
    """(..., 3, 3) for (..., 3) degrees of roll, pitch and yaw: turned by yaw, pitch, then roll."""
    result = np.eye(3)
    for axis, angle in enumerate(np.moveaxis(np.radians(attitude), -1, 0)):
        turn = np.zeros((*angle.shape, 3, 3))
        a = (axis + 1) % 3
        b = (axis + 2) % 3
        turn[..., axis, axis] = 1
        turn[..., a, a] = turn[..., b, b] = np.cos(angle)
        turn[..., b, a], turn[..., a, b] = np.sin(angle), -np.sin(angle)
        result = turn @ result
    return result


def _read_angles(path: Path, samples: int) -> np.ndarray:
    """(samples, 2) radians forward and to starboard."""
    table = read_table(path)
    if "across_deg" in table.columns:
        across = np.radians(table.numbers("across_deg"))
        along = np.zeros_like(across)
        if "along_deg" in table.columns:
            along = np.radians(table.numbers("along_deg"))
    elif {"vinkelx", "vinkely"} <= set(table.columns):  # a HySpex sensor model
        across, along = table.numbers("vinkelx"), table.numbers("vinkely")
    else:
        raise InputError(
            f"{path}: has no 'across_deg'. Give that column, or a HySpex sensor model."
        )
    if len(table) != samples or samples < 2:
        raise InputError(
            f"{path}: has {len(table)} rows, and the map {samples} samples. Give a row for each, "
            "with the flight's binning."
        )
    angles = np.column_stack([along, across])
    steps = np.diff(across)
    if not ((abs(angles) < np.radians(STEEPEST_DEGREES)).all() and (steps * steps[0] > 0).all()):
        raise InputError(
            f"{path}: its angles must run one way across the line, within {STEEPEST_DEGREES} "
            "degrees of the axis. Check their units."
        )
    return angles


def midpoints(centres: np.ndarray) -> np.ndarray:
    """The n + 1 edges between and around n centres, along the first axis."""
    padding = [(1, 1)] + [(0, 0)] * (centres.ndim - 1)
    beyond = np.pad(centres, padding, "reflect", reflect_type="odd")
    return (beyond[1:] + beyond[:-1]) / 2

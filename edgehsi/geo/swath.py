"""One map on the ground, in pieces of a few hundred lines."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edgehsi.geo.camera import Camera
from edgehsi.geo.frames import Projection, metres_between
from edgehsi.geo.maps import LineMap
from edgehsi.geo.poses import Poses, wrapped
from edgehsi.geo.screening import Screening
from edgehsi.geo.settings import GeorefSettings
from edgehsi.geo.terrain import Ground

_PIECE_LINES, _PIECE_DEGREES = 256, 25
# Rays are traced at most so many samples apart. Between them, the error is a tenth of a pixel.
_KNOT_SAMPLES, _LEAST_KNOTS = 16, 32


class Swath:
    """The lines of a map that can be placed.

    Attributes:
        knots: The places across the line at which rays are traced.
        flown: (lines,) metres that the aircraft has travelled.
        pixel, step: A pixel's usual width, and the usual advance in a line, in metres.
    """

    def __init__(
        self, line_map: LineMap, poses: Poses, ground: Ground, settings: GeorefSettings
    ) -> None:
        self.map, self.poses, self._ground = line_map, poses, ground
        self.camera = camera = Camera(line_map.samples, settings)
        self.screening = Screening(line_map, poses)
        self.screening.by_attitude(camera, settings)
        clearance, kept = self.screening.by_height(ground), self.screening.kept
        steps, position = np.zeros(len(poses)), poses.position[kept]
        steps[np.flatnonzero(kept)[1:]] = metres_between(position[1:], position[:-1])
        self.flown, self.pixel, self.step, apart = np.cumsum(steps), 0.0, 0.0, 1.0
        if kept.any():
            # Weighing by the ground covered keeps a long wait before take-off from deciding.
            weights = (steps * (self.screening.joined & np.roll(kept, 1)))[kept] + 1e-9
            self.pixel = camera.pixel_radians * _median(clearance[kept], weights)
            self.step = _median(weights, weights)
            apart = np.clip(ground.detail(position[:1]) / self.pixel / 2, 1, _KNOT_SAMPLES)
        count = max(math.ceil(camera.samples / apart), min(_LEAST_KNOTS, camera.samples))
        self.knots = np.linspace(0, camera.samples, count + 1)

    @property
    def width(self) -> float:
        """In metres."""
        return self.pixel * self.camera.samples

    def points(self, lines: slice, projection: Projection) -> np.ndarray:
        """(lines, knots, 2): where the rays of those lines meet the ground."""
        rays = self.camera.rays(self.poses[lines], self.knots)
        return rays.points(self._ground.depths(rays), projection.frames(rays.position))

    def pieces(self, projection: Projection) -> list["Piece"]:
        """Trace every line once, to learn where each piece lies and that the DEM covers it."""
        pieces, off = [], np.zeros(len(self.poses), bool)
        for lines, stretch in self._cuts():
            around = slice(max(lines.start - 1, stretch.start), min(lines.stop + 2, stretch.stop))
            points = self.points(around, projection)
            off[around] |= np.isnan(points).any(axis=(1, 2))
            if not off.any():
                # The corners of an outer line lie half a step beyond it.
                reach = abs(np.diff(points, axis=0)).max(initial=abs(np.diff(points, axis=1)).max())
                box = np.array([points.min(axis=(0, 1)) - reach, points.max(axis=(0, 1)) + reach])
                pieces.append(Piece(self, lines, around, box))
        if off.any():
            self.screening.off_the_dem(self._ground, off)
            return self.pieces(projection)
        return pieces

    def _cuts(self) -> Iterator[tuple[slice, slice]]:
        """The lines of each piece, and of its unbroken stretch. A piece is short and straight."""
        kept, yaw = self.screening.kept, self.poses.attitude[:, 2]
        follows = kept & np.roll(kept, 1) & self.screening.joined
        follows[0] = False
        ends = np.flatnonzero(kept & ~np.roll(follows, -1)) + 1
        for first, last in zip(
            np.flatnonzero(kept & ~follows).tolist(), ends.tolist(), strict=True
        ):
            start = first
            while start < last:
                lines = slice(start, min(start + _PIECE_LINES, last))
                beyond = abs(wrapped(yaw[lines] - yaw[start])) > _PIECE_DEGREES
                beyond |= self.flown[lines] - self.flown[start] > self.width / 2
                stop = start + int(beyond.argmax()) if beyond.any() else lines.stop
                yield slice(start, stop), slice(first, last)
                start = stop


@dataclass(frozen=True, eq=False)
class Piece:
    """Consecutive lines. `around` adds their neighbours; `box` is the least and most x, y."""

    swath: Swath
    lines: slice
    around: slice
    box: np.ndarray

    def edges(self, projection: Projection) -> np.ndarray:
        """(lines + 1, knots, 2): a line's ground reaches halfway to each of its neighbours.

        It takes in the next piece's first line too, so that rounding leaves no crack between them.
        """
        swath = self.swath
        points = swath.points(self.around, projection)
        if len(points) == 1:  # alone, it is as long as it is wide
            x, y = (points[0, -1] - points[0, 0]) / swath.camera.samples / 2
            return points + np.array([[[-y, x]], [[y, -x]]])
        beyond = np.pad(points, ((1, 1), (0, 0), (0, 0)), "reflect", reflect_type="odd")
        edges = (beyond[1:] + beyond[:-1]) / 2
        return edges[self.lines.start - self.around.start : self.lines.stop - self.around.start + 2]


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    order = values.argsort()
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]])

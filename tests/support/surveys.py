"""Simulated surveys over known ground. The geometry here shares nothing with edgehsi's."""

from dataclasses import dataclass

import numpy as np
import pyproj
import rasterio
from scipy.spatial.transform import Rotation

from tests.support.scenes import IDS, NAMES, write_envi

SITE = (67.2156, 15.005)
# PROJ's own frame of east, north and up at the site.
_LOCAL = pyproj.Transformer.from_pipeline(
    f"+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
    f"+lat_0={SITE[0]} +lon_0={SITE[1]} +h_0=0"
)
COLUMNS = "latitude_deg,longitude_deg,altitude_m,roll_deg,pitch_deg,yaw_deg"


def degrees(east, north):
    """Latitude and longitude."""
    return _LOCAL.transform(east, north, 0 * east, direction="INVERSE")[1::-1]


def local(crs, x, y):
    longitude, latitude = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    return _LOCAL.transform(longitude, latitude, 0 * longitude)[:2]


def kind_at(east, north):
    """Which of four classes grows there: fields of 7 by 9 m, askew to every axis."""
    a, b = (0.9 * east + 0.4 * north) // 7, (0.9 * north - 0.4 * east) // 9
    return ((a + 2 * b + a // 3) % 4).astype(int)


def flat(east, north):
    return 0 * east


def slope(east, north):
    return 0.15 * east - 0.1 * north + 1.5 * np.sin(east / 9)


@dataclass
class Leg:
    """(lines, 3) east, north and altitude; (lines, 3) attitude; and each line's time."""

    place: np.ndarray
    attitude: np.ndarray
    times: np.ndarray

    def ground(self, samples=200, fov=36.5, height=flat, boresight=(0, 0, 0), lever_arm=(0, 0, 0)):
        """(lines, samples) east and north of each pixel's centre."""
        right = np.tan(np.radians(fov / 2)) * ((2 * np.arange(samples) + 1) / samples - 1)
        looks = np.column_stack([0 * right, right, 1 + 0 * right])
        looks = Rotation.from_euler("ZYX", boresight[::-1], degrees=True).apply(looks)
        body = Rotation.from_euler("ZYX", self.attitude[:, ::-1], degrees=True)
        north, east, down = (body.as_matrix() @ looks.T).transpose(1, 0, 2)
        lens = self.place + body.apply(lever_arm)[:, [1, 0, 2]] * (1, 1, -1)
        x0, y0, z0 = x, y, _ = lens.T[..., None]
        for _ in range(20):
            reach = (z0 - height(x, y)) / down
            x, y = x0 + reach * east, y0 + reach * north
        return x, y

    def labels(self, **camera):
        return np.array(IDS, np.uint8)[kind_at(*self.ground(**camera))]

    def poses(self):
        """(lines, 6), as COLUMNS names them."""
        return np.column_stack([*degrees(*self.place.T[:2]), self.place[:, 2], self.attitude])


def leg(lines=300, heading=30.0, aside=0.0, step=0.12, sway=1.0, altitude=40.0, began=1.7e9):
    """A straight leg whose middle is so many metres to starboard of the site, at 100 lines/s."""
    along, angle = step * (np.arange(lines) - lines / 2), np.radians(heading)
    east = along * np.sin(angle) + aside * np.cos(angle)
    north = along * np.cos(angle) - aside * np.sin(angle)
    seconds = np.arange(lines) / 100
    attitude = sway * np.sin(seconds[:, None] * (3.1, 2.3, 1.7)) * (3, 2, 4) + (0, 0, heading)
    attitude[:, 2] = (attitude[:, 2] + 180) % 360 - 180
    return Leg(np.column_stack([east, north, np.full(lines, altitude)]), attitude, began + seconds)


def write_map(header, labels, confidence=None, novelty=None):
    names = ", ".join(NAMES.get(i, "(unused)") for i in range(12))
    write_envi(header, labels, extra=f"class names = {{{names}}}")
    for name, score in (("confidence", confidence), ("novelty", novelty)):
        if score is not None:
            values = np.broadcast_to(np.float32(score), labels.shape)
            write_envi(header.with_stem(f"{header.stem}_{name}"), values)
    return header


def write_csv(path, heading, *columns):
    rows = (
        ",".join("" if v != v else f"{v:.14g}" for v in row) for row in np.column_stack(columns)
    )
    path.write_text("\n".join([heading, *rows, ""]))
    return path


def write_nav(path, flown):
    return write_csv(
        path, f"line,time,{COLUMNS}", range(len(flown.times)), flown.times, flown.poses()
    )


def write_log(header, flown, flags=None, poses=None, ages=None):
    """A map's line log. With `ages` it is as format 1 wrote it. Take-off was at 0 m."""
    heading = (
        "line,counter,time,flags,latency_ms,bad_pixels,latitude_deg,longitude_deg,altitude_m,"
        "height_m,position_age_ms,roll_deg,pitch_deg,yaw_deg,attitude_age_ms"
    )
    rows = [heading + ",unknown_pixels,pose_span_ms" * (ages is None)]
    for n, (lat, lon, alt, *angles) in enumerate(flown.poses() if poses is None else poses):
        age = 5 if ages is None else ages[n]
        attitude = ",".join(f"{angle:.3f}" for angle in angles)
        pose = f"{lat:.8f},{lon:.8f},{alt:.3f},{alt:.3f},{age:.0f},{attitude}"
        pose = "," * 8 if np.isnan(lat) else f"{pose},{age:.0f}"
        start = f"{n},{n},{flown.times[n]:.4f},{(flags or {}).get(n, '')},1,0"
        rows.append(f"{start},{pose}" + ",0,20" * (ages is None))
    header.with_suffix(".csv").write_text("\n".join([*rows, ""]))


def _centres(place, shape):
    rows, columns = np.indices(shape) + 0.5
    return place.c + place.a * columns, place.f + place.e * rows


def write_dem(path, height, crs="EPSG:32633", cell=0.5, reach=120):
    """Around the site. `cell` is in the units of the CRS, and `reach` in cells."""
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*SITE[::-1])
    place = rasterio.Affine(cell, 0, x - reach * cell, 0, -cell, y + reach * cell)
    centres = _centres(place, (2 * reach, 2 * reach))
    with rasterio.open(path, "w", "GTiff", 2 * reach, 2 * reach, 1, crs, place, "float32") as file:
        file.write(height(*local(crs, *centres)).astype("f4"), 1)
    return path


def read_mosaic(path):
    """Its values, and the east and north of each cell's centre."""
    with rasterio.open(path) as file:
        values = file.read(1)
        return values, *local(file.crs, *_centres(file.transform, values.shape))


def share_right(path):
    ids, east, north = read_mosaic(path)
    return (ids == np.array(IDS)[kind_at(east, north)])[ids > 0].mean()

"""The Indian Pines scene, written out as a camera would, and a simulated flight over it."""

from pathlib import Path

import numpy as np
import pyproj
import shapely
from rasterio import features

from edgehsi.extras import require
from edgehsi.formats.classes import ClassInfo, default_colour
from edgehsi.formats.cubes.cube import Georeference
from edgehsi.formats.cubes.opening import open_cube
from edgehsi.formats.earth import MEAN_METRES_A_DEGREE
from edgehsi.formats.outputs.growing_raster import GrowingRaster, class_fields, write_cube
from edgehsi.formats.outputs.line_log import ATTITUDE, POSITION
from edgehsi.geo.geometry.camera import CameraModel
from edgehsi.geo.geometry.terrain import FlatGround
from edgehsi.geo.navigation.poses import LinePoses
from edgehsi.geo.outputs.polygons import write_layer
from edgehsi.geo.settings import GeorefSettings

CREDIT = (
    "Indian Pines and its labels: Baumgardner, Biehl and Landgrebe, Purdue University, "
    "doi:10.4231/R7RX991C, CC BY 3.0"
)
CLASS_NAMES = (
    "Alfalfa",
    "Corn-notill",
    "Corn-mintill",
    "Corn",
    "Grass-pasture",
    "Grass-trees",
    "Grass-pasture-mowed",
    "Hay-windrowed",
    "Oats",
    "Soybean-notill",
    "Soybean-mintill",
    "Soybean-clean",
    "Wheat",
    "Woods",
    "Buildings-grass-trees-drives",
    "Stone-steel-towers",
)
# The published counts sit on this dark level.
PEDESTAL = 1000


def write_indian_pines(folder: Path) -> tuple[Path, Path]:
    """Write the cube, less its pedestal, as int16 BIL, and its labels. Gives their headers."""
    scene = require("tensorly.datasets").load_indian_pines()
    ids, wavelengths_nm = scene.ticks
    cube = folder / "indian_pines.hdr"
    labels = folder / "indian_pines_labels.hdr"
    write_cube(cube, [scene.tensor.astype(np.int16) - PEDESTAL], wavelengths_nm, CREDIT)
    classes = [ClassInfo(i, name, default_colour(i)) for i, name in enumerate(CLASS_NAMES, 1)]
    fields = class_fields(classes, Georeference()) | {"description": f"{{{CREDIT}}}"}
    raster = GrowingRaster(labels, ids.shape[1], np.dtype(np.uint8), fields)
    raster.append(ids)
    raster.close()
    return cube, labels


_CENTRE = 40.47, -86.99  # the published scene has no coordinates: this is about where it lies
_GROUND_METRES = 215.0  # about its height above sea level
_PIXEL_METRES = 20.0  # as published
_FOV = 30.0  # degrees, like a drone camera's
_SAMPLES = 84  # over half the scene's width, so that the two passes overlap
_LINES_A_SECOND = 3.0  # 60 m/s, at a pixel a line
_METRES_A_DEGREE = MEAN_METRES_A_DEGREE * np.array([1, np.cos(np.radians(_CENTRE[0]))])


def fly_over(scene_path: Path, folder: Path) -> tuple[Path, GeorefSettings]:
    """Write what a camera would see, and its poses. Gives the cube, and how to place it."""
    scene = open_cube(scene_path)
    settings = GeorefSettings(fov=_FOV, ground=_GROUND_METRES, nav=(folder / "survey_poses.csv",))
    places, poses = _two_passes(scene.lines, scene.samples)
    rays = CameraModel(_SAMPLES, settings).rays(poses, np.arange(_SAMPLES) + 0.5)
    north_east = rays.points(FlatGround(_GROUND_METRES).depths(rays), (places, np.eye(2)[None]))
    size = np.array(scene.shape[:2])
    pixels = np.floor(north_east * (-1, 1) / _PIXEL_METRES + size / 2).astype(int)
    inside = ((pixels >= 0) & (pixels < size)).all(axis=2, keepdims=True)
    rows, columns = pixels.clip(0, size - 1).transpose(2, 0, 1)
    lines = scene.read()[rows, columns] * inside
    cube = folder / "survey.hdr"
    write_cube(cube, [lines], scene.wavelengths_nm, "A simulated flight")
    line = np.arange(len(poses))
    table = np.column_stack([line, line / _LINES_A_SECOND, poses.position, poses.attitude])
    heading = ",".join(("line", "time", *POSITION, *ATTITUDE))
    np.savetxt(settings.nav[0], table, "%.11g", ",", header=heading, comments="")
    return cube, settings


def write_plots(labels_path: Path, out: Path) -> None:
    """Write the labelled fields as polygons on the ground that `fly_over` flies over."""
    ids = open_cube(labels_path).read()[..., 0]
    found = list(features.shapes(ids, ids > 0))

    def in_degrees(corners: np.ndarray) -> np.ndarray:
        north_east = (corners[:, ::-1] - np.array(ids.shape) / 2) * (-1, 1) * _PIXEL_METRES
        return (_CENTRE + north_east / _METRES_A_DEGREE)[:, ::-1]

    plots = shapely.transform([shapely.geometry.shape(each) for each, _ in found], in_degrees)
    crops = np.array([CLASS_NAMES[int(class_id) - 1] for _, class_id in found], object)
    write_layer(out, "GeoJSON", "plots", "Polygon", plots, {"crop": crops}, pyproj.CRS(4326))


def _two_passes(lines: int, samples: int) -> tuple[np.ndarray, LinePoses]:
    """Metres north and east of the scene's centre for each line, and its pose."""
    along = np.tile(np.arange(lines) - (lines - 1) / 2, 2)
    northward = np.repeat([1, -1], lines)
    seconds = np.arange(2 * lines) / _LINES_A_SECOND
    places = _PIXEL_METRES * np.column_stack([northward * along, -northward * 0.21 * samples])
    height = _PIXEL_METRES * _SAMPLES / 2 / np.tan(np.radians(_FOV / 2))
    position = np.column_stack(
        [_CENTRE + places / _METRES_A_DEGREE, np.full(2 * lines, _GROUND_METRES + height)]
    )
    attitude = np.sin(seconds[:, None] / (2.3, 3.7, 5.1)) * (1.0, 0.3, 2.0)
    attitude[:, 2] += 90 - 90 * northward
    return places, LinePoses(position, attitude, np.ones(2 * lines, bool))

"""The Indian Pines scene, which the tensorly package carries, written out as a camera would."""

from pathlib import Path

import numpy as np

from edgehsi.extras import require
from edgehsi.formats.classes import ClassInfo, default_colour
from edgehsi.formats.cubes.cube import Georeference
from edgehsi.formats.outputs.growing_raster import GrowingRaster, class_fields, write_cube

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
    cube, labels = folder / "indian_pines.hdr", folder / "indian_pines_labels.hdr"
    write_cube(cube, [scene.tensor.astype(np.int16) - PEDESTAL], wavelengths_nm, CREDIT)
    classes = [ClassInfo(i, name, default_colour(i)) for i, name in enumerate(CLASS_NAMES, 1)]
    fields = class_fields(classes, Georeference()) | {"description": f"{{{CREDIT}}}"}
    raster = GrowingRaster(labels, ids.shape[1], np.dtype(np.uint8), fields)
    raster.append(ids)
    raster.close()
    return cube, labels

"""PNG label maps: grey, palette or colour."""

from pathlib import Path

import numpy as np

from edgehsi.extras import require
from edgehsi.formats.cube import Cube, Metadata, Reading, SlicedCube


def open_png(path: Path, reading: Reading) -> Cube:
    """Open a PNG as one band of grey levels or palette indices, or as three bands of colour."""
    with require("PIL.Image").open(path) as image:
        palette = image.getpalette() if image.mode == "P" else []
        pixels = np.atleast_3d(np.array(image))
        if image.mode in ("LA", "RGBA"):  # what is transparent is unlabelled
            pixels = pixels[..., :-1] * (pixels[..., -1:] > 0)
    colours = dict(enumerate(zip(palette[::3], palette[1::3], palette[2::3], strict=True)))
    metadata = Metadata(class_colours=colours)
    return SlicedCube(path, pixels.shape, pixels.dtype, metadata, lambda a, b: pixels[a:b])

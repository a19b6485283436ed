"""Label maps as pictures: grey, palette or colour."""

from pathlib import Path

import numpy as np

from edgehsi.extras import require
from edgehsi.formats.cubes.cube import Cube, Metadata, Reading, SlicedCube

SUFFIXES = (".png", ".bmp", ".gif")


def open_picture(path: Path, reading: Reading) -> Cube:
    """As one band of grey levels or palette indices, or three of colour; and any alpha after."""
    with require("PIL.Image").open(path) as image:
        palette = image.getpalette() if image.mode == "P" else []
        clear = image.info.get("transparency", ())
        keyed = image.mode in ("L", "RGB") and clear != ()  # one colour stands for transparent
        pixels = np.atleast_3d(np.array(image.convert(f"{image.mode}A") if keyed else image))
    if isinstance(clear, bytes):
        clear = [index for index, alpha in enumerate(clear) if not alpha]
    metadata = Metadata(
        class_colours=dict(enumerate(zip(palette[::3], palette[1::3], palette[2::3], strict=True))),
        transparent=tuple(np.ravel(clear).tolist()) if palette else (),
    )
    return SlicedCube(path, pixels.shape, pixels.dtype, metadata, lambda a, b: pixels[a:b])

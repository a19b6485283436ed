"""The files that the walk-through begins with: a short labelled flight, and its references."""

import shutil
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from tests.support import scenes

LINES, SAMPLES = 24, 1024  # as wide as the installed profile's camera
LABELLED_SAMPLES = 80  # few labels make training quick
DARK, WHITE = 100, 3900  # in counts

folder = Path(sys.argv[1])
cube, labels = scenes.fields(LINES, SAMPLES)
labels[:, LABELLED_SAMPLES:] = 0
Image.fromarray(labels).save(folder / "labels.png")
noise = np.random.default_rng(0).integers(0, 8, cube.shape, cube.dtype)
for name, counts in {"flight": cube, "dark": DARK + noise, "white": WHITE + noise}.items():
    scenes.write_envi(folder / f"{name}.hdr", counts, wavelengths=scenes.WAVELENGTHS)
shutil.copy(folder / "flight.hdr", folder / "camera.hdr")

"""The figure in docs/models.md: full-width SSARIN trained briefly, exported, and its memory."""

import tempfile
import time
from pathlib import Path

import numpy as np
from camera import peak_of, start
from study import Study

import edgehsi
from edgehsi.formats.outputs.growing_raster import write_cube

_SAMPLES = 1024  # a wide camera's line


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        study = Study(folder := Path(scratch))
        cube, labels = (edgehsi.open_cube(path).read() for path in (study.cube, study.labels))
        np.save(folder / "cube.npy", cube[60:72, 20:32])
        np.save(folder / "labels.npy", labels[60:72, 20:32, 0])
        files = folder / "cube.npy", folder / "labels.npy"
        edgehsi.train(*files, out=folder / "run", model="ssarin", split="random", epochs=2)
        exported = edgehsi.export(folder / "run", folder / "bundle")
        error = exported["verification"]["max_probability_error"]

        # Every step takes the same memory, and a minute or more, so it is not left to finish.
        line = cube[:1, np.arange(_SAMPLES) % cube.shape[1]]
        write_cube(folder / "line.hdr", [line], None, "one line")
        with start(
            "stream", folder / "bundle", folder / "line.hdr", "--out", folder / "map.hdr"
        ) as process:
            peak = peak_of(process, time.monotonic() + 200)
            process.kill()
    print(f"Matches torch to {error:.0e}; {peak:.0f} MB at {_SAMPLES} samples")


if __name__ == "__main__":
    main()

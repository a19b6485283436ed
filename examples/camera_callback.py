"""Classify frames inside a camera SDK's callback, and save the map.

python examples/camera_callback.py demo/bundle demo/survey.hdr map.npy
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import edgehsi


class ReplayCamera:
    """Stands in for your SDK. Like a real camera, it reuses its buffer and can lose a frame."""

    LOST_FRAME = 20

    def __init__(self, path: str) -> None:
        self._cube = edgehsi.open_cube(path)
        self.header = path

    def acquire(self, on_frame: Callable[[np.ndarray, int, float], None]) -> None:
        """Call `on_frame` with each (bands, samples) frame, its counter and its time in seconds."""
        frame = np.empty((self._cube.bands, self._cube.samples), self._cube.dtype)
        for counter in range(self._cube.lines):
            frame[:] = self._cube.read(counter, counter + 1)[0].T
            if counter != self.LOST_FRAME:
                on_frame(frame, counter, time.time())


def classify(bundle: str, camera: ReplayCamera) -> list[edgehsi.Classified]:
    results = []
    # For raw counts, add correction=edgehsi.Correction(dark=..., white=...).
    with edgehsi.StreamClassifier(bundle, header=camera.header) as classifier:

        def on_frame(frame: np.ndarray, counter: int, seconds: float) -> None:
            # A jump in the counter gives unclassified rows, so that row N is still line N.
            results.append(classifier.push(frame.T, counter=counter, timestamp=seconds))

        camera.acquire(on_frame)
        results.append(classifier.flush())  # The last rows were waiting for the lines after them.
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle")
    parser.add_argument("cube", help="An ENVI header.")
    parser.add_argument(
        "out", type=Path, help="A new .npy file, for the (lines, samples) class ids."
    )
    arguments = parser.parse_args()

    results = classify(arguments.bundle, ReplayCamera(arguments.cube))
    labels = np.concatenate([rows.labels for rows in results])
    with arguments.out.open("xb") as file:
        np.save(file, labels)
    print(f"Wrote {len(labels)} rows to {arguments.out}")


if __name__ == "__main__":
    main()

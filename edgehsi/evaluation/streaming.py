"""Classifying a cube with a detector. It remembers every line, so the strips are one stream."""

from collections.abc import Iterator

import numpy as np

from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.base import StepOutput
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.runtime.backends.stepper import Stepper

# A strip's rows, its logits, its novelty, and its good pixels.
Strip = tuple[slice, np.ndarray, np.ndarray, np.ndarray]

_STRIP_VALUES = 2**22  # read at once: 16 MiB as float32


def streamed_strips(bundle: Bundle, choice: BackendChoice, scene: Scene) -> Iterator[Strip]:
    """The whole scene in order, as a flight would classify it."""
    good = np.zeros(scene.cube.shape[:2], bool)
    with open_backend(bundle, scene.cube.samples, choice, probabilities=True)[0] as backend:
        stepper, done = Stepper(backend), 0

        def outputs() -> Iterator[StepOutput]:
            for start, stop in scene.cube.strips(_STRIP_VALUES):
                values, good[start:stop] = scene.read(start, stop)
                yield from stepper.feed(backend.prepare(values), good[start:stop].astype("f4"))
            yield from stepper.finish()

        for output in outputs():
            rows, done = slice(done, done + len(output.labels)), done + len(output.labels)
            logits = np.log(output.probabilities + 1e-30)
            yield rows, logits, np.zeros_like(output.confidence), good[rows]

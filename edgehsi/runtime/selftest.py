"""The self-test: does a back end reproduce the lines that export stored?"""

import numpy as np

from edgehsi.formats.bundle import StoredLines
from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.stepper import scene_output


def stored_lines_error(backend: Backend, stored: StoredLines) -> float:
    """The mean, over pixels, of the largest error in a class's probability.

    The back end may be wider than the stored lines: the rest is marked as outside the scene.
    """
    width = stored.valid.shape[1]
    beside = (0, backend.samples - width)
    values = np.pad(stored.values, ((0, 0), (0, 0), beside))
    found = scene_output(backend, values, np.pad(stored.valid, ((0, 0), beside))).probabilities
    error = np.abs(found[..., :width] - stored.probabilities).max(axis=1).mean()
    return float(error) if np.isfinite(error) else 1.0

"""The user's own model, run patch by patch as their own code would. The bundle is held to this."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.errors import InputError, shortened
from edgehsi.formats.artefacts.manifest import Pad
from edgehsi.importing.brought import BroughtModel
from edgehsi.importing.onnx_model import Outputs
from edgehsi.radiometry.scene import Scene

_BATCH = 64  # patches at a time, for a model that takes any number
_STRIP_VALUES = 2**22  # read at once


@dataclass(frozen=True)
class PatchReference:
    """Cuts a patch around each pixel with `numpy.pad`, and gives it to the model.

    Attributes:
        bands: Those that `transform` takes.
        transform: From (pixels, bands) float64 to (pixels, features).
        bad_pixel: (features,) what stands in for a bad pixel, if zeros do not.
    """

    model: BroughtModel
    bands: Sequence[int]
    transform: Callable[[np.ndarray], np.ndarray]
    pad: Pad
    bad_pixel: np.ndarray | None

    def outputs(self, scene: Scene, places: np.ndarray) -> Outputs:
        """The model's outputs at (pixels, 2) lines and samples, which are in the order of lines."""
        parts = []
        for start, stop in scene.cube.strips(_STRIP_VALUES):
            if len(inside := places[(start <= places[:, 0]) & (places[:, 0] < stop)]):
                windows, first = self._windows(scene, inside[0, 0], inside[-1, 0] + 1)
                for some in np.split(inside, range(self._batch, len(inside), self._batch)):
                    parts.append(self.run(windows[some[:, 0] - first, some[:, 1]]))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def patches(self, scene: Scene, places: np.ndarray) -> np.ndarray:
        """(pixels, features, patch, patch) at a few places."""
        cut = []
        for line, sample in places.tolist():
            windows, first = self._windows(scene, line, line + 1)
            cut.append(windows[line - first, sample].copy())
        return np.stack(cut)

    def run(self, patches: np.ndarray) -> Outputs:
        """The model's outputs for one batch or fewer of (pixels, features, patch, patch)."""
        size = self.model.batch or max(2, len(patches))  # some models cannot take one alone
        filled = patches[np.arange(size) % len(patches)]
        try:
            found = self.model.run(self.model.layout.arrange(filled))
        except Exception as error:  # the user's model can raise anything
            cause = shortened(str(error).strip().partition("\n")[0])
            raise InputError(
                f"{self.model.onnx.source}: fails on the cube's pixels ({cause}). Check that it "
                "runs on them in your own code."
            ) from None
        rows = {name: each for name, each in found.items() if each.shape[:1] == (size,)}
        return {name: each[: len(patches)] for name, each in rows.items()}

    @property
    def _batch(self) -> int:
        return self.model.batch or _BATCH

    def _windows(self, scene: Scene, start: int, stop: int) -> tuple[np.ndarray, int]:
        """A (lines, samples, features, patch, patch) view, and the number of its first line."""
        patch = self.model.layout.patch
        values, valid, inner = scene.read_around(start, stop, patch // 2)
        spectra = values.transpose(0, 2, 1)[..., list(self.bands)].astype(float)
        features = self.transform(spectra.reshape(valid.size, -1)).reshape(*valid.shape, -1)
        features[~valid] = 0 if self.bad_pixel is None else self.bad_pixel
        if self.pad == "constant":
            features[~valid.any(axis=1)] = 0
        padded = np.pad(features, ((patch // 2,) * 2, (patch // 2,) * 2, (0, 0)), self.pad)
        windows = np.lib.stride_tricks.sliding_window_view(padded, (patch, patch), (0, 1))
        return windows, start - inner.start

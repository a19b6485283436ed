"""`kernel.npz`: a linenet's weights, for the native kernel. The step graph has the same ones."""

import io
from dataclasses import dataclass

import numpy as np

from edgehsi.formats.bundle import Bundle
from edgehsi.formats.cube import damage_reported
from edgehsi.formats.manifest import Manifest, StoredFile

DIRECTIONS, FEATURES, ROWS = 15, 16, 24
MOST_STAGES = 64


@dataclass(frozen=True)
class KernelWeights:
    """Each affine map is (1 + inputs, outputs), with the bias first.

    Attributes:
        projection: From the bands to `ROWS`.
        contrasts: (smoothings, FEATURES).
        whitening: (classes, DIRECTIONS, 1 + DIRECTIONS): an offset, and a lower triangle.
        unexplained_scale: (classes,). This and the whitening are over their thresholds.
        layers: The perceptron's, from `DIRECTIONS` to the classes.
    """

    projection: np.ndarray
    brightness: bool
    dilations: tuple[int, ...]
    contrasts: np.ndarray
    whitening: np.ndarray
    unexplained_scale: np.ndarray
    layers: tuple[np.ndarray, ...]
    vote_radius: int
    temperature: float

    @property
    def reach(self) -> int:
        return sum(self.dilations) + self.vote_radius

    def to_bytes(self) -> bytes:
        arrays = vars(self) | {f"layer_{n}": layer for n, layer in enumerate(self.layers)}
        np.savez(buffer := io.BytesIO(), **(arrays | {"layers": len(self.layers)}))
        return buffer.getvalue()

    def fits(self, manifest: Manifest) -> bool:
        classes, widths = len(manifest.classes), [DIRECTIONS, *(m.shape[1] for m in self.layers)]
        return (
            self.projection.shape == (1 + manifest.input.bands, ROWS)
            and self.contrasts.shape == (len(self.dilations), FEATURES)
            and self.whitening.shape == (classes, DIRECTIONS, 1 + DIRECTIONS)
            and self.unexplained_scale.shape == (classes,)
            and [layer.shape[:-1] for layer in self.layers] == [(1 + n,) for n in widths[:-1]]
            and 0 < len(self.layers) <= MOST_STAGES >= len(self.dilations)
            and (widths[-1], self.reach, True)
            == (classes, manifest.lookahead_lines, manifest.novelty)
            and self.temperature > 0
        )


def read_kernel_weights(bundle: Bundle, file: StoredFile) -> KernelWeights:
    with damage_reported(bundle.path / file.name), np.load(io.BytesIO(bundle.read(file))) as stored:
        weights = KernelWeights(
            stored["projection"].astype(np.float32),
            bool(stored["brightness"]),
            tuple(map(int, stored["dilations"])),
            *(
                stored[name].astype("f4")
                for name in ("contrasts", "whitening", "unexplained_scale")
            ),
            tuple(stored[f"layer_{n}"].astype("f4") for n in range(int(stored["layers"]))),  # type: ignore[arg-type]
            int(stored["vote_radius"]),
            float(stored["temperature"]),
        )
        if not weights.fits(bundle.manifest):
            raise ValueError("the manifest does not describe it")
    return weights

"""`kernel.npz`: a model's weights, for its native kernel. The step graph has the same ones."""

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.cubes.cube import reporting_damage

# The sizes that the native kernels are built for.
DIRECTIONS = 15  # spectral directions that the classifier sees
FEATURES = 16  # values for each pixel that are smoothed
ROWS = 24  # outputs of the projection
MOST_STAGES = 64  # smoothing stages, or perceptron layers


@dataclass(frozen=True)
class LineNetWeights:
    """A `linenet`'s weights for its native kernel. Affine maps have the bias as row 0.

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
        arrays: dict[str, Any] = vars(self) | {
            f"layer_{n}": layer for n, layer in enumerate(self.layers)
        }
        arrays["layers"] = len(self.layers)
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        return buffer.getvalue()

    def fits(self, manifest: Manifest) -> bool:
        classes = len(manifest.classes)
        widths = [DIRECTIONS, *(m.shape[1] for m in self.layers)]
        return (
            self.projection.shape == (1 + manifest.input.bands, ROWS)
            and self.contrasts.shape == (len(self.dilations), FEATURES)
            and self.whitening.shape == (classes, DIRECTIONS, 1 + DIRECTIONS)
            and self.unexplained_scale.shape == (classes,)
            and [layer.shape[:-1] for layer in self.layers] == [(1 + n,) for n in widths[:-1]]
            and 0 < len(self.layers) <= MOST_STAGES
            and len(self.dilations) <= MOST_STAGES
            and widths[-1] == classes
            and self.reach == manifest.lookahead_lines
            and manifest.novelty
            and self.temperature > 0
        )


class _Weights(Protocol):
    def fits(self, manifest: Manifest) -> bool: ...


W = TypeVar("W", bound=_Weights)


def read_weights(bundle: Bundle, build: Callable[[Mapping[str, np.ndarray]], W]) -> W:
    file = bundle.manifest.kernel
    assert file
    with (
        reporting_damage(bundle.path / file.name),
        np.load(io.BytesIO(bundle.read(file))) as stored,
    ):
        weights = build({name: stored[name].astype(np.float32) for name in stored})
        if not weights.fits(bundle.manifest):
            raise ValueError("the manifest does not describe it")
    return weights


def read_linenet_weights(bundle: Bundle) -> LineNetWeights:
    def build(stored: Mapping[str, np.ndarray]) -> LineNetWeights:
        return LineNetWeights(
            stored["projection"],
            bool(stored["brightness"]),
            tuple(map(int, stored["dilations"])),
            stored["contrasts"],
            stored["whitening"],
            stored["unexplained_scale"],
            tuple(stored[f"layer_{n}"] for n in range(int(stored["layers"]))),
            int(stored["vote_radius"]),
            float(stored["temperature"]),
        )

    return read_weights(bundle, build)

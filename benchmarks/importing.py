"""The tables of docs/importing.md: what `import` gains on networks of the published kinds.

The ground is Indian Pines, mirrored out to 640 samples. The networks have random weights, which
cost what trained ones do. Each is streamed by `edgehsi stream`, from the file to the written map.
It is compared with its own ONNX file, patch by patch, at the batch size that suits it best. That
side pays for cutting its patches, but not for its PCA or for any file. Both have every core.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from camera import peak_of, repeated, start
from scipy import special
from sklearn.decomposition import PCA
from study import Study, arguments, print_table
from torch import nn

import edgehsi
from edgehsi.formats.outputs.growing_raster import write_cube
from edgehsi.runtime import machine
from edgehsi.runtime.backends.onnx_runtime import open_session

sys.path.append(str(Path(__file__).parent.parent))
from tests.support import brought_networks as networks
from tests.support.patch_by_patch import to_onnx

SAMPLES = 640
LINES = 32
CLASSES = 16

_BATCHES = (32, 128, 640)
_SECONDS = 4  # of each stream
_COMPARED_PIXELS = 1000


@dataclass(frozen=True)
class Network:
    """A network, and the shape of one pixel's input. With 200 features it has no PCA."""

    make: Callable[[], nn.Module]
    features: int
    patch: int
    shape: tuple[int, ...]


NETWORKS = {
    "HybridSN": Network(lambda: networks.hybridsn(30, 25, CLASSES), 30, 25, (1, 30, 25, 25)),
    "SmallCnn": Network(lambda: networks.small_cnn(30, 9, CLASSES), 30, 9, (30, 9, 9)),
    "2-D CNN with pooling": Network(
        lambda: networks.pooled_cnn(200, 9, CLASSES), 200, 9, (200, 9, 9)
    ),
    "SSFTT": Network(lambda: networks.Ssftt(30, CLASSES), 30, 13, (1, 30, 13, 13)),
    "Padded 2-D CNN": Network(lambda: networks.padded_cnn(30, 9, CLASSES), 30, 9, (30, 9, 9)),
    "Transformer": Network(lambda: networks.Transformer(30, 5, CLASSES, 64), 30, 5, (30, 5, 5)),
    "1-D CNN": Network(lambda: networks.spectral_cnn(200, CLASSES), 200, 1, (1, 200)),
}


class Trial:
    """One network's files and bundle."""

    def __init__(self, network: Network, flight: Path, folder: Path) -> None:
        self.network = network
        self.flight = flight
        self.bundle = folder / "bundle"
        self.ground = edgehsi.open_cube(flight).read()
        spectra = self.ground.reshape(-1, self.ground.shape[2]).astype(float)
        weight = np.diag(1 / spectra.std(axis=0))
        if network.features < spectra.shape[1]:
            pca = PCA(network.features).fit(spectra)
            weight = pca.components_ / np.sqrt(pca.explained_variance_)[:, None]
        bias = -weight @ spectra.mean(axis=0)
        np.savez(folder / "projection.npz", weight=weight, bias=bias)
        reach = network.patch // 2
        features = np.pad(self.ground @ weight.T + bias, ((reach,) * 2, (reach,) * 2, (0, 0)))
        self.windows = np.lib.stride_tricks.sliding_window_view(
            features.astype(np.float32), (network.patch,) * 2, (0, 1)
        )
        self.places = tuple(
            np.random.default_rng(0).integers([[LINES], [SAMPLES]], size=(2, _COMPARED_PIXELS))
        )
        self.patches = self.windows[self.places].reshape(-1, *network.shape)
        torch.manual_seed(0)
        module = networks.lively(network.make(), torch.from_numpy(self.patches[:64]))
        self.model = to_onnx(module, self.patches[:2])
        (folder / "model.onnx").write_bytes(self.model)
        projection = folder / "projection.npz"
        self.result = edgehsi.import_model(
            folder / "model.onnx", flight, out=self.bundle, projection=projection
        )

    def patch_by_patch(self) -> tuple[float, np.ndarray]:
        """Lines a second, and the probabilities of the compared pixels."""
        session = open_session(self.model, machine.cores())
        rates = []
        for batch in _BATCHES:
            session.run(None, {"x": self.patches[:batch]})
            started = time.perf_counter()
            runs = 0
            while (seconds := time.perf_counter() - started) < 1:
                patches = np.ascontiguousarray(self.windows[runs % LINES, :batch])
                session.run(None, {"x": patches.reshape(batch, *self.network.shape)})
                runs += 1
            rates.append(runs * batch / seconds / SAMPLES)
        logits = [session.run(None, {"x": some})[0] for some in np.split(self.patches, 20)]
        return max(rates), special.softmax(np.concatenate(logits), axis=1)

    def stream(self, seconds: float) -> tuple[float, float, int]:
        """Lines a second, peak megabytes and lines, for a flight that takes about so long."""
        copies = max(2, round(seconds * self.result.sharing.lines_per_second / LINES))
        folder = self.flight.with_name(f"{self.flight.stem}-times-{copies}")
        flight = folder if folder.exists() else repeated(self.flight, copies)
        process = start(
            "stream", self.bundle, flight, "--out", self.bundle.with_name("map.hdr"), "--force"
        )
        peak = peak_of(process)
        return json.loads(process.communicate()[0])["lines_per_second"], peak, copies * LINES

    def probabilities(self) -> np.ndarray:
        with edgehsi.StreamClassifier(self.bundle, probabilities=True) as classifier:
            rows = classifier.push(self.ground), classifier.flush()
        return np.concatenate([each.probabilities for each in rows]).transpose(0, 2, 1)[self.places]

    def row(self) -> list[str]:
        (alone, expected) = self.patch_by_patch()
        (streamed, peak, _) = self.stream(_SECONDS)
        found = self.probabilities()
        sharing = self.result.sharing
        return [
            f"{sharing.patch_macs or 0:,} to {self.result.macs_per_pixel:,}",
            f"{alone:.3g}",
            f"{streamed:,.1f}",
            f"{streamed / alone:.2f}×",
            f"{(found.argmax(axis=1) == expected.argmax(axis=1)).mean():.1%}",
            f"{np.abs(found - expected).max():.0e}",
            f"{peak:.0f}",
            f"{sharing.ended_at}: {sharing.reason}" if sharing.ended_at else "",
        ]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("networks", nargs="*", default=list(NETWORKS), help=", ".join(NETWORKS))
    parser.add_argument("--long", type=float, default=40, help="seconds of HybridSN's long flight")
    given = parser.parse_args()
    cube = edgehsi.open_cube(Study(given.out).cube)
    ground = np.pad(
        cube.read(40, 40 + LINES), ((0, 0), (0, SAMPLES - cube.samples), (0, 0)), "symmetric"
    )
    with tempfile.TemporaryDirectory(dir=given.out) as scratch:
        flight = Path(scratch, "flight.hdr")
        write_cube(flight, [ground], cube.wavelengths_nm, "Indian Pines, mirrored")
        trials = {}
        for name in given.networks:
            (folder := Path(scratch, name)).mkdir()
            trials[name] = Trial(NETWORKS[name], flight, folder)
        header = ["Network", "MACs a pixel", "Lines/s by patch", "Lines/s streamed", "Gain"]
        header += ["Labels equal", "Largest error", "Peak MB", "Sharing ends at"]
        print_table(header, ([name, *trial.row()] for name, trial in trials.items()))
        if "HybridSN" in trials and given.long:
            _, peak, lines = trials["HybridSN"].stream(given.long)
            print(f"\nHybridSN peaks at {peak:.0f} MB over {lines:,} lines.")


if __name__ == "__main__":
    main()

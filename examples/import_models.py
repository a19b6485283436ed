"""Train a network in plain torch and a forest in scikit-learn, then import and stream each.

python examples/import_models.py demo/indian_pines.hdr demo/indian_pines_labels.hdr imported
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn

import edgehsi

COMPONENTS = 20
PATCH = 7


def train_network(patches: torch.Tensor, targets: torch.Tensor, epochs: int) -> nn.Module:
    """An ordinary training loop, which knows nothing of edgehsi."""
    network = nn.Sequential(
        nn.Conv2d(COMPONENTS, 32, 3),
        nn.ReLU(),
        nn.Conv2d(32, 32, 3),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * (PATCH - 4) ** 2, int(targets.max()) + 1),
    )
    optimiser = torch.optim.Adam(network.parameters(), 2e-3)
    for _ in range(epochs):
        for batch in torch.randperm(len(targets)).split(64):
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(patches[batch]), targets[batch]).backward()
            optimiser.step()
    return network.eval()


def stream(bundle: Path, cube: np.ndarray) -> np.ndarray:
    """The map, made a few lines at a time, with 0 for unknown ground."""
    with edgehsi.StreamClassifier(bundle) as classifier:
        rows = [classifier.push(cube[line : line + 8]) for line in range(0, len(cube), 8)]
        rows.append(classifier.flush())
    return np.concatenate([each.labels for each in rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cube")
    parser.add_argument("labels", help="With the ids 1, 2, 3 and so on, and 0 for none.")
    parser.add_argument("out", type=Path, help="The folder for the bundles.")
    parser.add_argument("--epochs", type=int, default=15)
    arguments = parser.parse_args()
    arguments.out.mkdir(exist_ok=True)
    torch.manual_seed(0)

    cube = edgehsi.open_cube(arguments.cube).read()
    spectra = cube.reshape(-1, cube.shape[2]).astype(float)
    truth = edgehsi.open_cube(arguments.labels).read().ravel()
    training = np.flatnonzero(truth)[::5]

    # The user's own code: PCA, a mirrored border, and a patch around every pixel.
    preprocessing = make_pipeline(StandardScaler(), PCA(COMPONENTS, whiten=True)).fit(spectra)
    features = preprocessing.transform(spectra).reshape(*cube.shape[:2], -1).astype(np.float32)
    padded = np.pad(features, ((PATCH // 2,) * 2, (PATCH // 2,) * 2, (0, 0)), "reflect")
    patches = torch.from_numpy(padded).unfold(0, PATCH, 1).unfold(1, PATCH, 1).flatten(0, 1)
    targets = torch.from_numpy(truth[training].astype(np.int64) - 1)
    network = train_network(patches[training], targets, arguments.epochs)
    with torch.no_grad():
        network_map = torch.cat([network(some).argmax(1) + 1 for some in patches.split(512)])
    forest = RandomForestClassifier(30, random_state=0).fit(spectra[training], truth[training])

    models = {
        "network": (network, network_map.numpy(), {"projection": preprocessing, "pad": "reflect"}),
        "forest": (forest, forest.predict(spectra), {}),
    }
    for name, (model, own_map, options) in models.items():
        own_map = own_map.reshape(cube.shape[:2])
        np.save(expected := arguments.out / f"{name}.npy", own_map)
        bundle = arguments.out / name
        result = edgehsi.import_model(model, arguments.cube, out=bundle, expect=expected, **options)
        streamed = stream(bundle, cube)
        known = streamed > 0
        print(
            f"{name}: {result.sharing.lines_per_second:,.0f} lines/s. {known.mean():.1%} of the "
            f"ground is known, and {(streamed == own_map)[known].mean():.1%} of that has your "
            "own code's class."
        )


if __name__ == "__main__":
    main()

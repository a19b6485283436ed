import functools
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import special
from sklearn.decomposition import PCA

import edgehsi
from edgehsi.importing import importer
from tests.support import brought_networks, scenes
from tests.support.patch_by_patch import patches_of, run_onnx, to_onnx

FEATURES, PATCH = 3, 5
ORDER = (10, 1, 11, 3)  # the class ids of the network's outputs


@pytest.fixture(scope="package", autouse=True)
def one_novelty_fit_for_each_shape():
    """The fit is most of an import's time. `test_bundle.py` imports with the real one."""
    fitted, fit = {}, importer.fit_novelty

    def fit_once(streamed, scene, spec, reach):
        key = spec.bands, reach
        if key not in fitted:
            fitted[key] = fit(streamed, scene, spec, reach)
        return fitted[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importer, "fit_novelty", fit_once)
        yield fit


@pytest.fixture(scope="package")
def own(scene, tmp_path_factory):
    """A user's PCA and network, trained on the scene, with the files that they would save."""
    folder, spectra = tmp_path_factory.mktemp("own"), scene.array.reshape(-1, scenes.BANDS)
    pca = PCA(FEATURES, whiten=True).fit(spectra.astype(float))
    features = pca.transform(spectra).reshape(*scene.truth.shape, -1)
    torch.manual_seed(0)
    network = brought_networks.small_cnn(FEATURES, PATCH, len(ORDER)).train()
    patches = torch.from_numpy(patches_of(features, PATCH))
    targets = torch.tensor([ORDER.index(each) for each in scene.truth.ravel()])
    optimiser = torch.optim.Adam(network.parameters(), 3e-3)
    for batch in torch.randint(len(patches), (12, 64)):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(patches[batch]), targets[batch]).backward()
        optimiser.step()
    (folder / "model.onnx").write_bytes(to_onnx(network, patches[:2]))
    weight = pca.components_ / np.sqrt(pca.explained_variance_)[:, None]
    np.savez(folder / "pca.npz", weight=weight, bias=-weight @ pca.mean_)
    rows = "".join(f"{each},{scenes.NAMES[each]}\n" for each in ORDER)
    (folder / "classes.csv").write_text(f"id,name\n{rows}")

    @functools.cache
    def probabilities(pad="constant"):
        logits = run_onnx((folder / "model.onnx").read_bytes(), patches_of(features, PATCH, pad))
        return special.softmax(logits, axis=1).reshape(*scene.truth.shape, -1)

    return SimpleNamespace(
        pca=pca,
        features=features,
        network=network,
        patches=patches,
        model=folder / "model.onnx",
        projection=folder / "pca.npz",
        classes=folder / "classes.csv",
        flags=("--projection", folder / "pca.npz", "--classes", folder / "classes.csv"),
        probabilities=probabilities,
        map=lambda pad="constant": np.array(ORDER, np.uint8)[probabilities(pad).argmax(axis=2)],
    )


def flown(bundle, cube, lines_at_a_time=7, **options):
    """(lines, samples) ids and (lines, samples, classes) probabilities, with nothing refused."""
    options = {"probabilities": True, "max_novelty": np.inf} | options
    with edgehsi.StreamClassifier(bundle, **options) as classifier:
        parts = np.split(cube, range(lines_at_a_time, len(cube), lines_at_a_time))
        rows = [*map(classifier.push, parts), classifier.flush()]
    probabilities = np.concatenate([each.probabilities for each in rows]).transpose(0, 2, 1)
    return np.concatenate([each.labels for each in rows]), probabilities


def saved(path, array):
    np.save(path, array)
    return path

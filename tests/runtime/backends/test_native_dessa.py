"""DESSA-Net's kernel, held closely to the graph. test_native.py has its sanitiser and NEON runs."""

import dataclasses
import shutil

import numpy as np
import pytest

import edgehsi
from edgehsi.formats.artefacts.bundle import Bundle, open_bundle, store
from edgehsi.formats.artefacts.dessa_weights import read_dessa_weights
from edgehsi.runtime.backends.choice import BackendChoice, open_backend, open_kernel
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.stepper import scene_output

pytestmark = pytest.mark.skipif(not library.builds(), reason="there was no compiler")


# With the 28 samples of margin, around the ends of a tile and of each build's strips.
@pytest.mark.parametrize("samples", [1, 20, 21, 68, 70, 167])
def test_every_build_equals_the_graph(trained, scene, samples):
    bundle = open_bundle(trained("dessa").bundle)
    rng = np.random.default_rng(samples)
    values = scene.array[:9, np.arange(samples) % 40].transpose(0, 2, 1)
    valid = rng.random((9, samples)) > 0.05
    with open_backend(bundle, samples, BackendChoice("onnxruntime"), True)[0] as graph:
        expected = scene_output(graph, values, valid)
    for build in library.builds():
        block = int(rng.choice([1, 3, 4, 7, 64]))
        with open_kernel(bundle, samples, block, True, int(rng.integers(1, 4)), build) as kernel:
            scene_output(kernel, values * 1e30, valid)  # nothing of it may reach the next scene
            found = scene_output(kernel, values, valid)
        np.testing.assert_allclose(found.probabilities, expected.probabilities, 1e-3, 1e-7)
        np.testing.assert_allclose(found.probabilities, expected.probabilities, 0, 1e-4)
        np.testing.assert_allclose(found.novelty, expected.novelty, 1e-4)


def test_auto_takes_it(trained):
    with edgehsi.StreamClassifier(trained("dessa").bundle, samples=40) as classifier:
        assert classifier.backend == "native"


@pytest.mark.parametrize("change", ["grey_levels", "kernel", "terms", "layers"])
def test_weights_of_the_wrong_size_are_refused(trained, tmp_path, change):
    bundle = open_bundle(shutil.copytree(trained("dessa").bundle, tmp_path / "bundle"))
    weights = read_dessa_weights(bundle)
    if hasattr(weights, change):
        weights = dataclasses.replace(weights, **{change: getattr(weights, change)[:-1]})
    else:
        *others, last = weights.layers
        last = dataclasses.replace(last, **{change: getattr(last, change)[:, 1:]})
        weights = dataclasses.replace(weights, layers=(*others, last))
    file = store(bundle.path, "kernel.npz", weights.to_bytes())
    Bundle(bundle.path, dataclasses.replace(bundle.manifest, kernel=file)).save_manifest()
    with pytest.raises(edgehsi.InputError, match=r"kernel\.npz: damaged"):
        edgehsi.StreamClassifier(bundle.path, samples=40)

"""SSFAN's kernel, held closely to the graph. test_native.py has its sanitiser and NEON runs."""

import dataclasses
import shutil

import numpy as np
import pytest

import edgehsi
from edgehsi.formats.artefacts.bundle import Bundle, open_bundle, store
from edgehsi.formats.artefacts.ssfan_weights import read_ssfan_weights
from edgehsi.runtime.backends.choice import BackendChoice, open_backend, open_kernel
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.stepper import scene_output
from tests.support.shaken_weights import shake

# Components, and the network's options.
DESIGNS = [
    (7, "patch: 15, width: 16"),
    (3, "patch: 5, width: 3"),
    (4, "patch: 7, width: 21, scan: false"),
    (5, "patch: 5, width: 9, pssb: false"),
]
# Around the ends of a vector, of the scan's strips and of the convolutions'.
WIDTHS = (1, 17, 33, 84, 85, 190)

pytestmark = pytest.mark.skipif(not library.builds(), reason="there was no compiler")


@pytest.fixture(scope="module", params=DESIGNS, ids=str)
def shaken(request, scene, tmp_path_factory):
    (components, options), folder = request.param, tmp_path_factory.mktemp("ssfan")
    recipe = f"model: ssfan\nepochs: 1\ncomponents: {components}\nnetwork: {{{options}}}"
    (folder / "r.yaml").write_text(recipe)
    settings = {"split": "random", "config": folder / "r.yaml"}
    edgehsi.train(scene.cube, scene.labels, out=folder / "run", **settings)
    shake(folder / "run", np.random.default_rng(components))
    edgehsi.export(folder / "run", folder / "bundle")
    return open_bundle(folder / "bundle")


@pytest.mark.parametrize("samples", WIDTHS)
def test_every_build_equals_the_graph(shaken, scene, samples):
    rng, lines = np.random.default_rng(samples), 9
    values = scene.array[:lines, np.arange(samples) % 40].transpose(0, 2, 1)
    valid = rng.random((lines, samples)) > 0.05
    with open_backend(shaken, samples, BackendChoice("onnxruntime"), True)[0] as graph:
        expected = scene_output(graph, values, valid)
    for build in library.builds():
        block, threads = int(rng.choice([1, 2, 4, 64])), int(rng.integers(1, 4))
        with open_kernel(shaken, samples, block, True, threads, build) as kernel:
            scene_output(kernel, values[::-1], valid)  # nothing of it may reach the next scene
            found = scene_output(kernel, values, valid)
        np.testing.assert_allclose(found.probabilities, expected.probabilities, 1e-4, 1e-6)
        np.testing.assert_allclose(found.novelty, expected.novelty, 1e-4)


def test_the_convolutions_are_in_the_kernel(trained):
    bundle = open_bundle(trained("ssfan").bundle)
    assert read_ssfan_weights(bundle).streams
    assert b"/trunk.1/conv/Conv" in bundle.read(bundle.manifest.graphs[0].file)
    assert not any(b"/trunk.1/conv/Conv" in bundle.read(f) for f in bundle.manifest.kernel_graphs)


@pytest.mark.parametrize("name", ["spectral", "spectral_bias", "spatial", "spatial_bias"])
def test_convolutions_of_the_wrong_size_are_refused(trained, tmp_path, name):
    bundle = open_bundle(shutil.copytree(trained("ssfan").bundle, tmp_path / "bundle"))
    weights = read_ssfan_weights(bundle)
    streams = dataclasses.replace(weights.streams, **{name: getattr(weights.streams, name)[:, 1:]})
    file = store(
        bundle.path, "kernel.npz", dataclasses.replace(weights, streams=streams).to_bytes()
    )
    Bundle(bundle.path, dataclasses.replace(bundle.manifest, kernel=file)).save_manifest()
    with pytest.raises(edgehsi.InputError, match=r"kernel\.npz: damaged"):
        edgehsi.StreamClassifier(bundle.path, samples=40)

import os
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest

import edgehsi
from edgehsi.demo.indian_pines import write_indian_pines
from edgehsi.errors import EdgeHSIError
from edgehsi.runtime.genicam import aravis
from tests.conftest import QUICK
from tests.support.namespace import loopback_only, simulated_camera
from tests.support.scenes import write_envi


@pytest.fixture(scope="session")
def long_flight(scene, classify, tmp_path_factory):
    """A recording of 9,600 lines, and its map."""
    cube = np.tile(scene.array, (200, 1, 1))
    return write_envi(tmp_path_factory.mktemp("long") / "long.hdr", cube), classify(cube)


def lacking(what):
    """Skip the test, unless this run has promised to have everything."""
    stop = pytest.fail if os.environ.get("EDGEHSI_CAMERA_TESTS") else pytest.skip
    stop(f"this machine lacks {what}: see CONTRIBUTING.md")


@pytest.fixture
def inside():
    """The words that start a command in a new network namespace, with only loopback."""
    with ExitStack() as stack:
        try:
            words = stack.enter_context(loopback_only())
        except OSError:
            lacking("network namespaces")
        yield words


@pytest.fixture
def camera(inside, tmp_path):
    """Starts the simulated camera on a cube's lines, as rows of bands."""
    try:
        aravis.functions()
    except EdgeHSIError:
        lacking("libaravis-0.8-0")

    def start(cube, *flags):
        np.save(tmp_path / "frames.npy", cube.transpose(0, 2, 1))
        return simulated_camera(inside, tmp_path / "frames.npy", *flags)

    return start


@pytest.fixture(scope="session")
def pines(tmp_path_factory):
    """Lines of a real scene in 12 bits, the bundle trained on them, and a way to map any such."""
    folder = tmp_path_factory.mktemp("pines")
    write_indian_pines(folder)
    cube = edgehsi.open_cube(folder / "indian_pines.hdr").read()[:, :144, 4:100:3]
    cube = (cube // 3).clip(1, 4000).astype(np.uint16)
    truth = edgehsi.open_cube(folder / "indian_pines_labels.hdr").read()[:, :144]
    header = write_envi(folder / "cube.hdr", cube, wavelengths=np.linspace(450, 1300, 32))
    (folder / "recipe.yaml").write_text(QUICK["linenet"])
    settings = {"out": folder / "run", "split": "random", "config": folder / "recipe.yaml"}
    edgehsi.train(header, write_envi(folder / "labels.hdr", truth), **settings)
    edgehsi.export(folder / "run", folder / "bundle")

    def classify(lines, **options):
        with edgehsi.StreamClassifier(folder / "bundle", **options) as classifier:
            return np.concatenate([classifier.push(lines).labels, classifier.flush().labels])

    return SimpleNamespace(array=cube, header=header, bundle=folder / "bundle", classify=classify)

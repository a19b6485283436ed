from types import SimpleNamespace

import cv2
import numpy as np
import pytest

import edgehsi
from edgehsi.detection.bundling import DetectorRequest, write_detector
from edgehsi.runtime.classifier.rows import joined
from tests.support import scenes

NM = np.linspace(420, 880, 48)
TARP = 1500 + 1500 * np.exp(-(((NM - 480) / 40) ** 2))
JACKET = 900 + 2200 / (1 + np.exp((600 - NM) / 10))
GRASS = 500 + 300 * np.exp(-(((NM - 550) / 30) ** 2)) + 3000 / (1 + np.exp((715 - NM) / 12))
SOIL = 900 + 3 * (NM - 420)
ODD = 2400 + 900 * np.cos(NM / 25)


def ground(lines=60, samples=50, seed=0):
    """Fields that vary in brightness, as float32 counts."""
    cube = scenes.fields(lines, samples, seed, noise=40, wavelengths=NM)[0]
    return (cube * np.random.default_rng(seed).normal(1, 0.03, (lines, samples, 1))).astype("f4")


def meadow(lines, samples, seed=0):
    """Grass and soil, mixed and lit in patches of every size, as float32 counts."""
    rng = np.random.default_rng(seed)

    def texture():
        coarse = (rng.standard_normal((2 + lines // n, 2 + samples // n)) for n in (1, 4, 16))
        return sum(cv2.resize(each, (samples, lines)) for each in coarse)[..., None]

    cube = (GRASS + (0.3 + 0.08 * texture()) * (SOIL - GRASS)) * (1 + 0.06 * texture())
    return cube.astype("f4") + 25 * rng.standard_normal(cube.shape, "f4")


def write_spectra(path, wavelengths=NM, **spectra):
    rows = np.column_stack([wavelengths, *spectra.values()])
    np.savetxt(path, rows, delimiter=",", header=",".join(["nm", *spectra]), comments="")
    return path


def stream(bundle, *pieces, **options):
    with edgehsi.StreamClassifier(bundle, **options) as classifier:
        return joined([*map(classifier.push, pieces), classifier.flush()])


@pytest.fixture(scope="session")
def search(tmp_path_factory):
    """A flight over a tarp, a jacket and an odd thing, and a detector that knows the first two."""
    folder, cube, truth = tmp_path_factory.mktemp("search"), ground(), np.ones((60, 50), "u1")
    for class_id, spectrum, line, sample in (2, ODD, 15, 32), (3, TARP, 28, 4), (4, JACKET, 43, 22):
        where = np.s_[line : line + 4, sample : sample + 4]
        cube[where], truth[where] = spectrum, class_id
    header = scenes.write_envi(folder / "cube.hdr", cube, wavelengths=NM)
    targets = write_spectra(folder / "targets.csv", tarp=TARP, jacket=JACKET)
    write_detector(DetectorRequest(header, (targets,)), folder / "bundle")
    return SimpleNamespace(array=cube, truth=truth, cube=header, bundle=folder / "bundle")

"""A sensor with flawed cells gives the map that a sound one does, on real ground."""

from dataclasses import replace

import pytest

from edgehsi import Correction
from edgehsi.detection.bundling import DetectorRequest, write_detector
from tests.detection.conftest import stream
from tests.support.sensor import Sensor

WHITE = 4000  # in the counts of `pines`
SENSOR = Sensor(144, 32, dead=0.003, weak=0.001, hot=0.001)


def both_maps(bundle, ground, sensor, folder, **options):
    """The flawed sensor's, and the sound one's."""
    for each in (sensor, sensor.sound()):
        correction = Correction(**each.references(folder), exposure_ratio=1 / WHITE)
        yield stream(bundle, each.expose(ground / WHITE), correction=correction, **options).labels


@pytest.mark.parametrize(("seed", "backend"), [(0, "auto"), (1, "auto"), (2, "onnxruntime")])
def test_a_classifier(pines, tmp_path, seed, backend):
    sensor = replace(SENSOR, seed=seed)
    flawed, sound = both_maps(pines.bundle, pines.array, sensor, tmp_path, backend=backend)
    assert (flawed == sound).mean() > 0.98 and (sound > 0).mean() > 0.9


def test_a_detector(pines, tmp_path):
    write_detector(DetectorRequest(pines.header), tmp_path / "finder")
    ground = pines.array.copy()
    ground[70:74, 60:64] = ground[70, 60, ::-1]
    flawed, sound = both_maps(tmp_path / "finder", ground, SENSOR, tmp_path)
    assert (flawed[70:74, 60:64] == 2).all()
    assert (flawed > sound).sum() <= 5
    # One field has barely enough evidence, and the flaws can tip it out. Nothing surer may differ.
    flawed, sound = both_maps(tmp_path / "finder", ground, SENSOR, tmp_path, min_confidence=0.6)
    assert ((flawed == 2) != (sound == 2)).sum() <= 5

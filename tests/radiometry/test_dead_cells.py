"""Dead, weak and hot cells are found through the references' noise, and nothing else is."""

from dataclasses import replace

import numpy as np
import pytest

from edgehsi import Correction, open_cube
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.radiometry.corrector import Corrector
from tests.support.sensor import Sensor

SAMPLES, BANDS = 96, 60
LAMP = 12_000 * np.exp(-(np.linspace(-2.2, 2.2, BANDS) ** 2))  # its ends have under 1% of its peak


def corrector(sensor, files, model=None):
    layout = Layout(sensor.samples, sensor.bands, np.dtype("u2"))
    return Corrector("camera", layout, Metadata(), Correction(**files), model)


def found(sensor, files):
    dead = corrector(sensor, files).references.dead
    return dead.mask.T if dead else np.zeros((sensor.samples, sensor.bands), bool)


def corrected(sensor, files, reflectance, model=None):
    values = np.empty((len(reflectance), sensor.bands, sensor.samples), np.float32)
    valid = np.empty(reflectance.shape[:2], bool)
    corrector(sensor, files, model).apply(sensor.expose(reflectance), values, valid)
    return values.transpose(0, 2, 1), valid


@pytest.mark.parametrize("seed", range(12))
def test_every_useless_cell_is_found_and_no_sound_one(seed, tmp_path):
    rng = np.random.default_rng(seed)
    sensor = Sensor(
        SAMPLES,
        BANDS,
        white=LAMP if seed % 2 else rng.uniform(300, 9000),
        dark_deviation=rng.choice([0, 3, 12]),
        gain_deviation=rng.choice([0, 0.02, 0.1]),
        vignetting=rng.uniform(0.3, 1),
        dead=0.01,
        weak=0.01,
        hot=0.01,
        seed=seed,
    )
    dead = found(sensor, sensor.references(tmp_path, lines=rng.choice([1, 8, 32])))
    useless = sensor.response < 0.08 * sensor.sound().response
    clear_of_noise = sensor.sound().response > 10 * sensor.read_noise
    assert dead[useless & clear_of_noise].all() and useless.sum() > 40
    assert (
        dead[sensor.cells("hot")].mean() > 0.85
    )  # the coolest are little above the dark's pattern
    assert not dead[(sensor.response > 0.6 * sensor.sound().response) & ~sensor.cells("hot")].any()


def test_a_dim_band_is_not_dead(tmp_path):
    white = np.where(np.arange(BANDS) < 5, 12, 9000)  # three times the read noise
    sensor = Sensor(SAMPLES, BANDS, white, vignetting=0.8).sound()
    references = corrector(sensor, sensor.references(tmp_path, lines=32)).references
    assert references.dead is None
    assert (references.gain.T * sensor.response).max() < 2


def test_clusters_bands_and_samples_that_see_no_light(tmp_path):
    sensor = Sensor(SAMPLES, BANDS).sound()
    expected = np.zeros((SAMPLES, BANDS), bool)
    expected[20:40, 7] = expected[50:58, 30:38] = expected[:, 50] = expected[80] = True
    sensor.response[expected] = 0
    sensor.response[10] *= 0.15  # dust on the slit, which the white corrects
    files = sensor.references(tmp_path)
    np.testing.assert_array_equal(found(sensor, files), expected)
    values, valid = corrected(sensor, files, np.full((2, SAMPLES, BANDS), 0.5))
    assert np.flatnonzero(~valid[0]).tolist() == [80]
    np.testing.assert_allclose(values[valid], 0.5, 0.1)


def test_hot_cells_need_no_white_and_cost_no_column(tmp_path):
    sensor = replace(Sensor(SAMPLES, BANDS, dark_deviation=3).sound(), hot=0.01)
    dark = {"dark": sensor.references(tmp_path)["dark"]}
    np.testing.assert_array_equal(found(sensor, dark), sensor.cells("hot"))
    assert corrected(sensor, dark, np.full((2, SAMPLES, BANDS), 0.5))[1].all()


def test_hot_cells_are_not_blamed_on_the_white(tmp_path, events):
    sensor = Sensor(SAMPLES, BANDS, dark_deviation=3, hot=0.01)
    found(sensor, sensor.references(tmp_path))
    assert [event.kind for event in events] == [AlarmKind.DEAD_CELLS]


def test_a_second_amplifier_is_not_hot(tmp_path):
    sensor = Sensor(SAMPLES, BANDS).sound()
    counts = sensor.expose(np.zeros((4, 1, 1)))
    counts[:, 60:] += 900
    counts[:, 11] += 900
    counts[..., 40:] += 900
    assert not found(sensor, {"dark": sensor.write(tmp_path / "dark.hdr", counts)}).any()


def test_a_fill_follows_the_shape_of_the_ground(tmp_path):
    jagged = np.random.default_rng(0).uniform(0.3, 0.8, BANDS)
    sensor, model = Sensor(SAMPLES, BANDS, dead=0.02), InputSpec(BANDS, typical=tuple(jagged))
    ground = np.broadcast_to(0.9 * jagged, (2, SAMPLES, BANDS))
    values = corrected(sensor, sensor.references(tmp_path), ground, model)[0]
    dead = sensor.cells("dead")
    np.testing.assert_allclose(values[:, dead], ground[:, dead], 0.05)


@pytest.mark.parametrize(
    ("dark", "white"),
    [
        ("netcdf/black.nc", "netcdf/white.nc"),
        [f"envi/plantcv_corn_kernel/{kind}_reference_crop.hdr" for kind in ("dark", "white")],
    ],
)
def test_real_sound_cameras_have_none(samples, dark, white):
    cube, correction = open_cube(samples / dark), Correction(samples / dark, samples / white)
    assert Corrector("camera", cube.layout, cube.metadata, correction).references.dead is None

"""A few faulty bands are filled and named; more of them are never silent."""

import numpy as np
import pytest

from edgehsi import Correction, StreamClassifier, open_cube
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.radiometry.scene import Scene
from tests.support.scenes import read_map, write_envi


@pytest.fixture
def stream(cli, bundle, tmp_path):
    def run(cube, *flags, status=0):
        source, out = write_envi(tmp_path / "x.hdr", cube), tmp_path / "map.hdr"
        return cli.json("stream", bundle, source, "--out", out, "--force", *flags, status=status)

    return run


@pytest.mark.parametrize(("value", "fault"), [(65_535, "saturated"), (0, "stuck"), (900, "stuck")])
@pytest.mark.parametrize("bands", [[11], [0, 6, 23]])
def test_the_map_survives(stream, scene, tmp_path, cli, value, fault, bands):
    cube, maps = scene.array.copy(), []
    cube[7:, :, bands] = value
    for block in (1, 16):
        result = stream(cube, "--block", block)
        maps.append(read_map(tmp_path / "map.hdr"))
    assert (result["filled_bands"], result["bad_pixels"]) == (bands, 0)
    named = f"bands {', '.join(map(str, bands))} are" if bands[1:] else f"band {bands[0]} is"
    assert cli.err.count(f"{named} {fault}") == cli.err.count("filled from") == 1
    assert (maps[0] == scene.truth).mean() > 0.95
    np.testing.assert_array_equal(*maps)


def test_the_filling_keeps_the_shape_of_an_absorption(tmp_path):
    typical = np.array([9, 10, 10, 4, 10, 10, 11, 12.0])
    cube = typical * np.linspace(1, 2, 20)[None, :, None]
    faulty = np.where(np.arange(8) == 3, 77, cube)
    for correction in (Correction(), Correction(bad_bands=(3,))):
        cubes = open_cube(write_envi(tmp_path / "x.hdr", faulty))
        values = Scene(cubes, correction, InputSpec(8, typical=tuple(typical))).read()[0]
        np.testing.assert_allclose(values.transpose(0, 2, 1), cube, rtol=1e-6)


@pytest.mark.parametrize(
    ("value", "flags", "cause"), [(65_535, (), "saturated"), (7, ("--no-data", 7), "no data")]
)
def test_many_bad_pixels_get_a_warning_with_their_cause(stream, scene, cli, value, flags, cause):
    cube = scene.array.copy()
    cube[:, :20, 5:15] = value
    assert stream(cube, *flags)["bad_pixels"] == 48 * 20
    assert "50% of the pixels are bad" in cli.err and cause in cli.err
    assert stream(cube, *flags, "--bad-bands", "5,6, 7-14")["bad_pixels"] == 0
    cube[:] = value
    assert "every pixel was bad" in stream(cube, *flags, status=1)["error"]
    assert "numbers and ranges" in stream(cube, "--bad-bands", "9-3", status=2)["error"]


@pytest.mark.parametrize(
    ("bad", "ignored", "warned"),
    [
        (range(8), (), True),
        (range(6, 18), (), True),
        (range(4), (), False),
        (range(8), range(8), False),
    ],
)
def test_a_wide_run_of_bad_bands_is_not_filled_in_silence(tmp_path, events, bad, ignored, warned):
    cube = open_cube(write_envi(tmp_path / "x.hdr", np.ones((2, 3, 24))))
    Scene(cube, Correction(bad_bands=tuple(bad)), InputSpec(24, ignored_bands=tuple(ignored)))
    assert ("bands_guessed" in [alarm.name for alarm in events]) == warned


def test_one_overexposure_is_one_alarm(bundle, scene):
    cube = scene.array.copy()
    cube[:, :, 5] = cube[20:, :, 11] = 65_535
    with StreamClassifier(bundle) as classifier:
        for line in cube:
            classifier.push(line)
        classifier.flush()
    (alarm,) = classifier.alarms
    assert alarm.name == "band_saturated" and "bands 5, 11 are saturated" in alarm.long

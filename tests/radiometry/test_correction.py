import numpy as np
import pytest

import edgehsi
from edgehsi import Correction, InputError, open_cube
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.profile import read_profile
from tests.support.scenes import WAVELENGTHS, fields, read_map, signatures, write_envi


def corrected(path, spec=None, **settings):
    values, valid = Scene(open_cube(path), Correction(**settings), spec).read()
    return values.transpose(0, 2, 1), valid


@pytest.fixture
def camera(tmp_path, scene):
    """The scene as counts from a detector with its own offset and gain in every cell."""
    rng = np.random.default_rng(0)
    dark, gain = rng.uniform(50, 400, (40, 24)), rng.uniform(0.5, 3, (40, 24))
    files = {
        "raw": dark + gain * scene.array,
        "dark": dark + np.array([-2, 2])[:, None, None],
        "white": (dark + gain * 5000)[None],
    }
    return {name: write_envi(tmp_path / f"{name}.hdr", array) for name, array in files.items()}


def test_the_formula(camera, scene):
    values, valid = corrected(
        camera["raw"],
        dark=camera["dark"],
        white=camera["white"],
        panel_reflectance=0.5,
        exposure_ratio=2,
    )
    np.testing.assert_allclose(values, scene.array / 5000 * 0.5 / 2, rtol=1e-5)
    assert valid.all()


def test_a_dark_for_the_panel_and_dark_lines_in_the_recording(tmp_path):
    raw = np.repeat([30, 30, 10], 6).reshape(3, 2, 3).astype(np.uint16)
    flight = write_envi(tmp_path / "raw.hdr", raw, extra="autodarkstartline = 2")
    white, floor = (
        write_envi(tmp_path / f"{n}.hdr", np.full((1, 1, 3), n, np.uint8)) for n in (45, 5)
    )
    values, _ = corrected(flight, dark=flight, white=white, white_dark=floor)
    np.testing.assert_allclose(values, np.full((2, 2, 3), 0.5))


def test_dead_cells_are_filled_and_blind_samples_are_bad(tmp_path):
    ramp = np.broadcast_to(np.arange(1.0, 8), (2, 3, 7)) * 10
    white = np.full((1, 3, 7), 100.0)
    white[0, 0, [0, 3, 4]], white[0, 2, 1:] = (0, -1, np.nan), 0
    raw, white = write_envi(tmp_path / "r.hdr", ramp), write_envi(tmp_path / "w.hdr", white)
    values, valid = corrected(raw, white=white)
    np.testing.assert_allclose(values[1, 0], [0.2, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7], rtol=1e-5)
    assert valid.tolist() == [[True, True, False]] * 2


def test_wrong_references(camera, tmp_path):
    with pytest.raises(InputError, match="swapped"):
        corrected(camera["raw"], dark=camera["white"], white=camera["dark"])
    with pytest.raises(InputError, match="39 samples"):
        corrected(camera["raw"], dark=write_envi(tmp_path / "d.hdr", np.zeros((1, 39, 24))))


@pytest.mark.parametrize(
    "centres", [np.linspace(400, 900, 20), np.linspace(400, 900, 200), np.linspace(900, 400, 24)]
)
def test_resampling_recovers_the_spectrum(tmp_path, centres):
    path = write_envi(tmp_path / "x.hdr", signatures(centres)[None], wavelengths=centres)
    values, _ = corrected(path, InputSpec(24, tuple(WAVELENGTHS)))
    np.testing.assert_allclose(values[0], signatures(), rtol=0.005)


def test_a_bad_band_is_interpolated_for_a_model_that_uses_it(tmp_path):
    cube = np.array([[[1, np.nan, 3, 9]]])
    values, valid = corrected(
        write_envi(tmp_path / "x.hdr", cube, extra="bbl = {1,0,1,1}"), InputSpec(4)
    )
    assert (values.tolist(), valid.all()) == ([[[1, 2, 3, 9]]], True)


@pytest.mark.parametrize(
    ("centres", "message"),
    [
        (np.linspace(500, 900, 24), "do not cover 4"),
        (np.r_[400:500:5, 800:900:5], "do not cover"),
        (None, "has 20 bands"),
    ],
)
def test_bands_that_do_not_fit_are_refused(bundle, tmp_path, cli, centres, message):
    cube = np.ones((3, 4, 20 if centres is None else len(centres)), np.uint16)
    path = write_envi(tmp_path / "x.hdr", cube, wavelengths=centres)
    assert message in cli.refuses("stream", bundle, path, "--out", tmp_path / "map.hdr")


def test_another_cameras_bands_give_the_map(bundle, tmp_path, cli):
    centres = np.linspace(400, 900, 61)
    cube, truth = fields(wavelengths=centres)
    cli(
        "stream",
        bundle,
        write_envi(tmp_path / "x.hdr", cube, wavelengths=centres),
        "--out",
        tmp_path / "m.hdr",
    )
    assert (read_map(tmp_path / "m.hdr") == truth).mean() > 0.9


@pytest.mark.parametrize(
    ("dtype", "value", "settings"),
    [
        ("f4", np.nan, {}),
        ("f4", -np.inf, {}),
        ("f8", 1e300, {}),
        ("i2", -9999, {"no_data": -9999}),
        ("u2", 65535, {}),
        ("u2", 4095, {"saturation": 4095}),
    ],
)
def test_a_bad_pixel_is_counted_and_poisons_nothing(
    bundle, scene, classify, dtype, value, settings
):
    cube, clean = scene.array.astype(dtype), classify(scene.array)
    cube[17, 15, 3] = cube[0, 0, 23] = value
    with edgehsi.StreamClassifier(bundle, correction=Correction(**settings)) as classifier:
        rows = classifier.push(cube)
    assert np.argwhere(rows.labels != clean[: len(rows)]).tolist() == [[0, 0], [17, 15]]
    assert rows.labels[17, 15] == rows.confidence[17, 15] == 0
    assert rows.bad_pixels.sum() == rows.bad_pixels[17] + 1 == 2
    assert np.isfinite(rows.confidence).all()


def test_no_data_of_zero_takes_every_band(tmp_path):
    cube = np.array([[[0, 0], [0, 5]]], np.uint16)
    assert corrected(write_envi(tmp_path / "x.hdr", cube), no_data=0)[1].tolist() == [[False, True]]


def test_every_command_takes_the_same_correction(camera, scene, tmp_path, cli):
    raw, flags = camera["raw"], ("--dark", camera["dark"], "--white", camera["white"])
    run = tmp_path / "run"
    bundle = tmp_path / "bundle"
    out = ("--out", tmp_path / "map.hdr", "--force")
    cli("train", raw, scene.labels, "--out", run, "--epochs", 3, "--split", "none", *flags)
    cli("export", run, "--out", bundle)
    assert cli.json("info", bundle)["values"] == "reflectance"
    for command in (
        ("calibrate", bundle, raw),
        ("distill", run, raw, "--out", tmp_path / "student", "--epochs", 1),
        ("stream", bundle, raw, *out),
        ("eval", bundle, raw, scene.labels),
    ):
        result = cli.json(*command, *flags)
        assert "level_unlike_training" not in cli.alarms
    assert result["oa"] == (read_map(tmp_path / "map.hdr") == scene.truth).mean() > 0.95
    cli("stream", bundle, raw, *out)
    assert "add --dark and --white" in cli.err
    cli("stream", bundle, camera["dark"], *out, *flags)
    assert "lens cap" in cli.err


def test_the_corn_kernel_set(samples):
    folder = samples / "envi" / "plantcv_corn_kernel"
    paths = [next(folder.glob(f"{start}*.hdr")) for start in ("4-22", "dark", "white")]
    raw, dark, white = (open_cube(path).read().astype(float) for path in paths)
    dark, span = dark.mean(axis=0), white.mean(axis=0) - dark.mean(axis=0)
    values, valid = corrected(paths[0], dark=paths[1], white=paths[2])
    np.testing.assert_allclose(
        values[:, span > 0], (raw - dark)[:, span > 0] / span[span > 0], rtol=1e-3, atol=1e-4
    )
    assert valid.all() and np.isfinite(values).all()


def test_a_headwall_panel_is_its_own_reflectance(samples):
    dark, white = (
        samples / "envi" / "headwall_mvx" / f"{n}Reference.hdr" for n in ("dark", "white")
    )
    values, valid = corrected(white, dark=dark, white=white, panel_reflectance=0.95)
    assert valid.mean() > 0.5
    np.testing.assert_allclose(values[valid], 0.95, rtol=1e-3)


@pytest.mark.parametrize("value", [-99.99, -0.01, -3.4028235e38])
def test_no_data_as_float32_rounds_it(tmp_path, value):
    cube = write_envi(tmp_path / "x.hdr", np.array([[[value, 1], [2, 1]]], np.float32))
    assert corrected(cube, no_data=value)[1].tolist() == [[False, True]]


def test_a_stuck_cell_is_filled_and_a_clipped_panel_is_mentioned(tmp_path, caplog):
    files = {}
    for name, level in (("raw", 600), ("dark", 100), ("white", 1100)):
        counts = np.full((1, 2, 5), level, np.uint16)
        counts[0, 0, 2] = 4095
        files[name] = write_envi(tmp_path / f"{name}.hdr", counts)
    raw = files.pop("raw")
    values, valid = corrected(raw, saturation=4095, **files)
    assert valid.all() and np.allclose(values, 0.5)
    assert "saturated" not in caplog.text
    corrected(raw, saturation=1100, **files)
    assert "9 of its cells are saturated" in caplog.text


@pytest.mark.parametrize("given", ["flag", "profile", "python"])
def test_a_dark_level_is_a_number(bundle, scene, classify, tmp_path, cli, given):
    raw, out = write_envi(tmp_path / "raw.hdr", scene.array + 9000), tmp_path / "map.hdr"
    (tmp_path / "flight.yaml").write_text("correction: {dark: 9e3}")
    if given == "python":
        found = classify(scene.array + 9000, correction=Correction(dark=np.uint16(9000)))
    else:
        flags = ("--dark", 9000) if given == "flag" else ("--config", tmp_path / "flight.yaml")
        cli("stream", bundle, raw, "--out", out, *flags)
        found = read_map(out)
    np.testing.assert_array_equal(found, classify(scene.array))


def test_a_dark_file_named_like_a_number_is_still_a_file(tmp_path):
    write_envi(tmp_path / "7.hdr", np.ones((1, 2, 2))).with_suffix(".img").rename(tmp_path / "7")
    (tmp_path / "flight.yaml").write_text("correction: {dark: 7, white: w, white_dark: 8}")
    correction = read_profile(tmp_path / "flight.yaml").correction
    assert (correction.dark, correction.white_dark) == (tmp_path / "7", 8)
    with pytest.raises(InputError, match="finite"):
        Correction(dark=float("nan"))

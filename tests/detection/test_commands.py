"""Making a detector, and every other command on one."""

import json
import shutil

import numpy as np
import pytest

from edgehsi.formats.artefacts.bundle import open_bundle
from tests.detection.conftest import JACKET, NM, TARP, stream, write_spectra
from tests.support import scenes

FINE_NM = np.arange(350.0, 1001)


def test_a_flight_writes_its_scores(search, cli, tmp_path, events):
    summary = cli.json("stream", search.bundle, search.cube, "--out", tmp_path / "map.hdr")
    assert summary["lines_classified"] == 60 and not events
    np.testing.assert_array_equal(scenes.read_map(tmp_path / "map.hdr"), search.truth)
    scores = scenes.read_gdal(tmp_path / "map_score.hdr")
    np.testing.assert_array_equal(scores, stream(search.bundle, search.array).scores.swapaxes(1, 2))
    np.testing.assert_array_equal(scores.max(axis=2) > 1, search.truth > 1)
    assert "{anomaly,tarp,jacket}" in "".join((tmp_path / "map_score.hdr").read_text().split())


def test_a_later_map_leaves_no_stale_scores(search, bundle, scene, cli, tmp_path):
    cli("stream", search.bundle, search.cube, "--out", tmp_path / "map.hdr")
    cli("stream", bundle, scene.cube, "--out", tmp_path / "map.hdr", "--force")
    assert not list(tmp_path.glob("map_score*"))
    flags = "--out", tmp_path / "other.hdr", "--backend", "detector"
    assert "not a detector" in cli.refuses("stream", bundle, scene.cube, *flags)


def test_a_header_is_enough_and_anomalies_take_any_units(search, cli, tmp_path, events):
    header = shutil.copy(search.cube, tmp_path / "camera.hdr")
    made = cli.json("detector", header, "--out", tmp_path / "b")
    assert [each["name"] for each in made["classes"]] == ["background", "anomaly"]
    white = np.broadcast_to(4000 + 3 * NM, (4, 50, 48)).astype("f4")
    flags = "--dark", 10, "--white", scenes.write_envi(tmp_path / "white.hdr", white)
    cli("stream", tmp_path / "b", search.cube, "--out", tmp_path / "map.hdr", *flags)
    np.testing.assert_array_equal(scenes.read_map(tmp_path / "map.hdr"), search.truth.clip(1, 2))
    assert not events
    assert "--force" in cli.refuses("detector", header, "--out", tmp_path / "b")


@pytest.mark.parametrize(("scale", "units"), [(1, "reflectance"), (100, "percent")])
def test_reflectance_is_resampled_and_needs_a_white(search, cli, tmp_path, scale, units):
    tarp = np.interp(FINE_NM, NM, TARP) / 5000 * scale
    file = write_spectra(tmp_path / "t.csv", FINE_NM / 1000, tarp=tarp)
    said = cli("detector", search.cube, "--target", file, "--out", tmp_path / "b")
    assert "white reference" in " ".join(said.split()) and f"read as {units}" in said
    stored = open_bundle(tmp_path / "b").manifest.detector.targets[0]
    np.testing.assert_allclose(stored, TARP / 5000, rtol=0.02)
    flight = "stream", tmp_path / "b", search.cube, "--out", tmp_path / "map.hdr", "--force"
    cli(*flight)
    assert "--white" in cli.err
    cli(*flight, "--white", scenes.write_envi(tmp_path / "w.hdr", np.full((4, 50, 48), 5e3, "f4")))
    np.testing.assert_array_equal(scenes.read_map(tmp_path / "map.hdr") == 3, search.truth == 3)


def test_stored_values_are_scaled_as_the_cube_is(search, cli, tmp_path):
    extra = "reflectance scale factor = 5000"
    cube = scenes.write_envi(tmp_path / "c.hdr", search.array, extra=extra, wavelengths=NM)
    files = (
        write_spectra(tmp_path / "a.csv", a=TARP),
        write_spectra(tmp_path / "b.csv", b=JACKET / 5e3),
    )
    flags = "--target", files[0], "--target", files[1], "--out", tmp_path / "b"
    assert not cli.json("detector", cube, *flags)["needs_white"]
    stored = open_bundle(tmp_path / "b").manifest.detector.targets
    np.testing.assert_allclose(stored, np.array([TARP, JACKET]) / 5000, rtol=1e-6)
    assert "two detectors" in cli.refuses("detector", search.cube, *flags, "--force")


@pytest.mark.parametrize(
    ("spectra", "flags", "said"),
    [
        ({"wavelengths": NM[:40], "a": TARP[:40]}, (), "--bad-bands 40-47"),
        ({"wavelengths": NM[:40], "a": TARP[:40]}, ("--bad-bands", "0,1"), "--bad-bands 0-1,40-47"),
        ({"wavelengths": FINE_NM, "a": np.where(abs(FINE_NM - 650) < 20, np.nan, 1)}, (), "22-25."),
        ({"wavelengths": NM + 1000, "a": TARP}, (), "Check its wavelengths"),
        ({"wavelengths": np.arange(1, 41), "a": TARP[:40]}, (), "no wavelengths"),
        ({"Anomaly": TARP}, (), "is taken"),
        ({"a": 0 * TARP}, (), "no light"),
        ({"a": TARP}, ("--size", 0), "'size' must be"),
        ({"a": TARP}, ("--target-units", "watts"), "cannot be 'watts'"),
    ],
)
def test_bad_targets_are_refused(search, cli, tmp_path, spectra, flags, said):
    file = write_spectra(tmp_path / "t.csv", **spectra)
    error = cli.refuses("detector", search.cube, "--target", file, "--out", tmp_path / "b", *flags)
    assert said in " ".join(error.split()) and not (tmp_path / "b").exists()


def test_bands_that_a_target_lacks_can_be_left_out(search, cli, tmp_path):
    file = write_spectra(tmp_path / "t.csv", NM[:40], tarp=TARP[:40])
    cli("detector", search.cube, "--target", file, "--bad-bands", "40-47", "--out", tmp_path / "b")
    cube = search.array.copy()
    cube[..., 40:] = np.nan
    np.testing.assert_array_equal(stream(tmp_path / "b", cube).labels == 3, search.truth == 3)


def test_eval_scores_the_map_that_a_flight_makes(search, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("edgehsi.evaluation.streaming._PIXELS_AT_ONCE", 1)
    labels = scenes.write_envi(tmp_path / "labels.hdr", search.truth)
    result = cli.json("eval", search.bundle, search.cube, labels)
    assert (result["oa"], result["pixels"]) == (1, 3000)
    confidence = stream(search.bundle, search.array).confidence
    assert result["ece"] == pytest.approx(1 - confidence.mean(), abs=1e-6)
    assert "no sense" in cli.refuses("eval", search.bundle, search.cube, labels, "--robustness")


def test_eval_says_what_a_mask_is_taken_for(search, cli, tmp_path):
    mask = scenes.write_envi(tmp_path / "mask.hdr", (search.truth == 2).astype(np.uint8))
    cli("eval", search.bundle, search.cube, mask)
    assert "taken to be background" in cli.err and "2 is anomaly" in cli.err


def test_info_doctor_and_bench(search, cli, tmp_path):
    assert cli.json("info", search.bundle)["detector"]["size"] == 60
    profile = tmp_path / "flight.yaml"
    profile.write_text(f"bundle: {search.bundle}\nsource: {search.cube}\nout: map.hdr")
    checks = cli.json("doctor", "--config", profile, status=None)["checks"]
    passed = {check["name"] for check in checks if check["status"] == "ok"}
    assert {"checksums", "self-test, detector fp32", "back end", "lines"} <= passed
    timed = cli.json("bench", search.bundle, "--samples", 64, "--seconds", 0.03, "--block", 4)
    assert [result["backend"] for result in timed["results"]] == ["detector"]


def test_damage_is_noticed(search, cli, tmp_path):
    bundle = shutil.copytree(search.bundle, tmp_path / "b")
    manifest = json.loads((bundle / "manifest.json").read_text())
    manifest["detector"]["targets"].reverse()
    (bundle / "manifest.json").write_text(json.dumps(manifest))
    assert "checksum" in cli.refuses("info", bundle)
    del manifest["checksum"]
    (bundle / "manifest.json").write_text(json.dumps(manifest))
    checks = cli.json("doctor", bundle, status=1)["checks"]
    assert (checks[-1]["name"], checks[-1]["status"]) == ("self-test, detector fp32", "failed")
    manifest["detector"]["size"] = 30
    (bundle / "manifest.json").write_text(json.dumps(manifest))
    assert "disagrees" in cli.refuses("info", bundle)


def test_what_makes_no_sense_says_so(search, cli, tmp_path):
    bundle, cube, out = search.bundle, search.cube, ("--out", tmp_path / "out")
    for command in (
        ("calibrate", bundle, cube),
        ("build", bundle),
        ("export", bundle, *out),
        ("distill", bundle, cube, *out),
        ("stream", bundle, cube, *out, "--backend", "tensorrt"),
        ("stream", bundle, cube, *out, "--precision", "int8"),
    ):
        assert "no sense for it" in " ".join(cli.refuses(*command).split())


def test_like_targets_get_a_warning_and_do_not_share_their_confidence(search, cli, tmp_path):
    file = write_spectra(tmp_path / "t.csv", a=TARP, jacket=JACKET, b=1.02 * TARP, c=0.98 * TARP)
    cli("detector", search.cube, "--target", file, "--out", tmp_path / "b")
    assert cli.err.count("nearly the same as 'a'") == cli.err.count("warning") == 2
    tarp = search.truth == 3
    alone = stream(search.bundle, search.array).confidence[tarp]
    assert stream(tmp_path / "b", search.array).confidence[tarp] == pytest.approx(alone, abs=0.01)


@pytest.mark.parametrize(
    ("levels", "flags", "said"),
    [
        ({"a": 4000}, (), "it has 651 bands and the camera has 48"),
        ({"a": 40}, ("--target-units", "reflectance"), "'a' has a reflectance of 40,"),
        ({"a": 0.4}, ("--target-units", "percent"), "'a' has a reflectance of 0.004,"),
        ({"a": 40, "b": 0.4}, (), "'b' has a reflectance of 0.004,"),
        ({"a": 4000}, ("--target-units", "camera"), ""),
        ({"a": 40, "b": 4}, (), ""),
    ],
)
def test_doubtful_units_get_a_warning(search, cli, tmp_path, levels, flags, said):
    spectra = {name: np.full(len(FINE_NM), level) for name, level in levels.items()}
    file = write_spectra(tmp_path / "t.csv", FINE_NM, **spectra)
    cli("detector", search.cube, "--target", file, "--out", tmp_path / "b", *flags)
    assert said in cli.err and cli.err.count("warning") == bool(said)


def test_spectra_in_the_camera_s_place_are_refused(cli, tmp_path):
    extra = "file type = ENVI Spectral Library"
    library = scenes.write_envi(tmp_path / "lib.hdr", TARP[None, :, None], extra=extra)
    for file in write_spectra(tmp_path / "t.csv", tarp=TARP), library:
        assert "as --target" in cli.refuses("detector", file, "--out", tmp_path / "b")

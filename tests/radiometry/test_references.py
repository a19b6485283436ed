"""References that do not suit a model or a flight are named, with the right remedy."""

from dataclasses import replace

import numpy as np
import pytest

import edgehsi
from edgehsi import Correction, InputError, open_cube
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import CaptureSettings, Metadata
from edgehsi.radiometry.corrector import Corrector
from edgehsi.radiometry.diagnosis import SpectrumDiagnosis, reference_mismatch
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sources.kinds import open_source
from tests.support.scenes import WAVELENGTHS, write_envi

NOON = "acquisition time = 2026-06-01T12:00:00Z\n"
SET_UP = "exposure ms = 4\ngain = 0\ncamera = {Maker X 17}\n"


@pytest.fixture
def write(tmp_path):
    def run(name, counts, extra="", dtype="u2"):
        cube = np.broadcast_to(counts, np.broadcast_shapes(np.shape(counts), (1, 40, 24)))
        return write_envi(
            tmp_path / f"{name}.hdr", cube.astype(dtype), extra=extra, wavelengths=WAVELENGTHS
        )

    return run


def corrected(flight, **correction):
    return Scene(open_cube(flight), Correction(**correction)).read()[0]


def test_everything_that_takes_a_model_says_at_once_that_its_dark_is_missing(
    own_bundle, scene, cli, tmp_path, events
):
    bundle = open_bundle(own_bundle)
    spec = replace(bundle.manifest.input, dark_subtracted=True)
    replace(bundle, manifest=replace(bundle.manifest, input=spec)).save_manifest()
    (tmp_path / "f.yaml").write_text(f"bundle: {own_bundle}\nsource: {scene.cube}\nout: d.hdr")
    for start in (
        lambda: cli("stream", own_bundle, scene.cube, "--out", tmp_path / "map.hdr"),
        lambda: cli("eval", own_bundle, scene.cube, scene.labels),
        lambda: cli("calibrate", own_bundle, scene.cube, "--precision", "fp16"),
        lambda: cli("doctor", "--config", tmp_path / "f.yaml", status=None),
        lambda: edgehsi.StreamClassifier(own_bundle),
    ):
        events.clear()
        start()
        (event,) = events
        assert event.short == "References: no dark. Set dark" and "Add --dark" in event.long
    events.clear()
    cli("eval", own_bundle, scene.cube, scene.labels, "--dark", 0)
    assert not events


@pytest.mark.parametrize(
    ("trained", "flown", "dtype", "short"),
    [
        ({}, {}, "u2", None),
        ({}, {"dark": 9}, "u2", "untrained dark"),
        ({}, {"dark": 9, "white": "w"}, "u2", "untrained white"),
        ({"level_range": (0.1, 0.5)}, {"dark": 9, "white": "w"}, "u2", None),
        ({"values": "reflectance"}, {"dark": 9, "white": "w"}, "u2", None),
        ({"values": "reflectance"}, {}, "u2", "no white"),
        ({"values": "reflectance"}, {"dark": 9}, "f4", "no white"),
        ({"values": "reflectance", "dark_subtracted": True}, {}, "f4", None),
        ({"values": "reflectance", "dark_subtracted": True}, {"white": "w"}, "u2", "no dark"),
    ],
)
def test_each_mismatch_and_no_false_one(trained, flown, dtype, short):
    spec = InputSpec(24, gains_applied=True, **trained)
    found = reference_mismatch(spec, Correction(**flown), Metadata(), np.dtype(dtype))
    assert (found and found.short.partition(".")[0]) == short


@pytest.mark.parametrize(
    ("dark", "white", "seen", "remedy"),
    [
        (None, None, lambda x: x + 800, "Add --dark"),
        (50, None, lambda x: x + 800, "the dark is missing or wrong"),
        (50, None, lambda x: x * np.where(np.arange(24) == 3, 3, 1), "bands [3]"),
        (50, None, lambda x: x - 2500, "the dark is brighter"),
        (50, "w", lambda x: -x / 8, "the dark is brighter"),
        (50, "w", lambda x: 8 * x, "--exposure-ratio"),
        (50, "w", lambda x: x / 8, "--exposure-ratio"),
    ],
)
def test_the_remedy_is_the_right_one(dark, white, seen, remedy):
    typical = np.where(np.arange(24) % 8 == 6, 150, np.linspace(900, 2000, 24))  # air absorbs
    values = "reflectance" if white else "stored"
    spec = InputSpec(24, None, (), values, (1000, 1600), True, True, tuple(typical))
    diagnosis = SpectrumDiagnosis("camera", spec, Correction(dark, white), Metadata())
    diagnosis.check_references(np.dtype("u2"))
    diagnosis.examine(np.tile(seen(typical)[:, None], 9), np.ones(9))
    assert remedy in diagnosis.why_unknown().long


@pytest.mark.parametrize(
    ("key", "extra", "kind"),
    [
        ("white", NOON + SET_UP, None),
        ("white", "", None),
        ("white", NOON.replace("12:00:00Z", "14:30:00+02:00") + SET_UP, None),
        ("white", NOON.replace("T12", "T10") + SET_UP, AlarmKind.REFERENCE_STALE),
        ("dark", NOON.replace("T12", "T10") + SET_UP, None),
        ("dark", NOON.replace("01T", "02T") + SET_UP, AlarmKind.REFERENCE_STALE),
        ("white", SET_UP.replace("= 0", "= 6"), AlarmKind.REFERENCE_OTHER_GAIN),
        ("dark", SET_UP.replace("17", "18"), AlarmKind.REFERENCE_OTHER_CAMERA),
        ("dark", "tint = 8.0", AlarmKind.REFERENCE_OTHER_EXPOSURE),
        ("dark", "shutter = 4.01", None),
    ],
)
def test_a_stale_reference_or_one_of_other_settings(key, extra, kind, write, events):
    corrected(write("flight", 500, NOON + SET_UP), **{key: write(key, 100, extra)})
    assert [event.kind for event in events] == ([kind] if kind else [])


def test_the_exposure_ratio_is_worked_out_unless_it_is_given(write, events):
    flight, white = write("flight", 1000, "tint = 4"), write("white", 2000, "tint = 1")
    assert corrected(flight, white=white) == pytest.approx(0.125) and not events
    assert corrected(flight, white=white, exposure_ratio=4) == pytest.approx(0.125) and not events
    assert corrected(flight, white=white, exposure_ratio=2) == pytest.approx(0.25)
    assert [event.kind for event in events] == [AlarmKind.WRONG_EXPOSURE_RATIO]
    corrected(flight, white=white, white_dark=write("dark", 9, "tint = 4"))
    assert "and the white for 1 ms" in events[-1].long


def test_a_camera_s_own_settings_replace_those_of_its_borrowed_header(write, events):
    header, white = write("old", 1000, "tint = 9"), write("white", 2000, "tint = 1\ngain = 0")
    source = open_source("-", FlightProfile(header=header))
    corrector = source.corrector(Correction(white=white), InputSpec(24))
    assert corrector.references.gain == pytest.approx(1 / 2000)
    for _ in range(2):  # as after a reconnection
        source.learn_settings(CaptureSettings(exposure_ms=4, gain=3))
        assert corrector.references.gain == pytest.approx(1 / 8000)
    assert [event.kind for event in events] == [AlarmKind.REFERENCE_OTHER_GAIN]


@pytest.mark.parametrize(
    ("dtype", "fill", "extra"),
    [
        ("u2", 0, ""),
        ("u2", 0, "data ignore value = 0"),
        ("i2", -9999, "data ignore value = -9999"),
        ("f4", np.nan, ""),
    ],
)
def test_lost_lines_and_no_data_are_left_out_of_a_reference(
    dtype, fill, extra, write, cli, tmp_path
):
    lines = np.random.default_rng(0).integers(1900, 2100, (10, 40, 24)).astype(float)
    lines[2:5] = np.nan
    if fill or extra:
        lines[7, 10:20] = np.nan
    mean = np.nanmean(lines, axis=0)
    panel = write("panel", np.nan_to_num(lines, nan=fill), extra, dtype)
    np.testing.assert_allclose(
        corrected(write("flight", 1000), white=panel)[0].T, 1000 / mean, 1e-5
    )
    assert cli.json("reference", panel, "--out", tmp_path / "white.hdr")["lines"] == 7
    np.testing.assert_allclose(open_cube(tmp_path / "white.hdr").read()[0], mean, 1e-6)
    if fill or extra:
        with pytest.raises(InputError, match="every line of it is lost"):
            corrected(panel, dark=write("dark", fill, extra, dtype))


def test_a_flight_warns_of_a_clipped_white_and_of_a_dark_with_light_in_it(write, events):
    sun = np.random.default_rng(0).normal(np.linspace(1000, 5000, 24), 20, (5, 40, 24))
    corrected(write("flight", 500), white=write("white", sun.clip(max=4095)))
    corrected(write("flight", 500), dark=write("dark", sun / 10))
    assert [e.kind for e in events] == [
        AlarmKind.WHITE_SATURATED,
        AlarmKind.DARK_HAS_LIGHT,
    ]


@pytest.mark.parametrize(
    ("full", "pixels", "bad"), [(4095, 3, 3), (4095, 1, 0), (65_520, 1, 1), (4094, 3, 0)]
)
def test_clipped_pixels_are_bad_though_no_saturation_is_stated(full, pixels, bad, scene, bundle):
    cube = scene.array.copy()
    cube[5, :pixels, 7] = full
    for backend in ("auto", "onnxruntime"):
        with edgehsi.StreamClassifier(bundle, backend=backend) as classifier:
            assert (
                classifier.push(cube).bad_pixels.sum() + classifier.flush().bad_pixels.sum() == bad
            )


@pytest.mark.parametrize(
    ("given", "full", "pixels", "bad"),
    [
        (4096, 4095, 1, 1),
        (4096, 4094, 3, 0),
        (65_535, 65_520, 1, 1),
        (65_535, 4095, 3, 3),
        (65_536, 65_535, 1, 1),
        (np.inf, 65_535, 3, 0),
    ],
)
def test_a_saturation_that_only_names_a_bit_depth_hides_no_clipping(
    given, full, pixels, bad, scene, bundle
):
    cube, correction = scene.array.copy(), Correction(saturation=given)
    cube[5, :pixels, 7] = full
    for backend in ("auto", "onnxruntime"):
        with edgehsi.StreamClassifier(bundle, backend=backend, correction=correction) as classifier:
            assert (
                classifier.push(cube).bad_pixels.sum() + classifier.flush().bad_pixels.sum() == bad
            )


def test_a_faulty_reference_is_named_as_the_cause_of_unknown_ground(write):
    def why(**correction):
        cube = open_cube(write("flight", 500))
        corrector = Corrector("camera", cube.layout, cube.metadata, Correction(**correction))
        return corrector.diagnosis.why_unknown().long

    sun = np.random.default_rng(0).normal(np.linspace(1000, 5000, 24), 20, (5, 40, 24))
    assert "white.hdr is saturated" in why(white=write("white", sun.clip(max=4095)))
    assert "dark.hdr has light in it" in why(dark=write("dark", 270 + sun / 40))
    assert "unlike any in training" in why(white=write("white", sun), dark=write("dark", 270))


def test_a_white_taken_with_the_cap_on_is_named(write, events):
    dark, white = np.random.default_rng(0).normal(270, 3, (2, 5, 40, 24))
    corrected(write("flight", 500), dark=write("dark", dark), white=write("white", white + 9))
    assert [event.kind for event in events] == [AlarmKind.WHITE_UNLIT]


@pytest.mark.parametrize(("ceiling", "warned"), [(4095, True), (65_535, False)])
def test_a_reference_in_another_pixel_format(ceiling, warned, write, events):
    flight = write("flight", 8000, "ceiling = 65520")
    corrected(flight, dark=write("dark", 100, f"ceiling = {ceiling}"))
    assert [event.kind for event in events] == [AlarmKind.REFERENCE_OTHER_DEPTH] * warned


def test_an_automatic_exposure_cannot_be_set_against_the_white_s(write, events):
    flight, white = write("flight", 1000, "camera = {Maker X 17}"), write("white", 2000, SET_UP)
    assert corrected(flight, white=white, exposure_ratio=2) == pytest.approx(0.25) and not events
    assert corrected(flight, white=white) == pytest.approx(0.5)
    assert [event.kind for event in events] == [AlarmKind.EXPOSURE_UNKNOWN]


def test_a_dim_band_is_named_and_a_weak_white_over_a_large_dark_is_lit(tmp_path, events):
    light = 300 * np.exp(-(((WAVELENGTHS - 650) / 250) ** 2))
    light[20] = 3
    white = write_envi(tmp_path / "white.hdr", np.full((4, 40, 24), 12_000 + light, "f4"))
    Scene(open_cube(white), Correction(dark=12_000, white=white))
    assert [event.kind for event in events] == [AlarmKind.BANDS_DIM]
    assert "the bands 20 get" in events[0].long

"""`edgehsi reference`."""

import time

import numpy as np
import pytest

from edgehsi import open_cube
from edgehsi.formats.cubes.cube import CaptureSettings
from tests.support.scenes import BANDS, WAVELENGTHS, read_gdal, read_map, stored, write_envi
from tests.support.servers import server

ACROSS, ALONG = np.linspace(-1, 1, 40)[:, None], np.linspace(0, 1, 30)[:, None, None]
SUN = 3000 * np.exp(-(((WAVELENGTHS - 600) / 250) ** 2)) * (1 - 0.25 * ACROSS**2)


@pytest.fixture
def take(cli, tmp_path):
    def run(name, level, *flags):
        noise = np.random.default_rng(0).normal(0, 4, (30, 40, BANDS))
        run.cube = (level + noise).clip(0, 4095).astype(np.uint16)
        source = write_envi(tmp_path / "in.hdr", run.cube, wavelengths=WAVELENGTHS)
        more = ("--saturation", 4095, "--lines", 30, *flags)
        return cli.json("reference", source, "--out", tmp_path / f"{name}.hdr", *more)

    return run


@pytest.mark.parametrize(
    ("name", "level", "found"),
    [
        ("white", SUN, set()),
        ("white", 1.6 * SUN, {"saturated"}),
        ("white", 0.1 * SUN, {"too_dim"}),
        ("white", SUN * np.where(ACROSS > 0.4, 0.3, 1), {"uneven"}),
        ("white", SUN * (1 - 0.3 * ALONG), {"uneven"}),
        ("dark", 100, set()),
        ("dark", 1500, {"too_bright"}),
        ("dark", 250 + 150 * ACROSS, {"uneven"}),
    ],
)
def test_it_is_the_mean_and_its_faults_are_named(name, level, found, take, cli, tmp_path):
    result = take(name, level)
    assert {k for k in ("saturated", "too_dim", "too_bright", "uneven") if result[k]} == found
    assert result["ok"] == (not found) == ("warning" not in cli.err)
    assert np.allclose(read_gdal(tmp_path / f"{name}.hdr"), take.cube.mean(axis=0))


def test_a_flight_takes_it_as_it_would_the_lines(take, cli, bundle, scene, tmp_path):
    take("dark", 100)
    for name in ("dark", "in"):
        flags = ("--dark", tmp_path / f"{name}.hdr", "--out", tmp_path / f"by_{name}.hdr")
        cli("stream", bundle, scene.cube, *flags)
    scores = (read_map(tmp_path / f"by_{name}_confidence.hdr") for name in ("dark", "in"))
    assert np.allclose(*scores, 0, 1e-3)


def test_nothing_is_replaced_unasked(take, cli, tmp_path):
    take("dark", 100)
    source, before = tmp_path / "in.hdr", (tmp_path / "dark.img").read_bytes()
    assert "--force" in cli.refuses("reference", source, "--out", tmp_path / "dark.hdr")
    assert "--kind" in cli.refuses("reference", source, "--out", tmp_path / "x.hdr")
    flags = ("--kind", "dark", "--force")
    assert "is an input" in cli.refuses("reference", source, "--out", source, *flags)
    assert (tmp_path / "dark.img").read_bytes() == before
    assert take("dark", 200, "--force")["level"] > 190


@pytest.mark.parametrize(
    ("name", "counts", "found", "saturation"),
    [
        ("white", SUN, set(), 4095),
        ("white", (1.6 * SUN).clip(max=4095), {"saturated"}, 4095),
        ("white", (1.6 * SUN).clip(max=3900), {"saturated"}, 3900),
        ("white", (0.4 * SUN).clip(max=1023), {"saturated"}, 1023),
        ("white", 16 * SUN.round(), set(), 65_520),
        ("white", 16 * (1.6 * SUN).clip(max=4095).round(), {"saturated"}, 65_520),
        ("white", 4 * SUN, set(), 16_383),
        ("dark", SUN, {"too_bright", "uneven"}, 4095),
        ("dark", 20 + 0.03 * SUN, {"too_bright"}, 4095),
        ("dark", 100 + 0.03 * SUN, {"too_bright"}, 4095),
        ("dark", 1500 + 0 * SUN, {"too_bright"}, 4095),
        ("dark", 16 * 90 + 0 * SUN, set(), 65_520),
        ("dark", np.where(WAVELENGTHS < 600, 30, 500) + 0 * SUN, set(), 4095),
    ],
)
def test_with_no_saturation_given_the_counts_show_it(
    name, counts, found, saturation, cli, tmp_path
):
    source = write_envi(tmp_path / "in.hdr", np.tile(counts, (3, 1, 1)).astype(np.uint16))
    result = cli.json("reference", source, "--out", tmp_path / f"{name}.hdr", "--lines", 3)
    assert {k for k in ("saturated", "too_dim", "too_bright", "uneven") if result[k]} == found
    assert result["saturation"] == saturation


def test_a_real_panel_is_a_good_white_and_no_dark(samples, cli, tmp_path):
    def is_good(name, kind):
        source = samples / "envi" / "plantcv_corn_kernel" / f"{name}_reference_crop.hdr"
        return cli.json("reference", source, "--out", tmp_path / f"{kind}.hdr", "--force")["ok"]

    assert is_good("white", "white") and is_good("dark", "dark")
    assert not is_good("white", "dark") and not is_good("dark", "white")


def test_it_keeps_a_recording_s_settings_but_not_a_borrowed_header_s(cli, scene, tmp_path):
    extra = (
        "tint = 5\nacquisition date = DATE(yyyy-mm-dd): 2019-01-29\nStart Time = UTC TIME: 14:45:28"
    )
    source = write_envi(tmp_path / "in.hdr", scene.array, extra=extra)
    cli("reference", source, "--out", tmp_path / "white.hdr", "--exposure-ms", 2)
    assert "--exposure-ms was ignored" in cli.err
    assert open_cube(tmp_path / "white.hdr").metadata.capture == CaptureSettings(1548773128, 5)
    with server(stored(scene.array)) as address:
        flags = ("--header", source, "--lines", 9, "--exposure-ms", 2)
        cli("reference", address, "--out", tmp_path / "white2.hdr", *flags)
    assert "--exposure-ms was ignored" in cli.err and "'camera' settings" not in cli.err
    capture = open_cube(tmp_path / "white2.hdr").metadata.capture
    assert capture.exposure_ms is None and abs(capture.time - time.time()) < 60


def test_a_file_that_the_flight_will_not_read_is_pointed_out(cli, scene, tmp_path, monkeypatch):
    (site := tmp_path / "site").mkdir()
    (site / "f.yaml").write_text(f"source: {scene.cube}\ncorrection: {{dark: dark.hdr}}")
    monkeypatch.chdir(tmp_path)
    cli("reference", "--config", "site/f.yaml", "--out", "dark.hdr")
    assert "take it again with --out site/dark.hdr" in cli.err
    cli("reference", "--config", "site/f.yaml", "--out", "white.hdr")
    assert f"Add 'white: {tmp_path / 'white.hdr'}'" in cli.err
    cli("reference", "--config", "site/f.yaml", "--out", "site/dark")
    assert "will not use it" not in cli.err


@pytest.mark.parametrize("data", ["old", "old.raw"])
def test_a_cube_whose_data_has_another_name_keeps_its_header(data, cli, bundle, scene, tmp_path):
    old = write_envi(tmp_path / "old.hdr", scene.array)
    open_cube(old).path.rename(tmp_path / data)
    for command in (
        ("reference", scene.cube, "--kind", "dark", "--out"),
        ("stream", bundle, scene.cube, "--out"),
        ("stream", bundle, scene.cube, "--rate", 1000, "--out", tmp_path / "map.hdr", "--record"),
    ):
        assert "even with --force" in cli.refuses(*command, old, "--force")
    assert np.array_equal(open_cube(old).read(), scene.array)


def test_neither_a_reference_nor_a_map_replaces_a_raw_recording(cli, bundle, scene, tmp_path):
    raw, replay = tmp_path / "raw.hdr", ("stream", bundle, scene.cube, "--force")
    for _ in range(2):  # another recording may
        cli(*replay, "--rate", 1000, "--out", tmp_path / "map.hdr", "--record", raw)
    for command in (("reference", scene.cube, "--kind", "dark", "--force"), replay):
        assert "raw recording" in cli.refuses(*command, "--out", raw)
    assert np.array_equal(open_cube(raw).read(), scene.array)


def test_a_white_is_not_written_where_the_profile_reads_its_dark(cli, scene, tmp_path):
    (tmp_path / "f.yaml").write_text(f"source: {scene.cube}\ncorrection: {{dark: a.hdr}}")
    flags = ("--config", tmp_path / "f.yaml", "--out", tmp_path / "a.hdr", "--kind", "white")
    assert "is the profile's 'dark'" in cli.refuses("reference", *flags)


def test_a_saturation_given_in_bits_is_not_blamed_on_the_exposure(take, cli):
    assert take("white", SUN, "--saturation", 12)["saturated"]
    assert "set 'saturation'" in cli.err and "Shorten" not in cli.err

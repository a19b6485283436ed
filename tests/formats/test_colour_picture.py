import numpy as np
import pytest
import rasterio
from PIL import Image

from tests.support.scenes import MAP_INFO, write_envi

WAVELENGTHS = (400, 460, 550, 640, 655, 850)
VALUES = np.random.default_rng(0).integers(100, 4000, (30, 20, 6)).astype("u2")


@pytest.mark.parametrize(
    ("about", "flags", "bands"),
    [
        ({"wavelengths": WAVELENGTHS}, (), [3, 2, 1]),
        ({"wavelengths": WAVELENGTHS}, ("--colours", "false"), [5, 4, 2]),
        ({"wavelengths": WAVELENGTHS}, ("--colours", "400,850,551"), [0, 5, 2]),
        ({"wavelengths": WAVELENGTHS, "extra": "bbl = {1, 1, 1, 0, 1, 1}"}, (), [4, 2, 1]),
        ({"wavelengths": (540, 600, 650, 700, 840, 900)}, (), [4, 2, 0]),
        ({"wavelengths": range(1000, 1600, 100)}, (), [4, 3, 1]),
        ({}, ("--colours", "0,1,5"), [0, 1, 5]),
    ],
)
def test_the_picture_is_three_bands_pixel_for_pixel(about, flags, bands, cli, tmp_path):
    cube = write_envi(tmp_path / "cube.hdr", VALUES, **about)
    out = tmp_path / "cube.png"
    assert cli.json("info", cube, "--picture", out, *flags)["picture_bands"] == bands
    low, high = np.percentile(VALUES[..., bands], (2, 98), axis=(0, 1))
    expected = 24 + 231 * ((VALUES[..., bands] - low) / (high - low)).clip(0, 1)
    np.testing.assert_allclose(np.array(Image.open(out)), expected, atol=0.51)


def test_lost_lines_are_black_and_do_not_set_the_contrast(cli, tmp_path):
    values = VALUES.astype("f4")
    values[:10] = -9999
    values[10, 0] = np.nan
    cube = write_envi(tmp_path / "cube.hdr", values, extra="data ignore value = -9999")
    cli("info", cube, "--picture", tmp_path / "cube.png")
    picture = np.array(Image.open(tmp_path / "cube.png"))
    assert (picture == 0).all(axis=2).sum() == 201 and 125 < picture[11:].mean() < 155


def test_a_rectified_cubes_picture_lies_in_its_place(cli, tmp_path):
    place = "map info = {UTM, 1, 1, 500000, 5500000, 2, 2, 33, North, WGS-84}"
    cube = write_envi(tmp_path / "cube.hdr", VALUES, extra=place)
    out = tmp_path / "cube.png"
    cli("info", cube, "--picture", out)
    with rasterio.open(out) as file:
        assert (file.crs.to_epsg(), *file.bounds) == (32633, 500000, 5499940, 500040, 5500000)


def test_mistakes(bundle, cli, tmp_path):
    cube = write_envi(tmp_path / "cube.hdr", VALUES, wavelengths=range(1000, 1600, 100))
    (taken := tmp_path / "taken.png").write_text("mine")
    new = ("--picture", tmp_path / "new.png")
    for arguments, said in [
        ((cube, "--picture", taken), "already exists"),
        ((cube, "--picture", tmp_path / "cube.jpg"), "with .png"),
        ((cube, *new, "--colours", "true"), "from 1000 to 1500"),
        ((cube, *new, "--colours", "1,2"), "cannot be"),
        ((cube, "--colours", "false"), "--picture"),
        ((bundle, *new), "is no cube"),
    ]:
        assert said in cli.refuses("info", *arguments)
    assert taken.read_text() == "mine" and not new[1].exists()


@pytest.mark.parametrize("interleave", ["bil", "bsq", "bip"])
@pytest.mark.parametrize("place", ["", MAP_INFO])
def test_a_range_of_lines_is_that_part_of_the_picture_and_in_its_place(
    interleave, place, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr("edgehsi.formats.outputs.colour_picture._PIXELS_AT_ONCE", 80)
    whole = tmp_path / "whole.png"
    cli("info", write_envi(tmp_path / "plain.hdr", VALUES), "--picture", whole)
    cube = write_envi(tmp_path / "cube.hdr", VALUES, interleave, ">", offset=7, extra=place)
    done = cli.json("info", cube, "--picture", tmp_path / "part.png", "--lines", "11:99")
    assert done["picture_lines"] == [11, 30]
    with rasterio.open(done["picture"]) as file:
        np.testing.assert_array_equal(
            file.read().transpose(1, 2, 0), np.array(Image.open(whole))[11:]
        )
        assert file.xy(0, 0, offset="ul") == ((500000, 5799978) if place else (0, -11))
    for lines in ("30:", "5:5", "5", "-1:4"):
        assert "within 0:30" in cli.refuses("info", cube, "--picture", whole, "--lines", lines)


@pytest.mark.parametrize("interleave", ["bil", "bsq"])
def test_only_the_bands_that_are_shown_are_read(interleave, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("edgehsi.formats.cubes.cube.RawCube._read", None)
    for number in (1, 2):
        write_envi(tmp_path / f"raw_{number}.hdr", VALUES, interleave)
    cli("info", tmp_path, "--picture", tmp_path / "both.png")
    picture = np.array(Image.open(tmp_path / "both.png"))
    np.testing.assert_array_equal(picture[:30], picture[30:])
    assert np.corrcoef(picture[:30, :, 0].ravel(), VALUES[..., 4].ravel())[0, 1] > 0.99

"""--wavelengths: band centres for a cube or a live source that has none."""

import os

import numpy as np
import pytest
import rasterio

from edgehsi import open_cube
from edgehsi.runtime.profile import read_profile
from edgehsi.runtime.sources.kinds import open_source
from tests.support.scenes import write_envi

CENTRES = [450.5, 550, 650, 750.25]
CUBE = np.ones((6, 5, 4), np.uint16)


@pytest.fixture
def bare(tmp_path):
    np.save(tmp_path / "cube.npy", CUBE)
    return tmp_path / "cube.npy"


@pytest.mark.parametrize(
    "text",
    [
        "450.5\n550\n650\n750.25\n",
        "450,5\r\n550\r\n650\r\n750,25",
        "450.5,550,650,750.25",
        "450,5; 550; 650; 750,25",
        "[450.5 550.\n 650. 750.25]",
        "# micrometres\n0.4505\n0.55\n0.65\n0.75025",
        "0,4505\n0,55\n0,65\n0,75025",
        "450.5 nm\n550 nm\n650 nm\n750.25 nm",
        "Wavelength (nm)\n450.5\n550\n650\n750.25",
        "band,Wavelength (µm),fwhm\n1,0.4505,5\n2,0.55,6\n3,0.65,7\n4,0.75025,8",
        "Band;Centre;Name\n1;450,5;blue\n2;550;green\n3;650;red\n4;750,25;edge",
        "1,450.5,5\n2,550,5\n3,650,5\n4,750.25,5",
        "0\t450,5\n1\t550\n2\t650\n3\t750,25",
        "ENVI\nsamples = 9\nbands = 4\nwavelength = {450.5, 550,\n 650, 750.25}",
        "wavelength = {0.4505, 0.55, 0.65, 0.75025}",
    ],
)
def test_each_way_to_list_them(cli, bare, tmp_path, text):
    (tmp_path / "bands.txt").write_text(text, "utf-8-sig")
    found = cli.json("info", bare, "--wavelengths", tmp_path / "bands.txt")
    assert (found["wavelengths_nm"], cli.err) == (CENTRES, "")


def test_whole_numbers_beside_band_numbers_are_not_decimals(cli, bare, tmp_path):
    (path := tmp_path / "bands.csv").write_text("1,450\n2,550\n3,650\n4,750")
    assert cli.json("info", bare, "--wavelengths", path)["wavelengths_nm"] == [450, 550, 650, 750]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("450\n550\n650", "has 3 wavelengths, but"),
        ("1\n2\n3\n4", "holds no wavelengths"),
        ("450\n-550\n650\n750", "holds no wavelengths"),
        ("ENVI\nbands = 4", "holds no wavelengths"),
        ("0.45 5\n0.55 5.5\n0.65 7\n0.75 7.5", "which column"),
        ("nm\n450\nabc\n650\n750", "line 3"),
        ("", "no rows"),
    ],
)
def test_a_wrong_list_is_refused(cli, bare, tmp_path, text, words):
    (tmp_path / "bands.txt").write_text(text)
    assert words in cli.refuses("info", bare, "--wavelengths", tmp_path / "bands.txt")


def test_a_cube_keeps_its_own(cli, tmp_path):
    cube = write_envi(tmp_path / "cube.hdr", CUBE, wavelengths=CENTRES)
    (path := tmp_path / "bands.txt").write_text("400 500 600 700")
    assert cli.json("info", cube, "--wavelengths", path)["wavelengths_nm"] == CENTRES
    assert "bands.txt are not used" in cli.err


@pytest.mark.parametrize("source", ["cube.hdr", "lines.raw", "fifo"])
def test_a_profile_gives_them_to_any_source(tmp_path, source):
    write_envi(tmp_path / "cube.hdr", CUBE)
    (tmp_path / "lines.raw").write_bytes(CUBE.tobytes())
    os.mkfifo(tmp_path / "fifo")
    (tmp_path / "bands.txt").write_text(str(CENTRES))
    (path := tmp_path / "flight.yaml").write_text(
        "header: cube.hdr\nreading: {wavelengths: bands.txt}"
    )
    opened = open_source(str(tmp_path / source), read_profile(path))
    assert list(opened.metadata.wavelengths_nm) == CENTRES
    assert tmp_path / "bands.txt" in opened.files  # so that no output replaces it


def test_a_reference_is_written_with_them(cli, bare, tmp_path):
    (path := tmp_path / "bands.txt").write_text(str(CENTRES))
    out = tmp_path / "dark.hdr"
    cli("reference", bare, "--out", out, "--lines", 6, "--wavelengths", path, status=None)
    assert list(open_cube(out).wavelengths_nm) == CENTRES


@pytest.mark.parametrize("place", ["IMAGERY", "ENVI", "each band's ENVI"])
def test_a_geotiff_has_them_in_other_domains(tmp_path, place):
    grid = rasterio.Affine(2, 0, 500_000, 0, -2, 5_800_000)
    with rasterio.open(tmp_path / "c.tif", "w", "GTiff", 5, 6, 4, None, grid, "uint16") as file:
        if place == "ENVI":
            file.update_tags(ns="ENVI", wavelength=f"{{{', '.join(map(str, CENTRES))}}}")
        for band, centre in enumerate(CENTRES, 1):
            if place == "IMAGERY":
                file.update_tags(band, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=centre / 1000)
            elif place != "ENVI":
                file.update_tags(band, ns="ENVI", wavelength=centre)
    assert list(open_cube(tmp_path / "c.tif").wavelengths_nm) == CENTRES

"""Corrected bands, and a detector's scores, on the ground."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio

import edgehsi
from tests.geo.test_flight_record import forget
from tests.support import scenes, surveys

SAMPLES = 40
REFLECTANCE = scenes.signatures() / 5000
BANDS = [12, 19]  # the nearest to 665 and 800 nm


@pytest.fixture(scope="module")
def flown_once(bundle, tmp_path_factory):
    """A leg of counts with strong vignetting, and a saturated corner, flown with references."""
    folder = tmp_path_factory.mktemp("counts") / "flight"
    (folder / "references").mkdir(parents=True)
    flown = surveys.leg(48, step=0.6, sway=0.3)
    dark = np.random.default_rng(0).uniform(90, 110, (1, SAMPLES, scenes.BANDS))
    light = np.linspace(2000, 4000, SAMPLES)[:, None] * np.linspace(1, 0.6, scenes.BANDS)
    counts = dark + light * REFLECTANCE[surveys.kind_at(*flown.ground(SAMPLES))]
    counts[:5, :5] = 4095
    files = {"raw": counts, "references/dark": dark, "references/white": dark + light / 2}
    for name, values in files.items():
        header = folder / f"{name}.hdr"
        scenes.write_envi(header, values.round().astype("u2"), wavelengths=scenes.WAVELENGTHS)
    references = {key: folder / f"references/{key}.hdr" for key in ("dark", "white")}
    correction = edgehsi.Correction(**references, panel_reflectance=0.5, saturation=4095)
    keys = {"correction": correction, "fov": 36.5, "max_novelty": float("inf")}
    edgehsi.Flight(bundle, folder / "raw.hdr", out=folder / "maps/map.hdr", **keys).run()
    surveys.write_log(folder / "maps/map.hdr", flown)
    return folder.rename(folder.with_name("landed"))


@pytest.fixture
def flight(flown_once, tmp_path):
    folder = shutil.copytree(flown_once, tmp_path / "desk/copy")
    names = {
        "map": "maps/map",
        "raw": "raw",
        "dark": "references/dark",
        "white": "references/white",
    }
    return SimpleNamespace(**{key: folder / f"{name}.hdr" for key, name in names.items()})


def share_right(path, bands=BANDS):
    _, east, north = surveys.read_mosaic(path)
    with rasterio.open(path) as file:
        values = file.read(masked=True).transpose(1, 2, 0)
    error = abs(values - REFLECTANCE[surveys.kind_at(east, north)][..., bands]).max(axis=2)
    return (error < 1e-3).mean()


def test_bands_are_reflectance_on_the_mosaics_grid(flight, tmp_path):
    done = edgehsi.georef(
        flight.map, out=tmp_path / "m.tif", recording=flight.raw, bands=[665, 800]
    )
    assert done.bands.name == "m_bands.tif" and done.band_wavelengths_nm == (660, 800)
    assert share_right(done.bands) > 0.9
    with rasterio.open(done.bands) as file, rasterio.open(done.mosaic) as mosaic:
        assert (file.dtypes, file.descriptions) == (("float32",) * 2, ("660 nm", "800 nm"))
        assert (file.transform, file.crs) == (mosaic.transform, mosaic.crs)
        np.testing.assert_array_equal(np.isfinite(file.read(1)), mosaic.read(1) > 0)
    assert edgehsi.open_cube(done.bands).wavelengths_nm == (660, 800)


def test_many_bands_keep_the_order_asked_for_and_find_their_own_recording(flight, georef):
    bands = [23, 0, 5, 7, 2, 11]
    done = georef(flight.map, "--bands", ",".join(map(str, scenes.WAVELENGTHS[bands])))
    assert share_right(done["bands"], bands) > 0.9


def test_references_that_were_renamed_replaced_or_lost(flight, georef, cli):
    command = (flight.map, "--recording", flight.raw, "--bands", "665,800")
    kept = flight.map.with_name("panel.hdr")
    for suffix in (".hdr", ".img"):
        shutil.copy(flight.white.with_suffix(suffix), kept.with_suffix(suffix))
    scenes.write_envi(flight.white, edgehsi.open_cube(kept).read() * 2)
    assert share_right(georef(*command)["bands"]) > 0.9
    assert share_right(georef(*command, "--white", flight.white)["bands"]) == 0
    assert "which differs" in cli.err

    far = kept.parents[3] / "panel.hdr"
    for suffix in (".hdr", ".img"):
        kept.with_suffix(suffix).rename(far.with_suffix(suffix))
    assert "has changed since" in georef(*command, refused=True)
    flight.white.unlink()
    assert "is not there" in georef(*command, refused=True) and "give --white" in cli.err
    assert share_right(georef(*command, "--white", far)["bands"]) > 0.9
    assert "differs" not in cli.err
    assert georef(*command[:3])["bands"] is None  # colour needs no reference


def test_an_older_map_takes_flags_or_its_profile(flight, georef, cli, tmp_path):
    forget(flight.map)
    command = (flight.map, "--recording", flight.raw, "--bands", "665,800")
    assert "names no recording" in georef(flight.map, "--bands", 800, refused=True)
    assert share_right(georef(*command)["bands"]) == 0 and "not corrected" in cli.err
    flags = ("--dark", flight.dark, "--white", flight.white, "--panel-reflectance", 0.5)
    assert share_right(georef(*command, *flags)["bands"]) > 0.9
    profile = tmp_path / "flight.yaml"
    keys = f"dark: {flight.dark}, white: {flight.white}, panel_reflectance: 0.5"
    profile.write_text(f"correction: {{{keys}}}")
    assert share_right(georef(*command, "--config", profile)["bands"]) > 0.9


def test_mistakes(flight, georef, tmp_path):
    other = scenes.write_envi(tmp_path / "other.hdr", edgehsi.open_cube(flight.raw).read()[::-1])
    for flags, said in [
        (("--bands", "0.67,0.8"), "in nanometres, from 420 to 880"),
        (("--bands", "670,950"), "near 950 nm"),
        (("--bands", "660,800", "--bad-bands", "10-14"), "near 660 nm"),
        (("--bands", "800,802"), "the same band"),
        (("--bands", "red"), "cannot be"),
        (("--white", flight.white), "are for --bands"),
        (("--bands", 800, "--recording", other), "is not what"),
    ]:
        assert said in georef(flight.map, *flags, refused=True)
    assert not georef.out.exists()


def test_a_cell_has_the_highest_score_of_any_leg(georef, tmp_path):
    maps = []
    for number, flown in enumerate([surveys.leg(100, 0, sway=0), surveys.leg(100, 180, sway=0)]):
        east, north = flown.ground()
        scores = np.dstack([east * (-1) ** number, north]).astype("f4")
        confidence = np.where(east < 10, 0.9, 0)  # the rest is bad
        header = surveys.write_map(tmp_path / f"m{number}.hdr", flown.labels(), confidence)
        names = "band names = {anomaly, tarp}"
        scenes.write_envi(header.with_stem(f"m{number}_score"), scores, extra=names)
        surveys.write_log(header, flown)
        maps.append(header)
    path = georef(*maps)["score"]
    _, east, north = surveys.read_mosaic(path)
    with rasterio.open(path) as file:
        assert file.descriptions == ("anomaly", "tarp")
        scores = file.read()
    inner = (abs(east) < 9.5) & (abs(north) < 5)
    np.testing.assert_allclose(scores[:, inner], [abs(east[inner]), north[inner]], atol=0.15)
    assert np.isnan(scores[:, east > 10.2]).all()


def test_a_detectors_scores_on_a_rectified_cube_are_its_own(scene, cli, tmp_path):
    about = {"extra": scenes.MAP_INFO, "wavelengths": scenes.WAVELENGTHS}
    cube = scenes.write_envi(tmp_path / "ortho.hdr", scene.array, **about)
    cli("detector", cube, "--out", tmp_path / "detector")
    cli("stream", tmp_path / "detector", cube, "--out", tmp_path / "map.hdr")
    done = edgehsi.georef(tmp_path / "map.hdr", out=tmp_path / "mosaic.tif", bands="800")
    flown = scenes.read_gdal(tmp_path / "map_score.hdr")
    assert flown.any()
    np.testing.assert_array_equal(np.nan_to_num(scenes.read_gdal(done.score)), flown)
    np.testing.assert_array_equal(scenes.read_map(done.bands), scene.array[..., 19])

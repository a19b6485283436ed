"""DEMs as people have them. Each is checked against the heights that it was written from."""

import h5py
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil

from edgehsi import InputError
from edgehsi.geo.geometry.camera import CameraModel
from edgehsi.geo.geometry.terrain import Dem
from edgehsi.geo.navigation.poses import LinePoses
from edgehsi.geo.settings import GeorefSettings

UTM = rasterio.Affine(1, 0, 500_000, 0, -1, 5_200_000)
ROWS, COLUMNS = np.mgrid[:80, :80]
SLOPE = (100 + 0.25 * COLUMNS - 0.5 * ROWS).astype("f4")
US_FOOT = 1200 / 3937


def write(path, values, crs="EPSG:32633", place=UTM, **properties):
    bands = values.reshape(-1, *values.shape[-2:])
    shape = *bands.shape[:0:-1], len(bands)
    with rasterio.open(path, "w", "GTiff", *shape, crs, place, bands.dtype) as file:
        for name, value in properties.items():
            setattr(file, name, value)
        file.write(bands)
    return path


def above(columns, rows, crs="EPSG:32633", place=UTM):
    """Positions at 200 m over those cells' centres."""
    x, y = np.array(rasterio.transform.xy(place, np.ravel(rows), np.ravel(columns)))
    east, north = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    return np.column_stack([north, (east + 180) % 360 - 180, np.full(len(x), 200)])


def heights(path, **grid):
    return Dem(path).under(above(COLUMNS, ROWS, **grid)).reshape(SLOPE.shape)


@pytest.mark.parametrize(
    ("crs", "stored", "properties"),
    [
        ("EPSG:32633+6360", SLOPE / US_FOOT, {}),
        ("EPSG:32633+5715", -SLOPE, {}),  # depths
        ("EPSG:32633", SLOPE / 0.3048, {"units": ["ft"]}),
        ("EPSG:32633", SLOPE / US_FOOT, {"units": ["Foot_US"]}),
        ("EPSG:32633", (SLOPE * 100).astype("i2"), {"units": ["cm"]}),
        ("EPSG:32633", (SLOPE * 4 - 200).astype("i2"), {"scales": [0.25], "offsets": [50]}),
        ("EPSG:32633", SLOPE / 0.03048, {"scales": [0.1], "units": ["feet"]}),
    ],
)
def test_units_and_scales(tmp_path, caplog, crs, stored, properties):
    found = heights(write(tmp_path / "d.tif", stored, crs, **properties))
    np.testing.assert_allclose(found, SLOPE, atol=1e-3)
    assert not caplog.text


def test_the_scale_in_a_saga_header(tmp_path):
    rasterio.shutil.copy(write(tmp_path / "a.tif", SLOPE * 4), tmp_path / "d.sdat", "SAGA")
    header = tmp_path / "d.sgrd"
    header.write_text(header.read_text().replace("Z_FACTOR\t= 1.0", "Z_FACTOR\t= 0.25"))
    np.testing.assert_allclose(heights(header), SLOPE, atol=1e-3)


def test_a_unit_that_is_missing_or_no_length(tmp_path, caplog):
    Dem(write(tmp_path / "a.tif", SLOPE, "EPSG:6438"))
    assert "US survey foot, and its heights name no unit" in caplog.text
    with pytest.raises(InputError, match="'degrees', which is no unit of height"):
        Dem(write(tmp_path / "b.tif", SLOPE, units=["degrees"]))


@pytest.mark.parametrize("west", [278.5, 179.9996, -180.0004])
def test_any_range_of_longitudes(tmp_path, west):
    grid = {"crs": "EPSG:4326", "place": rasterio.Affine(1e-5, 0, west, 0, -1e-5, 10)}
    path = write(tmp_path / "d.tif", SLOPE, **grid)
    np.testing.assert_allclose(heights(path, **grid), SLOPE, atol=1e-3)
    position = above([36, 43], [40, 40], **grid)  # within metres of 180 degrees, on both sides
    poses = LinePoses(position, np.zeros((2, 3)), np.ones(2, bool), None)
    rays = CameraModel(10, GeorefSettings(10)).rays(poses, np.array([0, 10]))
    np.testing.assert_allclose(Dem(path).depths(rays), [[111, 111], [109.25, 109.25]], atol=2.6)


@pytest.mark.parametrize("fill", [np.nan, -9999, -3.4e38, 32767, 0, -1, -99, 999])
def test_small_voids_are_filled_whatever_marks_them(tmp_path, caplog, fill):
    holed = SLOPE.copy()
    holed[10, 10] = holed[30:38, 40:49] = holed[60, :] = fill
    path = write(tmp_path / "d.tif", holed)
    np.testing.assert_allclose(heights(path), SLOPE, atol=1e-3)
    assert ("taken as a fill value" in caplog.text) != np.isnan(fill)
    assert caplog.text.count("small voids") == 1
    dem = Dem(write(path, np.where(holed == SLOPE, SLOPE, -5), nodata=-5))
    assert dem.under(above(44, 34)) == pytest.approx(SLOPE[34, 44])  # from a window inside it


def test_large_voids_and_the_margin_stay_empty(tmp_path, caplog):
    holed = SLOPE.copy()
    holed[20:50, 20:50] = holed[:, 75:] = 0
    found = heights(write(tmp_path / "d.tif", holed))
    assert np.isnan(found[holed == 0]).all()
    np.testing.assert_allclose(found[55:, :70], SLOPE[55:, :70], atol=1e-3)
    assert "over 10 m wide" in caplog.text


def test_a_shore_is_no_fill_value(tmp_path, caplog):
    coast = (SLOPE - 80).clip(0)
    np.testing.assert_allclose(heights(write(tmp_path / "d.tif", coast)), coast, atol=1e-3)
    assert not caplog.text


def test_pictures(tmp_path, caplog):
    grey = SLOPE.astype("u1")
    for bands in (np.stack([grey] * 3), np.stack([SLOPE] * 5)):
        with pytest.raises(InputError, match=f"{len(bands)} bands, so it is a picture"):
            Dem(write(tmp_path / "a.tif", bands))
    Dem(path := write(tmp_path / "b.tif", grey)).close()
    assert "hillshade" in caplog.text
    with rasterio.open(path, "r+") as file:
        file.write_colormap(1, {0: (9, 0, 0)})
    with pytest.raises(InputError, match="palette"):
        Dem(path)


@pytest.mark.parametrize(
    ("driver", "name", "given"),
    [
        ("netCDF", "d.nc", "d.nc"),
        ("GPKG", "d.gpkg", "d.gpkg"),
        ("XYZ", "d.xyz", "d.xyz"),
        ("AAIGrid", "d.asc", "d.asc"),
        ("SAGA", "d.sdat", "d.sgrd"),
        ("GS7BG", "d.grd", "d.grd"),
        ("ENVI", "d.img", "d.hdr"),
        ("EHdr", "d.flt", "d.hdr"),
        ("HFA", "d.img", "d.img"),
    ],
)
def test_formats(tmp_path, driver, name, given):
    rasterio.shutil.copy(write(tmp_path / "source.tif", SLOPE), tmp_path / name, driver)
    if driver == "XYZ":
        (tmp_path / "d.prj").write_text(pyproj.CRS(32633).to_wkt("WKT1_ESRI"))
    np.testing.assert_allclose(heights(tmp_path / given), SLOPE, atol=1e-3)


@pytest.mark.parametrize(
    ("driver", "name", "words"),
    [
        ("VRT", "d.vrt", "VRT.*gdal_translate"),
        ("VRT", "d.tif", "VRT.*gdal_translate"),
        ("PCIDSK", "d.pix", "PCIDSK.*gdal_translate"),
        ("ISIS3", "d.other", "no format that is read.*gdal_translate"),
    ],
)
def test_a_sound_file_is_not_called_damaged(tmp_path, driver, name, words):
    rasterio.shutil.copy(write(tmp_path / "source.tif", SLOPE), tmp_path / name, driver)
    with pytest.raises(InputError, match=words):
        Dem(tmp_path / name)


def test_no_other_file_is_read(tmp_path):
    other = write(tmp_path / "other.tif", SLOPE)
    for name in ("a.tif.ovr", "b.tif.MSK"):
        rasterio.shutil.copy(other, tmp_path / name, "VRT")
        with pytest.raises(InputError, match="could point to other files"):
            Dem(write(tmp_path / name[:5], SLOPE))
    with rasterio.open(write(tmp_path / "c.tif", SLOPE), "r+") as file:
        file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=str(other))
    with pytest.raises(InputError, match="another file for its overviews"):
        Dem(tmp_path / "c.tif")
    with h5py.File(tmp_path / "d.nc", "w") as linked, h5py.File(tmp_path / "e.nc", "w") as raw:
        linked["z"] = h5py.ExternalLink("other.h5", "z")
        raw.create_dataset("z", (4, 4), "u1", external=[(other, 0, 16)])
    for name in ("d.nc", "e.nc"):
        with pytest.raises(InputError, match="'z' is kept in another file"):
            Dem(tmp_path / name)


def test_a_unit_that_gdal_does_not_report(tmp_path):
    feet = write(tmp_path / "a.tif", SLOPE / 0.3048)
    rasterio.shutil.copy(feet, tmp_path / "b.dat", "ENVI")
    with (tmp_path / "b.hdr").open("a") as header:
        header.write("data units = Feet\n")
    (tmp_path / "b.dat.aux.xml").unlink(missing_ok=True)
    rasterio.shutil.copy(feet, tmp_path / "c.asc", "AAIGrid")
    (tmp_path / "c.prj").write_text(
        "Projection UTM\nZone 33\nDatum WGS84\nUnits METERS\nZunits FEET\nParameters\n"
    )
    with rasterio.open(feet, "r+") as file:
        file.update_tags(1, UNITS="ft")
    for name in ("a.tif", "b.hdr", "c.asc"):
        np.testing.assert_allclose(heights(tmp_path / name), SLOPE, atol=1e-3)


def test_an_alpha_band_of_floats_marks_voids(tmp_path):
    seen = COLUMNS < 50
    kinds = [rasterio.enums.ColorInterp.gray, rasterio.enums.ColorInterp.alpha]
    bands = np.stack([np.where(seen, SLOPE, 90), seen * 255]).astype("f4")
    found = heights(write(tmp_path / "d.tif", bands, colorinterp=kinds))
    np.testing.assert_allclose(found[:, :49], SLOPE[:, :49], atol=1e-3)
    assert np.isnan(found[:, 50:]).all()


@pytest.mark.parametrize(("driver", "name"), [("VRT", "d.vrt"), ("PCIDSK", "d.pix")])
def test_another_files_header_does_not_make_it_raw_heights(tmp_path, driver, name):
    rasterio.shutil.copy(write(tmp_path / "a.tif", SLOPE), tmp_path / "d.bil", "EHdr")
    rasterio.shutil.copy(tmp_path / "d.bil", tmp_path / name, driver)
    with pytest.raises(InputError, match="is not read as a DEM"):
        Dem(tmp_path / name)


def test_a_fill_of_0_where_some_ground_is_below_it(tmp_path, caplog):
    coast = SLOPE - 70.1
    holed = coast.copy()
    holed[10:14, 40:44] = 0
    np.testing.assert_allclose(heights(write(tmp_path / "d.tif", holed)), coast, atol=1e-3)
    assert "holds 0" in caplog.text
    caplog.clear()
    heights(write(tmp_path / "e.tif", coast.round()))
    assert not caplog.text

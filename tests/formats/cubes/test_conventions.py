"""NetCDF and HDF5 files that say where they lie and what their bands are."""

import h5py
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
from scipy.io import netcdf_file

from edgehsi import InputError, open_cube
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.cubes.geotiff import place_of
from edgehsi.formats.labels.reading import read_labels

CUBE = np.arange(6 * 5 * 4, dtype=np.int16).reshape(6, 5, 4)
NM = np.array([450.0, 550, 650, 750])
UTM = pyproj.CRS(32632)
PLACE = (2, 0, 500_000, 0, -2, 5_200_012)
X, Y = 500_001.0 + 2 * np.arange(5), 5_200_011.0 - 2 * np.arange(6)
YXB = ("y", "x", "band")


def classic(path, **variables):
    """Each variable is its dimensions, values and attributes."""
    with netcdf_file(path, "w") as file:
        for name, (dimensions, values, attributes) in variables.items():
            for dimension, size in zip(dimensions, np.shape(values), strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(name, np.asarray(values).dtype, dimensions)
            variable[...] = values
            for key, value in attributes.items():
                setattr(variable, key, np.float64(value) if type(value) is float else value)
    return path


def netcdf4(path, **variables):
    with h5py.File(path, "w") as file:
        for name, (_, values, attributes) in variables.items():
            file.create_dataset(name, data=values).attrs.update(attributes)
        for name, (dimensions, values, _) in variables.items():
            for axis, dimension in enumerate(dimensions):
                if dimension not in file:
                    only = file.create_dataset(dimension, (np.shape(values)[axis],), "f4")
                    only.make_scale("This is a netCDF dimension but not a netCDF variable.")
                if dimension != name:
                    if not file[dimension].is_scale:
                        file[dimension].make_scale(dimension)
                    file[name].dims[axis].attach_scale(file[dimension])
    return path


@pytest.fixture(params=[classic, netcdf4])
def write(request, tmp_path):
    return lambda **variables: request.param(tmp_path / "cube.nc", **variables)


def grid(x=X, y=Y, units="m", **mapping):
    return {
        "x": (("x",), x, {"standard_name": "projection_x_coordinate", "units": units}),
        "y": (("y",), y, {"standard_name": "projection_y_coordinate", "units": units}),
        "utm": ((), np.int32(0), mapping or {"crs_wkt": UTM.to_wkt("WKT1_GDAL")}),
    }


def assert_placed(cube, transform=PLACE, crs=UTM):
    found, system = place_of(cube.metadata.georeference)
    np.testing.assert_allclose(found[:6], transform, rtol=0, atol=1e-6)
    assert pyproj.CRS(system.to_wkt()).equals(crs, ignore_axis_order=True)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize(("down", "right"), [(1, 1), (-1, 1), (-1, -1)])
def test_it_is_north_up_however_it_is_stored(write, caplog, order, down, right):
    stored = CUBE[::down, ::right].transpose(order)
    variable = tuple(YXB[axis] for axis in order), stored, {"grid_mapping": "utm"}
    cube = open_cube(write(cube=variable, **grid(X[::right], Y[::down])))
    np.testing.assert_array_equal(cube.read(1, 4), CUBE[1:4])
    assert_placed(cube)
    assert not caplog.text


def test_it_lies_as_gdal_has_it(tmp_path):
    variable = ("band", "y", "x"), CUBE.transpose(2, 0, 1), {"grid_mapping": "utm"}
    cube = open_cube(path := classic(tmp_path / "a.nc", cube=variable, **grid(y=Y[::-1])))
    with rasterio.open(path) as gdal:
        np.testing.assert_array_equal(cube.read(), gdal.read().transpose(1, 2, 0))
        assert_placed(cube, gdal.transform[:6])


def test_a_mapping_by_parameters_in_kilometres_with_one_time(write):
    mapping = {k: v for k, v in UTM.to_cf().items() if k != "crs_wkt"}
    variable = ("time", *YXB), CUBE[None], {"grid_mapping": "utm: x y"}
    cube = open_cube(write(cube=variable, **grid(X / 1000, Y / 1000, "km", **mapping)))
    np.testing.assert_array_equal(cube.read(), CUBE)
    assert_placed(cube)


def test_degrees_need_no_mapping(write):
    lon = ("lon",), 280.5 + np.arange(5), {"units": "degrees_east"}
    lat = ("lat",), 0.5 + np.arange(6), {"units": "degrees_north"}
    cube = open_cube(write(cube=(("lat", "lon", "z"), CUBE[::-1], {}), lon=lon, lat=lat))
    np.testing.assert_array_equal(cube.read(), CUBE)
    assert_placed(cube, (1, 0, -80, 0, -1, 6), pyproj.CRS(4326))


def test_pixel_numbers_and_uneven_coordinates_are_no_place(write, caplog):
    numbers = {
        name: ((name,), np.arange(size, dtype="i4"), {}) for name, size in (("y", 6), ("x", 5))
    }
    for coordinates in (numbers, grid(y=np.add(Y[::-1], [0, 0, 0, 0, 0, 9]))):
        assert not caplog.text
        cube = open_cube(write(cube=(YXB, CUBE, {}), **coordinates))
        np.testing.assert_array_equal(cube.read(), CUBE)
        assert place_of(cube.metadata.georeference) is None
        del cube
    assert "not evenly spaced" in caplog.text


def test_labels_in_the_same_file_lie_on_it(write):
    ids = (CUBE[..., 0] // 40 + 1).astype("i2")
    names = {"flag_values": np.int16([1, 2, 3]), "flag_meanings": "bare_soil maize rye"}
    mapped = {"grid_mapping": "utm"}
    crops = ("time", "y", "x"), ids[None, ::-1], names | mapped
    path = write(cube=(YXB, CUBE[::-1], mapped), crops=crops, **grid(y=Y[::-1]))
    labels = read_labels(path, open_cube(path), ReadOptions())
    np.testing.assert_array_equal(labels.ids, ids)
    assert [each.name for each in labels.classes] == ["bare soil", "maize", "rye"]


@pytest.mark.parametrize(
    ("name", "axis", "values", "attributes"),
    [
        ("wavelength", "wavelength", NM * 1e-9, {"units": "m"}),
        ("wavelength", "band", NM * 10, {"units": "Angstrom"}),
        ("wavelength_3d", "wavelength_3d", NM, {"units": "nm"}),
        ("w", "w", NM / 1000, {"units": "um"}),
        ("band", "band", NM, {}),
        ("centre", "k", NM, {"standard_name": "radiation_wavelength"}),
        ("wl", "k", (NM * 10).astype("i2"), {"scale_factor": 0.1}),
    ],
)
def test_the_band_coordinate(write, name, axis, values, attributes):
    others = {
        name: ((axis,), values, attributes),
        "fwhm": ((axis,), NM / 100, {"units": "nm"}),
        "good_wavelengths": ((axis,), np.int8([1, 1, 0, 1]), {}),
    }
    cube = open_cube(write(cube=(("a", axis, "b"), CUBE.transpose(0, 2, 1), {}), **others))
    assert (cube.shape, cube.wavelengths_nm) == (CUBE.shape, tuple(NM))
    assert cube.metadata.bad_bands == (2,)


def test_unsigned_values_and_both_fill_values(write):
    counts = CUBE.astype(np.uint16) + 40_000
    counts[0, 0], counts[1, 1] = 65_535, 65_534
    about = {"_Unsigned": "true", "_FillValue": np.int16(-1), "missing_value": np.int16(-2)}
    cube = open_cube(write(cube=(YXB, counts.view(np.int16), about)))
    counts[1, 1] = 65_535
    np.testing.assert_array_equal(cube.read(), counts)
    assert cube.metadata.no_data == 65_535


def test_neon(tmp_path, caplog):
    with h5py.File(tmp_path / "tile.h5", "w") as file:
        group = file.create_group("SITE/Reflectance")
        group.attrs["Band_Window_1_Nanometers"] = [540, 560]
        group.create_dataset("Reflectance_Data", data=CUBE).attrs["Scale_Factor"] = 1e4
        group["Metadata/Ancillary_Imagery/Weather_Quality_Indicator"] = CUBE[..., :3]
        group["Metadata/Spectral_Data/Wavelength"] = NM
        group["Metadata/Coordinate_System/EPSG Code"] = "32632"
        group["Metadata/Coordinate_System/Map_Info"] = (
            "UTM,  1.000,  1.000,  500000.00,  5200012.0,  2.0000000,  2.0000000,  32,  North,  "
            "WGS-84,  units=Meters, 0"
        )
    cube = open_cube(tmp_path / "tile.h5")
    assert_placed(cube)
    about = cube.metadata
    assert (cube.shape, about.bad_bands, about.reflectance_scale) == (CUBE.shape, (1,), 1e4)
    assert not caplog.text


def test_prisma(tmp_path, caplog):
    with h5py.File(tmp_path / "a.he5", "w") as file:
        file["HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/VNIR_Cube"] = CUBE.transpose(0, 2, 1)
        file.attrs["List_Cw_Vnir"] = [0, 650, 550, 450]
    cube = open_cube(tmp_path / "a.he5")
    np.testing.assert_array_equal(cube.read(), CUBE)
    assert (cube.wavelengths_nm, cube.metadata.bad_bands) == (tuple(NM[::-1]), (0,))
    assert not caplog.text


def test_a_guess_at_the_axes_is_told(cli, tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["cube"] = CUBE.transpose(0, 2, 1)
    assert cli.json("info", path)["bands"] == 5
    assert "is a guess" in cli.err
    np.savetxt(tmp_path / "bands.txt", NM)
    assert cli.json("info", path, "--wavelengths", tmp_path / "bands.txt")["bands"] == 4
    assert not cli.err


@pytest.mark.parametrize("name", ["a.h5", "a.mat"])
def test_no_other_file_is_read(tmp_path, name):
    with h5py.File(other := tmp_path / "other.h5", "w") as file:
        file["cube"] = CUBE
    with h5py.File(tmp_path / name, "w") as file:
        file["linked"] = h5py.ExternalLink(other, "cube")
        file.create_dataset("raw", (4, 4, 4), "u1", external=[(other, 0, 64)])
    with pytest.raises(InputError, match="holds no arrays"):
        open_cube(tmp_path / name)


@pytest.mark.parametrize(
    ("dtype", "value", "attributes"),
    [
        ("i2", 201, {"valid_range": np.int16([0, 200])}),
        ("i2", -1, {"valid_min": np.int16(0), "_FillValue": np.int16(-9999)}),
        ("i2", 201, {"valid_max": np.int16(200), "_FillValue": np.int16(0)}),
        ("i2", 201, {"valid_range": np.float32([0, 2]), "scale_factor": 0.01}),
        ("i2", 201, {"valid_range": np.float32([0, 200]), "scale_factor": 1e-4}),
        ("i2", -5, {"valid_range": np.int16([0, -6]), "_Unsigned": "true"}),
        ("f4", 119.5, {"valid_max": 119.0, "_FillValue": np.float32("nan")}),
        ("f4", -0.5, {"valid_min": 0.0, "_FillValue": np.float32(0)}),
    ],
)
def test_values_outside_the_valid_range(write, caplog, dtype, value, attributes):
    stored = CUBE.astype(dtype)
    stored[2, 3, 1] = value
    cube = open_cube(write(cube=(YXB, stored, attributes)))
    values = cube.read()
    missing = np.isnan(values) | (values == cube.metadata.no_data)
    assert np.argwhere(missing).tolist() == [[2, 3, 1]] and cube.metadata.no_data != 0
    np.testing.assert_array_equal(values[~missing], CUBE[~missing])
    assert "outside its valid range" in caplog.text


def test_the_valid_range_of_a_label_map_does_not_make_0_a_class(write, tmp_path):
    np.save(tmp_path / "cube.npy", CUBE)
    ids = np.tile(np.int16([0, 1, 2, 2, 99]), (6, 1))
    path = write(ids=(("y", "x"), ids, {"valid_range": np.int16([0, 2])}))
    found = read_labels(path, open_cube(tmp_path / "cube.npy"), ReadOptions())
    np.testing.assert_array_equal(found.ids, ids * (ids < 99))


@pytest.mark.parametrize("kind", ["NC", "NC4"])
def test_a_variable_for_each_band_as_gdal_writes_it(tmp_path, caplog, kind):
    place = UTM.to_wkt(), rasterio.Affine(*PLACE)
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 5, 6, 4, *place, "int16") as file:
        file.write(CUBE.transpose(2, 0, 1))
        file.scales = 1, 2, 3, 4
        for band, centre in enumerate(NM, 1):
            file.update_tags(band, wavelength=centre)
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.nc", "netCDF", format=kind)
    cube = open_cube(tmp_path / "a.nc")
    np.testing.assert_array_equal(cube.read(1, 4), CUBE[1:4])
    assert cube.wavelengths_nm == tuple(NM) and cube.metadata.gains == (1, 2, 3, 4)
    assert_placed(cube)
    assert open_cube(f"{tmp_path}/a.nc:Band2").bands == 1 and not caplog.text


def test_an_epsg_code_and_wavelengths_that_gdal_carries_to_a_geotiff(tmp_path):
    variable = ("wavelength", "y", "x"), CUBE.transpose(2, 0, 1), {"grid_mapping": "utm"}
    centres, mapping = (("wavelength",), NM, {}), grid(epsg_code="EPSG:32632")
    path = classic(tmp_path / "a.nc", cube=variable, wavelength=centres, **mapping)
    assert_placed(open_cube(path))
    rasterio.shutil.copy(path, tmp_path / "a.tif")
    assert open_cube(tmp_path / "a.tif").wavelengths_nm == tuple(NM)


def test_cdf5_is_not_called_damaged(tmp_path):
    (tmp_path / "a.nc").write_bytes(b"CDF\x05" + bytes(44))
    with pytest.raises(InputError, match=r"CDF-5.*nccopy"):
        open_cube(tmp_path / "a.nc")

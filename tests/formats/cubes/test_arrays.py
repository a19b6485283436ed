import h5py
import numpy as np
import pytest
import rasterio
import scipy.io

from edgehsi import InputError, open_cube

CUBE = np.arange(120, dtype=np.float32).reshape(6, 5, 4)


def save_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = array.T


WRITERS = {
    "c.npy": lambda path, array: np.save(path, np.ascontiguousarray(array)),
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "big-endian.npy": lambda path, array: np.save(path, array.astype(">f4", order="C")),
    "x.npz": lambda path, array: np.savez_compressed(path, cube=array, mask=np.ones((3, 3))),
    "v5.mat": lambda path, array: scipy.io.savemat(
        path, {"cube": array, "gt": np.ones((3, 3)), "s": "hi"}
    ),
    "v73.mat": lambda path, array: save_mat73(path, cube=array, gt=np.ones((3, 3))),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("bands_first", [False, True])
def test_round_trip(tmp_path, name, bands_first):
    WRITERS[name](tmp_path / name, CUBE.transpose(2, 0, 1) if bands_first else CUBE)
    cube = open_cube(tmp_path / name, bands_first=bands_first)
    assert cube.shape == CUBE.shape
    np.testing.assert_array_equal(cube.read(2, 5), CUBE[2:5])


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_named(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, CUBE)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match=name):
        open_cube(path).read()


def test_several_cubes_are_listed_and_one_can_be_named(tmp_path):
    path = tmp_path / "two.mat"
    scipy.io.savemat(path, {"a": CUBE, "b": CUBE + 1, "wavelengths": [0.4, 0.5, 0.6, 0.7]})
    with pytest.raises(InputError, match=r"a \(6, 5, 4\), b \(6, 5, 4\).*two\.mat:a"):
        open_cube(path)
    cube = open_cube(f"{path}:b")
    np.testing.assert_array_equal(cube.read(), CUBE + 1)
    assert cube.wavelengths_nm == (400, 500, 600, 700)
    with pytest.raises(InputError, match="no array called 'c'"):
        open_cube(f"{path}:c")


@pytest.mark.parametrize("array", [CUBE.astype(complex), CUBE.astype(object), CUBE[None], CUBE[:0]])
def test_what_is_not_a_cube_is_refused(tmp_path, array):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(InputError, match=r"x\.npy"):
        open_cube(tmp_path / "x.npy")


def test_geotiff(tmp_path):
    big = np.random.default_rng(0).integers(0, 999, (70, 40, 3), np.uint16)
    layout = {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "lzw", "nodata": 7}
    with rasterio.open(
        tmp_path / "x.TIF", "w", "GTiff", 40, 70, 3, dtype="uint16", **layout
    ) as tif:
        tif.write(big.transpose(2, 0, 1))
        tif.descriptions = ("450 nm", "550 nm", "650 nm")
    cube = open_cube(tmp_path / "x.TIF")
    np.testing.assert_array_equal(cube.read(13, 51), big[13:51])
    assert (cube.wavelengths_nm, cube.metadata.no_data) == ((450, 550, 650), 7)

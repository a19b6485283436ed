import h5py
import numpy as np
import pytest
import scipy.io

from edgehsi import InputError, open_cube
from tests.support.scenes import read_gdal


def test_envi_files_equal_gdal(samples):
    headers = sorted(samples.glob("envi/*/*.hdr"))
    assert len(headers) > 10
    for header in headers:
        cube = open_cube(header)
        np.testing.assert_array_equal(cube.read(), read_gdal(cube.path), str(header))
        assert open_cube(cube.path).shape == cube.shape
        assert cube.wavelengths_nm is None or 300 < cube.wavelengths_nm[0] < 500


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("SalinasA_corrected", "salinasA_corrected"),
        ("SalinasA_gt", "salinasA_gt"),
        ("Indian_pines_gt", "indian_pines_gt"),
        ("an_hsi_image_sub_for_demo", "hsi_img_sub"),
    ],
)
def test_matlab_5_equals_scipy(samples, name, variable):
    path = samples / "mat" / f"{name}.mat"
    expected = np.atleast_3d(scipy.io.loadmat(path)[variable])
    np.testing.assert_array_equal(open_cube(path).read(), expected)


def test_matlab_73_equals_h5py_reversed(samples):
    path = samples / "mat" / "Houston_Te_Tr.mat"
    with pytest.raises(InputError, match=r"Te \(601, 2384\), Tr"):
        open_cube(path)
    with h5py.File(path) as file:
        np.testing.assert_array_equal(open_cube(f"{path}:Tr").read()[..., 0], file["Tr"][:].T)
